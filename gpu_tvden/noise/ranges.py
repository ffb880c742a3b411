"""What the quiet blocks of a group allow the variance of its noise to be.

A scene only adds energy, so the quietest blocks give an upper limit. The lower limit is close to it
where those blocks look like noise alone, and far below it where they look like texture.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.noise.bands import Activity, Bands
from gpu_tvden.noise.blocks import TINY, Blocks
from gpu_tvden.noise.groups import Groups

_QUIET_SHARE, _FEWEST_QUIET = 0.35, 3
_SOFTNESS_SHARES = 0.1, 0.4
# Counts and clipped values are not Gaussian, and show this much softness with no scene at all.
_SOFTNESS_OF_NOISE = 0.1
_FALL_PER_SOFTNESS = 2.0
_OUTLIER, _LEAST_SHARE, _STANDARD_ERRORS = 4.0, 0.05, 2.0


class Ranges(NamedTuple):
    """Each is (image, channel, group)."""

    low: HostArray
    high: HostArray
    likely: HostArray
    #: ``log(high / low)``, without the part that comes from having few blocks.
    doubt: HostArray
    #: The mean brightness of the blocks that were measured.
    brightness: HostArray


def measure_ranges(
    blocks: Blocks,
    bands: Bands,
    groups: Groups,
    level: Native,
    known: Native,
    leak: HostArray | float,
) -> Ranges:
    """The ranges of the variance over its `known` factor. `level` is the whole estimate so far.

    `leak` is the most that texture adds to the fine band, for each unit in the coarse one.
    """
    relative = bands.coarse / level
    quiet = groups.ranked(relative + blocks.around(relative)).lowest(_QUIET_SHARE, _FEWEST_QUIET)
    tamed = np.minimum(bands.fine, _OUTLIER * np.maximum(bands.coarse, level))
    count, brightness, fine, coarse = groups.means(
        quiet, blocks.brightness, tamed / known, bands.coarse / known
    )
    fine += TINY

    activity = Activity(blocks, bands, level)
    rankings = activity.rankings(groups)
    softness, error = activity.softness(groups, rankings, _SOFTNESS_SHARES, _FEWEST_QUIET)
    softness = np.maximum(softness - 1.5 * error - _SOFTNESS_OF_NOISE, 0)
    least = (fine - leak * np.maximum(coarse - fine, 0)) * np.exp(-_FALL_PER_SOFTNESS * softness)
    least = np.maximum(least, _LEAST_SHARE * fine)

    margin = np.exp(_STANDARD_ERRORS * bands.error / np.sqrt(count))
    return Ranges(
        low=least / margin,
        high=fine * margin,
        likely=(3 * fine + least) / 4,
        doubt=np.log(fine / least),
        brightness=brightness,
    )
