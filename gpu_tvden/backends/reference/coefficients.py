"""The models' coefficients and fluxes, in NumPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends.records import Grid, Linearised, System
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.linear import residual_of
from gpu_tvden.backends.reference.stencils import (
    axes_of,
    divergence,
    following,
    gradient,
    on_inner_faces,
    per_image,
    store,
)


def _softened_length(grid: Grid, u: Native, beta: Native, isotropic: bool) -> Native:
    slope = gradient(grid, u)
    return np.sqrt(stencils.pooled(slope * slope, isotropic) + per_image(beta, slope))


def _as_coefficients(grid: Grid, coefficient: Native) -> Native:
    """From (image, axis or 1, 1, *space), with 0 at the borders and over the squared spacing."""
    faces = np.broadcast_to(coefficient[:, :, 0], grid.coefficients())
    return np.stack([on_inner_faces(faces[:, i], axis) / h**2 for i, axis, h in axes_of(grid)], 1)


def _write(
    grid: Grid, out: Linearised, residual: Native, coefficients: Native, *energies: Native
) -> None:
    store(grid, out.residual, residual)
    store(grid, out.coefficients, coefficients)
    if out.sums is not None:
        out.sums[:, 0] = stencils.image_sums(*energies).sum(axis=1)
        out.sums[:, 1:] = stencils.image_sums(residual**2)


def _blurred(grid: Grid, u: Native, bell: Native) -> Native:
    from scipy import ndimage

    for _, axis, _ in axes_of(grid):
        u = ndimage.convolve1d(u, np.concatenate([bell[:0:-1], bell]), axis, mode="reflect")
    return u


def _tangents(grid: Grid, u: Native, minmod: bool) -> Native:
    height, width = grid.spacing
    across = stencils.tangent(u, -2, -1, width, minmod), stencils.tangent(u, -1, -2, height, minmod)
    return np.stack(across, axis=1)


def _over_channels(faces: Native) -> Native:
    return faces.sum(axis=2, keepdims=True)


class _Surface(NamedTuple):
    normal: Native
    tangent: Native
    length: Native
    stiffness: Native


def _surface(grid: Grid, u: Native, beta: Native, minmod: bool) -> _Surface:
    n, t = gradient(grid, u), _tangents(grid, u, minmod)
    rest = _over_channels(t * t) + per_image(beta, n)
    squared = _over_channels(n * n) + rest
    length = np.sqrt(squared)
    return _Surface(n, t, length, (rest / squared if u.shape[1] == 1 else 1) / length)


def _stabilising(
    grid: Grid, surface: _Surface, phi: tuple[Native, Native], w: Native, gamma: Native
) -> Native:
    """Return C for the central stencil, from the normal and tangential slopes of phi."""
    around = sum(
        stencils.both_faces(on_inner_faces(surface.stiffness[:, i], axis), axis) / h**2
        for i, axis, h in axes_of(grid)
    )
    cells = np.stack([around + following(around, axis) for axis in (-2, -1)], axis=1)
    bend = np.sqrt(_over_channels(phi[0] ** 2 + phi[1] ** 2))
    return gamma * surface.stiffness * cells + w * bend / surface.length**2


class CoefficientOperations:
    def total_variation(self, grid: Grid, u: Native, beta: Native, isotropic: bool) -> Floats:
        return stencils.image_sums(_softened_length(grid, u, beta, isotropic))[:, 0]

    def linearise_tv(
        self,
        grid: Grid,
        u: Native,
        rhs: Native,
        weight: Native,
        beta: Native,
        isotropic: bool,
        shift: float,
        out: Linearised,
    ) -> None:
        length = _softened_length(grid, u, beta, isotropic)
        w = per_image(weight, length)
        coefficients = _as_coefficients(grid, w / length)
        residual = residual_of(grid, System(coefficients, shift), rhs, u)
        _write(grid, out, residual, coefficients, shift / 2 * (u - rhs) ** 2, w * length)

    def linearise_diffusion(
        self,
        grid: Grid,
        u: Native,
        rhs: Native,
        weight: Native,
        contrast: Native,
        guide: Native,
        bell: Native,
        out: Linearised,
    ) -> None:
        smoothed = _blurred(grid, guide, bell)
        steepness = gradient(grid, smoothed) ** 2
        for i, axis, _ in axes_of(grid):
            for _, other, h in axes_of(grid):
                if other != axis:
                    steepness[:, i] += stencils.tangent(smoothed, axis, other, h) ** 2
        steepness = steepness.mean(axis=2, keepdims=True)
        edge_scale = per_image(contrast, steepness) ** 2
        diffusivity = per_image(weight, steepness) * (edge_scale / (edge_scale + steepness))
        coefficients = _as_coefficients(grid, diffusivity)
        residual = residual_of(grid, System(coefficients, 1.0), rhs, u)
        bending = diffusivity * gradient(grid, u) ** 2
        _write(grid, out, residual, coefficients, (u - rhs) ** 2 / 2, bending / 2)

    def linearise_curvature(
        self,
        grid: Grid,
        u: Native,
        rhs: Native,
        weight: Native,
        beta: Native,
        gamma: Native,
        minmod: bool,
        out: Linearised,
    ) -> None:
        surface = n, t, length, _ = _surface(grid, u, beta, minmod)
        kappa = divergence(grid, n / length)
        phi = phi_n, phi_t = gradient(grid, 2 * kappa), _tangents(grid, 2 * kappa, minmod)
        w, gain = per_image(weight, n), per_image(gamma, n)
        along = phi_n * n + phi_t * t if minmod else phi_n * n
        coupling = _over_channels(along) / length / length / length
        flux = phi_n / length - coupling * n
        if minmod:
            coefficient = np.maximum(gain / grid.spacing[0] ** 2 / length + w * coupling, 0)
        else:
            coefficient, cross = _stabilising(grid, surface, phi, w, gain), coupling * t
            for i, axis, _ in axes_of(grid):
                pairs = stencils.both_faces(cross[:, 1 - i], -3 - axis)
                flux[:, i] -= on_inner_faces(pairs + following(pairs, axis), axis) / 4
        residual = rhs - u - w[:, 0] * divergence(grid, flux)
        energies = (u - rhs) ** 2 / 2, w[:, 0] * kappa**2
        _write(grid, out, residual, _as_coefficients(grid, coefficient), *energies)
