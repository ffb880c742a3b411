"""One dataset of an HDF5 file, through h5py. The file is copied, so all else in it is kept."""

from __future__ import annotations

import posixpath
import shutil
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io import ancillary, attributes
from gpu_tvden.io.deferred_errors import DeferredErrors
from gpu_tvden.io.document import Copy, Document, Format, Place, library
from gpu_tvden.io.hierarchy import Hierarchy
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError, slabs
from gpu_tvden.io.picture import Picture

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LAYOUTS = ".nc", ".nc4", ".emd", ".hspy"
_MOST_LINKS = 16
_FIRST_PLUGIN, _FILTERS = 256, {32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstd"}
_ELSEWHERE = "its dataset {!r} is stored in another file, which is never written; name that file"


def _recognises(path: Path, start: bytes) -> bool:
    """The signature may follow a user block of 512 bytes, or of any doubling of that."""
    if not start or start.startswith(_SIGNATURE):
        return bool(start)
    with path.open("rb") as file:
        for doublings in range(max(path.stat().st_size.bit_length() - 9, 0)):
            file.seek(512 << doublings)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def _items(file: Any) -> dict[str, Any]:
    items = {"/": file}
    file.visititems(lambda name, item: items.update({"/" + name: item}))
    return items


def _hierarchy(file: Any) -> tuple[Hierarchy, dict[Any, str]]:
    """Return it with the path that it knows each object by, whatever link leads there."""
    items, links = _items(file), {}
    paths = {item: path for path, item in items.items()}
    for group, item in items.items():
        for own in item if isinstance(item, library("h5py").Group) else ():
            if (path := posixpath.join(group, own)) not in items:
                with suppress(FileError, KeyError):
                    links[path] = paths[_followed(file, path)]
    return Hierarchy(items, links), paths


def _images(file: Any) -> str:
    return ancillary.listed(Hierarchy(_items(file)).images()) or "none"


def _plugin_filters(dataset: Any) -> dict[int, str]:
    """The codes and names of those that are not part of HDF5."""
    settings = dataset.id.get_create_plist()
    filters = (settings.get_filter(index) for index in range(settings.get_nfilters()))
    return {
        code: f"{code} ({_FILTERS.get(code) or name.decode(errors='replace') or 'unnamed'})"
        for code, _, _, name in filters
        if code >= _FIRST_PLUGIN
    }


def _loaded(path: Path, dataset: Any, limits: Limits) -> HostArray:
    filters, is_available = _plugin_filters(dataset), library("h5py").h5z.filter_avail
    advice = "install it, and set HDF5_PLUGIN_PATH"
    if not all(map(is_available, filters)):
        try:
            import_module("hdf5plugin")  # this registers its filters
        except ImportError:
            advice = "pip install hdf5plugin adds the usual ones"
    if absent := [name for code, name in filters.items() if not is_available(code)]:
        raise UnsupportedError(f"it needs the HDF5 filter {absent[0]}; {advice}")
    try:
        return limits.loaded(path, dataset)
    except OSError as error:
        if error.errno or not filters:
            raise
        names = ", ".join(filters.values())
        raise FileError(f"it is damaged: the HDF5 filter {names} cannot decode it") from error


def _dimension_names(dataset: Any) -> list[str]:
    """Return the axes' labels, or the names of their dimension scales, as in netCDF-4."""
    names = [dimension.label for dimension in dataset.dims]
    for axis, dimension in enumerate(dataset.dims):
        with suppress(IndexError, KeyError, OSError, RuntimeError):  # it has none
            names[axis] = names[axis] or posixpath.basename(dimension[0].name or "")
    return names


def _fill_value(dataset: Any) -> Any:
    """Only netCDF marks missing values by it, and not among bytes."""
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    return dataset.fillvalue or None if is_netcdf and dataset.dtype.itemsize > 1 else None


def _followed(file: Any, name: str) -> Any:
    """Return the object at a path, or None. Links are followed by hand, to open no other file."""
    h5py, item, links = library("h5py"), file, 0
    parts = name.split("/")
    while parts:
        if (part := parts.pop(0)) in ("", "."):
            continue
        link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            raise FileError(_ELSEWHERE.format(name))
        if link is None or links > _MOST_LINKS:
            return None
        if isinstance(link, h5py.SoftLink):
            item, parts = file if link.path.startswith("/") else item, link.path.split("/") + parts
            links += 1
        else:
            item = item[part]
    return item


def _dataset(file: Any, name: str) -> Any:
    h5py = library("h5py")
    if (item := _followed(file, name)) is None:
        raise FileError(f"it has no dataset {name!r}; its images are {_images(file)}")
    if not isinstance(item, h5py.Dataset) or not item.shape or item.dtype.kind not in "biufc":
        raise FileError(f"{name!r} is not an array of numbers; its images are {_images(file)}")
    if item.is_virtual or item.external:
        raise FileError(_ELSEWHERE.format(name))
    return item


def _store(dataset: Any, pixels: HostArray, stream: DeferredErrors) -> None:
    for box in slabs(pixels.shape, dataset.chunks):
        dataset[box] = attributes.as_stored(pixels[box], dataset.dtype)
        stream.check()


def _read(place: Place, limits: Limits) -> Document:
    h5py = library("h5py")
    with h5py.File(place.path, "r") as file:
        tree, paths = _hierarchy(file)
        if not place.inner and (signals := tree.signals()) and not set(signals) & set(tree.arrays):
            # This raises if the signal is in another file. A flat field must not stand in for it.
            _followed(file, signals[0])
        name = place.inner or tree.only_picture(place.path)
        dataset = _dataset(file, name)
        own = paths[dataset]
        pixels = _loaded(place.path, dataset, limits)
        described = {"names": _dimension_names(dataset), "fill_value": _fill_value(dataset)}
        picture = attributes.picture_of(tree, own, pixels, limits, **described)
    account = ""
    if not place.inner:
        attributes.refuse_text(picture, own)
        account = ancillary.account_of([own], [other for other in tree.arrays if other != own])

    def save(copy: Copy) -> None:
        shutil.copyfile(copy.source, copy.partial)
        if (pixels := copy.pixels[0]) is not picture.pixels:
            with DeferredErrors(copy.partial, "r+") as stream, h5py.File(stream, "r+") as file:
                _store(_dataset(file, name), picture.with_alpha(pixels), stream)

    return Document([picture], save, ["its attributes and other datasets"], account=account)


def _export(picture: Picture, partial: Path, target: Path) -> None:
    pixels = picture.with_alpha(picture.pixels)
    with DeferredErrors(partial, "w+") as stream, library("h5py").File(stream, "w") as file:
        dataset = file.create_dataset("data", pixels.shape, pixels.dtype)
        _store(dataset, pixels, stream)
        dataset.attrs.update(attributes.attributes_of(picture))


FORMAT = Format(
    name="HDF5",
    suffixes=(".h5", ".hdf5", ".hdf", ".nxs", *_LAYOUTS),
    only_copied=_LAYOUTS,
    recognises=_recognises,
    read=_read,
    export=_export,
    check=lambda picture: library("h5py"),
    carries=frozenset({"voxel"}),
    has_datasets=True,
)
