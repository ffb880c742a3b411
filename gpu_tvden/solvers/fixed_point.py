"""The lagged-diffusivity fixed point, for smoothed TV and for Perona-Malik diffusion."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Array
from gpu_tvden.backends.helpers import copy
from gpu_tvden.backends.protocol import BLACK, RED, Grid
from gpu_tvden.models import stabilizer as stabilizers
from gpu_tvden.models.base import Model
from gpu_tvden.models.equation import Equation, EquationOptions, Evaluation
from gpu_tvden.models.problem import Problem
from gpu_tvden.multigrid.amg import AMG, linear_solver, set_up_arrays
from gpu_tvden.multigrid.relaxation import RedBlack
from gpu_tvden.multigrid.transfer import Transfer, can_coarsen
from gpu_tvden.solvers.krylov import Extrapolator, Krylov
from gpu_tvden.solvers.method import Method, ResidualMethod
from gpu_tvden.solvers.monitor import Monitor
from gpu_tvden.solvers.outcome import Outcome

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


def _coarse_start(settings: FixedPoint, problem: Problem, u: Array) -> None:
    """Solve the same equation with cells twice as large, and interpolate the result."""
    transfer = Transfer(problem)
    f = transfer.coarse_values()
    transfer.restrict(transfer.coarse, problem.f, f)
    coarse = replace(problem, grid=transfer.coarse, f=f, tol=_COARSE_TOL, start=None, report=None)
    transfer.prolong(problem.grid, _iterate(settings, coarse).image, u)


class _State:
    """The iterate, with its residual divided by the diagonal."""

    def __init__(self, equation: Equation) -> None:
        self.equation, problem = equation, equation.problem
        self.u, self.scaled, self.spare = problem.like_f(), problem.like_f(), problem.like_f()

    def evaluate(self, grid: Grid) -> Evaluation:
        equation, backend, f = self.equation, self.equation.backend, self.equation.problem.f
        equation.linearise(grid, self.u, f)
        norm = np.sqrt(backend.normalised_norm(grid, equation.system, equation.residual))
        return Evaluation(norm, equation.energy(grid, self.u, f))

    def scaled_residual(self, grid: Grid) -> Array:
        equation, backend = self.equation, self.equation.backend
        for colour, part in (RED, self.scaled), (BLACK, self.spare):
            backend.relax(grid, equation.system, equation.residual, None, colour, part)
        backend.combine(grid, 1.0, self.scaled, 1.0, self.spare, self.scaled)
        return self.scaled


def _iterate(settings: FixedPoint, problem: Problem) -> Outcome:
    backend, grid = problem.backend, problem.grid
    equation = problem.model.equation(problem, EquationOptions(stabilizer=settings.stabilizer))
    state = _State(equation)
    u, step = state.u, state.spare
    copy(backend, grid, problem.f if problem.start is None else problem.start, u)
    now = first = state.evaluate(grid)
    if settings.continuation and can_coarsen(grid):
        _coarse_start(settings, problem, u)
        now = state.evaluate(grid)

    linear, factor = linear_solver(settings.linear, problem, equation.system), None
    krylov = settings.krylov and Extrapolator(settings.krylov, backend, [u], equation.residual)
    if krylov:
        krylov.record(grid, state.scaled_residual(grid))
    monitor = Monitor(problem, default_max_iter=5000, patience=100)
    while monitor.carry_on(u, now.norm, now.energy, factor, reference=first.norm):
        grid, active = monitor.grid, monitor.active
        monitor.take(1)
        factor = linear.solve(grid, active, equation.residual, step)
        backend.combine(grid, 1.0, u, 1.0, step, u)
        now = state.evaluate(grid)
        if krylov and krylov.record(grid, state.scaled_residual(grid)):
            krylov.extrapolate(grid, active)
            plain, now = now, state.evaluate(grid)
            worse = active & ~equation.improves(now, plain)
            if worse.any():
                krylov.undo(grid, worse)
                now = state.evaluate(grid)
            krylov.revise(grid, state.scaled_residual(grid))
    return monitor.outcome(equation.advice)


@dataclass
class _Lagged(ResidualMethod):
    settings: FixedPoint
    model: Model

    def iterate(self, problem: Problem) -> Outcome:
        return _iterate(self.settings, problem)

    def search_tol(self, usual: float) -> float:
        # Sweeps alone leave a smooth error, which the residual hardly shows.
        return 0.1 * usual if isinstance(self.settings.linear, RedBlack) else usual

    def working_arrays(self, axes: int, overhead: float) -> float:
        settings, count = self.settings, 10 + axes
        if settings.krylov:
            count += 2 * (settings.krylov.depth + 1)
        return self.model.working_arrays(count) * overhead + set_up_arrays(settings.linear, axes)


def denoising(settings: FixedPoint, model: Model) -> Method:
    stabilizers.refuse_without_blur(settings.stabilizer)
    return _Lagged(settings, model)


def deblurring(settings: FixedPoint, model: Model) -> Method:
    if settings.continuation:
        raise ValueError("continuation is for denoising, but the model has a psf")
    return _Lagged(settings, model)
