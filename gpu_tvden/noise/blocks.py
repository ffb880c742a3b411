"""Cutting samples into small blocks, and taking each block's cosine transform."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from gpu_tvden.arrays.sampling import Samples, compact_shape
from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.extent import Extent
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
_LEAST_KNOWN, _PLENTY_WHOLE = 0.25, 0.4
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
    coefficients: Native
    energies: Native
    #: Above the image's least value.
    brightness: Native
    #: The share of a block's pixels that equal the one before.
    repeats: Native
    #: Whether a block can hold noise.
    usable: Native
    #: The share of a block's pixels that are not missing, or None if none is.
    known: Native | None = None

    @cached_property
    def _neighbours(self) -> Native:
        return _touching(self.usable.astype(np.float32), self.lattice) - self.usable

    def around(self, values: Native) -> Native:
        """The geometric mean of positive values over the usable blocks that touch each, or 1."""
        logarithms = np.log((values + TINY).astype(np.float32, copy=False)) * self.usable
        total = _touching(logarithms, self.lattice) - logarithms
        return np.exp(total / np.maximum(self._neighbours, 1))


def _touching(values: Native, lattice: tuple[int, ...]) -> Native:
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


def block_pixels(values: Native) -> tuple[Native, list[HostArray]]:
    """(image, channel, tile, *lattice, pixel), and where the blocks start along each axis."""
    space, by_channel = values.shape[3:], values.swapaxes(1, 2)
    basis = basis_for(space)
    # A gap of one pixel makes blocks meet every phase of a JPEG grid or a colour mosaic.
    steps = [side + (n >= 6 * side) for n, side in zip(space, basis.shape, strict=True)]
    sizes = zip(space, basis.shape, steps, strict=True)
    starts = [np.arange(0, n - side + 1, step) for n, side, step in sizes]
    outer = (*by_channel.shape[:3], *map(len, starts))
    in_space = values.strides[3:]
    between_blocks = [step * stride for step, stride in zip(steps, in_space, strict=True)]
    strides = (*by_channel.strides[:3], *between_blocks, *in_space)
    windows = bulk.as_strided(by_channel, outer + basis.shape, strides)
    return windows.reshape(*outer, basis.size), starts


def _repeats(pixels: Native, shape: tuple[int, ...]) -> Native:
    steps = [math.prod(shape[axis + 1 :]) for axis, side in enumerate(shape) if side > 1]
    total = np.zeros_like(pixels[..., 0], np.float32, order="C")
    for step in steps:
        equal = pixels[..., step:] == pixels[..., :-step]
        if bulk.any_of(equal):
            total += bulk.summed(equal, dtype=np.uint16) / np.float32(equal.shape[-1])
    return total / len(steps)


def _are_counts(basis: Basis, energies: Native, candidates: Native) -> HostArray:
    """Whether the blocks that mostly repeat one value hold isolated counts, and not edges."""
    low = basis.varying & (basis.radius <= np.median(basis.radius[basis.varying]))
    bands = np.stack([low / low.sum(), basis.varying / basis.varying.sum()], axis=1)
    means = bulk.product(energies, bands.astype(np.float32))
    low_share = means[..., 0] / (2 * means[..., 1] + TINY)
    count = bulk.counts(candidates)
    mean_share = bulk.sums(low_share * candidates) / np.maximum(count, 1)
    return (count >= _FEWEST_WITH_COUNTS) & (mean_share < _MOST_LOW_SHARE_OF_COUNTS)


def _usable(basis: Basis, lattice: tuple[int, ...], energies: Native, repeats: Native) -> Native:
    varied = repeats < MOST_REPEATS
    beside_flat = _touching((repeats > _FLAT_REPEATS).astype(np.float32), lattice) > 0
    partly_flat = beside_flat & (repeats > _FEW_REPEATS)
    usable = varied & ~partly_flat
    candidates = ~varied & (repeats < 1)
    if not bulk.any_of(candidates):
        return usable
    # Among blocks of steps, as in a drawing or an enlargement, the few varied ones are edges.
    stepped = bulk.counts(candidates & ~beside_flat)
    usable &= bulk.beside(usable, bulk.counts(usable) > _LEAST_VARIED_PER_STEPPED * stepped)
    are_counts = bulk.beside(usable, _are_counts(basis, energies, candidates))
    return np.where(are_counts, repeats < 1, usable)


def _has_spike(centred: Native, energies: Native, repeats: Native) -> Native:
    """Blocks far above the usual energy because of a pixel or two: hot pixels, rays and stars."""

    def is_concentrated(pixels: Native, energy: Native) -> Native:
        mean = bulk.summed(pixels, dtype=pixels.dtype)[..., None] / pixels.shape[-1]
        return bulk.peaks(np.square(pixels - mean)) > _SPIKE_SHARE * energy

    total = bulk.product(energies, np.ones((energies.shape[-1], 1), np.float32), threadless=True)
    total = total[..., 0]
    ordered = np.sort(np.where(repeats < 1, total, np.inf), axis=-1)
    usual = bulk.picked(ordered, bulk.counts(repeats < 1) // 2 % total.shape[-1])
    is_high = total > _SPIKE_CONTRAST * usual
    return bulk.refined(is_high, is_concentrated, centred.reshape(energies.shape), total)


def _is_known_enough(known: Native) -> Native:
    """Blocks with no holes, or where those are rare, blocks that are mostly known."""
    whole, mostly = known == 1, known >= _LEAST_KNOWN
    are_plenty = bulk.counts(whole) >= _PLENTY_WHOLE * bulk.counts(mostly)
    return np.where(bulk.beside(known, are_plenty), whole, mostly)


def cut_blocks(samples: Samples, extent: Extent) -> Blocks:
    values = samples.values
    basis, rows = basis_for(values.shape[3:]), (len(values), values.shape[2], -1)
    pixels, starts = block_pixels(values)
    lattice = pixels.shape[2:-1]

    # Each block loses its first value before it is rounded, so a large offset costs no digits.
    first = pixels[..., :1]
    centred = pixels - first
    centred /= bulk.each_image(extent.spread, centred)
    if (extent.high - extent.low > _LARGEST_VALUE * extent.spread).any():
        centred = centred.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    # One small product for each row of the lattice, so that BLAS starts no threads.
    transformed = bulk.product(centred.astype(np.float32, copy=False), basis.matrix)
    coefficients = transformed.reshape(*rows, basis.size)
    first = first.reshape(rows)
    low, spread = (bulk.each_image(x, first, np.float64) for x in (extent.low, extent.spread))
    brightness = (first - low) / spread + coefficients[..., 0] / math.sqrt(basis.size)
    coefficients[..., 0] = 0

    repeats = _repeats(pixels, basis.shape).reshape(rows)
    energies = np.square(coefficients)
    usable = _usable(basis, lattice, energies, repeats) & ~_has_spike(centred, energies, repeats)
    usable &= bulk.each_image(~is_smooth(values), usable)
    known = None
    if samples.known is not None:
        known = bulk.summed(block_pixels(samples.known)[0]).reshape(rows) / basis.size
        usable &= _is_known_enough(known)
    return Blocks(
        known=known,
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
