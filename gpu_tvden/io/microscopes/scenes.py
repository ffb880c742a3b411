"""From a file's planes to its pictures, with the axes that OME-TIFF can hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.axes import set_batch, set_voxel
from gpu_tvden.io.document import Document
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.optics import Stain
from gpu_tvden.io.picture import Picture

# A header can claim more than could be read in a day, in few bytes of pixels.
_MOST_PLANES = 1 << 22


class Scene(NamedTuple):
    name: str
    #: By OME's letters, with "S" for colour samples. Any other axis lists separate images.
    sizes: Mapping[str, int]
    dtype: np.dtype[Any]
    #: From a place along each axis but Y, X and S.
    plane: Callable[[dict[str, int]], HostArray]
    #: In micrometres, for Z, Y and X.
    voxel: Mapping[str, float | None]
    stains: Sequence[Stain]


def _picture(scene: Scene, place: dict[str, int], limits: Limits) -> Picture:
    sizes = scene.sizes
    outer = [axis for axis in "TCZ" if sizes.get(axis, 1) > 1]
    axes = "".join(outer) + "YX" + "S" * (sizes.get("S", 1) > 1)
    pixels = limits.array(tuple(sizes[axis] for axis in axes), scene.dtype)
    first = {axis: 0 for axis in sizes if axis not in "YXS"} | place
    for index in np.ndindex(pixels.shape[: len(outer)]):
        plane = scene.plane(first | dict(zip(outer, index, strict=True)))
        pixels[index] = plane.reshape(pixels.shape[len(outer) :])
    name = " ".join([scene.name, *(f"{axis}{at}" for axis, at in place.items())]).strip()
    picture = Picture(pixels, axes.index("S") if "S" in axes else None, name=name)
    set_batch(picture, axes)
    voxel = {axes.index(a): (size, "um") for a, size in scene.voxel.items() if size and a in axes}
    set_voxel(picture, voxel)
    channels = sizes.get("C", 1)
    picture.stains = tuple(scene.stains) if len(scene.stains) == channels else (Stain(),) * channels
    return picture


def document_of(path: Path, scenes: Sequence[Scene], limits: Limits) -> Document:
    """Read a plane at a time, into memory or, for a large image, into a scratch file."""
    total = sum(math.prod(scene.sizes.values()) * scene.dtype.itemsize for scene in scenes)
    limits.check(path, (total,), 1)
    pictures = []
    for scene in scenes:
        if math.prod(n for axis, n in scene.sizes.items() if axis not in "YXS") > _MOST_PLANES:
            raise FileError("it is damaged: it claims millions of planes")
        others = {axis: n for axis, n in scene.sizes.items() if axis not in "TCZYXS" and n > 1}
        # Many scenes share the memory that one file may take.
        share = math.prod(n for axis, n in scene.sizes.items() if axis not in others)
        resident = limits.resident_bytes * share * scene.dtype.itemsize / max(total, 1)
        for index in np.ndindex(*others.values()):
            place = dict(zip(others, index, strict=True))
            pictures.append(_picture(scene, place, limits._replace(resident_bytes=resident)))
    return Document(pictures, None, ["the maker's other metadata"])
