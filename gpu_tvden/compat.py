"""A drop-in for scikit-image's and cuCIM's TV denoiser."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_tvden.api.verbs import denoise
from gpu_tvden.arrays import checks
from gpu_tvden.arrays.device import as_cupy, is_on_gpu

__all__ = ["denoise_tv_chambolle"]

_DEFAULT_EPS, _DEFAULT_TOL, _TIGHTEST_TOL = 2e-4, 0.01, 1e-3


def _as_float(image: Any) -> Any:
    """Convert as ``skimage.util.img_as_float`` does."""
    dtype = image.dtype
    if dtype.kind == "f":
        return image
    if dtype.kind not in "biu":
        raise TypeError(f"image must hold real numbers, but its dtype is {dtype}")
    converted = image.astype(np.float64)
    if dtype.kind == "u":
        return converted * (1 / np.iinfo(dtype).max)
    if dtype.kind == "i":
        return (converted * (1 / np.iinfo(dtype).max)).clip(-1.0, None)
    return converted


def denoise_tv_chambolle(
    image: Any,
    weight: float = 0.1,
    eps: float = 2.0e-4,
    max_num_iter: int = 200,
    *,
    channel_axis: int | None = None,
) -> Any:
    """TV denoising with the conventions of ``skimage.restoration.denoise_tv_chambolle``.

    It minimises ``|u - image|**2 / 2 + weight * sum(|Du|)`` for each channel on its own. Unlike
    the original it returns the converged answer, which is somewhat smoother.

    Parameters
    ----------
    image : array
        NumPy or CUDA, with any number of axes. Integers are rescaled to [0, 1] or [-1, 1].
    weight : float
        Larger is smoother.
    eps : float
        The result is proven to be within 1% of the change made. An `eps` below the default
        tightens that in proportion, down to 0.1%.
    max_num_iter : int
        Checked, but not used: the proof decides when to stop.
    channel_axis : int, optional

    Returns
    -------
    array
        float32 for float16 or float32 input, and float64 otherwise.

    Examples
    --------
    >>> from gpu_tvden.compat import denoise_tv_chambolle
    >>> denoise_tv_chambolle(np.array([0, 0, 255, 255], np.uint8), 0.2).round(2)
    array([0.1, 0.1, 0.9, 0.9])
    """
    checks.count("max_num_iter", max_num_iter, least=0)
    tol = _DEFAULT_TOL * min(checks.number("eps", eps) / _DEFAULT_EPS, 1)
    if is_on_gpu(image):
        image = as_cupy(image, "image")
        with image.device:
            image = _as_float(image)
    else:
        image = _as_float(np.asanyarray(image))
    batch_axis = () if channel_axis is None else channel_axis
    weight = checks.number("weight", weight)
    return denoise(image, weight, batch_axis=batch_axis, tol=max(tol, _TIGHTEST_TOL))
