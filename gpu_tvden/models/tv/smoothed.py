"""TV denoising with ``beta > 0``, which makes the energy smooth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.protocol import Grid
from gpu_tvden.models.equation import Equation, EquationOptions
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.tv.common import TotalVariation

# Beyond this, rounding in float64 loses the identity beside the diffusion term.
LARGEST_COEFFICIENT = 1e9


@dataclass(frozen=True, kw_only=True, eq=False)
class SmoothedTV(TotalVariation):
    description = "TV with beta > 0"
    keeps_range = True

    def equation(self, problem: Problem, options: EquationOptions) -> Equation:
        return TvEquation(problem)

    def working_arrays(self, of_solver: float) -> float:
        """Sharp coefficients move the work to float64."""
        return 2 * of_solver


class TvEquation(Equation):
    smoother_advice = "raise beta, or use FixedPoint()"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.model, TotalVariation)
        self._isotropic = problem.model.isotropic
        least = (problem.weight / min(self.grid.spacing) ** 2 / LARGEST_COEFFICIENT) ** 2
        self._beta = self.backend.upload(np.maximum(problem.knee, least))

    def _set_links(self, grid: Grid, u: Array) -> None:
        self.backend.tv_links(grid, u, self.weight, self._beta, self._isotropic, self.system.links)

    def linearise(self, grid: Grid, u: Array, rhs: Array) -> None:
        self._set_links(grid, u)
        self.backend.residual(grid, self.system, rhs, u, self.residual)

    def energy(self, grid: Grid, u: Array, rhs: Array) -> Floats:
        variation = self.backend.total_variation(grid, u, self._beta, self._isotropic)
        return self._misfit(grid, u, rhs) + self.problem.weight * variation
