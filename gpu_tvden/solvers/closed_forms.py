"""Images whose answer needs no iteration."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpu_tvden.arrays.sampling import thinned
from gpu_tvden.arrays.types import FLOAT64, Flags, Floats
from gpu_tvden.backends.helpers import copy, only
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.settings import Model, is_certified, unit_powers
from gpu_tvden.solvers.outcome import Outcome

# A weight this far below the image's values changes nothing that float64 can hold.
_NEGLIGIBLE = 1e-20


def is_negligible(model: Model, weight: Floats, peak: Any) -> Flags:
    power = unit_powers(model)[0]
    return weight <= _NEGLIGIBLE if power == 0 else weight ** (1 / power) <= _NEGLIGIBLE * peak


def flattening_weight(problem: Problem) -> float:
    """The weight, per unit of range, above which the TV minimiser is constant.

    Summing the deviations from the mean along each axis in turn gives a dual variable this small.
    """
    lengths = [n * h for n, h in zip(problem.grid.shape, problem.grid.spacing, strict=True)]
    return math.hypot(*lengths) * math.sqrt(problem.f.shape[1]) / 4


def _refuse_outliers(problem: Problem, kept: Flags) -> None:
    """A weight that is negligible only beside a few huge values must not pass as done."""
    suspect = kept & (problem.weight > 0) & (problem.high > problem.low)
    if not suspect.any():
        return
    rows = np.abs(problem.backend.download(thinned(problem.f)))
    for i in np.flatnonzero(suspect):
        typical = float(np.median(rows[i][rows[i] > 0])) if rows[i].any() else np.inf
        if not is_negligible(problem.model, problem.weight[i], np.float64(1e6 * typical)):
            peak = max(problem.high[i], -problem.low[i])
            raise ValueError(
                f"image has values up to {peak:.3g}, though most are near {typical:.3g}. No "
                "floating-point type resolves the weight beside them; replace fill values first"
            )


def fill_in(problem: Problem, outcome: Outcome, kept: Flags, flat: Flags) -> None:
    """Write the images that are kept as they are, and those that become their mean."""
    backend, grid, image = problem.backend, problem.grid, outcome.image
    _refuse_outliers(problem, kept)
    copy(backend, grid, problem.f, image)
    if problem.psf is not None and (constant := kept & (problem.weight > 0)).any():
        gain = 1 / float(problem.psf.sum())
        backend.combine(only(backend, grid, constant), gain, problem.f, 0.0, problem.f, image)
    if not is_certified(problem.model):
        outcome.error_bound[:] = np.nan
        return
    reach = 2 * sum(1 / h for h in grid.spacing)
    outcome.error_bound[:] = reach * problem.weight * (problem.high > problem.low)
    if (indices := np.flatnonzero(flat & ~kept)).size:
        part = backend.download(problem.subset(indices, FLOAT64).f)
        means = part.mean(axis=tuple(range(2, part.ndim)), keepdims=True)
        result = np.broadcast_to(means, part.shape).astype(image.dtype)
        image[backend.upload(indices)] = backend.upload(result)
        peak = np.maximum(problem.high, -problem.low)[indices]
        outcome.error_bound[indices] = np.finfo(image.dtype).eps * peak
