"""TV denoising of one image that is larger than memory.

Each tile is solved with a halo, and its core is kept. The cores' e and t stitch into one
primal-dual pair for the whole image. Its duality gap is a sum over pixels, so adding up the cores'
shares proves a bound on the whole result, seams included. If that bound is too large, the image
is solved again with a wider halo.

A core's share needs t one pixel before it and e one pixel after it. So a tile takes both from its
predecessors on the planes where they meet, and leaves the same for its successors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from gpu_tvden.arrays.source import Destination, Source
from gpu_tvden.arrays.types import FLOAT64, Array, Box, Floats, HostArray
from gpu_tvden.backends.protocol import Backend, Grid
from gpu_tvden.models.settings import TV
from gpu_tvden.scale.task import Task
from gpu_tvden.solvers.certificate import Certifier, Scaled, iterate_to_bound, rescale
from gpu_tvden.solvers.outcome import Outcome, Status
from gpu_tvden.solvers.run import needs_float64
from gpu_tvden.solvers.split_bregman import FusedBregman

_FIRST_HALO = 12
_SMALLEST_HALO = 2
# Tiles aim below the tolerance, which leaves the rest of it for the seams.
_TILE_SHARE = 0.8


class _NeedsFloat64(Exception):
    pass


def widen(box: Box, by: int, space: tuple[int, ...]) -> Box:
    return tuple(
        slice(max(s.start - by, 0), min(s.stop + by, n)) for s, n in zip(box, space, strict=True)
    )


def within(box: Box, outer: Box) -> Box:
    """`box` in the coordinates of `outer`."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(box, outer, strict=True)
    )


def tile_bytes(backend: Backend, shape: tuple[int, ...], value_size: int) -> float:
    """The input, the solver's state, and the pair that is read from it."""
    axes = len(shape)
    return math.prod(shape) * value_size * (2 + axes) * (1 + backend.overhead(shape))


