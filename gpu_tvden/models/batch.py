"""A batch of images on a back end, with the numbers that a model has for each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.per_image import PerImage, greater, per_image
from gpu_tvden.arrays.types import Array, Floats, HostArray, Native
from gpu_tvden.backends.helpers import products
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.models.data_term import MaskedData
from gpu_tvden.noise.extent import spreads

_NEARLY = 2 / 3


class Scales(NamedTuple):
    """What decides the precision that an image needs."""

    #: `Batch.effective_weight`
    weight: PerImage
    edge_scale: PerImage
    #: The largest magnitude, and the range.
    peak: PerImage
    span: PerImage


@dataclass(kw_only=True)
class Batch:
    backend: Backend
    grid: Grid
    f: Array
    weight: Floats
    #: What separates edges from the rest: beta, or the Perona-Malik contrast.
    edge_scale: Floats
    #: The least and the greatest value of each image.
    low: Floats
    high: Floats
    #: The model's PSF over the grid's axes, and the sum that has been divided out of it.
    psf: HostArray | None = None
    psf_gain: float = 1.0
    #: None with the plain data term.
    masked: MaskedData | None = None
    #: The type that the user will get. `f` may have been widened.
    result_type: np.dtype[Any]

    @property
    def values(self) -> int:
        """How many numbers one image has."""
        return self.f.size // self.grid.images

    @property
    def effective_weight(self) -> Floats:
        """The weight of the plain problem that is most like this one."""
        if not (masked := self.masked):
            return self.weight
        has_work = (self.weight > 0) | (masked.term.missing == "fill")
        weight = self.weight * masked.map_rms * masked.unit
        # Only at its own weight does a step have the coarse-grid correction, which gains more.
        is_enough = weight >= _NEARLY * masked.least_weight
        return np.where(is_enough, weight, masked.least_weight) * has_work

    def limits(self) -> tuple[Floats, Floats]:
        """The range of the data within the bounds. A deblurred image has only the bounds."""
        if not self.masked:
            return self.low, self.high
        low, high = self.masked.term.bounds_in(self.result_type)
        if self.psf is not None:
            return np.full(self.grid.images, low), np.full(self.grid.images, high)
        return self.low.clip(low, high), self.high.clip(low, high)

    def scales(self) -> Scales:
        high, low = per_image(self.high), per_image(self.low)
        weight, edge_scale = per_image(self.effective_weight), per_image(self.edge_scale)
        return Scales(weight, edge_scale, peak=greater(high, -low), span=high - low)

    def roughness(self) -> PerImage:
        """Return each image's mean step between neighbours over all channels, from a sample."""
        step = self.backend.roughness(self.grid, self.f, stride=self.values // 2048 | 1)
        return per_image(step) * self.f.shape[1] ** 0.5

    def spreads(self) -> Floats:
        return spreads(self.f, self.high - self.low)

    def rescaled(self, u: Array, centre: Floats, scale: Floats, offset: Floats) -> Native:
        """``(u - centre) scale + offset``, with numbers for each image."""
        out, upload = self.like_f(), self.backend.upload
        self.backend.rescale(self.grid, u, upload(centre), upload(scale), upload(offset), out)
        return out

    def means(self, scale: Floats) -> Floats:
        """Rounded to the working type. `scale` keeps the sum within its range."""
        above = self.rescaled(self.f, self.low, scale, 0 * scale)
        total = products(self.backend, self.grid, above, above).total
        return (self.low + total / self.values / scale).astype(self.f.dtype).astype(np.float64)

    def like_f(self) -> Array:
        return self.backend.zeros(self.f.shape, self.f.dtype)

    def faces(self) -> Array:
        return self.backend.zeros(self.grid.faces(self.f.shape[1]), self.f.dtype)

    def photons_lost(self, misfit: Array, scale: Floats | float = 1.0) -> Floats:
        """The share of the known counts that a result lacks. `misfit` is ``scale (K u - f)``."""
        assert self.masked
        gained = products(self.backend, self.grid, misfit, self.masked.known).dot / scale
        photons = (self.masked.counts * self.masked.means).sum(axis=1)
        return -gained / np.where(photons > 0, photons, np.inf)
