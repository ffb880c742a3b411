"""How good a weight is, judged without the clean image. Lower is better."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray

#: Takes (image, tile, channel, *space), the images' indices and a weight for each.
Denoiser: TypeAlias = Callable[[HostArray, HostArray, Floats], HostArray]
#: Takes the indices of some images, and a weight for each.
Score: TypeAlias = Callable[[HostArray, Floats], Floats]

_PROBE_SIZE = 0.05
_MOST_REMOVED = 1.25


def _per_image(values: Floats, like: HostArray) -> HostArray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _means(x: HostArray) -> Floats:
    return x.reshape(len(x), -1).mean(axis=1, dtype=np.float64)


def sure(samples: HostArray, denoise: Denoiser, sigma: Floats) -> Score:
    """Stein's unbiased estimate of the mean squared error, over ``sigma**2``.

    The denoiser's divergence comes from its response to one small random probe.
    """
    tiles = samples.shape[1]
    signs = np.random.default_rng(0x5E).integers(0, 2, samples.shape[1:], np.int8) * 2 - 1
    unit = _per_image(sigma, samples).astype(samples.dtype)
    pairs = np.concatenate([samples, samples + _PROBE_SIZE * unit * signs], axis=1)

    def score(indices: HostArray, weights: Floats) -> Floats:
        chosen = pairs if len(indices) == len(pairs) else pairs[indices]
        results = denoise(chosen, indices, weights)
        plain, probed, size = results[:, :tiles], results[:, tiles:], unit[indices]
        misfit = _means(np.square((plain - chosen[:, :tiles]) / size))
        return misfit + 2 * _means((probed - plain) / size * signs) / _PROBE_SIZE - 1

    return score


def cumulative_periodogram(residuals: HostArray) -> Floats:
    """The NCP of each image of (image, tile, channel, *space), by rising radial frequency.

    That of white noise follows the straight line from 0 to 1.
    """
    from scipy import fft

    space = residuals.shape[3:]
    peak = np.abs(residuals).reshape(len(residuals), -1).max(axis=1)
    scaled = residuals / _per_image(np.where(peak > 0, peak, 1), residuals)
    spectrum = fft.rfftn(scaled, axes=range(3, residuals.ndim))
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=(1, 2)).reshape(len(residuals), -1)
    waves = np.ix_(*map(fft.fftfreq, space[:-1]), fft.rfftfreq(space[-1]))
    order = np.argsort(np.ravel(sum(wave**2 for wave in waves)), kind="stable")[1:]
    running = np.cumsum(power[:, order], axis=1, dtype=np.float64)
    return running / np.fmax(running[:, -1:], 1e-300)


def whiteness(samples: HostArray, denoise: Denoiser, sigma: Floats | None = None) -> Score:
    """The mean distance of the residual's NCP from that of white noise.

    The fine detail of a clean image can look white too. With `sigma`, removing much more than the
    noise counts against a weight.
    """

    def score(indices: HostArray, weights: Floats) -> Floats:
        chosen = samples[indices]
        residuals = denoise(chosen, indices, weights) - chosen
        ncp = cumulative_periodogram(residuals)
        distance = np.abs(ncp - np.arange(1, ncp.shape[1] + 1) / ncp.shape[1]).mean(axis=1)
        if sigma is None:
            return distance
        removed = np.sqrt(_means(np.square(residuals / _per_image(sigma[indices], residuals))))
        return distance + np.maximum(removed - _MOST_REMOVED, 0)

    return score
