"""Reading and writing image files. To add a format, write its module and enter it in `FORMATS`."""

from __future__ import annotations

import os
from pathlib import Path

from gpu_tvden.io import (
    fits,
    foreign,
    hdf5,
    jpeg,
    microscopes,
    mrc,
    netcdf,
    nifti,
    npy,
    png,
    sidecars,
    tiff,
    zarr_store,
)
from gpu_tvden.io.document import Document, Format, Place
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError
from gpu_tvden.io.picture import Picture
from gpu_tvden.io.raw import first_bytes

FORMATS = (
    png.FORMAT,
    jpeg.FORMAT,
    tiff.FORMAT,
    npy.FORMAT,
    nifti.FORMAT,
    fits.FORMAT,
    hdf5.FORMAT,
    netcdf.FORMAT,
    mrc.FORMAT,
    *microscopes.FORMATS,
    zarr_store.FORMAT,
)
NAMES = ", ".join(each.name for each in FORMATS[:-1]) + f" or {FORMATS[-1].name}"
SUFFIXES = " ".join(dict.fromkeys(suffix for each in FORMATS for suffix in each.suffixes))
WRITTEN_SUFFIXES = " ".join(
    dict.fromkeys(suffix for each in FORMATS if each.export for suffix in each.suffixes)
)


def format_named(path: Path) -> Format | None:
    return next((each for each in FORMATS if path.name.lower().endswith(each.suffixes)), None)


def is_store(path: Path) -> bool:
    """Whether it is a folder that is one file."""
    return path.is_dir() and any(each.recognises(path, b"") for each in FORMATS)


def _read(place: Place, limits: Limits) -> Document:
    start = first_bytes(place.path)
    if not start and not place.path.is_dir():
        raise FileError("it is empty")
    for each in FORMATS:
        if each.recognises(place.path, start):
            return _read_as(each, place, limits)
    raise UnsupportedError(
        foreign.described(place.path) or f"its format is unsupported: it is not a {NAMES} file"
    )


def _read_as(chosen: Format, place: Place, limits: Limits) -> Document:
    if place.inner and not chosen.has_datasets:
        raise FileError(f"{chosen.name} has no named arrays, so give it as {place.path}")
    document = chosen.read(place, limits)
    document.kind = chosen.name
    if document.pictures:
        sidecars.use(place.path, document, limits)
    return document


def _cause(error: Exception) -> str:
    """A decoder's own words are about its code, and mean little to a user."""
    if isinstance(error, MemoryError):
        return "it cannot be read: memory ran out"
    if isinstance(error, OSError) and error.errno:
        return f"it cannot be read: {os.strerror(error.errno)}"
    if isinstance(error, EOFError) or "truncated" in str(error).lower():
        return "it cannot be read: it is truncated"
    return "it cannot be read: it is damaged, or uses a rare feature of its format"


def read(place: Place, limits: Limits) -> Document:
    """The file's content decides how it is read, whatever its name says."""
    try:
        document = _read(place, limits)
    except FileError:
        raise
    except Exception as error:  # decoders raise every kind of error on damaged files
        raise FileError(_cause(error)) from error
    if not document.pictures:
        raise UnsupportedError("it holds no image")
    for picture in document.pictures:
        if picture.pixels.dtype.kind not in "biufc":
            raise UnsupportedError(f"it must hold numbers, but its type is {picture.pixels.dtype}")
    return document


def read_one(place: Place, limits: Limits) -> Picture:
    pictures = read(place, limits).pictures
    if len(pictures) > 1:
        raise FileError(f"it holds {len(pictures)} images, where one is needed")
    return pictures[0]
