"""Aggregation multigrid on fixed blocks of two pixels a side.

Galerkin's coarse matrix is then again a stencil of adjoining cells, whose coefficients are sums of
the fine ones. So every cycle sets its levels up afresh on the back end, and nothing is downloaded.
A block that straddles a strong edge cannot correct its two sides apart, which slows the cycle.
"""

from __future__ import annotations

from dataclasses import replace

from gpu_tvden.arrays.types import Array
from gpu_tvden.backends.records import BLACK, RED, Grid, System
from gpu_tvden.models.batch import Batch
from gpu_tvden.solvers.multigrid.red_black import Sweeps
from gpu_tvden.solvers.multigrid.transfer import Transfer

SMOOTHING = (RED, BLACK) * 2
# Of the mean fine coefficient. Galerkin's is 0.5, which corrects too little, and discretising
# again gives 0.25.
_COEFFICIENT_SHARE = 0.3
_COARSEST_SIDE = 2


class FixedAggregates:
    """The levels below the grid of a system."""

    def __init__(self, batch: Batch, system: System) -> None:
        backend = self._backend = batch.backend
        self._fine, self._transfer = system, Transfer(backend, batch.grid)
        grid = self._transfer.coarse
        coarse = replace(batch, grid=grid, f=self._transfer.restricted(batch.f))
        self._system = System(backend.zeros(grid.coefficients(), batch.f.dtype), system.shift)
        self._sweeps = Sweeps(coarse, self._system)
        self._rhs, self._x, self._residual = coarse.f, coarse.like_f(), coarse.like_f()
        has_coarser = max(grid.shape) > _COARSEST_SIDE
        self._coarser = FixedAggregates(coarse, self._system) if has_coarser else None

    def correct(self, fine: Grid, residual: Array, solution: Array) -> None:
        """Add one V-cycle's correction to a solution. This overwrites `residual`."""
        backend, transfer, system = self._backend, self._transfer, self._system
        grid = transfer.coarse.only(fine.active)
        fine_coefficients = self._fine.coefficients
        backend.coarsen_coefficients(
            grid, _COEFFICIENT_SHARE, fine_coefficients, system.coefficients
        )
        transfer.restrict(grid, residual, self._rhs)
        self._sweeps.relax(grid, self._rhs, None, SMOOTHING, self._x)
        if self._coarser:
            backend.residual(grid, system, self._rhs, self._x, self._residual)
            self._coarser.correct(grid, self._residual, self._x)
        self._sweeps.relax(grid, self._rhs, self._x, SMOOTHING[::-1], self._residual)
        transfer.spread(fine, self._residual, residual)
        backend.combine(fine, 1.0, solution, 1.0, residual, solution)
