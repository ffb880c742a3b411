"""Why a file is refused, and how much memory reading one may take."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.scratch import scratch_array
from gpu_tvden.arrays.types import Box, HostArray

_ALWAYS_ALLOWED = 64e6
_VALUES_AT_ONCE = 1 << 20
# A chunk costs time and kilobytes of memory, however small it is and even if it is not stored.
_CHUNKS_AT_ONCE, _CHUNKS_ALWAYS_ALLOWED = 4096, 30_000
# At the default limit this allows a chunk for 16 bytes of the file. A stored one takes more.
_BYTES_PER_CHUNK = 32_000


class FileError(Exception):
    """A file cannot be read or written. The message says why."""


class UnsupportedError(FileError):
    """There may be nothing wrong with the file, but it is not one that we can take."""


def stored_size(path: Path) -> int:
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file())


def slabs(
    shape: tuple[int, ...], chunks: tuple[int, ...] | None = None, most: int = _VALUES_AT_ONCE
) -> Iterator[Box]:
    """Boxes of bounded size that cover an array: of whole chunks, or else in memory order."""
    sides = list(chunks or [1] * len(shape))
    most = min(most, _CHUNKS_AT_ONCE * math.prod(chunks)) if chunks else most
    for axis in reversed(range(len(shape))):
        room = max(most // math.prod(sides), 1)
        sides[axis] = max(min(sides[axis] * room, shape[axis]), 1)
    for place in np.ndindex(*(-(-n // side) for n, side in zip(shape, sides, strict=True))):
        yield tuple(slice(i * side, (i + 1) * side) for i, side in zip(place, sides, strict=True))


class Limits(NamedTuple):
    #: How many times its own size a file may decode to.
    expansion: float
    #: Pixels larger than this are kept in a memory-mapped file in `scratch`.
    resident_bytes: float
    scratch: Path
    #: How the names of this command's temporary files begin.
    prefix: str = "."

    def check(self, path: Path, shape: tuple[int, ...], value_size: int) -> None:
        """Refuse a header that claims far more than its file could hold, before decoding it."""
        claimed = math.prod(map(int, shape)) * value_size
        if claimed > _ALWAYS_ALLOWED and claimed > self.expansion * (size := stored_size(path)):
            raise FileError(
                f"its header claims {claimed:,} bytes of pixels, but the file has {size:,}. The "
                f"limit is {self.expansion:g} times the file's size; raise it with --max-expansion"
            )

    def _check_chunks(self, path: Path, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
        count = math.prod(-(-n // side) for n, side in zip(shape, chunks, strict=True))
        if count <= _CHUNKS_ALWAYS_ALLOWED:
            return
        if count * _BYTES_PER_CHUNK > self.expansion * (size := stored_size(path)):
            raise FileError(
                f"it has {count:,} chunks of shape {chunks} in only {size:,} bytes, which could "
                "take hours to read. Store it in larger chunks. The limit grows with "
                "--max-expansion"
            )

    def array(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
        if math.prod(shape) * dtype.itemsize <= self.resident_bytes:
            return np.empty(shape, dtype)
        try:
            return scratch_array(shape, dtype, self.scratch)
        except OSError as error:
            raise FileError(error.strerror) from None

    def loaded(self, path: Path, stored: Any) -> HostArray:
        """A chunked array, decoded a part at a time."""
        self.check(path, stored.shape, stored.dtype.itemsize)
        self.check(path, stored.chunks or (), stored.dtype.itemsize)
        self._check_chunks(
            path, stored.shape, stored.chunks or np.maximum(stored.shape, 1).tolist()
        )
        pixels = self.array(stored.shape, stored.dtype)
        for box in slabs(stored.shape, stored.chunks):
            pixels[box] = stored[box]
        return pixels
