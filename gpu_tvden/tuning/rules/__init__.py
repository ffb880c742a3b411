"""Which rule chooses the weight of which model."""

from __future__ import annotations

from typing import Any

from gpu_tvden.models.base import Model
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.models.deconvolution import DeconvolutionModel
from gpu_tvden.models.tv.deblurring import BlurredTV
from gpu_tvden.models.tv.denoising import ROF
from gpu_tvden.tuning.rules.base import Request, Rule
from gpu_tvden.tuning.rules.blend import BlendRule
from gpu_tvden.tuning.rules.deblurring import ContinuationRule
from gpu_tvden.tuning.rules.deconvolution import DeconvolutionRule
from gpu_tvden.tuning.rules.impulses import ImpulseRule
from gpu_tvden.tuning.rules.learnt import LearntRule
from gpu_tvden.tuning.rules.movies import BlendMovieRule, MovieRule
from gpu_tvden.tuning.rules.searches import NcpRule, SureRule

#: A model takes the row of its nearest base class, and in it the first rule that applies.
RULES: dict[type, tuple[type[Rule[Any]], ...]] = {
    ROF: (MovieRule, ImpulseRule, NcpRule, LearntRule, SureRule),
    BlurredTV: (ContinuationRule,),
    DeconvolutionModel: (DeconvolutionRule,),
    BlendModel: (BlendMovieRule, BlendRule),
    Model: (MovieRule, NcpRule, SureRule),
}


def rule_for(model: Model, request: Request) -> Rule[Any]:
    row = next(RULES[kind] for kind in type(model).__mro__ if kind in RULES)
    return next(rule for kind in row if (rule := kind(model, request)).applies)
