"""Conjugate gradients for the derivative of TV denoising, in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.reference.stencils import (
    divergence,
    gradient,
    image_sums,
    per_image,
    pooled,
    store,
)


class TangentOperations:
    def tangent_direction(
        self,
        grid: Grid,
        edges: Native,
        isotropic: bool,
        beta: Native,
        z: Native,
        before: Native,
        d: Native,
        s: Native,
    ) -> Floats:
        store(grid, d, z + per_image(beta, z) * before)
        store(grid, s, divergence(grid, d))
        length = np.sqrt(pooled(edges * edges, isotropic))
        return image_sums(s * s, length * d * d).sum(axis=1)

    def tangent_step(
        self,
        grid: Grid,
        edges: Native,
        isotropic: bool,
        alpha: Native,
        s: Native,
        d: Native,
        z: Native,
        v: Native,
    ) -> Floats:
        length, slope = np.sqrt(pooled(edges * edges, isotropic)), gradient(grid, s)
        normal = edges / np.maximum(length, 1e-18)
        along = slope - normal * pooled(normal * slope, isotropic)
        spacing = np.array(1.0 if isotropic else grid.spacing, s.dtype)
        diagonal = length + 2 / spacing.reshape(-1, *[1] * (z.ndim - 2)) ** 2
        store(grid, z, z + per_image(alpha, z) * (along - length * d) / diagonal)
        store(grid, v, v + per_image(alpha, v) * s)
        return image_sums(diagonal * z * z)[:, 0]
