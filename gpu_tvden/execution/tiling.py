"""Cutting an image into tiles, and widening their halo until the seams are small enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from gpu_tvden.arrays.messages import setting
from gpu_tvden.arrays.types import Box
from gpu_tvden.solvers.stopping.driver import Outcome, Status

NARROWEST_HALO = 2


def widen(box: Box, by: int, space: tuple[int, ...]) -> Box:
    ends = zip(box, space, strict=True)
    return tuple(slice(max(part.start - by, 0), min(part.stop + by, n)) for part, n in ends)


def within(box: Box, outer: Box) -> Box:
    """`box` in the coordinates of `outer`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs)


class Tile(NamedTuple):
    place: tuple[int, ...]
    core: Box
    #: The core with one more pixel all round, and with its whole halo.
    rim: Box
    window: Box


class Tiling(NamedTuple):
    space: tuple[int, ...]
    counts: tuple[int, ...]
    halo: int
    #: Windows start at multiples of this, so that all agree on the colours and the coarse grid.
    alignment: int = 2

    @classmethod
    def fitting(
        cls,
        space: tuple[int, ...],
        halo: int,
        fits: Callable[[tuple[int, ...]], bool],
        alignment: int = 2,
    ) -> Tiling | None:
        """Cut the longest side until a window fits. None if the halo would swamp the core."""
        counts = [1] * len(space)
        while True:
            cores = [-(-n // count) for n, count in zip(space, counts, strict=True)]
            window = tuple(
                min(n, c + 2 * halo + alignment - 1) for n, c in zip(space, cores, strict=True)
            )
            if fits(window):
                return cls(space, tuple(counts), halo, alignment)
            longest = cores.index(max(cores))
            if cores[longest] <= halo:
                return None
            counts[longest] += max(1, counts[longest] // 16)

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def tile(self, place: tuple[int, ...]) -> Tile:
        cuts = zip(place, self.counts, self.space, strict=True)
        core = tuple(slice(n * i // count, n * (i + 1) // count) for i, count, n in cuts)
        window = tuple(
            slice(s.start & -self.alignment, s.stop) for s in widen(core, self.halo, self.space)
        )
        return Tile(place, core, widen(core, 1, self.space), window)

    def tiles(self) -> Iterator[Tile]:
        return map(self.tile, product(*map(range, self.counts)))


def smallest_window(space: tuple[int, ...], halo: int) -> tuple[int, ...]:
    """That of the last tiling that `Tiling.fitting` tries."""
    return tuple(min(n, 3 * halo + 1) for n in space)


def too_little_for_a_tile(budget: float, needed: float) -> MemoryError:
    return MemoryError(
        f"{setting('memory', budget)} bytes is too little for a single tile, which needs about "
        f"{needed:,.0f}"
    )


def with_growing_halo(
    solve: Callable[[int], Outcome], halo: int, fits: Callable[[int], bool]
) -> Outcome | None:
    """Start from `halo`, or the widest that fits, and double it. None if no halo fits."""
    while not fits(halo):
        if halo <= NARROWEST_HALO:
            return None
        halo = max(halo // 2, NARROWEST_HALO)
    while True:
        outcome = solve(halo)
        halo *= 2
        if Status.SEAMS not in outcome.status or not fits(halo):
            return outcome
