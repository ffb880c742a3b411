"""NPY, which takes the floating-point result as it is."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpu_tvden.io.document import Document, Format, Place
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.picture import Picture
from gpu_tvden.io.raw import Block


def _export(picture: Picture, partial: Path, target: Path) -> None:
    # numpy.save writes through C's buffers, and misses an error in the last of them.
    pixels = picture.with_alpha(picture.pixels)
    header = np.lib.format.header_data_from_array_1_0(pixels) | {"fortran_order": False}
    with partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
    Block(offset, pixels.dtype, pixels.shape).write(partial, pixels)


def _read(place: Place, limits: Limits) -> Document:
    try:
        pixels = np.lib.format.open_memmap(place.path, "r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise FileError("it holds pickled objects, which are never loaded") from None
        if "file size" in str(error):
            raise FileError("it is truncated: its header claims more data than it holds") from None
        raise
    is_small = 8 * pixels.size <= limits.resident_bytes  # each map holds a file open
    return Document([Picture(np.array(pixels) if is_small else pixels)], save=None)


FORMAT = Format(
    name="NPY",
    suffixes=(".npy",),
    recognises=lambda path, start: start.startswith(b"\x93NUMPY"),
    read=_read,
    export=_export,
    carries=frozenset({"values"}),
    is_common=True,
)
