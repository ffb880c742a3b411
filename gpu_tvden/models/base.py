"""What the other layers may ask of a model. They never test its type."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.sampling import SampleSize, sample_pixels
from gpu_tvden.arrays.types import Box, Flags, Floats, HostArray
from gpu_tvden.backends import bulk
from gpu_tvden.models.data_term import PLAIN, DataTerm
from gpu_tvden.models.equation import Equation, EquationOptions

if TYPE_CHECKING:
    from gpu_tvden.models.batch import Batch, Scales

Weight: TypeAlias = ArrayLike | Literal["auto", "shared", "ncp"]
# A weight this far below the image's values changes nothing that float64 can hold.
NEGLIGIBLE = 1e-20
# So much of a movie is looked through for events. Only a few tiles of it are solved.
_MOVIE_VALUES, _MOVIE_TILE_SIDE, _MOST_MOVIE_TILE = 1 << 22, 32, 1 << 19


def require_two_axes(name: str, layout: Layout) -> None:
    if len(layout.space_axes) < 2:
        raise ValueError(f"{name} needs 2 spatial axes, but the image has 1; use TV for signals")


class ImageStatistics(NamedTuple):
    """What a first guess goes by, for each image."""

    sigma: Floats
    edge_scale: Floats
    #: The range of the values, without outliers.
    spread: Floats
    channels: int
    #: The mean value, and the mean of the weight map.
    mean: Floats | float = 1.0
    map_mean: Floats | float = 1.0


class Guess(NamedTuple):
    weight: Floats
    #: The factor on the weight over which the error changes appreciably.
    ratio: float


class ModelSettings(ABC):
    """A model as a user names it: a validated record of parameters."""

    weight: Weight
    # Only some models offer these.
    missing: str = "raise"
    weight_map: Any = None
    #: The weight as it was given, if that was with a unit.
    _quantity: Any = None

    @abstractmethod
    def _resolve(self, layout: Layout) -> Model:
        """The problem that these settings pose for an image. It refuses axes that do not fit."""

    def _resolve_movie(self, layout: Layout, time_axis: int) -> Model:
        """Return the problem for an image whose spacing along this axis is to be chosen."""
        raise ValueError(f"{named('time_axis')} is for TV denoising and the blend")

    def _spacings(self, layout: Layout) -> HostArray | None:
        """Return (image, axis), if each image of a batch has a spacing of its own."""
        return None

    def _as_solved(self, weight: Any, edge_scale: Any, spacing: Any) -> ModelSettings:
        """Return these settings with what was chosen. `spacing` is None if it was not."""
        return replace(self, weight=weight)  # type: ignore[type-var]


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ABC):
    """One kind of problem. The defaults suit a model that stops on its residual."""

    #: How errors name it.
    description: ClassVar[str]
    #: The powers of the image's unit that the weight and the edge_scale carry.
    weight_power: ClassVar[int]
    edge_scale_power: ClassVar[int]
    default_tol: ClassVar[float] = 1e-4
    #: The scores of a search hardly move once its solves are this close.
    search_tol: ClassVar[float] = 0.003
    #: Whether the exact answer lies within `limits`.
    keeps_range: ClassVar[bool] = False
    #: Whether `Parameters.extra` has to be measured even at a given weight.
    has_extra: ClassVar[bool] = False

    #: Over the spatial axes that are longer than 1, as is the PSF.
    spacing: tuple[float, ...]
    psf: HostArray | None = None
    #: What separates edges from the rest: a number, or one for each image. None lets it be chosen.
    edge_scale: Any = 0.0
    term: DataTerm = PLAIN
    #: The one among those axes whose spacing is chosen. Until then it has the others' finest.
    time_axis: int | None = None

    def check_weight(self, weight: Weight, source: Source) -> None:  # noqa: B027
        """Warn of a weight that looks like a mistake for this image."""

    # Solving.

    def equation(self, batch: Batch, options: EquationOptions) -> Equation:
        """For the solvers that relax a nonlinear equation."""
        raise NotImplementedError(f"{self.description} has no equation")

    def working_arrays(self, of_solver: float) -> float:
        """How many arrays of the image's size a solve holds, from those of the solver alone."""
        return of_solver

    def needs_float64(self, scales: Scales) -> PerImage:
        """Where float32 would overflow, underflow, or lose a small term beside a large one."""
        slope, span = scales.edge_scale ** (1 / self.edge_scale_power), scales.span
        extreme = (scales.peak > 1e30) | (span < 1e-30)
        return extreme | (slope > 1e6 * span) | ((slope > 0) & (slope < 1e-6 * span))

    def largest_first_residual(self, batch: Batch) -> Floats | float:
        """A ceiling on the residual that `tol` is relative to."""
        return math.inf

    def cut(self, window: Box, space: tuple[int, ...]) -> Model:
        """For a part of an image of shape `space`."""
        return self

    def seam_tolerances(self, tol: float) -> tuple[float, float]:
        """How far a chunk may move as its halo grows, and the `tol` of its solves."""
        return 0.01, tol

    @property
    def first_halo(self) -> int:
        """For tiles that are solved on their own."""
        return 16

    # Closed forms.

    def is_negligible(self, weight: PerImage, peak: PerImage) -> PerImage:
        if self.weight_power == 0:
            return weight <= NEGLIGIBLE
        return weight ** (1 / self.weight_power) <= NEGLIGIBLE * peak

    def is_flattened(self, batch: Batch, scales: Scales) -> PerImage:
        """Where the answer is known to be constant."""
        return False

    def flat_values(self, batch: Batch) -> HostArray:
        """(image, channel, 1): the answer there."""
        rows = batch.f.reshape((*batch.f.shape[:2], -1))
        return bulk.sums(rows) / rows.shape[-1]

    def is_faint(self, scales: Scales) -> PerImage:
        """Where only the dual iteration in float64 resolves the weight."""
        return False

    def bound_if_unchanged(self, weight: Floats, varies: Flags) -> Floats | None:
        """A proven limit on the error of returning the input, or None if the model has no proof."""
        return None

    @property
    def gain(self) -> float:
        """What the model's blur multiplies a constant by."""
        return 1.0

    @property
    def gains(self) -> Floats:
        """The same for each channel, or one for all."""
        return np.array([self.gain])

    # Choosing parameters.

    @abstractmethod
    def first_guess(self, scene: ImageStatistics) -> Guess:
        """A typical best weight."""

    def default_edge_scale(self, level: Floats, channels: int) -> Floats:
        """Return it from the steepest slope that noise, or the ordinary relief, makes."""
        raise NotImplementedError(f"{self.description} has no default edge_scale")

    def sample_size(self, channels: int) -> SampleSize:
        if self.time_axis is None:
            return SampleSize(sample_pixels(channels))
        tile = min(_MOVIE_TILE_SIDE ** len(self.spacing), _MOST_MOVIE_TILE)
        return SampleSize(max(_MOVIE_VALUES // channels, tile), tile)
