"""Drawing a fixed random probe that has the covariance of the fitted noise."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.sampling import Samples, compact_shape
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import VALUES
from gpu_tvden.noise.level import field_at, hats
from gpu_tvden.noise.model import TINY, NoiseModel
from gpu_tvden.noise.spectrum import along_axes, power_spectrum

_SEED = 0x5E
# Stein's identity for counts and speckle takes the variance between a pixel's own value and the
# mean around it.
_OWN_SHARE = 0.7
_TABLE_SIZE = 2048


class Probe(NamedTuple):
    #: (image, tile, channel, *space), in units of `sigma`.
    values: Native
    #: The RMS of the noise in these samples.
    sigma: Floats
    #: How many times stronger than white noise of `sigma` it acts, as a guide for the search.
    boost: Floats

    def pick(self, chosen: HostArray) -> Probe:
        return self if chosen.all() else Probe(*(part[np.flatnonzero(chosen)] for part in self))


@cached_tables
def _signs(shape: tuple[int, ...]) -> HostArray:
    signs = np.random.default_rng(_SEED).integers(0, 2, shape, np.int8) * 2 - 1
    signs.flags.writeable = False
    return signs


def _mixed(matrix: HostArray, values: Native) -> Native:
    """Multiply the channels of (image, tile, channel, *space) by each image's matrix."""
    if values.shape[2] == 1:
        return values
    rows = values.reshape(*values.shape[:3], -1)
    product = bulk.product(np.ascontiguousarray(matrix[:, None], np.float32), rows)
    return product.reshape(len(matrix), *values.shape[1:])


def _with_repeated_planes(noise: NoiseModel, pattern: Native) -> Native:
    """Repeat one plane along any axis that the noise is constant along. No smooth spectrum can."""
    for axis in range(2, noise.spectrum.ndim):
        along = np.moveaxis(noise.spectrum, axis, 1)
        energies = along.reshape(*along.shape[:2], -1).sum(axis=-1)
        is_constant = energies[:, 1:].sum(axis=1) < 1e-9 * energies[:, 0]
        if energies.shape[1] > 1 and is_constant.any():
            middle = pattern.shape[axis + 1] // 2
            plane = pattern[(slice(None),) * (axis + 1) + (slice(middle, middle + 1),)]
            wanted = energies.sum(axis=1) / noise.spectrum[0].size
            scale = np.sqrt(wanted / (bulk.image_means(np.square(plane)) + TINY))
            plane = plane * bulk.each_image(scale, plane)
            pattern = np.where(bulk.each_image(is_constant, pattern, bool), plane, pattern)
    return pattern


def _pattern(noise: NoiseModel, like: Native) -> Native:
    """Stationary noise with the model's spectrum and mixing."""
    images, _, channels, *space = like.shape
    signs = bulk.beside(like, _signs(like.shape[1:])[None].astype(np.float32))
    # Mixing there and back makes the result independent of the eigenvectors' signs and order.
    signs = _mixed(noise.mixing.swapaxes(1, 2), signs)
    gain = np.sqrt(noise.spectrum.reshape(images, channels, -1)[..., 0], dtype=np.float32)
    pattern = signs * bulk.beside(like, gain.reshape(images, 1, -1, *[1] * len(space)))
    coloured = np.flatnonzero(noise.is_correlated)
    if coloured.size:
        power = bulk.beside(like, power_spectrum(noise.spectrum[coloured]).astype(np.float32))
        to_pixels = [
            hats(np.arange(n) / n * (nodes - 1), nodes).T.astype(np.float32)
            for n, nodes in zip(space, power.shape[2:], strict=True)
        ]
        spectrum = np.sqrt(along_axes(power, to_pixels))[:, None]
        spectrum = spectrum * (signs[coloured] if len(signs) > 1 else signs)
        pattern[coloured] = bulk.transformed(
            "idctn", spectrum, range(3, spectrum.ndim), norm="ortho"
        )
        pattern = _with_repeated_planes(noise, pattern)
    return _mixed(noise.mixing, pattern)


def _neighbours(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))


def _box_sums(values: Native) -> Native:
    """Of (image, tile, channel, *space), over three pixels along each axis. Borders repeat."""
    for axis in range(3, values.ndim):
        earlier, later = _neighbours(axis)
        total = values.copy()
        total[later] += values[earlier]
        total[earlier] += values[later]
        for end in 0, -1:
            total[(*earlier[:-1], end)] += values[(*earlier[:-1], end)]
        values = total
    return values


def _varies(values: Native) -> Native:
    """Whether a pixel, or one beside it, differs from half of those that it touches.

    Masks and padding have no noise, but the zeros around a sparse count do.
    """
    different = np.zeros_like(values, np.uint8, order="C")
    for axis in range(3, values.ndim):
        earlier, later = _neighbours(axis)
        differs = values[earlier] != values[later]
        different[earlier] += differs
        different[later] += differs
    stands_out = different >= sum(n > 1 for n in values.shape[3:])
    return _box_sums(stands_out.astype(np.float32)) > 0


