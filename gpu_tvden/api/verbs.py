"""The functions that restore an image."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from gpu_tvden.api.call import Options, full_result, restore
from gpu_tvden.api.noise import Noise
from gpu_tvden.api.result import Result
from gpu_tvden.arrays.layout import Axes
from gpu_tvden.execution.callbacks import Iterate
from gpu_tvden.execution.reporting import Progress
from gpu_tvden.models.base import ModelSettings, Weight
from gpu_tvden.models.blend import Blend
from gpu_tvden.models.curvature import Curvature
from gpu_tvden.models.perona_malik import Diffusion
from gpu_tvden.models.tv import TV
from gpu_tvden.solvers.catalogue import Solver


def denoise(
    image: Any,
    weight: Weight = "auto",
    *,
    isotropic: bool = True,
    spacing: float | Sequence[float] | None = None,
    missing: Literal["raise", "keep", "fill"] = "raise",
    bounds: tuple[float | None, float | None] | None = None,
    loss: Literal["squared", "absolute", "poisson"] = "squared",
    weight_map: Any = None,
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    time_axis: int | None = None,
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
    """Remove noise and keep edges, by total variation.

    For the image ``f`` and the weight ``w``, it minimises the ROF energy

    .. math:: \\frac12 \\|u - f\\|^2 + w \\sum |Du|

    by split Bregman, and stops once the duality gap proves
    ``rms(u - exact) <= tol * rms(u - image)``. With missing values or another loss there is no such
    proof, and it stops once the image has come to rest within about that distance.

    Parameters
    ----------
    image : array
        A signal, image or volume, or a batch of them.
    weight : float, array, "auto", "shared" or "ncp"
        In the image's units: about the noise's standard deviation. Larger is smoother, and 0
        returns the input. "auto" chooses for each image, by a rule that was learnt from simulated
        data. "shared" does so once for a whole batch. "ncp" goes by the residual's whiteness.
    isotropic : bool
        If false, each axis has its own norm, which favours edges along the axes.
    spacing : float or sequence of float, optional
        The distance between pixels along each spatial axis.
    missing : "raise", "keep" or "fill"
        With the last two, NaN, infinite and masked values have no data term. "keep" marks them
        again in the result, by NaN or by a masked array's mask. "fill" returns what was inpainted.
    bounds : (low, high), optional
        Limits on the result, as a constraint of the problem. Either may be None.
    loss : "squared", "absolute" or "poisson"
        "absolute" is ``sum(|u - image|)``, for impulse noise. "poisson" is
        ``sum(u - image * log(u))``. It lowers the total count by ``weight * sum(|Du|)``, so the
        squared loss is better for denoising counts. With these two the weight is a pure number.
    weight_map : array, optional
        It multiplies the weight at each pixel, and broadcasts to the image without its channels.
    channel_axis, batch_axis, time_axis
        As in `solve`.
    noise, noise_sigma, tol, max_iter, backend, threads, progress, \
out, memory, devices
        As in `solve`.

    Returns
    -------
    array
        The same shape and units as `image`, in float32 or float64.

    References
    ----------
    - Rudin, Osher and Fatemi, Physica D 60 (1992), 259-268.
    - Goldstein and Osher, SIAM Journal on Imaging Sciences 2 (2009), 323-343.

    Examples
    --------
    >>> tv.denoise([0.0, 0.0, 1.0, 1.0], 0.2, tol=1e-4).round(3)
    array([0.1, 0.1, 0.9, 0.9])
    >>> tv.denoise([1.0, np.nan, 1.0, 9.0, 1.0, 1.0], 0.8, missing="fill", loss="absolute").round(1)
    array([1., 1., 1., 1., 1., 1.])
    >>> bool(np.std(tv.denoise(noisy) - clean) < 0.5 * np.std(noisy - clean))
    True
    """
    options = Options.among(locals())
    model = TV(
        weight,
        isotropic=isotropic,
        spacing=spacing,
        missing=missing,
        bounds=bounds,
        loss=loss,
        weight_map=weight_map,
    )
    return restore(image, model, options)


def deblur(
    image: Any,
    psf: ArrayLike,
    weight: Weight = "auto",
    *,
    isotropic: bool = True,
    spacing: float | Sequence[float] | None = None,
    boundary: Literal["reflect", "free"] = "reflect",
    missing: Literal["raise", "keep", "fill"] = "raise",
    bounds: tuple[float | None, float | None] | None = None,
    loss: Literal["squared", "absolute", "poisson"] = "squared",
    weight_map: Any = None,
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
    """Undo a known blur, by total variation.

    For the image ``f`` and the weight ``w``, ADMM minimises

    .. math:: \\frac12 \\|Ku - f\\|^2 + w \\sum |Du|

    where ``K u`` is ``scipy.ndimage.convolve(u, psf, mode="reflect")``. With free borders, ``u`` is
    larger than the image by the PSF's reach, and is cropped afterwards.

    Parameters
    ----------
    image : array
    psf : array
        The point spread function, with one axis for each spatial axis. With a channel axis too,
        in the image's order, each channel has its own. See `measured_psf`, `gaussian_psf`,
        `disc_psf` and `motion_psf`.
    weight : float, array, "auto" or "shared"
        In the image's units, and usually well below the noise level. 0 returns the input.
    isotropic : bool
        If false, each axis has its own norm, which favours edges along the axes.
    spacing : float or sequence of float, optional
        The distance between pixels along each spatial axis.
    boundary : "reflect" or "free"
        "free" lets the scene go on beyond the frame, where it is unknown. Use it for real images.
    missing, bounds, loss, weight_map
        As in `denoise`, with the loss taken of ``K u``. Use "poisson" for photon counts, and mark
        saturated pixels as missing.
    channel_axis, batch_axis, noise, noise_sigma, tol, max_iter, backend, threads, progress, \
