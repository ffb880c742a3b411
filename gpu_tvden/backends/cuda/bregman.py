"""The split Bregman state on a GPU, and the launches that advance it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import cupy
import cupyx
import numpy as np

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Box, Floats, Native, inside
from gpu_tvden.backends.cuda import kernels
from gpu_tvden.backends.cuda.launch import STEP, Launch
from gpu_tvden.backends.cuda.primitives import CudaPrimitives, Operation
from gpu_tvden.backends.cuda.tiling import MOST_MEMBERS, is_aligned, is_resident, tiling_for
from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.backends.launching import pack_grid
from gpu_tvden.backends.records import Grid, Limits, Terms
from gpu_tvden.backends.tables import COARSENING, GapSums, Plan

_GAP_TOTALS = len(GapSums._fields)


class _State(ABC):
    def __init__(
        self,
        backend: CudaPrimitives,
        grid: Grid,
        f: Native,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
        terms: Terms | None,
    ) -> None:
        self._backend, self._grid, self._isotropic, self._scale = backend, grid, isotropic, scale
        self._dtype, self._channels = f.dtype, f.shape[1]
        self._load(f, weight, terms)
        self._e = backend.zeros(f.shape, f.dtype)
        self._t = backend.zeros(grid.faces(self._channels), f.dtype)
        self._packed = pack_grid(grid, self._channels)
        self._tiling = tiling_for(grid.shape, self._channels)
        self._geometry = backend.upload(np.frombuffer(self._packed + self._tiling.packed(), "u1"))

        # Orders go through pinned memory, so that sending them neither allocates nor waits.
        tables = ((grid.images, len(Plan)), f.dtype), ((grid.images,), np.dtype(np.int32))
        self._pinned = [cupyx.empty_pinned(*table) for table in tables]
        self._plans, self._live = (backend.empty(*table) for table in tables)
        backend.reserve_totals(grid, _GAP_TOTALS)

    def _load(self, f: Native, weight: Floats, terms: Terms | None) -> None:
        backend, self._terms = self._backend, terms
        # The last buffer for f has become the caller's result.
        self._weight, self._f = backend.upload(weight), backend.empty(f.shape, f.dtype)
        scale_each(backend, self._grid, f, self._scale, self._f)

    def reload(self, f: Native, weight: Floats, terms: Terms | None, rho: float) -> None:
        self._load(f, weight, terms)
        mapped = (1, terms.weight_map) if terms else (0, self._f)
        arguments = self._f, self._e, self._weight, int(self._isotropic), *mapped, rho, self._t
        self._backend.launch("Resplit", self._dtype, self._grid, self._packed, 0, *arguments)

    def start(self, rho: float) -> None:
        factor = self._backend.upload(np.full(self._grid.images, rho))
        self._backend.add_gradient(self._grid, factor, self._f, self._t)

    def put(self, component: int, values: Native) -> None:
        (self._t[:, component - 1] if component else self._e)[...] = values

    def _common_arguments(self) -> tuple[Any, ...]:
        """Return the arguments with which both kernels of the step start."""
        return self._geometry, self._live, self._plans, self._weight, self._f

    @abstractmethod
    def _run(self, plans: Floats) -> Floats:
        """Take the steps of the live images, which come longest first, and return their sums."""

    def advance(self, plans: Floats, is_rough: PerImage = False, limits: Limits = None) -> Floats:
        steps = plans[:, Plan.STEPS]
        order = np.argsort(-steps.astype(np.int32), kind="stable")
        tables = zip((self._plans, self._live), self._pinned, (plans, order), strict=True)
        for table, pinned, values in tables:
            pinned[...] = values
            table.set(pinned, stream=cupy.cuda.get_current_stream())
        live, totals = order[: np.count_nonzero(steps)], np.zeros((len(plans), _GAP_TOTALS))
        totals[live] = self._run(plans[live])
        return totals

    def change(self) -> Native:
        return self._e.copy()

    def pair(self, box: Box) -> tuple[Native, Native]:
        return self._e[inside(box)].copy(), self._t[inside(box)].copy()

    def finish(self, low: Floats, high: Floats) -> Native:
        backend, u = self._backend, self._f
        state = self._grid, self._f, self._e, self._t, self._weight, self._isotropic
        if self._terms:
            backend.general_midpoint(*state, self._terms, u)
        else:
            backend.midpoint(*state, u)
        unscale, low, high = backend.upload(np.stack([1 / self._scale, low, high]))
        backend.clamp(self._grid, unscale, low, high, u)
        del self._f
        return u


class _Resident(_State):
    """Each image stays in the registers of one block, for all its steps up to the next check."""

    def _run(self, plans: Floats) -> Floats:
        backend, grid = self._backend, self._grid
        variant = self._dtype.itemsize, self._isotropic, self._channels == 1
        totals = backend.reserve_totals(grid, _GAP_TOTALS)[0]
        arguments = *self._common_arguments(), self._e, self._t, totals
        kernel = kernels.bregman_resident(*variant)
        launch = Launch(kernel, backend.device, self._tiling.threads, *arguments)
        launch.all_blocks, launch.steps = grid.images, plans[:, Plan.STEPS].mean()
        launch(len(plans))
        return backend.totals(grid, _GAP_TOTALS, len(plans), blocks=1, maxima=False)


class _Tiled(_State):
    """A launch takes one step. Steps go back and forth between the state and a spare copy."""

    def __init__(self, backend: CudaPrimitives, grid: Grid, *rest: Any) -> None:
        super().__init__(backend, grid, *rest)
        dtype, unused = self._dtype, backend.unused(self._dtype.name)
        spare = backend.empty(self._e.shape, dtype), backend.empty(self._t.shape, dtype)
        self._sides = (self._e, self._t), spare
        self._has_many_channels = self._channels > MOST_MEMBERS
        self._lengths = (
            backend.empty(grid.coefficients(), dtype) if self._has_many_channels else unused
        )
        self._cells = grid._replace(shape=tuple(-(-n // COARSENING) for n in grid.shape))
        self._correction = self._sums = unused
        if len(grid.shape) > 1:
            coarse = grid.images, self._channels, *self._cells.shape
            self._correction, self._sums = (backend.empty(coarse, dtype) for _ in range(2))

    def _bound(self, name: str, *args: Any, totals: int = 0, grid: Grid | None = None) -> Operation:
        grid = grid or self._grid
        packed = pack_grid(grid, self._channels)
        return self._backend.bind(name, self._dtype, grid, packed, totals, *args, images=self._live)

    def _step_from(self, side: int) -> list[Operation]:
        (e, t), target = self._sides[side], self._sides[1 - side]
        variant = len(self._grid.shape), self._isotropic, self._channels == 1, bool(self._terms)
        kernel = kernels.bregman_step(self._dtype.itemsize, *variant, is_aligned(self._grid.shape))
        terms = self._terms or [self._backend.unused(self._dtype.name)] * len(Terms._fields)
        arrays = *terms, self._lengths, self._correction, self._sums, e, t, *target
        arguments = STEP, *self._common_arguments(), *arrays
        launch = Launch(kernel, self._backend.device, self._tiling.threads, *arguments)
        launch.all_blocks = self._grid.images * self._tiling.blocks
        step = Operation(launch, self._tiling.blocks)
        if not self._has_many_channels:
            return [step]
        state = self._f, e, t, int(self._isotropic)
        return [self._bound("SquaredLengths", STEP, self._plans, *state, self._lengths), step]

    def _correction_of(self, side: int) -> list[Operation]:
        """The coarse solve, and what adds it to that side's e."""
        size, common = (1, *self._grid.shape)[-3:], (STEP, self._plans)
        arrays = self._sums, self._correction
        solve = self._bound("SolveCoarse", *common, *size, *arrays, grid=self._cells)
        return [solve, self._bound("AddCorrection", *common, arrays[1], self._sides[side][0])]

    def _run(self, plans: Floats) -> Floats:
        steps, count = plans[:, Plan.STEPS], len(plans)
        most, first_corrected = int(steps[0]), plans[:, Plan.FIRST_CORRECTED].min()
        corrects = first_corrected < most
        stepping = [self._step_from(side) for side in (0, 1)]
        correcting = [self._correction_of(side) for side in (0, 1)] if corrects else []
        for step, live in enumerate(np.searchsorted(-steps, -np.arange(most)).tolist()):
            for operation in stepping[step % 2]:
                operation(live, step)
            if step >= first_corrected:
                solve, add = correcting[1 - step % 2]
                solve(live, step)
                if self._has_many_channels:
                    add(live, step)
        self._copy_back_after(steps % 2 == 1)
        if corrects and not self._has_many_channels:
            correcting[0][1](count, step=-1)
        state = self._f, self._e, self._t
        self._bound("CompleteSplit", self._plans, *state)(count)
        arguments = *state, self._weight, int(self._isotropic), *(self._terms or ())
        name = "GeneralGap" if self._terms else "DualityGap"
        gap = self._bound(name, *arguments, totals=_GAP_TOTALS)
        gap(count)
        return self._backend.totals(self._grid, _GAP_TOTALS, count, gap.blocks_per_image, False)

    def _copy_back_after(self, is_odd: Floats) -> None:
        """Only an odd `max_iter` leaves an image in the spare copy."""
        if is_odd.any():
            active = np.zeros(self._grid.images, np.uint8)
            active[self._pinned[1][: len(is_odd)]] = is_odd
            grid = self._grid.only(self._backend.upload(active))
            for state, spare in zip(*self._sides, strict=True):
                self._backend.combine(grid, 1.0, spare, 0.0, spare, state)


def new_state(
    backend: CudaPrimitives,
    grid: Grid,
    f: Native,
    scale: Floats,
    weight: Floats,
    isotropic: bool,
    terms: Terms | None,
) -> _State:
    fits = not terms and is_resident(grid.shape, f.shape[1])
    return (_Resident if fits else _Tiled)(backend, grid, f, scale, weight, isotropic, terms)
