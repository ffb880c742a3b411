"""JPEG. Its metadata is a list of segments, which are carried byte for byte."""

from __future__ import annotations

import io
import shutil
import struct
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from PIL import Image, JpegImagePlugin

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.appearance import (
    as_shown,
    flat_shape,
    refuse_unfit,
    upright,
    upright_xmp,
    without_orientation,
)
from gpu_tvden.io.document import Copy, Document, Format, Place
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.picture import CMYK, PLAIN, Appearance, Picture

Segment: TypeAlias = tuple[str, bytes]

_EXIF, _XMP = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0"
_IN_THE_LOOK = b"JFIF", b"Adobe", b"ICC_PROFILE", _EXIF, _XMP
_APP0, _COMMENT, _LONGEST_SEGMENT = 0xE0, 0xFE, 65533


def _encoded(pixels: HostArray, is_cmyk: bool, **settings: Any) -> bytes:
    mode = "CMYK" if is_cmyk else "RGB" if pixels.shape[2:] == (3,) else "L"
    image, file = Image.frombytes(mode, pixels.shape[1::-1], pixels.tobytes()), io.BytesIO()
    image.save(file, "JPEG", quality=95, subsampling=0, **settings)
    return file.getvalue()


def _with_segments(data: bytes, segments: list[Segment]) -> bytes:
    """Put the segments after the encoder's JFIF header, or in its place if they have one."""
    start = 2
    if data[3] == _APP0:
        start += 2 + int.from_bytes(data[4:6])
    parts = [data[:2] if any(body.startswith(b"JFIF") for _, body in segments) else data[:start]]
    for name, body in segments:
        marker = _COMMENT if name == "COM" else _APP0 + int(name.removeprefix("APP"))
        parts.append(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    return b"".join([*parts, data[start:]])


def _read(place: Place, limits: Limits) -> Document:
    with JpegImagePlugin.JpegImageFile(place.path) as image:
        limits.check(place.path, (*image.size, len(image.getbands())), 1)
        pixels, info, found = np.asarray(image), dict(image.info), list(image.applist)
    appearance = Appearance(
        CMYK if pixels.shape[2:] == (4,) else PLAIN, icc_profile=info.get("icc_profile")
    )
    appearance.dots_per_inch, orientation = info.get("dpi"), 1
    segments, notes = list[Segment](), list[str]()
    for name, body in found:
        if body.startswith(_EXIF) and appearance.exif is None:
            appearance.exif, orientation = without_orientation(body.removeprefix(_EXIF))
            body = _EXIF + appearance.exif
        if body.startswith(b"MPF\0"):
            notes.append("its further pictures (MPF) are found by file offsets, and are dropped")
        elif not (name == "APP14" and body.startswith(b"Adobe")):  # that one describes the coding
            segments.append((name, body))
    if orientation > 1:
        segments = [(name, upright_xmp(body)) for name, body in segments]
    appearance.xmp = next(
        (body[len(_XMP) :] for _, body in segments if body.startswith(_XMP)), None
    )
    appearance.comment = "\n".join(
        b.decode(errors="replace") for name, b in segments if name == "COM"
    )
    if not notes and not place.path.read_bytes().rstrip(b"\0\r\n").endswith(b"\xff\xd9"):
        notes.append("the data after the end of its image is dropped")
    picture = Picture(
        upright(pixels, orientation),
        2 if pixels.ndim == 3 else None,
        appearance=appearance,
    )

    def save(copy: Copy) -> None:
        if copy.pixels[0] is picture.pixels and orientation == 1:
            shutil.copyfile(copy.source, copy.partial)
        else:
            data = _encoded(copy.pixels[0], appearance.colours == CMYK)
            copy.partial.write_bytes(_with_segments(data, segments))

    others = {name for name, body in found if name != "COM" and not body.startswith(_IN_THE_LOOK)}
    metadata = ["IPTC" if name == "APP13" else f"the segment {name}" for name in sorted(others)]
    return Document([picture], save, metadata, save_notes=notes)


def _check(picture: Picture) -> None:
    shape, appearance = flat_shape(picture), picture.appearance
    channels = [(4,)] if appearance.colours == CMYK else [(), (1,), (3,)]
    fits = picture.pixels.dtype in (np.uint8, bool) and bool(shape) and shape[2:] in channels
    refuse_unfit(picture, "JPEG", fits and picture.alpha is None, allows_cmyk=True)
    if max(shape) > 65500:
        raise FileError("JPEG cannot hold a side of over 65,500 pixels; write a .png or .tif file")


def _export(picture: Picture, partial: Path, target: Path) -> None:
    shown = as_shown(picture)
    appearance = shown.appearance
    dots = appearance.dots_per_inch and tuple(min(each, 65535) for each in appearance.dots_per_inch)
    settings = {"icc_profile": appearance.icc_profile, "dpi": dots}
    data = _encoded(
        shown.pixels, appearance.colours == CMYK, **{k: v for k, v in settings.items() if v}
    )
    bodies = (
        ("APP1", _EXIF, appearance.exif),
        ("APP1", _XMP, appearance.xmp),
        ("COM", b"", (appearance.comment or "").encode()),
    )
    segments = [(name, start + body) for name, start, body in bodies if body]
    if any(len(body) > _LONGEST_SEGMENT for _, body in segments):
        raise FileError("its metadata is too long for JPEG; write a .png or .tif file")
    partial.write_bytes(_with_segments(data, segments))


FORMAT = Format(
    name="JPEG",
    suffixes=(".jpg", ".jpeg"),
    recognises=lambda path, start: start.startswith(b"\xff\xd8\xff"),
    read=_read,
    export=_export,
    check=_check,
    carries=frozenset({"icc_profile", "dots_per_inch", "exif", "xmp", "comment", "colours"}),
    is_common=True,
)
