"""The numpy back end. It shares no arithmetic with the compiled ones, so it can check them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends.host import HostMemory
from gpu_tvden.backends.records import Grid, Program, Terms
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.bregman import Bregman
from gpu_tvden.backends.reference.coefficients import CoefficientOperations
from gpu_tvden.backends.reference.deblurring import DeblurringOperations
from gpu_tvden.backends.reference.dual import DualOperations
from gpu_tvden.backends.reference.linear import LinearOperations
from gpu_tvden.backends.reference.network import NetworkOperations
from gpu_tvden.backends.reference.signals import SignalOperations
from gpu_tvden.backends.reference.slices import SliceOperations
from gpu_tvden.backends.reference.stencils import per_image, store
from gpu_tvden.backends.reference.tangent import TangentOperations
from gpu_tvden.backends.reference.wiener import WienerOperations


class NumpyBackend(
    HostMemory,
    DualOperations,
    DeblurringOperations,
    SignalOperations,
    TangentOperations,
    LinearOperations,
    CoefficientOperations,
    SliceOperations,
    NetworkOperations,
    WienerOperations,
):
    name = "numpy"

    def overhead(self, shape: tuple[int, ...]) -> float:
        return 10.0  # mostly the float64 temporaries of the duality gap

    def bregman(
        self,
        grid: Grid,
        f: Native,
        scale: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms | None = None,
    ) -> Bregman:
        return Bregman(grid, f, scale, weight, isotropic, terms)

    def record(self, work: Callable[[], object]) -> Program:
        return work

    def mark_worse(
        self, among: Native, before: Native, after: Native, margin: float, dtype: Any, out: Native
    ) -> None:
        out[...] = (among > 0) & ~(after[:, 0] <= before[:, 0] * (1 + margin))

    def halved(self, u: Native) -> Native:
        for axis, length in enumerate(u.shape[1:], start=1):
            first = np.arange(0, length, 2)
            u = u.take(first, axis) / 2 + u.take(np.minimum(first + 1, length - 1), axis) / 2
        return u

    def fill(self, grid: Grid, constant: float, out: Native) -> None:
        store(grid, out, constant)

    def combine(
        self,
        grid: Grid,
        a: float | Native,
        x: Native,
        b: float | Native,
        y: Native,
        out: Native,
    ) -> None:
        store(grid, out, per_image(a, x) * x + per_image(b, y) * y)

    def rescale(
        self,
        grid: Grid,
        x: Native,
        centre: Native,
        scale: Native,
        offset: Native,
        out: Native,
    ) -> None:
        store(grid, out, (x - per_image(centre, x)) * per_image(scale, x) + per_image(offset, x))

    def products(self, grid: Grid, x: Native, y: Native) -> Floats:
        return stencils.image_sums(x * y, x, (x - y) ** 2)

    def extent(self, grid: Grid, x: Native) -> Floats:
        rows = x.reshape(len(x), -1)
        high, low = rows.max(axis=1), rows.min(axis=1)
        has_others = ~(np.isfinite(high) & np.isfinite(low))
        if has_others.any():
            high = rows.max(axis=1, where=np.isfinite(rows), initial=-np.inf)
            low = rows.min(axis=1, where=np.isfinite(rows), initial=np.inf)
        return np.stack([high, -low, has_others], 1, dtype=np.float64)

    def clamp(self, grid: Grid, scale: Native, low: Native, high: Native, x: Native) -> None:
        store(grid, x, (x * per_image(scale, x)).clip(per_image(low, x), per_image(high, x)))

    def split_known(
        self, grid: Grid, x: Native, fill: Native, known: Native, out: Native
    ) -> Floats:
        finite = np.isfinite(x)
        totals = stencils.image_sums(finite, np.where(finite, x, 0))
        store(grid, known, finite)
        store(grid, out, np.where(finite, x, per_image(fill, x)))
        return totals

    def split_distance(self, grid: Grid, x: Native, y: Native, known: Native) -> Floats:
        squared, share = (x - y) ** 2, known**2
        return stencils.image_sums(share * squared, (1 - share) * squared)

    def roughness(self, grid: Grid, x: Native, stride: int) -> Floats:
        rows = x.reshape(len(x), -1)
        return np.abs(rows[:, 1::stride] - rows[:, :-1:stride]).mean(axis=1, dtype=np.float64)

    def multiply(self, grid: Grid, factor: Native, x: Native) -> None:
        store(grid, x, x * factor[:, None])

    def add_divergence(
        self, grid: Grid, keep: float, base: Native, faces: Native, out: Native
    ) -> None:
        store(grid, out, keep * base + stencils.divergence(grid, faces))

    def add_gradient(self, grid: Grid, factor: Native, u: Native, faces: Native) -> None:
        store(grid, faces, faces + per_image(factor, faces) * stencils.gradient(grid, u))
