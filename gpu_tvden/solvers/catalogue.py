"""Which solvers fit which model, and which is the default."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from gpu_tvden.models.base import Model
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.models.curvature import CurvatureModel
from gpu_tvden.models.deconvolution import DeconvolutionModel
from gpu_tvden.models.perona_malik import DiffusionModel
from gpu_tvden.models.tv.deblurring import BlurredSmoothedTV, BlurredTV
from gpu_tvden.models.tv.denoising import ROF, GeneralTV, SmoothedTV
from gpu_tvden.solvers import defaults, lagged_diffusivity
from gpu_tvden.solvers.admm_deblur import AdmmDeblurring
from gpu_tvden.solvers.blend import Blending
from gpu_tvden.solvers.deconvolution import Deconvolving
from gpu_tvden.solvers.dual_projection import DualMethod, DualProjection
from gpu_tvden.solvers.lagged_diffusivity import FixedPoint
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.multigrid.fas import FAS, FasMethod
from gpu_tvden.solvers.split_bregman import SplitBregman
from gpu_tvden.solvers.split_bregman.denoising import (
    FusedDenoising,
    GeneralDenoising,
    general_method,
)
from gpu_tvden.solvers.split_bregman.unfused import deblurring_method, rof_method
from gpu_tvden.solvers.stabilized_fixed_point import StabilizedFixedPoint, StabilizedMethod

Solver: TypeAlias = SplitBregman | DualProjection | FixedPoint | StabilizedFixedPoint | FAS


class Fit(NamedTuple):
    #: Makes a method from the model alone.
    default: Callable[[Any], Method]
    #: By the class of a solver's settings. Each makes a method from those and the model.
    solvers: dict[type, Callable[[Any, Any], Method]]


FITS: dict[type[Model], Fit] = {
    ROF: Fit(
        default=lambda model: FusedDenoising(model.isotropic, is_default=True),
        solvers={SplitBregman: rof_method, DualProjection: DualMethod},
    ),
    GeneralTV: Fit(
        default=lambda model: GeneralDenoising(
            model.isotropic, is_default=True, loss_name=model.term.loss.name
        ),
        solvers={SplitBregman: general_method},
    ),
    SmoothedTV: Fit(
        default=defaults.smoothed_tv,
        solvers={FixedPoint: lagged_diffusivity.denoising, FAS: FasMethod},
    ),
    BlurredTV: Fit(
        default=AdmmDeblurring,
        solvers={SplitBregman: deblurring_method},
    ),
    BlurredSmoothedTV: Fit(
        default=partial(lagged_diffusivity.deblurring, defaults.FIXED_AGGREGATES),
        solvers={FixedPoint: lagged_diffusivity.deblurring},
    ),
    CurvatureModel: Fit(
        default=defaults.curvature,
        solvers={StabilizedFixedPoint: StabilizedMethod, FAS: FasMethod},
    ),
    DiffusionModel: Fit(
        default=defaults.diffusion,
        solvers={FixedPoint: lagged_diffusivity.denoising},
    ),
    DeconvolutionModel: Fit(default=Deconvolving, solvers={}),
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
