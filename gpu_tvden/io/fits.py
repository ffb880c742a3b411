"""FITS, through Astropy. Its pictures are restored, and the rest is copied."""

from __future__ import annotations

import gzip
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io import ancillary
from gpu_tvden.io.document import Copy, Document, Format, Place, library
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError
from gpu_tvden.io.picture import Picture
from gpu_tvden.io.raw import Block, PlainFile, first_bytes, packed, refuse_if_short

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
#: The usual names of pictures, and of the detectors of a mosaic.
_PICTURES = re.compile(
    r"|PRIMARY|(.*[_. ])?(SCI(ENCE)?|IM(AGE|G)?|DATA|FLUX|CCD|CHIP|DET|AMP)([_. ]?[0-9]+)?"
)
_TIME = re.compile("TIME|UTC|TAI|TT|TDB|TCB|TCG|GPS")
_MOSAIC_KEYS = "BAYERPAT", "COLORTYP"
_RECORD, _LONGEST_HEADER = 2880, 1 << 24


def _open(path: Path, mode: str = "readonly", **options: Any) -> Any:
    fits = library("astropy.io.fits")
    return fits.open(path, mode, do_not_scale_image_data=True, uint=False, **options)


def _size_under_gzip(path: Path, limits: Limits) -> int:
    """Where the last HDU ends."""
    end = 0
    with gzip.open(path) as file:
        while (text := bytearray(file.read(_RECORD))).startswith((b"SIMPLE", b"XTENSION")):
            while not re.match(rb"(.{80})*?END {77}", text[-_RECORD:], re.DOTALL):
                if not (record := file.read(_RECORD)) or len(text) > _LONGEST_HEADER:
                    raise FileError("it is truncated: a header has no end")
                text += record
            header = library("astropy.io.fits").Header.fromstring(bytes(text))
            end = file.tell() + max(header.data_size_padded, 0)
            limits.check(path, (end,), 1)
            file.seek(end)
    return end


def _is_ancillary(hdu: Any) -> bool:
    """By its name, or by ESO's class."""
    is_declared = hdu.header.get("HDUCLAS2") in ("ERROR", "QUALITY")
    return is_declared or ancillary.is_ancillary_name(hdu.name)


def _chosen(hdus: Any, place: Place) -> tuple[list[int], list[int]]:
    """The numbers of the HDUs to restore, and of the other images."""
    groups = library("astropy.io.fits").GroupsHDU
    images = [
        index
        for index, hdu in enumerate(hdus)
        if hdu.is_image and not isinstance(hdu, groups) and math.prod(hdu.shape or (0,))
    ]
    if wanted := place.inner.strip("/").upper():
        chosen = [index for index in images if wanted in (str(index), hdus[index].name.upper())]
    else:
        # Names that we do not know are taken for pictures only where there is no other.
        likely = [index for index in images if not (index and _is_ancillary(hdus[index]))]
        known = [i for i in likely if not i or _PICTURES.fullmatch(hdus[i].name.upper())]
        chosen = known or [i for i in likely if not ancillary.is_table(hdus[i].shape)] or likely
    if images and not chosen:
        names = [hdus[index].name or str(index) for index in images]
        what = f"image {wanted!r}" if wanted else "image but masks, uncertainties and the like"
        raise UnsupportedError(
            f"it holds no {what}; name one of {ancillary.listed(names)}, as in "
            f"{place.path}:{names[0]}"
        )
    return chosen, [index for index in images if index not in chosen]


def _mosaic(shape: tuple[int, ...], headers: list[Any]) -> tuple[int, int] | None:
    """Return the period of a Bayer or X-Trans pattern. Its offset changes no site's pixels."""
    if len(shape) < 2 or shape[:-2] == (3,):  # programs that make three colours leave the keyword
        return None
    for pattern in (str(header.get(key, "")) for header in headers for key in _MOSAIC_KEYS):
        if re.fullmatch("[RGBCMY]{4}|[RGB]{36}", pattern := pattern.strip().upper()):
            return math.isqrt(len(pattern)), math.isqrt(len(pattern))
    return None


def _picture(pixels: HostArray, header: Any, primary: Any) -> Picture:
    """Beyond the second, axes are wavelength, time or polarisation."""
    batch = tuple(range(pixels.ndim - 2))
    kinds = {axis: str(header.get(f"CTYPE{pixels.ndim - axis}", "")).upper() for axis in batch}
    return Picture(
        pixels,
        batch_axes=batch,
        time_axis=next((axis for axis in batch if _TIME.match(kinds[axis])), None),
        has_plain_pages=pixels.ndim == 3 and "CTYPE3" not in header,
        mosaic=_mosaic(pixels.shape, [header, primary]),
        no_data=header.get("BLANK") if pixels.dtype.kind != "f" else None,
        slope=float(header.get("BSCALE") or 1),
        intercept=float(header.get("BZERO", 0)),
    )


