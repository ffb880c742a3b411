"""Differences on NumPy arrays whose last axes are space."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import Native
from gpu_tvden.backends.records import Grid


def axes_of(grid: Grid) -> list[tuple[int, int, float]]:
    """For each spatial axis: its place among them, its (negative) array axis and its spacing."""
    return [(i, i - len(grid.shape), float(h)) for i, h in enumerate(grid.spacing)]


def colours(grid: Grid) -> Native:
    """`RED` or `BLACK` for each pixel."""
    return np.asarray(sum(np.indices(grid.shape, np.uint8, sparse=True)) % 2)


def front(axis: int) -> tuple[Any, ...]:
    """Selects all but the last entry along a negative axis."""
    return (..., slice(None, -1), *[slice(None)] * (-1 - axis))


def back(axis: int) -> tuple[Any, ...]:
    """Selects all but the first entry along a negative axis."""
    return (..., slice(1, None), *[slice(None)] * (-1 - axis))


def following(u: Native, axis: int) -> Native:
    """``u[x + 1]``, with the border replicated."""
    shifted = u.copy()
    shifted[front(axis)] = u[back(axis)]
    return shifted


def preceding(u: Native, axis: int) -> Native:
    """``u[x - 1]``, with the border replicated."""
    shifted = u.copy()
    shifted[back(axis)] = u[front(axis)]
    return shifted


def on_inner_faces(u: Native, axis: int) -> Native:
    """`u` with 0 at the far border."""
    inner = np.zeros_like(u)
    inner[front(axis)] = u[front(axis)]
    return inner


def both_faces(faces: Native, axis: int) -> Native:
    """The sum over each pixel's two faces along an axis."""
    total = faces.copy()
    total[back(axis)] += faces[front(axis)]
    return total


def gradient(grid: Grid, u: Native, faces: Native = None) -> Native:
    if faces is None:
        faces = np.empty((len(u), len(grid.shape), *u.shape[1:]), u.dtype)
    for i, axis, h in axes_of(grid):
        np.subtract(u[back(axis)], u[front(axis)], out=faces[:, i][front(axis)])
        np.moveaxis(faces[:, i], axis, 0)[-1] = 0
        if h != 1:
            faces[:, i] /= h
    return faces


def _second_difference(grid: Grid, u: Native, a: int, b: int, way: int) -> Native:
    """One entry of the periodic Hessian. With a `way` of -1 it is that entry's adjoint."""
    axes, unit = len(grid.shape), 1 / (grid.spacing[a] * grid.spacing[b])
    step = np.roll(u, -way, a - axes) - u
    if a == b:
        return (step + (np.roll(u, way, a - axes) - u)) * unit
    return (np.roll(step, -way, b - axes) - step) * (unit * 2**0.5)


def hessian(grid: Grid, u: Native) -> Native:
    """(image, entry, channel, *space), as in ``hessian.cuh``."""
    pairs = combinations_with_replacement(range(len(grid.shape)), 2)
    return np.stack([_second_difference(grid, u, a, b, 1) for a, b in pairs], axis=1)


def hessian_adjoint(grid: Grid, entries: Native) -> Native:
    pairs = enumerate(combinations_with_replacement(range(len(grid.shape)), 2))
    return sum(_second_difference(grid, entries[:, i], a, b, -1) for i, (a, b) in pairs)


def divergence(grid: Grid, faces: Native, total: Native = None) -> Native:
    total = np.empty_like(faces[:, 0]) if total is None else total
    total[...] = 0
    for i, axis, h in axes_of(grid):
        flow = faces[:, i] if h == 1 else faces[:, i] / h
        total += flow
        total[back(axis)] -= flow[front(axis)]
    return total


def tangent(u: Native, axis: int, other: int, h: float, minmod: bool = False) -> Native:
    """The slope along `other` on the faces normal to `axis`."""
    a = (following(u, other) - preceding(u, other)) / (2 * h)
    b = following(a, axis)
    if minmod:
        return (np.sign(a) + np.sign(b)) / 2 * np.minimum(np.abs(a), np.abs(b))
    return (a + b) / 2


def pooled(faces: Native, isotropic: bool) -> Native:
    """The sum over the entries that share one TV norm."""
    return faces.sum(axis=(1, 2) if isotropic else 2, keepdims=True)


def projected(t: Native, weight: Native, isotropic: bool) -> Native:
    """`weight` is per image, or already broadcasts against `t`."""
    length = np.sqrt(pooled(t * t, isotropic))
    w = weight.astype(t.dtype, copy=False) if np.ndim(weight) == t.ndim else per_image(weight, t)
    return t * (w / np.maximum(length, np.maximum(w, np.finfo(t.dtype).tiny)))


def per_image(values: Any, like: Native) -> Any:
    """A number or one value per image, ready to broadcast against `like`."""
    return np.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def image_sums(*terms: Native) -> Native:
    rows = [term.reshape(len(term), -1).astype(np.float64, copy=False) for term in terms]
    return np.stack([row.sum(axis=1) for row in rows], axis=1)


def store(grid: Grid, out: Native, result: Any) -> None:
    """Write the images that are active."""
    if grid.active is None:
        out[...] = result
    else:
        np.copyto(out, result, where=per_image(grid.active, out) > 0)
