"""The stop where nothing is proven: the image has come to rest, and its energy is near the least.

The distance to the answer falls about as 1 over the step count, or faster. So the movement between
two checks tells how much is left. An iteration can also pause far from the answer, while only its
dual variable moves. The duality gap rules that out. A hole has no input to be compared with, so its
movement is relative to the image's spread, and counts only if it is to be filled.

Many images can have almost the least energy, and the iterate then drifts among them for long. So it
also stops once the gap proves the energy to be within about tol**2 of the least.
"""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends.helpers import products
from gpu_tvden.backends.protocol import Loss
from gpu_tvden.backends.totals import GapSums
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers import certificate
from gpu_tvden.solvers.certificate import Scaled
from gpu_tvden.solvers.fused import STEPS_PER_DOUBLING, FusedBregman
from gpu_tvden.solvers.outcome import Outcome, Status, fraction_done

_GROWTH = 1.3
# Rounding in float32 would pass for rest.
_LEAST_TOL_IN_FLOAT32 = 1e-4
_GAP_PER_TOL = 10.0
# For an image that is largely holes: 5000 steps at the usual tol. Their level can creep for ever.
_MOST_STEPS_TIMES_TOL = 50
#: The gap that is proof enough, in units of tol**2. The absolute loss has the flattest minima.
_PROVING_GAP = {Loss.SQUARED: 1.0, Loss.POISSON: 1.0, Loss.ABSOLUTE: 10.0}


def _next_steps(done: int) -> int:
    wanted = (
        max(certificate.FEWEST_STEPS, done * (_GROWTH - 1)) if done else certificate.FIRST_CHECK
    )
    return 2 * int(wanted / 2)


def _most_steps(problem: Problem) -> HostArray:
    assert problem.survey
    if problem.max_iter:
        return np.full(problem.grid.images, problem.max_iter)
    is_sparse = problem.survey.counts.sum(axis=1) < 0.6 * problem.values
    if_sparse = min(
        int(_MOST_STEPS_TIMES_TOL / min(problem.tol, 0.01)), certificate.DEFAULT_MAX_ITER
    )
    return np.where(is_sparse, if_sparse, certificate.DEFAULT_MAX_ITER)


def _warm_up(scaled: Scaled, iteration: FusedBregman, limit: HostArray) -> None:
    """The absolute loss pulls no harder on a hot pixel, however far that has to go."""
    problem = scaled.problem
    if problem.model.term.loss != Loss.ABSOLUTE or not iteration.is_cold:
        return
    doublings = np.floor(np.log2((problem.high - problem.low) * scaled.scale))
    most = limit // 2 // STEPS_PER_DOUBLING
    iteration.warm_up(np.where(doublings > 1, np.minimum(doublings, most), 0))


def _movement(problem: Problem, now: Native, before: Native) -> tuple[Floats, Floats]:
    """The RMS distance between two states, over all values: at the known ones, and in the holes."""
    backend, grid, survey = problem.backend, problem.grid, problem.survey
    assert survey
    total = known = products(backend, grid, now, before).squared_distance
    if survey.has_holes.any():
        known = products(backend, grid, now * survey.known, before * survey.known).squared_distance
    holes = problem.values - survey.counts.sum(axis=1)
    return np.sqrt(known / problem.values), np.sqrt(np.abs(total - known) / np.maximum(holes, 1))


def iterate_to_rest(scaled: Scaled, iteration: FusedBregman) -> Outcome:
    """All images share one schedule of checks, so none depends on its batch."""
    problem = scaled.problem
    grid, tol = problem.grid, problem.tol
    outcome = Outcome.blank(None, problem.weight)
    outcome.error_bound = np.full(grid.images, np.nan)
    if problem.f.itemsize == 4 and tol < _LEAST_TOL_IN_FLOAT32:
        outcome.status[:] = Status.STALLED
        return outcome
    assert problem.survey
    # With a tiny weight, the known pixels hardly change at all.
    least_change = 0.5 * problem.survey.least_pull / scaled.finest * scaled.scale
    hole_unit: Floats | float = np.inf
    gap_per_tol: Floats | float = _GAP_PER_TOL
    if problem.model.term.missing == "fill":
        hole_unit = problem.spreads() * scaled.scale
    else:  # holes that are not returned add to the gap, and nothing to the energy
        gap_per_tol *= problem.values / problem.survey.counts.sum(axis=1).clip(1)
    proving = _PROVING_GAP[problem.model.term.loss]
    most_change = problem.survey.most_change * scaled.scale
    most_energy = problem.values * scaled.strength * most_change
    limit = _most_steps(problem)
    most = certificate.steps_between_interrupts(problem)
    _warm_up(scaled, iteration, limit)
    taken = iteration.warming_steps
    live, done, records = np.ones(grid.images, bool), 0, list[Floats]()
    before, totals = iteration.state.change(), np.zeros((grid.images, len(GapSums._fields)))

    while live.any():
        goal, at_last = done + _next_steps(done), taken
        while done < goal and (taken < limit)[live].any():
            steps = np.minimum(min(most, goal - done), limit - taken) * live
            totals[steps > 0] = iteration.advance_gently(done, steps)[steps > 0]
            done, taken = done + int(steps.max()), taken + steps
        sums, now = GapSums._make(totals.T), iteration.state.change()
        moved, drifted = _movement(problem, now, before)
        before = now
        change = np.sqrt(sums.change / problem.values).clip(least_change, most_change)
        gap = (sums.gap + 0.5 * sums.mismatch) / (np.minimum(sums.energy, most_energy) + 1e-300)
        pace = np.maximum(moved / (change + 1e-300), drifted / hole_unit)
        left = pace * np.maximum(at_last / (taken - at_last), 1)
        residual = np.maximum(left, gap / gap_per_tol)
        residual = np.minimum(residual, np.sqrt(np.abs(gap) / proving))

        outcome.residual[live] = residual[live]
        record = taken, sums.energy * scaled.energy_unit, residual, np.nan * gap
        records.append(np.where(live, record, np.nan))
        live &= ~(residual <= tol) & (taken < limit)
        if problem.report:
            problem.report(fraction_done(outcome.residual, tol, ~live))

    outcome.iterations = taken
    outcome.status[~(outcome.residual <= tol)] = Status.OUT_OF_STEPS
    outcome.history = np.array(records).transpose(2, 0, 1)
    return outcome
