"""A sample without its constant channels, and without copies and mixtures of earlier ones.

They hold no noise of their own. TV over channels is the same in any orthogonal basis, so n copies
of a channel need the root of n times its weight.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Flags, HostArray, Native
from gpu_tvden.backends import bulk

# Beyond two for each channel, so many pixels show that most channels are independent. The others
# get a second look at more.
_FEW_PIXELS, _MANY_PIXELS = 32, 4096
# A mixture is left with so many units of rounding, and this share of its variance from the sums.
_ULPS, _ROUNDING_OF_SUMS = 4, 1e-11
# A channel that rounding alone makes vary is no mixture for that.
_MOST_LEFT = 1e-3
_GOLDEN = (5**0.5 - 1) / 2


class Mixtures(NamedTuple):
    """How all channels follow from those that are kept, for some images."""

    images: HostArray
    kept: HostArray
    #: (image, channel, kept) and (image, channel): a channel is ``factors @ kept + offset``.
    factors: HostArray
    offsets: HostArray
    #: (image, channel): the RMS of each one's finest detail, over that of the kept channels.
    strengths: HostArray


def _neighbours(values: Native, count: int) -> tuple[Native, Native]:
    """Pairs of pixels that follow each other, each as (image, channel, pair) in float64."""
    images, tiles, channels = values.shape[:3]
    pixels = values[0, 0, 0].size
    pairs = tiles * (pixels - 1)
    chosen = np.arange(pairs) if pairs <= count else np.arange(count) * _GOLDEN % 1 * pairs
    tile, place = np.divmod(chosen.astype(np.intp), pixels - 1)
    places = (tile * channels + np.arange(channels)[:, None]) * pixels + place
    places = bulk.beside(values, np.stack([places, places + 1]))
    both = values.reshape(images, -1).take(places, axis=1).astype(np.float64)
    return both[:, 0], both[:, 1]


def _independent(products: HostArray, rounding: HostArray) -> Flags:
    """(image, channel): whether Cholesky's method leaves more of a channel than its rounding."""
    root, is_kept = np.zeros_like(products), np.zeros(rounding.shape, bool)
    for c in range(products.shape[1]):
        own = products[:, c, c]
        left = products[:, c:, c] - np.einsum("ijk,ik->ij", root[:, c:, :c], root[:, c, :c])
        allowed = np.minimum(rounding[:, c] + _ROUNDING_OF_SUMS * own, _MOST_LEFT * own)
        is_kept[:, c] = left[:, 0] > allowed
        root[:, c:, c] = left / np.sqrt(np.where(is_kept[:, c], left[:, 0], np.inf))[:, None]
    return is_kept


def _examined(values: Native, count: int) -> tuple[Flags, HostArray]:
    """The independent channels, and the mean products of the steps between neighbours."""
    first, second = _neighbours(values, count + 2 * values.shape[2])
    # Over their own size, all pixels round alike, and no hot pixel can outweigh the others.
    sizes = np.abs(first) + np.abs(second)
    scale = 1 / (bulk.summed(sizes, 1, np.float64)[:, None] + 1e-300)
    rows = np.concatenate([second - first, sizes], axis=1) * scale
    channels, products = values.shape[2], bulk.mean_products(rows, rows)
    rounding = np.einsum("icc->ic", products)[:, channels:] * np.finfo(values.dtype).eps ** 2
    of_steps = products[:, :channels, :channels]
    return _independent(of_steps, _ULPS**2 * rounding), of_steps


def _mixtures(values: Native, images: HostArray, kept: HostArray, products: HostArray) -> Mixtures:
    first, second = _neighbours(values, _MANY_PIXELS)
    of_kept = products[:, kept]
    # The channels may be in very different units.
    unit = np.sqrt(np.einsum("icc->ic", of_kept[..., kept]))[..., None] + 1e-150
    correlations = of_kept[..., kept] / unit / unit.swapaxes(1, 2) + 1e-14 * np.eye(len(kept))
    factors = (np.linalg.solve(correlations, of_kept / unit) / unit).swapaxes(1, 2)
    means = bulk.sums(first) / first.shape[-1]
    offsets = (means - factors @ means[:, kept])[..., 0]

    # Each step counts only by its direction, so that noise and not the edges decide.
    steps = np.abs(second - first)
    steps = np.square(steps / (bulk.summed(steps, 1, np.float64)[:, None] + 1e-300))
    energies = bulk.sums(steps)[..., 0]
    strengths = np.sqrt(energies / (energies[:, kept].mean(axis=1, keepdims=True) + 1e-300))
    return Mixtures(images, kept, factors, offsets, strengths)


def _as_they_are(images: HostArray, channels: int) -> Mixtures:
    factors = np.broadcast_to(np.eye(channels), (len(images), channels, channels))
    ones = np.ones((len(images), channels))
    return Mixtures(images, np.arange(channels), factors, 0 * ones, ones)


def distinct_channels(values: Native) -> Iterator[Mixtures]:
    """Group the images of (image, tile, channel, *space) by the channels that they need."""
    images, tiles, channels = values.shape[:3]
    is_plain = np.ones(images, bool)
    # With fewer pixels than that, any channel is a mixture of the others by chance.
    if channels > 1 and tiles * (values[0, 0, 0].size - 1) >= 2 * channels:
        is_plain[:] = _examined(values, _FEW_PIXELS)[0].all(axis=1)
    if (suspects := np.flatnonzero(~is_plain)).size:
        is_kept, products = _examined(values[bulk.beside(values, suspects)], _MANY_PIXELS)
        is_plain[suspects] = is_kept.all(axis=1) | ~is_kept.any(axis=1)
        for pattern in np.unique(is_kept[~is_plain[suspects]], axis=0):
            alike = (is_kept == pattern).all(axis=1)
            some = values[bulk.beside(values, suspects[alike])]
            yield _mixtures(some, suspects[alike], np.flatnonzero(pattern), products[alike])
    if is_plain.any():
        yield _as_they_are(np.flatnonzero(is_plain), channels)
