"""The arguments and constants of the primitives in `protocol`."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from numpy import dtype as DType

from gpu_tvden.arrays.types import FLOAT32, Array, Box, Floats, HostArray, Native

OVER_RELAXATION = 1.8
RED, BLACK = 0, 1
#: The relative error of the inverse root in a rough step.
ROUGH_PROJECTION = 2.0**-12

#: The least and the greatest value of each image's result.
Limits: TypeAlias = tuple[Floats, Floats] | None


class Grid(NamedTuple):
    """The pixels that a primitive visits."""

    images: int
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    #: One uint8 per image. Images marked 0 are not written, and their totals mean nothing.
    active: Array | None = None
    #: Limits `Backend.duality_gap` to a part of each image.
    box: Box | None = None

    def only(self, active: Array | None) -> Grid:
        return Grid(self.images, self.shape, self.spacing, active)

    def at_unit_spacing(self) -> Grid:
        """In units of its finest spacing."""
        finest = min(self.spacing)
        return self._replace(spacing=tuple(h / finest for h in self.spacing))

    def faces(self, channels: int) -> tuple[int, ...]:
        return (self.images, len(self.shape), channels, *self.shape)

    def coefficients(self) -> tuple[int, ...]:
        return (self.images, len(self.shape), *self.shape)


class System(NamedTuple):
    """The matrix ``shift I + D' c D``, where `coefficients` holds ``c / spacing**2``."""

    coefficients: Array
    shift: float


class Linearised(NamedTuple):
    """Where a model's equation ``N(u) = rhs`` puts what it finds at u."""

    #: ``rhs - N(u)``, and those of the `System` that relaxes it.
    residual: Array
    coefficients: Array
    #: For each image in float64: the energy, and the sum of the squared residual.
    sums: Array | None = None


class Move(NamedTuple):
    """``velocity = momentum velocity + step``, then ``u += velocity``.

    First, an opposing step brakes the velocity by twice its size, and by half at most.
    """

    u: Array
    velocity: Array
    momentum: float
    #: Shared. It multiplies the step.
    mask: Array | None = None


#: Runs the primitives that `Backend.record` has seen, on what their arrays now hold.
Program: TypeAlias = Callable[[], object]


def most_colours(axes: int) -> int:
    """Return how many colours `Backend.relax` takes at once. Each widens the halo of a tile."""
    return 4 if axes < 3 else 2


def widest_bell(axes: int) -> int:
    """Return the greatest radius of the blur in `Backend.linearise_diffusion`."""
    return 4 if axes < 3 else 0


class LossCode(IntEnum):
    SQUARED = 0
    ABSOLUTE = 1
    POISSON = 2


class Terms(NamedTuple):
    """The data term ``strength known loss(u, f)`` for ``low <= u <= high``, and a weight map."""

    #: Values from 0 to 1.
    known: Array
    #: Shared. It multiplies the weight.
    weight_map: Array
    #: A row for each image, in the working type: the `LossCode`, strength, and finite low and high.
    table: Array


class Taps(NamedTuple):
    """A filter: the sum of ``weights[k] * u[x + shifts[k]]``."""

    shifts: HostArray  # (count, axes)
    weights: Floats


class AxisMap(NamedTuple):
    """A sparse map along one axis: ``out[i] = sum(shares[i] * u[sources[i]])``. Zeros come last."""

    sources: HostArray
    shares: Floats


class FilterBank(NamedTuple):
    """``out[8 g + k] = sum_t weights[g % period, t, k] u[places[starts[g] + t]]``, on one axis."""

    #: Both in int32. Groups overlap, so a row of places for each would be far longer than the axis.
    starts: HostArray
    places: HostArray
    #: (period, tap, 8)
    weights: HostArray
    outputs: int


class BlockNoise(NamedTuple):
    """The noise that a Wiener gain assumes is ``level spectrum strength``, in each coefficient.

    A block's coefficients lie together, as its pixels would. Along the last axis these arrays
    have an entry for each coefficient.
    """

    #: (image, tile, channel, *blocks)
    level: Array
    #: (image, 1, channel, *block)
    spectrum: Array
    #: (3, *block): one for each gain.
    strengths: Array


Pair: TypeAlias = tuple[Native, Native]
#: Applies a transform to each of two arrays.
OnBoth: TypeAlias = Callable[[Callable[[Native], Native], Pair], Pair]


def one_after_the_other(transform: Callable[[Native], Native], pair: Pair) -> Pair:
    return transform(pair[0]), transform(pair[1])


class Trial(NamedTuple):
    """What a GPU must get right before its first use. It needs no kernels beyond the call's."""

    #: One of `selftest.cases`.
    case: str
    #: Those of the call's images.
    shape: tuple[int, ...]
    channels: int
    dtype: DType[Any]


#: The taut string is serial, and one thread of a GPU would take too long over a longer signal.
LONGEST_SIGNAL_ON_GPU = 1 << 15
MAIN_TRIAL = Trial("bregman isotropic", shape=(512, 512), channels=1, dtype=FLOAT32)
