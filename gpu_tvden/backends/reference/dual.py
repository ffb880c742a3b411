"""Total variation through its dual variable, in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Box, Floats, Native, inside
from gpu_tvden.backends.protocol import BLACK, OVER_RELAXATION, RED, Grid
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.stencils import (
    divergence,
    gradient,
    per_image,
    pooled,
    projected,
    store,
)


class DualOperations:
    def project(self, grid: Grid, t: Native, weight: Native, isotropic: bool, p: Native) -> None:
        store(grid, p, projected(t, weight, isotropic))

    def duality_gap(
        self, grid: Grid, f: Native, e: Native, t: Native, weight: Native, isotropic: bool
    ) -> Floats:
        f, e, t = (array.astype(np.float64, copy=False) for array in (f, e, t))
        p = projected(t, weight, isotropic)
        slope = gradient(grid, f) + gradient(grid, e)
        w, length = per_image(weight, t), np.sqrt(pooled(slope * slope, isotropic))
        variation, normal = w * length, slope / np.maximum(length, 1e-300)
        # This is w |Du| - Du . p, as a sum of squares that cannot cancel at strong edges.
        slack = np.maximum(w * w - pooled(t * t, isotropic), 0)
        gap = length / (2 * w) * (pooled((w * normal - p) ** 2, isotropic) + slack)
        v = divergence(grid, p)
        terms = gap, (e - v) ** 2, (e + v) ** 2 / 4, variation, (f + e) ** 2, e * e / 2
        sums = stencils.image_sums(*(term[inside(grid.box or ())] for term in terms))
        sums[:, 3] += sums[:, 5]
        return sums[:, :5]

    def midpoint(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        t: Native,
        weight: Native,
        isotropic: bool,
        out: Native,
    ) -> None:
        store(grid, out, f + (e + divergence(grid, projected(t, weight, isotropic))) / 2)

    def dual_ascent(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        weight: Native,
        isotropic: bool,
        step: float,
        momentum: float,
        p: Native,
        lead: Native,
    ) -> None:
        slope = gradient(grid, f) + gradient(grid, e)
        following = projected(lead + step * slope, weight, isotropic)
        store(grid, lead, following + momentum * (following - p))
        store(grid, p, following)

    def bregman(
        self, grid: Grid, f: Native, scale: Native, weight: Native, isotropic: bool
    ) -> _Bregman:
        return _Bregman(grid, f, scale, weight, isotropic)


class _Bregman(DualOperations):
    def __init__(
        self, grid: Grid, f: Native, scale: Native, weight: Native, isotropic: bool
    ) -> None:
        self._grid, self._scale, self._weight, self._isotropic = grid, scale, weight, isotropic
        self._f = f * per_image(scale, f)
        self._slope = gradient(grid, self._f)
        self._e, self._t = np.zeros_like(self._f), np.zeros_like(self._slope)
        self._degree = self._neighbours(np.ones(grid.shape, f.dtype))
        parity = stencils.colours(grid)
        self._colours = [parity == colour for colour in (RED, BLACK, RED)]

    def start(self, rho: float) -> None:
        self._t = rho * self._slope

    def put(self, component: int, values: Native) -> None:
        (self._t[:, component - 1] if component else self._e)[...] = values

    def _neighbours(self, e: Native) -> Native:
        total = np.zeros_like(e)
        for _, axis, h in stencils.axes_of(self._grid):
            scaled = e if h == 1 else e / h**2
            total[stencils.front(axis)] += scaled[stencils.back(axis)]
            total[stencils.back(axis)] += scaled[stencils.front(axis)]
        return total

    def _step(self, live: slice | Native, previous_rho: Floats, next_rho: Floats) -> None:
        e, t, slope = self._e[live], self._t[live], self._slope[live]
        p = projected(t, self._weight[live], self._isotropic)
        d = (t - p) / per_image(previous_rho, t)
        rho = per_image(next_rho, e)
        rhs = divergence(self._grid, p + rho[:, None] * (slope - d))
        inverse_diagonal = 1 / (1 + rho * self._degree)
        for colour in self._colours:
            e = np.where(colour, (rhs + rho * self._neighbours(e)) * inverse_diagonal, e)
        relaxed = OVER_RELAXATION * (slope + gradient(self._grid, e)) + (1 - OVER_RELAXATION) * d
        self._e[live], self._t[live] = e, p + rho[:, None] * relaxed

    def advance(self, plans: Floats) -> Floats:
        steps, previous, first, growth = plans.T
        for i in range(int(steps.max())):
            live = slice(None) if steps.min() > i else steps > i
            rho = first + i * growth
            self._step(live, (rho - growth if i else previous)[live], rho[live])
        moved, totals = steps > 0, np.zeros((len(plans), 5))
        state = (array[moved] for array in (self._f, self._e, self._t, self._weight))
        totals[moved] = self.duality_gap(self._grid, *state, self._isotropic)  # type: ignore[call-arg, arg-type]
        return totals

    def pair(self, box: Box) -> tuple[Native, Native]:
        return self._e[inside(box)].copy(), self._t[inside(box)].copy()

    def finish(self) -> Native:
        f = self._f
        self.midpoint(self._grid, f, self._e, self._t, self._weight, self._isotropic, f)
        return f / per_image(self._scale, f)
