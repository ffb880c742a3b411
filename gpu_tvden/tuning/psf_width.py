"""Whether an image has detail along an axis that its PSF would have removed.

A scene's power falls with frequency, or stays level for points. So the image's power, less the
noise's and over the blur's, must not rise. A PSF that is too narrow cannot be told from a smooth
scene, and only leaves some blur.
"""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, Native
from gpu_tvden.backends import bulk

_BANDS, _ENVELOPE, _SHORTEST = 16, 3, 16
# A rise that no scene has, and how far above the noise a band must be to count.
_RISE, _ABOVE_NOISE = 4.0, 0.7
_SCATTERS = 8.0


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


def _samples(lines: Native) -> Floats:
    """(image, 1): about how many independent values a band has. Each counts by its variance."""
    values = lines.reshape(len(lines), -1)
    return bulk.sums(values) ** 2 / (bulk.sums(values * values) + 1e-30) / (4 * _BANDS) + 1e-30


def is_too_wide(tiles: Native, psf: Floats, axis: int) -> Flags:
    """For each image of (image, tile, 1, *space), which runs from 0 to about 1."""
    from scipy import ndimage

    length = tiles.shape[3 + axis]
    if length < _SHORTEST:
        return np.zeros(len(tiles), bool)
    lines = np.moveaxis(tiles, 3 + axis, -1).reshape(len(tiles), -1, length)
    power = _banded(_line_spectra(lines))
    noise = power.min(axis=1, keepdims=True)
    # The light within one line of the PSF is what passes the most: that of a scene of points.
    taps = np.moveaxis(psf, axis, -1).reshape(-1, psf.shape[axis])
    waves = np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[1]), np.fft.rfftfreq(length)))
    passed = _banded(np.square(np.abs(taps @ waves)).sum(axis=0))
    # Either spectrum may have zeros, as that of a disc does, so both are taken by their envelopes.
    passed = np.maximum.accumulate(passed[::-1])[::-1]
    scene = (power - noise) / (passed + 1e-12 * passed.max())
    # Light that is confined to a few lines makes the spectrum scatter more.
    is_clear = power > (1 + _ABOVE_NOISE + _SCATTERS / np.sqrt(_samples(lines))) * noise
    envelope = ndimage.maximum_filter1d(scene, _ENVELOPE, axis=1)
    least = np.minimum.accumulate(np.where(is_clear, envelope, np.inf), axis=1)
    return np.asarray((is_clear & (scene > _RISE * least)).any(axis=1))
