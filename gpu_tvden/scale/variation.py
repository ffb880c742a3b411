"""The value of TV for each image of a batch, computed where the pixels are."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.source import Source
from gpu_tvden.arrays.types import Floats
from gpu_tvden.backends.helpers import inverse_power_of_two, scale_each
from gpu_tvden.backends.protocol import Loss, Terms
from gpu_tvden.backends.totals import GapSums
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.models.problem import Problem
from gpu_tvden.scale.task import Task


def _variation(problem: Problem, isotropic: bool) -> Floats:
    backend, grid, survey = problem.backend, problem.grid, problem.survey
    # Squares stay in range once the steepest slope is near 1.
    size = np.maximum((problem.high - problem.low) / min(grid.spacing), np.sqrt(problem.knee))
    scale, u = inverse_power_of_two(size), problem.like_f()
    scale_each(backend, grid, problem.f, scale, u)
    if survey is None:
        beta = backend.upload(problem.knee * scale**2)
        return backend.total_variation(grid, u, beta, isotropic) / scale
    # With no change to the image, the energy is its TV alone.
    widest = np.finfo(u.dtype).max / 4
    table = np.tile(np.array([Loss.SQUARED, 1, -widest, widest], u.dtype), (grid.images, 1))
    terms = Terms(survey.known, survey.weight_map, backend.upload(table))
    state = u, problem.like_f(), problem.faces(), backend.upload(np.ones(grid.images))
    return GapSums._make(backend.general_gap(grid, *state, isotropic, terms).T).energy / scale


def variations(task: Task, source: Source, isotropic: bool) -> Floats:
    layout, backend = source.layout, task.open_backends()[0]
    values = np.zeros(layout.images)
    if not layout.values:
        return values
    count = max(backend.chunk_values // layout.values, 1)
    try:
        with backend.activate():
            for start in range(0, layout.images, count):
                chunk = slice(start, min(start + count, layout.images))
                f = source.read(range(layout.images)[chunk], on_host=backend.name != "cuda")
                problem = task.setup.problem(backend, backend.adopt(f), task.given.take(chunk))
                values[chunk] = _variation(problem, isotropic)
        return values
    except NotFiniteError:
        pass
    source.refuse_non_finite()
