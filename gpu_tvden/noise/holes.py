"""Standing in for missing values, so that the blocks around them can be read."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends import bulk, maps
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.noise.features import at_half_resolution


def _interpolated(backend: Backend, coarse: Native, shape: tuple[int, ...]) -> Native:
    """(image, tile, channel, *shape), from the same at half resolution."""
    planes = coarse.reshape(-1, 1, *coarse.shape[3:])
    out: Native = backend.empty((len(planes), 1, *shape), coarse.dtype)
    grid = Grid(len(planes), shape, (1.0,) * len(shape))
    backend.resampler([maps.prolongation(n) for n in shape])(grid, planes, out)
    return out.reshape(*coarse.shape[:3], *shape)


def _means(backend: Backend, sums: Native, shares: Native) -> Native:
    """``sums / shares``. Where the share is 0, it is interpolated from the next coarser grid."""
    shape = sums.shape[3:]
    if math.prod(shape) == 1:  # a tile with no known value takes those of the others
        around = (bulk.summed(sums, 1, sums.dtype) / bulk.summed(shares, 1, sums.dtype))[:, None]
        around = np.where(np.isfinite(around), around, 0)
    else:
        coarse = _means(backend, *(at_half_resolution(backend, x) for x in (sums, shares)))
        around = _interpolated(backend, coarse, shape)
    return np.where(shares > 0, sums / shares, around)


def without_holes(backend: Backend, samples: Samples) -> Samples:
    """Fill by push-pull interpolation. The network is told how much of each block is known."""
    known = np.isfinite(samples.values)
    if not bulk.any_of(~known):
        return samples
    values = np.where(known, samples.values, 0)
    sums, shares = (x.astype(values.dtype, order="C") for x in (values, known))
    return samples._replace(values=_means(backend, sums, shares), known=known)


def known_means(samples: Samples) -> Floats:
    """Each image's mean, without what stands in for its holes."""
    if samples.known is None:
        return bulk.image_means(samples.values)
    share = np.maximum(bulk.image_means(samples.known), 1e-30)
    return bulk.image_means(samples.values * samples.known) / share
