"""A picture from an array of HDF5, netCDF or Zarr, by what its attributes and axis names say."""

from __future__ import annotations

import base64
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io import ancillary
from gpu_tvden.io.axes import axis_names, set_voxel
from gpu_tvden.io.hierarchy import Hierarchy, text_of
from gpu_tvden.io.limits import Limits, UnsupportedError, slabs
from gpu_tvden.io.picture import Picture

_BATCH = re.compile(
    r"t|c|(.*[\W_])?(time|date|day|month|year|frame|step|member|theta|angle|channel|band|energy"
    r"|wavelength)s?([\W_0-9].*)?"
)
_TIME = re.compile(r"t|(.*[\W_])?(time|date|day|month|year|frame)s?([\W_0-9].*)?")
_STAIN = re.compile(r"c|(.*[\W_])?(channel|band)s?([\W_0-9].*)?")
_COLOUR = re.compile("rgba?|colou?rs?")
_NO_DATA = "_FillValue", "missing_value", "nodata"
_SCALINGS = ("scale_factor", "add_offset"), ("scaling_factor", "offset"), ("Slope", "Intercept")
_MOST_SPATIAL_AXES = 3


def _number(key: str, value: Any) -> Any:
    if not isinstance(value, str | bytes):
        if np.asarray(value).dtype.kind in "biufc":
            return np.asarray(value).item()
    else:
        with suppress(ValueError):
            return float(text_of(value))
        with suppress(ValueError, struct.error):  # JSON has no NaN, so xarray packs a double
            return struct.unpack("<d", base64.b64decode(value, validate=True))[0]
    raise UnsupportedError(f"its attribute {key} is {value!r}, where a number is needed")


def _numbers(tree: Hierarchy, name: str, key: str) -> list[Any]:
    value = tree.attribute(name, key)
    return [] if value is None else [_number(key, each) for each in np.ravel(value)]


def _set_axes(picture: Picture, names: Sequence[str]) -> None:
    axes, words = range(picture.pixels.ndim), [name.lower() for name in names]
    batch = [axis for axis, word in enumerate(words) if _BATCH.fullmatch(word)]
    picture.channel_axis = next((i for i, x in enumerate(words) if _COLOUR.fullmatch(x)), None)
    space = [axis for axis in axes if axis not in (*batch, picture.channel_axis)]
    picture.batch_axes = tuple(sorted(batch + space[:-_MOST_SPATIAL_AXES])) if space else ()
    picture.time_axis, picture.stain_axis = (
        next((axis for axis in picture.batch_axes if pattern.fullmatch(words[axis])), None)
        for pattern in (_TIME, _STAIN)
    )
    if "rgba" in words:
        picture.split_alpha(3)


def _set_scaling(picture: Picture, tree: Hierarchy, name: str) -> None:
    for keys in _SCALINGS:
        slopes, intercepts = (set(_numbers(tree, name, key)) for key in keys)
        if not slopes and not (intercepts and keys == _SCALINGS[0]):
            continue
        if len(slopes) > 1 or len(intercepts) > 1 or 0 in slopes:
            raise UnsupportedError(f"its {keys[0]} and {keys[1]} are not one scaling of all values")
        picture.slope, picture.intercept = float(min(slopes or [1])), float(min(intercepts or [0]))
        return


def _set_missing(picture: Picture, markers: list[Any], valid: list[Any], limits: Limits) -> None:
    """`valid` is the least and the greatest value, or else empty."""
    pixels, markers = picture.pixels, [x for x in dict.fromkeys(markers) if np.isfinite(x)]
    picture.no_data = markers[0] if markers else None
    picture.markers = tuple(markers[1:])
    if valid:
        picture.known = known = limits.array(pixels.shape, np.dtype(bool))
        for box in slabs(pixels.shape):
            known[box] = (pixels[box] >= valid[0]) & (pixels[box] <= valid[1])


def _valid_range(tree: Hierarchy, name: str, dtype: np.dtype[Any]) -> list[Any]:
    """Fractions beside integers describe the scaled values, and are left alone."""
    low, high = (_numbers(tree, name, key) for key in ("valid_min", "valid_max"))
    ends = _numbers(tree, name, "valid_range")
    is_stored = dtype.kind == "f" or all(isinstance(x, int) for x in ends + low + high)
    if dtype.kind == "c" or not is_stored or not (len(ends) == 2 or low or high):
        return []
    return ends or [min(low or [-np.inf]), max(high or [np.inf])]


def picture_of(
    tree: Hierarchy,
    name: str,
    pixels: HostArray,
    limits: Limits,
    *,
    names: Sequence[Any] | None,
    fill_value: Any,
) -> Picture:
    """`names` and `fill_value` are the format's own, if it has such."""
    markers = [x for key in _NO_DATA for x in _numbers(tree, name, key)]
    markers = markers or ([] if fill_value is None else [_number("fill_value", fill_value)])
    valid = _valid_range(tree, name, pixels.dtype)
    if pixels.dtype.kind == "i" and text_of(tree.attribute(name, "_Unsigned")).lower() == "true":
        pixels, period = pixels.view(pixels.dtype.str.replace("i", "u")), 256**pixels.itemsize
        markers, valid = (
            [x % period if -np.inf < x < 0 else x for x in xs] for xs in (markers, valid)
        )
    doubt = "it holds text" if ancillary.is_text(pixels) else tree.doubt_about(name)
    picture = Picture(pixels, doubt=doubt)
    _set_axes(picture, tree.axis_names(name, names))
    _set_scaling(picture, tree, name)
    _set_missing(picture, markers, valid, limits)
    sizes = np.ravel(tree.attribute(name, "element_size_um"))
    if sizes.dtype.kind in "iuf":
        axes = zip(reversed(range(pixels.ndim)), sizes[::-1].tolist(), strict=False)
        set_voxel(picture, {axis: (size, "um") for axis, size in axes})
    return picture


def as_stored(pixels: HostArray, dtype: np.dtype[Any]) -> HostArray:
    """This undoes ``_Unsigned``. HDF5 would clip the values where they must wrap."""
    return pixels if pixels.dtype.kind == dtype.kind else pixels.astype(dtype)


def refuse_text(picture: Picture, name: str) -> None:
    """For an array that the user did not name."""
    if ancillary.is_text(picture.pixels):
        raise UnsupportedError(f"its only array of numbers, {name!r}, holds text")


def attributes_of(picture: Picture) -> dict[str, Any]:
    """What `picture_of` reads."""
    attributes: dict[str, Any] = {"axes": ":".join(axis_names(picture))}
    axes = range(picture.pixels.ndim)
    if picture.microns and picture.voxel:
        attributes["element_size_um"] = [
            picture.voxel.get(axis, 0) * picture.microns for axis in axes
        ]
    return attributes
