"""The fastest method for each model that stops on its residual, by ``benchmarks/defaults.py``."""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats
from gpu_tvden.models.curvature import CurvatureModel
from gpu_tvden.models.tv.denoising import SmoothedTV
from gpu_tvden.solvers import lagged_diffusivity
from gpu_tvden.solvers.lagged_diffusivity import FixedPoint
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.multigrid.amg import AMG
from gpu_tvden.solvers.multigrid.fas import FAS, FasMethod
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.rough_start import FromRoughTv
from gpu_tvden.solvers.stabilized_fixed_point import StabilizedFixedPoint, StabilizedMethod

FIXED_AGGREGATES = FixedPoint(linear=AMG("fixed"))
# Above this weight / beta, coarse grids save more than they cost.
_MULTIGRID_RATIO = 12.0
# Cycles that pay take under ten. Where beta is far below the noise they gain nothing on the
# smoother, and with the min-mod stencil they can keep it from converging.
_MOST_CYCLES = 12
# TV at this many times the mean step between neighbours leaves no noise, and few edges move.
_MOST_TV_WEIGHT = 2.5


def smoothed_tv(model: SmoothedTV) -> Method:
    method = lagged_diffusivity.denoising(FIXED_AGGREGATES, model)
    return FromRoughTv(method, attrgetter("weight"), model.isotropic)


def _tv_weight_like_curvature(problem: Problem) -> Floats:
    return np.minimum(
        problem.weight / np.sqrt(problem.edge_scale), _MOST_TV_WEIGHT * problem.roughness()
    )


class CurvatureByStiffness(StabilizedMethod):
    """The smoother alone, and FAS from a rough TV result for the images on which that pays."""

    def __init__(self, model: CurvatureModel) -> None:
        super().__init__(StabilizedFixedPoint(), model)
        self._cycles = FromRoughTv(FasMethod(FAS(), model, _MOST_CYCLES), _tv_weight_like_curvature)

    def variants(self, problem: Problem) -> list[tuple[Flags, Method]]:
        is_stiff = problem.weight > _MULTIGRID_RATIO * problem.edge_scale
        forms: list[tuple[Flags, Method]] = [(~is_stiff, self), (is_stiff, self._cycles)]
        return [(chosen, form) for chosen, form in forms if chosen.any()]

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self._cycles.working_arrays(axes, overhead)
