"""The state of deblurring by splitting, as ``kernels/math/deblurring.cuh`` names it."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from gpu_tvden.arrays.types import Floats, Native


class Setting(IntEnum):
    """The columns of `Splits.table`. The first four are those of `Terms.table`."""

    LOSS = 0
    STRENGTH = 1
    LOW = 2
    HIGH = 3
    WEIGHT = 4
    MU = 5
    RHO = 6
    #: 0 for all images if there is no constraint. `q` and `push` are then not used.
    NU = 7
    RELAXATION = 8


class Splits(NamedTuple):
    """`weight_map` is shared, `d` and `p` are faces, and the other pixels are values."""

    #: A row for each image, in the working type.
    table: Native
    f: Native
    known: Native
    weight_map: Native
    x: Native
    #: ``K x - f``, its split and its multiplier.
    misfit: Native
    v: Native
    pull: Native
    #: The split of ``D x``, and its multiplier.
    d: Native
    p: Native
    #: The split of ``x`` that obeys the constraints, and its multiplier.
    q: Native
    push: Native


class SplitSums(NamedTuple):
    """The totals of `Backend.split_sums`. The last three are of squares, at the known pixels."""

    loss: Floats
    variation: Floats
    slopes: Floats
    #: Between the misfit and the slopes, and their splits.
    mismatch: Floats
    #: Between x and f.
    change: Floats
