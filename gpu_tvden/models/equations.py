"""The nonlinear equations ``N(u) = rhs``, each with the linear system that relaxes it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.helpers import GaussianFilter
from gpu_tvden.backends.protocol import Grid, System
from gpu_tvden.models.blur import Blur
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.settings import TV, Curvature, Diffusion
from gpu_tvden.models.stabilizer import Stabilizer

# Beyond this, rounding in float64 loses the identity beside the diffusion term.
LARGEST_COEFFICIENT = 1e9


class Equation(ABC):
    """A model on one grid. Solving ``system e = residual`` and adding e to u is one step."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend, self.grid = problem, problem.backend, problem.grid
        self.weight = self.backend.upload(problem.weight)
        self.residual = problem.like_f()
        self.system = System(self.backend.zeros(self.grid.links(), problem.f.dtype), 1.0)

    @abstractmethod
    def linearise(self, grid: Grid, u: Array, rhs: Array) -> None:
        """Set `residual` to ``rhs - N(u)``, and `system` to the coefficients at u."""

    @abstractmethod
    def energy(self, grid: Grid, u: Array, rhs: Array) -> Floats:
        """The energy that the solution minimises, per image."""

    def on(self, grid: Grid, f: Array) -> Self:
        """The same equation on another grid."""
        return type(self)(replace(self.problem, grid=grid, f=f))

    def _misfit(self, grid: Grid, u: Array, rhs: Array) -> Floats:
        return self.backend.products(grid, u, rhs)[:, 2] / 2


class TvEquation(Equation):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.model, TV)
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


class BlurredTvEquation(TvEquation):
    """The blur enters the residual alone. In the system, a stabiliser takes its place."""

    def __init__(self, problem: Problem, stabilizer: Stabilizer) -> None:
        super().__init__(problem)
        assert problem.psf is not None
        self._blur = Blur(self.backend, self.grid, problem.psf, problem.f.shape[1], problem.f.dtype)
        self._scratch, self._descent = problem.like_f(), problem.like_f()
        self._offset, self._zero = stabilizer.offset, self.backend.upload(0 * problem.weight)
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


class DiffusionEquation(Equation):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.model, Diffusion)
        self._contrast = self.backend.upload(problem.knee)
        self._buffers = problem.like_f(), problem.like_f()
        sigma = problem.model.smoothing
        radius = math.ceil(4 * sigma / 3)  # 5 x 5 at the default, as in the paper
        self._gaussian = GaussianFilter(self.backend, self.grid, sigma, radius)

    def linearise(self, grid: Grid, u: Array, rhs: Array) -> None:
        smoothed, links = self._gaussian.apply(grid, u, self._buffers), self.system.links
        self.backend.perona_malik_links(grid, smoothed, self.weight, self._contrast, links)
        self.backend.residual(grid, self.system, rhs, u, self.residual)

    def energy(self, grid: Grid, u: Array, rhs: Array) -> Floats:
        """The model has no energy. This is that of its last linear system."""
        flow = self._buffers[0]
        self.backend.fill(grid, 0.0, flow)
        self.backend.residual(grid, System(self.system.links, 0.0), flow, u, self._buffers[1])
        bending = -self.backend.products(grid, u, self._buffers[1])[:, 0] / 2
        return self._misfit(grid, u, rhs) + bending


class CurvatureEquation(Equation):
    def __init__(self, problem: Problem, gamma: float | None = None) -> None:
        super().__init__(problem)
        assert isinstance(problem.model, Curvature)
        self.minmod, self._factor = problem.model.stencil == "minmod", gamma
        if self.minmod:
            stabilising = (gamma or 10.0) * problem.weight / np.sqrt(problem.knee)
        else:
            stabilising = (gamma or 1.2) * problem.weight
        self._beta, self._gamma = map(self.backend.upload, (problem.knee, stabilising))
        self._kappa, self._flux, self._cross = problem.like_f(), problem.faces(), problem.faces()
        self._stiffness = self.backend.zeros((self.grid.images, *self.grid.shape), problem.f.dtype)

    def on(self, grid: Grid, f: Array) -> Self:
        return type(self)(replace(self.problem, grid=grid, f=f), self._factor)

    def _set_curvature(self, grid: Grid, u: Array) -> None:
        self.backend.curvature_field(grid, u, self._beta, self.minmod, self._kappa, self._stiffness)

    def linearise(self, grid: Grid, u: Array, rhs: Array) -> None:
        self._set_curvature(grid, u)
        fields = u, self._kappa, self._stiffness
        parameters = self.weight, self._beta, self._gamma, self.minmod
        fluxes = self._flux, self._cross
        self.backend.curvature_flux(grid, *fields, *parameters, *fluxes, self.system.links)
        self.backend.curvature_residual(grid, *fluxes, self.weight, rhs, u, self.residual)

    def energy(self, grid: Grid, u: Array, rhs: Array) -> Floats:
        self._set_curvature(grid, u)
        bending = self.backend.products(grid, self._kappa, self._kappa)[:, 0]
        return self._misfit(grid, u, rhs) + self.problem.weight * bending
