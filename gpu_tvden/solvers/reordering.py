"""Solving with the longest axis last, along which the fused step fills its vector lanes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.types import Flags, Native
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.outcome import Outcome

# Longer rows waste too little to pay for two copies.
_SHORT, _LEAST_GAIN = 48, 2


def quicker_order(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    if shape[-1] >= _SHORT or max(shape) < max(_LEAST_GAIN * shape[-1], _SHORT // 2):
        return None
    return tuple(sorted(range(len(shape)), key=shape.__getitem__))


def moved(array: Native, order: tuple[int, ...]) -> Native:
    leading = array.ndim - len(order)
    return array.transpose(*range(leading), *(leading + axis for axis in order)).copy("C")


@dataclass
class Reordered(Method):
    """Another method, on a copy whose spatial axes are in this order."""

    method: Method
    order: tuple[int, ...]

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.method.working_arrays(axes, overhead) + 2

    def run(self, problem: Problem, result_size: int) -> Outcome:
        grid, survey, order = problem.grid, problem.survey, self.order
        shape = tuple(grid.shape[axis] for axis in order)
        spacing = tuple(grid.spacing[axis] for axis in order)
        if survey:
            known, weights = moved(survey.known, order), moved(survey.weight_map, order)
            survey = replace(survey, known=known, weight_map=weights)
        grid = grid._replace(shape=shape, spacing=spacing)
        reordered = replace(problem, grid=grid, f=moved(problem.f, order), survey=survey)
        outcome = self.method.run(reordered, result_size)
        outcome.image = moved(outcome.image, tuple(np.argsort(order).tolist()))
        return outcome


def in_quickest_order(
    problem: Problem, usual: Method, variants: list[tuple[Flags, Method]]
) -> list[tuple[Flags, Method]]:
    """The same `Method.variants`, reordered if that pays."""
    if (order := quicker_order(problem.grid.shape)) is None:
        return variants
    variants = variants or [(np.ones(problem.grid.images, bool), usual)]
    return [(chosen, Reordered(method, order)) for chosen, method in variants]
