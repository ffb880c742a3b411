"""The peaks of whatever clearly comes and goes in a movie's tiles.

They are too few to count in a mean squared error, but they are often what a movie is for. Arrays
are (1, tile, channel, *space), and `time` counts among the spatial axes.
"""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk

# An event departs from its pixel's mean by so many times the noise of one pixel, and so many times
# that of the neighbours by which it is found.
_LEAST_EVENT, _LEAST_SIGNIFICANCE = 2.5, 6.5
# Its peak is the pixels above this share of its height, in the frames above this share of theirs.
_PEAK_IN_SPACE, _PEAK_IN_TIME = 0.45, 0.8
# What a peak has lost counts beyond so many standard errors.
_ERRORS = 1.0


def _neighbours(values: Native, time: int) -> Native:
    """Return the mean of the pixels around each one in its frame.

    The pixel itself is left out, or a peak would be chosen for its noise, and removing that noise
    would count as a loss.
    """
    total = values
    for axis in range(3, values.ndim):
        if axis != 3 + time:
            places = np.arange(values.shape[axis])
            mirrored = (places[-1] - abs(places[-1] - abs(places + step)) for step in (-1, 1))
            before, after = (total.take(bulk.beside(total, each), axis) for each in mirrored)
            total = before + total + after
    return (total - values) / (3 ** (values.ndim - 4) - 1)


def _mean_over_time(values: Native, time: int) -> Native:
    total = bulk.summed(values, 3 + time, values.dtype)
    return np.expand_dims(total, 3 + time) / values.shape[3 + time]


def _rows(values: Native) -> Native:
    return values.reshape(*values.shape[1:3], -1)


class Events:
    def __init__(self, values: Native, noise: Native, time: int) -> None:
        """`noise` is a draw of that in `values`. Both are in units in which it is about 1."""
        departure = values - _mean_over_time(values, time)
        around = _neighbours(departure, time)
        power = bulk.image_means(np.square(noise))[0]
        variance = np.maximum(_neighbours(_mean_over_time(np.square(noise), time), time), power)
        left = math.sqrt(bulk.image_means(np.square(_neighbours(noise, time)))[0] / power)
        threshold = max(_LEAST_EVENT, _LEAST_SIGNIFICANCE * left)
        height = np.abs(around) * (np.abs(around) > threshold * np.sqrt(variance))
        peaks = bulk.maxima(_rows(height)).reshape(*values.shape[:3], *[1] * (values.ndim - 3))
        of_pixels = bulk.maxima(np.moveaxis(height, 3 + time, -1).copy())
        least = np.maximum(
            _PEAK_IN_SPACE * peaks, _PEAK_IN_TIME * np.moveaxis(of_pixels, -1, 3 + time)
        )
        self._signs = np.sign(around) * (height > bulk.beside(values, least))
        heights = bulk.sums(_rows(self._signs * departure))[..., 0]
        self._heights = np.where(heights > 0, heights, np.inf)
        self._errors = np.sqrt(bulk.sums(_rows(np.abs(self._signs) * variance))[..., 0])

    def lost(self, removed: Native) -> HostArray:
        """Return (tile, channel): the share of the peaks that is lost if this is `removed`."""
        taken = bulk.sums(_rows(self._signs * removed))[..., 0]
        return (taken - _ERRORS * self._errors) / self._heights
