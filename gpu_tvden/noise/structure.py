"""Whether a pattern is unlike noise, by a few statistics that owe nothing to the network.

Noise is independent values that have passed through a filter. Linear prediction from the neighbours
undoes the filter, so the errors of that prediction should be independent and about Gaussian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, HostArray, Native
from gpu_tvden.backends import bulk

# Prediction leaves more than this share of white noise.
_WHITE = 0.96
# Sparse counts have two levels too, but one of them is far rarer than this skewness allows.
_MOST_SKEWNESS = 1.5
_LAGS_IN_SIGNALS, _LAGS = 4, 2


class Limits(NamedTuple):
    """How far each statistic of `Structure` may go in noise."""

    least_unpredicted: float
    most_kurtosis: float
    most_clustering: float
    least_spread: float


#: Real noise from phones and microscopes, with its clipping and demosaicing, reached 0.28, 9.3,
#: 0.31 and 1.04. Of 67 samples of it, 2 passed the nearer limits.
LIMITS_OF_NOISE = Limits(0.1, 12, 0.4, 0.75)
LIMITS_OF_USUAL_NOISE = Limits(0.2, 6.5, 0.25, 1.0)


class Structure(NamedTuple):
    """For each image."""

    #: The share of the variance that prediction leaves. It is small for waves and smooth blobs.
    unpredicted: Floats
    #: Of what prediction leaves: the kurtosis, and the correlation of neighbouring magnitudes. Both
    #: are high where there are edges and points.
    kurtosis: Floats
    clustering: Floats
    #: Pearson's ``kurtosis - skewness**2 - 1`` of the values: 2 for Gaussian and Poisson noise, and
    #: 0 for just two levels.
    spread: Floats
    skewness: Floats

    def is_beyond(self, limits: Limits) -> Flags:
        has_two_levels = self.spread < limits.least_spread
        is_odd = (self.kurtosis > limits.most_kurtosis) | (self.clustering > limits.most_clustering)
        is_odd |= has_two_levels | (self.unpredicted < limits.least_unpredicted)
        is_balanced = abs(self.skewness) < _MOST_SKEWNESS
        return np.where(self.unpredicted < _WHITE, is_odd, has_two_levels & is_balanced)


def centred(values: Native) -> Native:
    """(image, tile, channel, *space), less the mean of each channel."""
    sums = bulk.summed(
        bulk.summed(values.reshape(*values.shape[:3], -1), -1, np.float64), 1, np.float64
    )
    means = (sums * (values.shape[2] / values[0].size)).astype(values.dtype)
    return values - means.reshape(len(values), 1, -1, *[1] * (values.ndim - 3))


def _neighbours(shape: tuple[int, ...]) -> HostArray:
    """(neighbour, axis): the offsets of a pixel itself, and of some that come before it."""
    steps = np.eye(len(shape), dtype=int)[np.array(shape) > 2 * _LAGS_IN_SIGNALS]
    lags = range(1, 1 + (_LAGS if len(steps) > 1 else _LAGS_IN_SIGNALS))
    offsets = [np.zeros(len(shape), int), *(-lag * step for step in steps for lag in lags)]
    if len(steps) > 1:
        offsets += [-steps[-2] - steps[-1], -steps[-2] + steps[-1]]
    return np.array(offsets)


def _prediction_errors(values: Native) -> Native:
    """What least squares on its neighbours leaves of each value that has them all."""
    shape, offsets = values.shape[3:], _neighbours(values.shape[3:])
    starts, ends = -offsets.min(axis=0), shape - offsets.max(axis=0)
    shifted = [values[..., *map(slice, starts + each, ends + each)] for each in offsets]
    rows = np.stack(shifted, axis=1).reshape(len(values), len(offsets), -1)
    products = bulk.mean_products(rows, rows)
    of_others = products[:, 1:, 1:] + 1e-5 * np.eye(len(offsets) - 1)
    factors = np.linalg.solve(of_others, products[:, 1:, :1])[..., 0]
    errors = shifted[0]
    for factor, neighbour in zip(factors.T, shifted[1:], strict=True):
        errors = errors - bulk.each_image(factor, neighbour) * neighbour
    return errors


def _clustering(errors: Native) -> Floats:
    sizes = np.abs(errors)
    sizes -= bulk.each_image(bulk.image_means(sizes), sizes)
    products = [np.zeros(len(sizes))]
    for axis in range(3, sizes.ndim):
        if sizes.shape[axis] > 1:
            before = (slice(None),) * axis
            products.append(bulk.image_means(sizes[*before, 1:] * sizes[*before, :-1]))
    return np.max(products, axis=0) / (bulk.image_means(np.square(sizes)) + 1e-30)


def structure_of(values: Native) -> Structure:
    """Measure (image, tile, channel, *space), whose values are of about order 1, in float32."""
    values = centred(values)
    values /= bulk.each_image(np.sqrt(bulk.image_means(np.square(values))) + 1e-15, values)
    squares, errors = np.square(values), _prediction_errors(values)
    skewness, kurtosis = bulk.image_means(squares * values), bulk.image_means(squares * squares)
    unpredicted = bulk.image_means(np.square(errors))
    return Structure(
        unpredicted=unpredicted,
        kurtosis=bulk.image_means(np.square(np.square(errors))) / (unpredicted**2 + 1e-30),
        clustering=_clustering(errors),
        spread=kurtosis - skewness**2 - 1,
        skewness=skewness,
    )
