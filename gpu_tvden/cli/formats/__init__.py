"""Reading and writing image files."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.formats import photos, tiff
from gpu_tvden.cli.formats.picture import FileError, Limits, Picture, stored_as

KINDS = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".npy": "npy",
}


def _read_npy(path: Path, limits: Limits) -> Picture:
    try:
        return Picture(np.lib.format.open_memmap(path, "r"), kind="npy")
    except ValueError as error:
        if "Python objects" in str(error):
            raise FileError("it holds pickled objects, which are never loaded") from None
        if "file size" in str(error):
            raise FileError("it is truncated: its header claims more data than it holds") from None
        raise


_READERS = {
    b"\x89PNG": photos.read_png,
    b"\xff\xd8\xff": photos.read_jpeg,
    b"II": tiff.read_tiff,
    b"MM": tiff.read_tiff,
    b"\x93NUMPY": _read_npy,
}


def kind_of(path: Path) -> str | None:
    return KINDS.get(path.suffix.lower())


def read(path: Path, limits: Limits) -> Picture:
    """The file's content decides how it is read, whatever its name says."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        for signature, reader in _READERS.items():
            if start.startswith(signature):
                return reader(path, limits)
    except FileError:
        raise
    except Exception as error:  # decoders raise every kind of error on damaged files
        raise FileError(f"it cannot be read: {error or type(error).__name__}") from error
    raise FileError("it is not a PNG, JPEG, TIFF or NPY file" if start else "it is empty")


def check_fits(picture: Picture, path: Path) -> None:
    if (kind := kind_of(path)) in ("png", "jpeg"):
        photos.check_fits(picture, str(kind))


@contextmanager
def staged(path: Path, picture: Picture, result: HostArray, limits: Limits) -> Iterator[None]:
    """Write under another name, and rename on leaving, so that `path` is never seen half written.

    NPY keeps the floating-point result. The other formats keep the input's type.
    """
    kind = kind_of(path)
    if kind != "npy":
        result = stored_as(result, picture.pixels.dtype, limits)
    pixels = picture.with_alpha(result)
    # The name is always the same, so a resumed run replaces what a killed one left.
    partial = path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            if kind == "npy":
                np.save(file, pixels)
            else:
                writers = {
                    "png": photos.write_png,
                    "jpeg": photos.write_jpeg,
                    "tiff": tiff.write_tiff,
                }
                writers[str(kind)](file, picture, pixels)
            file.flush()
            os.fsync(file.fileno())
        yield
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
