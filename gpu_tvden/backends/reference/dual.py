"""Total variation through its dual variable, in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Floats, Native, inside
from gpu_tvden.backends.records import Grid, LossCode, Terms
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


def mapped(weight: Native, t: Native, terms: Terms) -> Native:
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
        gap, variation, v = _variation(grid, f, e, t, mapped(weight, t, terms), isotropic)
        term, u = DataTerm(f, terms), f + e
        answer = term.answer_to(v)
        partner = term.partner(u, answer)
        if term.loss == LossCode.SQUARED:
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
        u, v = term.f + e, divergence(grid, projected(t, mapped(weight, t, terms), isotropic))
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
