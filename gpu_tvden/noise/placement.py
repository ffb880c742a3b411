"""Where in a sample the blocks of 8 x 8 values lie.

In an image a block is a square. In a volume it is a square in one of three orientations. Where
fewer than two axes have room for one, it is 8 consecutive runs of 8 along the longest. A stack of
under 8 frames has its squares within the frames, and each is compared with those of other frames.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.backends.blocks import PER_ROW, SIDE, VALUES

#: Each block is seen at full, half and quarter resolution.
LEVELS = 3
#: An image's channels share the first, and each has at least the second.
MOST_BLOCKS, FEWEST_BLOCKS = 1024, 32
# Irrational strides spread the blocks, and meet every phase of a JPEG grid or a colour mosaic.
_STRIDES = [(math.sqrt(5) - 1) / 2, *(math.sqrt(prime) % 1 for prime in (2, 3, 7, 11, 13))]
# The network was taught on samples up to this size.
_LARGEST_SIZE = 1 << 16


class Placement(NamedTuple):
    """Arrays start with the block, unless they say otherwise."""

    #: The axes along which blocks lie: those of each orientation, and all of them.
    orientations: list[tuple[int, ...]]
    axes: tuple[int, ...]
    #: The axis of a stack that is too short for blocks, or None.
    stack_axis: int | None
    orientation: HostArray
    tile: HostArray
    #: (block, axis), in pixels from the corner of the tile.
    centres: HostArray
    #: (level, block, 2, SIDE), as in `View`.
    offsets: HostArray
    #: (row, feature, block): what the network is told of the geometry.
    features: HostArray


def halved(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple((n + 1) // 2 for n in shape)


def _block_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The three longest that have room for a block, or else the longest."""
    longest_first = sorted(range(len(shape)), key=lambda axis: (shape[axis], axis), reverse=True)
    roomy = [axis for axis in longest_first[:3] if shape[axis] >= SIDE]
    return tuple(sorted(roomy or longest_first[:1]))


def spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The sides of the block in which a `NoiseModel` holds the spectrum of such a sample."""
    axes = _block_axes(shape)
    side = VALUES if len(axes) == 1 else SIDE
    return tuple(side if axis in axes else min(n, SIDE // 2) for axis, n in enumerate(shape))


def _stack_axis(shape: tuple[int, ...], axes: tuple[int, ...]) -> int | None:
    """The longest of the axes that a square block does not span, if there is only the square."""
    others = [axis for axis in range(len(shape)) if axis not in axes and shape[axis] > 1]
    return max(others, key=shape.__getitem__) if len(axes) == 2 and others else None


def _run(centres: HostArray, length: int, span: int, step: int) -> HostArray:
    """SIDE positions `step` apart, that start a `span` around each centre. A short axis repeats."""
    start = np.rint(centres - span / 2).clip(0, max(length - span, 0)).astype(np.intp)
    return (start[:, None] + step * np.arange(SIDE)) % max(length - step + 1, 1)


def _mirrored(positions: HostArray, length: int) -> HostArray:
    positions = positions % (2 * length)
    return np.minimum(positions, 2 * length - 1 - positions)


def _offsets(centres: HostArray, shape: tuple[int, ...], axes: tuple[int, ...]) -> HostArray:
    """(block, 2, SIDE) within one tile, for blocks of one orientation."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    def side(axis: int) -> HostArray:
        if shape[axis] < SIDE:
            return np.tile(_mirrored(np.arange(SIDE), shape[axis]), (len(centres), 1))
        return _run(centres[:, axis], shape[axis], SIDE, 1)

    first, last = axes[0], axes[-1]
    if first == last:
        rows = _run(centres[:, first], shape[first], VALUES, SIDE)
        columns = np.tile(_mirrored(np.arange(SIDE), shape[last]), (len(centres), 1))
    else:
        rows, columns = side(first), side(last)
    across = [axis for axis in range(len(shape)) if axis not in axes]
    start = sum(centres[:, axis, None].astype(np.intp) * strides[axis] for axis in across)
    return np.stack([start + rows * strides[first], columns * strides[last]], axis=1)


def _centres(count: int, tiles: int, shape: tuple[int, ...]) -> tuple[HostArray, HostArray]:
    steps = np.arange(count) + 0.5
    shares = np.empty((count, len(shape)))
    longest, *others = np.argsort(shape, kind="stable")[::-1]
    shares[:, longest], tile = np.modf(steps * tiles / count)
    if 4 * tiles > count:  # too few in a tile to step through it
        others.append(longest)
    for rank, axis in enumerate(others):
        shares[:, axis] = steps * _STRIDES[rank % len(_STRIDES)] % 1
    return tile.astype(np.intp), shares * shape


@cached_tables
def place_blocks(tiles: int, channels: int, shape: tuple[int, ...], most: int) -> Placement:
    """As many as would cover the sample once, and at `most` so many in all channels."""
    pixels, axes = tiles * math.prod(shape), _block_axes(shape)
    wanted = max(min(pixels / VALUES, most // channels), FEWEST_BLOCKS)
    count = PER_ROW * math.ceil(wanted / PER_ROW)
    orientations: list[tuple[int, ...]] = [*combinations(axes, 2)] or [axes]
    orientation = np.arange(count) % len(orientations)
    tile, centres = _centres(count, tiles, shape)

    offsets, coarse = np.empty((LEVELS, count, 2, SIDE), np.int32), shape
    for level in range(LEVELS):
        for index, along in enumerate(orientations):
            chosen = orientation == index
            offsets[level, chosen] = _offsets(centres[chosen] / 2**level, coarse, along)
        offsets[level, :, 0] += (tile * channels * math.prod(coarse))[:, None].astype(np.int32)
        coarse = halved(coarse)

    # One feature says how a block lies: its orientation in a volume, or beyond those values, the
    # depth of a stack. Its sign then tells the two sets of further views apart.
    stack_axis, lie = _stack_axis(shape, axes), (len(axes) == 3) * (orientation - 1.0)
    if stack_axis is not None:
        lie += (1 + math.log2(shape[stack_axis])) * (1 if channels == 1 else -1)
    facts = np.broadcast_arrays(
        len(axes) == 1,
        min(len(shape), 4) - 2,
        lie,
        math.log2(min(pixels, _LARGEST_SIZE)) / 4 - 3,
        channels > 1 or stack_axis is not None,
    )
    features = np.array(facts, np.float32).reshape(len(facts), -1, PER_ROW).swapaxes(0, 1).copy()
    return Placement(orientations, axes, stack_axis, orientation, tile, centres, offsets, features)
