"""PNG and JPEG. Pillow reads their metadata, but it would reduce 16-bit colour to 8 bits."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import Image, JpegImagePlugin, PngImagePlugin

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.formats.picture import FileError, Limits, Picture

_ORIENTATION = 0x0112
_PNG_SIGNATURE_SIZE, _PNG_HEADER_END = 8, 33
_PNG_CHUNKS_KEPT = b"gAMA cHRM sRGB cICP tEXt zTXt iTXt".split()
_METRES_PER_INCH = 0.0254


def _upright(pixels: HostArray, orientation: int) -> HostArray:
    """Apply an EXIF orientation, so that the result is the right way up in any format."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::down, ::across]


def _picture(image: Image.Image, pixels: HostArray, kind: str) -> Picture:
    exif = Image.Exif()
    if image.info.get("exif"):
        exif.load(image.info["exif"])
    pixels = _upright(pixels, exif.pop(_ORIENTATION, 1))
    picture = Picture(pixels, 2 if pixels.ndim == 3 else None, kind=kind)
    picture.icc_profile = image.info.get("icc_profile")
    picture.dots_per_inch = image.info.get("dpi")
    picture.extras["exif"] = exif.tobytes() if len(exif) else b""
    return picture


def _png_chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    chunks: list[tuple[bytes, bytes]] = []
    position = _PNG_SIGNATURE_SIZE
    while position + 12 <= len(data):
        size, name = struct.unpack_from(">I4s", data, position)
        if name == b"IEND":
            return chunks
        if name != b"IDAT":
            chunks.append((name, data[position + 8 : position + 8 + size]))
        position += size + 12
    raise FileError("it is truncated")


def read_png(path: Path, limits: Limits) -> Picture:
    with PngImagePlugin.PngImageFile(path) as image:
        limits.check(path, (*image.size, len(image.getbands())), 1)
        if getattr(image, "n_frames", 1) > 1:
            raise FileError("it is an animation; save its frames as files or as a TIFF stack")
        data = path.read_bytes()
        chunks = _png_chunks(data)
        image.info["exif"] = dict(chunks).get(b"eXIf")
        picture = _picture(image, imagecodecs.png_decode(data), "png")
    if picture.pixels.ndim == 3:
        picture.split_alpha(3 if picture.pixels.shape[2] > 2 else 1)
    picture.extras["chunks"] = [chunk for chunk in chunks if chunk[0] in _PNG_CHUNKS_KEPT]
    return picture


def read_jpeg(path: Path, limits: Limits) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        limits.check(path, (*image.size, len(image.getbands())), 1)
        picture = _picture(image, np.asarray(image), "jpeg")
        picture.extras["cmyk"] = image.mode == "CMYK"
    return picture


def check_fits(picture: Picture, kind: str) -> None:
    """Refuse, before any work, pixels that the format would damage."""
    shape, dtype = picture.with_alpha(picture.pixels).shape, picture.pixels.dtype
    channels = shape[2] if len(shape) == 3 and picture.channel_axis in (2, -1) else 0
    cmyk = picture.extras.get("cmyk", False)
    if kind == "png":
        fits = dtype.kind in "ub" and dtype.itemsize <= 2 and not cmyk
        fits &= len(shape) == 2 or 1 <= channels <= 4
    else:
        fits = dtype == np.uint8 and (len(shape) == 2 or channels == 3 or cmyk)
    if not fits:
        what = f"{'CMYK ' * cmyk}{dtype} pixels of shape {shape}"
        raise FileError(f"{kind.upper()} cannot hold {what}; write a .tif or .npy file")


def write_png(file: IO[bytes], picture: Picture, pixels: HostArray) -> None:
    if pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
    chunks = list(picture.extras.get("chunks", ()))
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.dots_per_inch:
        per_metre = (round(dots / _METRES_PER_INCH) for dots in picture.dots_per_inch)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if picture.extras.get("exif"):
        chunks.append((b"eXIf", picture.extras["exif"].removeprefix(b"Exif\0\0")))
    data = imagecodecs.png_encode(np.ascontiguousarray(pixels))
    file.write(data[:_PNG_HEADER_END])
    for name, body in chunks:
        file.write(
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )
    file.write(data[_PNG_HEADER_END:])


def write_jpeg(file: IO[bytes], picture: Picture, pixels: HostArray) -> None:
    mode = "CMYK" if picture.extras.get("cmyk") else "RGB" if pixels.ndim == 3 else "L"
    image = Image.frombytes(mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    settings: dict[str, Any] = {
        "icc_profile": picture.icc_profile,
        "dpi": picture.dots_per_inch,
        "exif": picture.extras.get("exif"),
    }
    kept = {name: value for name, value in settings.items() if value}
    image.save(file, "JPEG", quality=95, subsampling=0, **kept)
