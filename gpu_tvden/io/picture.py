"""One image of a file: its stored values, the role of each axis, and what they mean."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gpu_tvden.arrays.layout import working_type
from gpu_tvden.arrays.types import Box, Flags, HostArray
from gpu_tvden.io.limits import Limits, slabs
from gpu_tvden.io.optics import Stain

PLAIN, CMYK, MIN_IS_WHITE, MOSAIC = "plain", "CMYK", "min-is-white", "Bayer mosaic"


@dataclass
class Appearance:
    """What a file of another format needs, to look the same."""

    #: One of the constants above, or the name of a colour space that only its own format holds.
    colours: str = PLAIN
    #: EXIF's, if it has not been applied to the pixels.
    orientation: int = 1
    icc_profile: bytes | None = None
    dots_per_inch: tuple[float, float] | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    comment: str | None = None


@dataclass(eq=False)
class Picture:
    pixels: HostArray
    channel_axis: int | None = None
    batch_axes: tuple[int, ...] = ()
    #: The batch axes that the file declares to be time, and to list stains or bands.
    time_axis: int | None = None
    stain_axis: int | None = None
    #: Whether the batch axes are only a guess, for pages of no stated meaning.
    has_plain_pages: bool = False
    #: Whether its first axis is a list of files.
    is_stacked: bool = False
    #: The voxel size along each axis that has one, in any one unit.
    voxel: dict[int, float] = field(default_factory=dict)
    #: That unit, if it is known.
    microns: float | None = None
    #: Its name within its file, and the optics of each entry of `stain_axis`, or of the only one.
    name: str = ""
    stains: tuple[Stain, ...] = ()
    #: Channels that pass through untouched. They follow the others on `channel_axis`.
    alpha: HostArray | None = None
    #: The stored value that marks a missing one, and a mask that broadcasts to the pixels.
    no_data: float | None = None
    known: HostArray | None = None
    #: Further stored values that mark missing ones. No other format is told of them.
    markers: tuple[float, ...] = ()
    #: The period of a colour mosaic along the last two axes.
    mosaic: tuple[int, int] | None = None
    #: A stored value means ``slope * value + intercept``.
    slope: float = 1.0
    intercept: float = 0.0
    #: If the file has fewer than the type holds.
    bits: int | None = None
    #: The file's own type, where `pixels` are already its `values`.
    stored_type: np.dtype[Any] | None = None
    #: Why it seems to be no picture, such as that it is declared to hold labels.
    doubt: str = ""
    appearance: Appearance = field(default_factory=Appearance)

    def split_alpha(self, colours: int) -> None:
        """Set aside all but the first `colours` channels."""
        if self.channel_axis is not None and self.pixels.shape[self.channel_axis] > colours:
            self.pixels, self.alpha = np.split(self.pixels, [colours], self.channel_axis)

    def with_alpha(self, pixels: HostArray) -> HostArray:
        if self.alpha is None:
            return pixels
        return np.concatenate([pixels, self.alpha.astype(pixels.dtype)], self.channel_axis)

    def hide(self, known: HostArray) -> None:
        """Take the values for missing where `known`, which broadcasts to them, is false."""
        self.known = known if self.known is None else np.logical_and(self.known, known)

    def hide_transparent(self) -> None:
        """The colour under an alpha of 0 is arbitrary. An alpha that is 0 throughout is unused."""
        if self.alpha is not None and self.alpha.any() and not self.alpha.all():
            self.hide(np.split(self.alpha, [1], self.channel_axis or 0)[0])

    def add_marker(self, meant: float) -> bool:
        """Take this value, in the file's units, for missing. Return whether it can be stored."""
        stored, dtype = meant, self.pixels.dtype
        if self.is_scaled:
            stored = (meant - self.intercept) / self.slope
        if dtype.kind in "iu":
            nearest = np.clip(np.rint(float(stored)), np.iinfo(dtype).min, np.iinfo(dtype).max)
            # A scale is itself rounded, so the value need not fall exactly on a level.
            if not abs(nearest - stored) <= (0.5 if self.is_scaled else 0):
                return False
            stored = round(stored)
        self.markers += (stored,)
        return True

    @property
    def all_markers(self) -> tuple[float, ...]:
        return self.markers if self.no_data is None else (self.no_data, *self.markers)

    @property
    def declares_missing(self) -> bool:
        return bool(self.all_markers) or self.known is not None

    @property
    def has_named_axes(self) -> bool:
        return bool(self.voxel or self.stains) or self.is_stacked

    @property
    def is_scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)

    def marks_missing(self, stored: HostArray) -> Flags:
        missing = ~np.isfinite(stored)
        for marker in self.all_markers:
            with np.errstate(over="ignore"):
                missing |= stored == (
                    stored.dtype.type(marker) if stored.dtype.kind == "f" else marker
                )
        return missing

    def missing_in(self, box: Box) -> Flags:
        missing = self.marks_missing(self.pixels[box])
        if self.known is not None:
            missing |= np.broadcast_to(self.known, self.pixels.shape)[box] == 0
        return missing

    @cached_property
    def has_missing(self) -> bool:
        if self.pixels.dtype.kind not in "fc" and not self.declares_missing:
            return False
        return any(self.missing_in(box).any() for box in slabs(self.pixels.shape))

    @property
    def value_type(self) -> np.dtype[Any]:
        """The type of a result."""
        real = working_type(self.pixels.dtype)
        return np.result_type(real, np.complex64) if self.pixels.dtype.kind == "c" else real

    def _meant(self, box: Box) -> HostArray:
        values = self.pixels[box].astype(self.value_type)
        return values * self.slope + self.intercept if self.is_scaled else values

    def values(self, limits: Limits) -> HostArray:
        """What the pixels mean, with NaN where they are missing."""
        if not (self.is_scaled or (self.declares_missing and self.has_missing)):
            return self.pixels
        values = limits.array(self.pixels.shape, self.value_type)
        for box in slabs(values.shape):
            values[box] = np.where(self.missing_in(box), np.nan, self._meant(box))
        return values

    def stored(self, result: HostArray, limits: Limits, fills: bool) -> HostArray:
        """A result in the file's own terms. It is `pixels` itself if nothing has changed."""
        stored, has_changed = limits.array(result.shape, self.pixels.dtype.newbyteorder("=")), False
        for box in slabs(result.shape):
            before, meant = self.pixels[box], result[box]
            is_kept = (meant == self._meant(box)) | np.isnan(meant)
            if self.has_missing and not fills:
                is_kept |= self.missing_in(box)
            wanted = np.where(is_kept, 0, (meant - self.intercept) / self.slope)
            after = self._rounded(wanted, stored.dtype)
            if self.all_markers:  # a known value must not turn into a marker
                is_kept |= self.marks_missing(after)
            has_changed = has_changed or bool((~is_kept & (after != before)).any())
            stored[box] = np.where(is_kept, before, after)
        return stored if has_changed else self.pixels

    def _integer_range(self) -> tuple[int, int]:
        dtype = self.pixels.dtype
        spare = 8 * dtype.itemsize - (self.bits or 8 * dtype.itemsize)
        return np.iinfo(dtype).min >> spare, np.iinfo(dtype).max >> spare

    def would_clip(self, result: HostArray) -> bool:
        """Whether a result has values above those that the file's integers can hold."""
        if self.pixels.dtype.kind not in "iu":
            return False
        top = max(self.slope * end + self.intercept for end in self._integer_range())
        return any((result[box] > top + abs(self.slope)).any() for box in slabs(result.shape))

    def _rounded(self, values: HostArray, dtype: np.dtype[Any]) -> HostArray:
        """Integers are rounded and clipped, never wrapped."""
        if dtype.kind == "b":
            return values >= 0.5
        if dtype.kind == "f":
            return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
        if dtype.kind == "c":
            return values.astype(dtype)
        low, high = self._integer_range()
        # The largest 64-bit integers round up in float64, and would wrap.
        top = high if float(high) == high else np.nextafter(float(high), 0)
        return np.clip(np.rint(values), low, top).astype(dtype)
