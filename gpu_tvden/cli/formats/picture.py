"""An image file's pixels, with what is needed to write them back in the same form."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray


class FileError(Exception):
    """A file cannot be read or written. The message says why."""


@dataclass
class Picture:
    pixels: HostArray
    channel_axis: int | None = None
    batch_axes: tuple[int, ...] = ()
    #: Whether the batch axes are only a guess, for pages of no stated meaning.
    has_plain_pages: bool = False
    #: The voxel size along each axis that has one, in any one unit.
    voxel: dict[int, float] = field(default_factory=dict)
    #: Channels that pass through untouched. They follow the others on `channel_axis`.
    alpha: HostArray | None = None
    icc_profile: bytes | None = None
    dots_per_inch: tuple[float, float] | None = None
    #: The format that it came from, and what only that format can store.
    kind: str = ""
    extras: dict[str, Any] = field(default_factory=dict)

    def split_alpha(self, colours: int) -> None:
        """Set aside all but the first `colours` channels."""
        if self.channel_axis is not None and self.pixels.shape[self.channel_axis] > colours:
            self.pixels, self.alpha = np.split(self.pixels, [colours], self.channel_axis)

    def with_alpha(self, pixels: HostArray) -> HostArray:
        if self.alpha is None:
            return pixels
        return np.concatenate([pixels, self.alpha.astype(pixels.dtype)], self.channel_axis)


class Limits(NamedTuple):
    #: How many times its own size a file may decode to.
    expansion: float
    #: Pixels larger than this are kept in a memory-mapped file in `scratch`.
    resident_bytes: float
    scratch: Path

    def check(self, path: Path, shape: tuple[int, ...], value_size: int) -> None:
        """Refuse a header that claims far more than its file could hold, before decoding it."""
        claimed, size = math.prod(shape) * value_size, path.stat().st_size
        if claimed > max(self.expansion * size, 64e6):
            raise FileError(
                f"its header claims {claimed:,} bytes of pixels, but the file has {size:,}. The "
                f"limit is {self.expansion:g} times the file's size; raise it with --max-expansion"
            )

    def array(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
        if math.prod(shape) * dtype.itemsize <= self.resident_bytes:
            return np.empty(shape, dtype)
        import tempfile

        with tempfile.TemporaryFile(dir=self.scratch) as file:
            return np.memmap(file, dtype, "w+", shape=shape)


def stored_as(result: HostArray, dtype: np.dtype[Any], limits: Limits) -> HostArray:
    """Convert to a file's type. Integers are rounded and clipped, never wrapped."""
    dtype = dtype.newbyteorder("=")
    if result.dtype == dtype:
        return result
    converted = limits.array(result.shape, dtype)
    source, target, step = result.reshape(-1), converted.reshape(-1), 1 << 20
    for start in range(0, source.size, step):
        part = source[start : start + step]
        if dtype.kind == "b":
            part = part >= 0.5
        elif dtype.kind in "iu":
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
            # The largest 64-bit integers round up in float64, and would wrap.
            top = high if float(high) == high else np.nextafter(float(high), 0)
            part = np.clip(np.rint(part), low, top)
        target[start : start + step] = part
    return converted
