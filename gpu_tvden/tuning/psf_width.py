"""Whether an image has detail along an axis that its PSF would have removed.

A scene's power falls with frequency, or stays level for points. So the image's power, less the
noise's and over the blur's, must not rise. A PSF that is too narrow cannot be told from a smooth
scene, and only leaves some blur.
"""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, Native
from gpu_tvden.backends import bulk

_BANDS, _SHORTEST = 16, 12
# A rise that no scene has, and how far above the noise a band must be to count.
_RISE, _ABOVE_NOISE = 7.0, 1.0


def _banded(power: Floats) -> Floats:
    """Leave out the two lowest frequencies, which the window fills with the mean."""
    bands = np.array_split(power[..., 2:], min(_BANDS, power.shape[-1] - 2), axis=-1)
    return np.stack([band.mean(axis=-1) for band in bands], axis=-1)


def _line_spectra(lines: Native) -> Floats:
    """From (image, line, place) to (image, frequency)."""
    length = lines.shape[-1]
    window = bulk.beside(lines, np.hanning(length + 2)[1:-1].astype(lines.dtype))
    spectra = bulk.transformed("rfftn", lines * window, range(2, 3))
    return bulk.sums(np.square(np.abs(spectra)).swapaxes(1, 2).copy())[..., 0]


def is_too_wide(tiles: Native, psf: Floats, axis: int) -> Flags:
    """For each image of (image, tile, 1, *space), whose range is about 1."""
    length = tiles.shape[3 + axis]
    if length < _SHORTEST:
        return np.zeros(len(tiles), bool)
    power = _banded(_line_spectra(np.moveaxis(tiles, 3 + axis, -1).reshape(len(tiles), -1, length)))
    noise = power.min(axis=1, keepdims=True)
    # The light within one line of the PSF is what passes the most: that of a scene of points.
    lines = np.moveaxis(psf, axis, -1).reshape(-1, psf.shape[axis])
    waves = np.exp(-2j * np.pi * np.outer(np.arange(lines.shape[1]), np.fft.rfftfreq(length)))
    passed = _banded(np.square(np.abs(lines @ waves)).sum(axis=0))
    scene = (power - noise) / (passed + 1e-12 * passed.max())
    is_clear = power > (1 + _ABOVE_NOISE) * noise
    least = np.minimum.accumulate(np.where(is_clear, scene, np.inf), axis=1)
    return np.asarray((is_clear & (scene > _RISE * least)).any(axis=1))
