"""Common uses of the primitives, written once for every back end."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import FLOAT64, Array, Flags, Floats, HostArray, Native
from gpu_tvden.backends.protocol import Backend, Primitives
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.tables import Extremes, Products


def only(backend: Backend, grid: Grid, chosen: HostArray) -> Grid:
    """The grid, limited to the chosen images."""
    return grid.only(None if chosen.all() else backend.upload(chosen.astype(np.uint8)))


def copy(backend: Backend, grid: Grid, source: Array, out: Array) -> None:
    backend.combine(grid, 1.0, source, 0.0, source, out)


def scale_each(backend: Primitives, grid: Grid, x: Array, factor: Floats, out: Array) -> None:
    """``out = factor x``, with one factor per image."""
    backend.combine(grid, backend.upload(factor), x, backend.upload(0 * factor), x, out)


def products(backend: Backend, grid: Grid, x: Array, y: Array) -> Products:
    return Products(*backend.products(grid, x, y).T)


def norms(backend: Backend, grid: Grid, x: Array) -> Floats:
    """The Euclidean norm of each image."""
    return np.sqrt(products(backend, grid, x, x).dot)


class LiveImages:
    """A grid whose active images can change after a program has been recorded on it."""

    def __init__(self, backend: Backend, grid: Grid) -> None:
        self._backend, self._flags = backend, np.ones(grid.images, bool)
        self.mask = backend.upload(self._flags.astype(np.uint8))
        self.grid = grid.only(self.mask)

    def set(self, flags: Flags) -> None:
        if not np.array_equal(flags, self._flags):
            self._flags = flags.copy()
            self.mask[...] = self._backend.upload(flags.astype(np.uint8))


def sums_for(backend: Backend, grid: Grid, count: int) -> Array:
    """Return room on the back end for so many totals of each image."""
    return backend.zeros((grid.images, count), FLOAT64)


def is_finite(backend: Backend, values: Native) -> bool:
    """Whether all of an array of any shape is."""
    rows = (values if values.flags.c_contiguous else values.copy()).reshape(len(values), 1, -1)
    line = Grid(len(rows), rows.shape[2:], (1.0,))
    return not Extremes._make(backend.extent(line, rows).T).not_finite.any()
