"""TV denoising: the model of Rudin, Osher and Fatemi (ROF), and its relatives."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Array, Flags, Floats, HostArray, Native
from gpu_tvden.arrays.unwrapping import is_dask
from gpu_tvden.backends.records import Grid
from gpu_tvden.models.base import (
    NEGLIGIBLE,
    Guess,
    ImageStatistics,
    Model,
    Weight,
)
from gpu_tvden.models.batch import Batch, Scales
from gpu_tvden.models.equation import Equation, EquationOptions

# This far below its range, the splitting would lose the weight in the rounding of the edges.
FAINT = 1e-11
# Beyond this, rounding in float64 loses the identity beside the diffusion term.
LARGEST_COEFFICIENT = 1e9


@dataclass(frozen=True, kw_only=True, eq=False)
class TotalVariation(Model):
    edge_scale_power = 2

    isotropic: bool
    #: Whether no spacing was given.
    in_pixels: bool = True

    @property
    def weight_power(self) -> int:  # type: ignore[override]
        return int(self.term.loss.is_quadratic)

    def first_guess(self, scene: ImageStatistics) -> Guess:
        unit = min(self.spacing) * np.sqrt(scene.channels)
        return Guess(0.55 * scene.sigma * unit * np.sqrt(2 / len(self.spacing)), ratio=1.6)

    def needs_float64(self, scales: Scales) -> PerImage:
        slope = np.sqrt(scales.edge_scale)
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


@dataclass(frozen=True, kw_only=True, eq=False)
class ROF(TotalVariation):
    """``beta = 0`` and the squared loss. Its duality gap proves a bound on the error."""

    description = "TV with beta = 0"
    default_tol, search_tol = 0.01, 0.06
    keeps_range = True

    def needs_float64(self, scales: Scales) -> PerImage:
        weight = scales.weight / min(self.spacing)
        is_lost = (scales.span > 1e5 * weight) | (scales.peak > 1e12 * weight)
        return is_lost | (weight > 1e25) | (weight < 1e-25)

    def is_negligible(self, weight: PerImage, peak: PerImage) -> PerImage:
        return weight <= NEGLIGIBLE * peak  # an effective weight is in the image's units

    def seam_tolerances(self, tol: float) -> tuple[float, float]:
        return tol / 2, tol / 2

    def is_flattened(self, batch: Batch, scales: Scales) -> PerImage:
        """Summing the deviations from the mean along each axis gives a dual variable this small."""
        lengths = [n * h for n, h in zip(batch.grid.shape, self.spacing, strict=True)]
        per_range = math.hypot(*lengths) * math.sqrt(batch.f.shape[1]) / 4
        return scales.weight >= per_range * scales.span

    def is_faint(self, scales: Scales) -> PerImage:
        return scales.weight < FAINT * min(self.spacing) * scales.span

    def bound_if_unchanged(self, weight: Floats, varies: Flags) -> Floats | None:
        reach = 2 * sum(1 / h for h in self.spacing)
        return reach * weight * varies


@dataclass(frozen=True, kw_only=True, eq=False)
class GeneralTV(ROF):
    """With missing values, bounds, another loss or a weight map."""

    description = "TV with missing, bounds, loss or weight_map"

    def check_weight(self, weight: Weight, source: Source) -> None:
        if self.term.loss.is_quadratic and not self.term.has_map:
            super().check_weight(weight, source)

    def is_faint(self, scales: Scales) -> PerImage:
        return False

    def is_flattened(self, batch: Batch, scales: Scales) -> PerImage:
        """As for plain TV, from the steepest slope that the loss has at the constant answer."""
        masked = batch.masked
        assert masked
        slope = self.term.loss.steepest_slope(batch.low, batch.high, masked.means)
        lengths = [n * h for n, h in zip(batch.grid.shape, self.spacing, strict=True)]
        enough = math.hypot(*lengths) * math.sqrt(batch.f.shape[1]) * slope
        is_flat = batch.weight * masked.map_least >= enough
        return is_flat if len(is_flat) > 1 else is_flat[0]

    def flat_values(self, batch: Batch) -> HostArray:
        assert batch.masked
        f: Native = batch.f.reshape((*batch.f.shape[:2], -1))
        known: Native = batch.masked.known.reshape(f.shape)
        counts = batch.masked.counts[..., None].astype(np.intp)
        return self.term.loss.best_constant(f, known, counts)

    def first_guess(self, scene: ImageStatistics) -> Guess:
        weight, ratio = super().first_guess(scene)
        weight = self.term.loss.from_squared(weight, scene.mean, 1e-3 * scene.sigma)
        return Guess(weight / scene.map_mean, ratio)


@dataclass(frozen=True, kw_only=True, eq=False)
class SmoothedTV(TotalVariation):
    """``beta > 0``, which makes the energy smooth."""

    description = "TV with beta > 0"
    keeps_range = True

    def equation(self, batch: Batch, options: EquationOptions) -> Equation:
        return TvEquation(batch, self.isotropic)

    def working_arrays(self, of_solver: float) -> float:
        """Sharp coefficients move the work to float64."""
        return 2 * of_solver


class TvEquation(Equation):
    smoother_advice = "raise beta, or use FixedPoint()"

    def __init__(self, batch: Batch, isotropic: bool) -> None:
        super().__init__(batch)
        self._isotropic = isotropic
        least = (batch.weight / min(self.grid.spacing) ** 2 / LARGEST_COEFFICIENT) ** 2
        self._beta = self.backend.upload(np.maximum(batch.edge_scale, least))

    def linearise(self, grid: Grid, u: Array, rhs: Array, sums: Array | None = None) -> None:
        parameters = self.weight, self._beta, self._isotropic
        self.backend.linearise_tv(grid, u, rhs, *parameters, 1.0, self._outputs(sums))
