"""Mean-curvature denoising."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.records import Grid
from gpu_tvden.models.base import (
    Guess,
    ImageStatistics,
    Model,
    ModelSettings,
    Weight,
    require_two_axes,
)
from gpu_tvden.models.batch import Batch
from gpu_tvden.models.equation import Equation, EquationOptions


@dataclass(frozen=True, eq=False)
class Curvature(ModelSettings):
    """Mean-curvature denoising of 2-D images, which leaves no staircases on slopes.

    For the image ``f`` and the weight ``w``, it minimises

    .. math:: \\frac12 \\|u - f\\|^2 + w \\sum \\kappa^2, \\quad
        \\kappa = \\mathrm{div} \\frac{\\nabla u}{\\sqrt{|\\nabla u|^2 + \\beta}}

    Parameters
    ----------
    weight : float, array, "auto", "shared" or "ncp"
        In the image's units squared. Photographs want about the noise variance.
    beta : float, optional
        Slopes steeper than ``sqrt(beta)`` count as edges. The default follows the noise and the
        usual slope.
    stencil : "central" or "minmod"
        "central" is the exact gradient of the energy. "minmod" is Brito-Loeza and Chen's.

    References
    ----------
    - Brito-Loeza and Chen, Multigrid algorithm for high order denoising (2010).

    Examples
    --------
    >>> tv.solve(noisy, tv.Curvature(0.005, beta=0.01)).converged
    True
    """

    weight: Weight = "auto"
    _: KW_ONLY
    beta: float | None = None
    stencil: Literal["central", "minmod"] = "central"

    def __post_init__(self) -> None:
        checks.weight_field(self.__dict__)
        if self.beta is not None:
            self.__dict__["beta"] = checks.one_or_each("beta", self.beta)
        checks.choice("stencil", self.stencil, ("central", "minmod"))

    def _as_solved(self, weight: Any, edge_scale: Any, spacing: Any) -> ModelSettings:
        return replace(self, weight=weight, beta=edge_scale)

    def _resolve(self, layout: Layout) -> Model:
        require_two_axes("Curvature", layout)
        if (axes := len(layout.space)) > 2:
            raise ValueError(
                f"Curvature takes 2-D images, but this one has {axes} spatial axes; "
                f"use {named('batch_axis')} to denoise it slice by slice, or "
                f"{named('channel_axis')} for colour"
            )
        layout.keep_axes(2)
        return CurvatureModel(
            spacing=(1.0, 1.0), edge_scale=self.beta, minmod=self.stencil == "minmod"
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class CurvatureModel(Model):
    description = "Curvature"
    weight_power = edge_scale_power = 2

    minmod: bool

    def equation(self, batch: Batch, options: EquationOptions) -> Equation:
        return CurvatureEquation(batch, self.minmod, options.gamma)

    def first_guess(self, scene: ImageStatistics) -> Guess:
        return Guess(0.7 * scene.sigma * np.sqrt(scene.edge_scale * scene.channels), ratio=2.5)

    def default_edge_scale(self, level: Floats, channels: int) -> Floats:
        return channels * level**2  # squared slopes are summed over the channels


class CurvatureEquation(Equation):
    smoother_advice = "raise beta or the solver's gamma, or lower the weight"

    def __init__(self, batch: Batch, minmod: bool, gamma: float | None = None) -> None:
        super().__init__(batch)
        self.minmod = self.has_kinks = minmod
        if self.minmod:
            stabilising = (gamma or 10.0) * batch.weight / np.sqrt(batch.edge_scale)
        else:
            stabilising = (gamma or 1.2) * batch.weight
        self._beta, self._gamma = map(self.backend.upload, (batch.edge_scale, stabilising))

    def linearise(self, grid: Grid, u: Array, rhs: Array, sums: Array | None = None) -> None:
        parameters = self.weight, self._beta, self._gamma, self.minmod
        self.backend.linearise_curvature(grid, u, rhs, *parameters, self._outputs(sums))
