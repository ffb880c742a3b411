"""Files beside an image that belong to it, such as its place on the map or its mask."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from gpu_tvden.io import gdal
from gpu_tvden.io.document import Document
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.picture import Picture

_AUXILIARY, _MASK, _OVERVIEWS = ".aux.xml", ".msk", ".ovr"
_OF_RASTERS = ".wld", ".prj", ".rpb", ".imd", ".tab", "_rpc.txt"
#: By format: the endings that replace the image's suffix, and those that follow it.
_ENDINGS = {
    "TIFF": ((".tfw", ".tifw", ".tiffw", *_OF_RASTERS), (_AUXILIARY, _MASK, _OVERVIEWS)),
    "PNG": ((".pgw", ".pngw", *_OF_RASTERS), (_AUXILIARY, _MASK, _OVERVIEWS)),
    "JPEG": ((".jgw", ".jpgw", ".jpegw", *_OF_RASTERS), (_AUXILIARY, _MASK, _OVERVIEWS)),
    "NIfTI": ((".json", ".bval", ".bvec"), ()),
    "MRC": ((), (".mdoc",)),
}


def _stem(image: Path) -> str:
    return Path(image.name.removesuffix(".gz")).stem


class Sidecar(NamedTuple):
    path: Path
    ending: str
    replaces_suffix: bool

    def beside(self, image: Path) -> Path:
        return image.with_name((_stem(image) if self.replaces_suffix else image.name) + self.ending)

    @property
    def shows_old_pixels(self) -> bool:
        return self.ending.lower() == _OVERVIEWS

    def content(self) -> bytes:
        content = self.path.read_bytes()
        return gdal.without_statistics(content) if self.ending.lower() == _AUXILIARY else content


def found(image: Path, kind: str) -> list[Sidecar]:
    sidecars = []
    for endings, replaces in zip(_ENDINGS.get(kind, ((), ())), (True, False), strict=True):
        for ending in endings:
            spellings = (Sidecar(image, each, replaces) for each in (ending, ending.upper()))
            located = (each._replace(path=each.beside(image)) for each in spellings)
            sidecars += [each for each in located if each.path.is_file()][:1]
    return sidecars


def _apply_mask(path: Path, picture: Picture, limits: Limits) -> None:
    """GDAL's mask has one band for all of the image's, or one for each (its RFC 15)."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        limits.check(path, page.shape, 1)
        known = page.asarray() != 0
    bands = np.moveaxis(known, page.axes.index("S"), 0) if "S" in page.axes else known[None]
    axis = picture.channel_axis
    own = picture.pixels[None] if axis is None else np.moveaxis(picture.pixels, axis, 0)
    if bands.shape[1:] != own.shape[1:] or 1 < len(bands) < len(own):
        raise FileError(f"its mask {path.name} has the shape {known.shape}, which does not fit it")
    picture.hide(bands[0] if axis is None else np.moveaxis(bands[: len(own)], 0, axis))


def use(image: Path, document: Document, limits: Limits) -> None:
    """Take in what they say of the values."""
    for sidecar in found(image, document.kind):
        if sidecar.ending.lower() == _AUXILIARY:
            xml = sidecar.path.read_text("utf-8-sig", "replace")
            document.notes += gdal.apply(xml, document.pictures[0])
        elif sidecar.ending.lower() == _MASK:
            _apply_mask(sidecar.path, document.pictures[0], limits)
