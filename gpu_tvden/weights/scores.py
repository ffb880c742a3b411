"""How good a weight is, judged without the clean image. Lower is better."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpu_tvden.arrays.sampling import per_image
from gpu_tvden.arrays.types import Floats, HostArray
from gpu_tvden.noise.probe import Probe

#: Takes (image, tile, channel, *space), the images' indices and a weight for each.
Denoiser: TypeAlias = Callable[[HostArray, HostArray, Floats], HostArray]
#: Takes the indices of some images, and a weight for each.
Score: TypeAlias = Callable[[HostArray, Floats], Floats]

#: The probe is added at this share of the noise's strength.
PROBE_SIZE = 0.05
_MOST_REMOVED = 1.25


def _means(x: HostArray) -> Floats:
    return x.reshape(len(x), -1).mean(axis=1).astype(np.float64)


def with_probed_copy(samples: HostArray, probe: Probe) -> HostArray:
    """Each image's tiles, followed by the same with the probe added."""
    size = per_image(PROBE_SIZE * probe.sigma, samples).astype(samples.dtype)
    return np.concatenate([samples, samples + size * probe.values], axis=1)


def sure(pairs: HostArray, denoise: Denoiser, probe: Probe) -> Score:
    """Stein's unbiased estimate of the mean squared error, over the noise's variance.

    For noise of covariance C and a denoiser with Jacobian J, the error is
    ``|u - f|**2 + 2 trace(C J) - trace(C)``. The response to a probe of covariance C gives the
    middle term.
    """
    tiles = pairs.shape[1] // 2
    unit = per_image(probe.sigma, pairs).astype(pairs.dtype)

    def score(indices: HostArray, weights: Floats) -> Floats:
        some = slice(None) if len(indices) == len(pairs) else indices
        chosen = pairs[some]
        results = denoise(chosen, indices, weights)
        plain, probed = results[:, :tiles], results[:, tiles:]
        misfit = (plain - chosen[:, :tiles]) / unit[some]
        response = (probed - plain) / unit[some]
        misfit *= misfit
        response *= probe.values[some]
        return _means(misfit) + 2 * _means(response) / PROBE_SIZE - 1

    return score


def cumulative_periodogram(residuals: HostArray) -> Floats:
    """The NCP of each image of (image, tile, channel, *space), by rising radial frequency.

    That of white noise follows the straight line from 0 to 1.
    """
    from scipy import fft

    space = residuals.shape[3:]
    peak = np.abs(residuals).reshape(len(residuals), -1).max(axis=1)
    scaled = residuals / per_image(np.where(peak > 0, peak, 1), residuals)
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
        removed = np.sqrt(_means(np.square(residuals / per_image(sigma[indices], residuals))))
        return distance + np.maximum(removed - _MOST_REMOVED, 0)

    return score
