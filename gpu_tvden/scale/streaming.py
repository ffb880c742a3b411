"""Working through a batch in chunks, on one device or several."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextvars import copy_context

import numpy as np

from gpu_tvden.arrays.source import Destination, Source
from gpu_tvden.arrays.types import Array, Box, HostArray, inside
from gpu_tvden.backends.protocol import Backend, Transfer
from gpu_tvden.scale.progress import Tally
from gpu_tvden.scale.task import Task
from gpu_tvden.solvers.outcome import Outcome
from gpu_tvden.solvers.routes import solve_problem


class ImageTooLargeError(MemoryError):
    """Memory ran out on a chunk of a single image."""


class _Cancelled(Exception):
    """Another device's thread has failed, or the user has interrupted."""


def solve_chunk(
    task: Task, backend: Backend, f: Array, images: range, report: Callable[[float], None] | None
) -> Outcome:
    def read(box: Box) -> HostArray:
        return backend.download(f[inside(box)])

    parameters = task.parameters(backend, f.shape[1:], read, images)
    problem = task.setup.problem(backend, f, parameters)
    problem.report = report
    outcome = solve_problem(problem, task.setup.method)
    outcome.noise_sigma = parameters.noise_sigma
    return outcome


class Stream:
    def __init__(
        self, task: Task, source: Source, out: Destination, tally: Tally | None, history: bool
    ) -> None:
        self._task, self._source, self._out = task, source, out
        self._tally, self._history = tally, history
        self._images = source.layout.images
        self._waiting = [range(self._images)]
        self._lock, self._files = threading.Lock(), threading.Lock()
        self._cancelled = False
        self.outcome = Outcome.blank(None, np.zeros(self._images))

    def run(self, backends: list[Backend], chunk_sizes: list[int]) -> Outcome:
        self._out.allocate()
        if len(backends) == 1:
            self._work(backends[0], chunk_sizes[0])
            return self.outcome
        from concurrent.futures import ThreadPoolExecutor, as_completed

        with ThreadPoolExecutor(len(backends)) as pool:
            jobs = [
                pool.submit(copy_context().run, self._work, backend, size)
                for backend, size in zip(backends, chunk_sizes, strict=True)
            ]
            try:
                for job in as_completed(jobs):
                    job.result()
            finally:
                self._cancelled = True
        return self.outcome

    def _take(self, count: int) -> range | None:
        with self._lock:
            if not self._waiting:
                return None
            first = self._waiting.pop()
            if len(first) > count:
                self._waiting.append(first[count:])
            return first[:count]

    def _work(self, backend: Backend, size: int) -> None:
        """Solve chunks until none is left. Running out of memory halves them."""
        with backend.activate():
            while True:
                held: list[range] = []
                try:
                    return self._pipeline(backend, size, held)
                except MemoryError as error:
                    size = max(map(len, held), default=0) // 2
                    if size == 0:
                        raise ImageTooLargeError(str(error)) from None
                with self._lock:
                    self._waiting += reversed(held)

    def _pipeline(self, backend: Backend, size: int, held: list[range]) -> None:
        """While one chunk is solved, the next goes in and the last comes out.

        `held` lists the chunks that have been taken but not yet written.
        """
        source, direct = self._source, self._source.on_gpu and backend.name == "cuda"
        staging = backend.staging()

        def start_next() -> Callable[[], Array] | None:
            if (images := self._take(size)) is None:
                return None
            held.append(images)
            if direct:
                return lambda: source.read(images, on_host=False)
            with self._files:
                block = source.read(images)
            return staging.send(block).result

        def write(result: Array) -> None:
            with self._files:
                self._out.write(result, held[0])
            del held[0]

        leaving: Transfer | None = None
        arriving = start_next()
        while arriving:
            f, images = arriving(), held[-1]
            arriving = start_next()
            result = self._solve(backend, f, images)
            del f
            if leaving:
                write(leaving.result())
            if direct:
                write(result)
            else:
                leaving = staging.fetch(result)
            del result
        if leaving:
            write(leaving.result())

    def _solve(self, backend: Backend, f: Array, images: range) -> Array:
        forward = self._tally and self._tally.part(len(images) / self._images)

        def report(fraction: float) -> None:
            if self._cancelled:
                raise _Cancelled
            if forward:
                forward(fraction)

        watched = forward or self._task.devices
        outcome = solve_chunk(self._task, backend, f, images, report if watched else None)
        report(1.0)
        if not self._history:
            outcome.history = outcome.history[:, :0]
        with self._lock:
            self.outcome.take(slice(images.start, images.stop), outcome)
        return outcome.image
