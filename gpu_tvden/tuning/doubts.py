"""The reasons not to rely on a choice. Each image carries its own, and the call ends by warning."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntFlag, auto

import numpy as np

from gpu_tvden.arrays.messages import named, setting, spelling
from gpu_tvden.arrays.types import Flags, HostArray

# A weight that suits the mean noise blurs a channel whose own is this many times less.
_UNEQUAL = 5


class Doubt(IntFlag):
    MOSTLY_MISSING = auto()
    DETAIL_KEPT = auto()
    FLATTENED = auto()
    MAY_BE_DETAIL = auto()
    MAY_BE_NOISE = auto()
    TOO_FEW_VALUES = auto()
    UNEQUAL_CHANNELS = auto()
    BEYOND_THE_FIT = auto()
    PSF_MISFIT = auto()
    AT_THE_TOP = auto()
    AT_THE_BOTTOM = auto()
    PSF_MISFIT_AT_MIRRORS = auto()
    PSF_TOO_DEEP = auto()
    PSF_TOO_TALL = auto()
    PSF_TOO_BROAD = auto()


#: For the last three spatial axes.
PSF_TOO_WIDE = Doubt.PSF_TOO_DEEP, Doubt.PSF_TOO_TALL, Doubt.PSF_TOO_BROAD


def _templates() -> dict[Doubt, str]:
    advice, weight = f"Pass {spelling().overrides}", setting("weight")
    if_small = f"{advice}; for a batch of small images, try {setting('weight', 'shared')}"
    misfit = (
        "the psf does not fit {}: the residual does not look like noise, so the result may be "
        "worse than the input. Check that the psf is not too wide"
    )
    too_wide = {
        doubt: f"the psf is too wide along {axis} for {{}}, which have detail that it would have "
        f"removed, so the result may ring. Check its voxel size along {axis}, the order of its "
        "axes, and the optics or the size of the bead"
        for doubt, axis in zip(PSF_TOO_WIDE, "zyx", strict=True)
    }
    return too_wide | {
        Doubt.MOSTLY_MISSING: "{} have too few known values to show their noise. " + advice,
        Doubt.DETAIL_KEPT: (
            "{} have a fine pattern that was measured as noise but has structure. Removing it "
            f"would leave no picture, so they are left unchanged. {if_small}"
        ),
        Doubt.FLATTENED: (
            "{} have a fine pattern that may be noise or may be detail, and little else. It is "
            f"removed, so the result is almost flat. {if_small}"
        ),
        Doubt.MAY_BE_DETAIL: (
            "{} have a fine pattern that may be noise or may be detail, and part of it is "
            f"removed. {if_small}"
        ),
        Doubt.MAY_BE_NOISE: (
            "{} have a grain that may be coarse noise or may be detail, and most of it is left. "
            + if_small
        ),
        Doubt.TOO_FEW_VALUES: (
            "{} have too few values to tell noise from detail, and are left almost unchanged. "
            + if_small
        ),
        Doubt.UNEQUAL_CHANNELS: (
            "{} have channels of very unequal noise, and one weight for all may blur the quiet "
            f"ones. Give that axis as {named('batch_axis')} instead of {named('channel_axis')}, "
            "so that each gets its own"
        ),
        Doubt.BEYOND_THE_FIT: (
            "{} are far brighter or darker than the data that noise= was fitted to, and their own "
            "noise looks different. Fit data of a similar brightness, or leave noise= out"
        ),
        Doubt.PSF_MISFIT: misfit,
        Doubt.PSF_MISFIT_AT_MIRRORS: f"{misfit}, and try {setting('boundary', 'free')}",
        Doubt.AT_THE_TOP: (
            "the search for the weight ended on its highest value for {}, which look like noise "
            f"alone; pass {weight} to choose another"
        ),
        Doubt.AT_THE_BOTTOM: (
            "the search for the weight ended on its lowest value for {}, which seem to have no "
            f"noise; pass {weight} to choose another"
        ),
    }


def no_doubts(images: int) -> HostArray:
    """Each image's `Doubt` flags, as one integer."""
    return np.zeros(images, np.int32)


def messages_of(doubts: HostArray) -> Iterator[tuple[str, Flags]]:
    """The template of each warning that is due, and the images that it is about."""
    if doubts.any():
        for doubt, template in _templates().items():
            if (flags := (doubts & doubt.value) > 0).any():
                yield template, flags


def are_unequal(sigma: HostArray) -> Flags:
    """From (image, channel). Of the channels that have noise, a quarter must be far quieter."""
    relative = sigma / np.maximum(sigma.max(axis=1, keepdims=True), 1e-300)
    noisy = np.count_nonzero(sigma, axis=1, keepdims=True)
    rms = np.sqrt(np.square(relative).sum(axis=1, keepdims=True) / np.maximum(noisy, 1))
    quiet = (sigma > 0) & (_UNEQUAL * relative < rms)
    return 4 * quiet.sum(axis=1) > noisy[:, 0]
