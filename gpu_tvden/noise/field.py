"""A smooth factor on the noise's variance over the image, as after a flat-field correction."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.blocks import TINY, Blocks
from gpu_tvden.noise.groups import Groups
from gpu_tvden.noise.level import FEWEST_PER_GROUP
from gpu_tvden.noise.ranges import Ranges

#: Along each axis, by the number of axes.
_CELLS = {1: 16, 2: 5, 3: 3}
# A field is fitted only if enough cells are clear of texture, and those differ by this factor.
_LEAST_CONTRAST, _MOST_DOUBT, _LEAST_CLEAR_SHARE = 1.8, 1.0, 0.12


def hats(positions: HostArray, nodes: int) -> HostArray:
    """Weights of shape (..., node) that interpolate linearly. Node i lies at position i."""
    return np.maximum(1 - abs(positions.clip(0, nodes - 1)[..., None] - np.arange(nodes)), 0)


def field_at(field: Native, places: list[HostArray], space: tuple[int, ...]) -> Native:
    """(image, tile, *places) from (image, *cells), and pixel coordinates (tile, any) per axis."""
    values = field[:, None].astype(np.float32)
    for coordinates, size, cells in zip(places, space, field.shape[1:], strict=True):
        weights = hats(coordinates / size * cells - 0.5, cells).astype(np.float32)
        moved = np.moveaxis(values, 2, -1)
        rows = moved.reshape(*moved.shape[:2], -1, cells)
        spread = bulk.product(rows, weights.swapaxes(1, 2), threadless=True)
        values = spread.reshape(*spread.shape[:2], *moved.shape[2:-1], -1)
    return values


def is_uneven(field: HostArray) -> HostArray:
    return np.ptp(field.reshape(len(field), -1), axis=1) > 0


class Cells:
    """A coarse grid over the image. The channels share one field on it."""

    def __init__(self, blocks: Blocks, space: tuple[int, ...]) -> None:
        self._blocks, self._space = blocks, space
        widths = zip(space, blocks.basis.shape, strict=True)
        self._cells = [max(1, min(_CELLS.get(len(space), 2), n // (3 * w))) for n, w in widths]
        number = np.zeros((blocks.lattice[0], *[1] * len(space)), np.intp)
        for axis, cells in enumerate(self._cells):
            along = (blocks.centres[axis] / space[axis] * cells).astype(np.intp)
            shape = [-1 if other == axis else 1 for other in range(len(space))]
            number = number * cells + along.reshape(len(along), *shape)
        self.groups = Groups(number.ravel(), math.prod(self._cells), blocks.usable)

    def at_blocks(self, field: HostArray) -> Native:
        """(image, 1, block)"""
        usable, uneven = self._blocks.usable, np.flatnonzero(is_uneven(field))
        factor = np.ones_like(usable[:, :1], np.float32, order="C")
        if uneven.size:
            values = field_at(bulk.beside(usable, field[uneven]), self._blocks.centres, self._space)
            factor[uneven] = values.reshape(len(values), 1, -1)
        return factor

    def _nearness(self) -> HostArray:
        places = np.indices(self._cells).reshape(len(self._cells), -1)
        return np.exp(-np.square(places[:, :, None] - places[:, None]).sum(axis=0)) + 1e-3

    def fitted_field(self, allowed: Ranges) -> HostArray:
        """(image, *cells), from the ranges of the variance over the curve."""
        measured = self.groups.sizes >= FEWEST_PER_GROUP / 2
        weight = measured / (np.log(allowed.high / allowed.low) ** 2 + 0.01) + TINY
        total = weight.sum(axis=1, keepdims=True)
        low, high, likely = (
            (np.log(values) * weight).sum(axis=1, keepdims=True) / total
            for values in (allowed.low, allowed.high, allowed.likely)
        )
        known = measured.any(axis=1, keepdims=True)
        cells = np.maximum(known.sum(axis=-1, keepdims=True), 1)

        clear = (measured & (allowed.doubt < _MOST_DOUBT)).mean(axis=1, keepdims=True) >= 0.5
        loudest = np.where(clear, low, -np.inf).max(axis=-1, keepdims=True)
        quietest = np.where(clear, high, np.inf).min(axis=-1, keepdims=True)
        varies = loudest - quietest > math.log(_LEAST_CONTRAST)
        varies &= clear.sum(axis=-1, keepdims=True) >= _LEAST_CLEAR_SHARE * cells

        nearness = self._nearness()
        smooth = (likely * total) @ nearness / (total @ nearness)
        field = np.where(known, ((smooth + likely) / 2).clip(low, high), smooth)
        field -= (field * known).sum(axis=-1, keepdims=True) / cells
        return np.exp(field * varies).reshape(-1, *self._cells)
