"""Measuring the blocks of a sample, for the network to read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import FLOAT32, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import PER_ROW, VALUES, BlockFeatures, View
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.noise.placement import LEVELS, MOST_BLOCKS, Placement, place_blocks


class Blocks(NamedTuple):
    """The blocks of a sample. A plane is one channel of one image."""

    placement: Placement
    measured: BlockFeatures
    #: (plane, row, 1, block): the share of each block's values that are not missing.
    known: Native
    images: int
    #: The whole sample, as the coarsest view sees it.
    at_quarter_resolution: Native


def at_half_resolution(backend: Backend, values: Native) -> Native:
    """Of contiguous (image, tile, channel, *space)."""
    halved: Native = backend.halved(values.reshape(-1, *values.shape[3:]))
    return halved.reshape(*values.shape[:3], *halved.shape[1:])


def _known_shares(backend: Backend, samples: Samples, placement: Placement) -> Native:
    images, _, channels, *shape = samples.values.shape
    in_rows = images * channels, len(placement.tile) // PER_ROW, 1, PER_ROW
    if samples.known is None:
        ones: Native = backend.empty(in_rows, FLOAT32)
        ones.fill(1)
        return ones
    rows, columns = placement.offsets[0].swapaxes(0, 1)
    within = (rows[:, :, None] + columns[:, None]).reshape(-1, VALUES)
    places = np.arange(channels)[:, None, None] * math.prod(shape) + within
    flags = samples.known.reshape(images, -1).take(bulk.beside(samples.known, places), axis=1)
    return (bulk.summed(flags) / np.float32(VALUES)).reshape(in_rows)


def _differences(views: list[View], stack_axis: int | None) -> list[View]:
    """Two views less another channel or frame, which hold little of the scene, or else none."""
    values, offsets, _ = views[0]
    of_channels = [view._replace(less_next=True) for view in views[:2] if values.shape[2] > 1]
    if stack_axis is None:
        return of_channels
    frames = np.arange(values.shape[3 + stack_axis])
    adjacent = np.append(frames[1:], frames[-2])
    distant = np.roll(frames, len(frames) // 2)

    def less(others: HostArray) -> View:
        taken = values.take(bulk.beside(values, others), axis=3 + stack_axis)
        return View(values - taken, offsets, False)

    return [of_channels[0] if of_channels else less(distant), less(adjacent)]


def measure_blocks(backend: Backend, samples: Samples, most: int = MOST_BLOCKS) -> Blocks:
    """`samples` are on the back end, and their holes have been filled."""
    values = samples.values
    images, tiles, channels, *shape = values.shape
    placement = place_blocks(tiles, channels, tuple(shape), most)
    offsets: Native = backend.upload(placement.offsets)
    views = [View(values if values.flags.c_contiguous else values.copy(), offsets[0], False)]
    for level in range(1, LEVELS):
        views.append(View(at_half_resolution(backend, views[-1].values), offsets[level], False))
    views += _differences(views, placement.stack_axis)
    known = _known_shares(backend, samples, placement)
    measured = backend.block_features(views, known, backend.upload(placement.features))
    return Blocks(placement, measured, known, images, views[LEVELS - 1].values)
