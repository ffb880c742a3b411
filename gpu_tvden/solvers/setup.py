"""A model with its method and its stop: all that a solve needs beside pixels and parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.protocol import Backend, Grid
from gpu_tvden.backends.totals import Extremes
from gpu_tvden.models.base import Model
from gpu_tvden.models.data_term import PLAIN, NotFiniteError, surveyed
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.method import Method


def _ranges(backend: Backend, grid: Grid, f: Array, tiles: int) -> tuple[Floats, Floats]:
    if tiles == 1:
        extremes = Extremes._make(backend.extent(grid, f).T)
    else:
        images = grid.images // tiles
        of_images = backend.extent(grid._replace(images=images), f.reshape((images, -1)))
        extremes = Extremes._make(of_images.repeat(tiles, axis=0).T)
    if np.count_nonzero(extremes.not_finite):
        raise NotFiniteError
    return -extremes.negated_low, extremes.high


@dataclass(kw_only=True)
class Setup:
    model: Model
    method: Method
    tol: float
    max_iter: int | None = None

    def problem(
        self, backend: Backend, f: Array, parameters: Parameters, tiles: int = 1
    ) -> Problem:
        """So many `tiles` in a row are parts of one image, and may take its range for theirs."""
        assert parameters.weight is not None and parameters.knee is not None
        grid = Grid(f.shape[0], f.shape[2:], self.model.spacing)
        survey = None
        if self.model.term == PLAIN:
            low, high = _ranges(backend, grid, f, tiles)
        else:
            found = surveyed(backend, grid, f, self.model.term)
            f, low, high, survey = found.f, found.low, found.high, self.model.paced(found)
        return Problem(
            backend=backend,
            grid=grid,
            f=f,
            model=self.model,
            weight=parameters.weight,
            knee=parameters.knee,
            extra=parameters.extra,
            low=low,
            high=high,
            survey=survey,
            result_type=f.dtype,
            tol=self.tol,
            max_iter=self.max_iter,
            psf=self.model.psf,
        )
