"""Finding the slices of an image that repeat or are constant."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, Native
from gpu_tvden.backends.blocks import IS_CONSTANT, REPEATS


def _are_equal(first: Native, second: Native) -> Flags:
    """(image, slice) from (image, slice, channel, value). NaN equals NaN."""
    return ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=(2, 3))


class SliceOperations:
    def compare_slices(self, values: Native) -> tuple[Native, Floats]:
        images, channels, *shape = values.shape
        flags, totals = [], np.zeros(images)
        for axis, length in enumerate(shape, start=2):
            slices = np.moveaxis(values, axis, 1).reshape(images, length, channels, -1)
            repeats = np.zeros((images, length), bool)
            repeats[:, 1:] = _are_equal(slices[:, 1:], slices[:, :-1])
            is_constant = _are_equal(slices, slices[..., :1]) & (min(length, slices.shape[-1]) > 1)
            flags.append(REPEATS * repeats + IS_CONSTANT * is_constant)
            shares = np.full(length, 1 / length)
            shares[:2] = shares[-1] = 1
            totals += (repeats * shares).sum(axis=1) + is_constant[:, [0, -1]].sum(axis=1)
        return np.hstack(flags).astype(np.int32), totals
