"""A camera's line of variance against value, from a fit of its noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Floats
from gpu_tvden.noise.model import NoiseModel


class VarianceLine(NamedTuple):
    """For each image: its slope, which is the gain, and a point on it."""

    gain: Floats
    value: Floats
    variance: Floats

    def at(self, value: Floats) -> Floats:
        return self.variance + self.gain * (value - self.value)

    @property
    def zero(self) -> Floats:
        """Where it reaches 0: the offset, less the read noise's variance over the gain."""
        depth = np.full(len(self.gain), np.inf)
        return self.value - np.divide(self.variance, self.gain, out=depth, where=self.gain > 0)


def variance_line(noise: NoiseModel, channel: int, gain: float | None) -> VarianceLine:
    """Fit it to the curve's knots by weighted least squares. A given `gain` is kept."""
    # The outer knots only carry the curve on.
    inner = slice(1, -1) if noise.brightness.shape[-1] > 2 else slice(None)
    unit = noise.unit[:, None]
    values = noise.origin[:, None] + unit * noise.brightness[:, channel, inner]
    variances = unit**2 * noise.variance[:, channel, inner] * noise.pattern_variance[:, [channel]]
    largest = variances.max(axis=1, keepdims=True)
    shares = 1 / (variances / np.where(largest > 0, largest, 1) + 1e-6)
    value, variance = (np.average(x, 1, shares) for x in (values, variances))
    if gain is not None:
        return VarianceLine(np.full(len(value), gain), value, variance)
    centred = values - value[:, None]
    scatter = np.average(centred**2, 1, shares)
    slope = np.average(centred * variances, 1, shares) / np.where(scatter > 0, scatter, np.inf)
    return VarianceLine(slope.clip(0), value, variance)
