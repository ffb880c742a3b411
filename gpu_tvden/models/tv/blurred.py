"""TV deblurring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.source import Source
from gpu_tvden.arrays.types import Array, Floats, HostArray
from gpu_tvden.backends.protocol import Grid, System
from gpu_tvden.models.base import (
    Guess,
    Scene,
    Weight,
)
from gpu_tvden.models.blur import Blur
from gpu_tvden.models.equation import Equation, EquationOptions
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.stabilizer import Stabilizer, stabilizer_for
from gpu_tvden.models.tv.common import TotalVariation
from gpu_tvden.models.tv.smoothed import TvEquation
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.white import noise_levels

# Where an image has no noise, this share of its range is assumed.
_LEAST_NOISE = 1e-3
_MOST_PULLS = 100.0
# Just over the half of K'K that the fixed point needs to converge.
_STABILIZER_SHARE = 0.55


@dataclass(frozen=True, kw_only=True, eq=False)
class BlurredTV(TotalVariation):
    description = "TV with a psf and beta = 0"
    negligible_gain = 0.0

    psf: HostArray

    @property
    def gain(self) -> float:
        return float(self.psf.sum())

    def check_weight(self, weight: Weight, source: Source) -> None:
        """Good weights are far below the noise, so a small one is no sign of a mistake."""

    def working_arrays(self, of_solver: float) -> float:
        return of_solver + 12

    def largest_first_residual(self, problem: Problem) -> Floats | float:
        """One bright point can dwarf the rest of the first residual.

        The TV term's pull, about the weight at each pixel, is the scale on which the rest settles.
        """
        pull = problem.weight * np.sqrt(problem.values) / min(problem.grid.spacing)
        return _MOST_PULLS * pull

    def first_guess(self, scene: Scene) -> Guess:
        unit = min(self.spacing) * np.sqrt(scene.channels)
        share = np.minimum(8 * scene.sigma / scene.spread, 0.5)
        return Guess(share * scene.sigma * unit * abs(self.gain), ratio=2.5)

    def assumed_noise(self, samples: Samples, extent: Extent, known: Floats | None) -> NoiseModel:
        """A blurred scene looks like correlated noise, so only white noise is looked for."""
        sigma = noise_levels(samples.values) if known is None else known
        sigma = np.maximum(sigma, _LEAST_NOISE * extent.spread)
        return super().assumed_noise(samples, extent, sigma)

    def weight_without_noise(self, sigma: Floats) -> Floats:
        """A weight of 0 would return the input, not its deblurred form."""
        return sigma.copy()

    def search_samples(self, samples: Samples) -> Samples:
        return samples

    def observed(self, problem: Problem, u: Array) -> Array:
        blurred = problem.like_f()
        blur = Blur(problem.backend, problem.grid, self.psf, u.shape[1], u.dtype)
        blur.apply(problem.grid, u, blurred)
        return blurred


@dataclass(frozen=True, kw_only=True, eq=False)
class BlurredSmoothedTV(BlurredTV):
    description = "TV with a psf and beta > 0"

    def equation(self, problem: Problem, options: EquationOptions) -> Equation:
        stabilizer = stabilizer_for(problem, options.stabilizer, _STABILIZER_SHARE)
        return BlurredTvEquation(problem, stabilizer)

    def working_arrays(self, of_solver: float) -> float:
        """Sharp coefficients move the work to float64."""
        return 2 * super().working_arrays(of_solver)


class BlurredTvEquation(TvEquation):
    """The blur enters the residual alone. In the system, a stabiliser takes its place."""

    def __init__(self, problem: Problem, stabilizer: Stabilizer) -> None:
        super().__init__(problem)
        assert problem.psf is not None
        self._blur = Blur(self.backend, self.grid, problem.psf, problem.f.shape[1], problem.f.dtype)
        self._scratch, self._descent = problem.like_f(), problem.like_f()
        self._offset, self.advice = stabilizer.offset, stabilizer.advice
        self._zero = self.backend.upload(0 * problem.weight)
        self.system = System(self.system.links, stabilizer.shift)

    def linearise(self, grid: Grid, u: Array, rhs: Array) -> None:
        links = self.system.links
        self._set_links(grid, u)
        self._blur.descent(grid, u, rhs, self._scratch, self._descent)
        self.backend.residual(grid, System(links, 0.0), self._descent, u, self.residual)
        self.backend.add_to_links(grid, self._zero, self._offset, links)

    def _misfit(self, grid: Grid, u: Array, rhs: Array) -> Floats:
        self._blur.apply(grid, u, self._scratch)
        return super()._misfit(grid, self._scratch, rhs)
