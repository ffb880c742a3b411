"""Solving float64 images in float32, on hardware that is several times slower in float64.

The image less its midrange is rounded to float32. The exact answer moves no further than its input
does, because a proximal operator is nonexpansive. So the bound only gains that rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.types import FLOAT32, FLOAT64, Array, Flags
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.stopping.driver import Outcome, Status, joined_histories

# Below this, float32 often stalls, and its steps are wasted.
_LEAST_TOL = 1e-3
# The share of `tol` that the rounding of the input may take.
_FOR_ROUNDING = 0.01


@dataclass
class Narrowed(Method):
    """Another method in float32. An image for which that is not enough is solved again."""

    method: Method

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.method.working_arrays(axes, overhead)

    def run(self, problem: Problem) -> Outcome:
        half_range = (problem.high - problem.low) / 2
        centre, zeros = problem.low + half_range, np.zeros(problem.grid.images)

        def narrowed(u: Array) -> Array:
            return problem.rescaled(u, centre, zeros + 1, zeros).astype(FLOAT32)

        def widened(u: Array) -> Array:
            return problem.rescaled(u.astype(FLOAT64), zeros, zeros + 1, centre)

        narrow = problem.transformed(
            narrowed,
            widened,
            f=narrowed(problem.f),
            low=-half_range,
            high=half_range,
            result_type=FLOAT32,
            tol=problem.tol * (1 - 2 * _FOR_ROUNDING),
        )
        outcome = self.method.run(narrow)
        del narrow
        outcome.checkpoint = None
        outcome.image = widened(outcome.image)
        problem.keep_in_range(outcome.image)

        assert outcome.error_bound is not None
        peak = np.maximum(problem.high, -problem.low)
        rounding = np.finfo(FLOAT32).eps * half_range + np.finfo(FLOAT64).eps * peak
        # The residual is the distance over the change, and the bound is at most twice the distance.
        is_coarse = rounding * outcome.residual > _FOR_ROUNDING * problem.tol * outcome.error_bound
        outcome.error_bound += rounding
        if (again := np.flatnonzero(is_coarse | (outcome.status == Status.STALLED))).size:
            exact = self.method.run(problem.subset(again, FLOAT64))
            outcome.image[problem.backend.upload(again)] = exact.image
            outcome.take(again, exact)
            outcome.history = joined_histories(outcome.history)
        return outcome


def in_quickest_type(
    problem: Problem, usual: Method, variants: list[tuple[Flags, Method]]
) -> list[tuple[Flags, Method]]:
    """Return the same `Method.variants`, in float32 for the images that allow it."""
    pays = problem.backend.is_slow_in_float64 and problem.f.dtype == FLOAT64
    if not pays or problem.tol < _LEAST_TOL or problem.warm_starts:
        return variants
    scales = problem.scales()
    fits = ~np.atleast_1d(problem.model.needs_float64(scales._replace(peak=scales.span)))
    return [
        (chosen & suits, form)
        for chosen, method in variants or [(np.ones(len(fits), bool), usual)]
        for suits, form in ((fits, Narrowed(method)), (~fits, method))
        if (chosen & suits).any()
    ]
