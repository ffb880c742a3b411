"""Jobs that run beside the caller, and whose results are taken in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from typing import Generic, Self, TypeVar

T = TypeVar("T")


class Stage(Generic[T]):
    """With no threads, a job runs when its result is taken. Leaving waits for running jobs."""

    def __init__(self, threads: int) -> None:
        self.threads, self._pool = threads, None
        self._results: deque[Callable[[], T]] = deque()
        if threads:
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(threads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        self._results.clear()

    def __len__(self) -> int:
        return len(self._results)

    def submit(self, job: Callable[[], T]) -> None:
        if self._pool:
            job = self._pool.submit(copy_context().run, job).result
        self._results.append(job)

    def take(self) -> T:
        """Wait for the oldest job."""
        return self._results.popleft()()
