"""Standing in for missing values in samples, so that a fit can use the blocks around them."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Native
from gpu_tvden.backends import bulk

# A hole borrows its noise from a pixel that is one of these distances away, along the last axis.
_DISTANCES = 3, -3, 5, -5


def box_sums(values: Native) -> Native:
    """Of (image, tile, channel, *space), over three pixels along each axis. Borders repeat."""
    for axis in range(3, values.ndim):
        before = (slice(None),) * axis
        earlier, later = (*before, slice(None, -1)), (*before, slice(1, None))
        total = values.copy()
        total[later] += values[earlier]
        total[earlier] += values[later]
        for end in 0, -1:
            total[(*before, end)] += values[(*before, end)]
        values = total
    return values


def _channel_means(values: Native, known: Native) -> Native:
    def sums(array: Native) -> Native:
        return bulk.sums(array.swapaxes(1, 2).reshape(len(array), array.shape[2], -1))

    means = (sums(values) / np.maximum(sums(known), 1)).astype(values.dtype)
    return bulk.beside(values, means.reshape(len(values), 1, -1, *[1] * (values.ndim - 3)))


def without_holes(samples: Samples) -> Samples:
    """A hole gets the mean of its neighbours, plus what a pixel nearby has over that of its own.

    The mean alone would have no noise. Deep inside a hole, values are the channel's mean.
    """
    known = np.isfinite(samples.values)
    if not bulk.any_of(~known):
        return samples
    values, ones = np.where(known, samples.values, 0), known.astype(samples.values.dtype)
    offset = _channel_means(values, ones)
    centred = (values - offset) * ones
    neighbours = box_sums(ones) - ones
    smooth = (box_sums(centred) - centred) / np.maximum(neighbours, 1)
    has_noise, noise = known & (neighbours > 0), centred - smooth

    borrowed, is_waiting = np.zeros_like(values), neighbours > 0
    for distance in _DISTANCES:
        lends = is_waiting & np.roll(has_noise, distance, axis=-1)
        borrowed = np.where(lends, np.roll(noise, distance, axis=-1), borrowed)
        is_waiting &= ~lends
    return samples._replace(values=np.where(known, values, offset + smooth + borrowed), known=known)
