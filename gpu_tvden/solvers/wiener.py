"""Empirical Wiener filters on sliding DCT blocks, with a pilot estimate as the signal's power.

Pixels are (image, tile, channel, *space). Their channels are first mixed into components that are
uncorrelated, and whose noise is of order 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import BlockNoise
from gpu_tvden.noise.level import field_at
from gpu_tvden.noise.model import TINY, Curve
from gpu_tvden.noise.spectrum import expected_energies
from gpu_tvden.solvers.sliding_dct import SlidingDCT

#: Each gain is ``P**2 / (P**2 + strength exp((width frequency)**2) V)``, for a pilot P and noise of
#: variance V. They are a light one, a heavy one, and one for images that optics have blurred. On
#: real noise, mixtures of more of them gained nothing.
GAINS = (0.4, 0.0), (4.0, 0.0), (0.3, 0.8)


class Components(NamedTuple):
    """A change of basis for the channels, and the noise in it. Arrays start with the image."""

    #: (image, channel). A component is ``rotation @ ((value - origin) / scale)``.
    origin: HostArray
    scale: HostArray
    #: (image, component, channel), orthogonal.
    rotation: HostArray
    #: (image, channel, knot): the noise's variance against ``(value - origin) / scale``.
    brightness: HostArray
    variance: HostArray
    #: (image, *cells): a factor on the variance, over the whole image.
    field: HostArray
    #: (image, component, *frequencies): the power spectrum of noise whose variance is 1.
    power: HostArray

    def of(self, pixels: Native) -> Native:
        return self.of_change(pixels - each_channel(self.origin, pixels))

    def sigma_at(self, pixels: Native) -> Native:
        """Return the noise of each value, from its brightness. There must be a single tile."""
        scale = each_channel(self.scale, pixels)
        rows = ((pixels - each_channel(self.origin, pixels)) / scale).reshape(*self.scale.shape, -1)
        variance = Curve(self.brightness, self.variance).at(rows).reshape(pixels.shape)
        return np.sqrt(variance + TINY) * scale

    def of_change(self, change: Native) -> Native:
        return mixed(self.rotation / self.scale[:, None], change)

    def change_from(self, components: Native) -> Native:
        return mixed(self.rotation.swapaxes(1, 2) * self.scale[..., None], components)


def each_channel(numbers: HostArray, pixels: Native) -> Native:
    """From (image, channel), to broadcast against `pixels`."""
    shape = len(numbers), 1, -1, *[1] * (pixels.ndim - 3)
    return bulk.beside(pixels, numbers.astype(pixels.dtype).reshape(shape))


def mixed(matrix: HostArray, pixels: Native) -> Native:
    """Multiply the channels by each image's matrix."""
    if pixels.shape[2] == 1:
        return pixels * each_channel(matrix, pixels)
    rows = pixels.reshape(*pixels.shape[:3], -1)
    factors = np.ascontiguousarray(matrix[:, None], pixels.dtype)
    product = bulk.product(factors, rows, threadless=True)
    return product.reshape(pixels.shape)


class Place(NamedTuple):
    """Where some tiles lie."""

    #: (tile, axis), in an image of shape `space`.
    corners: HostArray
    space: tuple[int, ...]
    spacing: tuple[float, ...]


def _strengths(sides: Sequence[int], spacing: Sequence[float]) -> HostArray:
    """(gain, *block). They are 0 for a block's mean, which is kept."""
    frequencies = [
        np.pi * np.arange(side) / side * min(spacing) / step
        for side, step in zip(sides, spacing, strict=True)
    ]
    squared = reduce(np.add.outer, map(np.square, frequencies))
    return np.array([strength * np.exp(width**2 * squared) for strength, width in GAINS]) * (
        squared > 0
    )


class WienerFilter:
    """With blocks of one size. `data` and `pilot` are components."""

    def __init__(
        self,
        backend: Backend,
        components: Components,
        place: Place,
        block: Sequence[int],
        data: Native,
        pilot: Native,
    ) -> None:
        self._backend, self._dtype = backend, data.dtype
        self._dct = dct = SlidingDCT(block, data.shape[3:], place.corners[0].tolist(), place.space)
        self._data, self._pilot = dct.forward(backend, data), dct.forward(backend, pilot)
        spectrum = expected_energies(components.power, [axis.basis for axis in dct.axes])
        self._noise = BlockNoise(
            level=self._level(components, place).repeat(dct.sides[-1], axis=-1),
            spectrum=self._for_a_row_of_blocks(spectrum[:, None]),
            strengths=self._for_a_row_of_blocks(_strengths(dct.sides, place.spacing)),
        )

    def _uploaded(self, table: HostArray) -> Any:
        return self._backend.upload(np.ascontiguousarray(table, self._dtype))

    def _for_a_row_of_blocks(self, table: HostArray) -> Native:
        return np.tile(self._uploaded(table), self._dct.counts[-1])

    def _level(self, components: Components, place: Place) -> Native:
        """The variance of each block, from the pilot's brightness there and from its place."""
        means = mixed(components.rotation.swapaxes(1, 2), self._dct.block_means(self._pilot))
        by_channel = means.swapaxes(1, 2)
        curve = Curve(components.brightness, components.variance)
        level = curve.at(by_channel.reshape(*by_channel.shape[:2], -1))
        level = level.reshape(by_channel.shape).swapaxes(1, 2).astype(self._dtype, order="C")
        level = mixed(np.square(components.rotation), level)
        if (components.field != 1).any():
            along = zip(place.corners.T, self._dct.axes, strict=True)
            centres = [corners[:, None] + axis.centres for corners, axis in along]
            field = bulk.beside(level, np.ascontiguousarray(components.field))
            level *= field_at(field, centres, place.space)[:, :, None]
        return level

    def residual(self, shares: HostArray) -> Native:
        """What a mixture of the gains removes. `shares` is (image, component, gain)."""
        backend = self._backend
        removed = backend.wiener_residual(
            self._data, self._pilot, self._noise, self._uploaded(shares)
        )
        return self._dct.inverse(backend, removed)
