"""Picking a plane of an array to look at, and turning it into a picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import Box, HostArray

# The share of the values that may lie beyond each end of a scale, so that hot pixels do not set it.
_OUTLIERS = 1e-3


class Place(NamedTuple):
    """An image of the flattened batch, and a pixel along `Layout.space`."""

    image: int
    pixel: tuple[int, ...]

    @classmethod
    def of(cls, layout: Layout, at: Sequence[int] | None) -> Place:
        """From an index for each axis but the channels'."""
        if at is None:
            return cls(0, tuple(n // 2 for n in layout.space))
        axes = sorted([*layout.space_axes, *layout.batch_axes])
        sizes = [layout.shape[axis] for axis in axes]
        indices = [checks.count("at", index, least=0) for index in np.atleast_1d(at).tolist()]
        if len(indices) != len(axes) or np.any(np.greater_equal(indices, sizes)):
            raise ValueError(f"at must be an index into the shape {tuple(sizes)}, not {at}")
        along = dict(zip(axes, indices, strict=True))
        in_batch = [along[axis] for axis in layout.batch_axes]
        image = np.ravel_multi_index(in_batch, layout.batch_shape) if in_batch else 0
        return cls(int(image), tuple(along[axis] for axis in layout.kept_axes))

    @property
    def images(self) -> range:
        return range(self.image, self.image + 1)

    def plane(self, space: tuple[int, ...]) -> Box:
        """The whole of the last two axes."""
        outer = (slice(at, at + 1) for at in self.pixel[:-2])
        return *outer, *(slice(0, n) for n in space[-2:])

    def plane_of(self, source: Source) -> HostArray:
        """(channel, y, x), or (channel, x) for a signal."""
        space = source.layout.space
        return source.read(self.images, self.plane(space)).reshape(-1, *space[-2:])


def around(centre: int, size: int, length: int) -> slice:
    start = min(max(centre - size // 2, 0), max(length - size, 0))
    return slice(start, min(start + size, length))


def value_range(values: HostArray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    low, high = np.quantile(known, [_OUTLIERS, 1 - _OUTLIERS])
    if low == high:
        low, high = known.min(), known.max()
    return float(low), float(high if high > low else low + max(abs(low), 1))


def as_bytes(channels: HostArray, low: float, high: float) -> HostArray:
    """Colours as (y, x, 3), and any other number of channels as their mean. A hole is black."""
    shown = np.moveaxis(channels[:3], 0, -1) if len(channels) in (3, 4) else channels.mean(axis=0)
    levels = (shown - low) * (255 / (high - low)) + 0.5
    return np.asarray(np.fmin(np.fmax(levels, 0), 255).astype(np.uint8, order="C"))
