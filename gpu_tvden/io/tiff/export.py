"""A new TIFF, for a picture from another format or for a stack of slices."""

from __future__ import annotations

import hashlib
import uuid
from pathlib import Path
from typing import Any

import tifffile

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.axes import axis_names
from gpu_tvden.io.limits import FileError, slabs
from gpu_tvden.io.picture import CMYK, MIN_IS_WHITE, PLAIN, Picture
from gpu_tvden.io.raw import refuse_if_short
from gpu_tvden.io.tiff.optics import with_optics

_MOST_CLASSIC_BYTES = 2**32 - 2**25
_XMP, _ORIENTATION, _USER_COMMENT, _NO_DATA = 700, 274, 37510, 42113
_PHOTOMETRIC = {CMYK: "separated", MIN_IS_WHITE: "miniswhite"}
_OME_TYPES = ["int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64"]


def _colour_options(picture: Picture, channels_last: bool) -> dict[str, Any]:
    colours = picture.pixels.shape[-1] if channels_last else 1
    usual = (
        "rgb"
        if colours == 3 or (colours == 4 and picture.appearance.colours == PLAIN)
        else "minisblack"
    )
    options: dict[str, Any] = {"photometric": _PHOTOMETRIC.get(picture.appearance.colours, usual)}
    if channels_last:
        options["planarconfig"] = "contig"
        if picture.alpha is not None and picture.alpha.shape[-1] == 1:
            options["extrasamples"] = ["unassalpha"]
    return options


def _tags(picture: Picture) -> list[tuple[Any, ...]]:
    appearance, tags = picture.appearance, list[tuple[Any, ...]]()
    if appearance.xmp:
        tags.append((_XMP, "B", len(appearance.xmp), appearance.xmp, True))
    if (
        appearance.comment
    ):  # in the description, readers might take it for OME's or ImageJ's metadata
        text = bytes(8) + appearance.comment.encode()
        tags.append((_USER_COMMENT, 7, len(text), text, True))
    if appearance.orientation > 1:
        tags.append((_ORIENTATION, "H", 1, appearance.orientation, False))
    if picture.no_data is not None:
        tags.append((_NO_DATA, "s", 0, repr(picture.no_data), False))
    return tags


def _digest(pixels: HostArray) -> bytes:
    digest = hashlib.sha256()
    for box in slabs(pixels.shape):
        digest.update(pixels[box].tobytes())
    return digest.digest()[:16]


def check(picture: Picture) -> None:
    if picture.appearance.colours not in (PLAIN, *_PHOTOMETRIC):
        raise FileError(f"{picture.appearance.colours} slices can only be written as slices")


def _options(picture: Picture, pixels: HostArray) -> tuple[dict[str, Any], bool]:
    """Return tifffile's arguments, and whether OME can describe the picture."""
    axes = "".join(axis_names(picture)).upper()
    channels_last = (
        picture.channel_axis == pixels.ndim - 1
        and axes.endswith("YXC")
        and 1 < pixels.shape[-1] <= 4
    )
    axes = axes[:-1] + "S" if channels_last else axes
    options = _colour_options(picture, channels_last)
    # A bare array says nothing of its axes, and the file should not either.
    if picture.has_named_axes:
        options["metadata"] = {"axes": axes}
    is_ome = "Q" not in axes and axes.rstrip("S").endswith("YX") and pixels.dtype.name in _OME_TYPES
    is_sized_stack = bool(picture.microns and picture.voxel) and pixels.ndim > 2 + channels_last
    dots = picture.appearance.dots_per_inch
    if not dots and picture.microns and {axes.find("X"), axes.find("Y")} <= set(picture.voxel):
        across, down = (25400 / picture.microns / picture.voxel[axes.index(a)] for a in "XY")
        dots = (across, down) if max(across, down) < 2**32 else None
    options |= {"iccprofile": picture.appearance.icc_profile, "resolution": dots}
    return options | {"extratags": _tags(picture)}, is_ome and bool(
        is_sized_stack or picture.stains
    )


def _ome_metadata(picture: Picture, axes: str) -> dict[str, Any]:
    sizes = picture.voxel.items() if picture.microns else ()
    metadata: dict[str, Any] = {
        f"PhysicalSize{axes[axis]}": size * (picture.microns or 1)
        for axis, size in sizes
        if axes[axis] in "ZYX"
    }
    return metadata | ({"Name": picture.name} if picture.name else {})


def export_all(pictures: list[Picture], partial: Path) -> None:
    arrays = [picture.with_alpha(picture.pixels) for picture in pictures]
    every, fit_ome = zip(*map(_options, pictures, arrays), strict=True)
    is_ome, is_big = all(fit_ome), sum(pixels.nbytes for pixels in arrays) > _MOST_CLASSIC_BYTES
    blocks = []
    with partial.open("wb") as file, tifffile.TiffWriter(file, bigtiff=is_big, ome=is_ome) as tif:
        for picture, pixels, options in zip(pictures, arrays, every, strict=True):
            if is_ome:
                options["metadata"] |= _ome_metadata(picture, options["metadata"]["axes"])
                # tifffile's own UUID holds the time and the machine's address.
                options["metadata"]["UUID"] = uuid.UUID(bytes=_digest(pixels), version=5).urn
            blocks.append(tif.write(pixels, returnoffset=True, **options))
    refuse_if_short(partial, sum(blocks[-1] or ()))
    if is_ome and any(picture.stains for picture in pictures):
        xml = with_optics(tifffile.tiffcomment(partial), [each.stains for each in pictures])
        tifffile.tiffcomment(partial, xml)


def export(picture: Picture, partial: Path, target: Path) -> None:
    export_all([picture], partial)
