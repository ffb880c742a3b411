"""The fast path of TV denoising: red-black split Bregman, one pass over memory per step."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.totals import Plan
from gpu_tvden.solvers.certificate import Scaled

# A small rho settles edges, and a large one flat regions, so it grows with the step count.
_FIRST_RHO, _RHO_GROWTH = 0.5, 1 / 8


class FusedBregman:
    independent = True
    linear_factor: Floats | None = None

    def __init__(
        self, scaled: Scaled, isotropic: bool, first_rho: Floats | float = _FIRST_RHO
    ) -> None:
        """The state is empty until its components are put in."""
        problem, self._first_rho = scaled.problem, first_rho
        self.state = problem.backend.bregman(
            problem.grid, problem.f, scaled.scale, scaled.weight, isotropic
        )
        self._plans = np.empty((problem.grid.images, len(Plan)))
        self._plans[:, Plan.RHO_GROWTH] = _RHO_GROWTH

    @classmethod
    def cold(cls, scaled: Scaled, isotropic: bool) -> FusedBregman:
        """Start from the image itself."""
        iteration = cls(scaled, isotropic)
        # From d = 0, an edge far above the weight would ring for thousands of steps.
        iteration.state.start(_FIRST_RHO - _RHO_GROWTH)
        return iteration

    def advance(self, done: Floats, steps: Floats) -> Floats:
        plans, rho = self._plans, self._first_rho + _RHO_GROWTH * done
        plans[:, Plan.STEPS] = steps
        plans[:, Plan.PREVIOUS_RHO] = rho - _RHO_GROWTH
        plans[:, Plan.FIRST_RHO] = rho
        return self.state.advance(plans)

    def finish(self) -> Array:
        return self.state.finish()
