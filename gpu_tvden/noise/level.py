"""The noise's variance as a function of brightness: the straightest curve that the data allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.bands import Bands
from gpu_tvden.noise.blocks import TINY, Blocks
from gpu_tvden.noise.groups import Groups
from gpu_tvden.noise.ranges import Ranges

FEWEST_PER_GROUP = 12
# A tone curve makes the middle tones the noisiest. A higher peak is a texture of one brightness.
_MOST_OVER_ENDS = 20.0
_BEYOND, _MOST_OVER_BLOCKS = 8, 128
# Quantiles of brightness. Bright pixels are few, but in photon-limited data they hold most noise.
_EDGES = np.array([0.03, 0.1, 0.2, 0.32, 0.44, 0.56, 0.68, 0.78, 0.86, 0.92, 0.96, 0.985])


class Curve(NamedTuple):
    """Piecewise linear, with knots of shape (image, channel, knot)."""

    brightness: HostArray
    variance: HostArray

    def at(self, brightness: Native) -> Native:
        """The variance for values of shape (image, channel, any)."""
        return bulk.interpolated(brightness, self.brightness, self.variance)


def by_brightness(blocks: Blocks) -> Groups:
    """Groups of rising brightness. Where there are few blocks, some groups are left empty."""
    count = bulk.counts(blocks.usable)
    ranks = (_EDGES * count // FEWEST_PER_GROUP * FEWEST_PER_GROUP).astype(np.intp)
    ranks[ranks > count - FEWEST_PER_GROUP] = 0
    ordered = np.sort(np.where(blocks.usable, blocks.brightness, np.inf), axis=-1)
    limits = np.where(bulk.beside(ordered, ranks > 0), bulk.picked(ordered, ranks), np.inf)
    number = bulk.summed(blocks.brightness[..., None, :] >= limits[..., None], -2, np.uint8)
    return Groups(number, len(_EDGES) + 1, blocks.usable)


def _line(allowed: Ranges, filled: HostArray) -> tuple[HostArray, HostArray]:
    """The straight line through the groups, and its slope. A slope in doubt shrinks to 0."""
    width = allowed.high - allowed.low + TINY
    narrowest = np.where(filled, width, width.max(axis=-1, keepdims=True)).min(axis=-1)[..., None]
    weight = filled * np.square(narrowest / width)
    total = weight.sum(axis=-1, keepdims=True) + TINY

    def mean(values: HostArray) -> HostArray:
        return (weight * values).sum(axis=-1, keepdims=True) / total

    offset = allowed.brightness - mean(allowed.brightness)
    scatter = mean(offset**2) + TINY
    slope = mean(offset * allowed.likely) / scatter
    squared_error = np.square(narrowest / 2) / (total * scatter)
    slope *= np.maximum(1 - squared_error / (slope**2 + TINY**4), 0)
    return mean(allowed.likely) + slope * offset, slope


def _filled_in(knots: Curve, filled: HostArray) -> Curve:
    """Give each empty group the knot of its neighbour."""
    index = np.maximum.accumulate(filled * np.arange(filled.shape[-1]), axis=-1)
    index = np.maximum(index, filled.argmax(axis=-1)[..., None])
    x, y = (np.take_along_axis(values, index, axis=-1) for values in knots)
    return Curve(x, y + TINY)


def _extended(curve: Curve, slope: HostArray, brightest: HostArray) -> Curve:
    """Carry a rising curve on, down to a brightness of 0 and up past the `brightest`."""
    x, y = curve
    first_x, last_x, first_y, last_y = x[..., :1], x[..., -1:], y[..., :1], y[..., -1:]
    rise = np.maximum(slope, 0)
    # Speckle's curve bends up, so the top follows its upper half: as steep as a parabola at most.
    middle = (first_x + last_x) / 2
    chord = (last_y - curve.at(middle)) / (last_x - middle + TINY) * (last_x > first_x)
    top_rise = np.maximum(np.minimum(chord, 2 * last_y / (last_x + TINY)), rise)
    # The last knot serves brighter images too, but not the brightness of a hot pixel.
    top_x = np.clip(brightest * [1, _BEYOND], last_x, _MOST_OVER_BLOCKS * last_x)
    bottom_y = np.maximum(first_y - rise * first_x, 1e-3 * first_y)
    top_y = last_y + top_rise * (top_x - last_x)
    return Curve(
        brightness=np.concatenate([0 * first_x, x, top_x], axis=-1),
        variance=np.concatenate([bottom_y, y, top_y], axis=-1),
    )


def rough_curve(blocks: Blocks, bands: Bands, groups: Groups) -> Curve:
    """A start, which takes no account of texture."""
    lower = groups.ranked(bands.fine).lowest(0.6, 1)
    _, brightness, variance = groups.means(lower, blocks.brightness, bands.fine)
    return _filled_in(Curve(brightness, variance), groups.sizes > 0)


def fitted_curve(allowed: Ranges, groups: Groups, brightest: HostArray) -> Curve:
    """A straight line, moved into each group's range. `brightest` is (image, 1, 1)."""
    filled = groups.sizes > 0
    line, slope = _line(allowed, filled)
    knots = Curve(allowed.brightness, line.clip(allowed.low, allowed.high))
    x, y = _filled_in(knots, filled)
    ends = np.maximum(y[..., :2], y[..., -2:]).max(axis=-1, keepdims=True)
    return _extended(Curve(x, np.minimum(y, _MOST_OVER_ENDS * ends)), slope, brightest)
