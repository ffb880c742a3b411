"""Writing a result, in its file's own format or in another."""

from __future__ import annotations

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io import FORMATS, format_named, sidecars
from gpu_tvden.io.document import Copy, Document, Format
from gpu_tvden.io.limits import FileError, Limits, slabs
from gpu_tvden.io.picture import MOSAIC, PLAIN, Picture
from gpu_tvden.io.staging import staged

_NAMES = {
    "icc_profile": "the colour profile",
    "dots_per_inch": "the resolution",
    "exif": "EXIF",
    "xmp": "XMP",
    "comment": "the comment",
}


def _format_of(target: Path) -> Format:
    chosen = format_named(target)
    assert chosen
    return chosen


def _is_copied(document: Document, target: Path) -> bool:
    own = (each for each in FORMATS if each.name == document.kind)
    suffixes = tuple(suffix for each in own for suffix in each.suffixes)
    return document.save is not None and target.name.lower().endswith(suffixes)


def _carried_sidecars(kind: str, source: Path, target: Path) -> list[sidecars.Sidecar]:
    """A file that is in the way is replaced only along with the output that it belongs to."""
    return [
        sidecar
        for sidecar in sidecars.found(source, kind) * (kind == _format_of(target).name)
        if not sidecar.shows_old_pixels
        and (
            target.exists()
            or not sidecar.beside(target).exists()
            or sidecar.beside(target).read_bytes() == sidecar.content()
        )
    ]


def checked(document: Document, source: Path, target: Path) -> list[str]:
    """Refuse what cannot be written, before any work. It returns notes on what will be lost."""
    carried = _carried_sidecars(document.kind, source, target)
    left = [each.path.name for each in sidecars.found(source, document.kind) if each not in carried]
    notes = [f"its sidecar {name} is not carried over to the new pixels" for name in left]
    return notes + checked_content(document, target)


def checked_content(document: Document, target: Path) -> list[str]:
    if _is_copied(document, target):
        return document.save_notes
    chosen, (picture, *others) = _format_of(target), document.pictures
    if others and document.save is None:
        if not chosen.export_all:
            raise FileError(f"it holds {1 + len(others)} separate images; write it as .ome.tif")
    elif others or picture.appearance.colours == MOSAIC:
        what = f"{1 + len(others)} separate images" if others else "a Bayer mosaic"
        raise FileError(f"it holds {what}, so it can only be written as {document.kind}")
    if target.name.lower().endswith(chosen.only_copied):
        raise FileError(
            f"a {target.suffix} file can only be written from another; write {chosen.suffixes[0]}"
        )
    chosen.check(picture)
    if "values" in chosen.carries:  # nobody expects metadata in a bare array
        return []
    lost = [
        name
        for key, name in _NAMES.items()
        if getattr(picture.appearance, key) and key not in chosen.carries
    ]
    if picture.microns and picture.voxel and not {"voxel", "dots_per_inch"} & chosen.carries:
        lost.append("the voxel size")
    if picture.stains and not chosen.export_all:
        lost.append("the channels' names and optics")
    if "colours" not in chosen.carries:
        appearance = picture.appearance
        lost += [f"the {appearance.colours} colours"] * (appearance.colours != PLAIN)
        lost += ["the orientation"] * (appearance.orientation > 1)
    lost += document.metadata
    return [f"{chosen.name} does not carry {', '.join(lost)}"] if lost else []


def exported(
    picture: Picture, result: HostArray, target: Path, limits: Limits, fills: bool
) -> Picture:
    """With the result as its pixels: in the input's type, unless that needs a scale."""
    if picture.is_scaled:
        return replace(picture, pixels=result, slope=1.0, intercept=0.0, no_data=None, markers=())
    if "values" not in _format_of(target).carries:
        return replace(picture, pixels=picture.stored(result, limits, fills))
    for box in slabs(result.shape) if picture.has_missing and not fills else ():
        np.copyto(result[box], picture.pixels[box], "unsafe", where=picture.missing_in(box))
    return replace(picture, pixels=result)


def export(pictures: list[Picture], partial: Path, target: Path) -> None:
    chosen = _format_of(target)
    assert chosen.export
    if len(pictures) > 1 and chosen.export_all:
        chosen.export_all(pictures, partial)
    else:
        chosen.export(pictures[0], partial, target)


def in_floats(document: Document, target: Path, limits: Limits) -> Document | None:
    """The same document, to be written anew with values of any size. None if it cannot be."""
    if not _format_of(target).export_all or len(document.files) > 1:
        return None
    if any(picture.appearance.colours != PLAIN for picture in document.pictures):
        return None
    pictures = []
    for picture in document.pictures:
        pixels = limits.array(picture.pixels.shape, picture.value_type)
        pixels[...] = picture.pixels
        pictures.append(replace(picture, pixels=pixels, bits=None))
    return replace(document, pictures=pictures, save=None)


class Finished:
    """A document with its results. A set of files shares one."""

    def __init__(
        self, document: Document, results: list[HostArray], limits: Limits, fills: bool
    ) -> None:
        self._document, self._limits, self._fills = document, limits, fills
        self._pairs = list(zip(document.pictures, results, strict=True))
        self._stored: list[HostArray] = []
        self._lock = threading.Lock()

    def write(self, source: Path, target: Path, partial: Path) -> None:
        for sidecar in _carried_sidecars(self._document.kind, source, target):
            with staged(sidecar.beside(target)) as hidden:
                hidden.write_bytes(sidecar.content())
        save, settings = self._document.save, (self._limits, self._fills)
        if not (save and _is_copied(self._document, target)):
            export([exported(*pair, target, *settings) for pair in self._pairs], partial, target)
            return
        with self._lock:
            self._stored = self._stored or [old.stored(new, *settings) for old, new in self._pairs]
        save(Copy(source, partial, target, self._stored))
