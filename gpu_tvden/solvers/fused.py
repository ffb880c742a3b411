"""The fast path of TV denoising: red-black split Bregman, one pass over memory per step."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.totals import Plan
from gpu_tvden.models.starts import Handover
from gpu_tvden.solvers.certificate import Scaled

# A small rho settles edges, and a large one flat regions, so it grows with the step count.
FIRST_RHO, _RHO_GROWTH = 0.5, 1 / 8
# Anything from 0.5 to 1 does about as well, however little the image has changed.
_RESUMED_RHO = 0.75
_LINEAR_STEPS, STEPS_PER_DOUBLING = 24, 8
#: Fewer are taken again in float64, which spares the memory for a copy of the state.
STEPS_WORTH_KEEPING = 32


class FusedBregman:
    independent = True
    linear_factor: Floats | None = None

    def __init__(
        self, scaled: Scaled, isotropic: bool, first_rho: Floats | float = FIRST_RHO
    ) -> None:
        """The state is empty until its components are put in."""
        problem, self._first_rho = scaled.problem, first_rho
        self.state = problem.backend.bregman(
            problem.grid, problem.f, scaled.scale, scaled.map_weight, isotropic, scaled.terms()
        )
        self.is_cold, self.warming_steps = False, np.zeros(problem.grid.images, np.int64)
        self._limits = problem.model.limits(problem)
        self._plans = np.empty((problem.grid.images, len(Plan)))
        self._plans[:, Plan.RHO_GROWTH] = _RHO_GROWTH

    @classmethod
    def cold(cls, scaled: Scaled, isotropic: bool) -> FusedBregman:
        """Start from the image itself."""
        iteration = cls(scaled, isotropic)
        # From d = 0, an edge far above the weight would ring for thousands of steps.
        iteration.state.start(FIRST_RHO - _RHO_GROWTH)
        iteration.is_cold = True
        return iteration

    @classmethod
    def taken_over(cls, scaled: Scaled, isotropic: bool, handover: Handover) -> FusedBregman:
        iteration, dtype = cls(scaled, isotropic, handover.first_rho), scaled.problem.f.dtype
        iteration.state.put(0, handover.e.astype(dtype))
        for axis in range(handover.t.shape[1]):
            iteration.state.put(1 + axis, handover.t[:, axis].astype(dtype))
        return iteration

    def handover(self, shape: tuple[int, ...], done: Floats) -> Handover:
        e, t = self.state.pair(tuple(slice(0, n) for n in shape))
        return Handover(e, t, self._first_rho + 0.0 * done, done)

    def resume(self, scaled: Scaled) -> None:
        """After `finish`, go on with another image and weight. Rho starts to grow again."""
        problem = scaled.problem
        # The old d would make each edge that has moved ring, as d = 0 does in a cold start.
        self.state.reload(problem.f, scaled.map_weight, scaled.terms(), _RESUMED_RHO - _RHO_GROWTH)
        self._limits, self.is_cold = problem.model.limits(problem), False
        self._first_rho = _RESUMED_RHO

    def last_rho(self) -> Floats:
        """That of each image's last step."""
        steps, previous, first, growth = self._plans.T
        return np.where(steps > 0, first + (steps - 1) * growth, previous)

    def advance(self, done: Floats, steps: Floats) -> Floats:
        plans, rho = self._plans, self._first_rho + _RHO_GROWTH * done
        plans[:, Plan.STEPS] = steps
        plans[:, Plan.PREVIOUS_RHO] = rho - _RHO_GROWTH
        plans[:, Plan.FIRST_RHO] = rho
        return self.state.advance(plans)

    def warm_up(self, doublings: Floats, steps_each: int = STEPS_PER_DOUBLING) -> None:
        """Let rho rise to its first value, by so many doublings for each image.

        Only a small rho lets a pixel move a long way in a step.
        """
        plans, usual = self._plans.copy(), self._first_rho - _RHO_GROWTH
        for left in range(int(doublings.max()), 0, -1):
            first = usual / 2**left
            plans[:, Plan.STEPS] = steps_each * (doublings >= left)
            plans[:, Plan.PREVIOUS_RHO] = np.where(doublings == left, usual, first)
            plans[:, Plan.FIRST_RHO] = first
            plans[:, Plan.RHO_GROWTH] = first / (steps_each - 1)
            self.state.advance(plans)
        self.warming_steps = self.warming_steps + steps_each * doublings.astype(np.int64)

    def advance_gently(self, done: int, steps: Floats) -> Floats:
        """The same, but in the long run rho grows only as the root of the step count.

        Without strong convexity, parts of the image drift to their place at a speed of 1 / rho.
        """

        def rho_at(step: float) -> Floats | float:
            return self._first_rho + _RHO_GROWTH * min(step, math.sqrt(_LINEAR_STEPS * step))

        plans, count = self._plans, int(steps.max())
        plans[:, Plan.STEPS] = steps
        plans[:, Plan.PREVIOUS_RHO] = rho_at(done - 1) if done else self._first_rho - _RHO_GROWTH
        plans[:, Plan.FIRST_RHO] = rho_at(done)
        plans[:, Plan.RHO_GROWTH] = (rho_at(done + count - 1) - rho_at(done)) / max(count - 1, 1)
        return self.state.advance(plans)

    def finish(self) -> Array:
        return self.state.finish(*self._limits)
