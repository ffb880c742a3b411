"""The level of white noise, from the quietest blocks of an image.

White noise is independent between the coefficients of a block's DCT. So blocks can be ranked by
their low frequencies, where edges, texture and hot pixels show, and the noise can be read without
bias from the high frequencies of the quietest.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from gpu_tvden.arrays.sampling import compact_shape
from gpu_tvden.arrays.types import Floats, HostArray, inside

_BLOCK_PIXELS = 64
_QUIET_SHARE, _FEWEST_BLOCKS = 0.1, 24
_MEASURED_SHARE = 0.3
# With fewer noisy blocks than this, they are edges in an image that has no noise.
_LEAST_NOISY_SHARE = 0.02
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817


@lru_cache(maxsize=32)
def _cosine_basis(shape: tuple[int, ...]) -> HostArray:
    """A block's orthonormal DCT without its mean, as columns in order of frequency."""
    basis, frequency = np.ones((1, 1)), np.zeros(1)
    for n in shape:
        waves = np.cos(np.outer(np.arange(n) + 0.5, np.arange(n)) * np.pi / n)
        basis = np.kron(basis, waves / np.linalg.norm(waves, axis=0))
        frequency = np.add.outer(frequency, np.arange(n) / n).ravel()
    return basis[:, np.argsort(frequency, kind="stable")[1:]]


def _blocks(tiles: HostArray, shape: tuple[int, ...]) -> HostArray:
    """(block, pixel) from one image's (tile, channel, *space)."""
    counts = [n // side for n, side in zip(tiles.shape[2:], shape, strict=True)]
    whole = tiles[inside(slice(c * side) for c, side in zip(counts, shape, strict=True))]
    split = whole.reshape(-1, *(n for pair in zip(counts, shape, strict=True) for n in pair))
    axes = range(1, split.ndim, 2)
    return split.transpose(0, *axes, *(axis + 1 for axis in axes)).reshape(-1, math.prod(shape))


def _noise_of(tiles: HostArray, shape: tuple[int, ...]) -> float:
    blocks, basis = _blocks(tiles, shape), _cosine_basis(shape)
    low, high = blocks.min(), blocks.max()
    if low == high:
        return 0.0
    # Padding, masks and saturation repeat one value, which noise hardly does.
    repeats = (blocks[:, 1:] == blocks[:, :-1]).mean(axis=1)
    noisy = repeats < 0.6
    if noisy.mean() < _LEAST_NOISY_SHARE:
        return 0.0
    noisy &= repeats <= np.median(repeats[noisy]) * 2 + 0.1
    unclipped = noisy & (((blocks == low) | (blocks == high)).sum(axis=1) <= 1)
    blocks = blocks[unclipped if unclipped.sum() >= _FEWEST_BLOCKS else noisy]

    scale = max(abs(float(low)), abs(float(high)))
    centred = (blocks.astype(np.float64) - blocks[:, :1]) / scale
    # einsum, since a BLAS would start threads and vary its last bits with their number.
    coefficients = np.einsum("bp,pf->bf", centred, basis)
    measured = math.ceil(_MEASURED_SHARE * basis.shape[1])
    activity = np.square(coefficients[:, :-measured]).sum(axis=1)
    count = max(_FEWEST_BLOCKS, int(_QUIET_SHARE * len(blocks)))
    quiet = coefficients[np.argsort(activity, kind="stable")[:count], -measured:]
    # The median rejects what is left of the signal, and a mean of the rest is more precise.
    rough = np.median(np.abs(quiet)) / _MEDIAN_OF_ABSOLUTE_NORMAL
    return float(np.sqrt(np.mean(np.square(quiet[np.abs(quiet) <= 4 * rough])))) * scale


def noise_levels(samples: HostArray) -> Floats:
    """The standard deviation for each image of (image, tile, channel, *space)."""
    shape = compact_shape(samples.shape[3:], _BLOCK_PIXELS)
    if math.prod(shape) < 2:
        return np.zeros(len(samples))
    return np.array([_noise_of(tiles, shape) for tiles in samples])
