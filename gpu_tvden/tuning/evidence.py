"""The samples that a rule chooses from, and the doubts that it has about each image."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import FLOAT64, Flags, Floats
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import is_finite
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.base import ImageStatistics
from gpu_tvden.models.data_term import PLAIN, DataTerm, NotFiniteError
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.holes import known_means, without_holes
from gpu_tvden.solvers.problem import Report
from gpu_tvden.tuning.doubts import Doubt, no_doubts

FEWEST_KNOWN = 100


class Evidence:
    """Samples on the back end, with their holes filled and their weight map apart."""

    def __init__(self, backend: Backend, samples: Samples, term: DataTerm = PLAIN) -> None:
        self.backend, self.samples, self.term = backend, samples, term
        self.doubts = no_doubts(len(samples.values))
        #: For the tiles of a movie: how much of it each stands for, and whether all was looked at.
        self.shares, self.is_all_seen = np.ones(1), True
        #: For a rule that takes long.
        self.report: Report = None

    @classmethod
    def checked(cls, backend: Backend, samples: Samples, term: DataTerm) -> Evidence:
        """Take samples as they were read, and refuse values that the data term cannot take."""
        samples = samples.changed(backend.adopt)
        if term.has_map:
            samples = samples.with_map_apart()
        if term.missing != "raise":
            samples = without_holes(backend, samples)
        elif not is_finite(backend, samples.values):
            raise NotFiniteError
        images = len(samples.values)
        if term.loss.is_for_counts:
            term.loss.check_values(bulk.minima(samples.values.reshape(images, -1)))
        evidence = cls(backend, samples, term)
        if samples.known is not None:
            known = bulk.counts(samples.known.reshape(images, -1))[:, 0]
            evidence.doubt(Doubt.MOSTLY_MISSING, (known > 0) & (known < FEWEST_KNOWN))
        return evidence

    def doubt(self, kind: Doubt, flags: Flags, among: Flags | slice = slice(None)) -> None:
        """Mark the images that are flagged. `flags` has an entry for each that is `among` them."""
        self.doubts[among] |= flags * np.int32(kind)

    def of_channel(self, channel: int) -> Evidence:
        """The same images with one channel. Doubts about them are not passed back."""
        samples = self.samples.changed(lambda array: array[:, :, channel : channel + 1].copy())
        return Evidence(self.backend, samples, self.term)

    @cached_property
    def extent(self) -> Extent:
        return Extent.of(self.samples.values)

    def statistics(
        self, some: Samples, sigma: Floats, edge_scale: Floats, spread: Floats
    ) -> ImageStatistics:
        """What a first guess for `some` of the samples goes by."""
        scene = ImageStatistics(sigma, edge_scale, spread, some.channels, map_mean=map_means(some))
        return scene._replace(mean=known_means(some)) if self.term.loss.is_for_counts else scene


def searchable(samples: Samples, extent: Extent, sigma: Floats) -> Iterator[tuple[Flags, Samples]]:
    """Yield the images that have noise, with their tiles in a type that resolves it."""
    noisy, own = (extent.high > extent.low) & (sigma > 1e-12 * extent.spread), samples.values.dtype
    # The probe has to survive rounding beside the image's values.
    peak = np.maximum(extent.high, -extent.low)
    faint = sigma < 200 * np.finfo(own).eps * peak
    for chosen, dtype in (noisy & ~faint, own), (noisy & faint, FLOAT64):
        if chosen.any():
            some = samples if chosen.all() else samples.changed(itemgetter(np.flatnonzero(chosen)))
            yield chosen, some._replace(values=some.values.astype(dtype, copy=False))


def map_means(samples: Samples) -> Floats:
    """Each image's mean of its weight map, or 1 where there is none or it is all 0."""
    if samples.weight_map is None:
        return np.ones(len(samples.values))
    means = bulk.image_means(samples.weight_map)
    return np.where(means > 0, means, 1)
