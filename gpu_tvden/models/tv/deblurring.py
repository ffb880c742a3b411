"""TV deblurring."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.messages import setting
from gpu_tvden.arrays.sampling import SampleSize, sample_pixels
from gpu_tvden.arrays.types import Array, Box, Floats, HostArray, Sides, cut_sides
from gpu_tvden.backends.helpers import norms
from gpu_tvden.backends.records import Grid, System
from gpu_tvden.models.base import (
    Guess,
    ImageStatistics,
    Model,
    Weight,
)
from gpu_tvden.models.batch import Batch
from gpu_tvden.models.data_term import PLAIN
from gpu_tvden.models.equation import Equation, EquationOptions, Evaluation
from gpu_tvden.models.stabilizer import Stabilizer, stabilizer_for
from gpu_tvden.models.tv.denoising import TotalVariation, TvEquation
from gpu_tvden.operators.blur import Blur
from gpu_tvden.operators.padded_domain import PaddedDomain

_MOST_GRADIENT_NORMS = 100.0
_MOST_ABSOLUTE_WEIGHT = 4.0
_TOL_AT_CUTS = 1e-3
# A search needs tiles that are mostly clear of their borders.
_LEAST_TILE, _PSFS_PER_TILE = 1 << 17, 4
# Just over the half of K'K that the fixed point needs to converge.
_STABILIZER_SHARE = 0.55


@dataclass(frozen=True, kw_only=True, eq=False)
class BlurredTV(TotalVariation):
    description = "TV with a psf and beta = 0"

    psf: HostArray
    #: (channel, *space), or a single one for all channels. `psf` is their mean.
    psfs: HostArray
    mirrors: Sides

    def __post_init__(self) -> None:
        if (self.gains * self.gain <= 0).any():
            raise ValueError("the psfs of the channels have sums of different signs")
        if self.term.loss.is_for_counts and self.gain < 0:
            raise ValueError(f"{setting('loss', 'poisson')} needs a psf with a positive sum")

    @property
    def gain(self) -> float:
        return float(self.psf.sum())

    @property
    def gains(self) -> Floats:
        return self.psfs.reshape(len(self.psfs), -1).sum(axis=1)

    @property
    def reflects(self) -> bool:
        return all(map(all, self.mirrors))

    def domain(self, space: tuple[int, ...]) -> PaddedDomain:
        return PaddedDomain(self.psfs / self.gain, space, self.mirrors)

    @property
    def default_tol(self) -> float:  # type: ignore[override]
        return 1e-4 if self.reflects else self.term.loss.free_border_tol

    @property
    def keeps_range(self) -> bool:  # type: ignore[override]
        return self.term.has_bounds

    def refuse_extras(self, why: str) -> None:
        """For the solvers that know only the plain problem."""
        if self.term != PLAIN or not self.reflects or len(self.psfs) > 1:
            raise ValueError(
                f"{setting('boundary', 'free')}, a psf for each channel, missing, bounds, loss "
                f"and weight_map {why}"
            )

    def check_weight(self, weight: Weight, source: Source) -> None:
        """Good weights are far below the noise, so a small one is no sign of a mistake."""

    def working_arrays(self, of_solver: float) -> float:
        return of_solver + 12

    def largest_first_residual(self, batch: Batch) -> Floats | float:
        """One bright point can dwarf the rest of the first residual.

        The TV term's gradient, about the weight at each pixel, is the scale of the rest.
        """
        gradient_norm = batch.weight * np.sqrt(batch.values) / min(batch.grid.spacing)
        return _MOST_GRADIENT_NORMS * gradient_norm

    def cut(self, window: Box, space: tuple[int, ...]) -> Model:
        """The scene goes on beyond a cut."""
        pairs = zip(self.mirrors, cut_sides(window, space), strict=True)
        mirrors = tuple((was[0] and not cut[0], was[1] and not cut[1]) for was, cut in pairs)
        return replace(self, mirrors=mirrors)

    def seam_tolerances(self, tol: float) -> tuple[float, float]:
        """Most of what a tile has left to do is at its cuts, which are thrown away."""
        return max(math.sqrt(tol) / 3, 0.02), min(10 * tol, _TOL_AT_CUTS)

    @property
    def first_halo(self) -> int:
        return max(super().first_halo, *self.psf.shape)

    def sample_size(self, channels: int) -> SampleSize:
        tile = max(_LEAST_TILE, _PSFS_PER_TILE * self.psf.size)
        return SampleSize(max(sample_pixels(channels), tile), tile)

    @property
    def unsmoothed(self) -> Model:
        """The same with ``beta = 0``, whose best weight is about the same."""
        settings = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return replace(BlurredTV(**settings), edge_scale=0.0)

    def first_guess(self, scene: ImageStatistics) -> Guess:
        """The highest weight that can make sense. The search only goes down from it."""
        weight = np.maximum(scene.spread / 8, 4 * scene.sigma)
        weight = self.term.loss.from_squared(weight, scene.mean, 1e-3 * scene.spread)
        if self.term.loss.is_robust:
            weight = np.full(len(weight), _MOST_ABSOLUTE_WEIGHT)
        unit = min(self.spacing) * np.sqrt(scene.channels) * abs(self.gain)
        return Guess(weight * unit / scene.map_mean, ratio=2.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlurredSmoothedTV(BlurredTV):
    description = "TV with a psf and beta > 0"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse_extras("need beta=0")

    def cut(self, window: Box, space: tuple[int, ...]) -> Model:
        return self

    def seam_tolerances(self, tol: float) -> tuple[float, float]:
        return Model.seam_tolerances(self, tol)

    def equation(self, batch: Batch, options: EquationOptions) -> Equation:
        stabilizer = stabilizer_for(batch, options.stabilizer, _STABILIZER_SHARE)
        return BlurredTvEquation(batch, self.isotropic, stabilizer)

    def working_arrays(self, of_solver: float) -> float:
        """Sharp coefficients move the work to float64."""
        return 2 * super().working_arrays(of_solver)


class BlurredTvEquation(TvEquation):
    """The blur enters the residual alone. In the system, a stabiliser takes its place."""

    def __init__(self, batch: Batch, isotropic: bool, stabilizer: Stabilizer) -> None:
        super().__init__(batch, isotropic)
        assert batch.psf is not None
        self._blur = Blur(self.backend, self.grid, batch.psf, batch.f.shape[1], batch.f.dtype)
        self._misfit, self._descent = batch.like_f(), batch.like_f()
        self._offset, self.advice = stabilizer.offset, stabilizer.advice
        self._zero = self.backend.upload(0 * batch.weight)
        self.system = System(self.system.coefficients, stabilizer.shift)

    def linearise(self, grid: Grid, u: Array, rhs: Array, sums: Array | None = None) -> None:
        """Leave the energy's data term out of `sums`. `evaluate` adds it."""
        self._blur.descent(grid, u, rhs, self._misfit, self._descent)
        parameters = self.weight, self._beta, self._isotropic
        self.backend.linearise_tv(grid, u, self._descent, *parameters, 0.0, self._outputs(sums))
        self.backend.add_to_coefficients(grid, self._zero, self._offset, self.system.coefficients)

    def evaluate(self, grid: Grid, u: Array, rhs: Array) -> Evaluation:
        norm, variation = super().evaluate(grid, u, rhs)
        return Evaluation(norm, variation + norms(self.backend, grid, self._misfit) ** 2 / 2)
