"""Solving a batch: each image takes a route to a closed form or an iteration."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from gpu_tvden.arrays.figures import Figure, any_of, first_true
from gpu_tvden.arrays.types import FLOAT64, Flags
from gpu_tvden.models.problem import Problem, keep_in_range
from gpu_tvden.solvers import closed_forms
from gpu_tvden.solvers.dual_projection import DualMethod, DualProjection
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.outcome import Outcome, Status


class Route(IntEnum):
    """An image takes the first that applies."""

    #: It is constant, or its weight is negligible.
    UNCHANGED = 0
    #: Its weight is so large that the answer is constant.
    FLATTENED = 1
    #: Its weight is so small that only the dual iteration resolves it.
    FAINT = 2
    #: float32 cannot hold its scales.
    IN_FLOAT64 = 3
    ORDINARY = 4


def assign_routes(problem: Problem) -> Figure:
    model, scales = problem.model, problem.scales()
    conditions = (
        model.is_negligible(scales.weight, scales.peak) | (scales.span == 0),
        model.is_flattened(problem, scales),
        model.is_faint(scales),
        problem.f.dtype != FLOAT64 and model.needs_float64(scales),
    )
    return first_true(conditions, problem.grid.images)


class _Parts:
    """Solves parts of a batch, and gathers them in one outcome."""

    def __init__(self, problem: Problem, outcome: Outcome) -> None:
        self._problem, self._outcome = problem, outcome

    def iterate(
        self, chosen: Flags, variants: list[tuple[Flags, Method]], *, in_float64: bool
    ) -> None:
        problem, dtype = self._problem, self._problem.f.dtype
        for suited, variant in variants:
            indices = np.flatnonzero(chosen & suited)
            # Halves of a batch in float64 fit in the memory that the whole was given in float32.
            for some in np.array_split(indices, 2 if in_float64 else 1):
                if some.size:
                    subset = problem.subset(some, FLOAT64 if in_float64 else dtype)
                    part = variant.run(subset, dtype.itemsize)
                    pixels = part.image.astype(dtype, copy=False)
                    self._outcome.image[problem.backend.upload(some)] = pixels
                    self._outcome.take(some, part)


def solve_problem(problem: Problem, method: Method) -> Outcome:
    """Solve every image as if it were alone."""
    outcome = _by_routes(problem, method)
    method.conclude(problem, outcome)
    return outcome


def _by_routes(problem: Problem, method: Method) -> Outcome:
    route, variants = assign_routes(problem), method.variants(problem)
    all_alike = not any_of(route != Route.ORDINARY) and len(variants) <= 1
    if all_alike:
        whole = variants[0][1] if variants else method
        outcome = whole.run(problem, problem.f.itemsize)
        if not np.count_nonzero(outcome.status):
            return outcome
    else:
        outcome = closed_forms.unchanged(problem, np.atleast_1d(route == Route.UNCHANGED))
        closed_forms.flatten(problem, outcome, np.atleast_1d(route == Route.FLATTENED))
        keep_in_range(problem, outcome.image)

    parts, routes = _Parts(problem, outcome), np.atleast_1d(route)
    everyone = np.ones(len(routes), bool)
    variants = variants or [(everyone, method)]
    if not all_alike:
        parts.iterate(routes == Route.ORDINARY, variants, in_float64=False)
    if problem.f.dtype != FLOAT64:
        stalled = outcome.status == Status.STALLED
        parts.iterate((routes == Route.IN_FLOAT64) | stalled, variants, in_float64=True)
    if (faint := routes == Route.FAINT).any():
        dual = DualMethod(DualProjection(), problem.model)
        parts.iterate(faint, [(everyone, dual)], in_float64=True)
    return outcome
