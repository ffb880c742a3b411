"""The problem of `deconvolve`. Its prior depends on the result, so its settings are not public."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.device import host_argument
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.sampling import SampleSize
from gpu_tvden.arrays.types import Floats
from gpu_tvden.models.base import Model, ModelSettings, Weight
from gpu_tvden.models.data_term import MISSING, DataTerm
from gpu_tvden.models.losses import LOSSES
from gpu_tvden.models.tv import spacing_per_axis
from gpu_tvden.models.tv.deblurring import BlurredTV
from gpu_tvden.operators.psf_checks import checked_psf, fluorescence_psfs
from gpu_tvden.operators.psf_fitting import checked_spacing, resampled

# Most of the light may lie in a few small objects, which the usual sample would miss.
_SAMPLE_PIXELS, _TILE_PIXELS = 1 << 21, 1 << 17

#: What is measured in each channel of each image, as `Parameters.extra` holds it.
CALIBRATION = np.dtype(
    [
        # The value at which the noise's variance would be 0. The rest are measured from it.
        ("zero", float),
        # The least value that a result may have.
        ("bound", float),
        # The darkest level, and how far above that most of the light is.
        ("floor", float),
        ("brightness", float),
        # The prior's factor, over the image's weight.
        ("strength", float),
        ("is_noisy", bool),
    ]
)


@dataclass(frozen=True, eq=False)
class Deconvolution(ModelSettings):
    psf: ArrayLike
    weight: Weight = "auto"
    _: KW_ONLY
    spacing: float | Sequence[float] | None = None
    psf_spacing: float | Sequence[float] | None = None
    background: ArrayLike | None = None
    gain: ArrayLike | None = None
    offset: ArrayLike | None = None
    missing: Literal["raise", "keep", "fill"] = "raise"

    def __post_init__(self) -> None:
        fields = self.__dict__
        checks.weight_field(fields)
        if isinstance(self.weight, str):
            checks.choice("weight", self.weight, ("auto", "shared"))
        checks.choice("missing", self.missing, MISSING)
        fields["psf"] = checked_psf(self.psf)
        for name in "spacing", "psf_spacing":
            fields[name] = checked_spacing(name, fields[name])
        if self.psf_spacing is not None and self.spacing is None:
            raise ValueError(f"{named('psf_spacing')} needs the image's {named('spacing')} too")
        if self.gain is not None:
            fields["gain"] = checks.numbers("gain", self.gain, positive=True)
        for name in "background", "offset":
            if fields[name] is not None:
                fields[name] = _levels(name, fields[name])

    def _resolve(self, layout: Layout) -> Model:
        if layout.is_complex:
            raise TypeError("deconvolve needs real values, not complex ones; use deblur")
        psfs = fluorescence_psfs(np.asarray(self.psf), layout, self._on_the_images_grid)
        per_channel = {
            name: _per_channel(name, getattr(self, name), layout)
            for name in ("background", "gain", "offset")
        }
        return DeconvolutionModel(
            spacing=spacing_per_axis(self.spacing, layout),
            isotropic=True,
            term=DataTerm(self.missing, low=0.0),
            psf=psfs.mean(axis=0),
            psfs=psfs,
            mirrors=((False, False),) * len(layout.space),
            background=per_channel["background"],
            camera_gain=per_channel["gain"],
            camera_offset=per_channel["offset"],
        )

    def _on_the_images_grid(self, psf: Floats) -> Floats:
        if self.psf_spacing is None:
            return psf
        return resampled(psf, self.psf_spacing, self.spacing)


def _levels(name: str, value: Any) -> Floats:
    levels = np.array(host_argument(value, name))
    if levels.dtype.kind not in "iuf":
        raise TypeError(f"{named(name)} must be a number, or one for each channel, not {value!r}")
    if not np.isfinite(levels).all():
        raise ValueError(f"{named(name)} must be finite, not {value!r}")
    return levels.astype(np.float64)


def _per_channel(name: str, values: Floats | None, layout: Layout) -> Floats | None:
    if values is None:
        return None
    if values.shape not in ((), (1,), (layout.channels,)):
        raise ValueError(
            f"{named(name)} has shape {values.shape}, but must be a number, or one for each of "
            f"the image's {layout.channels} channel(s)"
        )
    return np.broadcast_to(values, layout.channels)


@dataclass(frozen=True, kw_only=True, eq=False)
class DeconvolutionModel(BlurredTV):
    """In the camera's values, which may be negative. Each channel is then solved as `counts`."""

    description = "deconvolution"
    has_extra = True

    #: One for each channel, or None if it was not given.
    background: Floats | None
    camera_gain: Floats | None
    camera_offset: Floats | None

    @property
    def weight_power(self) -> int:  # type: ignore[override]
        return 0

    @property
    def default_tol(self) -> float:  # type: ignore[override]
        return 0.03

    def psf_of(self, channel: int) -> Floats:
        return self.psfs[channel % len(self.psfs)]

    def counts(self, channel: int) -> BlurredTV:
        """Return the problem for one channel, once its zero level has been subtracted."""
        return BlurredTV(
            spacing=self.spacing,
            isotropic=True,
            term=DataTerm("fill", LOSSES["poisson"], low=0.0),
            psf=self.psf_of(channel),
            psfs=self.psf_of(channel)[None],
            mirrors=self.mirrors,
        )

    def sample_size(self, channels: int) -> SampleSize:
        return SampleSize(_SAMPLE_PIXELS, _TILE_PIXELS)
