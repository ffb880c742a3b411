"""The split Bregman state, in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Box, Flags, Floats, Native, inside
from gpu_tvden.backends.records import BLACK, OVER_RELAXATION, RED, Grid, Limits, Terms
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.coarse import correction
from gpu_tvden.backends.reference.dual import DualOperations, mapped
from gpu_tvden.backends.reference.stencils import gradient, per_image, projected
from gpu_tvden.backends.reference.terms import DataTerm
from gpu_tvden.backends.tables import MOST_CORRECTED_RHO, NEVER


class Bregman(DualOperations):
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
        self._degree = self._neighbours(np.ones(grid.shape, f.dtype), np.empty(grid.shape, f.dtype))
        parity = stencils.colours(grid)
        self._colours = [(parity == colour).astype(f.dtype) for colour in (RED, BLACK, RED)]

    def _load(self, f: Native, weight: Native, terms: Terms | None) -> None:
        self._weight, self._terms = weight, terms
        self._f = f * per_image(self._scale, f)
        self._slope = gradient(self._grid, self._f)

    def reload(self, f: Native, weight: Floats, terms: Terms | None, rho: float) -> None:
        self._load(f, weight, terms)
        p = projected(self._t, mapped(weight, self._t, terms) if terms else weight, self._isotropic)
        self._t = p + rho * (self._slope + gradient(self._grid, self._e))

    def start(self, rho: float) -> None:
        self._t = rho * self._slope

    def put(self, component: int, values: Native) -> None:
        (self._t[:, component - 1] if component else self._e)[...] = values

    def _neighbours(self, e: Native, total: Native) -> Native:
        total[...] = 0
        for _, axis, h in stencils.axes_of(self._grid):
            scaled = e if h == 1 else e / h**2
            total[stencils.front(axis)] += scaled[stencils.back(axis)]
            total[stencils.back(axis)] += scaled[stencils.front(axis)]
        return total

    def _terms_of(self, images: slice | Native) -> Terms | None:
        return self._terms and Terms._make(part[images] for part in self._terms)

    def _kept(self, t: Native, live: slice | Native, squares: Native) -> Native:
        """p over t."""
        weight, terms = self._weight[live], self._terms_of(live)
        w = (mapped(weight, t, terms) if terms else per_image(weight, t)).astype(t.dtype)
        length = stencils.pooled(np.square(t, out=squares), self._isotropic)
        np.maximum(np.sqrt(length, out=length), np.maximum(w, np.finfo(t.dtype).tiny), out=length)
        return np.divide(w, length, out=length)

    def _relax(
        self, live: slice | Native, rho: Native, rhs: Native, e: Native, spare: list[Native]
    ) -> Native:
        """Sweep e in place, and return the last increments. This overwrites `rhs`.

        What a missing pixel's diagonal lacks is added to it, and holds the pixel to its old value.
        """
        terms, (solved, inverse) = self._terms_of(live), spare
        if terms:
            known: Native = terms.known
            rhs += (1 - known) * e
        np.multiply(rho, self._degree, out=inverse)
        inverse += 1
        np.reciprocal(inverse, out=inverse)
        for colour in self._colours:
            self._neighbours(e, solved)
            solved *= rho
            solved += rhs
            solved *= inverse
            solved -= e
            solved *= colour
            e += solved
        return solved

    def _relax_with_prox(self, live: slice | Native, rho: Native, rhs: Native, e: Native) -> None:
        f, terms = self._f[live], self._terms_of(live)
        assert terms
        term, share = DataTerm(f, terms), 1 / (rho * self._degree)
        for colour in self._colours:
            free = (self._neighbours(e, np.empty_like(e)) * rho + rhs) * share
            e += colour * (term.bounded(term.proximal(term.f + free, share)) - f - e)

    def _step(
        self,
        live: slice | Native,
        rhos: tuple[Floats, Floats],
        corrects: Flags,
        has_prox: bool,
        spare: list[Native],
    ) -> None:
        """Work in place and in `spare`, since fresh arrays would double its time."""
        grid, e, t, slope = self._grid, self._e[live], self._t[live], self._slope[live]
        p, flux, rhs, *spare = (array[: len(e)] for array in spare)
        rho, of_faces = per_image(rhos[1], e), per_image(rhos[1], t)
        np.multiply(t, self._kept(t, live, squares=p), out=p)
        t -= p
        t *= per_image(rhos[1] / rhos[0], t)  # now it is rho d
        np.multiply(slope, of_faces, out=flux)
        flux += p
        flux -= t
        stencils.divergence(grid, flux, rhs)
        if has_prox:
            self._relax_with_prox(live, rho, rhs, e)
        else:
            increments = self._relax(live, rho, rhs, e, spare)
            if corrects.any():
                e += correction(grid, increments, rho * per_image(corrects, e))
        gradient(grid, e, flux)
        flux += slope
        flux *= OVER_RELAXATION * of_faces
        t *= 1 - OVER_RELAXATION
        t += p
        t += flux
        if not isinstance(live, slice):
            self._e[live], self._t[live] = e, t

    def advance(self, plans: Floats, is_rough: PerImage = False, limits: Limits = None) -> Floats:
        steps, previous, first, growth, bend, first_corrected = plans.T
        spare = [np.empty_like(like) for like in [self._t] * 2 + [self._e] * 3]
        with_prox = (first_corrected >= NEVER) & bool(self._terms)
        for i in range(int(steps.max())):
            rho = first + i * (growth + i * bend)
            rho = np.where(bend > 0, np.minimum(rho, MOST_CORRECTED_RHO), rho)
            for has_prox in set(with_prox[steps > i]):
                chosen = (steps > i) & (with_prox == has_prox)
                live = slice(None) if chosen.all() else chosen
                rhos, corrects = (previous[live], rho[live]), (i >= first_corrected)[live]
                self._step(live, rhos, corrects, has_prox, spare)
            previous = rho
        del spare
        moved, totals = slice(None) if steps.all() else steps > 0, np.zeros((len(plans), 5))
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
