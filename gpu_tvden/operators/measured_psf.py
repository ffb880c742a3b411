"""From the image of a bead or a star to a PSF, and the signs that one needs this."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gpu_tvden.arrays.device import host_argument
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.arrays.unwrapping import unwrapped
from gpu_tvden.operators.psf_fitting import stacked

# A background of this share of the sum does visible harm.
_HARMFUL_SHARE = 0.1


def _reach(shape: tuple[int, ...]) -> HostArray:
    """0 at the centre, and 1 on the faces of the box."""
    reach = np.zeros(shape)
    for place, n in zip(np.indices(shape, sparse=True), shape, strict=True):
        reach = np.maximum(reach, np.abs(place - n // 2) / max(n // 2, 1))
    return reach


def _is_on_a_corner(psf: HostArray) -> bool:
    squares = _reach(psf.shape) ** 2
    bright = np.where(psf > (psf.max() + np.median(psf)) / 2, psf, 0)
    wraps = np.vdot(np.fft.fftshift(bright), squares) < 0.1 * np.vdot(bright, squares)
    spans_both_ends = np.vdot(np.fft.fftshift(psf - psf.min()), squares) < np.vdot(
        psf - psf.min(), squares
    )
    return max(psf.shape) >= 5 and bool(wraps and spans_both_ends)


def _background_share(psf: HostArray) -> float:
    """Of a floor that has levelled off well before the edge. Wings go on falling."""
    reach = _reach(psf.shape)
    outer, middle = psf[reach > 0.9], psf[(reach > 0.55) & (reach < 0.8)]
    if max(psf.shape) < 7 or not middle.size:
        return 0.0
    floor = np.median(outer)
    is_floor = floor > 0.8 * np.median(middle) and psf.max() - floor > 10 * np.std(outer)
    is_peaked = psf.max() > 1.5 * floor
    if psf.ndim == 3:  # a widefield PSF's haze is level too, but is absent from the plane of focus
        focus = len(psf) // 2
        rim = psf[focus][_reach(psf.shape[1:]) > 0.9]
        is_floor &= not rim.size or np.median(rim) > floor / 2
    return float(floor * psf.size / psf.sum()) if is_floor and is_peaked else 0.0


def flaw_of(psf: HostArray) -> str:
    """What shows that this is a raw measurement, or else nothing."""
    if psf.sum() <= 0:
        return ""
    if _is_on_a_corner(psf):
        return "is centred on its corner"
    if (share := _background_share(psf)) > _HARMFUL_SHARE:
        return f"has a background that is {min(share, 1):.0%} of its sum"
    return ""


def _centred(spot: HostArray) -> HostArray:
    from scipy import ndimage

    centre = np.array(ndimage.center_of_mass(np.maximum(spot - 0.2 * spot.max(), 0)))
    nearest, places = np.rint(centre).astype(int), np.argwhere(spot > 0)
    radii = np.maximum(nearest - places.min(axis=0), places.max(axis=0) - nearest)
    padded = np.pad(spot, [(r, r) for r in radii])
    box = padded[tuple(slice(at, at + 2 * r + 1) for at, r in zip(nearest, radii, strict=True))]
    shifted = ndimage.shift(box, nearest - centre, order=3, mode="grid-constant")
    psf = np.where(ndimage.maximum_filter(box, 3) > 0, shifted, 0).clip(0)
    return psf / psf.sum()


def _measured(image: HostArray, ceiling: float) -> HostArray:
    from gpu_tvden.operators.bead import isolated

    if not (is_known := np.isfinite(image)).any():
        raise ValueError("image has no known value: it is empty, or all NaN, infinite or masked")
    if _is_on_a_corner(np.where(is_known, image, np.median(image[is_known]))):
        image = np.fft.fftshift(image)
    return _centred(isolated(image, ceiling))


def measured_psf(image: ArrayLike, *, channel_axis: int | None = None) -> HostArray:
    """Turn the image of a bead or a star into a PSF.

    The result is ``max(image - background, 0)`` over the brightest spot, as far out as that stands
    above the noise. Its bright core is moved to the centre, and it is scaled to a sum of 1.
    A glow or a slope in the background is fitted. Other beads, hot and dead pixels, NaN and masked
    values are left out. It warns if the bead is saturated, cut off, or merged with another.

    Parameters
    ----------
    image : array
        With the pixel size of the images to be deblurred. Most of it should be background.
    channel_axis : int, optional
        Each channel gets a PSF of its own.

    Returns
    -------
    array
        With odd sizes, in float64.

    Examples
    --------
    >>> bead = 100 + 5000 * np.pad(tv.gaussian_psf(1.5), [(5, 30), (20, 9)])
    >>> psf = tv.measured_psf(bead)
    >>> float(psf.sum().round(6)), bool(psf.argmax() == psf.size // 2)
    (1.0, True)
    """
    array, mask = unwrapped(image, "image")
    pixels = np.asarray(host_argument(array, "image"))
    if Layout(pixels.shape, pixels.dtype, channel_axis).is_complex:
        raise TypeError(f"image must hold real numbers, but its dtype is {pixels.dtype}")
    ceiling = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else np.inf
    pixels = np.where(False if mask is None else mask, np.nan, pixels.astype(np.float64))
    if channel_axis is None:
        return _measured(pixels, ceiling)
    psfs = [_measured(channel, ceiling) for channel in np.moveaxis(pixels, channel_axis, 0)]
    return np.moveaxis(stacked(psfs), 0, channel_axis)
