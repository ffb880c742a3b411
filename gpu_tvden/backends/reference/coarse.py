"""The coarse-grid correction of a split Bregman step, by three damped Jacobi steps."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Native
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.reference.stencils import axes_of, divergence, gradient
from gpu_tvden.backends.tables import COARSENING

_GAIN, _STIFFENING = 0.765, 1.5
#: Each Jacobi step removes the error at this share of the Laplacian's largest eigenvalue.
_ROOTS = 0.092, 0.5, 0.874


def _along(axis: int, part: slice) -> tuple[object, ...]:
    return (..., part, *[slice(None)] * (-1 - axis))


def _restricted(grid: Grid, fine: Native) -> Native:
    """Sums over each cell, divided by the pixels of a whole one."""
    for _, axis, _ in axes_of(grid):
        total = fine[_along(axis, slice(0, None, COARSENING))].copy()
        for start in range(1, COARSENING):
            part = fine[_along(axis, slice(start, None, COARSENING))]
            total[_along(axis, slice(part.shape[axis]))] += part
        fine = total / min(fine.shape[axis], COARSENING)
    return fine


def _interpolated(grid: Grid, coarse: Native) -> Native:
    for index, axis, _ in reversed(axes_of(grid)):
        cells = coarse.shape[axis]
        places = ((np.arange(grid.shape[index]) + 0.5) / COARSENING - 0.5).clip(0, cells - 1)
        shares, before = np.modf(places.reshape(-1, *[1] * (-1 - axis)))
        before = before.ravel().astype(np.intp)
        slopes = np.diff(coarse, axis=axis, append=coarse[_along(axis, slice(-1, None))])
        rise = slopes.take(before, axis)
        rise *= shares.astype(coarse.dtype)
        coarse = coarse.take(before, axis)
        coarse += rise
    return coarse


def correction(grid: Grid, increments: Native, rho: Native) -> Native:
    """From those of the last red sweep. `rho` broadcasts against them."""
    sides = list(zip(grid.shape, grid.spacing, strict=True))
    residual = rho * sum(min(n - 1, 2) / h**2 for n, h in sides) * _restricted(grid, increments)
    cells = grid._replace(shape=residual.shape[2:])
    coefficient = rho * (_STIFFENING / COARSENING**2)
    largest = coefficient * sum(4 / h**2 for n, h in sides if n > COARSENING)
    x = np.zeros_like(residual)
    for root in _ROOTS:
        x += (residual - x + coefficient * divergence(cells, gradient(cells, x))) / (
            1 + root * largest
        )
    return _interpolated(grid, _GAIN * x)
