"""Brito-Loeza and Chen's stabilised fixed point, alone and as the smoother of FAS."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Array, Flags
from gpu_tvden.backends.helpers import LiveImages, copy
from gpu_tvden.backends.records import BLACK, RED, Grid, Move, Program
from gpu_tvden.models.base import Model
from gpu_tvden.models.equation import Equation, EquationOptions, Evaluation
from gpu_tvden.solvers.multigrid.red_black import Sweeps
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.stopping.residual import ResidualIteration, ResidualMethod

#: These three are Brito-Loeza and Chen's: steps around a coarse correction, and those at edges.
STEPS_PER_ROUND = 10
_EDGE_SHARE, _EDGE_STEPS_PER_STEP = 0.2, 2


class Pace(NamedTuple):
    """How the smoother runs. The default suits the stiffness of a fourth-order equation."""

    momentum: float = 0.8
    steps_per_check: int = STEPS_PER_ROUND


_USUAL_PACE = Pace()


@dataclass(frozen=True, kw_only=True)
class StabilizedFixedPoint:
    """Solve the curvature equation ``N(u) = f`` through a stable second-order system.

    Each step relaxes ``(I + D' C D) e = f - N(u)`` and adds ``e`` to ``u``, with momentum for the
    central stencil.

    Parameters
    ----------
    variant : "sfp2" or "sfp1"
        "sfp2" takes two red-black sweeps with frozen coefficients. "sfp1" takes one, and
        refreshes them after each colour.
    adaptive : bool, optional
        Give the steepest fifth of the pixels twice as many steps again (A-SFP). By default this
        is done for the min-mod stencil inside `FAS`.
    gamma : float, optional
        The strength of the stabilising term in ``C``, as a pure number. The default is 1.2 for
        the central stencil and 10 for min-mod. Larger is safer and slower.

    References
    ----------
    - Brito-Loeza and Chen, Multigrid algorithm for high order denoising (2010).

    Examples
    --------
    >>> model = tv.Curvature(0.005, beta=0.01, stencil="minmod")
    >>> tv.solve(noisy, model, tv.StabilizedFixedPoint(adaptive=True)).converged
    True
    """

    variant: Literal["sfp2", "sfp1"] = "sfp2"
    adaptive: bool | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        checks.choice("variant", self.variant, ("sfp2", "sfp1"))
        if self.adaptive is not None:
            checks.flag("adaptive", self.adaptive)
        if self.gamma is not None:
            checks.number("gamma", self.gamma, positive=True)


class Smoother:
    """Steps of any `Equation` on one grid. They never wait, so they can be recorded."""

    def __init__(
        self,
        settings: StabilizedFixedPoint,
        equation: Equation,
        in_cycle: bool,
        pace: Pace = _USUAL_PACE,
    ) -> None:
        batch, is_adaptive = equation.batch, settings.adaptive
        self._equation, self._backend = equation, equation.backend
        if is_adaptive is None:
            is_adaptive = equation.has_kinks and in_cycle
        self._colours: list[tuple[int, ...]] = [(RED, BLACK) * 2]
        self._momentum = 0.0
        if settings.variant == "sfp1":
            self._colours = [(RED,), (BLACK,)]
        elif not (equation.has_kinks or is_adaptive):
            self._momentum = pace.momentum
        self._sweeps, self._velocity = Sweeps(batch, equation.system), batch.like_f()
        self._edges: Array | None = None
        if is_adaptive:
            self._edges = self._find_edges()

    def smooth(
        self, grid: Grid, u: Array, rhs: Array, steps: int, linearised: bool = False
    ) -> None:
        """`linearised` says that the equation already holds the residual of `u`."""
        for i in range(steps):
            self._step(grid, u, rhs, None, linearised and i == 0)
        if self._edges is not None:
            for _ in range(_EDGE_STEPS_PER_STEP * steps):
                self._step(grid, u, rhs, self._edges, False)

    def _step(self, grid: Grid, u: Array, rhs: Array, mask: Array | None, ready: bool) -> None:
        equation, move = self._equation, Move(u, self._velocity, self._momentum, mask)
        for colours in self._colours:
            if not ready:
                equation.linearise(grid, u, rhs)
            ready = False
            if mask is not None:
                self._backend.multiply(grid, mask, equation.residual)
            self._sweeps.relax(grid, equation.residual, None, colours, move)

    def _find_edges(self) -> Array:
        """1 on the steepest pixels after a round of steps. They are chosen once, on the host."""
        batch = self._equation.batch
        u = batch.like_f()
        copy(self._backend, batch.grid, batch.f, u)
        self._backend.record(partial(self.smooth, batch.grid, u, batch.f, STEPS_PER_ROUND))()
        host = self._backend.download(u)
        axes = [axis for axis in range(2, u.ndim) if u.shape[axis] > 1]
        steepness = np.sum([np.gradient(host, axis=axis) ** 2 for axis in axes], axis=(0, 2))
        space = tuple(range(1, steepness.ndim))
        threshold = np.quantile(steepness, 1 - _EDGE_SHARE, axis=space, keepdims=True)
        return self._backend.upload((steepness >= threshold).astype(u.dtype))


class EquationIteration(ResidualIteration):
    """Base class for an iteration that runs as a recorded program."""

    def __init__(self, equation: Equation, start: Array | None) -> None:
        batch = equation.batch
        self._equation, self.advice, self.u = equation, equation.smoother_advice, batch.like_f()
        if start is not None:
            self.reference = equation.evaluate(batch.grid, batch.f, batch.f).norm
        copy(batch.backend, batch.grid, batch.f if start is None else start, self.u)
        self._live = LiveImages(batch.backend, batch.grid)
        self._programs: dict[int, Program] = {}

    @abstractmethod
    def take_steps(self, grid: Grid, steps: int) -> None:
        """Improve `u`, at which the equation is linearised. `advance` records this call."""

    def advance(self, grid: Grid, active: Flags, steps: int) -> None:
        if steps not in self._programs:
            work = partial(self.take_steps, self._live.grid, steps)
            self._programs[steps] = self._equation.backend.record(work)
        self._live.set(active)
        self._programs[steps]()

    def evaluate(self, grid: Grid) -> Evaluation:
        return self._equation.evaluate(grid, self.u, self._equation.batch.f)


class _Iteration(EquationIteration):
    most_steps, patience = 20_000, 200

    def __init__(self, settings: StabilizedFixedPoint, problem: Problem, pace: Pace) -> None:
        equation = problem.model.equation(problem, EquationOptions(gamma=settings.gamma))
        super().__init__(equation, problem.start)
        self._smoother = Smoother(settings, equation, in_cycle=False, pace=pace)
        self.steps_per_check = pace.steps_per_check

    def take_steps(self, grid: Grid, steps: int) -> None:
        self._smoother.smooth(grid, self.u, self._equation.batch.f, steps, linearised=True)

    def evaluate(self, grid: Grid) -> Evaluation:
        found = super().evaluate(grid)
        self.smooth_error = found.norm
        return found


@dataclass
class StabilizedMethod(ResidualMethod):
    settings: StabilizedFixedPoint
    model: Model
    pace: Pace = _USUAL_PACE

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.model.working_arrays(12 + 3 * axes) * overhead

    def start(self, problem: Problem) -> ResidualIteration:
        return _Iteration(self.settings, problem, self.pace)
