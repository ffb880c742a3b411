"""The blend of `denoise_blend`. It has no equation, so its settings are not public."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.figures import Figure
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.models.base import (
    Guess,
    Model,
    ModelSettings,
    Scene,
)
from gpu_tvden.models.problem import Scales
from gpu_tvden.models.tv.exact import ExactTV


@dataclass(frozen=True, eq=False)
class Blend(ModelSettings):
    weight: Literal["auto", "shared"] = "auto"

    def __post_init__(self) -> None:
        checks.choice("weight", self.weight, ("auto", "shared"))

    def _resolve(self, layout: Layout) -> Model:
        return BlendModel(spacing=(1.0,) * len(layout.space))


@dataclass(frozen=True, kw_only=True, eq=False)
class BlendModel(Model):
    description = "a blend"
    weight_power, knee_power = 1, 2
    default_tol = 0.04
    keeps_range = True

    @property
    def searched(self) -> ExactTV:
        return ExactTV(spacing=self.spacing, isotropic=True)

    def first_guess(self, scene: Scene) -> Guess:
        return self.searched.first_guess(scene)

    def needs_float64(self, scales: Scales) -> Figure:
        """Each of its solves decides for itself."""
        return False
