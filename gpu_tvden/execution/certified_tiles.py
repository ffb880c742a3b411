"""TV denoising of one image that is larger than memory.

Every tile takes the same steps, with a halo around it, and its core is kept. The cores stitch into
one primal-dual pair for the whole image. Its duality gap is a sum over pixels, so the cores' shares
add up to a bound on the whole result, seams included.

Usually one sweep with a modest halo meets the tolerance. Where the budget has no room for the halo
that a weight needs, the state is kept in temporary files instead, and advanced a few steps per
sweep. That repeats the unsplit iteration with sweeps alone, and converges in any budget.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.messages import setting
from gpu_tvden.arrays.scratch import scratch_array
from gpu_tvden.arrays.types import FLOAT64, Array, Box, Floats, HostArray, inside
from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid, Terms
from gpu_tvden.backends.tables import COARSENING, Extremes, GapSums
from gpu_tvden.execution.halo_tiles import HaloTiles
from gpu_tvden.execution.task import Task
from gpu_tvden.execution.tiling import Tile, Tiling, smallest_window, too_little_for_a_tile, within
from gpu_tvden.models.data_term import PLAIN
from gpu_tvden.models.tv.denoising import FAINT
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman.denoising import FusedDenoising
from gpu_tvden.solvers.split_bregman.fused import FusedBregman, can_correct
from gpu_tvden.solvers.stopping import duality_gap
from gpu_tvden.solvers.stopping.driver import Outcome, Status
from gpu_tvden.solvers.stopping.duality_gap import Certifier, iterate_to_bound

# The probe aims below the tolerance, which leaves room for seams and for slower tiles.
_PROBE_SHARE = 0.75
# A cut's effect fades within about this many pixels per step, though it reaches _EXACT_REACH.
_FADING_REACH, _FADING_REACH_IF_CORRECTED, _EXACT_REACH = 0.3, 0.6, 3
_FRESH_SWEEPS, _MOST_STORED_STEPS = 3, 16
# A block, its marks, and squares in float64.
_BYTES_PER_VALUE = 32


class _NeedsFloat64(Exception):
    pass


class _Stored(NamedTuple):
    e: HostArray
    t: HostArray


def tiled_image(
    task: Task, source: Source, out: Destination, backend: Backend, image: int, **options: Any
) -> CertifiedTiles | HaloTiles:
    """The tiles with a proof, where there can be one."""
    method, term = task.setup.method, task.setup.model.term
    whole = WholeImage(source, image, options["budget"])
    is_convex = term.loss.is_quadratic and (term.missing == "raise" or not whole.facts.has_holes)
    if isinstance(method, FusedDenoising) and is_convex:
        return CertifiedTiles(
            task, source, out, backend, whole, isotropic=method.isotropic, **options
        )
    return HaloTiles(task, source, out, backend, image, **options)


class CertifiedTiles:
    def __init__(
        self,
        task: Task,
        source: Source,
        out: Destination,
        backend: Backend,
        whole: WholeImage,
        *,
        isotropic: bool,
        budget: float,
        report: Callable[[float], None] | None,
    ) -> None:
        self._task, self._source, self._out, self._backend = task, source, out, backend
        self._whole, self._images, self._layout = whole, whole.images, source.layout
        self._budget, self._report, self._dtype = budget, report, source.layout.dtype
        self._isotropic = isotropic
        self._limit = task.setup.max_iter or duality_gap.DEFAULT_MAX_ITER
        shape = source.planes, *self._layout.space
        self.parameters = task.parameters(backend, shape, self._read, self._images)
        assert self.parameters.weight is not None
        self._weight = self.parameters.weight
        self._records: list[list[float]] = []
        self._began = time.perf_counter()

    def solve(self) -> Outcome:
        try:
            return self._solve()
        except _NeedsFloat64:
            self._dtype, self._records = FLOAT64, []
        return self._solve()

    def _solve(self) -> Outcome:
        stored_steps = _MOST_STORED_STEPS
        while not (exact := self._tiling(_EXACT_REACH * stored_steps + 2)):
            if (stored_steps := stored_steps // 2) < 2:
                least = smallest_window(self._layout.space, _EXACT_REACH * 2 + 2)
                raise too_little_for_a_tile(self._budget, self._bytes_for(least))
        is_plain = self._task.setup.model.term == PLAIN
        if self._weight[0] == 0 or not (is_plain or self._whole.facts.map_rms):
            return self._copy(exact)

        for corrects in True, False:
            if outcome := self._fresh_sweeps(self._probe(exact, corrects), corrects):
                return outcome

        before, after, done = self._storage(), self._storage(), 0
        while True:
            steps = min(stored_steps, self._limit - done)
            outcome = self._sweep(exact, done, steps, before, after)
            if self._is_final(outcome):
                return outcome
            before, after, done = after, before, done + steps

    def _fresh_sweeps(self, steps: int, corrects: bool) -> Outcome | None:
        """From the start, with more steps each time. None if that does not meet the tolerance."""
        reach = _FADING_REACH_IF_CORRECTED if corrects else _FADING_REACH
        for attempt in range(1, (_FRESH_SWEEPS - corrects) * (steps > 0) + 1):
            halo = math.ceil(reach * steps * (1 + attempt) / 2) + 2
            if not (tiling := self._tiling(halo, corrects)):
                break
            outcome = self._sweep(tiling, 0, steps, corrects=corrects)
            if self._is_final(outcome):
                return outcome
            excess = outcome.residual[0] / (_PROBE_SHARE * self._task.setup.tol)
            steps = min(math.ceil(steps * min(excess ** (2 / 3), 8)), self._limit)
        return None

    def _is_final(self, outcome: Outcome) -> bool:
        return outcome.status[0] != Status.OUT_OF_STEPS or outcome.iterations[0] == self._limit

    def _read(self, box: Box) -> HostArray:
        return self._source.read(self._images, box)

    def _bytes_for(self, shape: tuple[int, ...]) -> float:
        # The solver's state, and beside it the input and the pair that is read from the state.
        arrays = (2 + len(shape)) * (1 + self._backend.overhead(shape))
        if self._task.setup.model.term != PLAIN:
            arrays += 4 + 2 * self._backend.overhead(shape)
        return math.prod(shape) * self._layout.channels * self._dtype.itemsize * arrays

    def _tiling(self, halo: int, corrects: bool = False) -> Tiling | None:
        def fits(shape: tuple[int, ...]) -> bool:
            return self._bytes_for(shape) <= self._budget

        return Tiling.fitting(self._layout.space, halo, fits, COARSENING if corrects else 2)

    def _storage(self) -> _Stored:
        space, channels = self._layout.space, self._layout.channels
        shapes = (1, channels, *space), (1, len(space), channels, *space)
        return _Stored(*(scratch_array(shape, self._dtype) for shape in shapes))

    def _load(self, box: Box) -> Scaled:
        f = self._backend.upload(self._read(box).astype(self._dtype, copy=False))
        problem = self._task.setup.problem(self._backend, f, self.parameters)
        problem.result_type = self._layout.dtype
        if problem.masked:  # all tiles must pose one problem, in one scale
            facts = self._whole.facts
            problem.low, problem.high = np.array([facts.low]), np.array([facts.high])
            problem.masked.map_rms = np.array([facts.map_rms])
        scales = problem.scales()
        if problem.model.is_faint(scales):
            raise ValueError(
                f"weight is below {FAINT:g} of the image's range, which tiles cannot resolve; "
                f"use 0, or raise {setting('memory')}"
            )
        if self._dtype != FLOAT64 and problem.model.needs_float64(scales):
            raise _NeedsFloat64
        return Scaled.of(problem)

    def _copy(self, tiling: Tiling) -> Outcome:
        for tile in tiling.tiles():
            f = self._backend.upload(self._read(tile.core))
            problem = self._task.setup.problem(self._backend, f, self.parameters)  # refuses NaN
            u = problem.f.copy()
            problem.keep_in_range(u)
            self._out.write(u, self._images, tile.core)
        return replace(Outcome.blank(None, self._weight), error_bound=np.zeros(1))

    def _probe(self, tiling: Tiling, corrects: bool) -> int:
        """The steps that the middle of the image takes on its own.

        It is 0 if the correction is wanted but will not do. Tiles cannot each adapt their rho,
        since their dual variables would then not meet at the seams.
        """
        scaled = self._load(tiling.tile(tuple(count // 2 for count in tiling.counts)).core)
        if corrects and not can_correct(scaled.problem):
            return 0
        scaled.problem.tol *= _PROBE_SHARE
        iteration = FusedBregman(scaled, self._isotropic).from_the_image(corrects)
        steps = iterate_to_bound(scaled, iteration).iterations[0]
        return 0 if corrects and iteration.penalty.has_adapted else int(steps)

    def _sweep(
        self,
        tiling: Tiling,
        done: int,
        steps: int,
        before: _Stored | None = None,
        after: _Stored | None = None,
        corrects: bool = False,
    ) -> Outcome:
        """Take steps on every tile, write the result, and bound its error."""
        backend, seams = self._backend, Seams(self._backend, tiling)
        totals = np.zeros((1, len(GapSums._fields)))
        for count, tile in enumerate(tiling.tiles(), start=1):
            scaled = self._load(tile.window)
            iteration = FusedBregman(scaled, self._isotropic).from_the_image(corrects)
            if before and done:
                iteration.penalty.plans(done)
                for component, array in enumerate([before.e, *before.t.swapaxes(0, 1)]):
                    iteration.state.put(component, backend.upload(array[inside(tile.window)]))
            most = duality_gap.steps_between_interrupts(scaled.problem)
            for taken in range(0, steps, most):
                # Not rough, since no check comes between these steps.
                iteration.state.advance(iteration.penalty.plans(min(most, steps - taken)))
            e, t = iteration.state.pair(within(tile.rim, tile.window))
            del iteration
            seams.stitch(tile, e, t)
            for kept, array in zip(after or (), (e, t), strict=False):
                kept[inside(tile.core)] = backend.download(
                    array[inside(within(tile.core, tile.rim))]
                )
            totals += self._keep(scaled, tile, e, t)
            certifier, scale = Certifier(scaled), scaled.scale
            del scaled, e, t
            if self._report and not after:
                self._report(0.99 * count / tiling.total)

        bound = certifier.bound(GapSums(*totals[0] / self._layout.values))
        outcome = Outcome.blank(None, self._weight)
        target = bound.target(self._task.setup.tol)
        outcome.iterations[0] = done + steps
        outcome.residual[0] = bound.relative()
        outcome.error_bound = (bound.distance + bound.rounding) / scale
        energy = GapSums(*totals[0]).energy / scale[0] ** 2
        seconds = time.perf_counter() - self._began
        self._records.append([done + steps, energy, outcome.residual[0], np.nan, seconds])
        outcome.history = np.array([self._records])
        if not bound.distance <= target:
            stuck = bound.is_stuck(target, self._dtype.itemsize)
            if stuck and self._dtype != FLOAT64:
                raise _NeedsFloat64
            outcome.status[0] = Status.STALLED if stuck else Status.OUT_OF_STEPS
        return outcome

    def _keep(self, scaled: Scaled, tile: Tile, e: Array, t: Array) -> Floats:
        """Write the core, and return its share of the duality gap."""
        backend, inner = self._backend, within(tile.core, tile.rim)
        problem, rim = scaled.problem, inside(within(tile.rim, tile.window))
        f = problem.f[rim].copy()
        grid = Grid(1, f.shape[2:], problem.grid.spacing)
        scale_each(backend, grid, f, scaled.scale, f)
        pair = f, e, t, backend.upload(scaled.map_weight), self._isotropic
        if terms := scaled.terms():
            terms = Terms(terms.known[rim].copy(), terms.weight_map[rim].copy(), terms.table)
            totals = backend.general_gap(grid._replace(box=inner), *pair, terms)
            backend.general_midpoint(grid, *pair, terms, e)
        else:
            totals = backend.duality_gap(grid._replace(box=inner), *pair)
            backend.midpoint(grid, *pair, e)
        core = e[inside(inner)].copy()
        grid = grid._replace(shape=core.shape[2:])
        scale_each(backend, grid, core, 1 / scaled.scale, core)
        self._clamp(replace(problem, grid=grid), core)
        self._out.write(core.astype(self._layout.dtype, copy=False), self._images, tile.core)
        return totals

    def _clamp(self, problem: Problem, core: Array) -> None:
        """The whole image is read for its range only if a core leaves that of its window."""
        if problem.masked is None:
            found = Extremes._make(self._backend.extent(problem.grid, core).T)
            if problem.low <= -found.negated_low and found.high <= problem.high:
                return
            facts = self._whole.facts
            problem.low, problem.high = np.array([facts.low]), np.array([facts.high])
        problem.keep_in_range(core)


def _planes(core: Box, axis: int, at: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Return the planes of e and t at a seam. Far corners in e pass on to diagonal neighbours."""
    of_e, of_t = [slice(part.start, None) for part in core], list(core)
    of_e[axis], of_t[axis] = slice(at, at + 1), slice(at - 1, at)
    return (..., *of_e), (..., *of_t)


