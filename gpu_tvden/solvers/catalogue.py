"""Which solver fits which model, which is the default, and how much memory each needs."""

from __future__ import annotations

from typing import TypeAlias

from gpu_tvden.arrays.types import Flags, HostArray
from gpu_tvden.models.blur import is_symmetric
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.settings import TV, Blend, Curvature, Diffusion, Model, is_certified
from gpu_tvden.multigrid.amg import AMG
from gpu_tvden.multigrid.relaxation import RedBlack
from gpu_tvden.solvers import coarse_start
from gpu_tvden.solvers.dual_projection import DualProjection
from gpu_tvden.solvers.fas import FAS
from gpu_tvden.solvers.fixed_point import FixedPoint
from gpu_tvden.solvers.split_bregman import SplitBregman, is_fused
from gpu_tvden.solvers.splitting import DCT
from gpu_tvden.solvers.stabilized import StabilizedFixedPoint

Solver: TypeAlias = SplitBregman | DualProjection | FixedPoint | StabilizedFixedPoint | FAS

# Above this weight / beta, coarse grids save more than they cost.
_MULTIGRID_RATIO = 40.0
_SPLIT_BREGMAN = SplitBregman()


def _fitting(model: Model) -> tuple[str, tuple[type, ...]]:
    if isinstance(model, Curvature):
        return "Curvature", (StabilizedFixedPoint, FAS)
    if isinstance(model, Diffusion):
        return "Diffusion", (FixedPoint,)
    if model.psf is not None:
        if model.beta:
            return "TV with a psf and beta > 0", (FixedPoint,)
        return "TV with a psf and beta = 0", (SplitBregman,)
    if model.beta:
        return "TV with beta > 0", (FixedPoint, FAS)
    return "TV with beta = 0", (SplitBregman, DualProjection)


def check_pair(model: Model, solver: Solver, psf: HostArray | None) -> None:
    description, kinds = _fitting(model)
    if not isinstance(solver, kinds):
        error = ValueError if isinstance(solver, Solver) else TypeError
        names = " or ".join(f"{kind.__name__}()" for kind in kinds)
        raise error(f"solver {solver!r} does not fit {description}; use {names}")
    if psf is None:
        if getattr(solver, "stabilizer", None) is not None:
            raise ValueError("stabilizer is for deblurring, but the model has no psf")
    elif getattr(solver, "continuation", False):
        raise ValueError("continuation is for denoising, but the model has a psf")
    elif isinstance(getattr(solver, "linear", None), DCT) and not is_symmetric(psf):
        raise ValueError(
            "DCT() needs a psf that is symmetric in each axis; use RedBlack() or AMG()"
        )


def default_solver(model: Model, stiff: bool = False) -> Solver:
    if isinstance(model, Curvature):
        return FAS() if stiff else StabilizedFixedPoint()
    if isinstance(model, Diffusion):
        return FixedPoint(linear=RedBlack())
    return FixedPoint() if model.beta else _SPLIT_BREGMAN


def takes_fused_path(model: Model, solver: Solver | None) -> bool:
    return is_certified(model) and is_fused(solver or default_solver(model))


def stiff_images(problem: Problem, solver: Solver | None) -> Flags | None:
    """Where coarse grids will be used, if that is left to choose."""
    if takes_fused_path(problem.model, solver):
        return coarse_start.wanted(problem)
    if isinstance(problem.model, Curvature) and solver is None:
        return problem.weight > _MULTIGRID_RATIO * problem.knee
    return None


def working_arrays(model: Model, solver: Solver | None, axes: int, overhead: float) -> float:
    """About how many arrays of the image's size a solve holds at once, with its result."""
    if isinstance(model, Blend):
        return (3.5 + axes) * overhead + 8
    if takes_fused_path(model, solver):
        return (3.5 + axes) * overhead
    solver = solver or default_solver(model, stiff=True)
    count = {
        DualProjection: 3 + 2 * axes,
        SplitBregman: 13 + 5 * axes,
        FixedPoint: 10 + axes,
        StabilizedFixedPoint: 12 + 3 * axes,
        FAS: 1.4 * (14 + 3 * axes),
    }[type(solver)]
    if krylov := getattr(solver, "krylov", None):
        count += (krylov.depth + 1) * (2 if isinstance(solver, FixedPoint) else 1 + 3 * axes)
    if isinstance(model, TV) and model.psf is not None:
        count += 12
    # Sharp coefficients move the work to float64.
    count *= overhead * (2 if isinstance(model, TV) and model.beta else 1)
    if isinstance(getattr(solver, "linear", None), AMG):
        count += 60 * axes**1.5  # the set-up's matrices, in float64
    return count
