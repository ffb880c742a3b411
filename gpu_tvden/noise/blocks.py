"""Cutting samples into small blocks, and taking each block's cosine transform."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpu_tvden.arrays.sampling import Extent, Samples, compact_shape, per_image
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.noise.smoothness import is_smooth

#: Keeps quotients and logarithms finite. Energies are in units of the image's range, squared.
TINY = 1e-30
#: By the number of axes. Larger blocks resolve more of the spectrum, but fewer of them are flat.
_BLOCK_PIXELS = {1: 32, 2: 64, 3: 125}
# A block that repeats this share of its values is padding, a mask, saturation or a drawing.
MOST_REPEATS, _FLAT_REPEATS, _FEW_REPEATS = 0.6, 0.9, 0.03
# Isolated counts hold half of their energy in the lower half of the frequencies. Edges hold more.
_MOST_LOW_SHARE_OF_COUNTS, _FEWEST_WITH_COUNTS = 0.56, 8
_LEAST_VARIED_PER_STEPPED = 0.15
_SPIKE_CONTRAST, _SPIKE_SHARE = 30.0, 0.24
# Outliers are cut off here, so that float32 holds their squares.
_LARGEST_VALUE = 1e9


@lru_cache(maxsize=32)
def cosines(length: int) -> HostArray:
    """The orthonormal DCT-II as (pixel, frequency)."""
    waves = np.cos(np.outer(np.arange(length) + 0.5, np.arange(length)) * np.pi / length)
    return waves / np.linalg.norm(waves, axis=0)


class Basis:
    """The DCT of a block of one shape. Frequencies are in units of half a cycle per pixel."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.size = shape, math.prod(shape)
        index = np.indices(shape).reshape(len(shape), -1)
        #: (axis, coefficient)
        self.frequency = index / np.array(shape)[:, None]
        self.radius = np.linalg.norm(self.frequency, axis=0)
        self.varying = self.radius > 0
        #: Odd waves change sign when the block is turned round, and even ones do not. In
        #: stationary noise of any spectrum the two sets are uncorrelated.
        self.odd = index.sum(axis=0) % 2 == 1
        self.even = self.varying & ~self.odd
        self.matrix = reduce(np.kron, map(cosines, shape)).astype(np.float32)


@lru_cache(maxsize=32)
def basis_for(space: tuple[int, ...]) -> Basis:
    return Basis(compact_shape(space, _BLOCK_PIXELS.get(len(space), 3 ** len(space))))


@dataclass
class Blocks:
    """Arrays start with (image, channel, block), and are in units of each image's spread."""

    basis: Basis
    #: The blocks lie on a lattice of (tile, *space).
    lattice: tuple[int, ...]
    #: For each axis, (tile, block): the middle of the blocks, in pixels of the whole image.
    centres: list[HostArray]
    #: The last axis is the coefficient. That of the mean holds 0.
    coefficients: HostArray
    energies: HostArray
    #: Above the image's least value.
    brightness: HostArray
    #: The share of a block's pixels that equal the one before.
    repeats: HostArray
    #: Whether a block can hold noise.
    usable: HostArray

    @cached_property
    def _neighbours(self) -> HostArray:
        return _touching(self.usable.astype(np.float32), self.lattice) - self.usable

    def around(self, values: HostArray) -> HostArray:
        """The geometric mean of positive values over the usable blocks that touch each, or 1."""
        logarithms = np.log(values + TINY, dtype=np.float32) * self.usable
        total = _touching(logarithms, self.lattice) - logarithms
        return np.exp(total / np.maximum(self._neighbours, 1))


def _touching(values: HostArray, lattice: tuple[int, ...]) -> HostArray:
    """The sum of (..., block) over each block and those that touch it."""
    total = values.reshape(-1, *lattice)
    for axis in range(2, total.ndim):
        earlier = (slice(None),) * axis + (slice(None, -1),)
        later = (slice(None),) * axis + (slice(1, None),)
        wider = total.copy()
        wider[later] += total[earlier]
        wider[earlier] += total[later]
        total = wider
    return total.reshape(values.shape)


def block_pixels(values: HostArray) -> tuple[HostArray, list[HostArray]]:
    """(image, channel, tile, *lattice, pixel), and where the blocks start along each axis."""
    space = values.shape[3:]
    basis = basis_for(space)
    # A gap of one pixel makes blocks meet every phase of a JPEG grid or a colour mosaic.
    strides = [side + (n >= 6 * side) for n, side in zip(space, basis.shape, strict=True)]
    windows = sliding_window_view(values, basis.shape, axis=tuple(range(3, values.ndim)))
    spaced = windows[(slice(None),) * 3 + tuple(slice(None, None, step) for step in strides)]
    starts = [np.arange(n) * step for n, step in zip(spaced.shape[3:], strides, strict=False)]
    by_channel = spaced.swapaxes(1, 2)
    return by_channel.reshape(*by_channel.shape[: values.ndim], basis.size), starts


