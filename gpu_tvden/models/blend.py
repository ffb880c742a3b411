"""The blend of `denoise_blend`. It has no equation, so its settings are not public."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.sampling import SampleSize, sample_pixels
from gpu_tvden.arrays.types import Box, HostArray
from gpu_tvden.models.base import Guess, ImageStatistics, Model, ModelSettings
from gpu_tvden.models.batch import Scales
from gpu_tvden.models.data_term import PLAIN, DataTerm
from gpu_tvden.models.tv import TV
from gpu_tvden.models.tv.denoising import ROF, GeneralTV


def _block_sides(axes: int) -> tuple[int, ...]:
    """On real images a block of 32 beside these gained nothing."""
    return {1: (32, 64, 256), 2: (8, 16, 64)}.get(axes, (8, 16))


@dataclass(frozen=True, eq=False)
class Blend(ModelSettings):
    weight: Literal["auto", "shared"] = "auto"
    _: KW_ONLY
    spacing: float | Sequence[float] | None = None
    missing: Literal["raise", "keep", "fill"] = "raise"

    def __post_init__(self) -> None:
        checks.choice("weight", self.weight, ("auto", "shared"))
        self._pilot()

    def _pilot(self) -> TV:
        return TV(self.weight, spacing=self.spacing, missing=self.missing)

    def _resolve(self, layout: Layout) -> Model:
        pilot = self._pilot()._resolve(layout)
        return BlendModel(spacing=pilot.spacing, term=pilot.term)

    def _resolve_movie(self, layout: Layout, time_axis: int) -> Model:
        pilot = self._pilot()._resolve_movie(layout, time_axis)
        return BlendModel(spacing=pilot.spacing, term=pilot.term, time_axis=pilot.time_axis)

    def _spacings(self, layout: Layout) -> HostArray | None:
        return self._pilot()._spacings(layout)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlendModel(Model):
    description = "a blend"
    weight_power, edge_scale_power = 1, 2
    default_tol = 0.04
    keeps_range = True

    #: For a part of an image: where it starts, and the shape of the whole.
    corner: tuple[int, ...] | None = None
    space: tuple[int, ...] | None = None

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The shape of each filter's blocks."""
        axes = len(self.spacing)
        blocks = [(side,) * axes for side in _block_sides(axes)]
        if self.time_axis is not None and axes > 1:
            # Where frames have little in common, blocks within one frame do better.
            side = min(_block_sides(axes - 1))
            blocks.append(tuple(1 if axis == self.time_axis else side for axis in range(axes)))
        return blocks

    @property
    def longest_side(self) -> int:
        return max(map(max, self.blocks))

    @property
    def pilot(self) -> ROF:
        if self.term == PLAIN:
            return ROF(spacing=self.spacing, isotropic=True, time_axis=self.time_axis)
        term = DataTerm("fill")
        return GeneralTV(spacing=self.spacing, isotropic=True, time_axis=self.time_axis, term=term)

    def first_guess(self, scene: ImageStatistics) -> Guess:
        return self.pilot.first_guess(scene)

    def needs_float64(self, scales: Scales) -> PerImage:
        """The filters square values in units of the noise."""
        return super().needs_float64(scales) | (
            scales.span > 1e12 * scales.weight / min(self.spacing)
        )

    def cut(self, window: Box, space: tuple[int, ...]) -> Model:
        return replace(self, corner=tuple(part.start for part in window), space=space)

    def seam_tolerances(self, tol: float) -> tuple[float, float]:
        return tol / 2, tol

    @property
    def first_halo(self) -> int:
        return self.longest_side

    def sample_size(self, channels: int) -> SampleSize:
        """Tiles hold a few of the largest blocks."""
        if self.time_axis is not None:
            return super().sample_size(channels)
        tile = 1 << 15 if len(self.spacing) > 2 else 1 << 14
        return SampleSize(sample_pixels(channels), min(tile, sample_pixels(channels)))
