"""Solving a batch: each image takes a route to a closed form or to an iteration.

The model sets an image's `Route`, and the method which of its `variants` iterates it. Only a stall
in float32 cannot be known beforehand, and that image goes on in float64.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from gpu_tvden.arrays.per_image import PerImage, any_of, as_array, first_true, per_image_columns
from gpu_tvden.arrays.sampling import thinned
from gpu_tvden.arrays.types import FLOAT64, Array, Flags, Floats, HostArray
from gpu_tvden.backends.helpers import copy, scale_each
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.tables import Extremes
from gpu_tvden.models.base import Model
from gpu_tvden.models.data_term import PLAIN, NotFiniteError, masked_image
from gpu_tvden.solvers.dual_projection import DualMethod, DualProjection
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Parameters, Problem
from gpu_tvden.solvers.split_bregman.fused import STEPS_WORTH_KEEPING
from gpu_tvden.solvers.stopping.driver import Outcome, Status, joined_histories


def _refuse_outliers(problem: Problem, kept: Flags) -> None:
    """A weight that is negligible only beside a few huge values must not pass as done."""
    suspect = kept & (problem.effective_weight > 0) & (problem.high > problem.low)
    if not suspect.any():
        return
    rows = np.abs(problem.backend.download(thinned(problem.f)))
    for i in np.flatnonzero(suspect):
        typical = float(np.median(rows[i][rows[i] > 0])) if rows[i].any() else np.inf
        if not problem.model.is_negligible(problem.effective_weight[i], np.float64(1e6 * typical)):
            peak = max(problem.high[i], -problem.low[i])
            raise ValueError(
                f"image has values up to {peak:.3g}, though most are near {typical:.3g}. No "
                "floating-point type resolves the weight beside them; replace fill values first"
            )


def _unchanged(problem: Problem, kept: Flags) -> Outcome:
    """An outcome that holds the input, which is the answer for the `kept` images."""
    backend, grid, model, f = problem.backend, problem.grid, problem.model, problem.f
    _refuse_outliers(problem, kept)
    outcome = Outcome.blank(problem.like_f(), problem.weight.copy())
    copy(backend, grid, f, outcome.image)
    if model.psf is not None and (constant := kept & (problem.weight > 0)).any():
        factors = np.where(constant[:, None], 1 / model.gains, np.ones(f.shape[:2])).ravel()
        planes = outcome.image.reshape(len(factors), -1)
        scale_each(backend, grid._replace(images=len(factors)), planes, factors, planes)
    outcome.error_bound = model.bound_if_unchanged(
        problem.effective_weight, problem.high > problem.low
    )
    return outcome


def _flatten(problem: Problem, outcome: Outcome, flat: Flags) -> None:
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


def _assign_routes(problem: Problem) -> PerImage:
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


def _continue_in_float64(problem: Problem, method: Method, outcome: Outcome) -> Outcome:
    """For the images that have stalled in float32."""
    if not np.count_nonzero(outcome.status) or problem.f.dtype == FLOAT64:
        return outcome
    stalled = outcome.status == Status.STALLED
    checkpoint, outcome.checkpoint = outcome.checkpoint, None
    goes_on = stalled & (checkpoint is not None) & (outcome.iterations > STEPS_WORTH_KEEPING)
    for chosen, start in (goes_on, checkpoint), (stalled & ~goes_on, None):
        for some in _groups(chosen, in_float64=True):
            subset = problem.subset(some, FLOAT64)
            subset.checkpoint = start and start.subset(problem.backend, some)
            part = method.run(subset)
            if start:
                part.history = joined_histories(outcome.history[some], part.history)
            _gather(problem, outcome, some, part)
    outcome.history = joined_histories(outcome.history)
    return outcome


def _mark_missing(problem: Problem, outcome: Outcome) -> None:
    """Put NaN back where a result has nothing to say."""
    masked, backend, image = problem.masked, problem.backend, outcome.image
    if masked is None or not masked.has_holes.any():
        return
    outcome.status[masked.is_empty] = Status.EMPTY
    if problem.model.term.missing == "keep":
        image *= masked.known
        image /= masked.known  # 0 / 0
    elif masked.is_empty.any():
        planes = image.reshape(masked.counts.size, -1)
        factor = np.where(masked.counts.ravel(), 1.0, np.nan)
        scale_each(backend, problem.grid._replace(images=len(planes)), planes, factor, planes)


def solve_problem(problem: Problem, method: Method) -> Outcome:
    """Solve every image as if it were alone."""
    route, variants = _assign_routes(problem), method.variants(problem)
    if any_of(route != Route.ORDINARY) or len(variants) > 1:
        outcome = _by_routes(problem, method, np.atleast_1d(route), variants)
    else:
        form = variants[0][1] if variants else method
        outcome = _continue_in_float64(problem, form, form.run(problem))
    if problem.masked:
        method.conclude(problem, outcome)
        _mark_missing(problem, outcome)
    return outcome


def _by_routes(
    problem: Problem, method: Method, routes: HostArray, variants: list[tuple[Flags, Method]]
) -> Outcome:
    outcome = _unchanged(problem, routes == Route.UNCHANGED)
    _flatten(problem, outcome, routes == Route.FLATTENED)
    problem.keep_in_range(outcome.image)

    def solve(chosen: Flags, form: Method, *, in_float64: bool) -> None:
        for some in _groups(chosen, in_float64):
            subset = problem.subset(some, FLOAT64 if in_float64 else problem.f.dtype)
            _gather(problem, outcome, some, _continue_in_float64(subset, form, form.run(subset)))

    for suited, variant in variants or [(np.ones(len(routes), bool), method)]:
        solve(suited & (routes == Route.ORDINARY), variant, in_float64=False)
        solve(suited & (routes == Route.IN_FLOAT64), variant, in_float64=True)
    if (faint := routes == Route.FAINT).any():
        solve(faint, DualMethod(DualProjection(), problem.model), in_float64=True)
    return outcome


def _ranges(backend: Backend, grid: Grid, f: Array, tiles: int) -> tuple[Floats, Floats]:
    if tiles == 1:
        table = backend.extent(grid, f)
    else:
        images = grid.images // tiles
        of_images = backend.extent(grid._replace(images=images), f.reshape((images, -1)))
        table = of_images.repeat(tiles, axis=0)
    extremes = Extremes(*per_image_columns(table))
    if any_of(extremes.not_finite):
        raise NotFiniteError
    return as_array(-extremes.negated_low), as_array(extremes.high)


@dataclass(kw_only=True)
class Setup:
    """All that a solve needs beside pixels and parameters."""

    model: Model
    method: Method
    tol: float
    max_iter: int | None = None

    def problem(
        self, backend: Backend, f: Array, parameters: Parameters, tiles: int = 1
    ) -> Problem:
        """Pose images that have one spacing.

        So many `tiles` in a row are parts of one image, and may take its range for theirs.
        """
        assert parameters.weight is not None and parameters.edge_scale is not None
        model = self.model
        if parameters.spacing is not None:
            model = replace(model, spacing=tuple(parameters.spacing[0].tolist()))
        grid = Grid(f.shape[0], f.shape[2:], model.spacing)
        masked = None
        if self.model.term == PLAIN:
            low, high = _ranges(backend, grid, f, tiles)
        else:
            is_blurred = self.model.psf is not None
            f, low, high, masked = masked_image(backend, grid, f, self.model.term, is_blurred)
        return Problem(
            backend=backend,
            grid=grid,
            f=f,
            model=model,
            weight=parameters.weight,
            edge_scale=parameters.edge_scale,
            extra=parameters.extra,
            low=low,
            high=high,
            masked=masked,
            result_type=f.dtype,
            tol=self.tol,
            max_iter=self.max_iter,
            psf=self.model.psf,
        )