def _repeats(pixels: HostArray, shape: tuple[int, ...]) -> HostArray:
    steps = [math.prod(shape[axis + 1 :]) for axis, side in enumerate(shape) if side > 1]
    total = np.zeros(pixels.shape[:-1], np.float32)
    for step in steps:
        equal = pixels[..., step:] == pixels[..., :-step]
        if equal.any():
            total += equal.sum(axis=-1, dtype=np.uint16) / np.float32(equal.shape[-1])
    return total / len(steps)


def _are_counts(basis: Basis, energies: HostArray, candidates: HostArray) -> HostArray:
    """Whether the blocks that mostly repeat one value hold isolated counts, and not edges."""
    low = basis.varying & (basis.radius <= np.median(basis.radius[basis.varying]))
    bands = np.stack([low / low.sum(), basis.varying / basis.varying.sum()], axis=1)
    means = energies @ bands.astype(np.float32)
    low_share = means[..., 0] / (2 * means[..., 1] + TINY)
    count = candidates.sum(axis=-1, keepdims=True)
    mean_share = (low_share * candidates).sum(axis=-1, keepdims=True) / np.maximum(count, 1)
    return (count >= _FEWEST_WITH_COUNTS) & (mean_share < _MOST_LOW_SHARE_OF_COUNTS)


def _usable(
    basis: Basis, lattice: tuple[int, ...], energies: HostArray, repeats: HostArray
) -> HostArray:
    varied = repeats < MOST_REPEATS
    beside_flat = _touching((repeats > _FLAT_REPEATS).astype(np.float32), lattice) > 0
    partly_flat = beside_flat & (repeats > _FEW_REPEATS)
    usable = varied & ~partly_flat
    candidates = ~varied & (repeats < 1)
    if not candidates.any():
        return usable
    # Among blocks of steps, as in a drawing or an enlargement, the few varied ones are edges.
    stepped = (candidates & ~beside_flat).sum(axis=-1, keepdims=True)
    usable &= usable.sum(axis=-1, keepdims=True) > _LEAST_VARIED_PER_STEPPED * stepped
    return np.where(_are_counts(basis, energies, candidates), repeats < 1, usable)


def _has_spike(centred: HostArray, energies: HostArray, repeats: HostArray) -> HostArray:
    """Blocks far above the usual energy because of a pixel or two: hot pixels, rays and stars."""
    total = np.einsum("...k->...", energies)
    ordered = np.sort(np.where(repeats < 1, total, np.inf), axis=-1)
    usual = np.take_along_axis(
        ordered, (repeats < 1).sum(axis=-1, keepdims=True) // 2 % total.shape[-1], axis=-1
    )
    spiked = total > _SPIKE_CONTRAST * usual
    pixels = centred.reshape(energies.shape)[spiked]
    peak = np.square(pixels - pixels.mean(axis=-1, keepdims=True)).max(axis=-1, initial=0)
    spiked[spiked] = peak > _SPIKE_SHARE * total[spiked]
    return spiked


def cut_blocks(samples: Samples, extent: Extent) -> Blocks:
    values = samples.values
    basis, rows = basis_for(values.shape[3:]), (len(values), values.shape[2], -1)
    pixels, starts = block_pixels(values)
    lattice = pixels.shape[2:-1]

    # Each block loses its first value before it is rounded, so a large offset costs no digits.
    first = pixels[..., :1]
    centred = pixels - first
    centred /= per_image(extent.spread, centred).astype(values.dtype)
    if (extent.high - extent.low > _LARGEST_VALUE * extent.spread).any():
        centred = centred.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    # One small product for each row of the lattice, so that BLAS starts no threads.
    transformed = centred.astype(np.float32, copy=False) @ basis.matrix
    coefficients = transformed.reshape(*rows, basis.size)
    above_low = first.reshape(rows) - extent.low[:, None, None]
    mean_change = coefficients[..., 0] / math.sqrt(basis.size)
    brightness = above_low / extent.spread[:, None, None] + mean_change
    coefficients[..., 0] = 0

    repeats = _repeats(pixels, basis.shape).reshape(rows)
    energies = np.square(coefficients)
    usable = _usable(basis, lattice, energies, repeats) & ~_has_spike(centred, energies, repeats)
    usable &= ~is_smooth(values)[:, None, None]
    return Blocks(
        basis=basis,
        lattice=lattice,
        centres=[
            corner[:, None] + start + side / 2
            for corner, start, side in zip(samples.corners.T, starts, basis.shape, strict=True)
        ],
        coefficients=coefficients,
        energies=energies,
        brightness=brightness.clip(0, _LARGEST_VALUE),
        repeats=repeats,
        usable=usable,
    )
