"""Total variation. It is several problems under one public name: ROF, smoothed and blurred."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.models.base import Model, ModelSettings, Weight
from gpu_tvden.models.data_term import MISSING, PLAIN, DataTerm, checked_bounds
from gpu_tvden.models.losses import LOSSES
from gpu_tvden.models.tv.deblurring import BlurredSmoothedTV, BlurredTV
from gpu_tvden.models.tv.denoising import ROF, GeneralTV, SmoothedTV
from gpu_tvden.operators.psf_checks import channel_psfs, checked_psf


@dataclass(frozen=True, eq=False)
class TV(ModelSettings):
    """Total variation denoising or deblurring.

    For the image ``f`` and the weight ``w``, it minimises

    .. math:: \\frac12 \\|Ku - f\\|^2 + w \\sum \\sqrt{|Du|^2 + \\beta}

    where ``D`` is the forward difference, and ``K`` is the identity or a blur. With neither a blur
    nor `beta`, this is the ROF model.

    Parameters
    ----------
    weight : float, array, "auto", "shared" or "ncp"
        In the image's units. Larger is smoother. An array gives one weight per image of a batch.
    isotropic : bool
        One norm per pixel if true, and one per pixel and axis if false.
    beta : float
        Rounds the corner of the norm, in squared units of the gradient. With 0 and no `psf`,
        the result comes with a proven error bound.
    spacing : float or sequence of float, optional
        The distance between pixels along each spatial axis.
    psf : array, optional
        ``K u`` is ``scipy.ndimage.convolve(u, psf, mode="reflect")``.
    boundary : "reflect" or "free"
        As in `deblur`. "free" needs a `psf`, and ``beta=0``.
    missing, bounds, loss, weight_map
        As in `denoise`. They need ``beta=0``.

    References
    ----------
    - Rudin, Osher and Fatemi, Physica D 60 (1992), 259-268.

    Examples
    --------
    >>> tv.solve([0.0, 0.0, 1.0, 1.0], tv.TV(0.2), tol=1e-4).image.round(3)
    array([0.1, 0.1, 0.9, 0.9])
    """

    weight: Weight = "auto"
    _: KW_ONLY
    isotropic: bool = True
    beta: float = 0.0
    spacing: float | Sequence[float] | None = None
    psf: ArrayLike | None = None
    missing: Literal["raise", "keep", "fill"] = "raise"
    bounds: tuple[float | None, float | None] | None = None
    loss: Literal["squared", "absolute", "poisson"] = "squared"
    weight_map: Any = field(default=None, repr=False)
    boundary: Literal["reflect", "free"] = "reflect"

    def __post_init__(self) -> None:
        fields = self.__dict__
        checks.weight_field(self.__dict__)
        fields["isotropic"] = checks.flag("isotropic", self.isotropic)
        fields["beta"] = checks.number("beta", self.beta)
        if self.spacing is not None:
            spacing = checks.numbers("spacing", self.spacing, positive=True)
            if spacing.ndim > 1:
                raise ValueError("spacing must be a number, or one number per spatial axis")
            fields["spacing"] = tuple(spacing.tolist()) if spacing.ndim else float(spacing)
        checks.choice("missing", self.missing, MISSING)
        checks.choice("loss", self.loss, LOSSES)
        if self.bounds is not None:
            fields["bounds"] = checked_bounds(self.bounds)
        self._check_term()
        checks.choice("boundary", self.boundary, ("reflect", "free"))
        if self.boundary == "free" and self.psf is None:
            raise ValueError("boundary='free' is for deblurring, so it needs a psf")
        if self.psf is not None:
            fields["psf"] = checked_psf(self.psf)
            if isinstance(self.weight, str) and self.weight == "ncp":
                raise ValueError("weight='ncp' is for denoising; use 'auto' with a psf")

    @property
    def _term(self) -> DataTerm:
        if (self.missing, self.loss, self.bounds) == ("raise", "squared", None):
            return PLAIN if self.weight_map is None else PLAIN._replace(has_map=True)
        low, high = self.bounds or (None, None)
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if self.loss == "poisson":
            low = max(low, 0.0)
        return DataTerm(self.missing, LOSSES[self.loss], low, high, self.weight_map is not None)

    def _check_term(self) -> None:
        term = self._term
        if term != PLAIN and self.beta:
            raise ValueError("missing, bounds, loss and weight_map need beta=0")
        if term.high < term.low:
            raise ValueError(f"loss='poisson' has no negative answers, but bounds is {self.bounds}")
        if self.loss == "absolute" and isinstance(self.weight, str) and self.weight == "ncp":
            raise ValueError("weight='ncp' is not for impulse noise; use 'auto'")

    def _resolve(self, layout: Layout) -> Model:
        term = self._term
        if layout.is_complex:
            term.refuse_for_complex()
        shared: dict[str, Any] = {
            "spacing": _spacing_per_axis(self.spacing, layout),
            "edge_scale": self.beta,
            "term": term,
            "isotropic": self.isotropic,
            "in_pixels": self.spacing is None,
        }
        if self.psf is not None:
            psfs = channel_psfs(np.asarray(self.psf), layout)
            sides = ((self.boundary == "reflect",) * 2,) * len(layout.space)
            blurred = BlurredSmoothedTV if self.beta else BlurredTV
            return blurred(psf=psfs.mean(axis=0), psfs=psfs, mirrors=sides, **shared)
        if term != PLAIN:
            return GeneralTV(**shared)
        return (SmoothedTV if self.beta else ROF)(**shared)


def _spacing_per_axis(spacing: Any, layout: Layout) -> tuple[float, ...]:
    if isinstance(spacing, tuple):
        return layout.per_axis("spacing", spacing)
    return (spacing or 1.0,) * len(layout.space)
