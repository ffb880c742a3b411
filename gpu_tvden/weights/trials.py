"""The loose solves of a search, on tiles of shape (image, tile, channel, *space)."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.blend import CANDIDATES, Candidates
from gpu_tvden.solvers.routes import solve_problem
from gpu_tvden.solvers.setup import Setup


class Trials:
    def __init__(self, setup: Setup, backend: Backend, knee: Floats) -> None:
        self._setup, self._backend, self._knee = setup, backend, knee

    def _problem(self, tiles: Native, weights: Floats, knees: Floats) -> Problem:
        f = tiles.reshape(-1, *tiles.shape[2:])
        f = f if f.flags.c_contiguous else f.copy()
        image_of_tile = np.arange(len(tiles)).repeat(tiles.shape[1])
        parameters = Parameters(weight=weights, knee=knees).take(image_of_tile)
        return self._setup.problem(self._backend, f, parameters, tiles.shape[1])

    def denoise(self, tiles: Native, indices: HostArray, weights: Floats) -> Native:
        """A `scores.Denoiser`."""
        problem = self._problem(tiles, weights, self._knee[indices])
        u = solve_problem(problem, self._setup.method).image
        return problem.model.observed(problem, u).reshape(tiles.shape)

    def candidates(self, pairs: Native, weights: Floats) -> Native:
        """Those of a blend, as (image, candidate, 2, value)."""
        problem = self._problem(pairs, weights, self._knee)
        results = np.empty_like(pairs, shape=(len(pairs), CANDIDATES, 2, pairs[0].size // 2))
        for index, u in enumerate(Candidates(problem, self._setup.method)):
            results[:, index] = u.reshape((len(pairs), 2, -1))
        return results
