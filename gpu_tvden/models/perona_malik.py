"""Regularised Perona-Malik diffusion."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.records import Grid, Taps, widest_bell
from gpu_tvden.models.base import (
    Guess,
    ImageStatistics,
    Model,
    ModelSettings,
    Weight,
    require_two_axes,
)
from gpu_tvden.models.batch import Batch, Scales
from gpu_tvden.models.equation import Equation, EquationOptions, Evaluation


@dataclass(frozen=True, eq=False)
class Diffusion(ModelSettings):
    """The steady state of regularised Perona-Malik diffusion.

    For the image ``f``, the weight ``w``, the contrast ``k`` and a Gaussian ``G``, it solves

    .. math:: u - w \\, \\mathrm{div}(c \\nabla u) = f, \\quad
        c = \\frac{1}{1 + |\\nabla (G * u)|^2 / k^2}

    Parameters
    ----------
    weight : float, array, "auto", "shared" or "ncp"
        A pure number. Larger is smoother.
    contrast : float, optional
        The slope, in the image's units, at which diffusion halves. The default follows the noise
        and the usual slope.
    smoothing : float
        The standard deviation of ``G``, in pixels. About 0.7 keeps sharp edges better.

    References
    ----------
    - Chen, Kilmer and MacLachlan, Iterative parameter-choice and algebraic multigrid for
      anisotropic diffusion denoising (2010).
    - Catté, Lions, Morel and Coll, SIAM Journal on Numerical Analysis 29 (1992), 182-193.

    Examples
    --------
    >>> tv.solve(noisy, tv.Diffusion(10, contrast=0.02)).converged
    True
    """

    weight: Weight = "auto"
    _: KW_ONLY
    contrast: float | None = None
    smoothing: float = 1.5

    def __post_init__(self) -> None:
        checks.weight_field(self.__dict__)
        if self.contrast is not None:
            self.__dict__["contrast"] = checks.one_or_each("contrast", self.contrast)
        self.__dict__["smoothing"] = checks.number("smoothing", self.smoothing)

    def _as_solved(self, weight: Any, edge_scale: Any, spacing: Any) -> ModelSettings:
        return replace(self, weight=weight, contrast=edge_scale)

    def _resolve(self, layout: Layout) -> Model:
        require_two_axes("Diffusion", layout)
        spacing = (1.0,) * len(layout.space)
        return DiffusionModel(spacing=spacing, edge_scale=self.contrast, smoothing=self.smoothing)


@dataclass(frozen=True, kw_only=True, eq=False)
class DiffusionModel(Model):
    description = "Diffusion"
    weight_power, edge_scale_power = 0, 1
    keeps_range = True

    smoothing: float

    def equation(self, batch: Batch, options: EquationOptions) -> Equation:
        return DiffusionEquation(batch, self.smoothing)

    def needs_float64(self, scales: Scales) -> PerImage:
        return super().needs_float64(scales) | (scales.weight > 2e3)

    def first_guess(self, scene: ImageStatistics) -> Guess:
        of_noise = np.minimum(20 * scene.sigma / scene.spread, 1.5)
        # Noise that is steeper than the contrast slows its own diffusion.
        slowing = 1 + (0.25 * scene.sigma / scene.edge_scale) ** 2
        return Guess(of_noise * slowing, ratio=2.5)

    def default_edge_scale(self, level: Floats, channels: int) -> Floats:
        return 0.25 * level


class DiffusionEquation(Equation):
    def __init__(self, batch: Batch, sigma: float) -> None:
        super().__init__(batch)
        self._contrast = self.backend.upload(batch.edge_scale)
        axes = len(self.grid.shape)
        radius = math.ceil(4 * sigma / 3)  # 5 x 5 at the default, as in the paper
        distances = np.arange(-radius, radius + 1)
        bell = np.exp(-0.5 * (distances / (sigma or 1)) ** 2)
        bell /= bell.sum()
        # A blur that is too wide for a tile's halo takes a pass of its own along each axis.
        self._passes = []
        if radius > widest_bell(axes):
            taps = [Taps(np.outer(distances, axis), bell) for axis in np.eye(axes, dtype=int)]
            self._passes = list(map(self.backend.convolver, taps))
            self._buffers, bell, radius = (batch.like_f(), batch.like_f()), np.ones(1), 0
        self._bell = self.backend.upload(bell[radius:].astype(batch.f.dtype))

    def linearise(self, grid: Grid, u: Array, rhs: Array, sums: Array | None = None) -> None:
        guide = u
        for index, convolve in enumerate(self._passes):
            convolve(grid, guide, self._buffers[index % 2])
            guide = self._buffers[index % 2]
        parameters = self.weight, self._contrast, guide, self._bell
        self.backend.linearise_diffusion(grid, u, rhs, *parameters, self._outputs(sums))

    def improves(self, new: Evaluation, old: Evaluation) -> Flags:
        """There is no true energy to go by."""
        return new.norm <= old.norm
