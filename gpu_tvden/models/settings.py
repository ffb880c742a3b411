"""The public models. Each is a validated record of its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from gpu_tvden.arrays import checks

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Weight: TypeAlias = "ArrayLike | Literal['auto', 'shared', 'ncp']"
RULES = ("auto", "shared", "ncp")


def _parameter(name: str, value: Any, positive: bool = False) -> Any:
    """A float, or a read-only array with one value per image."""
    if type(value) is float:
        return checks.number(name, value, positive=positive)
    array = checks.numbers(name, value, positive=positive)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _weight(value: Any) -> Any:
    if not isinstance(value, str):
        return _parameter("weight", value)
    if value not in RULES:
        raise ValueError(f"weight must be a number, 'auto', 'shared' or 'ncp', not {value!r}")
    return value


def _psf(value: Any) -> Any:
    psf = np.array(value.get() if hasattr(value, "__cuda_array_interface__") else value)
    if psf.dtype.kind not in "biuf":
        raise TypeError(f"psf must hold real numbers, but its dtype is {psf.dtype}")
    psf = psf.astype(np.float64)
    if not np.isfinite(psf).all():
        raise ValueError("psf has NaN or infinite values")
    if abs(psf.sum()) <= 1e-12 * np.abs(psf).sum():
        raise ValueError("psf sums to 0, so it erases the image's mean; it should sum to 1")
    if abs(psf.sum() - 1) > 1e-3:
        checks.warn(f"psf sums to {psf.sum():.6g}, not 1; it is used as given")
    psf.flags.writeable = False
    return psf


@dataclass(frozen=True, eq=False)
class TV:
    """Total variation denoising or deblurring.

    Minimises ``|K u - f|**2 / 2 + weight * sum(sqrt(|Du|**2 + beta))``, where ``D`` is the forward
    difference and ``K`` is the identity or a blur. Borders reflect.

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

    def __post_init__(self) -> None:
        fields = self.__dict__
        fields["weight"] = _weight(self.weight)
        fields["isotropic"] = checks.flag("isotropic", self.isotropic)
        fields["beta"] = checks.number("beta", self.beta)
        if self.spacing is not None:
            spacing = checks.numbers("spacing", self.spacing, positive=True)
            if spacing.ndim > 1:
                raise ValueError("spacing must be a number, or one number per spatial axis")
            fields["spacing"] = tuple(spacing.tolist()) if spacing.ndim else float(spacing)
        if self.psf is not None:
            fields["psf"] = _psf(self.psf)
            if isinstance(self.weight, str) and self.weight == "ncp":
                raise ValueError("weight='ncp' is for denoising; use 'auto' with a psf")


@dataclass(frozen=True, eq=False)
class Curvature:
    """Mean-curvature denoising of 2-D images, which leaves no staircases on slopes.

    Minimises ``|u - f|**2 / 2 + weight * sum(kappa**2)``, where
    ``kappa = div(grad u / sqrt(|grad u|**2 + beta))``.

    Parameters
    ----------
    weight : float, array, "auto", "shared" or "ncp"
        In the image's units squared. Photographs want about the noise variance.
    beta : float, optional
        Slopes steeper than ``sqrt(beta)`` count as edges. The default follows the noise.
    stencil : "central" or "minmod"
        "central" is the exact gradient of the energy. "minmod" is Brito-Loeza and Chen's.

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
        self.__dict__["weight"] = _weight(self.weight)
        if self.beta is not None:
            self.__dict__["beta"] = checks.number("beta", self.beta, positive=True)
        checks.choice("stencil", self.stencil, ("central", "minmod"))


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The steady state of regularised Perona-Malik diffusion.

    Solves ``u - weight * div(c grad u) = f``, where
    ``c = 1 / (1 + |grad(G * u)|**2 / contrast**2)`` and ``G`` is a Gaussian.

    Parameters
    ----------
    weight : float, array, "auto", "shared" or "ncp"
        A pure number. Larger is smoother.
    contrast : float, optional
        The slope, in the image's units, at which diffusion halves. The default follows the noise.
    smoothing : float
        The standard deviation of ``G``, in pixels.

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
        self.__dict__["weight"] = _weight(self.weight)
        if self.contrast is not None:
            self.__dict__["contrast"] = checks.number("contrast", self.contrast, positive=True)
        self.__dict__["smoothing"] = checks.number("smoothing", self.smoothing)


@dataclass(frozen=True, eq=False)
class Blend:
    """The settings of `denoise_blend`. It has no equation, so it is not public."""

    weight: Literal["auto", "shared"] = "auto"
    beta, psf = 0.0, None

    def __post_init__(self) -> None:
        checks.choice("weight", self.weight, ("auto", "shared"))


Model: TypeAlias = TV | Curvature | Diffusion | Blend


def is_certified(model: Model) -> bool:
    """Whether the duality gap bounds this model's error."""
    return isinstance(model, TV) and model.beta == 0 and model.psf is None


def knee_of(model: Model) -> float | None:
    """The parameter that separates edges from the rest: beta, or the contrast."""
    return model.contrast if isinstance(model, Diffusion) else model.beta


def unit_powers(model: Model) -> tuple[int, int]:
    """The powers of the image's unit that the weight and the knee carry."""
    return {TV: (1, 2), Curvature: (2, 2), Diffusion: (0, 1)}[type(model)]
