"""Files whose pixels lie in plain blocks, perhaps under gzip. All other bytes are copied."""

from __future__ import annotations

import gzip
import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.document import Copy
from gpu_tvden.io.limits import FileError, Limits, slabs

_GZIP, _HEAD, _BYTES_AT_ONCE = b"\x1f\x8b", 1024, 1 << 22

# Some writers pad a file, or append a little to it.
_MOST_TRAILING_BYTES = 1 << 20
UNPACKED = ".unpacked"


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def first_bytes(path: Path) -> bytes:
    if path.is_dir():
        return b""
    if not path.is_file():
        raise FileError("it is not a regular file")
    with (
        gzip.open(path)
        if _is_gzip(path) and path.suffix.lower() == ".gz"
        else path.open("rb") as file
    ):
        return file.read(_HEAD)


class Block(NamedTuple):
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def read(self, path: Path, limits: Limits) -> HostArray:
        if min(self.offset, *self.shape) < 0:
            raise FileError("its header is damaged: it gives a negative size")
        limits.check(path, self.shape, self.dtype.itemsize)
        count = math.prod(self.shape)
        if self.end > path.stat().st_size:
            raise FileError("it is truncated: its header claims more data than it holds")
        if count * self.dtype.itemsize > limits.resident_bytes:
            return np.memmap(path, self.dtype, "r", self.offset, self.shape)
        return np.fromfile(path, self.dtype, count, offset=self.offset).reshape(self.shape)

    def write(self, path: Path, pixels: HostArray) -> None:
        with path.open("r+b") as file:
            file.seek(self.offset)
            for box in slabs(pixels.shape):
                file.write(pixels[box].astype(self.dtype).tobytes())


def refuse_if_short(path: Path, size: int) -> None:
    """For libraries that use NumPy's ``tofile``, which misses an error in its last bytes."""
    if (written := path.stat().st_size) < size:
        raise FileError(f"only {written:,} of its {size:,} bytes fit")


@contextmanager
def packed(partial: Path, target: Path) -> Iterator[None]:
    """What is written to `partial` is compressed afterwards, if the target's name says so."""
    yield
    if target.suffix.lower() != ".gz":
        return
    with tempfile.TemporaryFile(dir=partial.parent) as spare:
        # With no name and no time, a resumed run gives the same bytes.
        with partial.open("rb") as plain, gzip.GzipFile("", "wb", 6, spare, mtime=0) as zipped:
            shutil.copyfileobj(plain, zipped)
        spare.seek(0)
        with partial.open("wb") as file:
            shutil.copyfileobj(spare, file)


class PlainFile:
    """A file, or its unpacked copy, which lasts as long as this object."""

    def __init__(self, path: Path, limits: Limits, declared_size: Callable[[], int]) -> None:
        """Unpacking stops just beyond the size that the headers give."""
        self.path = path
        if not _is_gzip(path):
            return
        limits.check(path, (size := declared_size(),), 1)
        handle, name = tempfile.mkstemp(UNPACKED, limits.prefix, limits.scratch)
        self.path = Path(name)
        remove = weakref.finalize(self, self.path.unlink, missing_ok=True)
        try:
            with open(handle, "wb") as plain, gzip.open(path) as zipped:
                while part := zipped.read(_BYTES_AT_ONCE):
                    if plain.tell() + len(part) > size + _MOST_TRAILING_BYTES:
                        raise FileError(
                            f"it unpacks to far more than the {size:,} bytes that its header "
                            "gives; if that is meant, gunzip it first"
                        )
                    plain.write(part)
        except BaseException:
            remove()
            raise

    @contextmanager
    def copied(self, copy: Copy) -> Iterator[None]:
        shutil.copyfile(self.path, copy.partial)
        with packed(copy.partial, copy.target):
            yield
