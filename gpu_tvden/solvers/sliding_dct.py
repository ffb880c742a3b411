"""The DCT of windowed blocks that overlap by half, and its inverse by overlap-add."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends.blocks import cosines
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import FilterBank

_FILTERS = 8
# The two windows are powers of a sine that add up to 2, so overlapping blocks add up to 1. On real
# noise this split gained about 0.1 dB over an even one.
_ANALYSIS_POWER = 0.7


class AxisTransform(NamedTuple):
    forward: FilterBank
    inverse: FilterBank
    #: (pixel, coefficient): the analysis functions of a block. Only the first sees a constant.
    basis: HostArray
    #: Of each block, in pixels.
    centres: HostArray


def _in_groups(matrix: HostArray) -> HostArray:
    """(group, tap, 8) from (tap, output)."""
    padded = np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % _FILTERS)])
    return padded.reshape(len(matrix), -1, _FILTERS).swapaxes(0, 1).copy()


def _bank(starts: HostArray, places: HostArray, weights: HostArray, outputs: int) -> FilterBank:
    return FilterBank(starts.astype(np.int32), places.astype(np.int32), weights, outputs)


@cached_tables
def _one_block(length: int) -> AxisTransform:
    basis = cosines(length)
    starts, places = np.zeros(math.ceil(length / _FILTERS)), np.arange(length)
    forward, inverse = (_bank(starts, places, _in_groups(x), length) for x in (basis, basis.T))
    return AxisTransform(forward, inverse, basis, np.array([length / 2]))


@cached_tables
def _unchanged(length: int) -> AxisTransform:
    """Each pixel is a block."""
    starts = np.arange(0, length, _FILTERS)
    places = np.minimum(np.arange(starts[-1] + _FILTERS), length - 1)
    bank = _bank(starts, places, _in_groups(np.eye(_FILTERS)), length)
    return AxisTransform(bank, bank, np.ones((1, 1)), np.arange(length) + 0.5)


@cached_tables
def _bases(side: int) -> tuple[HostArray, HostArray]:
    """For analysis and for synthesis, as (pixel, coefficient)."""
    sine = np.sin(np.pi * (np.arange(side)[:, None] + 0.5) / side)
    window = sine**_ANALYSIS_POWER / np.sqrt(np.mean(sine ** (2 * _ANALYSIS_POWER)))
    # Windowed cosines are made orthonormal again, so that a constant stays a single coefficient.
    basis = np.linalg.qr(window * cosines(side))[0]
    return window * basis, np.square(sine) / window * basis


@cached_tables
def _sliding(length: int, side: int, phase: int) -> AxisTransform:
    (analysis, synthesis), hop = _bases(side), side // 2
    lead = hop + phase
    starts = np.arange(-lead, length, hop)
    folded = np.arange(-lead, starts[-1] + side) % (2 * length)
    mirrored = np.minimum(folded, 2 * length - 1 - folded)
    of_groups = (starts + lead).repeat(side // _FILTERS)
    forward = _bank(of_groups, mirrored, _in_groups(analysis), len(starts) * side)

    # Each group of pixels reads the coefficients of all the blocks that it lies in.
    pixels = np.arange(_FILTERS * math.ceil(length / _FILTERS)).reshape(-1, _FILTERS) + lead
    first = pixels[:, :1] // hop - 1
    blocks = first + np.arange((pixels[:, -1:] // hop - first).max() + 1)
    existing = np.minimum(np.arange(blocks.max() + 1), len(starts) - 1)
    places = np.add.outer(existing * side, np.arange(side)).ravel()
    period = max(hop // _FILTERS, 1)
    within = pixels[:period, None] - hop * blocks[:period, :, None]
    weights = synthesis[within % side] * ((within >= 0) & (within < side))[..., None]
    weights = weights.swapaxes(2, 3).reshape(len(weights), -1, _FILTERS)
    inverse = _bank(first[:, 0] * side, places, weights, length)
    return AxisTransform(forward, inverse, analysis, starts + side / 2)


def _along_one_axis(side: int, length: int, start: int, whole: int) -> AxisTransform:
    if side == 1:
        return _unchanged(length)
    return _one_block(length) if whole < 2 * side else _sliding(length, side, start % (side // 2))


def most_coefficients(length: int, side: int) -> int:
    """Return how many an axis has at most, without making its tables."""
    return length if length < 2 * side else side * (-(-length // (side // 2)) + 2)


class SlidingDCT:
    """For arrays whose last axes have this `shape`, and start at `corner` in an image's `space`.

    Blocks lie on one grid in all parts of an image. A short axis is a single block.
    """

    def __init__(
        self,
        block: Sequence[int],
        shape: Sequence[int],
        corner: Sequence[int],
        space: Sequence[int],
    ) -> None:
        self.axes = [
            _along_one_axis(*each) for each in zip(block, shape, corner, space, strict=True)
        ]
        #: The shape of a block's coefficients, and how many blocks there are along each axis.
        self.sides = tuple(len(axis.basis) for axis in self.axes)
        self.counts = tuple(len(axis.centres) for axis in self.axes)

    def forward(self, backend: Backend, values: Native) -> Native:
        return _along_each_axis(backend, values, [axis.forward for axis in self.axes])

    def inverse(self, backend: Backend, coefficients: Native) -> Native:
        return _along_each_axis(backend, coefficients, [axis.inverse for axis in self.axes])

    def block_means(self, coefficients: Native) -> Native:
        firsts = coefficients[..., *(slice(None, None, side) for side in self.sides)]
        return firsts * float(1 / math.prod(axis.basis[:, 0].sum() for axis in self.axes))


def _along_each_axis(backend: Backend, values: Native, banks: list[FilterBank]) -> Native:
    """Each bank moves its axis to the end, so they end in their first order."""
    outer, shape = values.shape[: -len(banks)], values.shape[-len(banks) :]
    for length, bank in zip(shape, banks, strict=True):
        values = backend.filter_bank(bank, values.reshape(math.prod(outer), length, -1))
    return values.reshape(*outer, *(bank.outputs for bank in banks))
