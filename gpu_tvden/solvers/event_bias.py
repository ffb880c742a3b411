"""Giving a movie's events back the height that the blend took from them.

Every filter lowers a brief event, and its few pixels count for nothing in the choice of the shares.
So where the result clearly departs from the frames around it, the local mean of what was removed
is put back. That mean has little noise. Pixels are (image, channel, *space).
"""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Native
from gpu_tvden.backends import maps
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid

# The frames that an event is told from, and the pixels of a local mean, along each axis.
_FRAMES, _PIXELS = 17, 7
# Departures that are usual among so many pixels are no event, and the shares have allowed for them.
_SURROUNDINGS = 25
# A pixel is part of an event between these departures, in units of its noise.
_FAINTEST, _CLEAR = 1.25, 2.25
# The share of an event in a neighbourhood below which its mean is not trusted.
_LEAST_SHARE = 0.03
_HUGE = 1e6


def _box_means(backend: Backend, grid: Grid, values: Native, widths: dict[int, int]) -> Native:
    for axis, width in widths.items():
        along = [maps.box(n, width if each == axis else 1) for each, n in enumerate(grid.shape)]
        values, before = np.empty_like(values), values
        backend.resampler(along)(grid, before, values)
    return values


def event_bias(
    backend: Backend, grid: Grid, time: int, result: Native, removed: Native, sigma: Native
) -> Native:
    """Return what to add to `result`. `sigma` is each pixel's noise, and infinite at a hole."""
    departure = np.abs(result - _box_means(backend, grid, result, {time: _FRAMES}))
    departure = np.minimum(departure / sigma, _HUGE)
    around = dict.fromkeys(range(len(grid.shape)), _SURROUNDINGS) | {time: _FRAMES}
    usual = np.sqrt(np.maximum(_box_means(backend, grid, np.square(departure), around), 1))
    inside = np.clip((departure / usual - _FAINTEST) / (_CLEAR - _FAINTEST), 0, 1)
    in_frame = {axis: _PIXELS for axis in range(len(grid.shape)) if axis != time}
    share = _box_means(backend, grid, inside, in_frame)
    return (
        inside
        * _box_means(backend, grid, inside * removed, in_frame)
        / np.maximum(share, _LEAST_SHARE)
    )
