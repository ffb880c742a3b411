"""What is known about the noise of each image of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, HostArray, Native
from gpu_tvden.backends import bulk

#: Keeps quotients and logarithms finite. Variances are in units of the image's range, squared.
TINY = 1e-30
_EXPLAINED_SHARE = 0.5


class Curve(NamedTuple):
    """Piecewise linear, with knots of shape (image, channel, knot)."""

    brightness: HostArray
    variance: HostArray

    def at(self, brightness: Native) -> Native:
        """The variance for values of shape (image, channel, any)."""
        return bulk.interpolated(brightness, self.brightness, self.variance)


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseModel:
    """The noise is ``unit * sqrt(curve(brightness) * field(place))`` times a stationary pattern.

    The pattern is a sum of independent components, each a mix of the channels with a spectrum of
    its own. Every array starts with the image.
    """

    #: The RMS noise of the data that was fitted, in its units.
    sigma: Floats
    #: The curve's brightness is ``(value - origin) / unit``.
    origin: Floats
    unit: Floats
    #: (image, channel, knot)
    brightness: HostArray
    variance: HostArray
    #: (image, *cells), over an image of shape `space`.
    field: HostArray
    space: tuple[int, ...] | None
    #: (image, channel, component), orthogonal.
    mixing: HostArray
    #: (image, component, *block): the mean energy of each DCT coefficient of a block.
    spectrum: HostArray
    #: The RMS of a grain that may be noise or detail, where that matters. Otherwise 0.
    unexplained: Floats
    #: Whether the data had too few values for a fit to be trusted.
    too_small: Flags

    @property
    def curve(self) -> Curve:
        return Curve(self.brightness, self.variance)

    @property
    def is_correlated(self) -> Flags:
        energies = self.spectrum.reshape(*self.spectrum.shape[:2], -1)
        return (np.ptp(energies, axis=-1) > 1e-6 * energies[..., 0]).any(axis=1)

    @property
    def pattern_variance(self) -> HostArray:
        """(image, channel)"""
        return pattern_variance(self.mixing, self.spectrum)

    @property
    def is_ambiguous(self) -> Flags:
        """Whether the fit leaves much of a grain unexplained."""
        return self.sigma < _EXPLAINED_SHARE * self.unexplained

    def is_beyond(self, low: Floats, high: Floats) -> Flags:
        """Whether a range of values reaches further outside the fitted one than that is wide."""
        # The last knot only carries the curve on, and the one before it is the brightest value.
        width = self.unit * self.brightness[..., -2:].min(axis=-1).max(axis=1)
        return (low < self.origin - width) | (high > self.origin + 2 * width)

    def scaled(self, factor: Floats) -> NoiseModel:
        variance = self.variance * np.square(factor)[:, None, None]
        return replace(self, sigma=self.sigma * factor, variance=variance)

    def take(self, index: HostArray) -> NoiseModel:
        """The images that an index or a mask picks."""
        names = (entry.name for entry in fields(self) if entry.name != "space")
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    @classmethod
    def joined(cls, parts: Sequence[NoiseModel], order: HostArray) -> NoiseModel:
        """The images of several models, in this order."""
        names = [entry.name for entry in fields(cls) if entry.name != "space"]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(space=parts[0].space, **arrays).take(order)


def pattern_variance(mixing: HostArray, spectrum: HostArray) -> HostArray:
    of_components = spectrum.reshape(*spectrum.shape[:2], -1).mean(axis=-1)
    return (np.square(mixing) * of_components[:, None]).sum(axis=-1)


def white_noise(sigma: Floats, channels: int, axes: int) -> NoiseModel:
    images = len(sigma)
    return NoiseModel(
        sigma=sigma,
        origin=np.zeros(images),
        unit=np.where(sigma > 0, sigma, 1),
        brightness=np.zeros((images, channels, 1)),
        variance=np.ones((images, channels, 1)) * (sigma > 0)[:, None, None],
        field=np.ones((images, *[1] * axes)),
        space=None,
        mixing=np.broadcast_to(np.eye(channels), (images, channels, channels)),
        spectrum=np.ones((images, channels, *[1] * axes)),
        unexplained=np.zeros(images),
        too_small=np.zeros(images, bool),
    )
