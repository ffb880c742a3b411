"""The stop for models with no certificate: a relative residual, watched for stalls."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.helpers import copy, only
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.outcome import Outcome, Status, fraction_done

_DIVERGED_GROWTH = 1e3


class Monitor:
    """Stops each image on its own, and keeps its best iterate.

    An image has stalled when neither its residual nor its energy has improved for `patience`
    iterations and for as long as it took to get there.
    """

    def __init__(self, problem: Problem, default_max_iter: int, patience: int) -> None:
        self._problem, self._patience = problem, patience
        self.limit, self.step = problem.max_iter or default_max_iter, 0
        self.grid, self.active = problem.grid, np.ones(problem.grid.images, bool)
        self._outcome = Outcome.blank(problem.like_f(), problem.weight)
        self._least_residual = np.full(problem.grid.images, np.inf)
        self._least_energy = self._least_residual.copy()
        self._improved_at = np.zeros(problem.grid.images)
        self._records: list[Floats] = []
        self._first = self._first_energy = self._least_residual
        copy(problem.backend, problem.grid, problem.f, self._outcome.image)

    def carry_on(
        self,
        u: Array,
        norm: Floats,
        energy: Floats,
        factor: Floats | None = None,
        reference: Floats | None = None,
    ) -> bool:
        """Record the iterate at `step`. The residual is relative to the first, or `reference`."""
        problem, outcome, active = self._problem, self._outcome, self.active
        if not self._records:
            first = norm if reference is None else reference
            self._first = np.minimum(first, problem.model.largest_first_residual(problem))
            self._first_energy = energy
        residual = np.where(norm == 0, 0, norm / np.fmax(self._first, 1e-300))
        record = np.broadcast_arrays(
            self.step, energy, residual, np.nan if factor is None else factor
        )
        self._records.append(np.where(active[:, None], np.stack(record, axis=1), np.nan))

        sound = np.isfinite(residual + energy)
        lower = energy < self._least_energy * (1 - 1e-6)
        converged = sound & (residual <= problem.tol)
        closer = (residual < self._least_residual) & (energy <= self._first_energy)
        better = active & sound & (converged | lower | closer)
        if better.any():
            copy(problem.backend, only(problem.backend, problem.grid, better), u, outcome.image)
        outcome.residual[better] = residual[better]
        improved = lower | (residual < 0.99 * self._least_residual)
        self._improved_at[improved] = self.step
        self._least_residual = np.fmin(self._least_residual, residual)
        self._least_energy = np.fmin(self._least_energy, energy)

        idle = self.step - self._improved_at
        stalled = idle >= np.clip(self._improved_at, self._patience, 5 * self._patience)
        growing = (residual > 2 * self._least_residual) & (energy > 1.1 * self._least_energy)
        blown_up = ~sound | (energy > _DIVERGED_GROWTH * np.fmax(self._first_energy, 1e-30))
        endings = [converged, blown_up | (stalled & growing), stalled]
        statuses = [Status.CONVERGED, Status.DIVERGED, Status.STALLED]
        outcome.status[active] = np.select(endings, statuses, Status.OUT_OF_STEPS)[active]
        outcome.iterations[active] = self.step
        self.active = active & (outcome.status == Status.OUT_OF_STEPS) & (self.step < self.limit)
        if problem.report:
            problem.report(fraction_done(residual, problem.tol, ~self.active))
        if (self.active != active).any():
            self.grid = only(problem.backend, problem.grid, self.active)
        return bool(self.active.any())

    def take(self, steps: int) -> int:
        """Count the next steps, and return how many of them `max_iter` leaves room for."""
        steps = min(steps, self.limit - self.step)
        self.step += steps
        return steps

    def outcome(self, advice: str = "") -> Outcome:
        self._outcome.history = np.stack(self._records, axis=1)
        if (self._outcome.status >= Status.STALLED).any():
            self._outcome.advice = advice
        return self._outcome
