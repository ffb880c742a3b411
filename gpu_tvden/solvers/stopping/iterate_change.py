"""Stopping on the change of the iterate, where the duality gap proves no distance.

The distance to the answer falls about as 1 over the step count, or faster. So the movement between
two checks tells how much is left. An iteration can also pause far from the answer, while only its
dual variable moves. The duality gap rules that out. A hole has no input to be compared with, so its
movement is relative to the image's spread, and counts only if it is to be filled.

Many images can have almost the least energy, and the iterate then drifts among them for long. So it
also stops once the gap proves the energy to be within about tol**2 of the least.
"""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, HostArray, Native
from gpu_tvden.backends.tables import GapSums
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman.fused import STEPS_PER_DOUBLING, FusedBregman
from gpu_tvden.solvers.stopping import duality_gap
from gpu_tvden.solvers.stopping.driver import Check, Outcome, Status, iterate

# Checks are this far apart, so that the movement between two stands clear of rounding.
_GROWTH = 1.3
# Rounding in float32 would pass for rest.
_LEAST_TOL_IN_FLOAT32 = 1e-4
_GAP_PER_TOL = 10.0
# The gap that ends a solve whose image still drifts, over tol**2. Absolute minima are the flattest.
_SUFFICIENT_GAP = {"squared": 1.0, "absolute": 10.0, "poisson": 1.0}
# For an image that is largely holes: 5000 steps at the usual tol. Their level can creep for ever.
_MOST_STEPS_TIMES_TOL = 50


def _next_steps(done: int) -> int:
    wanted = (
        max(duality_gap.FEWEST_STEPS, done * (_GROWTH - 1)) if done else duality_gap.FIRST_CHECK
    )
    return 2 * int(wanted / 2)


def _most_steps(problem: Problem) -> HostArray:
    assert problem.masked
    if problem.max_iter:
        return np.full(problem.grid.images, problem.max_iter)
    is_sparse = problem.masked.counts.sum(axis=1) < 0.6 * problem.values
    if_sparse = min(
        int(_MOST_STEPS_TIMES_TOL / min(problem.tol, 0.01)), duality_gap.DEFAULT_MAX_ITER
    )
    return np.where(is_sparse, if_sparse, duality_gap.DEFAULT_MAX_ITER)


def _warm_up(scaled: Scaled, iteration: FusedBregman, limit: HostArray) -> None:
    """A robust loss has the same slope at a hot pixel, however far that has to go."""
    problem = scaled.problem
    if not (problem.model.term.loss.is_robust and iteration.is_cold):
        return
    doublings = np.floor(np.log2((problem.high - problem.low) * scaled.scale))
    most = limit // 2 // STEPS_PER_DOUBLING
    iteration.warm_up(np.where(doublings > 1, np.minimum(doublings, most), 0))


def _movement(problem: Problem, now: Native, before: Native) -> tuple[Floats, Floats]:
    """Return the RMS distance between two states, at the known values and in the holes."""
    masked = problem.masked
    assert masked
    at_known, in_holes = problem.backend.split_distance(problem.grid, now, before, masked.known).T
    holes = problem.values - masked.counts.sum(axis=1)
    return np.sqrt(at_known / problem.values), np.sqrt(np.abs(in_holes) / np.maximum(holes, 1))


class IterateChange:
    """All images share one schedule of checks, so none depends on its batch."""

    def __init__(self, scaled: Scaled, iteration: FusedBregman) -> None:
        problem, masked = scaled.problem, scaled.problem.masked
        assert masked
        self._scaled, self._iteration, self.limit = scaled, iteration, _most_steps(problem)
        # With a tiny weight, the known pixels hardly change at all.
        self._least_change = 0.5 * masked.least_weight / scaled.finest * scaled.scale
        # A few hot pixels must not loosen the stop.
        self._most_change = (masked.unit if masked.term.loss.is_robust else np.inf) * scaled.scale
        self._most_energy = problem.values * scaled.strength * self._most_change
        self._hole_unit: Floats | float = np.inf
        self._gap_per_tol: Floats | float = _GAP_PER_TOL
        if masked.term.missing == "fill":
            self._hole_unit = problem.spreads() * scaled.scale
        else:  # holes that are not returned add to the gap, and nothing to the energy
            self._gap_per_tol *= problem.values / masked.counts.sum(axis=1).clip(1)
        _warm_up(scaled, iteration, self.limit)
        self._done, self._taken = 0, iteration.warming_steps
        self._before = iteration.state.change()
        self._totals = np.zeros((problem.grid.images, len(GapSums._fields)))

    def _advance(self, live: Flags) -> GapSums:
        goal = self._done + _next_steps(self._done)
        most = duality_gap.steps_between_interrupts(self._scaled.problem)
        while self._done < goal and (self._taken < self.limit)[live].any():
            steps = np.minimum(min(most, goal - self._done), self.limit - self._taken) * live
            self._totals[steps > 0] = self._iteration.advance_gently(self._done, steps)[steps > 0]
            self._done, self._taken = self._done + int(steps.max()), self._taken + steps
        return GapSums._make(self._totals.T)

    def check(self, live: Flags) -> Check:
        problem, at_last = self._scaled.problem, self._taken
        sums, now = self._advance(live), self._iteration.state.change()
        moved, drifted = _movement(problem, now, self._before)
        self._before = now
        means = GapSums._make(self._totals.T / problem.values)
        means = means._replace(change=np.minimum(means.change, self._most_change**2))
        self._iteration.end_rough_steps_in_time(means)
        change = np.sqrt(means.change).clip(self._least_change, self._most_change)
        energy = np.minimum(sums.energy, self._most_energy)
        gap = (sums.gap + 0.5 * sums.mismatch) / (energy + 1e-300)
        speed = np.maximum(moved / (change + 1e-300), drifted / self._hole_unit)
        left = speed * np.maximum(at_last / (self._taken - at_last), 1)
        residual = np.maximum(left, gap / self._gap_per_tol)
        by_gap = np.sqrt(np.abs(gap) / _SUFFICIENT_GAP[problem.model.term.loss.name])
        residual = np.minimum(residual, by_gap)
        status = np.where(residual <= problem.tol, Status.CONVERGED, Status.OUT_OF_STEPS)
        energy = sums.energy * self._scaled.energy_unit
        return Check(self._taken, energy, residual, np.nan * gap, status)

    def image(self) -> Native:
        return self._scaled.image_of(self._before)


def iterate_to_rest(scaled: Scaled, iteration: FusedBregman) -> Outcome:
    problem = scaled.problem
    if problem.f.itemsize == 4 and problem.tol < _LEAST_TOL_IN_FLOAT32:
        return Outcome.stalled(problem.weight)
    return iterate(problem, IterateChange(scaled, iteration))
