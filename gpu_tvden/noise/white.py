"""The level of white noise, from the quietest blocks of an image.

White noise is independent between the coefficients of a block's DCT. So blocks can be ranked by
their low frequencies, where edges, texture and hot pixels show, and the noise can be read without
bias from the high frequencies of the quietest.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.sampling import compact_shape, cut_into
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import cosines

_BLOCK_PIXELS = 64
_QUIET_SHARE, _FEWEST_BLOCKS = 0.1, 24
_MEASURED_SHARE = 0.3
# With fewer noisy blocks than this, they are edges in an image that has no noise.
_LEAST_NOISY_SHARE = 0.02
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817


@cached_tables
def _cosine_basis(shape: tuple[int, ...]) -> HostArray:
    """A block's orthonormal DCT without its mean, as columns in order of frequency."""
    basis: HostArray = np.ones((1, 1))
    frequency = np.zeros(1)
    for n in shape:
        basis = np.kron(basis, cosines(n))
        frequency = np.add.outer(frequency, np.arange(n) / n).ravel()
    return basis[:, np.argsort(frequency, kind="stable")[1:]]


def _noisy_blocks(blocks: Native, low: Floats, high: Floats) -> Native:
    """Padding, masks and saturation repeat one value, which noise hardly does."""
    equal = blocks[..., 1:] == blocks[..., :-1]
    repeats = bulk.summed(equal, dtype=np.uint16) / np.float64(equal.shape[-1])
    noisy = repeats < 0.6
    count = bulk.counts(noisy)
    most = bulk.medians(repeats, count) * 2 + 0.1
    most[count < _LEAST_NOISY_SHARE * noisy.shape[1]] = -1
    noisy &= repeats <= bulk.beside(repeats, most)
    at_an_end = (blocks == bulk.each_image(low, blocks)) | (blocks == bulk.each_image(high, blocks))
    unclipped = noisy & (bulk.summed(at_an_end, dtype=np.uint16) <= 1)
    return np.where(bulk.beside(noisy, bulk.counts(unclipped) >= _FEWEST_BLOCKS), unclipped, noisy)


def _quiet_magnitudes(coefficients: Native, noisy: Native) -> tuple[Native, HostArray]:
    """The high frequencies of the quietest blocks, padded with infinity, and how many there are."""

    def wanted(count: Any) -> Any:
        return np.minimum(np.maximum(_FEWEST_BLOCKS, np.int64(_QUIET_SHARE * count)), count)

    images, blocks, frequencies = coefficients.shape
    measured, most = math.ceil(_MEASURED_SHARE * frequencies), int(wanted(blocks))
    activity = bulk.summed(np.square(coefficients[..., :-measured]), dtype=np.float64)
    order = bulk.order_of(np.where(noisy, activity, np.inf))[:, :most]
    rows = order + bulk.each_image(np.arange(images) * blocks, order)
    quiet = np.abs(coefficients.reshape(-1, frequencies)[:, -measured:][rows])
    count = wanted(bulk.counts(noisy))
    is_wanted = bulk.beside(quiet, (np.arange(most) < count)[..., None])
    return np.where(is_wanted, quiet, np.inf).reshape(images, -1), count * measured


def noise_levels(samples: Native) -> Floats:
    """The standard deviation for each image of (image, tile, channel, *space)."""
    shape = compact_shape(samples.shape[3:], _BLOCK_PIXELS)
    if math.prod(shape) < 2:
        return np.zeros(len(samples))
    blocks = cut_into(samples, shape).reshape(len(samples), -1, math.prod(shape))
    rows = blocks.reshape(len(blocks), -1)
    low, high = bulk.minima(rows)[:, 0], bulk.maxima(rows)[:, 0]
    scale = np.where(high > low, np.maximum(high, -low), 1).astype(np.float64)

    centred = blocks.astype(np.float64) - blocks[..., :1]
    centred /= bulk.each_image(scale, centred)
    coefficients = bulk.product(centred, _cosine_basis(shape), threadless=True)
    quiet, count = _quiet_magnitudes(coefficients, _noisy_blocks(blocks, low, high))
    # The median rejects what is left of the signal, and a mean of the rest is more precise.
    rough = np.where(count > 0, bulk.medians(quiet, count), 0) / _MEDIAN_OF_ABSOLUTE_NORMAL
    kept = quiet <= bulk.beside(quiet, 4 * rough)
    energy = bulk.sums(np.square(np.where(kept, quiet, 0))) / np.maximum(bulk.counts(kept), 1)
    return np.sqrt(energy[:, 0]) * scale
