"""Algebraic multigrid: one V-cycle per solve, on a hierarchy that is kept while it works."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.helpers import LiveImages, only, sums_for
from gpu_tvden.backends.records import BLACK, RED, Grid, Program, System
from gpu_tvden.backends.sparse import SetUp
from gpu_tvden.solvers.multigrid import fixed_aggregates
from gpu_tvden.solvers.multigrid.amg_levels import AlgebraicLevels
from gpu_tvden.solvers.multigrid.red_black import LinearSolver, RedBlack, Sweeps
from gpu_tvden.solvers.problem import Problem


class _Coarsening(NamedTuple):
    #: That of `amg_setup`, and its customary threshold of a strong connection.
    interpolation: str
    strength: float
    #: A hierarchy is rebuilt once its cycle leaves this much of the residual, and twice as much as
    #: it did when it was new.
    weak_factor: float
    #: On the finest grid.
    smoothing: tuple[int, ...] = (RED, BLACK) * 4
    #: Whether an image has fixed aggregates until its cycle is weak.
    starts_fixed: bool = False


_COARSENINGS = {
    "aggregation": _Coarsening("aggregation", 0.08, 0.2),
    "ruge-stuben": _Coarsening("ruge-stuben", 0.25, 0.12),
    "chang": _Coarsening("chang", 0.25, 0.12),
    "fixed": _Coarsening("aggregation", 0.08, 0.6, fixed_aggregates.SMOOTHING, starts_fixed=True),
}


@dataclass(frozen=True)
class AMG:
    """Solve each linear system by one V-cycle of algebraic multigrid.

    The coarse matrices are ``P' A P``. They are built on the CPU's threads, for each image, and
    reused until the cycle weakens. A cycle takes the whole batch at once, on the back end.

    Parameters
    ----------
    coarsening : "aggregation", "ruge-stuben", "chang" or "fixed"
        Smoothed aggregation has a cheaper set-up than the next two. "fixed" aggregates blocks of
        two pixels a side, which needs no set-up on the CPU and suits moderate contrast. An image
        whose cycles are slow with it goes on with "aggregation".
    sweeps : int, optional
        Red-black sweeps on the finest grid, before and after the correction. The default is 4, or
        2 with "fixed".
    strength : float, optional
        The threshold of a strong connection, between 0 and 1. The default is 0.08 for aggregation,
        and otherwise 0.25.

    References
    ----------
    - Ruge and Stüben, Algebraic multigrid, in Multigrid Methods (SIAM, 1987), 73-130.
    - Chang and Chern, Acceleration methods for total variation-based image denoising.

    Examples
    --------
    >>> solver = tv.FixedPoint(linear=tv.AMG("chang"))
    >>> tv.solve(noisy, tv.TV(0.1, beta=1e-4), solver).converged
    True
    """

    coarsening: Literal["aggregation", "ruge-stuben", "chang", "fixed"] = "aggregation"
    _: KW_ONLY
    sweeps: int | None = None
    strength: float | None = None

    def __post_init__(self) -> None:
        checks.choice("coarsening", self.coarsening, _COARSENINGS)
        checks.optional_count("sweeps", self.sweeps)
        if self.strength is not None and checks.number("strength", self.strength) >= 1:
            raise ValueError(f"strength must be at least 0 and below 1, not {self.strength}")

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"AMG({', '.join(given)})"


def _coarsening_of(settings: AMG) -> _Coarsening:
    chosen = _COARSENINGS[settings.coarsening]
    if settings.sweeps is not None:
        chosen = chosen._replace(smoothing=(RED, BLACK) * settings.sweeps)
    if settings.strength is not None:
        chosen = chosen._replace(strength=float(settings.strength))
    return chosen


def set_up_arrays(linear: object, axes: int) -> float:
    """The arrays of the image's size that a linear solver's matrices take, in float64."""
    return 60 * axes**1.5 if isinstance(linear, AMG) else 0


def linear_solver(settings: AMG | RedBlack, problem: Problem, system: System) -> LinearSolver:
    if isinstance(settings, AMG):
        return VCycle(problem, system, settings)
    return Sweeps(problem, system)


class VCycle:
    """The finest grid is the live `system`. The others stay as they were when they were built."""

    def __init__(self, problem: Problem, system: System, settings: AMG) -> None:
        backend, grid = problem.backend, problem.grid
        self._backend = backend
        self._system, self._coarsening = system, _coarsening_of(settings)
        self._sweeps, self._sums = Sweeps(problem, system), sums_for(backend, grid, 2)
        self._x, self._residual = problem.like_f(), problem.like_f()
        self._levels, self._algebraic = AlgebraicLevels(problem), LiveImages(backend, grid)
        self._correct_algebraic: Program | None = None
        self._is_fixed = np.full(grid.images, self._coarsening.starts_fixed)
        self._stale, self._factor_when_new = ~self._is_fixed, np.zeros(grid.images)
        if self._coarsening.starts_fixed:
            self._fixed = LiveImages(backend, grid)
            correct = fixed_aggregates.FixedAggregates(problem, system).correct
            self._correct_fixed = backend.record(
                partial(correct, self._fixed.grid, self._residual, self._x)
            )

    def solve(self, grid: Grid, active: Flags, rhs: Array, out: Array) -> Floats:
        rebuilt = active & self._stale
        factor = self._cycle(grid, active, rebuilt, rhs, out)
        # Old levels can overshoot where coefficients have grown. Such a cycle is taken again.
        harmful = active & ~rebuilt & ~(factor < 1)
        if harmful.any():
            again = self._cycle(only(self._backend, grid, harmful), harmful, harmful, rhs, out)
            factor, rebuilt = np.where(harmful, again, factor), rebuilt | harmful
        self._factor_when_new[rebuilt] = factor[rebuilt]
        self._stale = factor > np.maximum(self._coarsening.weak_factor, 2 * self._factor_when_new)
        return factor

    def _set_up(self) -> SetUp:
        interpolation = self._coarsening.interpolation
        if interpolation == "aggregation" and (compiled := self._backend.aggregator()):
            return compiled
        from gpu_tvden.solvers.multigrid.amg_setup import set_up

        return partial(set_up, interpolation)

    def _rebuild(self, chosen: Flags) -> None:
        from concurrent.futures import ThreadPoolExecutor

        backend, images, set_up = self._backend, np.flatnonzero(chosen), self._set_up()
        coefficients = self._system.coefficients
        if not chosen.all():
            coefficients = coefficients[backend.upload(images)]
        settings = float(self._system.shift), self._coarsening.strength
        with ThreadPoolExecutor(min(backend.threads, len(images))) as pool:
            built = list(pool.map(lambda c: set_up(c, *settings), backend.download(coefficients)))
        self._correct_algebraic = None  # it holds on to the old levels
        self._levels.replace(images, built)
        self._is_fixed[chosen] = False
        self._correct_algebraic = backend.record(
            partial(self._levels.correct, self._algebraic.grid, self._residual, self._x)
        )

    def _cycle(self, grid: Grid, active: Flags, rebuild: Flags, rhs: Array, out: Array) -> Floats:
        backend, system, colours = self._backend, self._system, self._coarsening.smoothing
        if rebuild.any():
            self._rebuild(rebuild)
        self._sweeps.relax(grid, rhs, None, colours, self._x)
        backend.residual(grid, system, rhs, self._x, self._residual)
        if (fixed := active & self._is_fixed).any():
            self._fixed.set(fixed)
            self._correct_fixed()
        if self._correct_algebraic and (algebraic := active & ~self._is_fixed).any():
            self._algebraic.set(algebraic)
            self._correct_algebraic()
        self._sweeps.relax(grid, rhs, self._x, colours[::-1], out)
        backend.residual(grid, system, rhs, out, self._residual, self._sums)
        after, before = backend.download(self._sums).T
        return np.sqrt(after / np.where(before > 0, before, 1))
