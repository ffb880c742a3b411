"""The three losses of TV, each with its units and its closed forms.

Their values and proximal maps are in ``kernels/math/terms.cuh``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpu_tvden.arrays.messages import setting
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.records import LossCode


@dataclass(frozen=True)
class Loss:
    """The squared loss, ``(u - f)**2 / 2``. The others override what differs."""

    name: ClassVar[str] = "squared"
    code: ClassVar[LossCode] = LossCode.SQUARED
    #: Only then has the weight the image's unit, and the duality gap bounds the distance.
    is_quadratic: ClassVar[bool] = True
    #: Whether it is for impulses, which may lie any distance from the answer.
    is_robust: ClassVar[bool] = False
    #: Whether its values are counts, whose variance is their mean.
    is_for_counts: ClassVar[bool] = False
    #: Deblurring's default `tol` with free borders, whose outermost pixels settle last.
    free_border_tol: ClassVar[float] = 1e-2

    def check_values(self, least: HostArray) -> None:
        """Refuse an image with these least values, if the loss is not defined there."""

    def unit(self, mean: Floats, spread: Floats) -> Floats:
        """Times a weight, this gives the one that would act alike with the squared loss."""
        return np.ones(len(mean))

    def from_squared(self, weight: Floats, mean: Floats | float, least_mean: Floats) -> Floats:
        """A first guess for this loss, from one for the squared loss."""
        return weight

    def steepest_slope(self, low: Floats, high: Floats, means: HostArray) -> Floats:
        """Of the loss at its best constant. `means` is (image, channel)."""
        return high - low

    def best_constant(self, f: Native, known: Native, counts: HostArray) -> HostArray:
        """For each row, from its `counts` known values."""
        return bulk.sums(f * known) / np.maximum(counts, 1)


@dataclass(frozen=True)
class AbsoluteLoss(Loss):
    """``|u - f|``. Its minima are the flattest."""

    name, code = "absolute", LossCode.ABSOLUTE
    is_quadratic, is_robust = False, True
    free_border_tol = 4e-3

    def unit(self, mean: Floats, spread: Floats) -> Floats:
        """A weight of 1 converges as fast as the squared loss does at this share of the spread."""
        return 0.4 * spread

    def steepest_slope(self, low: Floats, high: Floats, means: HostArray) -> Floats:
        return np.ones(len(low))

    def best_constant(self, f: Native, known: Native, counts: HostArray) -> HostArray:
        return np.where(counts, bulk.medians(np.where(known > 0, f, np.inf), counts), 0)


@dataclass(frozen=True)
class PoissonLoss(Loss):
    """``u - f log u``. Its curvature is 1 over the count."""

    name, code = "poisson", LossCode.POISSON
    is_quadratic, is_for_counts = False, True
    free_border_tol = 4e-3

    def check_values(self, least: HostArray) -> None:
        if (least < 0).any():
            raise ValueError(
                f"{setting('loss', 'poisson')} needs counts, but the image has negative values, "
                f"down to {least.min():.6g}. Clip them at 0, or use the squared loss"
            )

    def unit(self, mean: Floats, spread: Floats) -> Floats:
        return mean

    def from_squared(self, weight: Floats, mean: Floats | float, least_mean: Floats) -> Floats:
        return weight / np.maximum(mean, least_mean)

    def steepest_slope(self, low: Floats, high: Floats, means: HostArray) -> Floats:
        return high / np.where(means > 0, means, np.inf).min(axis=1)


LOSSES = {loss.name: loss for loss in (Loss(), AbsoluteLoss(), PoissonLoss())}
