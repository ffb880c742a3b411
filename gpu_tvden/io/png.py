"""PNG. Pillow reads its metadata, but would reduce 16-bit colour to 8 bits."""

from __future__ import annotations

import shutil
import struct
import zlib
from pathlib import Path
from typing import TypeAlias

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.ancillary import doubt_about_palette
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
from gpu_tvden.io.picture import Appearance, Picture

Chunk: TypeAlias = tuple[bytes, bytes]

_SIGNATURE_SIZE, _HEADER_END = 8, 33
_PALETTE_TYPE = 3
_METRES_PER_INCH = 0.0254
_XMP = "XML:com.adobe.xmp"
#: The new pixels say all that these did.
_OF_THE_PIXELS = b"IHDR IDAT PLTE tRNS".split()
#: These are in terms of the colour type and depth.
_OF_THE_TYPE = b"bKGD sBIT".split()
#: These are marked as unsafe to copy, but do not depend on the pixels.
_OF_THE_COLOURS = b"gAMA cHRM sRGB iCCP cICP mDCV cLLI sPLT tIME sCAL pCAL sTER".split()
_IN_THE_LOOK = b"iCCP pHYs eXIf tEXt zTXt iTXt".split()


def _chunks(data: bytes) -> list[Chunk]:
    chunks: list[Chunk] = []
    position = _SIGNATURE_SIZE
    while position + 12 <= len(data):
        size, name = struct.unpack_from(">I4s", data, position)
        if name == b"IEND":
            return chunks
        if name not in _OF_THE_PIXELS or name in (b"IHDR", b"PLTE"):
            chunks.append((name, data[position + 8 : position + 8 + size]))
        position += size + 12
    raise FileError("it is truncated")


def _write(path: Path, pixels: HostArray, chunks: list[Chunk]) -> None:
    data = imagecodecs.png_encode(np.ascontiguousarray(pixels))
    with path.open("wb") as file:
        file.write(data[:_HEADER_END])
        for name, body in chunks:
            check = struct.pack(">I", zlib.crc32(name + body))
            file.write(struct.pack(">I", len(body)) + name + body + check)
        file.write(data[_HEADER_END:])


def _picture(pixels: HostArray, is_palette: bool) -> Picture:
    if is_palette and not np.ptp(pixels[..., :3], axis=-1).any():  # its colours are all grey
        pixels = pixels[..., 2:] if pixels.shape[2] == 4 else pixels[..., 0]
    picture = Picture(pixels, 2 if pixels.ndim == 3 else None)
    if pixels.ndim == 3:
        picture.split_alpha(3 if pixels.shape[2] > 2 else 1)
    return picture


def _read(place: Place, limits: Limits) -> Document:
    with PngImagePlugin.PngImageFile(place.path) as image:
        limits.check(place.path, (*image.size, len(image.getbands())), 1)
        if getattr(image, "n_frames", 1) > 1:
            raise FileError("it is an animation; save its frames as files or as a TIFF stack")
        info = dict(image.info)
    data = place.path.read_bytes()
    (_, header), *chunks = _chunks(data)
    palette = dict(chunks).get(b"PLTE", b"")
    chunks = [(name, body) for name, body in chunks if name != b"PLTE"]
    exif, orientation = without_orientation(dict(chunks).get(b"eXIf", b""))
    pixels = upright(imagecodecs.png_decode(data), orientation)
    picture = _picture(pixels, header[9] == _PALETTE_TYPE)
    if header[9] == _PALETTE_TYPE:
        picture.doubt = doubt_about_palette(np.frombuffer(palette, np.uint8).reshape(-1, 3))
    picture.appearance = Appearance(
        icc_profile=info.get("icc_profile"),
        dots_per_inch=info.get("dpi"),
        exif=exif,
        xmp=upright_xmp(str(info.get(_XMP, "")).encode()),
        comment=info.get("Comment"),
    )
    keeps_type = (
        header[8:10]
        == imagecodecs.png_encode(picture.with_alpha(picture.pixels)[:1, :1].copy())[24:26]
    )
    kept, dropped = [], []
    for name, body in chunks:
        if name[3:].islower() or name in _OF_THE_COLOURS or (name in _OF_THE_TYPE and keeps_type):
            body = upright_xmp(body) if name == b"iTXt" and orientation > 1 else body
            kept.append((name, exif if name == b"eXIf" else body))
        else:
            dropped.append(name.decode("latin-1"))

    def save(copy: Copy) -> None:
        if copy.pixels[0] is picture.pixels and orientation == 1:
            shutil.copyfile(copy.source, copy.partial)
        else:
            _write(copy.partial, picture.with_alpha(copy.pixels[0]), kept)

    texts = {body.partition(b"\0")[0].decode("latin-1") for name, body in chunks if b"Xt" in name}
    others = {name.decode("latin-1") for name, _ in chunks if name not in _IN_THE_LOOK}
    metadata = [f"the text {key!r}" for key in sorted(texts - {_XMP, "Comment"})]
    metadata += [f"the chunk {name!r}" for name in sorted(others)]
    notes = [f"its chunk {name!r} describes the old pixels, and is dropped" for name in dropped]
    return Document([picture], save, metadata, save_notes=notes)


def _check(picture: Picture) -> None:
    shape, dtype = flat_shape(picture), picture.pixels.dtype
    fits = dtype.kind in "ub" and dtype.itemsize <= 2 and bool(shape) and shape[2:] <= (4,)
    refuse_unfit(picture, "PNG", fits, allows_cmyk=False)


def _export(picture: Picture, partial: Path, target: Path) -> None:
    shown = as_shown(picture)
    appearance, chunks = shown.appearance, list[Chunk]()
    if appearance.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(appearance.icc_profile)))
    if appearance.dots_per_inch:
        per_metre = (
            min(round(dots / _METRES_PER_INCH), 2**31 - 1) for dots in appearance.dots_per_inch
        )
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if appearance.exif:
        chunks.append((b"eXIf", appearance.exif))
    for key, text in (
        (_XMP, appearance.xmp),
        ("Comment", appearance.comment and appearance.comment.encode()),
    ):
        if text:
            chunks.append((b"iTXt", key.encode() + bytes(5) + text))
    _write(partial, shown.pixels, chunks)


FORMAT = Format(
    name="PNG",
    suffixes=(".png",),
    recognises=lambda path, start: start.startswith(b"\x89PNG"),
    read=_read,
    export=_export,
    check=_check,
    carries=frozenset({"icc_profile", "dots_per_inch", "exif", "xmp", "comment", "colours"}),
    is_common=True,
)
