"""The noise's variance against brightness and against place, from the variance of each block."""

from __future__ import annotations

from functools import reduce

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.model import TINY, Curve

# Quantiles of brightness. Bright pixels are few, but in photon-limited data they hold most noise.
_KNOTS = np.array([0.02, 0.08, 0.17, 0.28, 0.39, 0.5, 0.61, 0.72, 0.83, 0.91, 0.96, 0.99])
# The network's variances scatter by about this share between places with the same noise.
_SCATTER = 0.25
# The curve goes on to this multiple of the brightest value, for brighter images, but not as far
# beyond its blocks as a hot pixel would take it.
_BEYOND, _MOST_OVER_BLOCKS = 8, 128
#: Along each axis, by the number of axes.
_CELLS = {1: 16, 2: 5, 3: 3}
_LEAST_CELL = 24


def _believed(contrast: HostArray) -> HostArray:
    """From 0 for a relative difference within the scatter, towards 1."""
    return np.maximum(1 - np.square(_SCATTER / (contrast + TINY)), 0)


def measured_curve(brightness: HostArray, variances: HostArray, counted: HostArray) -> Curve:
    """Means over blocks of about the same rank. All three are (image, channel, block)."""
    order = np.argsort(brightness, axis=-1, kind="stable")
    brightness, variances, counted = (
        np.take_along_axis(values, order, axis=-1) for values in (brightness, variances, counted)
    )
    total = counted.sum(axis=-1, keepdims=True) + TINY
    ranks = (counted.cumsum(axis=-1) - counted / 2) / total
    width = np.maximum(0.02, 2 / total)
    knots = []
    for knot in _KNOTS:
        weights = counted * np.exp(-np.square((ranks - knot) / width) / 2)
        weights /= weights.sum(axis=-1, keepdims=True) + TINY
        knots.append([(weights * values).sum(axis=-1) for values in (brightness, variances)])
    x, y = np.moveaxis(np.array(knots), 0, -1)
    return Curve(np.maximum.accumulate(x, axis=-1), y + TINY)


def extended(curve: Curve, brightest: HostArray) -> Curve:
    """Carry a rising curve on, down to a brightness of 0 and up past the `brightest`."""
    x, y = curve
    first_x, last_x, first_y, last_y = x[..., :1], x[..., -1:], y[..., :1], y[..., -1:]
    middle_x = (first_x + last_x) / 2
    middle_y, half = curve.at(middle_x), (last_x - first_x) / 2 + TINY
    is_rising = _believed(np.maximum(last_y - first_y, 0) / last_y)
    low_slope = is_rising * np.maximum(middle_y - first_y, 0) / half
    high_slope = is_rising * np.maximum(last_y - middle_y, 0) / half
    top_x = np.clip(brightest * [1, _BEYOND], last_x, _MOST_OVER_BLOCKS * last_x)
    bottom_y = np.maximum(first_y - low_slope * first_x, 1e-3 * first_y)
    return Curve(
        brightness=np.concatenate([0 * first_x, x, top_x], axis=-1),
        variance=np.concatenate([bottom_y, y, last_y + high_slope * (top_x - last_x)], axis=-1),
    )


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


class Cells:
    """A coarse grid over the image, as for a flat-field correction. The channels share it."""

    def __init__(self, centres: HostArray, space: tuple[int, ...]) -> None:
        """`centres` is (image, block, axis), in pixels of the whole image."""
        self.shape = [max(1, min(_CELLS.get(len(space), 2), n // _LEAST_CELL)) for n in space]
        along = [
            hats(places / size * cells - 0.5, cells)
            for places, size, cells in zip(
                np.moveaxis(centres, -1, 0), space, self.shape, strict=True
            )
        ]
        #: (image, block, cell)
        self._nearness = reduce(
            lambda a, b: (a[..., None] * b[:, :, None]).reshape(*a.shape[:2], -1), along
        )

    def field(self, ratios: HostArray, counted: HostArray) -> HostArray:
        """(image, cell): the mean of ratios of shape (image, channel, block), where it varies."""
        # One more block, of ratio 1, stands in each cell for those that have none.
        sums, counts = (
            np.einsum("ib,ibc->ic", values.sum(axis=1), self._nearness) + 1
            for values in (ratios * counted, counted)
        )
        logarithms = np.log(sums / counts)
        return np.exp(logarithms * _believed(np.ptp(logarithms, axis=1, keepdims=True) / 2))

    def at_blocks(self, field: HostArray) -> HostArray:
        return np.einsum("ic,ibc->ib", field, self._nearness)[:, None]
