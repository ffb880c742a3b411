"""One image that is larger than memory, where no bound can be proven.

Each tile is solved on its own, with a halo, and its core is kept. Two neighbours both know the
first plane beyond the cut between them. If they differ there, the halo is widened while the budget
allows.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.messages import setting
from gpu_tvden.arrays.types import Box, Floats, HostArray, Native, cut_sides, inside
from gpu_tvden.backends import bulk
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.execution.chunks import solve_chunk
from gpu_tvden.execution.tally import Tally
from gpu_tvden.execution.task import Stages, Task
from gpu_tvden.execution.tiling import (
    NARROWEST_HALO,
    Tile,
    Tiling,
    smallest_window,
    too_little_for_a_tile,
    with_growing_halo,
    within,
)
from gpu_tvden.solvers.problem import share_of
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.solvers.stopping.driver import Column, Outcome, Status

# A seam may be this many times the error that is allowed on average. It fades within a few pixels.
_SEAM_SHARE = 5.0


def _plane(core: Box, axis: int, at: int) -> Box:
    return tuple(slice(at, at + 1) if i == axis else part for i, part in enumerate(core))


class _Mean:
    """A weighted mean, without the NaN."""

    def __init__(self) -> None:
        self._sum, self._weight = 0.0, 0.0

    def add(self, value: float, weight: float) -> None:
        if math.isfinite(value):
            self._sum += value * weight
            self._weight += weight

    def add_squares(self, values: Native) -> None:
        total, count = _sum_of_known(np.square(values.astype(np.float64)))
        self.add(total / max(count, 1), count)

    @property
    def value(self) -> float:
        return self._sum / self._weight if self._weight else math.nan

    @property
    def root(self) -> float:
        return math.sqrt(self.value) if self._weight else 0.0


def _sum_of_known(values: Native) -> tuple[float, int]:
    row = values.reshape(1, -1)
    finite = np.isfinite(row)
    return bulk.sums(np.where(finite, row, 0)).item(), bulk.counts(finite).item()


class _Sweep:
    """What the tiles of one sweep add up to."""

    def __init__(self, weight: Floats, began: float) -> None:
        self._began = began
        self._total = Outcome.blank(None, weight)
        self.seams, self._change, self._residual = _Mean(), _Mean(), _Mean()
        self.tallies: list[Tally] = []
        self._energy, self._tiles, self._empty_tiles = 0.0, 0, 0

    def add(self, part: Outcome, f: Native, core: tuple[slice, ...]) -> None:
        total, pixels = self._total, math.prod(f[core].shape[2:])
        self._change.add_squares(part.image[core] - f[core])
        self._residual.add(part.residual[0] ** 2, _sum_of_known(part.image[core])[1])
        self._tiles += 1
        if part.status[0] == Status.EMPTY:
            self._empty_tiles += 1
        else:
            total.status = np.maximum(total.status, part.status)
        total.iterations = np.maximum(total.iterations, part.iterations)
        if part.history.size:  # the halo's energy is taken to be as dense as the core's
            energies = part.history[0, :, Column.ENERGY]
            self._energy += energies[-1] * pixels / math.prod(f.shape[2:])

    def outcome(self, setup: Setup, allowed: float) -> Outcome:
        total, residual = self._total, self._residual.root
        total.residual[0] = residual
        seconds = time.perf_counter() - self._began
        total.history = np.array([[[total.iterations[0], self._energy, residual, np.nan, seconds]]])
        # A tile that is nearly all holes may be slow, and counts for little.
        if total.status[0] == Status.OUT_OF_STEPS and residual <= setup.tol:
            total.status[0] = Status.CONVERGED
        if self._empty_tiles == self._tiles:
            total.status[0] = Status.EMPTY
        elif self._empty_tiles and setup.model.term.missing == "fill":
            total.status[0] = Status.SEAMS
            total.advice = f"some holes are wider, and are left as NaN. Raise {setting('memory')}"
        elif self.seams.root > _SEAM_SHARE * allowed * self._change.root and not total.status[0]:
            total.status[0] = Status.SEAMS
            total.advice = (
                f"they differ by {self.seams.root:.2g} RMS there. Raise {setting('memory')}"
            )
        reduce(add, self.tallies).enter(total, 2 * allowed, setting("memory"))
        return total


class HaloTiles:
    def __init__(
        self,
        task: Task,
        source: Source,
        out: Destination,
        backend: Backend,
        image: int,
        *,
        budget: float,
        report: Callable[[float], None] | None,
    ) -> None:
        self._source, self._out, self._backend = source, out, backend
        self._images, self._budget, stages = range(image, image + 1), budget, Stages(report)
        shape = source.planes, *source.layout.space
        self.parameters = task.parameters(backend, shape, self._read, self._images, stages.choosing)
        self._report, self._began = stages.solving, time.perf_counter()
        self._allowed, tol = task.setup.model.seam_tolerances(task.setup.tol)
        setup = replace(task.setup, tol=max(tol, task.setup.tol))
        self._task = replace(task, given=self.parameters, setup=setup)

    def _read(self, box: Box) -> Native:
        return self._source.read(self._images, box, on_host=self._backend.name != "cuda")

    def _bytes_for(self, shape: tuple[int, ...]) -> float:
        inner = self._task.cut((slice(1, 2),) * self._task.axes, (3,) * self._task.axes)
        return inner.bytes_for(shape, self._source.layout, self._backend)

    def _tiling(self, halo: int) -> Tiling | None:
        space = self._source.layout.space
        return Tiling.fitting(space, halo, lambda shape: self._bytes_for(shape) <= self._budget)

    def solve(self) -> Outcome:
        first_halo = self._task.setup.model.first_halo
        outcome = with_growing_halo(self._sweep, first_halo, lambda halo: bool(self._tiling(halo)))
        if outcome is None:
            least = smallest_window(self._source.layout.space, NARROWEST_HALO)
            raise too_little_for_a_tile(self._budget, self._bytes_for(least))
        return outcome

    def _sweep(self, halo: int) -> Outcome:
        backend, tiling = self._backend, self._tiling(halo)
        assert tiling and self.parameters.weight is not None
        sweep = _Sweep(self.parameters.weight, self._began)
        waiting: dict[tuple[int, ...], HostArray] = {}
        for count, tile in enumerate(tiling.tiles(), start=1):
            window = self._read(tile.window)
            if not (backend.name == "cuda" and self._source.on_gpu):
                window = backend.upload(window)
            task = self._task.cut(tile.window, self._source.layout.space)
            report = share_of(self._report, 0.99 * (count - 1) / tiling.total, 0.99 / tiling.total)
            part = solve_chunk(task, backend, window, range(1), report)
            core = inside(within(tile.core, tile.window))
            self._out.write(part.image[core], self._images, tile.core)
            f, cuts = window[:, : part.image.shape[1]], cut_sides(tile.window, tiling.space)
            sweep.add(part, f, core)
            sweep.tallies.append(Tally.of(part, f, within(tile.core, tile.window), cuts, halo))
            self._compare(tiling, tile, part.image, waiting, sweep.seams)
            if report:
                report(1.0)
        return sweep.outcome(self._task.setup, self._allowed)

    def _compare(
        self,
        tiling: Tiling,
        tile: Tile,
        image: Native,
        waiting: dict[tuple[int, ...], HostArray],
        seams: _Mean,
    ) -> None:
        """With the planes that its predecessors left, and leave its own for its successors."""
        core, place = within(tile.core, tile.window), tile.place
        for axis, index in enumerate(place):
            if index:
                own = image[inside(_plane(core, axis, core[axis].start))]
                seams.add_squares(own - self._backend.upload(waiting.pop((axis, *place))))
            if index + 1 < tiling.counts[axis]:
                beyond = image[inside(_plane(core, axis, core[axis].stop))].copy()
                successor = axis, *place[:axis], index + 1, *place[axis + 1 :]
                waiting[successor] = self._backend.download(beyond)
