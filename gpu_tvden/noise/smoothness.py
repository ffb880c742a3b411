"""Telling a computed function, such as a ramp or a wave, from measured data.

In a small block the two can have the same spectrum. But measured values are irregular at every
pixel, if only by their rounding, and high differences bring that out.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_tvden.arrays.types import Flags, Native
from gpu_tvden.backends import bulk

_ORDER = 6
_MOST_LINES, _LONGEST_LINE = 24, 1024
# A wave of 12 pixels or more has a sixth difference below this share of its first.
_IRREGULAR = 0.05
# A drawing is irregular at its edges.
_MOST_IRREGULAR_SHARE = 0.25


def is_smooth(values: Native) -> Flags:
    """For each image of (image, tile, channel, *space): whether it varies, and only smoothly."""
    moving, rough = np.zeros((2, len(values)), int)
    for axis in range(3, values.ndim):
        if values.shape[axis] <= _ORDER:
            continue
        lines = np.moveaxis(values, axis, -1)[..., :_LONGEST_LINE]
        count = lines[0, ..., 0].size
        spaced = np.arange(0, count, count // _MOST_LINES | 1)
        chosen: Any = np.unravel_index(spaced, lines.shape[1:-1])
        steps = np.diff(lines[:, *chosen].astype(np.float64))
        high = np.abs(np.diff(steps, _ORDER - 1))
        first = np.abs(steps[..., 2 : 2 + high.shape[-1]])
        first, high = first.reshape(len(values), -1), high.reshape(len(values), -1)
        moving += bulk.counts(first > 0)[:, 0]
        rough += bulk.counts((first > 0) & (high > _IRREGULAR * first))[:, 0]
    return rough < _MOST_IRREGULAR_SHARE * moving
