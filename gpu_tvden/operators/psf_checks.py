"""From the PSF that a user gives to one for each channel, over the axes that are solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.device import host_argument
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.operators.measured_psf import flaw_of
from gpu_tvden.operators.psf_fitting import stacked, trimmed

# The top of a PSF, as a share of its peak, and how far from the centre an aberration may put it.
_PEAK, _MOST_SHIFT = 0.8, 2.0


def _refuse_zero_sum(psf: HostArray) -> None:
    if abs(psf.sum()) <= 1e-12 * np.abs(psf).sum():
        raise ValueError("psf sums to 0, so it erases the image's mean; it should sum to 1")


def checked_psf(value: Any) -> HostArray:
    psf = np.array(host_argument(value, "psf"))
    if psf.dtype.kind not in "biuf":
        raise TypeError(f"psf must hold real numbers, but its dtype is {psf.dtype}")
    psf = psf.astype(np.float64)
    if not np.isfinite(psf).all():
        raise ValueError("psf has NaN or infinite values")
    _refuse_zero_sum(psf)
    psf.flags.writeable = False
    return psf


def _by_channel(psf: HostArray, layout: Layout) -> HostArray:
    """A channel axis has the same place among the spatial axes as in the image."""
    axes = len(layout.space_axes)
    if psf.ndim == axes:
        return psf[None]
    if layout.channel_axis is None or psf.ndim != axes + 1:
        raise ValueError(
            f"psf has {psf.ndim} axes, but the image has {axes} spatial axes; "
            f"mark the others with {named('channel_axis')} or {named('batch_axis')}"
        )
    channel_axis = layout.channel_axis % len(layout.shape)
    place, channels = (
        sum(axis < channel_axis for axis in layout.space_axes),
        layout.shape[channel_axis],
    )
    if psf.shape[place] != channels:
        raise ValueError(
            f"psf has {psf.ndim} axes and shape {psf.shape}, but a psf for each channel needs "
            f"the image's {channels} channels along its axis {place}"
        )
    return np.moveaxis(psf, place, 0)


def _warn_of_flaws(psfs: HostArray) -> None:
    if flaw := next(filter(None, map(flaw_of, psfs)), ""):
        checks.warn(f"psf {flaw}; it is used as given. tv.measured_psf corrects that")


def _warn_of_sums(psfs: HostArray) -> None:
    sums = psfs.reshape(len(psfs), -1).sum(axis=1)
    if abs(worst := sums[np.argmax(abs(sums - 1))] - 1) > 1e-3:
        checks.warn(f"psf sums to {worst + 1:.6g}, not 1; it is used as given")


def channel_psfs(psf: HostArray, layout: Layout) -> HostArray:
    """(channel, *space), with a single entry if the channels share it."""
    psfs = _by_channel(psf, layout)
    for each in psfs:
        _refuse_zero_sum(each)
    _warn_of_flaws(psfs)
    _warn_of_sums(psfs)
    if len(psfs) > 1 and layout.is_complex:
        psfs = psfs.repeat(2, axis=0)
    return psfs.sum(axis=tuple(1 + axis for axis in _dropped(layout)))


def _dropped(layout: Layout) -> list[int]:
    """The places among the spatial axes of those along which the image has one pixel."""
    return [i for i, axis in enumerate(layout.space_axes) if axis not in layout.kept_axes]


def _warn_if_off_centre(psf: HostArray) -> None:
    peak = np.argwhere(psf >= _PEAK * psf.max()).mean(axis=0)
    shift = peak - np.array(psf.shape) // 2
    if abs(shift[axis := int(abs(shift).argmax())]) > _MOST_SHIFT:
        checks.warn(
            f"the psf's peak is {abs(shift[axis]):.0f} voxels from its centre along its axis "
            f"{axis}, which shifts the result. Crop it evenly about the peak, or pass it through "
            "tv.measured_psf"
        )


def fluorescence_psfs(
    psf: HostArray, layout: Layout, resample: Callable[[HostArray], HostArray]
) -> HostArray:
    """As `channel_psfs`, but on the image's grid, trimmed, and each with a sum of 1.

    A single plane takes the PSF's plane of focus, as befits a thin sample.
    """
    psfs = _by_channel(psf, layout)
    if (psfs.reshape(len(psfs), -1).sum(axis=1) <= 0).any():
        raise ValueError("psf must have a positive sum, since it says where light goes")
    _warn_of_flaws(psfs)
    fitted = []
    for each in psfs:
        if not flaw_of(each):
            _warn_if_off_centre(each)
        own = resample(each)
        for axis in reversed(_dropped(layout)):
            own = own.take(np.unravel_index(own.argmax(), own.shape)[axis], axis)
        own = trimmed(own)
        fitted.append(own / own.sum())
    # The Hessian needs a margin beyond the frame.
    return stacked(fitted, least=3)
