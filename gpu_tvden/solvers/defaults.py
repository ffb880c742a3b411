"""The fastest method for each model that stops on its residual, by ``benchmarks/defaults.py``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats
from gpu_tvden.models.base import Model
from gpu_tvden.models.tv.denoising import SmoothedTV
from gpu_tvden.solvers import lagged_diffusivity
from gpu_tvden.solvers.lagged_diffusivity import FixedPoint
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.multigrid.amg import AMG
from gpu_tvden.solvers.multigrid.fas import FAS, FasMethod
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.rough_start import FromRoughTv
from gpu_tvden.solvers.stabilized_fixed_point import Pace, StabilizedFixedPoint, StabilizedMethod
from gpu_tvden.solvers.stopping.residual import ResidualIteration, ResidualMethod

FIXED_AGGREGATES = FixedPoint(linear=AMG("fixed"))
# Coarse grids save more than they cost from this weight / beta for curvature, and from this
# greatest coefficient for the second-order equations.
_STIFF_CURVATURE, _STIFF_DIFFUSION = 12.0, 20.0
# Below that, half or twice this momentum takes up to twice the steps.
_SECOND_ORDER_PACE = Pace(momentum=0.4, steps_per_check=4)
# Cycles that pay take under ten. Where beta is far below the noise they gain nothing on the
# smoother, and with the min-mod stencil they can keep it from converging.
_MOST_CYCLES = 12
# TV at this many times the mean step between neighbours leaves no noise, and few edges move.
_MOST_TV_WEIGHT = 2.5


@dataclass
class ByStiffness(ResidualMethod):
    """The stabilised smoother alone, and multigrid for the images on which that pays."""

    mild: ResidualMethod
    stiff: ResidualMethod
    is_stiff: Callable[[Problem], Flags]

    def variants(self, problem: Problem) -> list[tuple[Flags, Method]]:
        is_stiff = self.is_stiff(problem)
        forms: list[tuple[Flags, Method]] = [(~is_stiff, self.mild), (is_stiff, self.stiff)]
        return [(chosen, form) for chosen, form in forms if chosen.any()]

    def start(self, problem: Problem) -> ResidualIteration:
        """Routing takes the `variants` instead. Multigrid suits any image."""
        return self.stiff.start(problem)

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.stiff.working_arrays(axes, overhead)


def _is_stiff_tv(problem: Problem) -> Flags:
    flattest = np.sqrt(problem.edge_scale) * min(problem.grid.spacing) ** 2
    return problem.weight > _STIFF_DIFFUSION * flattest


def _is_stiff_diffusion(problem: Problem) -> Flags:
    return problem.weight > _STIFF_DIFFUSION


def _is_stiff_curvature(problem: Problem) -> Flags:
    return problem.weight > _STIFF_CURVATURE * problem.edge_scale


def _tv_weight_like_curvature(problem: Problem) -> Floats:
    of_slopes = problem.weight / np.sqrt(problem.edge_scale)
    return np.minimum(of_slopes, _MOST_TV_WEIGHT * problem.roughness())


def smoothed_tv(model: SmoothedTV) -> Method:
    """At a tiny beta the cycles move edges very slowly, so TV has to place them well."""
    cycles = lagged_diffusivity.denoising(FIXED_AGGREGATES, model)
    return ByStiffness(
        mild=StabilizedMethod(StabilizedFixedPoint(), model, _SECOND_ORDER_PACE),
        stiff=FromRoughTv(
            cycles, attrgetter("weight"), tol=0.03, most_steps=1000, isotropic=model.isotropic
        ),
        is_stiff=_is_stiff_tv,
    )


def diffusion(model: Model) -> Method:
    return ByStiffness(
        mild=StabilizedMethod(StabilizedFixedPoint(), model, _SECOND_ORDER_PACE),
        stiff=lagged_diffusivity.denoising(FIXED_AGGREGATES, model),
        is_stiff=_is_stiff_diffusion,
    )


def curvature(model: Model) -> Method:
    cycles = FasMethod(FAS(), model, _MOST_CYCLES)
    return ByStiffness(
        mild=StabilizedMethod(StabilizedFixedPoint(), model),
        stiff=FromRoughTv(cycles, _tv_weight_like_curvature, tol=0.1, most_steps=24),
        is_stiff=_is_stiff_curvature,
    )
