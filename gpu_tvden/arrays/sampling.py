"""Choosing a few tiles or values that stand for a large image."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.types import Array, Box, Floats, HostArray

_SAMPLE_PIXELS = 1 << 18
_TILE_PIXELS = 1 << 12


def compact_shape(space: tuple[int, ...], pixels: int) -> tuple[int, ...]:
    """A box of about this many pixels that fits in `space`, and is as near a cube as it allows."""
    sides, left = list(space), pixels
    for placed, axis in enumerate(sorted(range(len(space)), key=space.__getitem__)):
        sides[axis] = min(space[axis], max(2, round(left ** (1 / (len(space) - placed)))))
        left = max(1, left // sides[axis])
    return tuple(sides)


def sample_boxes(space: tuple[int, ...]) -> list[Box]:
    """The whole of a small image, or tiles of one shape spread evenly over a large one."""
    if math.prod(space) <= 1.5 * _SAMPLE_PIXELS:
        return [tuple(slice(0, n) for n in space)]
    sides = compact_shape(space, _TILE_PIXELS * (8 if len(space) > 2 else 1))
    # Irrational strides spread the tiles, and do not lock onto a periodic pattern.
    strides = [math.sqrt(prime) % 1 for prime in (2, 3, 5, 7, 11, 13)]
    count = max(1, _SAMPLE_PIXELS // math.prod(sides))
    boxes = []
    for i in range(count):
        places = [
            (i + 0.5) / count,
            *((i + 0.5) * strides[a % 6] % 1 for a in range(len(space) - 1)),
        ]
        starts = [round(at * (n - side)) for at, n, side in zip(places, space, sides, strict=True)]
        boxes.append(tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True)))
    return boxes


def thinned(images: Array) -> Array:
    """A few thousand values of each image, as rows."""
    rows = images.reshape(images.shape[0], -1)
    return rows[:, :: rows.shape[1] // 4096 | 1]


def spreads(rows: HostArray, ranges: Floats) -> Floats:
    """The range of each row without its outliers. Where that is 0: its full range, or else 1."""
    top, bottom = np.quantile(rows.astype(np.float64), [0.95, 0.05], axis=1)
    inner = top - bottom
    return np.where(inner > 1e-9 * np.abs(top), inner, np.where(ranges > 0, ranges, 1))
