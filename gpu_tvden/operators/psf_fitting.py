"""Fitting a PSF to an image: to its voxel size, and to what a solve can afford."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.types import Floats
from gpu_tvden.operators.blur import centred

# Voxel sizes are often stored with four digits.
_SAME_SIZE = 1e-3
# Beyond this, the two sizes are surely in different units.
_MOST_RATIO = 30.0
# The share of the light that may be cut off along each axis.
_TAILS = 2e-3


def checked_spacing(name: str, value: Any) -> tuple[float, ...] | float | None:
    if value is None:
        return None
    sizes = checks.numbers(named(name), value, positive=True)
    if sizes.ndim > 1:
        raise ValueError(f"{named(name)} must be a number, or one for each spatial axis")
    return tuple(sizes.tolist()) if sizes.ndim else float(sizes)


def _per_axis(name: str, sizes: Any, axes: int) -> Floats:
    if np.shape(sizes) not in ((), (axes,)):
        raise ValueError(f"{named(name)} has {len(sizes)} entries, but the psf has {axes} axes")
    return np.broadcast_to(sizes, axes)


def _rebinned(psf: Floats, axis: int, ratio: float) -> Floats:
    """Share out the light along one axis among voxels that are `ratio` times as long."""
    from scipy.interpolate import CubicSpline

    radius = psf.shape[axis] // 2
    edges = np.arange(-radius - 0.5, radius + 1)
    running = np.insert(psf.cumsum(axis), 0, 0, axis)
    reach = math.ceil(edges[-1] / ratio - 0.5)
    new_edges = (ratio * np.arange(-reach - 0.5, reach + 1)).clip(edges[0], edges[-1])
    light = np.diff(CubicSpline(edges, running, axis)(new_edges), axis=axis)
    return light.clip(0) if psf.min() >= 0 else light


def resampled(psf: Floats, psf_spacing: Any, spacing: Any) -> Floats:
    """Return the PSF on voxels of another size, with the same sum and the same centre."""
    own = _per_axis("psf_spacing", psf_spacing, psf.ndim)
    ratios = _per_axis("spacing", spacing, psf.ndim) / own
    if max(ratios.max(), 1 / ratios.min()) > _MOST_RATIO:
        raise ValueError(
            f"the psf's voxel size, {psf_spacing}, is too far from the image's, {spacing}; "
            "give both in the same unit"
        )
    fitted = centred(psf)
    for axis in np.flatnonzero((abs(ratios - 1) > _SAME_SIZE) & (np.array(psf.shape) > 1)):
        fitted = _rebinned(fitted, int(axis), ratios[axis])
    return fitted * (psf.sum() / fitted.sum())


def trimmed(psf: Floats) -> Floats:
    """Cut off the tails that hold no light, since the PSF's size sets the cost of a solve."""
    psf = centred(psf)
    for axis in range(psf.ndim):
        profile = np.moveaxis(np.abs(psf), axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
        beyond = (profile + profile[::-1]).cumsum()[: len(profile) // 2]
        cut = int(np.count_nonzero(beyond <= _TAILS * profile.sum()))
        psf = psf.take(range(cut, len(profile) - cut), axis)
    return psf


def stacked(psfs: list[Floats], least: int = 1) -> Floats:
    """Return (channel, *space) from PSFs of odd sizes, each padded to the largest."""
    shape = np.maximum(np.max([psf.shape for psf in psfs], axis=0), least)
    return np.stack([np.pad(psf, ((shape - psf.shape) // 2)[:, None]) for psf in psfs])


def in_focus(psf: Floats, axes: int) -> Floats:
    """Return the plane of a deep PSF that has its peak, if the image has fewer axes."""
    return psf[np.unravel_index(psf.argmax(), psf.shape)[: max(psf.ndim - axes, 0)]]
