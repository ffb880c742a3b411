"""What is known about the noise of each image of a batch."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, HostArray
from gpu_tvden.noise.level import Curve

_EXPLAINED_SHARE = 0.5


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
    #: The RMS of an even grain over the image, whether noise or detail. 0 if there is none.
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
    def is_ambiguous(self) -> Flags:
        """Whether the fit leaves most of an even grain unexplained."""
        return self.sigma < _EXPLAINED_SHARE * self.unexplained

    def take(self, index: HostArray) -> NoiseModel:
        """The images that an index or a mask picks."""
        names = (entry.name for entry in fields(self) if entry.name != "space")
        return replace(self, **{name: getattr(self, name)[index] for name in names})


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
