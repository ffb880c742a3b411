"""Solving a batch: each image takes a route to a closed form or an iteration."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum

import numpy as np

from gpu_tvden.arrays.figures import Figure, any_of, first_true
from gpu_tvden.arrays.types import FLOAT64, Flags, HostArray
from gpu_tvden.models.base import Model
from gpu_tvden.models.problem import Problem, keep_in_range
from gpu_tvden.solvers import closed_forms
from gpu_tvden.solvers.dual_projection import DualMethod, DualProjection
from gpu_tvden.solvers.fused import STEPS_WORTH_KEEPING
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


def _groups(chosen: Flags, in_float64: bool) -> list[HostArray]:
    """Halves of a batch in float64 fit in the memory that the whole was given in float32."""
    halves = np.array_split(np.flatnonzero(chosen), 2 if in_float64 else 1)
    return [indices for indices in halves if indices.size]


def _gather(problem: Problem, outcome: Outcome, indices: HostArray, part: Outcome) -> None:
    pixels = part.image.astype(problem.f.dtype, copy=False)
    outcome.image[problem.backend.upload(indices)] = pixels
    outcome.take(indices, part)


def _iterated(problem: Problem, method: Method, result_size: int) -> Outcome:
    """Images that stall in float32 go on in float64."""
    outcome = method.run(problem, result_size)
    if not np.count_nonzero(outcome.status) or problem.f.dtype == FLOAT64:
        return outcome
    stalled = outcome.status == Status.STALLED
    handover, outcome.handover = outcome.handover, None
    goes_on = stalled & (handover is not None) & (outcome.iterations > STEPS_WORTH_KEEPING)
    for chosen, start in (goes_on, handover), (stalled & ~goes_on, None):
        for some in _groups(chosen, in_float64=True):
            subset = problem.subset(some, FLOAT64)
            subset.handover = start and start.subset(problem.backend, some)
            _gather(problem, outcome, some, method.run(subset, result_size))
    return outcome


def solve_problem(problem: Problem, method: Method) -> Outcome:
    """Solve every image as if it were alone."""
    if plain := method.plain_form(problem):
        return _partly_plain(problem, method, *plain)
    outcome = _by_routes(problem, method)
    method.conclude(problem, outcome)
    return outcome


def _partly_plain(
    problem: Problem, method: Method, is_plain: Flags, model: Model, plain_method: Method
) -> Outcome:
    plain = replace(problem, model=model, survey=None)
    if is_plain.all():
        return solve_problem(plain, plain_method)
    outcome = Outcome.blank(problem.like_f(), problem.weight.copy())
    for chosen, posed, form in (is_plain, plain, plain_method), (~is_plain, problem, method):
        some = np.flatnonzero(chosen)
        _gather(problem, outcome, some, solve_problem(posed.subset(some, problem.f.dtype), form))
    return outcome


def _by_routes(problem: Problem, method: Method) -> Outcome:
    route, variants = assign_routes(problem), method.variants(problem)
    if not any_of(route != Route.ORDINARY) and len(variants) <= 1:
        return _iterated(problem, variants[0][1] if variants else method, problem.f.itemsize)

    routes = np.atleast_1d(route)
    outcome = closed_forms.unchanged(problem, routes == Route.UNCHANGED)
    closed_forms.flatten(problem, outcome, routes == Route.FLATTENED)
    keep_in_range(problem, outcome.image)

    def iterate(chosen: Flags, form: Method, *, in_float64: bool) -> None:
        for some in _groups(chosen, in_float64):
            subset = problem.subset(some, FLOAT64 if in_float64 else problem.f.dtype)
            _gather(problem, outcome, some, _iterated(subset, form, problem.f.itemsize))

    for suited, variant in variants or [(np.ones(len(routes), bool), method)]:
        iterate(suited & (routes == Route.ORDINARY), variant, in_float64=False)
        iterate(suited & (routes == Route.IN_FLOAT64), variant, in_float64=True)
    if (faint := routes == Route.FAINT).any():
        iterate(faint, DualMethod(DualProjection(), problem.model), in_float64=True)
    return outcome