def _read(place: Place, limits: Limits) -> Document:
    fits = library("astropy.io.fits")
    if re.match(rb"SIMPLE  = *F", first_bytes(place.path)):
        raise UnsupportedError("it has SIMPLE = F, so it does not follow the FITS standard")
    file = PlainFile(place.path, limits, lambda: _size_under_gzip(place.path, limits))
    pictures = []
    #: By the number of the HDU. A compressed one has no block.
    blocks: dict[int, Block | None] = {}
    with _open(file.path) as hdus:
        chosen, left = _chosen(hdus, place)
        for index in chosen:
            hdu = hdus[index]
            dtype = np.dtype(_TYPES[hdu.header["BITPIX"]])
            if isinstance(hdu, fits.CompImageHDU):
                limits.check(place.path, hdu.shape, dtype.itemsize)
                blocks[index] = None
                pictures.append(_picture(np.array(hdu.data), hdu.header, hdus[0].header))
            else:
                blocks[index] = block = Block(hdu.fileinfo()["datLoc"], dtype, hdu.shape)
                pixels = block.read(file.path, limits)
                pictures.append(_picture(pixels, hdu.header, hdus[0].header))
        names = ([hdus[index].name or str(index) for index in some] for some in (chosen, left))
        account = ancillary.account_of(*names)
        _check_end(file.path, hdus.fileinfo(len(hdus) - 1))

    def save(copy: Copy) -> None:
        pairs = zip(blocks, pictures, copy.pixels, strict=True)
        with file.copied(copy):
            changed = {index: new for index, old, new in pairs if new is not old.pixels}
            _update(copy.partial, blocks, changed)

    return Document(pictures, save, ["its FITS headers"], account=account)


def _check_end(path: Path, last: dict[str, Any]) -> None:
    """Astropy passes over a last extension that is cut short."""
    with path.open("rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        rest = file.read(8)
    is_short = last["datLoc"] + last["datSpan"] - path.stat().st_size >= _RECORD
    if is_short or (rest and b"XTENSION".startswith(rest)):
        raise FileError("it is truncated")


def _update(path: Path, blocks: dict[int, Block | None], changed: dict[int, HostArray]) -> None:
    for index, pixels in changed.items():
        if block := blocks[index]:
            block.write(path, pixels)
    if compressed := [index for index in changed if blocks[index] is None]:
        with _open(path, disable_image_compression=True) as hdus:
            summed = [index for index in compressed if "CHECKSUM" in hdus[index].header]
        hdus = _open(path, "update")
        for index in compressed:
            hdus[index].data[...] = changed[index]
        hdus.close(output_verify="ignore")
        if summed:  # compressing again has dropped their checksums
            hdus = _open(path, "update", disable_image_compression=True)
            for index in summed:
                hdus[index].add_checksum()
            hdus.close(output_verify="ignore")
    _update_checksums(path, None if compressed else set(changed))


def _update_checksums(path: Path, changed: set[int] | None) -> None:
    """Of these HDUs, or of all. Astropy's own update would write the time into every header."""
    headers = {}
    with _open(path, disable_image_compression=True) as hdus:
        for index, hdu in enumerate(hdus):
            has_sum, has_data_sum = ("CHECKSUM" in hdu.header), ("DATASUM" in hdu.header)
            if (changed is not None and index not in changed) or not (has_sum or has_data_sum):
                continue
            if has_data_sum:
                hdu.add_datasum(when="data unit checksum")
            if has_sum:
                hdu.add_checksum(when="HDU checksum", override_datasum=True)
            place, text = hdu.fileinfo(), hdu.header.tostring().encode("ascii")
            if len(text) != place["datLoc"] - place["hdrLoc"]:
                raise FileError("its header has no room for a new checksum")
            headers[place["hdrLoc"]] = text
    with path.open("r+b") as file:
        for offset, text in headers.items():
            file.seek(offset)
            file.write(text)


def _check(picture: Picture) -> None:
    library("astropy.io.fits")
    dtype = picture.pixels.dtype
    if dtype.kind in "bc" or dtype == np.float16:
        raise FileError(f"FITS cannot hold {dtype.name}; write a .tif or .npy file")


def _export(picture: Picture, partial: Path, target: Path) -> None:
    pixels = picture.with_alpha(picture.pixels)
    if picture.channel_axis is not None:
        pixels = np.moveaxis(pixels, picture.channel_axis, 0)
    hdu = library("astropy.io.fits").PrimaryHDU(pixels)
    with packed(partial, target):
        with partial.open("wb") as file:
            hdu.writeto(file)
        refuse_if_short(partial, hdu.filebytes())


FORMAT = Format(
    name="FITS",
    suffixes=(".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
    recognises=lambda path, start: start.startswith(b"SIMPLE  ="),
    read=_read,
    export=_export,
    check=_check,
    has_datasets=True,
)
