"""Stopping on a relative residual, for models with no duality gap. It watches for stalls.

A stiff problem's first residual is huge, and its smooth error hardly shows in the later ones. So
`tol` also limits the square of the distance that is left, over that of the change made.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.helpers import copy, only, products
from gpu_tvden.backends.records import Grid
from gpu_tvden.models.equation import Evaluation
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Normalised
from gpu_tvden.solvers.stopping.driver import Check, Column, Outcome, Status, iterate

_DIVERGED_GROWTH = 1e3
# Movement is measured while the step count grows by this factor or more, to average out momentum
# and extrapolation.
_DRIFT_SPAN = 1.2


class ResidualIteration(ABC):
    #: The default of `max_iter`, and how long an image may fail to improve.
    most_steps: int
    patience: int
    steps_per_check = 1
    #: It can slow down as if it had taken so many steps already.
    head_start = 0
    u: Array
    #: What to tell the user if it fails.
    advice = ""
    linear_factor: Floats | None = None
    #: What the residual is relative to, if not to its first value.
    reference: Floats | None = None
    #: Without coarse grids, smooth error can be too slow to show as movement. It is then about the
    #: norm of the plain residual, which such an iteration keeps here.
    smooth_error: Floats | float = 0.0

    @abstractmethod
    def advance(self, grid: Grid, active: Flags, steps: int) -> None: ...

    @abstractmethod
    def evaluate(self, grid: Grid) -> Evaluation: ...


class Drift:
    """Estimates how far an iteration has still to go, from how far it has lately moved.

    The distance to the answer is taken to fall as 1 over the step count. It usually falls faster.
    """

    def __init__(self, problem: Problem, u: Array, head_start: int) -> None:
        self._problem, self._u, self._head_start = problem, u, head_start
        #: Two earlier iterates with their steps, the older first.
        self._kept = [(0, problem.like_f()), (0, problem.like_f())]
        for _, kept in self._kept:
            copy(problem.backend, problem.grid, u, kept)

    def _is_old_enough(self, then: int, step: int) -> bool:
        return step >= _DRIFT_SPAN * then and step > then

    def note(self, grid: Grid, step: int) -> None:
        """Keep the iterate of a check, if it is time to. This comes after `share_left`."""
        (_, older), newer = self._kept
        if self._is_old_enough(newer[0], step):
            copy(self._problem.backend, grid, self._u, older)
            self._kept = [newer, (step, older)]

    def share_left(self, grid: Grid, step: int, least: Floats | float) -> Floats:
        """Return each image's squared distance to the answer, over its squared change.

        The distance is taken to be `least` or more.
        """
        older, newer = self._kept
        then, earlier = newer if self._is_old_enough(newer[0], step) else older
        moved, change = (
            products(self._problem.backend, grid, self._u, other).squared_distance
            for other in (earlier, self._problem.f)
        )
        left = moved * max((then + self._head_start) / max(step - then, 1), 1) ** 2
        return np.maximum(left, np.square(least)) / np.fmax(change, 1e-300)


class RelativeResidual:
    """Stops each image on its own, and keeps its best iterate.

    An image has stalled when neither its residual nor its energy has improved for `patience`
    iterations and for as long as it took to get there.
    """

    def __init__(self, problem: Problem, iteration: ResidualIteration) -> None:
        self._problem, self._iteration, images = problem, iteration, problem.grid.images
        self.limit = np.full(images, problem.max_iter or iteration.most_steps)
        self.best, self.best_residual = problem.like_f(), np.zeros(images)
        copy(problem.backend, problem.grid, problem.f, self.best)
        self._least_residual = self._least_energy = np.full(images, np.inf)
        self._step, self._improved_at = 0, np.zeros(images)
        self._residual_when_improved = np.full(images, np.inf)
        self._first: Evaluation | None = None
        self._drift = Drift(problem, iteration.u, iteration.head_start)

    def _evaluated(self, grid: Grid, live: Flags) -> tuple[Evaluation, Evaluation]:
        """Now, and at the first check, which comes before any step."""
        problem, iteration = self._problem, self._iteration
        if self._first:
            steps = min(iteration.steps_per_check, int(self.limit[0]) - self._step)
            iteration.advance(grid, live, steps)
            self._step += steps
        now = iteration.evaluate(grid)
        if not self._first:
            norm = now.norm if iteration.reference is None else iteration.reference
            ceiling = problem.model.largest_first_residual(problem)
            self._first = now._replace(norm=np.minimum(norm, ceiling))
        return now, self._first

    def check(self, live: Flags) -> Check:
        problem, iteration = self._problem, self._iteration
        grid = only(problem.backend, problem.grid, live)
        (norm, energy), first = self._evaluated(grid, live)
        residual = np.where(norm == 0, 0, norm / np.fmax(first.norm, 1e-300))
        sound = np.isfinite(residual + energy)
        lower = energy < self._least_energy * (1 - 1e-6)
        is_small, measure = live & sound & (residual <= problem.tol), residual
        if problem.start is not None and not self._step:  # only a step shows how far it has to go
            is_small &= norm == 0
        if is_small.any():
            left = self._drift.share_left(grid, self._step, iteration.smooth_error)
            measure = np.where(is_small, np.maximum(residual, left), residual)
        self._drift.note(grid, self._step)
        converged = is_small & (measure <= problem.tol)
        closer = (residual < self._least_residual) & (energy <= first.energy)
        better = live & sound & (is_small | lower | closer)
        if better.any():
            grid = only(problem.backend, problem.grid, better)
            copy(problem.backend, grid, iteration.u, self.best)
        self.best_residual[better] = measure[better]
        # Not against the last check, or slow and steady progress would count as none.
        improved = lower | (residual < 0.99 * self._residual_when_improved)
        self._improved_at[improved] = self._step
        self._residual_when_improved[improved] = np.fmin(self._least_residual, residual)[improved]
        self._least_residual = np.fmin(self._least_residual, residual)
        self._least_energy = np.fmin(self._least_energy, energy)

        idle = self._step - self._improved_at
        stalled = idle >= np.clip(self._improved_at, iteration.patience, 5 * iteration.patience)
        growing = (residual > 2 * self._least_residual) & (energy > 1.1 * self._least_energy)
        blown_up = ~sound | (energy > _DIVERGED_GROWTH * np.fmax(first.energy, 1e-30))
        endings = [converged, blown_up | (stalled & growing), stalled]
        statuses = [Status.CONVERGED, Status.DIVERGED, Status.STALLED]
        status = np.select(endings, statuses, Status.OUT_OF_STEPS)
        factor = np.nan * norm if iteration.linear_factor is None else iteration.linear_factor
        return Check(np.full(len(live), self._step), energy, measure, factor, status)

    def image(self) -> Array:
        return self._iteration.u.copy()


def iterate_to_residual(problem: Problem, iteration: ResidualIteration) -> Outcome:
    rule = RelativeResidual(problem, iteration)
    outcome = iterate(problem, rule)
    outcome.image, outcome.residual = rule.best, rule.best_residual
    if (outcome.status >= Status.STALLED).any():
        outcome.advice = iteration.advice
    return outcome


class ResidualMethod(Method):
    """Base class for solvers that stop on a relative residual. It normalises the image first."""

    @property
    def trial_case(self) -> str:
        return "relax"

    @abstractmethod
    def start(self, problem: Problem) -> ResidualIteration: ...

    def run(self, problem: Problem) -> Outcome:
        normalised = Normalised(problem)
        if watch := normalised.problem.watch:
            units = np.where(np.arange(len(Column)) == Column.ENERGY, normalised.energy_unit, 1)
            normalised.problem.watch = lambda row, image: watch((units * row).tolist(), image)
        outcome = iterate_to_residual(normalised.problem, self.start(normalised.problem))
        outcome.image, outcome.weight = normalised.restored(outcome.image), problem.weight
        problem.keep_in_range(outcome.image)
        outcome.history[:, :, Column.ENERGY] *= normalised.energy_unit[:, None]
        return outcome
