"""The lagged-diffusivity fixed point, for smoothed TV and for Perona-Malik diffusion."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Flags
from gpu_tvden.backends.helpers import copy, sums_for
from gpu_tvden.backends.records import Grid
from gpu_tvden.models import stabilizer as stabilizers
from gpu_tvden.models.base import Model
from gpu_tvden.models.equation import EquationOptions, Evaluation
from gpu_tvden.solvers.krylov import Extrapolator, Krylov
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.multigrid.amg import AMG, linear_solver, set_up_arrays
from gpu_tvden.solvers.multigrid.red_black import RedBlack
from gpu_tvden.solvers.multigrid.transfer import Transfer, can_coarsen
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.stopping.residual import (
    ResidualIteration,
    ResidualMethod,
    iterate_to_residual,
)

# For continuation. Halving or doubling it changes no step count on the fine grid.
_COARSE_TOL = 0.01


@dataclass(frozen=True, kw_only=True)
class FixedPoint:
    """Freeze the diffusion coefficients, solve the linear system roughly, and repeat.

    Each step is one cycle on ``(I + D' c(u) D) u_next = f``. It stops when the residual, divided by
    the system's diagonal, has fallen by `tol`.

    Parameters
    ----------
    linear : AMG or RedBlack
    krylov : Krylov or None
        None turns extrapolation off.
    continuation : bool
        Start from the solution on coarser grids. Not for deblurring.
    stabilizer : "diagonal", "five-point" or float, optional
        For deblurring: what stands in for ``K'K`` in the system. The named ones are derived from
        the PSF and are always stable; "five-point" is the default. A number ``gamma`` is used as
        ``gamma I``, and has to exceed half of the largest eigenvalue of ``K'K``.

    References
    ----------
    - Vogel and Oman, SIAM Journal on Scientific Computing 17 (1996), 227-238.
    - Chang and Chern, Acceleration methods for total variation-based image denoising.

    Examples
    --------
    >>> tv.solve(noisy, tv.TV(0.1, beta=1e-4), tv.FixedPoint(continuation=True)).converged
    True
    """

    linear: AMG | RedBlack = field(default=AMG())
    krylov: Krylov | None = field(default=Krylov())
    continuation: bool = False
    stabilizer: stabilizers.Choice = None

    def __post_init__(self) -> None:
        checks.instance("linear", self.linear, AMG, RedBlack)
        checks.instance("krylov", self.krylov, Krylov, type(None))
        checks.flag("continuation", self.continuation)
        stabilizers.check_choice(self.stabilizer)


class _Iteration(ResidualIteration):
    """The residual that it measures is divided by the system's diagonal."""

    most_steps, patience = 5000, 100
    # A few cycles remove the noise. What is left is the slow settling of the edges.
    head_start = 12

    def __init__(self, settings: FixedPoint, problem: Problem) -> None:
        backend, grid = problem.backend, problem.grid
        options = EquationOptions(stabilizer=settings.stabilizer)
        equation = self._equation = problem.model.equation(problem, options)
        self.u, self._scaled, self._step = (problem.like_f() for _ in range(3))
        self._has_coarse_grids = isinstance(settings.linear, AMG)
        self._sum = sums_for(backend, grid, 1)
        copy(backend, grid, problem.f, self.u)
        self._linearise(grid)
        self.advice, self.reference = equation.advice, self._now.norm
        if problem.start is not None:
            copy(backend, grid, problem.start, self.u)
            self._linearise(grid)
        elif settings.continuation and can_coarsen(grid):
            self._start_from_a_coarser_grid(settings, problem)
        self._linear = linear_solver(settings.linear, problem, equation.system)
        self._krylov = None
        if settings.krylov:
            self._krylov = Extrapolator(settings.krylov, backend, [self.u], equation.residual)
            self._krylov.record(grid, self._scaled)

    def _start_from_a_coarser_grid(self, settings: FixedPoint, problem: Problem) -> None:
        transfer = Transfer(problem.backend, problem.grid)
        f = transfer.restricted(problem.f)
        coarse = problem.auxiliary(grid=transfer.coarse, f=f, tol=_COARSE_TOL)
        solution = iterate_to_residual(coarse, _Iteration(settings, coarse)).image
        transfer.prolong(problem.grid, solution, self.u)
        self._linearise(problem.grid)

    def _linearise(self, grid: Grid) -> None:
        equation, backend = self._equation, self._equation.backend
        norm, energy = equation.evaluate(grid, self.u, equation.batch.f)
        self.smooth_error = 0.0 if self._has_coarse_grids else norm
        backend.divide_by_diagonal(
            grid, equation.system, equation.residual, self._scaled, self._sum
        )
        self._now = Evaluation(np.sqrt(backend.download(self._sum)[:, 0]), energy)

    def evaluate(self, grid: Grid) -> Evaluation:
        return self._now

    def advance(self, grid: Grid, active: Flags, steps: int) -> None:
        equation, krylov = self._equation, self._krylov
        self.linear_factor = self._linear.solve(grid, active, equation.residual, self._step)
        equation.backend.combine(grid, 1.0, self.u, 1.0, self._step, self.u)
        self._linearise(grid)
        if krylov and krylov.record(grid, self._scaled):
            krylov.extrapolate(grid, active)
            plain = self._now
            self._linearise(grid)
            if (worse := active & ~equation.improves(self._now, plain)).any():
                krylov.undo(grid, worse)
                self._linearise(grid)
            krylov.revise(grid, self._scaled)


@dataclass
class _LaggedDiffusivity(ResidualMethod):
    settings: FixedPoint
    model: Model

    def start(self, problem: Problem) -> ResidualIteration:
        return _Iteration(self.settings, problem)

    def working_arrays(self, axes: int, overhead: float) -> float:
        settings, count = self.settings, 10 + axes
        if settings.krylov:
            count += 2 * (settings.krylov.depth + 1)
        return self.model.working_arrays(count) * overhead + set_up_arrays(settings.linear, axes)


def denoising(settings: FixedPoint, model: Model) -> ResidualMethod:
    stabilizers.refuse_without_blur(settings.stabilizer)
    return _LaggedDiffusivity(settings, model)


def deblurring(settings: FixedPoint, model: Model) -> Method:
    if settings.continuation:
        raise ValueError("continuation is for denoising, but the model has a psf")
    return _LaggedDiffusivity(settings, model)
