"""Reading, solving and writing many files at once."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpu_tvden as tv
from gpu_tvden.arrays.checks import notice_in
from gpu_tvden.arrays.messages import spelt_by
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.journal import Journal
from gpu_tvden.cli.log import FlagSpelling, Log, figures_of
from gpu_tvden.cli.opening import Opened, Output
from gpu_tvden.cli.planning import Job, Work
from gpu_tvden.cli.recipe import Recipe
from gpu_tvden.cli.roles import Roles
from gpu_tvden.execution.transfers import Stage
from gpu_tvden.io import staging
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError
from gpu_tvden.io.picture import Picture

_MOST_FILES_AT_ONCE = 256


class _Solved(NamedTuple):
    pixels: HostArray
    result: tv.Result
    #: Its place in that result's batch.
    place: int


class _Part(NamedTuple):
    """One picture of a file."""

    file: Opened
    picture: Picture
    #: For all the file's pictures, as they are done.
    solved: dict[Picture, _Solved]
    #: The file's warnings so far.
    warned: list[str]


class Pipeline:
    def __init__(
        self,
        recipe: Recipe,
        limits: Limits,
        log: Log,
        journal: Journal,
        threads: int,
        waiting: set[Job],
    ) -> None:
        """`threads` is for the decoders, and again for the encoders."""
        self._recipe, self._limits, self._log, self._threads = recipe, limits, log, threads
        self._journal, self._waiting = journal, waiting
        #: For each batch, the writing of its last file. That ends after those before it.
        self._writing: deque[Future[None]] = deque()
        self._last: Future[None] | None = None

    def run(self, works: list[Work]) -> None:
        # NumPy, the codecs and the kernels all release the GIL, so these three overlap.
        with (
            Stage[Opened](self._threads) as decoders,
            ThreadPoolExecutor(1) as reader,
            ThreadPoolExecutor(self._threads) as self._encoders,
        ):
            batches = self._batches(self._decoded(works, decoders))
            coming = reader.submit(next, batches, None)
            while batch := coming.result():
                coming = reader.submit(next, batches, None)
                self._solve(*batch)
                while len(self._writing) > 1:
                    self._writing.popleft().result()
            for written in self._writing:
                written.result()

    def _jobs(self, work: Work) -> tuple[Job, ...]:
        return tuple(job for job in work.jobs if job in self._waiting)

    def _refuse(self, work: Work, error: FileError) -> None:
        jobs = self._jobs(work)
        if isinstance(error, UnsupportedError) and jobs[0].is_stray:
            self._log.passed_over.update(jobs)
            self._journal.pass_over(jobs[0].target)
            self._log.say(f"warning: {jobs[0].source} is skipped: {error}")
        else:
            self._log.finished(jobs, str(error))
        self._log.advance(len(jobs))

    def _tell_of(self, file: Opened) -> list[str]:
        """Print what opening a file has shown, and return the warnings among that."""
        source, warned = file.work.jobs[0].source, file.notes + self._recipe.doubts(file)
        for note in warned:
            self._log.say(f"warning: {note}", about=source)
        for remark in filter(None, (file.account, self._recipe.hint(file))):
            self._log.say(remark, about=source)
        for doubt in filter(None, (picture.doubt for picture in file.pictures)):
            warned.append(f"{source} is smoothed, though it may be no picture: {doubt}")
            self._log.say(f"warning: {warned[-1]}")
        return warned

    def _decoded(self, works: list[Work], decoders: Stage[Opened]) -> Iterator[tuple[Roles, _Part]]:
        """The sound files, in order. Fewer are decoded at once if they turn out to be large."""
        unread, largest, at_once = deque(works), 1, 1
        for work in works:
            while unread and len(decoders) < at_once:
                decoders.submit(partial(self._recipe.open, unread.popleft()))
            try:
                file = decoders.take()
                roles = [self._recipe.roles(picture) for picture in file.pictures]
            except FileError as error:
                self._refuse(work, error)
                continue
            warned = self._tell_of(file)
            largest = max(largest, sum(picture.pixels.nbytes for picture in file.pictures))
            at_once = int(np.clip(self._limits.resident_bytes // largest, 1, self._threads))
            solved: dict[Picture, _Solved] = {}
            yield from zip(
                roles, (_Part(file, each, solved, warned) for each in file.pictures), strict=True
            )

    def _batches(self, parts: Iterator[tuple[Roles, _Part]]) -> Iterator[tuple[Roles, list[_Part]]]:
        """Take pictures until enough are held, then give them out grouped by shape."""
        groups: dict[Roles, list[_Part]] = {}
        held = 0
        for count, (roles, part) in enumerate(parts, start=1):
            size = 8 * part.picture.pixels.size
            if size > self._limits.resident_bytes:
                yield roles, [part]
                continue
            groups.setdefault(roles, []).append(part)
            held += size
            if held > self._limits.resident_bytes or count % _MOST_FILES_AT_ONCE == 0:
                yield from groups.items()
                groups, held = {}, 0
        yield from groups.items()

    def _solve(self, roles: Roles, parts: list[_Part]) -> None:
        shown = 0.0
        files = sum(len(self._jobs(part.file.work)) / len(part.file.pictures) for part in parts)

        def show(fraction: float) -> None:
            nonlocal shown
            self._log.advance((fraction - shown) * files)
            shown = fraction

        pixels = [part.picture.pixels for part in parts]
        stack = np.stack(pixels) if len(parts) > 1 else pixels[0][None]
        try:
            out = self._limits.array(stack.shape, parts[0].picture.value_type)
            with spelt_by(FlagSpelling()), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = self._recipe.solve(
                    stack, roles, out, None if self._log.bar.disable else show
                )
        except (ValueError, TypeError, MemoryError, OSError, FileError) as error:
            if len(parts) > 1:  # find the file that is at fault
                self._log.advance(-shown * files)
                for part in parts:
                    self._solve(roles, [part])
            else:
                self._log.finished(self._jobs(parts[0].file.work), str(error))
                show(1.0)
            return
        for warning in caught:
            if warning.category is not tv.ConvergenceWarning:
                self._warn(warning.message, parts)
        for place, (file, picture, solved, warned) in enumerate(parts):
            solved[picture] = _Solved(out[place], result, place)
            if len(solved) == len(file.pictures):
                self._hand_on(file, [solved[each] for each in file.pictures], warned)
        if self._last:
            self._writing.append(self._last)

    def _warn(self, warning: Warning | str, parts: list[_Part]) -> None:
        """Print one line that names the files, and keep each file's share for the report."""
        notice = notice_in(warning)
        if notice is None:  # it is about the call, so every batch has the same
            self._log.say(f"warning: {warning}", about=parts[0].file.work.jobs[0].source)
            for part in parts:
                part.warned.append(str(warning))
            return
        names = []
        for place in np.unique(notice.indices[:, 0]):
            own, part = notice.within(place), parts[place]
            part.warned.append(str(own))
            source = part.file.work.jobs[0].source
            names.append(f"{source} ({own.listed})" if own.listed else str(source))
        self._log.say(f"{', '.join(names)}: warning: {notice.statement}")

    def _error_in(self, solved: _Solved) -> str | None:
        result, place = solved.result, solved.place
        is_empty = result._is_empty[place]
        if (~result.converged[place] & ~is_empty).any():
            return (
                f"it did not converge in {result.iterations[place].max()} steps, and the best "
                "result so far was written; raise --max-iter or --tol"
            )
        if is_empty.any() and self._recipe.is_told_of_missing:
            return "it has an image or channel with no known value, which was written as NaN"
        return None

    def _hand_on(self, file: Opened, solved: list[_Solved], warned: list[str]) -> None:
        if self._recipe.raises_peaks and (note := file.make_room([x.pixels for x in solved])):
            self._log.say(f"warning: {note}", about=file.work.jobs[0].source)
            warned.append(note)
        figures = figures_of([(each.result, each.place) for each in solved])
        if warned:
            figures["warnings"] = list(dict.fromkeys(warned))
        error = next(filter(None, map(self._error_in, solved)), None)
        every = file.outputs([each.pixels for each in solved])
        outputs = [output for output in every if output.jobs[0] in self._waiting]
        # In place, files that are solved together must be replaced together, or not at all.
        is_in_place = any(self._journal.is_in_place(output.target) for output in outputs)
        for group in [outputs] if is_in_place else [[output] for output in outputs]:
            self._last = self._encoders.submit(self._write, group, error, figures, self._last)

    def _write(
        self,
        outputs: list[Output],
        error: str | None,
        figures: dict[str, Any],
        before: Future[None] | None,
    ) -> None:
        """Write outputs, and report them once the output `before` them has been."""

        def report(error: str | None) -> None:
            if before:
                before.result()
            for output in outputs:
                self._log.finished(output.jobs, error, **figures)

        target = outputs[0].target
        try:
            with ExitStack() as renames:
                for target, _, write in outputs:
                    partial_path = renames.enter_context(staging.staged(target))
                    write(partial_path)
                    staging.flush(partial_path)
                # A resumed run skips an output that is done, so its line must be written first.
                report(error)
                self._journal.enter([output.target for output in outputs], error)
        except Exception as failure:  # encoders raise every kind of error
            report(f"{target} cannot be written: {failure}")
