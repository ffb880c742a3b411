"""What the kinds of total variation share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.figures import Figure
from gpu_tvden.arrays.source import Source
from gpu_tvden.arrays.unwrapping import is_dask
from gpu_tvden.backends.protocol import Loss
from gpu_tvden.models.base import (
    Guess,
    Model,
    Scene,
    Weight,
)
from gpu_tvden.models.problem import Scales


@dataclass(frozen=True, kw_only=True, eq=False)
class TotalVariation(Model):
    knee_power = 2

    isotropic: bool
    #: Whether no spacing was given.
    in_pixels: bool = True

    @property
    def weight_power(self) -> int:  # type: ignore[override]
        return int(self.term.loss == Loss.SQUARED)

    def first_guess(self, scene: Scene) -> Guess:
        unit = min(self.spacing) * np.sqrt(scene.channels)
        return Guess(0.55 * scene.sigma * unit * np.sqrt(2 / len(self.spacing)), ratio=1.6)

    @property
    def lone_pixel_weight(self) -> float:
        slopes = [1 / h for h in self.spacing]
        return 1 / (sum(slopes) + (math.hypot(*slopes) if self.isotropic else sum(slopes)))

    def needs_float64(self, scales: Scales) -> Figure:
        slope = np.sqrt(scales.knee)
        is_sharp = (slope > 0) & (scales.weight > 2e3 * slope * min(self.spacing) ** 2)
        return super().needs_float64(scales) | is_sharp

    def check_weight(self, weight: Weight, source: Source) -> None:
        """A weight below 1 on integers is a habit from libraries that rescale to [0, 1]."""
        layout, dtype = source.layout, source.array.dtype
        if dtype.kind not in "iu" or not isinstance(weight, float) or not 0 < weight < 1:
            return
        if not self.in_pixels or is_dask(source.array) or layout.images * layout.values == 0:
            return
        middle = tuple(slice(max(n // 2 - 64, 0), n // 2 + 64) for n in layout.space)
        if np.ptp(np.nan_to_num(source.read(range(1), middle))) > 20 * weight:
            checks.warn(
                f"weight is in the image's units, and {weight:g} is less than one level of "
                f"this {dtype} image. Unlike scikit-image, gpu_tvden does not rescale "
                "to [0, 1]: multiply such a weight by the type's range"
            )
