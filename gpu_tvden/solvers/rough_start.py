"""Starting from a rough TV result, for solvers whose own steps cost many times more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.types import Floats
from gpu_tvden.models.tv.denoising import ROF
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman.fused import FusedBregman
from gpu_tvden.solvers.stopping.duality_gap import iterate_to_bound
from gpu_tvden.solvers.stopping.residual import ResidualIteration, ResidualMethod

# Of the image's range. float32 loses a smaller weight.
_LEAST_WEIGHT = 1e-6


@dataclass
class FromRoughTv(ResidualMethod):
    """Another method, started from TV at the weight that `weight_for` gives each image."""

    method: ResidualMethod
    weight_for: Callable[[Problem], Floats]
    #: TV's proven error, as a share of its change, and the most steps that it may take for that.
    tol: float
    most_steps: int
    isotropic: bool = True

    @property
    def trial_case(self) -> str:
        return self.method.trial_case

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.method.working_arrays(axes, overhead) + 1

    def start(self, problem: Problem) -> ResidualIteration:
        if problem.start is not None:
            return self.method.start(problem)
        model = ROF(spacing=problem.model.spacing, isotropic=self.isotropic)
        weight = np.maximum(self.weight_for(problem), _LEAST_WEIGHT * min(model.spacing))
        quiet = problem.auxiliary(tol=self.tol, max_iter=self.most_steps)
        scaled = Scaled.of(replace(quiet, model=model, weight=weight))
        iteration = FusedBregman(scaled, self.isotropic).from_the_image()
        iterate_to_bound(scaled, iteration)
        rough = iteration.finish()
        del iteration
        return self.method.start(replace(problem, start=rough))
