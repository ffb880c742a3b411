"""Processing many files: reading ahead, solving in batches, and writing behind."""

from __future__ import annotations

import json
import sys
import threading
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from tqdm import tqdm

import gpu_tvden as tv
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli import formats
from gpu_tvden.cli.formats.picture import FileError, Limits, Picture
from gpu_tvden.cli.planning import Job
from gpu_tvden.cli.recipe import Recipe, Roles
from gpu_tvden.scale.stages import Stage

_MOST_FILES_AT_ONCE = 256
#: The report's keys, and the attributes of `Result` that they hold.
_FIGURES = {
    "weight": "weight",
    "steps": "iterations",
    "bound": "error_bound",
    "noise_sigma": "noise_sigma",
}


class _Loaded(NamedTuple):
    job: Job
    picture: Picture


class Log:
    """The progress bar, the messages and the report."""

    def __init__(self, files: int, report: IO[str] | None, quiet: bool) -> None:
        style = "{l_bar}{bar}| {n:.0f}/{total} files, {elapsed}<{remaining}"
        self.bar = tqdm(total=files, bar_format=style, disable=quiet or None, leave=False)
        self.failed, self.last = set[Job](), dict[str, Any]()
        self._report, self._lock, self._said = report, threading.Lock(), set[str]()

    def say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            tqdm.write(f"gpu-tvden: {message}", sys.stderr)

    def advance(self, files: float) -> None:
        self.bar.update(min(files, self.bar.total - self.bar.n))

    def finished(self, job: Job, error: str | None, **figures: Any) -> None:
        entry = {"file": str(job.source), **dict.fromkeys(_FIGURES)}
        with self._lock:
            self.last = entry | figures | {"error": error}
            if error:
                self.failed.add(job)
                self.say(f"{job.source}: {error}")
            if self._report:
                print(json.dumps(self.last), file=self._report, flush=True)


