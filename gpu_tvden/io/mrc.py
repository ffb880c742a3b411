"""MRC and CCP4 maps, with their headers read by mrcfile."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpu_tvden.arrays.scratch import reserve
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.document import Copy, Document, Format, Place, library
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError, slabs
from gpu_tvden.io.picture import Picture
from gpu_tvden.io.raw import Block, PlainFile, first_bytes, packed

_SUFFIXES = ".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4", ".mrc.gz", ".map.gz"
_HEADER_SIZE, _MICRONS_PER_ANGSTROM = 1024, 1e-4
_IMOD_STAMP = 1146047817


def _recognises(path: Path, start: bytes) -> bool:
    """Older files lack the mark, but have a small mode in either byte order."""
    mode = min(int.from_bytes(start[12:16], "little"), int.from_bytes(start[12:16], "big"))
    is_old = path.name.lower().endswith(_SUFFIXES) and len(start) >= 16 and mode <= 101
    return start[208:212] == b"MAP " or is_old


def _statistics(pixels: HostArray) -> dict[str, float]:
    parts = [pixels[box] for box in slabs(pixels.shape)]
    mean = sum(part.sum(dtype=float) for part in parts) / pixels.size
    squares = sum(np.square(part - np.float64(mean)).sum() for part in parts)
    return {
        "dmin": pixels.min(),
        "dmax": pixels.max(),
        "dmean": mean,
        "rms": math.sqrt(squares / pixels.size),
    }


def _read(place: Place, limits: Limits) -> Document:
    utils, start = library("mrcfile.utils"), first_bytes(place.path)
    if len(start) < _HEADER_SIZE:
        raise FileError("it is truncated")
    layout = library("mrcfile.dtypes").HEADER_DTYPE
    headers = [np.frombuffer(start, layout.newbyteorder(order)).view(np.recarray) for order in "<>"]
    header: Any = min(
        headers, key=lambda each: (abs(int(each.mode[0])), abs(int(each.mapc[0])))
    ).reshape(())
    try:
        dtype = utils.data_dtype_from_header(header)
    except ValueError:
        raise UnsupportedError(f"its MRC mode, {int(header.mode)}, is unsupported") from None
    stamp, flags = np.frombuffer(start, header.dtype["nx"], 2, 152)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:  # IMOD's bytes are unsigned
        dtype = np.dtype(np.uint8)
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    block = Block(_HEADER_SIZE + int(header.nsymbt), dtype, shape)
    file = PlainFile(place.path, limits, lambda: block.end)
    picture = Picture(block.read(file.path, limits), microns=_MICRONS_PER_ANGSTROM)
    suffix = place.path.suffix.lower()  # older programs write a space group of 0 for volumes too
    is_stack = suffix == ".mrcs" or (header.ispg == 0 and suffix not in (".rec", ".map", ".ccp4"))
    if len(shape) == 4 or (len(shape) == 3 and is_stack):
        picture.batch_axes, picture.has_plain_pages = (0,), len(shape) == 3

    cells = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sizes = {i: length / float(n) for i, (length, n) in enumerate(cells, 1) if n > 0 and length > 0}
    stored_order = zip(
        reversed(range(len(shape))), (header.mapc, header.mapr, header.maps), strict=False
    )
    picture.voxel = {axis: sizes[int(i)] for axis, i in stored_order if int(i) in sizes}

    def save(copy: Copy) -> None:
        with file.copied(copy):
            if (pixels := copy.pixels[0]) is picture.pixels:
                return
            block.write(copy.partial, pixels)
            if dtype.kind != "c" and not picture.has_missing:
                updated = header.copy()
                for name, value in _statistics(pixels).items():
                    updated[name] = value
                with copy.partial.open("r+b") as stream:
                    stream.write(updated.tobytes())

    return Document([picture], save, ["its MRC header"])


def _check(picture: Picture) -> None:
    pixels = picture.pixels
    try:
        library("mrcfile.utils").mode_from_dtype(pixels.dtype)
    except ValueError:
        raise FileError(f"MRC cannot hold {pixels.dtype.name}; write a .tif or .npy file") from None
    if picture.channel_axis is not None or not 2 <= pixels.ndim <= 4:
        raise FileError(f"MRC cannot hold colour, or the shape {pixels.shape}")


def _export(picture: Picture, partial: Path, target: Path) -> None:
    pixels, mode = picture.pixels, library("mrcfile.utils").mode_from_dtype(picture.pixels.dtype)
    with (
        packed(partial, target),
        library("mrcfile").new_mmap(partial, pixels.shape, mode, overwrite=True) as mrc,
        warnings.catch_warnings(action="ignore"),
    ):
        with partial.open("r+b") as file:
            reserve(file, partial.stat().st_size)
        mrc.data[...] = pixels
        mrc.header.label[0] = b"gpu_tvden"  # mrcfile's own has the time
        if pixels.ndim == 3 and picture.batch_axes:
            mrc.set_image_stack()
        if pixels.dtype.kind != "c":
            for name, value in _statistics(pixels).items():
                mrc.header[name] = value
        if picture.microns:
            axes = range(pixels.ndim - 1, pixels.ndim - 4, -1)
            unit = picture.microns / _MICRONS_PER_ANGSTROM
            mrc.voxel_size = tuple(picture.voxel.get(axis, 0) * unit for axis in axes)


FORMAT = Format("MRC", _SUFFIXES, _recognises, _read, _export, _check, frozenset({"voxel"}))
