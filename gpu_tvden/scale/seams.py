"""Making the tiles' solutions into one primal-dual pair.

A core's share of the duality gap needs t one pixel before it and e one pixel after it. So each tile
takes both from its predecessors on the planes where they meet, and leaves the same for its
successors. Every pixel then has one value in all the shares that use it.
"""

from __future__ import annotations

from typing import Any

from gpu_tvden.arrays.types import Array, Box, HostArray
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.scale.tiling import Tile, Tiling, within


def _planes(core: Box, axis: int, at: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Those of e include the far corners, which pass on to diagonal neighbours this way."""
    of_e, of_t = [slice(part.start, None) for part in core], list(core)
    of_e[axis], of_t[axis] = slice(at, at + 1), slice(at - 1, at)
    return (..., *of_e), (..., *of_t)


class Seams:
    def __init__(self, backend: Backend, tiling: Tiling) -> None:
        self._backend, self._counts = backend, tiling.counts
        self._waiting: dict[tuple[int, ...], tuple[HostArray, HostArray]] = {}

    def stitch(self, tile: Tile, e: Array, t: Array) -> None:
        """`e` and `t` cover the tile's rim. Tiles must come in order."""
        backend, place, core = self._backend, tile.place, within(tile.core, tile.rim)
        for axis, index in enumerate(place):
            if index:
                of_e, of_t = _planes(core, axis, core[axis].start)
                e[of_e], t[of_t] = map(backend.upload, self._waiting.pop((axis, *place)))
        for axis, index in enumerate(place):
            if index + 1 < self._counts[axis]:
                of_e, of_t = _planes(core, axis, core[axis].stop)
                planes = backend.download(e[of_e].copy()), backend.download(t[of_t].copy())
                self._waiting[axis, *place[:axis], index + 1, *place[axis + 1 :]] = planes