out, memory, devices
        As in `solve`.

    Returns
    -------
    array
        The same shape and units as `image`, in float32 or float64.

    References
    ----------
    - Shi and Chang, Journal of Applied Mathematics (2013), article 797239.
    - Almeida and Figueiredo, arXiv:1210.2687.

    Examples
    --------
    >>> from scipy.ndimage import convolve
    >>> psf = tv.gaussian_psf(1.5)
    >>> blurred = convolve(clean, psf)
    >>> bool(np.std(tv.deblur(blurred, psf, 1e-3) - clean) < 0.5 * np.std(blurred - clean))
    True
    """
    if psf is None:
        raise TypeError("psf must be an array; with no blur, use denoise")
    options = Options.among(locals())
    model = TV(
        weight,
        isotropic=isotropic,
        spacing=spacing,
        psf=psf,
        missing=missing,
        bounds=bounds,
        loss=loss,
        weight_map=weight_map,
        boundary=boundary,
    )
    return restore(image, model, options)


def denoise_curvature(
    image: Any,
    weight: Weight = "auto",
    *,
    beta: float | None = None,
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
    """Remove noise without turning slopes into staircases, by mean curvature.

    For the image ``f`` and the weight ``w``, it minimises

    .. math:: \\frac12 \\|u - f\\|^2 + w \\sum \\kappa^2, \\quad
        \\kappa = \\mathrm{div} \\frac{\\nabla u}{\\sqrt{|\\nabla u|^2 + \\beta}}

    Parameters
    ----------
    image : array
        A 2-D image, or a batch of them.
    weight : float, array, "auto", "shared" or "ncp"
        In the image's units squared: about the noise variance for a photograph, and far more for
        a smooth image.
    beta : float, optional
        Slopes steeper than ``sqrt(beta)`` count as edges. The default follows the noise and the
        usual slope.
    channel_axis, batch_axis, noise, noise_sigma, tol, max_iter, backend, threads, progress, \
out, memory, devices
        As in `solve`.

    Returns
    -------
    array
        The same shape and units as `image`, in float32 or float64.

    References
    ----------
    - Brito-Loeza and Chen, Multigrid algorithm for high order denoising (2010).

    Examples
    --------
    >>> bool(np.std(tv.denoise_curvature(noisy, 0.01) - clean) < np.std(noisy - clean))
    True
    """
    options = Options.among(locals())
    return restore(image, Curvature(weight, beta=beta), options)


def denoise_diffusion(
    image: Any,
    weight: Weight = "auto",
    *,
    contrast: float | None = None,
    smoothing: float = 1.5,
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
    """Remove noise by diffusing along edges but not across them, after Perona and Malik.

    For the image ``f``, the weight ``w``, the contrast ``k`` and a Gaussian ``G``, it solves

    .. math:: u - w \\, \\mathrm{div}(c \\nabla u) = f, \\quad
        c = \\frac{1}{1 + |\\nabla (G * u)|^2 / k^2}

    Parameters
    ----------
    image : array
        An image or volume, or a batch of them.
    weight : float, array, "auto", "shared" or "ncp"
        A pure number. Larger is smoother.
    contrast : float, optional
        The slope, in the image's units, at which diffusion halves. The default follows the noise
        and the usual slope.
    smoothing : float
        The standard deviation of ``G``, in pixels. About 0.7 keeps sharp edges better.
    channel_axis, batch_axis, noise, noise_sigma, tol, max_iter, backend, threads, progress, \
