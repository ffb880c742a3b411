"""Total variation. It is several problems under one public name: ROF, smoothed and blurred."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.types import HostArray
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
        The distance between pixels along each spatial axis. Halving one doubles the strength
        along it. An array of shape ``(*batch, axes)`` gives each image its own.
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

    # That of a `Result.model` is kept, even if `time_axis` is given again.
    _has_chosen_spacing = False

    def __post_init__(self) -> None:
        fields = self.__dict__
        checks.weight_field(self.__dict__)
        fields["isotropic"] = checks.flag("isotropic", self.isotropic)
        fields["beta"] = checks.number("beta", self.beta)
        if self.spacing is not None:
            spacing = checks.numbers("spacing", self.spacing, positive=True)
            spacing.flags.writeable = False
            if spacing.ndim < 2:
                spacing = tuple(spacing.tolist()) if spacing.ndim else float(spacing)  # type: ignore[assignment]
            fields["spacing"] = spacing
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
            "spacing": spacing_per_axis(self.spacing, layout),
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

    def _resolve_movie(self, layout: Layout, time_axis: int) -> Model:
        if self._has_chosen_spacing:
            return self._resolve(layout)
        if self.psf is not None or self.loss == "absolute" or np.ndim(self.spacing) > 1:  # type: ignore[arg-type]
            raise ValueError(
                f"{named('time_axis')} takes no psf, no absolute loss and no spacing for each "
                f"image; set the strength along time by {named('spacing')} instead"
            )
        place, spacing = layout.space_axes.index(time_axis), self.spacing
        if isinstance(spacing, tuple) and len(spacing) == len(layout.space_axes) - 1:
            spacing = (*spacing[:place], 1.0, *spacing[place:])
        model = replace(self, spacing=spacing)._resolve(layout)
        if time_axis not in layout.kept_axes or len(layout.kept_axes) < 2:
            return model  # a single frame or a single pixel has nothing to balance
        time, steps = layout.kept_axes.index(time_axis), list(model.spacing)
        steps[time] = min(steps[:time] + steps[time + 1 :])
        return replace(model, spacing=tuple(steps), time_axis=time)

    def _spacings(self, layout: Layout) -> HostArray | None:
        if not isinstance(self.spacing, np.ndarray):
            return None
        columns = layout.per_axis("spacing", np.moveaxis(self.spacing, -1, 0))
        return np.stack([layout.per_image("spacing", column) for column in columns], axis=1)

    def _as_solved(self, weight: Any, edge_scale: Any, spacing: Any) -> ModelSettings:
        solved = replace(self, weight=weight, spacing=self.spacing if spacing is None else spacing)
        solved.__dict__["_has_chosen_spacing"] = self._has_chosen_spacing or spacing is not None
        return solved


def spacing_per_axis(spacing: Any, layout: Layout) -> tuple[float, ...]:
    if isinstance(spacing, np.ndarray):  # the first image's stands in until each is solved
        spacing = tuple(spacing.reshape(-1, spacing.shape[-1])[0].tolist())
    if isinstance(spacing, tuple):
        return layout.per_axis("spacing", spacing)
    return (spacing or 1.0,) * len(layout.space)
