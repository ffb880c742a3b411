"""Total variation through its dual variable, in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Box, Floats, Native, inside
from gpu_tvden.backends.protocol import BLACK, OVER_RELAXATION, RED, Grid, Loss, Terms
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.stencils import (
    divergence,
    gradient,
    per_image,
    pooled,
    projected,
    store,
)
from gpu_tvden.backends.reference.terms import DataTerm


def _mapped(weight: Native, t: Native, terms: Terms) -> Native:
    """The weight at each pixel, to broadcast against faces."""
    return per_image(weight, t) * np.asarray(terms.weight_map)[:, None, None]


def _variation(
    grid: Grid, f: Native, e: Native, t: Native, w: Native, isotropic: bool
) -> tuple[Native, Native, Native]:
    """``w |Du| - Du . p``, ``w |Du|`` and ``div p``."""
    p, slope = projected(t, w, isotropic), gradient(grid, f) + gradient(grid, e)
    length = np.sqrt(pooled(slope * slope, isotropic))
    normal = slope / np.maximum(length, 1e-300)
    # As a sum of squares, the first cannot cancel at strong edges.
    slack = np.maximum(w * w - pooled(t * t, isotropic), 0)
    misfit = pooled((w * normal - p) ** 2, isotropic) + slack
    return length * misfit / np.maximum(2 * w, 1e-300), w * length, divergence(grid, p)


class DualOperations:
    def project(self, grid: Grid, t: Native, weight: Native, isotropic: bool, p: Native) -> None:
        store(grid, p, projected(t, weight, isotropic))

    def duality_gap(
        self, grid: Grid, f: Native, e: Native, t: Native, weight: Native, isotropic: bool
    ) -> Floats:
        f, e, t = (array.astype(np.float64, copy=False) for array in (f, e, t))
        gap, variation, v = _variation(grid, f, e, t, per_image(weight, t), isotropic)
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

    def general_gap(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        t: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms,
    ) -> Floats:
        f, e, t = (array.astype(np.float64, copy=False) for array in (f, e, t))
        gap, variation, v = _variation(grid, f, e, t, _mapped(weight, t, terms), isotropic)
        term, u = DataTerm(f, terms), f + e
        answer = term.answer_to(v)
        partner = term.partner(u, answer)
        if term.loss == Loss.SQUARED:
            of_data = (u - answer) * (term.a * (answer - f) - v)
        else:
            of_data = term.value(u) - term.value(answer) - (u - answer) * v
        change = np.asarray(terms.known) * ((u + partner) / 2 - f) ** 2
        parts = gap, (u - partner) ** 2, change, variation, u**2, of_data, term.value(u)
        sums = stencils.image_sums(*(part[inside(grid.box or ())] for part in parts))
        sums[:, [0, 3]] += sums[:, 5:]
        return sums[:, :5]

    def general_midpoint(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        t: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms,
        out: Native,
    ) -> None:
        term = DataTerm(f, terms)
        u, v = term.f + e, divergence(grid, projected(t, _mapped(weight, t, terms), isotropic))
        store(grid, out, (u + term.partner(u, term.answer_to(v))) / 2)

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
        self,
        grid: Grid,
        f: Native,
        scale: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms | None = None,
    ) -> _Bregman:
        return _Bregman(grid, f, scale, weight, isotropic, terms)


class _Bregman(DualOperations):
    def __init__(
        self,
        grid: Grid,
        f: Native,
        scale: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms | None,
    ) -> None:
        self._grid, self._scale, self._isotropic = grid, scale, isotropic
        self._load(f, weight, terms)
        self._e, self._t = np.zeros_like(self._f), np.zeros_like(self._slope)
        self._degree = self._neighbours(np.ones(grid.shape, f.dtype))
        parity = stencils.colours(grid)
        self._colours = [parity == colour for colour in (RED, BLACK, RED)]

    def _load(self, f: Native, weight: Native, terms: Terms | None) -> None:
        self._weight, self._terms = weight, terms
        self._f = f * per_image(self._scale, f)
        self._slope = gradient(self._grid, self._f)

    def reload(self, f: Native, weight: Floats, terms: Terms | None, rho: float) -> None:
        self._load(f, weight, terms)
        p = projected(
            self._t, _mapped(weight, self._t, terms) if terms else weight, self._isotropic
        )
        self._t = p + rho * (self._slope + gradient(self._grid, self._e))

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

    def _terms_of(self, images: slice | Native) -> Terms | None:
        return self._terms and Terms._make(part[images] for part in self._terms)

    def _step(self, live: slice | Native, previous_rho: Floats, next_rho: Floats) -> None:
        e, t, slope = self._e[live], self._t[live], self._slope[live]
        f, weight, terms = self._f[live], self._weight[live], self._terms_of(live)
        p = projected(t, _mapped(weight, t, terms) if terms else weight, self._isotropic)
        d = (t - p) / per_image(previous_rho, t)
        rho = per_image(next_rho, e)
        rhs = divergence(self._grid, p + rho[:, None] * (slope - d))
        term = DataTerm(f, terms) if terms else None
        inverse_diagonal = 1 / ((term is None) + rho * self._degree)
        for colour in self._colours:
            solved = (rhs + rho * self._neighbours(e)) * inverse_diagonal
            if term:
                u = term.bounded(term.proximal(term.f + solved, inverse_diagonal))
                solved = (u - f).astype(e.dtype)
            e = np.where(colour, solved, e)
        relaxed = OVER_RELAXATION * (slope + gradient(self._grid, e)) + (1 - OVER_RELAXATION) * d
        self._e[live], self._t[live] = e, p + rho[:, None] * relaxed

    def advance(self, plans: Floats) -> Floats:
        steps, previous, first, growth = plans.T
        for i in range(int(steps.max())):
            live = slice(None) if steps.min() > i else steps > i
            rho = first + i * growth
            self._step(live, (rho - growth if i else previous)[live], rho[live])
        moved, totals = steps > 0, np.zeros((len(plans), 5))
        f, e, t, weight = (array[moved] for array in (self._f, self._e, self._t, self._weight))
        state, terms = (self._grid, f, e, t, weight, self._isotropic), self._terms_of(moved)
        totals[moved] = self.general_gap(*state, terms) if terms else self.duality_gap(*state)
        return totals

    def change(self) -> Native:
        return self._e.copy()

    def pair(self, box: Box) -> tuple[Native, Native]:
        return self._e[inside(box)].copy(), self._t[inside(box)].copy()

    def finish(self, low: Floats, high: Floats) -> Native:
        f = self._f
        state = self._grid, f, self._e, self._t, self._weight, self._isotropic
        if self._terms:
            self.general_midpoint(*state, self._terms, f)
        else:
            self.midpoint(*state, f)
        return (f / per_image(self._scale, f)).clip(per_image(low, f), per_image(high, f))
