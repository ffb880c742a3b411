"""One variable of a classic netCDF file, whose header SciPy reads. All other bytes are copied."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.io import ancillary, attributes, hdf5
from gpu_tvden.io.document import Copy, Document, Place
from gpu_tvden.io.hierarchy import Hierarchy
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.raw import Block

#: What netCDF puts where nothing was written. Among bytes it is no marker.
_DEFAULT_FILLS: dict[str, float] = {"int16": -32767, "int32": -2147483647}
_DEFAULT_FILLS |= dict.fromkeys(("float32", "float64"), 9.969209968386869e36)


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    dimensions: tuple[str, ...]
    offset: int
    #: In bytes. Variables along the unlimited dimension are interleaved, a record at a time.
    record_size: int | None

    def blocks(self) -> list[Block]:
        if self.record_size is None:
            return [Block(self.offset, self.dtype, self.shape)]
        starts = (self.offset + index * self.record_size for index in range(self.shape[0]))
        return [Block(start, self.dtype, (1, *self.shape[1:])) for start in starts]


def _described(variable: Any) -> _Variable:
    """SciPy's arrays are views of the mapped file, so their addresses show where they lie in it."""
    data = whole = variable.data
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    return _Variable(
        shape=data.shape,
        dtype=data.dtype,
        attrs=dict(variable._attributes),
        dimensions=variable.dimensions,
        offset=data.ctypes.data - whole.ctypes.data,
        record_size=data.strides[0] if variable.isrec else None,
    )


def _variables(path: Path) -> dict[str, _Variable]:
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=True) as file:
        return {"/" + name: _described(file.variables[name]) for name in file.variables}


def _read(place: Place, limits: Limits) -> Document:
    variables = _variables(place.path)
    tree = Hierarchy(variables)
    name = "/" + place.inner.lstrip("/") if place.inner else tree.only_picture(place.path)
    if name not in tree.arrays:
        images = ancillary.listed(tree.images()) or "none"
        raise FileError(f"it has no array of numbers {place.inner!r}; its images are {images}")
    variable = variables[name]
    blocks, pixels = variable.blocks(), limits.array(variable.shape, variable.dtype)
    for block, part in zip(blocks, np.split(pixels, len(blocks)), strict=True):
        part[...] = block.read(place.path, limits)
    fill_value = _DEFAULT_FILLS.get(variable.dtype.name)
    picture = attributes.picture_of(
        tree, name, pixels, limits, names=variable.dimensions, fill_value=fill_value
    )
    others = [] if place.inner else [other for other in tree.arrays if other != name]

    def save(copy: Copy) -> None:
        shutil.copyfile(copy.source, copy.partial)
        parts = np.split(picture.with_alpha(copy.pixels[0]), len(blocks))
        for block, part in zip(blocks, parts, strict=True):
            block.write(copy.partial, part)

    account = ancillary.account_of([name], others)
    return Document([picture], save, ["its attributes and other variables"], account=account)


# The suffix is that of netCDF-4 too, and neither is written from another format.
FORMAT = hdf5.FORMAT._replace(
    name="netCDF",
    suffixes=(".nc",),
    recognises=lambda path, start: start[:4] in (b"CDF\x01", b"CDF\x02"),
    read=_read,
)
