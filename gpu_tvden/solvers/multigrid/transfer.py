"""Restriction and prolongation between a grid and one with cells twice as large."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from gpu_tvden.arrays.types import Array, Native
from gpu_tvden.backends import maps
from gpu_tvden.backends.protocol import Backend, Filter
from gpu_tvden.backends.records import AxisMap, Grid

# Halving or doubling this changes no count of cycles.
_COARSEST_SIDE = 8


def can_coarsen(grid: Grid) -> bool:
    return min(grid.shape) > _COARSEST_SIDE


class Transfer:
    def __init__(self, backend: Backend, fine: Grid, halved: list[bool] | None = None) -> None:
        """By default every axis is halved. Halving only some is semi-coarsening."""
        self._backend, self._fine, self._halved = backend, fine, halved or [True] * len(fine.shape)
        factors = [2 if is_halved else 1 for is_halved in self._halved]
        shape = tuple(-(-n // factor) for n, factor in zip(fine.shape, factors, strict=True))
        spacing = tuple(h * factor for h, factor in zip(fine.spacing, factors, strict=True))
        self.coarse = Grid(fine.images, shape, spacing)
        self.restrict = backend.resampler(self._maps(maps.restriction))

    def _maps(self, make: Callable[[int], AxisMap]) -> list[AxisMap]:
        pairs = zip(self._fine.shape, self._halved, strict=True)
        return [make(n) if is_halved else maps.window(n, 0, n) for n, is_halved in pairs]

    def restricted(self, values: Array) -> Native:
        coarse = self._backend.empty((*values.shape[:2], *self.coarse.shape), values.dtype)
        self.restrict(self.coarse, values, coarse)
        return coarse

    @cached_property
    def prolong(self) -> Filter:
        """By linear interpolation."""
        return self._backend.resampler(self._maps(maps.prolongation))

    @cached_property
    def spread(self) -> Filter:
        """Piecewise constant prolongation, which keeps edges."""
        return self._backend.resampler(self._maps(maps.repetition))

    def spread_flux(self, values: Array, axis: int, out: Array) -> None:
        """The same for a flux, which is linear along its own axis."""
        along = self._maps(maps.repetition)
        along[axis] = self._maps(maps.flux)[axis]
        self._backend.resampler(along)(self._fine, values, out)
