"""Common uses of the primitives, written once for every back end."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Array, Floats, HostArray
from gpu_tvden.backends.protocol import Backend, Grid


def only(backend: Backend, grid: Grid, chosen: HostArray) -> Grid:
    """The grid, limited to the chosen images."""
    return grid.only(None if chosen.all() else backend.upload(chosen.astype(np.uint8)))


def copy(backend: Backend, grid: Grid, source: Array, out: Array) -> None:
    backend.combine(grid, 1.0, source, 0.0, source, out)


def scale_each(backend: Backend, grid: Grid, x: Array, factor: Floats, out: Array) -> None:
    """``out = factor x``, with one factor per image."""
    backend.combine(grid, backend.upload(factor), x, backend.upload(0 * factor), x, out)


def norms(backend: Backend, grid: Grid, x: Array) -> Floats:
    """The Euclidean norm of each image."""
    return np.sqrt(backend.products(grid, x, x)[:, 0])
