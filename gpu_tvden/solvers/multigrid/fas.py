"""The full approximation scheme: geometric multigrid on the nonlinear equation itself."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Array, Flags
from gpu_tvden.backends.helpers import copy, sums_for
from gpu_tvden.backends.records import Grid
from gpu_tvden.models.base import Model
from gpu_tvden.models.equation import Equation, EquationOptions
from gpu_tvden.solvers.multigrid.transfer import Transfer, can_coarsen
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.stabilized_fixed_point import (
    STEPS_PER_ROUND,
    EquationIteration,
    Smoother,
    StabilizedFixedPoint,
)
from gpu_tvden.solvers.stopping.residual import ResidualIteration, ResidualMethod

_DAMPINGS = (1.0, 0.5, 0.25)
_COARSER_CYCLES = {"V": "V", "W": "WW", "F": "FV"}
_STEPS_FOR_A_CYCLE = 4 * STEPS_PER_ROUND


def _checked_sweeps(sweeps: Any) -> int | tuple[int, int]:
    if not isinstance(sweeps, tuple | list):
        return checks.count("sweeps", sweeps)
    counts = [checks.count("sweeps", count, least=0) for count in sweeps]
    if len(counts) != 2 or not any(counts):
        raise ValueError(f"sweeps must be a count, or (before, after) and not both 0, not {sweeps}")
    return counts[0], counts[1]


@dataclass(frozen=True, kw_only=True)
class FAS:
    """Nonlinear multigrid, for `Curvature` and for `TV` with ``beta > 0``.

    The coarse grid solves ``N(v) = N(R u) + R(f - N(u))``, and ``u`` gains ``P(v - R u)``, damped
    until it does not raise the energy. One iteration is one cycle. It pays when the weight is
    large against beta.

    Parameters
    ----------
    smoother : StabilizedFixedPoint
        For `TV` the steps use the lagged coefficients, and `gamma` has no effect.
    cycle : "V", "W" or "F"
        The next coarser grid gets one cycle, two, or an F-cycle and then a V-cycle.
    sweeps : int or (int, int)
        The smoothing steps on each grid, before and after its correction.
    levels : int, optional
        The most grids, with the finest. With 1 it is the smoother alone.

    References
    ----------
    - Brito-Loeza and Chen, Multigrid algorithm for high order denoising (2010).

    Examples
    --------
    >>> tv.solve(noisy, tv.Curvature(0.05, beta=0.01), tv.FAS()).converged
    True
    """

    smoother: StabilizedFixedPoint = field(default=StabilizedFixedPoint())
    cycle: Literal["V", "W", "F"] = "V"
    sweeps: int | tuple[int, int] = STEPS_PER_ROUND
    levels: int | None = None

    def __post_init__(self) -> None:
        checks.instance("smoother", self.smoother, StabilizedFixedPoint)
        checks.choice("cycle", self.cycle, _COARSER_CYCLES)
        checks.optional_count("levels", self.levels)
        self.__dict__["sweeps"] = _checked_sweeps(self.sweeps)


class _Level:
    """A grid and all those below it. Its right side is the `f` of its equation's batch."""

    def __init__(self, settings: FAS, problem: Problem, equation: Equation, u: Array) -> None:
        backend, grid = problem.backend, problem.grid
        self._backend, self._equation, self._u, self._rhs = backend, equation, u, problem.f
        self._smoother = Smoother(settings.smoother, equation, in_cycle=True)
        self._coarser = None
        self._sweeps: list[int] = np.broadcast_to(settings.sweeps, 2).tolist()
        if settings.levels == 1 or not can_coarsen(grid):
            return
        settings = replace(settings, levels=settings.levels and settings.levels - 1)
        transfer = self._transfer = Transfer(backend, grid)
        coarse = problem.auxiliary(grid=transfer.coarse, f=transfer.restricted(problem.f))
        self._coarser = _Level(settings, coarse, _equation_of(settings, coarse), coarse.like_f())
        self._restricted = coarse.like_f()
        self._uncorrected, self._correction = problem.like_f(), problem.like_f()
        self._before, self._after = sums_for(backend, grid, 2), sums_for(backend, grid, 2)
        self._is_worse = backend.zeros((grid.images,), np.dtype(np.uint8))

    def cycle(self, grid: Grid, kind: str, linearised: bool = False) -> None:
        before, after = self._sweeps
        self._smoother.smooth(grid, self._u, self._rhs, before, linearised)
        if self._coarser:
            self._equation.linearise(grid, self._u, self._rhs, self._before)
            self._find_correction(grid, self._coarser, kind)
            self._add_guarded(grid)
        self._smoother.smooth(grid, self._u, self._rhs, after, bool(self._coarser))

    def _find_correction(self, grid: Grid, coarser: _Level, kind: str) -> None:
        backend, transfer, restricted = self._backend, self._transfer, self._restricted
        coarse, rhs = transfer.coarse.only(grid.active), coarser._rhs
        transfer.restrict(coarse, self._u, restricted)
        transfer.restrict(coarse, self._equation.residual, rhs)
        # With a right side of R u, the coarse residual is R u - N(R u).
        coarser._equation.linearise(coarse, restricted, restricted)
        backend.combine(coarse, 1.0, rhs, -1.0, coarser._equation.residual, rhs)
        backend.combine(coarse, 1.0, rhs, 1.0, restricted, rhs)
        copy(backend, coarse, restricted, coarser._u)
        for each in _COARSER_CYCLES[kind]:
            coarser.cycle(coarse, each)
        backend.combine(coarse, 1.0, coarser._u, -1.0, restricted, restricted)
        transfer.prolong(grid, restricted, self._correction)

    def _add_guarded(self, grid: Grid) -> None:
        """Add the first damped correction that does not raise the energy, and linearise there.

        Each trial is limited to the images that the last one made worse, by a mask on the device.
        """
        backend, equation, u = self._backend, self._equation, self._u
        # Near the solution the change in energy is lost in its rounding.
        energies = self._before, self._after, 4 * float(np.finfo(u.dtype).eps), u.dtype
        copy(backend, grid, u, self._uncorrected)
        for damping in _DAMPINGS:
            backend.combine(grid, 1.0, self._uncorrected, damping, self._correction, u)
            equation.linearise(grid, u, self._rhs, self._after)
            assert grid.active is not None
            backend.mark_worse(grid.active, *energies, self._is_worse)
            grid = grid.only(self._is_worse)
        copy(backend, grid, self._uncorrected, u)
        equation.linearise(grid, u, self._rhs)


