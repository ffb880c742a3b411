"""The cpu back end for four spatial axes. Only the split Bregman step is compiled."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Box, Flags, Floats, Native, inside
from gpu_tvden.backends.cpu import CpuBackend
from gpu_tvden.backends.launching import pack_grid
from gpu_tvden.backends.records import BLACK, OVER_RELAXATION, RED, Grid, Limits, Terms
from gpu_tvden.backends.reference import NumpyBackend
from gpu_tvden.backends.reference.stencils import per_image
from gpu_tvden.backends.tables import GapSums, Plan

_LINE, _PAGE = 64, 4096
_STAGGER = 3 * _LINE


class FourAxisBackend(NumpyBackend):
    name = "cpu"

    def __init__(self, compiled: CpuBackend) -> None:
        self._compiled = compiled

    def bregman(
        self,
        grid: Grid,
        f: Native,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
        terms: Terms | None = None,
    ) -> Any:
        if terms is not None or len(grid.shape) < 4:
            return super().bregman(grid, f, scale, weight, isotropic, terms)
        return _Bregman(self._compiled, grid, f, scale, weight, isotropic)


def _swapped(values: Native) -> Native:
    """Between (image, channel, frame, ...) and the kernels' (image, frame, channel, ...)."""
    return values.swapaxes(1, 2)


def _fields(count: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
    """Arrays of zeros, with a row to spare at each end.

    Each starts three cache lines further into a page than the last. Otherwise all of them would
    compete for the same few places in the cache.
    """
    size, row, page = math.prod(shape), shape[-1], _PAGE // dtype.itemsize
    pitch = -(-(size + 2 * row) // page) * page + _STAGGER // dtype.itemsize
    storage = np.zeros(count * pitch + page, dtype)
    first = -(storage.ctypes.data // dtype.itemsize + row) % (_LINE // dtype.itemsize)
    padded = storage[first : first + count * pitch].reshape(count, pitch)
    return padded[:, row : row + size].reshape(count, *shape)


def _plane_table(grid: Grid, dtype: np.dtype[Any]) -> Native:
    (y, x), (down, across) = np.indices(grid.shape[2:]), grid.spacing[2:]
    ahead = (y < y.max()) / down, (x < x.max()) / across
    return np.array([*ahead, (y > 0) / down, (x > 0) / across, (y + x) % 2], dtype)


class _Bregman:
    def __init__(
        self,
        backend: CpuBackend,
        grid: Grid,
        f: Native,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
    ) -> None:
        self._backend, self._scale, self._isotropic = backend, scale, int(isotropic)
        self._images, self._frames = grid.images, grid.shape[0]
        depth, height, width = grid.shape[1:]
        self._grid = Grid(self._images * self._frames, (depth, 1, height * width), grid.spacing[1:])
        shape, self._plane = _swapped(f).shape, _plane_table(grid, f.dtype)
        fields = _fields(12, shape, f.dtype)
        self._f, self._e, self._spare, self._side = fields[:4]
        self._t, self._flux = fields[4:8], fields[8:]
        # The columns are those that FourAxes reads.
        self._table = table = np.zeros((self._images, self._frames, 6))
        table[..., 0], table[:, :-1, 1] = np.arange(self._frames), 1
        table[..., 2] = 1 / grid.spacing[0]
        self._packed = pack_grid(self._grid, f.shape[1], reach=0)
        self._shared = table, self._plane, width, fields.strides[0] // f.itemsize
        self._load(f, weight)

    def _load(self, f: Native, weight: Floats) -> None:
        np.multiply(_swapped(f), per_image(self._scale, f), out=self._f)
        self._table[..., 3] = weight[:, None]

    def _run(self, name: str, chosen: Flags, *args: Any, totals: int = 0) -> Floats:
        grid = self._grid
        if not chosen.all():
            grid = grid.only(chosen.repeat(self._frames).astype(np.uint8))
        arguments = *self._shared, *args
        return self._backend.launch(name, self._f.dtype, grid, self._packed, totals, *arguments)

    def _form_flux(self, chosen: Flags, relaxation: float, earlier: Floats, rho: Floats) -> None:
        self._table[..., 4], self._table[..., 5] = rho[:, None], earlier[:, None]
        state = self._f, self._e, self._t[0], self._flux[0]
        self._run("FourAxisFlux", chosen, self._isotropic, float(relaxation), *state)

    def _gap(self, chosen: Flags) -> Floats:
        """Leave the midpoint in the spare array as well."""
        state = self._f, self._e, self._t[0], self._flux[0], self._spare
        totals = self._run(
            "FourAxisGap", chosen, self._isotropic, *state, totals=len(GapSums._fields)
        )
        return totals.reshape(self._images, self._frames, -1).sum(axis=1)

    def reload(self, f: Native, weight: Floats, terms: Terms | None, rho: float) -> None:
        self._load(f, weight)
        self._project()
        self._t[...] = self._flux
        self.start(rho)

    def _project(self) -> None:
        """Leave p in the flux."""
        ones = np.ones(self._images)
        self._form_flux(ones > 0, 0.0, ones, 0 * ones)

    def start(self, rho: float) -> None:
        ones = np.ones(self._images)
        self._form_flux(ones > 0, 1.0, rho * ones, 0 * ones)

    def put(self, component: int, values: Native) -> None:
        (self._t[component - 1] if component else self._e)[...] = _swapped(values)

    def advance(self, plans: Floats, is_rough: PerImage = False, limits: Limits = None) -> Floats:
        steps, earlier, first, growth = plans.T[: Plan.RHO_BEND]
        for step in range(int(steps.max()) + 1):
            live, rho = steps > step, first + step * growth
            self._form_flux(
                (steps >= step) & (steps > 0), OVER_RELAXATION * (step > 0), earlier, rho * live
            )
            earlier = rho
            if live.any():
                self._sweep(live)
        return self._gap(steps > 0)

    def _sweep(self, live: Flags) -> None:
        e, spare, unused = self._e, self._spare, self._flux[1]  # the first sweep spends the flux
        for colour, is_first, before, after in (
            (RED, 1, e, spare),
            (BLACK, 0, spare, unused),
            (RED, 0, unused, e),
        ):
            self._run(
                "FourAxisRelax", live, colour, is_first, self._flux[0], self._side, before, after
            )

    def change(self) -> Native:
        return _swapped(self._e).copy()

    def pair(self, box: Box) -> tuple[Native, Native]:
        parts = [_swapped(array)[inside(box)] for array in (self._e, *self._t)]
        return parts[0].copy(), np.stack(parts[1:], axis=1)

    def finish(self, low: Floats, high: Floats) -> Native:
        self._project()
        self._gap(np.ones(self._images, bool))
        u = _swapped(self._spare).copy()
        u *= per_image(1 / self._scale, u)
        return u.clip(per_image(low, u), per_image(high, u), out=u)
