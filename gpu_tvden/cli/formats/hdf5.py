"""One dataset of an HDF5 file, through h5py. The file is copied, so all else in it is kept."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any

from gpu_tvden.cli.formats import axes
from gpu_tvden.cli.formats.document import Copy, Document, Format, Place, library
from gpu_tvden.cli.formats.limits import FileError, Limits, UnsupportedError, slabs
from gpu_tvden.cli.formats.picture import Picture

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_LINKS = 16
_ELSEWHERE = "its dataset {!r} is stored in another file, which is never written; name that file"


def only_image(path: Path, names: list[str]) -> str:
    """The dataset to take, if none was named."""
    if len(names) != 1:
        listed = ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
        raise UnsupportedError(
            f"it holds {len(names)} images; name one as {path.name}:/path. {listed}".strip()
        )
    return names[0]


def _images(file: Any) -> list[str]:
    names = []

    def visit(name: str, item: Any) -> None:
        if getattr(item, "ndim", 0) > 1 and item.dtype.kind in "biufc":
            names.append("/" + name)

    file.visititems(visit)
    return names


def _dataset(file: Any, name: str) -> Any:
    """Links are followed by hand, so that no other file is ever opened."""
    h5py, item, links = library("h5py"), file, 0
    parts = name.split("/")
    while parts:
        if (part := parts.pop(0)) in ("", "."):
            continue
        link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            raise FileError(_ELSEWHERE.format(name))
        if link is None or links > _MOST_LINKS:
            raise FileError(f"it has no dataset {name!r}; its images are {_images(file)[:8]}")
        if isinstance(link, h5py.SoftLink):
            item, parts = file if link.path.startswith("/") else item, link.path.split("/") + parts
            links += 1
        else:
            item = item[part]
    if not isinstance(item, h5py.Dataset) or not item.shape or item.dtype.kind not in "biufc":
        raise FileError(f"{name!r} is not an array of numbers; its images are {_images(file)[:8]}")
    if item.is_virtual or item.external:
        raise FileError(_ELSEWHERE.format(name))
    return item


def _read(place: Place, limits: Limits) -> Document:
    h5py = library("h5py")
    with h5py.File(place.path, "r") as file:
        name = place.inner or only_image(place.path, _images(file))
        dataset = _dataset(file, name)
        names = [dimension.label for dimension in dataset.dims]
        picture = axes.labelled(limits.loaded(place.path, dataset), dataset.attrs, names)

    def save(copy: Copy) -> None:
        shutil.copyfile(copy.source, copy.partial)
        if (pixels := copy.pixels[0]) is not picture.pixels:
            with h5py.File(copy.partial, "r+") as file:
                dataset = _dataset(file, name)
                for box in slabs(pixels.shape, dataset.chunks):
                    dataset[box] = pixels[box]

    return Document([picture], save, ["its attributes and other datasets"])


def _export(picture: Picture, partial: Path, target: Path) -> None:
    with library("h5py").File(partial, "w") as file:
        dataset = file.create_dataset("data", data=picture.with_alpha(picture.pixels))
        dataset.attrs.update(axes.attributes_of(picture))


FORMAT = Format(
    name="HDF5",
    suffixes=(".h5", ".hdf5", ".hdf", ".nxs"),
    recognises=lambda path, start: _SIGNATURE in (start[:8], start[512:520]),
    read=_read,
    export=_export,
    check=lambda picture: library("h5py"),
    carries=frozenset({"voxel"}),
    has_datasets=True,
)
