"""Solving from the state that the last call left, which is quick if the image has changed little.

The bound trusts nothing in the state, so a poor start can only cost time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.per_image import per_image
from gpu_tvden.arrays.types import Floats
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman.fused import FusedBregman
from gpu_tvden.solvers.stopping.driver import Outcome, Status
from gpu_tvden.solvers.stopping.duality_gap import Schedule, iterate_to_bound

# After a jump in the image, a fresh start from coarse grids can be far quicker. It is taken once
# this many times the steps of the last fresh start have been spent.
_PATIENCE, _LEAST_PATIENCE = 1.5, 48


def _even(steps: Floats) -> Floats:
    return 2 * np.maximum(np.rint(steps / 2), 1)


@dataclass
class WarmStart:
    """An iteration that has finished, and what its solves have taught."""

    iteration: FusedBregman
    scaled_by: Floats
    #: The scaled weight.
    weight: Floats
    patience: int
    #: When to check first. In a loop, each call takes about as many steps as the last.
    first_steps: Floats

    @classmethod
    def after_fresh_start(
        cls, iteration: FusedBregman, scaled: Scaled, outcome: Outcome
    ) -> WarmStart:
        steps = outcome.iterations
        patience = int(_even(np.maximum(_PATIENCE * steps.max(), _LEAST_PATIENCE)))
        return cls(iteration, scaled.scale, scaled.weight, patience, _even(steps / 3))

    def solve(self, problem: Problem) -> Outcome | None:
        """None where a fresh start would be quicker."""
        is_patient = bool(problem.max_iter and problem.max_iter <= self.patience)
        limited = problem if is_patient else replace(problem, max_iter=self.patience)
        if (scaled := Scaled.of(limited).at_scale(self.scaled_by)) is None:
            return None
        self.iteration.resume(scaled)
        schedule = Schedule(first_steps=per_image(self.first_steps))
        outcome = iterate_to_bound(scaled, self.iteration, schedule)
        if not is_patient and Status.OUT_OF_STEPS in outcome.status:
            return None
        share_needed = np.nan_to_num(outcome.residual / problem.tol, nan=1.0).clip(0.1, 1)
        self.weight, self.first_steps = scaled.weight, _even(outcome.iterations * share_needed)
        outcome.image = self.iteration.finish()
        return outcome
