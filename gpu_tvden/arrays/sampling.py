"""Choosing a few tiles that stand for a large image."""

from __future__ import annotations

import math

from gpu_tvden.arrays.types import Box

_SAMPLE_PIXELS = 1 << 18
_TILE_PIXELS = 1 << 12


def sample_boxes(space: tuple[int, ...]) -> list[Box]:
    """The whole of a small image, or tiles of one shape spread evenly over a large one."""
    if math.prod(space) <= 1.5 * _SAMPLE_PIXELS:
        return [tuple(slice(0, n) for n in space)]
    sides, left = list(space), _TILE_PIXELS * (8 if len(space) > 2 else 1)
    for placed, axis in enumerate(sorted(range(len(space)), key=space.__getitem__)):
        sides[axis] = min(space[axis], max(2, round(left ** (1 / (len(space) - placed)))))
        left = max(1, left // sides[axis])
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
