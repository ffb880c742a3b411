"""The columns of the tables that primitives take and return, and the state of ADMM.

A row is an image. ``kernels/math`` uses the same names.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Floats, Native

#: The first corrected step of a plan that has no correction.
NEVER = 1e9


class Products(NamedTuple):
    """The sums of `Backend.products`."""

    dot: Floats
    #: Of the first array.
    total: Floats
    squared_distance: Floats


class Extremes(NamedTuple):
    """The maxima of `Backend.extent`: over the finite values, and 1 if there are others."""

    high: Floats
    negated_low: Floats
    not_finite: Floats


class GapSums(NamedTuple):
    """The sums of `Backend.duality_gap`, with ``u = f + e`` and ``v = div p``."""

    #: ``w |Du| - Du . p``
    gap: PerImage
    #: ``(e - v)**2``
    mismatch: PerImage
    #: ``((e + v) / 2)**2``
    change: PerImage
    energy: PerImage
    #: ``u**2``
    magnitude: PerImage


class Plan(IntEnum):
    """The orders for `BregmanState.advance`. Step i has ``rho = first + i growth + i**2 bend``."""

    STEPS = 0
    PREVIOUS_RHO = 1
    FIRST_RHO = 2
    RHO_GROWTH = 3
    RHO_BEND = 4
    #: Steps from this one on have a coarse-grid correction. That needs the plain data term, and
    #: two or three axes.
    FIRST_CORRECTED = 5


#: A rho that bends stops here.
MOST_CORRECTED_RHO = 100.0
#: The pixels along each side of a cell of the coarse grid.
COARSENING = 4


class Setting(IntEnum):
    """The columns of `Splits.table`. The first four are those of `Terms.table`."""

    LOSS = 0
    STRENGTH = 1
    LOW = 2
    HIGH = 3
    WEIGHT = 4
    MU = 5
    RHO = 6
    #: 0 for all images if there is no constraint. `q` and `q_multiplier` are then not used.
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
    v_multiplier: Native
    #: The split of ``D x``, and its multiplier.
    d: Native
    p: Native
    #: The split of ``x`` that obeys the constraints, and its multiplier.
    q: Native
    q_multiplier: Native
    #: With 2, D is the Hessian of a single channel, and `d` and `p` are (image, entry, 1, *space).
    order: int = 1


class SplitSums(NamedTuple):
    """The totals of `Backend.split_sums`. The last three are of squares, at the known pixels."""

    loss: Floats
    variation: Floats
    slopes: Floats
    #: Between the misfit and the slopes, and their splits.
    mismatch: Floats
    #: Between x and f.
    change: Floats
