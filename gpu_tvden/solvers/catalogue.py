"""Which solvers fit which model, and which is the default."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from gpu_tvden.models.base import Model
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.models.curvature import CurvatureModel
from gpu_tvden.models.diffusion import DiffusionModel
from gpu_tvden.models.tv.blurred import BlurredSmoothedTV, BlurredTV
from gpu_tvden.models.tv.exact import ExactTV
from gpu_tvden.models.tv.general import GeneralTV
from gpu_tvden.models.tv.smoothed import SmoothedTV
from gpu_tvden.multigrid.relaxation import RedBlack
from gpu_tvden.solvers import fixed_point, general, split_bregman
from gpu_tvden.solvers.blend import Blending
from gpu_tvden.solvers.deblurring import FastDeblurring
from gpu_tvden.solvers.denoising import FusedDenoising
from gpu_tvden.solvers.dual_projection import DualMethod, DualProjection
from gpu_tvden.solvers.fas import FAS, Cycles, CyclesWhereStiff
from gpu_tvden.solvers.fixed_point import FixedPoint
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.split_bregman import SplitBregman
from gpu_tvden.solvers.stabilized import Smoothing, StabilizedFixedPoint

Solver: TypeAlias = SplitBregman | DualProjection | FixedPoint | StabilizedFixedPoint | FAS


class Fit(NamedTuple):
    #: Makes a method from the model alone.
    default: Callable[[Any], Method]
    #: By the class of a solver's settings. Each makes a method from those and the model.
    solvers: dict[type, Callable[[Any, Any], Method]]


FITS: dict[type[Model], Fit] = {
    ExactTV: Fit(
        default=lambda model: FusedDenoising(model.isotropic, is_default=True),
        solvers={SplitBregman: split_bregman.denoising, DualProjection: DualMethod},
    ),
    GeneralTV: Fit(
        default=lambda model: general.GeneralDenoising(
            model.isotropic, is_default=True, loss=model.term.loss
        ),
        solvers={SplitBregman: general.denoising},
    ),
    SmoothedTV: Fit(
        default=partial(fixed_point.denoising, FixedPoint()),
        solvers={FixedPoint: fixed_point.denoising, FAS: Cycles},
    ),
    BlurredTV: Fit(
        default=FastDeblurring,
        solvers={SplitBregman: split_bregman.deblurring},
    ),
    BlurredSmoothedTV: Fit(
        default=partial(fixed_point.deblurring, FixedPoint()),
        solvers={FixedPoint: fixed_point.deblurring},
    ),
    CurvatureModel: Fit(
        default=partial(CyclesWhereStiff, StabilizedFixedPoint()),
        solvers={StabilizedFixedPoint: Smoothing, FAS: Cycles},
    ),
    DiffusionModel: Fit(
        default=partial(fixed_point.denoising, FixedPoint(linear=RedBlack())),
        solvers={FixedPoint: fixed_point.denoising},
    ),
    BlendModel: Fit(default=Blending, solvers={}),
}


def method_for(model: Model, solver: Solver | None) -> Method:
    fit = FITS[type(model)]
    if solver is None:
        return fit.default(model)
    for kind, make in fit.solvers.items():
        if isinstance(solver, kind):
            return make(solver, model)
    error = ValueError if isinstance(solver, Solver) else TypeError
    names = " or ".join(f"{kind.__name__}()" for kind in fit.solvers)
    raise error(f"solver {solver!r} does not fit {model.description}; use {names}")
