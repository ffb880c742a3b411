"""Drawing a fixed random probe that has the covariance of the fitted noise."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.sampling import Samples, per_image
from gpu_tvden.arrays.types import Floats, HostArray
from gpu_tvden.noise.blocks import TINY, basis_for, cosines
from gpu_tvden.noise.field import field_at, hats, is_uneven
from gpu_tvden.noise.model import NoiseModel

_SEED = 0x5E
_UPDATES = 8
# Stein's identity for counts and speckle takes the variance between a pixel's own value and the
# mean around it.
_OWN_SHARE = 0.7
_TABLE_SIZE = 2048


class Probe(NamedTuple):
    #: (image, tile, channel, *space), in units of `sigma`.
    values: HostArray
    #: The RMS of the noise in these samples.
    sigma: Floats
    #: How many times stronger than white noise of `sigma` it acts, as a guide for the search.
    boost: Floats

    def pick(self, chosen: HostArray) -> Probe:
        return self if chosen.all() else Probe(*(part[chosen] for part in self))


def _along_axes(values: HostArray, matrices: list[HostArray]) -> HostArray:
    """Apply one (from, to) matrix to each axis after (image, component)."""
    for matrix in matrices:
        moved = np.moveaxis(values, 2, -1)
        rows = moved.reshape(*moved.shape[:2], -1, len(matrix))
        values = np.einsum("ijrf,ft->ijrt", rows, matrix).reshape(*moved.shape[:-1], -1)
    return values


@lru_cache(maxsize=32)
def _leakage(side: int) -> HostArray:
    """(node, coefficient): the energy in a block's waves, per unit of power at each frequency."""
    frequencies = (np.arange(256) + 0.5) / 256
    waves = np.exp(1j * np.pi * np.outer(frequencies, np.arange(side)))
    response = np.abs(np.einsum("fp,pk->fk", waves, cosines(side))) ** 2
    return np.einsum("fn,fk->nk", hats(frequencies * side, side + 1), response) / len(frequencies)


def power_spectrum(energies: HostArray) -> HostArray:
    """The spectrum, at ``side + 1`` frequencies per axis, whose blocks have these energies.

    A block is short, so each of its waves answers to a wide band of frequencies. Multiplicative
    updates undo that blur, and keep the power positive.
    """
    sides = energies.shape[2:]
    forward = [_leakage(side) for side in sides]
    backward = [(matrix / matrix.sum(axis=1, keepdims=True)).T for matrix in forward]
    target = energies + TINY
    power = np.pad(target, [(0, 0)] * 2 + [(0, 1)] * len(sides), "edge")
    for _ in range(_UPDATES):
        power = power * _along_axes(target / _along_axes(power, forward), backward)
    return power


@lru_cache(maxsize=4)
def _signs(shape: tuple[int, ...]) -> HostArray:
    signs = np.random.default_rng(_SEED).integers(0, 2, shape, np.int8) * 2 - 1
    signs.flags.writeable = False
    return signs


def _mixed(matrix: HostArray, values: HostArray) -> HostArray:
    """Multiply the channels of (image, tile, channel, *space) by each image's matrix."""
    if values.shape[2] == 1:
        return values
    rows = values.reshape(*values.shape[:3], -1)
    product = np.ascontiguousarray(matrix[:, None], np.float32) @ rows
    return product.reshape(len(matrix), *values.shape[1:])


def _pattern(noise: NoiseModel, shape: tuple[int, ...]) -> HostArray:
    """Stationary noise with the model's spectrum and mixing, as (image, *shape)."""
    from scipy import fft

    space, images = shape[2:], len(noise.sigma)
    # Mixing there and back makes the result independent of the eigenvectors' signs and order.
    signs = _mixed(noise.mixing.swapaxes(1, 2), _signs(shape)[None].astype(np.float32))
    gain = np.sqrt(noise.spectrum.reshape(images, shape[1], -1)[..., 0], dtype=np.float32)
    pattern = signs * gain.reshape(images, 1, -1, *[1] * len(space))
    coloured = noise.is_correlated
    if coloured.any():
        power = power_spectrum(noise.spectrum[coloured]).astype(np.float32)
        to_pixels = [
            hats(np.arange(n) / n * (nodes - 1), nodes).T.astype(np.float32)
            for n, nodes in zip(space, power.shape[2:], strict=True)
        ]
        waves = np.sqrt(_along_axes(power, to_pixels))[:, None]
        waves = waves * np.broadcast_to(signs, pattern.shape)[coloured]
        pattern[coloured] = fft.idctn(waves, axes=range(3, waves.ndim), norm="ortho")
    return _mixed(noise.mixing, pattern)


def _neighbours(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))


def _local_mean(values: HostArray) -> HostArray:
    """Over three pixels along each axis, with the borders repeated."""
    for axis in range(3, values.ndim):
        earlier, later = _neighbours(axis)
        total = values.copy()
        total[later] += values[earlier]
        total[earlier] += values[later]
        for end in 0, -1:
            total[(*earlier[:-1], end)] += values[(*earlier[:-1], end)]
        values = total
    return values / np.float32(3 ** (values.ndim - 3))


