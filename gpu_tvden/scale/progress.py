"""Reporting how much of a call is done."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Progress: TypeAlias = bool | Callable[[float], object] | None


class Tally:
    """Adds up the progress of parts that may run in several threads. It never goes back."""

    def __init__(self, callback: Callable[[float], object]) -> None:
        self._callback, self._lock, self._done = callback, threading.Lock(), 0.0

    def part(self, share: float) -> Callable[[float], None]:
        reached = 0.0

        def report(fraction: float) -> None:
            nonlocal reached
            with self._lock:
                self._done += share * max(fraction - reached, 0)
                reached = max(reached, fraction)
                self._callback(min(self._done, 1.0))

        return report


@contextmanager
def watching(progress: bool | Callable[[float], object]) -> Iterator[Tally]:
    if callable(progress):
        yield Tally(progress)
        progress(1.0)
        return
    from tqdm.auto import tqdm

    with tqdm(total=1000, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield Tally(lambda fraction: bar.update(int(1000 * fraction) - bar.n))
        bar.update(1000 - bar.n)
