"""Zarr folders, with OME-Zarr. The folder is copied, so all else in it is kept."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io import ancillary, attributes, axes
from gpu_tvden.io.document import Copy, Document, Format, Place, library
from gpu_tvden.io.hierarchy import Hierarchy
from gpu_tvden.io.limits import FileError, Limits, slabs
from gpu_tvden.io.overviews import shrunk
from gpu_tvden.io.picture import Picture

SUFFIXES = ".zarr", ".zspy"
_MARKS = "zarr.json", ".zarray", ".zgroup"


class _Image(NamedTuple):
    #: Its array, and then those of its smaller copies.
    paths: list[str]
    #: OME-Zarr's description of it, or else nothing.
    multiscale: dict[str, Any]


def _pyramids(group: Any) -> Iterator[_Image]:
    """Yield the images of a group, of its wells or of its series, but no labels."""
    described = group.attrs.get("ome", group.attrs)
    if "image-label" in described:
        return
    for multiscale in described.get("multiscales", ())[:1]:
        yield _Image([group[level["path"]].path for level in multiscale["datasets"]], multiscale)
    for name, member in sorted(group.groups(), key=lambda pair: pair[0]):
        if name != "labels":
            yield from _pyramids(member)


def _hierarchy(item: Any) -> Hierarchy:
    members = item.members(max_depth=None) if hasattr(item, "members") else ()
    return Hierarchy({"/" + each.path: each for each in (item, *dict(members).values())})


def _images(root: Any, place: Place) -> list[_Image]:
    zarr, inner = library("zarr"), place.inner.strip("/")
    if inner and (isinstance(root, zarr.Array) or inner not in root):
        raise FileError(f"it has no array {place.inner!r}")
    item = root[inner] if inner else root
    if isinstance(item, zarr.Array):
        whole = [] if item is root else [x for x in _pyramids(root) if x.paths[0] == item.path]
        return whole or [_Image([item.path], {})]
    if pyramids := list(_pyramids(item)):
        return pyramids
    return [_Image([_hierarchy(item).only_picture(place.path).lstrip("/")], {})]


def _fill_value(array: Any) -> Any:
    """xarray and GDAL mark missing values by it in version 2. Elsewhere it is just a default."""
    is_marker = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
    return array.metadata.fill_value if is_marker else None


def _ome_picture(multiscale: dict[str, Any], pixels: HostArray) -> tuple[Picture, list[str]]:
    given = multiscale.get("axes") or list("tczyx"[-pixels.ndim :])
    described = [{"name": axis} if isinstance(axis, str) else axis for axis in given]
    space = [
        i
        for i, axis in enumerate(described)
        if axis.get("type", "space" if axis["name"] in ("z", "y", "x") else "") == "space"
    ]
    picture = Picture(pixels, batch_axes=tuple(i for i in range(pixels.ndim) if i not in space))
    for axis in picture.batch_axes:
        kind = described[axis].get("type", described[axis]["name"])
        picture.time_axis = axis if kind in ("time", "t") else picture.time_axis
        picture.stain_axis = axis if kind in ("channel", "c") else picture.stain_axis
    sizes = {axis: (1.0, described[axis].get("unit", "")) for axis in space}
    for owner in multiscale["datasets"][0], multiscale:
        for step in owner.get("coordinateTransformations", ()):
            if "scale" in step:
                sizes = {i: (size * step["scale"][i], unit) for i, (size, unit) in sizes.items()}
    return picture, axes.set_voxel(picture, sizes)


def _open(path: Path, inner: str, mode: str) -> Any:
    return library("zarr").open_array(str(path.absolute()), path=inner, mode=mode)


def _store(array: Any, pixels: HostArray) -> None:
    for box in slabs(pixels.shape, array.shards or array.chunks):
        array[box] = attributes.as_stored(pixels[box], array.dtype)


def _read(place: Place, limits: Limits) -> Document:
    root = library("zarr").open(str(place.path.absolute()), mode="r")
    images, pictures, notes, left = _images(root, place), [], [], []
    for image in images:
        array, own = _open(place.path, image.paths[0], "r"), "/" + image.paths[0]
        pixels = limits.loaded(place.path, array)
        if image.multiscale:
            picture, doubts = _ome_picture(image.multiscale, pixels)
            notes += doubts
        else:
            tree, names = _hierarchy(root), getattr(array.metadata, "dimension_names", None)
            described = {"names": names, "fill_value": _fill_value(array)}
            picture = attributes.picture_of(tree, own, pixels, limits, **described)
            if not place.inner:
                attributes.refuse_text(picture, own)
                left = [other for other in tree.arrays if other != own]
        pictures.append(picture)
    account = ancillary.account_of(["/" + image.paths[0] for image in images], left)

    def save(copy: Copy) -> None:
        # Links are copied as what they point to, so nothing is written through one.
        shutil.copytree(copy.source, copy.partial, copy_function=shutil.copyfile)
        for folder in copy.partial, *filter(Path.is_dir, copy.partial.rglob("*")):
            folder.chmod(folder.stat().st_mode | 0o700)  # the original may be read-only
        for image, picture, pixels in zip(images, pictures, copy.pixels, strict=True):
            if pixels is picture.pixels:
                continue
            full, *levels = (_open(copy.partial, path, "r+") for path in image.paths)
            _store(full, picture.with_alpha(pixels))
            for level in levels:
                old = limits.loaded(copy.source, level)
                _store(level, shrunk(replace(picture, pixels=pixels), old, limits))

    return Document(pictures, save, ["its attributes and other arrays"], notes, account=account)


def _export(picture: Picture, partial: Path, target: Path) -> None:
    pixels = picture.with_alpha(picture.pixels)
    settings = {"shape": pixels.shape, "dtype": pixels.dtype.newbyteorder("=")}
    store = str(partial.absolute())
    _store(
        library("zarr").create_array(
            store, attributes=attributes.attributes_of(picture), **settings
        ),
        pixels,
    )


FORMAT = Format(
    name="Zarr",
    suffixes=SUFFIXES,
    only_copied=(".zspy",),
    recognises=lambda path, start: any((path / mark).is_file() for mark in _MARKS),
    read=_read,
    export=_export,
    check=lambda picture: library("zarr"),
    carries=frozenset({"voxel"}),
    has_datasets=True,
)