def _varies(values: HostArray) -> HostArray:
    """Whether a pixel differs from half of those it touches. Masks and padding have no noise."""
    different = np.zeros(values.shape, np.uint8)
    for axis in range(3, values.ndim):
        earlier, later = _neighbours(axis)
        differs = values[earlier] != values[later]
        different[earlier] += differs
        different[later] += differs
    return different >= sum(n > 1 for n in values.shape[3:])


def _looked_up(noise: NoiseModel, brightness: HostArray) -> HostArray:
    """The curve at (image, tile, channel, *space), through a table that is finer in the dark."""
    images, _, channels, *space = brightness.shape
    size = min(_TABLE_SIZE, max(math.prod(space), _TABLE_SIZE // 4))
    top = np.maximum(noise.brightness[..., -1:], TINY)
    table = noise.curve.at(top * np.square((np.arange(size) + 0.5) / size))
    broadcast = (images, 1, channels, *[1] * len(space))
    entry = np.sqrt(brightness * (size**2 / top).astype(np.float32).reshape(broadcast))
    index = np.minimum(entry, size - 1).astype(np.intp)
    index += (np.arange(images * channels) * size).reshape(broadcast)
    return table.take(index)


def _block_means(values: HostArray) -> HostArray:
    """(image, channel, block) from (image, tile, channel, *space)."""
    for axis, side in enumerate(basis_for(values.shape[3:]).shape, start=3):
        whole = values.shape[axis] // side * side
        parts = (values[(slice(None),) * axis + (slice(i, whole, side),)] for i in range(side))
        values = sum(parts, np.float32(0)) / np.float32(side)  # type: ignore[assignment]
    return values.swapaxes(1, 2).reshape(len(values), values.shape[2], -1)


def _of_brightness(noise: NoiseModel, values: HostArray) -> HostArray:
    """The curve's variance at each pixel."""
    broadcast = (*noise.variance.shape[:1], 1, -1, *[1] * (values.ndim - 3))
    constant = noise.variance[..., 0].astype(np.float32).reshape(broadcast)
    curved = np.ptp(noise.variance, axis=-1).any(axis=1)
    if not curved.any():
        return constant
    origin, unit = (per_image(x, values).astype(values.dtype) for x in (noise.origin, noise.unit))
    top = noise.brightness[..., -1].astype(values.dtype).reshape(broadcast)
    own = ((values - origin) / unit).clip(0, top).astype(np.float32, copy=False)
    variance = _looked_up(noise, _OWN_SHARE * own + (1 - _OWN_SHARE) * _local_mean(own))
    # Noisy pixels sample a bent curve far from their true brightness. Blocks do not.
    wanted = noise.curve.at(_block_means(own)).mean(axis=-1)
    drawn = variance.reshape(*variance.shape[:3], -1).mean(axis=-1).mean(axis=1)
    variance *= (wanted / (drawn + np.float32(TINY))).reshape(broadcast)
    return np.where(per_image(curved, values), variance, constant) if not curved.all() else variance


def _variance(noise: NoiseModel, samples: Samples) -> HostArray:
    values = samples.values
    variance = _of_brightness(noise, values) * _varies(values)
    uneven = is_uneven(noise.field)
    if uneven.any() and samples.space and samples.space == noise.space:
        sides = zip(samples.corners.T, values.shape[3:], strict=True)
        places = [corner[:, None] + np.arange(n) + 0.5 for corner, n in sides]
        variance[uneven] *= field_at(noise.field[uneven], places, samples.space)[:, :, None]
    return variance


def _means(values: HostArray) -> Floats:
    return values.reshape(len(values), -1).mean(axis=1).astype(np.float64)


def draw_probe(noise: NoiseModel, samples: Samples) -> Probe:
    """Every image gets the same random signs, so its probe does not depend on its batch."""
    variance = _variance(noise, samples)
    mean = _means(variance)
    variance /= per_image(mean + TINY, variance).astype(np.float32)
    unevenness = np.sqrt(_means(np.square(variance)))
    values = np.sqrt(variance, out=variance)
    values *= _pattern(noise, samples.values.shape[1:])
    power = _means(np.square(values))
    values /= per_image(np.sqrt(power + TINY), values).astype(np.float32)
    # Smoothing has to reach the noise where it is strongest, and at its lowest frequencies.
    energies = noise.spectrum.reshape(len(values), values.shape[2], -1)
    coarseness = energies[..., 0].mean(axis=1) / (energies.mean(axis=(1, 2)) + TINY)
    boost = np.maximum(unevenness, 1) * np.clip(coarseness, 1, 16) ** 0.25
    return Probe(values, np.sqrt(power * mean) * noise.unit, boost)
