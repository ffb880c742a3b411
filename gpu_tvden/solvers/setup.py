"""A model with its method and its stop: all that a solve needs beside pixels and parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.types import Array
from gpu_tvden.backends.protocol import Backend, Grid
from gpu_tvden.backends.totals import Extremes
from gpu_tvden.models.base import Model
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.method import Method


class NotFiniteError(Exception):
    """A block has NaN or infinite values. Whoever holds the whole image says where."""


@dataclass(kw_only=True)
class Setup:
    model: Model
    method: Method
    tol: float
    max_iter: int | None = None

    def problem(
        self, backend: Backend, f: Array, parameters: Parameters, tiles: int = 1
    ) -> Problem:
        """So many `tiles` in a row are parts of one image, and take its range for theirs."""
        assert parameters.weight is not None and parameters.knee is not None
        grid = Grid(f.shape[0], f.shape[2:], self.model.spacing)
        if tiles == 1:
            extremes = Extremes._make(backend.extent(grid, f).T)
        else:
            images = grid.images // tiles
            of_images = backend.extent(grid._replace(images=images), f.reshape((images, -1)))
            extremes = Extremes._make(of_images.repeat(tiles, axis=0).T)
        if np.count_nonzero(extremes.not_finite):
            raise NotFiniteError
        return Problem(
            backend=backend,
            grid=grid,
            f=f,
            model=self.model,
            weight=parameters.weight,
            knee=parameters.knee,
            extra=parameters.extra,
            low=-extremes.negated_low,
            high=extremes.high,
            tol=self.tol,
            max_iter=self.max_iter,
            psf=self.model.psf,
        )
