"""`deconvolve`, for fluorescence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from gpu_tvden.api.call import Options, restore
from gpu_tvden.api.noise import Noise
from gpu_tvden.arrays.layout import Axes
from gpu_tvden.execution.reporting import Progress
from gpu_tvden.models.base import Weight
from gpu_tvden.models.deconvolution import Deconvolution


def deconvolve(
    image: Any,
    psf: ArrayLike,
    weight: Weight = "auto",
    *,
    spacing: float | Sequence[float] | None = None,
    psf_spacing: float | Sequence[float] | None = None,
    background: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    missing: Literal["raise", "keep", "fill"] = "raise",
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    noise: Noise | None = None,
    noise_sigma: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress = None,
    out: Any = None,
    memory: float | None = None,
    devices: int | Sequence[int] | None = None,
) -> Any:
    """Deconvolve a fluorescence image or stack, with nothing to tune.

    For the photon counts ``f``, the blur ``K`` and the Hessian ``H``, ADMM minimises

    .. math:: \\sum (Ku - f \\log Ku) + w \\sum m \\, |Hu|, \\quad u \\ge 0

    where ``m`` falls as the brightness of an early iterate rises. The scene goes on beyond the
    frame. Saturated pixels are found, and have no data term.

    Parameters
    ----------
    image : array
        As the camera gave it, or in photons.
    psf : array
        With one axis for each spatial axis. With a channel axis too, in the image's order, each
        stain has its own. It is scaled to a sum of 1. See `microscope_psf` and `measured_psf`.
    weight : float, array, "auto" or "shared"
        A factor on the ``w`` that follows from the PSF, the noise and the image, so "auto" is
        1, and larger is smoother. "shared" measures those once for a whole batch.
    spacing : float or sequence of float, optional
        The voxel size along each spatial axis.
    psf_spacing : float or sequence of float, optional
        That of the PSF, in the same unit. If the two differ, the PSF is resampled.
    background : float or sequence of float, optional
        The value where there is no sample, offset included, for all channels or for each. It is
        taken out of the result. By default the result keeps it.
    gain, offset : float or sequence of float, optional
        The camera's: ``image = gain * photons + offset``. By default the noise tells them.
    missing : "raise", "keep" or "fill"
        As in `denoise`.
    channel_axis : int, optional
        An axis of stains. Each is solved on its own.
    batch_axis, noise, noise_sigma, max_iter, backend, threads, progress, out, memory, devices
        As in `solve`.
    tol : float, optional
        It limits the square of the estimated distance to the minimiser, over the square of the
        change made. The default is 0.03.

    Returns
    -------
    array
        The same shape and units as `image`, in float32 or float64, with no negative value.

    References
    ----------
    - Lefkimmiatis and Unser, IEEE Transactions on Image Processing 22 (2013), 4314-4327.
    - Almeida and Figueiredo, arXiv:1210.2687.

    Examples
    --------
    >>> from scipy.ndimage import convolve
    >>> psf = tv.microscope_psf(aperture=1.2, wavelength=0.5, refractive_index=1.33, spacing=0.06)
    >>> scene = 1000 * clean
    >>> counts = np.random.default_rng(0).poisson(convolve(scene, psf))
    >>> bool(np.std(tv.deconvolve(counts, psf) - scene) < 0.8 * np.std(counts - scene))
    True
    """
    options = Options.among(locals())
    model = Deconvolution(
        psf,
        weight,
        spacing=spacing,
        psf_spacing=psf_spacing,
        background=background,
        gain=gain,
        offset=offset,
        missing=missing,
    )
    return restore(image, model, options)
