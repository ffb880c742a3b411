"""Formats that we do not read, and how to convert them."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import NamedTuple

_BIO_FORMATS = "Bio-Formats: bfconvert FILE out.ome.tif"


class _Foreign(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    #: A regular expression for its first bytes.
    signature: bytes | None
    converter: str


_FOREIGN = (
    _Foreign("DICOM", (".dcm", ".dicom", ".ima"), rb".{128}DICM", "dcm2niix, which writes NIfTI"),
    _Foreign("Gatan DM3 or DM4", (".dm3", ".dm4"), None, _BIO_FORMATS),
    _Foreign("netCDF in the CDF-5 form", (), rb"CDF\x05", "nccopy -k nc4 FILE out.nc"),
    _Foreign("HDF4", (), rb"\x0e\x03\x13\x01", "h4toh5 FILE out.h5"),
    _Foreign(
        "a picture format other than PNG, JPEG and TIFF",
        (".gif", ".bmp", ".webp", ".jp2", ".heic", ".avif", ".pgm", ".ppm"),
        rb"GIF8|RIFF.{4}WEBP|.{4}ftyp(hei|avif|mif1)",
        "ImageMagick: magick FILE out.png",
    ),
    _Foreign(
        "video",
        (".mp4", ".avi", ".mov", ".mkv", ".webm"),
        rb".{4}ftyp|RIFF.{4}AVI |\x1a\x45\xdf\xa3",
        "ffmpeg -i FILE frame%05d.png",
    ),
)


def described(path: Path) -> str | None:
    """What it is and what to do, if it is one of these."""
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            start = file.read(132)
    except OSError:
        start = b""
    by_content = (x for x in _FOREIGN if x.signature and re.match(x.signature, start, re.DOTALL))
    by_name = (x for x in _FOREIGN if path.suffix.lower() in x.suffixes)
    found = next(by_content, None) or next(by_name, None)
    return found and f"it is {found.name}, which is unsupported; convert it with {found.converter}"