class Seams:
    """Makes the tiles' solutions into one primal-dual pair.

    A core's share of the duality gap needs t one pixel before it and e one pixel after it. So each
    tile takes both from its predecessors on the planes where they meet, and leaves the same for its
    successors. Every pixel then has one value in all the shares that use it.
    """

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


class Facts(NamedTuple):
    #: The range of the known values.
    low: float
    high: float
    has_holes: bool
    map_rms: float


class WholeImage:
    def __init__(self, source: Source, image: int, budget: float) -> None:
        self._source, self._budget, self.images = source, budget, range(image, image + 1)

    @cached_property
    def facts(self) -> Facts:
        """Read the whole image once."""
        source, layout = self._source, self._source.layout
        most = max(self._budget / _BYTES_PER_VALUE / source.planes, 3 ** len(layout.space))
        tiling = Tiling.fitting(layout.space, 0, lambda shape: math.prod(shape) <= most)
        assert tiling
        low, high, has_holes, squares = math.inf, -math.inf, False, 0.0
        for tile in tiling.tiles():
            block = source.read(self.images, tile.core)
            values, weights = block[:, : layout.channels], block[:, layout.channels :]
            known = np.isfinite(values)
            low = min(low, float(values.min(where=known, initial=np.inf)))
            high = max(high, float(values.max(where=known, initial=-np.inf)))
            has_holes |= not known.all()
            squares += float(np.square(weights, dtype=np.float64).sum())
        map_rms = math.sqrt(squares / math.prod(layout.space)) if source.weight_map else 1.0
        return Facts(low, high, has_holes, map_rms)
