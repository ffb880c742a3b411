"""Images whose answer needs no iteration."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import thinned
from gpu_tvden.arrays.types import FLOAT64, Flags
from gpu_tvden.backends.helpers import copy, scale_each
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.outcome import Outcome


def _refuse_outliers(problem: Problem, kept: Flags) -> None:
    """A weight that is negligible only beside a few huge values must not pass as done."""
    suspect = kept & (problem.pull > 0) & (problem.high > problem.low)
    if not suspect.any():
        return
    rows = np.abs(problem.backend.download(thinned(problem.f)))
    for i in np.flatnonzero(suspect):
        typical = float(np.median(rows[i][rows[i] > 0])) if rows[i].any() else np.inf
        if not problem.model.is_negligible(problem.pull[i], np.float64(1e6 * typical)):
            peak = max(problem.high[i], -problem.low[i])
            raise ValueError(
                f"image has values up to {peak:.3g}, though most are near {typical:.3g}. No "
                "floating-point type resolves the weight beside them; replace fill values first"
            )


def unchanged(problem: Problem, kept: Flags) -> Outcome:
    """An outcome that holds the input, which is the answer for the `kept` images."""
    backend, grid, model, f = problem.backend, problem.grid, problem.model, problem.f
    _refuse_outliers(problem, kept)
    outcome = Outcome.blank(problem.like_f(), problem.weight.copy())
    copy(backend, grid, f, outcome.image)
    if model.psf is not None and (constant := kept & (problem.weight > 0)).any():
        factors = np.where(constant[:, None], 1 / model.gains, np.ones(f.shape[:2])).ravel()
        planes = outcome.image.reshape(len(factors), -1)
        scale_each(backend, grid._replace(images=len(factors)), planes, factors, planes)
    outcome.error_bound = model.bound_if_unchanged(problem.pull, problem.high > problem.low)
    return outcome


def flatten(problem: Problem, outcome: Outcome, flat: Flags) -> None:
    """Replace these images by a constant for each channel."""
    backend, image, indices = problem.backend, outcome.image, np.flatnonzero(flat)
    if not indices.size:
        return
    values = problem.model.flat_values(problem.subset(indices, FLOAT64)).astype(image.dtype)
    means = values.reshape(*values.shape[:2], *[1] * len(problem.grid.shape))
    image[backend.upload(indices)] = backend.upload(means)
    if outcome.error_bound is not None:
        peak = np.maximum(problem.high, -problem.low)[indices]
        outcome.error_bound[indices] = np.finfo(image.dtype).eps * peak