def _looked_up(noise: NoiseModel, brightness: Native) -> Native:
    """The curve at (image, tile, channel, *space), through a table that is finer in the dark."""
    images, _, channels, *space = brightness.shape
    size = min(_TABLE_SIZE, max(math.prod(space), _TABLE_SIZE // 4))
    top = np.maximum(noise.brightness[..., -1:], TINY)
    steps = np.square((np.arange(size) + 0.5) / size)
    table = noise.curve.at(bulk.beside(brightness, top) * bulk.beside(brightness, steps))
    broadcast = (images, 1, channels, *[1] * len(space))
    scale = (size**2 / top).astype(np.float32).reshape(broadcast)
    entry = np.sqrt(brightness * bulk.beside(brightness, scale))
    index = np.minimum(entry, size - 1).astype(np.intp)
    index += bulk.beside(index, (np.arange(images * channels) * size).reshape(broadcast))
    return table.take(index)


def _block_means(values: Native) -> Native:
    """(image, channel, block) from (image, tile, channel, *space)."""
    for axis, side in enumerate(compact_shape(values.shape[3:], VALUES), start=3):
        whole = values.shape[axis] // side * side
        parts = (values[(slice(None),) * axis + (slice(i, whole, side),)] for i in range(side))
        values = reduce(np.add, parts) / np.float32(side)
    return values.swapaxes(1, 2).reshape(len(values), values.shape[2], -1)


def variance_at(noise: NoiseModel, values: Native) -> Native:
    """Return the curve's variance at each value. A flat curve gives an array that broadcasts."""
    broadcast = (*noise.variance.shape[:1], 1, -1, *[1] * (values.ndim - 3))

    def each_channel(numbers: HostArray, dtype: Any) -> Native:
        return bulk.beside(values, numbers.astype(dtype).reshape(broadcast))

    constant = each_channel(noise.variance[..., 0], np.float32)
    curved = np.ptp(noise.variance, axis=-1).any(axis=1)
    if not curved.any():
        return constant
    origin, unit = (bulk.each_image(x, values) for x in (noise.origin, noise.unit))
    top = each_channel(noise.brightness[..., -1], values.dtype)
    own = np.minimum(np.maximum((values - origin) / unit, 0), top).astype(np.float32, copy=False)
    around = _box_sums(own) / np.float32(3 ** (own.ndim - 3))
    variance = _looked_up(noise, _OWN_SHARE * own + (1 - _OWN_SHARE) * around)
    # Noisy pixels sample a bent curve far from their true brightness. Blocks do not.
    of_blocks = noise.curve.at(_block_means(own))
    wanted = bulk.sums(of_blocks)[..., 0] / of_blocks.shape[-1]
    of_tiles = bulk.summed(variance.reshape(*variance.shape[:3], -1))
    drawn = bulk.sums(of_tiles.swapaxes(1, 2))[..., 0] / variance[0, :, 0].size
    variance *= each_channel(wanted / (drawn + TINY), np.float32)
    if curved.all():
        return variance
    return np.where(bulk.each_image(curved, values, bool), variance, constant)


def _variance(noise: NoiseModel, samples: Samples) -> Native:
    values = samples.values
    variance = variance_at(noise, values) * _varies(values)
    if samples.known is not None:
        variance *= samples.known
    uneven = np.flatnonzero(np.ptp(noise.field.reshape(len(values), -1), axis=1))
    if uneven.size and samples.space and samples.space == noise.space:
        sides = zip(samples.corners.T, values.shape[3:], strict=True)
        places = [corner[:, None] + np.arange(n) + 0.5 for corner, n in sides]
        field = bulk.beside(values, noise.field[uneven])
        variance[uneven] *= field_at(field, places, samples.space)[:, :, None]
    return variance


def draw_probe(noise: NoiseModel, samples: Samples) -> Probe:
    """Every image gets the same random signs, so its probe does not depend on its batch."""
    variance = _variance(noise, samples)
    mean = bulk.image_means(variance)
    variance /= bulk.each_image(mean + TINY, variance)
    unevenness = np.sqrt(bulk.image_means(np.square(variance)))
    values = np.sqrt(variance, out=variance)
    values *= _pattern(noise, samples.values)
    power = bulk.image_means(np.square(values))
    values /= bulk.each_image(np.sqrt(power + TINY), values)
    # Smoothing has to reach the noise where it is strongest, and at its lowest frequencies.
    energies = noise.spectrum.reshape(len(values), values.shape[2], -1)
    coarseness = energies[..., 0].mean(axis=1) / (energies.mean(axis=(1, 2)) + TINY)
    boost = np.maximum(unevenness, 1) * np.clip(coarseness, 1, 16) ** 0.25
    return Probe(values, np.sqrt(power * mean) * noise.unit, boost)
