"""The part of a sample that holds its noise: each independent pixel and channel, once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.noise.distinct_channels import Mixtures, distinct_channels
from gpu_tvden.noise.distinct_pixels import Selection, distinct_pixels
from gpu_tvden.noise.holes import without_holes


class Part(NamedTuple):
    """The images of a sample that are left with the same shape and the same channels."""

    selection: Selection
    mixtures: Mixtures
    #: The selected pixels, in all channels and in the kept ones.
    in_all_channels: Native
    samples: Samples

    @property
    def images(self) -> HostArray:
        return self.selection.images

    def spacing(self, of_whole: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(of_whole[axis] * self.selection.pitch[axis] for axis in self.selection.axes)


def _selected(backend: Backend, samples: Samples, selection: Selection) -> Samples:
    values = selection.of(samples.values)
    corners = np.zeros((values.shape[1], values.ndim - 3), np.intp)
    if samples.known is None:
        return Samples(values, corners, None)
    known = selection.of(samples.known)
    if values.shape[1:] == samples.values.shape[1:]:
        return Samples(values, corners, None, known)
    # What stood in for the holes came in part from the padding.
    return without_holes(backend, Samples(np.where(known, values, np.nan), corners, None))


def _with_channels(some: Samples, selection: Selection, mixtures: Mixtures) -> Part:
    if len(mixtures.images) < len(selection.images):
        selection = selection.of_images(mixtures.images)
        some = some.changed(lambda values: values[bulk.beside(values, mixtures.images)])
    kept = some
    if len(mixtures.kept) < some.channels:
        kept = some.changed(lambda values: values.take(bulk.beside(values, mixtures.kept), axis=2))
    return Part(selection, mixtures, some.values, kept)


def distinct_parts(backend: Backend, samples: Samples) -> Iterator[Part]:
    """Split up samples that are on the back end, and whose holes have been filled."""
    values = samples.values if samples.values.flags.c_contiguous else samples.values.copy()
    samples = samples._replace(values=values)
    with_holes = values if samples.known is None else np.where(samples.known, values, np.nan)
    for selection in distinct_pixels(backend, with_holes):
        some = _selected(backend, samples, selection)
        for mixtures in distinct_channels(some.values):
            yield _with_channels(some, selection, mixtures)