def _equation_of(settings: FAS, problem: Problem) -> Equation:
    return problem.model.equation(problem, EquationOptions(gamma=settings.smoother.gamma))


class _Cycles(EquationIteration):
    most_steps, patience = 1000, 15

    def __init__(self, settings: FAS, problem: Problem) -> None:
        super().__init__(_equation_of(settings, problem), problem.start)
        self._finest = _Level(settings, problem, self._equation, self.u)
        self._kind = settings.cycle

    def take_steps(self, grid: Grid, steps: int) -> None:
        self._finest.cycle(grid, self._kind, linearised=True)


class _CyclesThenSteps(_Cycles):
    """After so many cycles, an iteration is about as much work of the smoother alone."""

    # The residual can pause for long while an edge creeps.
    patience = 60

    def __init__(self, settings: FAS, problem: Problem, cycles: int) -> None:
        super().__init__(settings, problem)
        self._smoother = Smoother(settings.smoother, self._equation, in_cycle=False)
        self._cycles_left = cycles

    def advance(self, grid: Grid, active: Flags, steps: int) -> None:
        self._cycles_left -= 1
        super().advance(grid, active, steps if self._cycles_left >= 0 else _STEPS_FOR_A_CYCLE)

    def take_steps(self, grid: Grid, steps: int) -> None:
        if self._cycles_left >= 0:
            super().take_steps(grid, steps)
        else:
            self._smoother.smooth(grid, self.u, self._equation.batch.f, steps, linearised=True)


@dataclass
class FasMethod(ResidualMethod):
    settings: FAS
    model: Model
    #: An image that has not converged by then goes on with the smoother alone.
    most_cycles: int | None = None

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.model.working_arrays(1.4 * (14 + 3 * axes)) * overhead

    def start(self, problem: Problem) -> ResidualIteration:
        if self.most_cycles is None:
            return _Cycles(self.settings, problem)
        return _CyclesThenSteps(self.settings, problem, self.most_cycles)