class Pipeline:
    def __init__(self, recipe: Recipe, limits: Limits, log: Log, threads: int) -> None:
        """`threads` is for the decoders, and again for the encoders."""
        self._recipe, self._limits, self._log, self._threads = recipe, limits, log, threads
        #: For each batch, the writing of its last file. That ends after those before it.
        self._writing: deque[Future[None]] = deque()

    def run(self, jobs: list[Job]) -> None:
        # NumPy, the codecs and the kernels all release the GIL, so these three overlap.
        with (
            Stage[_Loaded](self._threads) as decoders,
            ThreadPoolExecutor(1) as reader,
            ThreadPoolExecutor(self._threads) as self._encoders,
        ):
            batches = self._batches(self._decoded(jobs, decoders))
            coming = reader.submit(next, batches, None)
            while batch := coming.result():
                coming = reader.submit(next, batches, None)
                self._solve(*batch)
                while len(self._writing) > 1:
                    self._writing.popleft().result()
            for written in self._writing:
                written.result()

    def _decode(self, job: Job) -> _Loaded:
        return _Loaded(job, formats.read(job.source, self._limits))

    def _decoded(
        self, jobs: list[Job], decoders: Stage[_Loaded]
    ) -> Iterator[tuple[Roles, _Loaded]]:
        """The sound files, in order. Fewer are decoded at once if they turn out to be large."""
        unread, largest, at_once = deque(jobs), 1, 1
        for job in jobs:
            while unread and len(decoders) < at_once:
                decoders.submit(partial(self._decode, unread.popleft()))
            try:
                file = decoders.take()
                roles = self._recipe.roles(file.picture)
                formats.check_fits(file.picture, job.target)
            except FileError as error:
                self._log.finished(job, str(error))
                self._log.advance(1)
                continue
            largest = max(largest, file.picture.pixels.nbytes)
            at_once = int(np.clip(self._limits.resident_bytes // largest, 1, self._threads))
            yield roles, file

    def _batches(
        self, files: Iterator[tuple[Roles, _Loaded]]
    ) -> Iterator[tuple[Roles, list[_Loaded]]]:
        """Take files until enough are held, then give them out grouped by shape."""
        groups: dict[Roles, list[_Loaded]] = {}
        held = 0
        for count, (roles, (job, picture)) in enumerate(files, start=1):
            if self._recipe.looks_like_colour(picture):
                self._log.say(
                    f"{job.source} is treated as a volume; for colour, pass --channel-axis=-1"
                )
            size = 8 * picture.pixels.size
            if size > self._limits.resident_bytes:
                yield roles, [_Loaded(job, picture)]
                continue
            if isinstance(picture.pixels, np.memmap):  # each map holds a file open
                picture.pixels = np.array(picture.pixels)
            groups.setdefault(roles, []).append(_Loaded(job, picture))
            held += size
            if held > self._limits.resident_bytes or count % _MOST_FILES_AT_ONCE == 0:
                yield from groups.items()
                groups, held = {}, 0
        yield from groups.items()

    def _solve(self, roles: Roles, files: list[_Loaded]) -> None:
        shown = 0.0

        def show(fraction: float) -> None:
            nonlocal shown
            self._log.advance((fraction - shown) * len(files))
            shown = fraction

        pixels = [file.picture.pixels for file in files]
        stack = np.stack(pixels) if len(files) > 1 else pixels[0][None]
        try:
            out = self._limits.array(stack.shape, Layout(stack.shape, stack.dtype).result_type)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = self._recipe.solve(
                    stack, roles, out, None if self._log.bar.disable else show
                )
        except (ValueError, TypeError, MemoryError, OSError) as error:
            if len(files) > 1:  # find the file that is at fault
                self._log.advance(-shown * len(files))
                for file in files:
                    self._solve(roles, [file])
            else:
                self._log.finished(files[0].job, _in_terms_of_the_file(str(error)))
                show(1.0)
            return
        for warning in caught:
            if warning.category is not tv.ConvergenceWarning:
                self._log.say(f"warning: {_in_terms_of_the_file(str(warning.message))}")
        last = self._writing[-1] if self._writing else None
        for i, file in enumerate(files):
            last = self._encoders.submit(self._write, file, out[i], result, i, last)
        if last:
            self._writing.append(last)

    def _write(
        self,
        file: _Loaded,
        pixels: HostArray,
        result: tv.Result,
        i: int,
        before: Future[None] | None,
    ) -> None:
        """Encode image `i` of a result. It is reported once the file `before` it has been."""
        job, picture = file
        columns = {key: getattr(result, name) for key, name in _FIGURES.items()}
        figures = {key: None if x is None else _for_json(x[i]) for key, x in columns.items()}
        error, failed = None, ~result.converged[i]
        if failed.any() and not result.iterations[i][failed].any():
            error = "it has an image or channel with no known value, which was written as NaN"
        elif failed.any():
            error = (
                f"it did not converge in {result.iterations[i].max()} steps, and the best "
                "result so far was written; raise --max-iter or --tol"
            )

        def report(error: str | None) -> None:
            if before:
                before.result()
            self._log.finished(job, error, **figures)

        try:
            # A resumed run skips an output that exists, so its line must be written first.
            with formats.staged(job.target, picture, pixels, self._limits):
                report(error)
        except Exception as failure:  # encoders raise every kind of error
            report(f"{job.target} cannot be written: {failure}")


def _for_json(figures: HostArray) -> Any:
    """JSON has no NaN, which marks an image with no proven bound."""
    return None if np.isnan(figures).any() else figures.tolist()


def _in_terms_of_the_file(message: str) -> str:
    """Drop the axis that stacks the files, and name flags rather than arguments."""
    message = message.replace("at index (0, ", "at index (").replace("memory=", "--memory")
    message = message.replace(", noise_sigma=, or noise= from fit_noise", " or --noise-sigma")
    message = message.replace("boundary='free'", "--boundary free")
    message = message.replace("missing='fill' or 'keep'", "--missing fill or keep")
    message = message.replace("weight='shared'", "--weight shared").replace("weight=", "--weight")
    return message.replace("batch_axis", "--batch-axis").replace("channel_axis", "--channel-axis")
