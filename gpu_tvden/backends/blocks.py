"""The arrays of the noise network, as ``block_features.cuh`` and ``network.cuh`` lay them out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.types import HostArray, Native

SIDE, VALUES, PER_ROW = 8, 64, 16
#: A set is pooled in this many ways.
HEADS = 4
#: The features of a block, and those of each view of it.
BLOCK_FEATURES, VIEW_FEATURES = 8, 30
#: The bits of a slice's flag, as in ``slices.cuh``.
REPEATS, IS_CONSTANT = 1, 2


def feature_count(views: int) -> int:
    return BLOCK_FEATURES + views * VIEW_FEATURES


@cached_tables
def cosines(length: int) -> HostArray:
    """The orthonormal DCT-II as (pixel, frequency)."""
    basis = np.cos(np.outer(np.arange(length) + 0.5, np.arange(length)) * np.pi / length)
    return basis / np.linalg.norm(basis, axis=0)


class View(NamedTuple):
    """One way to see each block."""

    #: (image, tile, channel, *space)
    values: Native
    #: (block, 2, SIDE) in int32: of the rows and of the columns, from the start of the channel.
    offsets: Native
    #: Whether the next channel is subtracted.
    less_next: bool


class BlockFeatures(NamedTuple):
    """A plane is one channel of one image."""

    #: (plane, row, feature, block)
    features: Native
    #: (plane, row, 2 * view, block) in float64: each view's mean, and its peak deviation.
    extents: Native
    #: (plane, 3) in float64: the unit, a typical brightness, and the mean distance from that.
    summary: Native
