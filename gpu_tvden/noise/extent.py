"""The range of each image's values, and their usual slope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.sampling import thinned
from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends import bulk

_QUANTILES = np.array([0.05, 0.95])
# Over so many pixels, white noise adds only a quarter of its level to a median slope.
_LAG = 4


def spreads(images: Native, ranges: Floats) -> Floats:
    """The range of each image without its outliers. Where that is 0: its full range, or else 1."""
    ordered = bulk.in_order(thinned(images))
    last = ordered.shape[1] - 1
    share, place = np.modf(_QUANTILES * last)
    places = np.concatenate([place, np.minimum(place + 1, last)]).astype(np.intp)
    picked = to_host(bulk.picked(ordered, places)).astype(np.float64)
    below, above = picked[:, : len(place)], picked[:, len(place) :]
    bottom, top = (below + share * (above - below)).T
    inner = top - bottom
    return np.where(inner > 1e-9 * np.abs(top), inner, np.where(ranges > 0, ranges, 1))


def usual_slopes(tiles: Native) -> Floats:
    """Return the RMS over the axes of the median slope, for (image, tile, channel, *space)."""
    medians = [np.zeros(len(tiles))]
    for axis in range(3, tiles.ndim):
        if lag := min(_LAG, tiles.shape[axis] - 1):
            along = np.moveaxis(tiles, axis, -1)
            # Halves, since a difference can leave the range of the type.
            rises = np.abs(thinned(along[..., lag:]) / 2 - thinned(along[..., :-lag]) / 2)
            count = np.full((len(rises), 1), rises.shape[1])
            medians.append(bulk.medians(rises, count)[:, 0].astype(np.float64) * 2 / lag)
    return np.asarray(np.hypot.reduce(medians) / np.sqrt(tiles.ndim - 3))


class Extent(NamedTuple):
    """Each image's least and greatest value, and its range without outliers."""

    low: Floats
    high: Floats
    spread: Floats

    @classmethod
    def of(cls, values: Native) -> Extent:
        rows = values.reshape(len(values), -1)
        low = bulk.minima(rows)[:, 0].astype(np.float64)
        high = bulk.maxima(rows)[:, 0].astype(np.float64)
        return cls(low, high, spreads(values, high - low))
