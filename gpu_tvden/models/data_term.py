"""What a TV problem can add to the plain one: missing values, bounds, a loss and a weight map."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.device import host_argument
from gpu_tvden.arrays.types import Array, Flags, Floats, HostArray
from gpu_tvden.backends.helpers import products
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.tables import Extremes
from gpu_tvden.models.losses import LOSSES, Loss
from gpu_tvden.noise.extent import spreads

MISSING = "raise", "keep", "fill"
# Holes fill in as fast as under a weight of this share of the spread, or faster.
_WEIGHT_IN_HOLES = 0.12


class NotFiniteError(Exception):
    """A block has NaN or infinite values. Whoever holds the whole image says where."""


def checked_bounds(bounds: Any) -> tuple[float | None, float | None]:
    ends = host_argument(bounds, "bounds")
    if not isinstance(ends, list | np.ndarray) or np.shape(np.array(ends, object)) != (2,):
        raise TypeError(f"bounds must be (low, high), either of which may be None, not {bounds!r}")
    low, high = (None if end is None else checks.real("bounds", end) for end in ends)
    least, most = -math.inf if low is None else low, math.inf if high is None else high
    if least > most or least == math.inf or most == -math.inf:
        raise ValueError(f"bounds must have low <= high, and leave room for a number, not {bounds}")
    return low, high


class DataTerm(NamedTuple):
    """The same for all images of a call."""

    missing: str = "raise"
    loss: Loss = LOSSES["squared"]
    low: float = -math.inf
    high: float = math.inf
    #: Whether a weight map follows the channels, in the pixels that are read.
    has_map: bool = False

    @property
    def has_bounds(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    def refuse_for_complex(self) -> None:
        if not self.loss.is_quadratic:
            raise ValueError(f"loss='{self.loss.name}' needs real values, not complex ones")
        if self.has_bounds:
            raise ValueError("bounds need real values, since complex ones have no order")

    def bounds_in(self, dtype: np.dtype[Any]) -> tuple[float, float]:
        """Rounded inwards, so that a result in this type keeps to them."""
        low, high = dtype.type(self.low), dtype.type(self.high)
        inner_low = low if float(low) >= self.low else np.nextafter(low, dtype.type(np.inf))
        inner_high = high if float(high) <= self.high else np.nextafter(high, dtype.type(-np.inf))
        fits = inner_low <= inner_high
        return (float(inner_low), float(inner_high)) if fits else (float(low), float(high))


PLAIN = DataTerm()


@dataclass(kw_only=True)
class MaskedData:
    """A batch's mask and weight map, with their statistics. Every array starts with the image."""

    term: DataTerm
    #: Values: 1 where there is data, and 0 where `Batch.f` holds the channel's mean instead.
    known: Array
    #: Shared. It is all ones if none was given.
    weight_map: Array
    #: (image, channel), of the known values.
    counts: HostArray
    means: HostArray
    has_holes: Flags
    map_rms: Floats
    map_least: Floats
    #: `Loss.unit`
    unit: Floats
    #: The least effective weight, which sets how fast holes fill in.
    least_weight: Floats

    @property
    def is_empty(self) -> Flags:
        """Where a whole channel is missing."""
        return (self.counts == 0).any(axis=1)

    def subset(self, indices: HostArray, pick: Any) -> MaskedData:
        """`pick` takes those images from an array on the back end."""
        arrays = {name: pick(getattr(self, name)) for name in ("known", "weight_map")}
        names = (entry.name for entry in fields(self) if entry.name not in ("term", *arrays))
        return replace(self, **arrays, **{name: getattr(self, name)[indices] for name in names})


def _weight_map(backend: Backend, grid: Grid, pixels: Array) -> tuple[Array, Floats, Floats]:
    """The last channel, with its RMS and its least value."""
    weights = pixels[:, -1].copy()
    extremes = Extremes._make(backend.extent(grid, weights).T)
    if extremes.not_finite.any() or (extremes.negated_low > 0).any():
        found = "NaN or infinite" if extremes.not_finite.any() else "negative"
        raise ValueError(f"weight_map has {found} values")
    mean_square = products(backend, grid, weights, weights).dot / math.prod(grid.shape)
    # Squares can leave the range of float32.
    rms = np.where((mean_square > 0) & (mean_square < np.inf), np.sqrt(mean_square), extremes.high)
    return weights, rms, -extremes.negated_low


def masked_image(
    backend: Backend, grid: Grid, pixels: Array, term: DataTerm, is_blurred: bool
) -> tuple[Array, Floats, Floats, MaskedData]:
    """Separate the map from the pixels, check both, and fill the holes with a first guess.

    It returns those pixels, and the least and greatest known value of each image.
    """
    images, ones = grid.images, np.ones(grid.images)
    if term.has_map:
        weights, map_rms, map_least = _weight_map(backend, grid, pixels)
        pixels = pixels[:, :-1].copy()
    else:
        weights = backend.empty((images, *grid.shape), pixels.dtype)
        backend.fill(grid, 1.0, weights)
        map_rms = map_least = ones

    by_channel = grid._replace(images=images * pixels.shape[1])
    planes = pixels.reshape((by_channel.images, 1, *grid.shape))
    extremes = Extremes._make(backend.extent(by_channel, planes).T)
    has_holes = extremes.not_finite.reshape(images, -1).max(axis=1) > 0
    if has_holes.any() and term.missing == "raise":
        raise NotFiniteError
    known, f = (backend.empty(planes.shape, planes.dtype) for _ in range(2))
    guess = backend.upload(np.zeros(by_channel.images))
    counts, sums = backend.split_known(by_channel, planes, guess, known, f).T

    # A channel with nothing known takes the image's least value, which adds nothing to its range.
    is_known = (counts > 0).reshape(images, -1)
    lows, highs = -extremes.negated_low.reshape(images, -1), extremes.high.reshape(images, -1)
    low = np.where(is_known.any(axis=1), np.where(is_known, lows, np.inf).min(axis=1), 0)
    high = np.maximum(np.where(is_known, highs, -np.inf).max(axis=1), low)
    means = (sums / np.maximum(counts, 1)).reshape(images, -1)
    means = np.where(is_known, np.clip(means, lows, highs), low[:, None])
    if has_holes.any():
        backend.split_known(by_channel, planes, backend.upload(means.ravel()), known, f)
    term.loss.check_values(low)
    f, unit, least_weight = f.reshape(pixels.shape), ones, 0 * ones
    if not is_blurred:  # ADMM has penalties of its own
        spread = spreads(f, high - low) if term.loss.is_robust or has_holes.any() else 0 * ones
        unit = term.loss.unit(means.mean(axis=1), spread)
        least_weight = _WEIGHT_IN_HOLES * min(grid.spacing) * spread * has_holes
    masked = MaskedData(
        term=term,
        known=known.reshape(pixels.shape),
        weight_map=weights,
        counts=counts.reshape(images, -1),
        means=means,
        has_holes=has_holes,
        map_rms=map_rms,
        map_least=map_least,
        unit=unit,
        least_weight=least_weight,
    )
    return f, low, high, masked
