"""FITS, through Astropy. Every image that holds data is restored, and the rest is copied."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.formats.document import Copy, Document, Format, Place, library
from gpu_tvden.cli.formats.limits import FileError, Limits
from gpu_tvden.cli.formats.picture import Picture
from gpu_tvden.cli.formats.raw import Block, PlainFile, packed

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
#: The usual names of extensions that describe the data.
_NOT_DATA = re.compile(
    r"(.*[_. ])?(DQ|MASK|BPM|FLAGS?|QUALITY|ERR(OR)?|SIGMA|STAT|UNCERT.*|I?VAR(IANCE|_.*)?"
    r"|WHT|WEIGHTS?|CON|CTX|SAMP|TIME|AREA|PSF|WCSDVARR|D2IMARR)"
)


def _open(path: Path, mode: str = "readonly") -> Any:
    return library("astropy.io.fits").open(path, mode, do_not_scale_image_data=True, uint=False)


def _picture(pixels: HostArray, header: Any) -> Picture:
    """Beyond the second, axes are wavelength, time or polarisation."""
    return Picture(
        pixels,
        batch_axes=tuple(range(pixels.ndim - 2)),
        has_plain_pages=pixels.ndim == 3 and "CTYPE3" not in header,
        no_data=header.get("BLANK") if pixels.dtype.kind != "f" else None,
        slope=float(header.get("BSCALE") or 1),
        intercept=float(header.get("BZERO", 0)),
    )


def _read(place: Place, limits: Limits) -> Document:
    fits, file = library("astropy.io.fits"), PlainFile(place.path, limits)
    pictures, notes = list[Picture](), list[str]()
    #: By the number of the HDU. A compressed one has no block.
    blocks: dict[int, Block | None] = {}
    with _open(file.path) as hdus:
        for index, hdu in enumerate(hdus):
            if (
                not hdu.is_image
                or isinstance(hdu, fits.GroupsHDU)
                or not math.prod(hdu.shape or (0,))
            ):
                continue
            dtype = np.dtype(_TYPES[hdu.header["BITPIX"]])
            if index and _NOT_DATA.fullmatch(hdu.name.upper()):
                notes.append(f"its extension {hdu.name!r} describes the data, and is left as it is")
            elif isinstance(hdu, fits.CompImageHDU):
                limits.check(place.path, hdu.shape, dtype.itemsize)
                blocks[index] = None
                pictures.append(_picture(np.array(hdu.data), hdu.header))
            else:
                blocks[index] = block = Block(hdu.fileinfo()["datLoc"], dtype, hdu.shape)
                pictures.append(_picture(block.read(file.path, limits), hdu.header))
        _check_end(file.path, hdus.fileinfo(len(hdus) - 1))

    def save(copy: Copy) -> None:
        pairs = zip(blocks, pictures, copy.pixels, strict=True)
        with file.copied(copy):
            changed = {index: new for index, old, new in pairs if new is not old.pixels}
            _update(copy.partial, blocks, changed)

    return Document(pictures, save, ["its FITS headers"], notes)


def _check_end(path: Path, last: dict[str, Any]) -> None:
    """Astropy passes over a last extension that is cut short."""
    with path.open("rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        rest = file.read(8)
    is_short = last["datLoc"] + last["datSpan"] - path.stat().st_size >= 2880
    if is_short or (rest and b"XTENSION".startswith(rest)):
        raise FileError("it is truncated")


def _update(path: Path, blocks: dict[int, Block | None], changed: dict[int, HostArray]) -> None:
    for index, pixels in changed.items():
        if block := blocks[index]:
            block.write(path, pixels)
    with _open(path) as hdus:
        summed = [i for i in changed if {"CHECKSUM", "DATASUM"} & set(hdus[i].header)]
    if not summed and all(blocks[index] for index in changed):
        return
    hdus = _open(path, "update")
    for index, pixels in changed.items():
        if blocks[index] is None:
            hdus[index].data[...] = pixels
        elif index in summed:
            hdus[index].add_checksum(when="HDU checksum")
    hdus.close(output_verify="ignore")


def _check(picture: Picture) -> None:
    library("astropy.io.fits")
    dtype = picture.pixels.dtype
    if dtype.kind in "bc" or dtype == np.float16:
        raise FileError(f"FITS cannot hold {dtype.name}; write a .tif or .npy file")


def _export(picture: Picture, partial: Path, target: Path) -> None:
    pixels = picture.with_alpha(picture.pixels)
    if picture.channel_axis is not None:
        pixels = np.moveaxis(pixels, picture.channel_axis, 0)
    with packed(partial, target), partial.open("wb") as file:
        library("astropy.io.fits").PrimaryHDU(pixels).writeto(file)


FORMAT = Format(
    name="FITS",
    suffixes=(".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
    recognises=lambda path, start: start.startswith(b"SIMPLE  ="),
    read=_read,
    export=_export,
    check=_check,
)
