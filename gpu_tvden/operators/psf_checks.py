"""From the PSF that a user gives to one for each channel, over the axes that are solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.device import host_argument
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.operators.measured_psf import flaw_of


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
    sums = psfs.reshape(len(psfs), -1).sum(axis=1)
    if abs(worst := sums[np.argmax(abs(sums - 1))] - 1) > 1e-3:
        checks.warn(f"psf sums to {worst + 1:.6g}, not 1; it is used as given")


def channel_psfs(psf: HostArray, layout: Layout) -> HostArray:
    """(channel, *space), with a single entry if the channels share it."""
    psfs = _by_channel(psf, layout)
    for each in psfs:
        _refuse_zero_sum(each)
    _warn_of_flaws(psfs)
    if len(psfs) > 1 and layout.is_complex:
        psfs = psfs.repeat(2, axis=0)
    dropped = (1 + i for i, axis in enumerate(layout.space_axes) if axis not in layout.kept_axes)
    return psfs.sum(axis=tuple(dropped))
