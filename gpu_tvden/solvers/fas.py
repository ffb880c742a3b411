"""The full approximation scheme: geometric multigrid on the nonlinear equation itself."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Array, Flags
from gpu_tvden.backends.helpers import copy, only
from gpu_tvden.backends.protocol import Grid
from gpu_tvden.models.base import Model
from gpu_tvden.models.equation import Equation, EquationOptions
from gpu_tvden.models.problem import Problem
from gpu_tvden.multigrid.transfer import Transfer, can_coarsen
from gpu_tvden.solvers import stabilized
from gpu_tvden.solvers.method import Method, ResidualMethod, split_by
from gpu_tvden.solvers.monitor import Monitor
from gpu_tvden.solvers.outcome import Outcome
from gpu_tvden.solvers.stabilized import STEPS_PER_ROUND, Smoother, Smoothing, StabilizedFixedPoint

_DAMPINGS = (1.0, 0.5, 0.25)
# Above this weight / beta, coarse grids save more than they cost.
_MULTIGRID_RATIO = 40.0


@dataclass(frozen=True, kw_only=True)
class FAS:
    """Nonlinear multigrid V-cycles, for `Curvature` and for `TV` with ``beta > 0``.

    The coarse grid solves ``N(v) = N(R u) + R(f - N(u))``, and ``u`` gains ``P(v - R u)``, damped
    until it does not raise the energy. Ten smoothing steps come before and after. One iteration is
    one cycle. It pays when the weight is large against beta.

    Parameters
    ----------
    smoother : StabilizedFixedPoint
        For `TV` the steps use the lagged coefficients, and `gamma` has no effect.

    Examples
    --------
    >>> tv.solve(noisy, tv.Curvature(0.05, beta=0.01), tv.FAS()).converged
    True
    """

    smoother: StabilizedFixedPoint = field(default=StabilizedFixedPoint())

    def __post_init__(self) -> None:
        checks.instance("smoother", self.smoother, StabilizedFixedPoint)


class _Level:
    """A grid and all those below it. Its right side is ``equation.problem.f``."""

    def __init__(self, settings: FAS, equation: Equation) -> None:
        self.equation, self.backend, self.rhs = equation, equation.backend, equation.problem.f
        self.u = equation.problem.like_f()
        self._smoother = Smoother(settings.smoother, equation, in_cycle=True)
        self._coarser = None
        if can_coarsen(equation.grid):
            transfer = self._transfer = Transfer(equation.problem)
            self._coarser = _Level(settings, equation.on(transfer.coarse, transfer.coarse_values()))
            self._restricted, self._trial = transfer.coarse_values(), equation.problem.like_f()

    def cycle(self, grid: Grid, active: Flags, linearised: bool = False) -> None:
        self._smoother.smooth(grid, self.u, self.rhs, STEPS_PER_ROUND, linearised)
        if self._coarser:
            self._add_guarded(grid, active, self._correction(grid, active, self._coarser))
        self._smoother.smooth(grid, self.u, self.rhs, STEPS_PER_ROUND)

    def _correction(self, grid: Grid, active: Flags, coarser: _Level) -> Array:
        backend, transfer, restricted = self.backend, self._transfer, self._restricted
        coarse = transfer.coarse.only(grid.active)
        self.equation.linearise(grid, self.u, self.rhs)
        transfer.restrict(coarse, self.u, restricted)
        transfer.restrict(coarse, self.equation.residual, coarser.rhs)
        # With a right side of R u, the coarse residual is R u - N(R u).
        coarser.equation.linearise(coarse, restricted, restricted)
        backend.combine(coarse, 1.0, coarser.rhs, -1.0, coarser.equation.residual, coarser.rhs)
        backend.combine(coarse, 1.0, coarser.rhs, 1.0, restricted, coarser.rhs)
        copy(backend, coarse, restricted, coarser.u)
        coarser.cycle(coarse, active)
        backend.combine(coarse, 1.0, coarser.u, -1.0, restricted, restricted)
        transfer.prolong(grid, restricted, self._smoother.step)
        return self._smoother.step

    def _add_guarded(self, grid: Grid, active: Flags, correction: Array) -> None:
        backend, equation, waiting = self.backend, self.equation, active
        # Near the solution the change in energy is lost in its rounding.
        ceiling = equation.energy(grid, self.u, self.rhs) * (1 + 4 * np.finfo(self.u.dtype).eps)
        for damping in _DAMPINGS:
            backend.combine(grid, 1.0, self.u, damping, correction, self._trial)
            accepted = waiting & (equation.energy(grid, self._trial, self.rhs) <= ceiling)
            if accepted.any():
                copy(backend, only(backend, grid, accepted), self._trial, self.u)
            waiting = waiting & ~accepted
            if not waiting.any():
                return


@dataclass
class Cycles(ResidualMethod):
    settings: FAS
    model: Model

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.model.working_arrays(1.4 * (14 + 3 * axes)) * overhead

    def iterate(self, problem: Problem) -> Outcome:
        options = EquationOptions(gamma=self.settings.smoother.gamma)
        equation = problem.model.equation(problem, options)
        finest = _Level(self.settings, equation)
        copy(problem.backend, problem.grid, problem.f, finest.u)
        monitor = Monitor(problem, default_max_iter=1000, patience=15)
        while stabilized.check(monitor, equation, finest.u):
            monitor.take(1)
            finest.cycle(monitor.grid, monitor.active, linearised=True)
        return monitor.outcome(equation.smoother_advice)


class CyclesWhereStiff(Smoothing):
    """The smoother alone, and cycles for the images on which they pay."""

    @property
    def _cycles(self) -> Method:
        return Cycles(FAS(smoother=self.settings), self.model)

    def variants(self, problem: Problem) -> list[tuple[Flags, Method]]:
        return split_by(problem.weight > _MULTIGRID_RATIO * problem.knee, self, self._cycles)

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self._cycles.working_arrays(axes, overhead)