def _tile_counts(
    space: tuple[int, ...], halo: int, fits: Callable[[tuple[int, ...]], bool]
) -> list[int] | None:
    """Cut the longest side until a tile fits. None if the halo would swamp the core."""
    counts = [1] * len(space)
    while True:
        cores = [-(-n // count) for n, count in zip(space, counts, strict=True)]
        if fits(tuple(min(n, core + 2 * halo) for n, core in zip(space, cores, strict=True))):
            return counts
        longest = cores.index(max(cores))
        if cores[longest] <= max(halo // 2, 2):
            return None
        counts[longest] += max(1, counts[longest] // 16)


class TiledImage:
    def __init__(
        self, task: Task, source: Source, out: Destination, backend: Backend, image: int
    ) -> None:
        assert isinstance(task.model, TV)
        self._task, self._source, self._out, self._backend = task, source, out, backend
        self._images, self._space = range(image, image + 1), source.layout.space
        self._isotropic = task.model.isotropic
        self._weight, self._knee = task.parameters(backend, self._space, self._read, self._images)

    def _read(self, box: Box) -> HostArray:
        return self._source.read(self._images, box)

    def solve(self, budget: float, report: Callable[[float], None] | None) -> Outcome:
        layout, tol = self._source.layout, self._task.tol
        dtype, halo, tile_tol = layout.dtype, _FIRST_HALO, _TILE_SHARE * tol
        outcome: Outcome | None = None

        def fits(shape: tuple[int, ...]) -> bool:
            return tile_bytes(self._backend, shape, layout.channels * dtype.itemsize) <= budget

        while True:
            counts = _tile_counts(self._space, halo, fits)
            if counts is None:
                if outcome:
                    outcome.advice = "the memory budget has no room for wider tiles; raise memory="
                    return outcome
                if halo <= _SMALLEST_HALO:
                    raise MemoryError(f"memory={budget:.3g} bytes is too little for a single tile")
                halo //= 2
                continue
            try:
                outcome = self._sweep(counts, halo, tile_tol, dtype, report)
            except _NeedsFloat64:
                dtype = FLOAT64
                continue
            if outcome.status[0] != Status.STALLED or math.prod(counts) == 1:
                return outcome
            halo, tile_tol = 2 * halo, max(0.7 * tile_tol, 0.25 * tol)

    def _sweep(
        self,
        counts: list[int],
        halo: int,
        tol: float,
        dtype: np.dtype[Any],
        report: Callable[[float], None] | None,
    ) -> Outcome:
        layout, outcome = self._source.layout, Outcome.blank(None, self._weight)
        seams: dict[tuple[int, ...], tuple[HostArray, HostArray]] = {}
        totals, cut_short = np.zeros((1, 5)), False
        for done, place in enumerate(product(*map(range, counts)), start=1):
            cuts = zip(place, counts, self._space, strict=True)
            core = tuple(slice(n * i // count, n * (i + 1) // count) for i, count, n in cuts)
            window, rim = widen(core, halo, self._space), widen(core, 1, self._space)
            f = self._backend.upload(self._read(window).astype(dtype, copy=False))
            problem = replace(
                self._task.problem(self._backend, f, self._weight, self._knee), tol=tol
            )
            peak = np.maximum(problem.high, -problem.low)
            if self._weight[0] <= 1e-100 * peak[0] or self._weight[0] == 0:
                self._out.write(f[(..., *within(core, window))], self._images, core)
                continue
            if dtype != FLOAT64 and needs_float64(problem, peak, problem.high - problem.low)[0]:
                raise _NeedsFloat64
            scaled = Scaled.of(problem)
            iteration = FusedBregman(scaled, self._isotropic)
            part = iterate_to_bound(scaled, iteration, layout.dtype.itemsize)
            if part.status[0] == Status.STALLED and dtype != FLOAT64:
                raise _NeedsFloat64
            cut_short |= part.status[0] == Status.OUT_OF_STEPS
            outcome.iterations = np.maximum(outcome.iterations, part.iterations)
            e, t = iteration.state.pair(within(rim, window))
            del iteration
            self._stitch(seams, place, counts, within(core, rim), e, t)
            totals += self._keep(scaled, f[(..., *within(rim, window))].copy(), e, t, core, rim)
            certifier, scale = Certifier(scaled, layout.dtype.itemsize), scaled.scale
            del f, e, t, problem, scaled
            if report:
                report(done / math.prod(counts))
        if outcome.iterations[0]:
            bound = certifier.bound(totals / layout.values)
            outcome.error_bound = (bound.distance + bound.rounding) / scale
            outcome.residual = bound.distance / np.fmax(bound.change, 1e-300)
            record = outcome.iterations, totals[:, 3] / scale**2, outcome.residual, [np.nan]
            outcome.history = np.stack(record, axis=1)[None]
            if not bound.distance[0] <= bound.target(self._task.tol)[0]:
                outcome.status[0] = Status.OUT_OF_STEPS if cut_short else Status.STALLED
        return outcome

    def _stitch(
        self,
        seams: dict[tuple[int, ...], tuple[HostArray, HostArray]],
        place: tuple[int, ...],
        counts: list[int],
        core: Box,
        e: Array,
        t: Array,
    ) -> None:
        """Take the predecessors' planes, then leave this tile's. Both include the far corners."""

        def planes(axis: int, at: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            of_e, of_t = [slice(part.start, None) for part in core], list(core)
            of_e[axis], of_t[axis] = slice(at, at + 1), slice(at - 1, at)
            return (..., *of_e), (..., *of_t)

        for axis, index in enumerate(place):
            if index:
                of_e, of_t = planes(axis, core[axis].start)
                e[of_e], t[of_t] = map(self._backend.upload, seams.pop((axis, *place)))
        for axis, index in enumerate(place):
            if index + 1 < counts[axis]:
                of_e, of_t = planes(axis, core[axis].stop)
                successor = (axis, *place[:axis], index + 1, *place[axis + 1 :])
                download = self._backend.download
                seams[successor] = download(e[of_e].copy()), download(t[of_t].copy())

    def _keep(self, scaled: Scaled, f: Array, e: Array, t: Array, core: Box, rim: Box) -> Floats:
        """Write the core, and return its share of the duality gap."""
        backend, inner = self._backend, within(core, rim)
        grid = Grid(1, f.shape[2:], scaled.problem.grid.spacing)
        problem = replace(scaled.problem, grid=grid, f=f)
        rescale(problem, f, scaled.scale, f)
        pair = f, e, t, backend.upload(scaled.weight), self._isotropic
        totals = backend.duality_gap(grid._replace(box=inner), *pair)
        backend.midpoint(grid, *pair, e)
        rescale(problem, e, 1 / scaled.scale, e)
        result = e[(..., *inner)].astype(self._source.layout.dtype, copy=False)
        self._out.write(result, self._images, core)
        return totals
