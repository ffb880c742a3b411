"""What `deconvolve` measures in each channel, and the weight that follows with no trial.

The loss's gradient has noise of about ``|psf| sigma / level``, at the level where most of the light
is. The prior's factor is a share of that, which grows with the noise and falls with the image's
slopes. The weight multiplies it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import Flags, Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.models.deconvolution import CALIBRATION, DeconvolutionModel
from gpu_tvden.noise.camera import VarianceLine, variance_line
from gpu_tvden.solvers.deconvolution import saturated
from gpu_tvden.solvers.problem import Parameters
from gpu_tvden.tuning.assumed_noise import AssumedNoise, MeasuredNoise
from gpu_tvden.tuning.doubts import PSF_TOO_WIDE
from gpu_tvden.tuning.evidence import Evidence
from gpu_tvden.tuning.psf_width import is_too_wide
from gpu_tvden.tuning.rules.base import Choice, Rule

# That share, by the number of axes, is one of these times a power of the noise over the slope.
# They were fitted on the examples of ``benchmarks/deconvolution.py``.
_SHARES, _POWER = {1: 1.3, 2: 0.84, 3: 0.5}, 0.7
# The limits of `_steepness` in those examples. Beyond them it is mostly noise.
_STEEPNESS = 0.04, 0.6
# The share of the values that may be dead pixels, or the tail of the read noise.
_OUTLIERS = 1e-3
_ORDERED = 1 << 16
# With the zero level so many ranges below the values, the Poisson loss is as good as squared.
_DEEPEST_ZERO = 10.0
# The zero level is uncertain by this share of its distance from the values.
_DOUBT_OF_ZERO = 0.25
# Below this share of the brightness, the PSF's own error matters more than the noise.
_LEAST_NOISE = 2e-3


def _of_channel(values: Floats | None, channel: int) -> float | None:
    return None if values is None else float(values[channel])


def _least_and_dark(rows: Native) -> tuple[Floats, Floats]:
    """Return the least value but for outliers, and that of the darkest twentieth."""
    ordered = bulk.in_order(rows[:, :: rows.shape[1] // _ORDERED | 1])
    places = (np.array([_OUTLIERS, 0.05]) * ordered.shape[1]).astype(np.intp)
    least, dark = to_host(bulk.picked(ordered, places)).astype(np.float64).T
    return least, dark


def _brightness(rows: Native, floor: Floats, span: Floats) -> Floats:
    """The mean height above the floor, weighted by itself."""
    heights = np.maximum(rows - bulk.each_image(floor, rows), 0) / bulk.each_image(span, rows)
    total = bulk.sums(heights)[:, 0]
    return span * np.where(total > 0, bulk.sums(heights * heights)[:, 0] / (total + 1e-300), 1)


def _steepness(tiles: Native, floor: Floats, span: Floats) -> Floats:
    """The RMS slope within a plane, over the RMS height. An empty field hardly changes it.

    White noise adds as much to differences over two pixels as over one, and so cancels.
    """
    heights = (tiles - bulk.each_image(floor, tiles)) / bulk.each_image(span, tiles)
    rises = [np.zeros(len(tiles))]
    for axis in range(3, tiles.ndim)[-2:]:
        if (lines := np.moveaxis(heights, axis, -1)).shape[-1] > 2:
            far, near = (lines[..., 2:] - lines[..., lag : lag - 2] for lag in (0, 1))
            rises.append(bulk.image_means(far * far - near * near))
    slope = np.sum(rises, axis=0) / max(len(rises) - 1, 1)
    return np.sqrt(slope.clip(0) / (bulk.image_means(heights * heights) + 1e-30)).clip(*_STEEPNESS)


class DeconvolutionRule(Rule[DeconvolutionModel]):
    def completed(self, given: Parameters, evidence: Evidence, noise: AssumedNoise) -> Parameters:
        assert given.edge_scale is not None
        weight, sigma, extra = self.choose(evidence, noise, given.edge_scale)
        weight = weight if given.weight is None else given.weight
        return replace(given, weight=weight, noise_sigma=sigma, extra=extra)

    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        images, channels = len(edge_scale), evidence.samples.channels
        extra, variance = np.zeros((images, channels), CALIBRATION), np.zeros(images)
        for channel in range(channels):
            alone = evidence.of_channel(channel)
            gain = _of_channel(self.model.camera_gain, channel)
            if self.request.gives_noise:
                fit = noise.model()
                line = variance_line(fit, channel, gain)
            else:
                fit = MeasuredNoise(alone, self.objective).fitted()
                line = variance_line(fit, 0, gain)
            self._calibrate(extra[:, channel], alone, line, channel)
            self._doubt_psf(evidence, alone, channel, extra[:, channel]["is_noisy"])
            variance += fit.sigma**2 / channels
        return Choice(np.ones(images), np.sqrt(variance), extra)

    def _doubt_psf(
        self, evidence: Evidence, alone: Evidence, channel: int, is_noisy: Flags
    ) -> None:
        """Without noise, rounding would pass for detail. So would the rim of a saturated spot."""
        psf, tiles, extent = self.model.psf_of(channel), alone.samples.values, alone.extent
        tiles = (tiles - bulk.each_image(extent.low, tiles)) / bulk.each_image(extent.spread, tiles)
        at_top = saturated(tiles, is_noisy).reshape(len(tiles), -1)
        can_tell = is_noisy & (bulk.counts(at_top)[:, 0] == 0)
        for axis, doubt in zip(reversed(range(psf.ndim)), reversed(PSF_TOO_WIDE), strict=False):
            evidence.doubt(doubt, is_too_wide(tiles, psf, axis) & can_tell)

    def _calibrate(
        self, record: HostArray, evidence: Evidence, line: VarianceLine, channel: int
    ) -> None:
        model, extent = self.model, evidence.extent
        rows = evidence.samples.values.reshape(len(record), -1)
        span = np.where(extent.high > extent.low, extent.high - extent.low, 1)
        least, dark = _least_and_dark(rows)
        offset, background = (
            _of_channel(values, channel) for values in (model.camera_offset, model.background)
        )
        if offset is None:
            zero = np.clip(line.zero, least - _DEEPEST_ZERO * span, least)
            bound = zero - _DOUBT_OF_ZERO * (dark - zero)
        else:
            zero, bound = np.minimum(offset, least), np.full(len(least), offset)
        bound = np.maximum(bound, 0) if background is None else np.full(len(least), background)

        floor = np.maximum(bound, least)
        brightness = _brightness(rows, floor, span)
        level = floor + brightness
        variance = line.at(level)
        if offset is not None and model.camera_gain is not None:
            variance = line.gain * (level - offset)
        sigma = np.sqrt(np.maximum(variance, (_LEAST_NOISE * brightness) ** 2))
        record["zero"], record["bound"], record["floor"] = zero, bound - zero, floor - zero
        record["brightness"], record["is_noisy"] = brightness, sigma > _LEAST_NOISE * brightness
        slope = brightness * _steepness(evidence.samples.values, floor, span)
        share = _SHARES[min(len(model.spacing), 3)] * (sigma / slope) ** _POWER
        # Differences along a coarse axis count for less, which must not weaken the whole prior.
        share /= np.mean(np.square(min(model.spacing) / np.array(model.spacing)))
        record["strength"] = share * np.linalg.norm(model.psf_of(channel)) * sigma / (level - zero)