out, memory, devices
        As in `solve`.

    Returns
    -------
    array
        The same shape and units as `image`, in float32 or float64.

    References
    ----------
    - Chen, Kilmer and MacLachlan, Iterative parameter-choice and algebraic multigrid for
      anisotropic diffusion denoising (2010).
    - Catté, Lions, Morel and Coll, SIAM Journal on Numerical Analysis 29 (1992), 182-193.

    Examples
    --------
    >>> bool(np.std(tv.denoise_diffusion(noisy, 20) - clean) < np.std(noisy - clean))
    True
    """
    options = Options.among(locals())
    return restore(image, Diffusion(weight, contrast=contrast, smoothing=smoothing), options)


def denoise_blend(
    image: Any,
    weight: Literal["auto", "shared"] = "auto",
    *,
    spacing: float | Sequence[float] | None = None,
    missing: Literal["raise", "keep", "fill"] = "raise",
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    time_axis: int | None = None,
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
    """Remove noise with TV and Wiener filters, for the best picture with nothing to tune.

    One TV solve is the pilot. Each filter scales the DCT coefficients of sliding blocks by
    ``P**2 / (P**2 + mu V)``, where ``P`` is the pilot's coefficient and ``V`` the noise's variance.
    The result is ``sum(c[k] * u[k])`` over the image, the pilot and the filters, with the shares
    ``c[k] >= 0`` that minimise SURE. It keeps each channel's range and mean. It minimises no
    model's energy, so it has no error bound.

    Parameters
    ----------
    image : array
        A signal, image or volume, or a batch of them.
    weight : "auto" or "shared"
        Choose the blend for each image, or once for a whole batch.
    spacing, missing
        As in `denoise`.
    channel_axis, batch_axis, time_axis
        As in `solve`.
    noise, noise_sigma, backend, threads, progress, out, memory, devices
        As in `solve`.
    tol, max_iter
        For the pilot, as in `denoise`. The default `tol` is 0.04.

    Returns
    -------
    array
        The same shape and units as `image`, in float32 or float64.

    References
    ----------
    - Pierazzo, Morel and Facciolo, Multi-scale DCT denoising, Image Processing On Line (2017).
    - Ramani, Blu and Unser, IEEE Transactions on Image Processing 17 (2008), 1540-1554.

    Examples
    --------
    >>> bool(np.std(tv.denoise_blend(noisy) - clean) < 0.5 * np.std(noisy - clean))
    True
    """
    options = Options.among(locals())
    return restore(image, Blend(weight, spacing=spacing, missing=missing), options)


def solve(
    image: Any,
    model: ModelSettings,
    solver: Solver | None = None,
    *,
    start: Any = None,
    callback: Callable[[Iterate], object] | None = None,
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    time_axis: int | None = None,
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
) -> Result:
    """Solve a model's equation for an image, and report how it went.

    Parameters
    ----------
    image : array
        A NumPy, CuPy, memory-mapped, HDF5, Zarr or Dask array, or anything that converts to one.
        It is never written to, and its values keep their units. The verbs return a lazy result for
        a Dask array; `solve` computes it, since it reports on the work.
    model : TV, Curvature or Diffusion
    solver : SplitBregman, DualProjection, FixedPoint, StabilizedFixedPoint or FAS, optional
        The default is the fastest for the model.
    start : array, optional
        The first iterate, of the image's shape. The answer does not depend on it. Split Bregman's
        dual variables start afresh, so it saves TV few steps; in a loop, use `Proximal`.
    callback : callable, optional
        It is called at each check for convergence with a record of ``image``, ``iteration``,
        ``energy``, ``residual``, ``seconds`` and ``place`` in the batch, whose images are then
        solved in turn. The image is a copy. An exception ends the solve and is passed on.
    channel_axis : int, optional
        A colour or spectral axis. Channels share their edges.
    batch_axis : int or tuple of int, optional
        Axes of independent images, each with its own weight, stop and result.
    time_axis : int, optional
        For TV denoising: an axis whose spacing, and so its strength, is chosen for each image, even
        at a given weight. `spacing` needs no entry for it, and one that it has is replaced.
    noise : Noise, optional
        An earlier `fit_noise`. Automatic parameters then use it, and fit nothing.
    noise_sigma : float or array, optional
        In place of `noise`: the standard deviation of white noise, if it is known.
    tol : float, optional
        For TV denoising with ``beta=0``, stop once ``rms(u - exact) <= tol * rms(u - image)`` is
        proven; the default is 0.01. With missing values or another loss, that distance is
        estimated. For deblurring with ``beta=0``, `tol` limits the square of that ratio, also
        estimated: by default 1e-4, and with free borders 0.01, or 0.004 with another loss.
        For other models it limits both that square and the relative residual, by default to 1e-4.
    max_iter : int, optional
        Reaching it gives ``converged=False`` and a `ConvergenceWarning`.
    backend : "auto", "cuda", "cpu" or "numpy"
        "auto" takes ``GPU_TVDEN_BACKEND`` from the environment, or else the first that works.
    threads : int, optional
        For "cpu". The default is the cores that this process may use. It never changes a result.
    progress : bool or callable, optional
        True shows a bar. A function is called with the fraction that is done, from 0 to 1.
    out : array, optional
        Where to write the image. It must not overlap `image`.
    memory : float, optional
        Bytes of working memory on each device. The default is half of what is free.
    devices : int or sequence of int, optional
        The GPUs that share a batch.

    Returns
    -------
    Result

    Examples
    --------
    >>> result = tv.solve(np.stack([noisy, noisy]), tv.TV([0.05, 0.2]), batch_axis=0)
    >>> result.converged
    array([ True,  True])
    """
    options = Options.among(locals())
    return full_result(image, model, solver, options)
