"""Working through a batch in chunks, on one device or several."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from functools import partial

import numpy as np

from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.types import Array
from gpu_tvden.backends import warn_of_full_gpu
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.execution.reporting import ProgressTotal
from gpu_tvden.execution.task import Task
from gpu_tvden.execution.transfers import Stage, Transfers, new_locks
from gpu_tvden.solvers.stopping.driver import Outcome


class ImageTooLargeError(MemoryError):
    """Memory ran out on a chunk of a single image."""


class _Cancelled(Exception):
    """Another device's thread has failed, or the user has interrupted."""


def solve_chunk(
    task: Task, backend: Backend, f: Array, images: range, report: Callable[[float], None] | None
) -> Outcome:
    return task.solve(backend, f, images, report)


class Stream:
    def __init__(
        self,
        task: Task,
        source: Source,
        out: Destination,
        progress: ProgressTotal | None,
        history: bool,
    ) -> None:
        self._task, self._source, self._out = task, source, out
        self._progress, self._history = progress, history
        self._images = source.layout.images
        self._waiting = [range(self._images)]
        self._lock, self._locks = threading.Lock(), new_locks()
        self._cancelled = False
        self.outcome = Outcome.blank(None, np.zeros(self._images))

    def run(self, workers: list[tuple[Backend, int]]) -> Outcome:
        """Takes each back end with the size of its chunks."""
        self._out.allocate()
        while self._waiting and len(workers) > 1:
            workers = self._work_together(workers)
        if self._waiting:
            self._work(*workers[0])
        return self.outcome

    def _work_together(self, workers: list[tuple[Backend, int]]) -> list[tuple[Backend, int]]:
        """Returns those that still have room. A full device leaves its chunks to them."""
        from concurrent.futures import ThreadPoolExecutor, as_completed

        with ThreadPoolExecutor(len(workers)) as pool:
            jobs = {
                pool.submit(copy_context().run, partial(self._work, *each)): each
                for each in workers
            }
            try:
                for job in as_completed(jobs):
                    if isinstance(job.exception(), ImageTooLargeError) and len(workers) > 1:
                        workers = [each for each in workers if each is not jobs[job]]
                        warn_of_full_gpu(str(job.exception()))
                    else:
                        job.result()
            except BaseException:
                self._cancelled = True
                raise
        return workers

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
        while True:
            held: deque[range] = deque()
            try:
                with backend.activate():
                    return self._pipeline(backend, size, held)
            except MemoryError as error:
                cause = str(error)
            with self._lock:
                self._waiting += reversed(held)
            size = max(map(len, held), default=0) // 2
            if size == 0:
                raise ImageTooLargeError(cause)

    def _pipeline(self, backend: Backend, size: int, held: deque[range]) -> None:
        """While one chunk is solved, threads bring in the next ones and put away the last.

        `held` lists the chunks that have been taken but are not known to be written.
        """
        transfers = Transfers(self._source, self._out, backend, self._locks)

        def threads(has_work: bool) -> int:
            return backend.lanes if has_work and size < self._images else 0

        def start_next() -> None:
            if (images := self._take(size)) is not None:
                held.append(images)
                arriving.submit(transfers.arrival(images))

        def keep_leaving(most: int) -> None:
            while len(leaving) > most:
                leaving.take()
                held.popleft()

        with (
            Stage[Callable[[], Array]](
                threads(transfers.uploads or self._source.is_stored)
            ) as arriving,
            Stage[None](threads(transfers.downloads or self._out.is_stored)) as leaving,
        ):
            for _ in range(max(arriving.threads, 1)):
                start_next()
            while arriving:
                f, images = arriving.take()(), held[len(leaving)]
                start_next()
                result = self._solve(backend, f, images)
                del f
                keep_leaving(max(leaving.threads - 1, 0))
                leaving.submit(transfers.departure(result, images))
                del result
                keep_leaving(leaving.threads)
            keep_leaving(0)

    def _solve(self, backend: Backend, f: Array, images: range) -> Array:
        forward = self._progress and self._progress.part(len(images) / self._images)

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
