"""The arrays of HDF5, netCDF or Zarr: which is the picture, and what its axes are.

It follows the conventions of CF, xarray, NeXus, HDF5's images, EMD and HyperSpy.
"""

from __future__ import annotations

import posixpath
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpu_tvden.io import ancillary
from gpu_tvden.io.limits import UnsupportedError

_SPACE, _BATCH = "x", "frame"
_INTERPRETATIONS = {
    "image": [_SPACE, _SPACE],
    "rgb-image": [_SPACE, _SPACE, "rgb"],
    "rgba-image": [_SPACE, _SPACE, "rgba"],
}


def text_of(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _words(value: Any) -> list[str]:
    """From a list, or a text with separators."""
    if value is None:
        return []
    words = [text_of(word) for word in np.ravel(value)]
    return re.split("[:,]", words[0]) if len(words) == 1 else words


class Hierarchy:
    """`items` are its groups and arrays by absolute path, as h5py or zarr give them."""

    def __init__(self, items: Mapping[str, Any], links: Mapping[str, str] | None = None) -> None:
        """`links` are further paths to arrays, each with the one that `items` has."""
        self._items, self._links = items, links or {}
        self.arrays = sorted(
            name
            for name, item in items.items()
            if getattr(item, "shape", None) and item.dtype.kind in "biufc"
        )

    def attribute(self, name: str, key: str) -> Any:
        name = self._links.get(name, name)
        try:
            return self._items[name].attrs.get(key) if name in self._items else None
        except (OSError, TypeError):  # it has a type that NumPy lacks
            return None

    def _text(self, name: str, key: str) -> str:
        value = self.attribute(name, key)
        return "" if value is None else text_of(value)

    def _plots_of(self, name: str) -> list[str]:
        """Return the groups that have this array as their NeXus signal, or a link to it."""
        paths = [link for link, target in self._links.items() if target == name]
        return [
            group
            for group, own in map(posixpath.split, (name, *paths))
            if own == self._text(group, "signal")
            or own in _words(self.attribute(group, "auxiliary_signals"))
            or self._text(name, "signal") == "1"
        ]

    def _is_signal(self, name: str) -> bool:
        return any(self._signal_of(group) in (name, "") for group in self._plots_of(name))

    def _signal_of(self, group: str) -> str:
        path = self._text(group, "signal") and posixpath.join(group, self._text(group, "signal"))
        return self._links.get(path, path)

    def signals(self) -> list[str]:
        """Return the paths that NeXus groups give for their signals. They may lead nowhere."""
        groups = self._items.keys() - set(self.arrays)
        return sorted(filter(None, map(self._signal_of, groups)))

    def _default_signal(self) -> str:
        """NeXus leads to it from the root, by each group's attribute ``default``."""
        group = "/"
        while (child := posixpath.join(group, self._text(group, "default"))) in self._items:
            if len(child) <= len(group):
                break
            group = child
        return self._signal_of(group)

    def _references(self) -> set[str]:
        """The arrays that others name as their coordinates, bounds or flags."""
        return {
            posixpath.join(posixpath.dirname(name), word)
            for name in self.arrays
            for key in ("coordinates", "bounds", "ancillary_variables")
            for word in self._text(name, key).split()
        }

    def doubt_about(self, name: str) -> str:
        """Why an array seems to be no picture, or else nothing."""
        item = self._items.get(name)
        has_flags = any(self.attribute(name, k) is not None for k in ("flag_values", "flag_masks"))
        if has_flags or "enum" in ((item is not None and item.dtype.metadata) or ()):
            return "it is declared to hold flags or classes"
        if self._text(name, "CLASS") in ("DIMENSION_SCALE", "PALETTE"):
            return "it is declared to hold coordinates or a palette"
        if self._text(name, "IMAGE_SUBCLASS") == "IMAGE_INDEXED":
            return "it is declared to hold indices into a palette"
        if ancillary.is_ancillary_name(posixpath.basename(name)) and not self._is_signal(name):
            return f"{name!r} is named like a mask, an uncertainty or coordinates"
        return ""

    def images(self) -> list[str]:
        """The arrays that extend along two axes or more."""
        return [x for x in self.arrays if sum(n > 1 for n in self._items[x].shape) > 1]

    def only_picture(self, path: Path) -> str:
        """The array to take, if none was named."""
        images, references = self.images(), self._references()
        pictures = [x for x in images if x not in references and not self.doubt_about(x)] or images
        for is_likelier in (
            self._is_signal,
            self._default_signal().__eq__,
            lambda name: not ancillary.is_table(self._items[name].shape),
        ):
            pictures = list(filter(is_likelier, pictures)) or pictures
        if len(pictures) == 1:
            return pictures[0]
        choices = pictures or [x for x in self.arrays if len(self._items[x].shape) == 1]
        if not choices:
            raise UnsupportedError(
                "it holds no image of plain numbers. Compound types and text are unsupported"
            )
        what = f"{len(pictures)} images" if pictures else "no array of two or more axes"
        raise UnsupportedError(
            f"it holds {what}; name one of {ancillary.listed(choices)}, as in {path}:{choices[0]}"
        )

    def axis_names(self, name: str, own: Sequence[Any] | None) -> list[str]:
        """`own` are those that the format itself gives. It is empty if nothing names them."""
        axes = len(self._items[name].shape)
        plots = [x for x in self._plots_of(name) if self.attribute(x, "axes") is not None]
        group = plots[0] if plots else posixpath.dirname(name)
        of_group = self.attribute(group, "axes") if plots else None
        for names in (
            [text_of(word or "") for word in own or ()],
            _words(self.attribute(name, "_ARRAY_DIMENSIONS")),
            self._by_interpretation(name, axes),
            _words(self.attribute(name, "axes")),
            _words(of_group),
            self._of_hyperspy(group, axes),
            [self._text(f"{group}/dim{axis + 1}", "name") for axis in range(axes)],
        ):
            if len(names) == 1 < axes:  # one letter for each
                names = list(names[0])
            if len(names) == axes and any(names):
                return ["time" if self._is_time(group, word) else word for word in names]
        return []

    def _is_time(self, group: str, dimension: str) -> bool:
        """CF knows it by the attributes of its coordinate."""
        coordinate = posixpath.join(group, dimension)
        return self._text(coordinate, "axis") == "T" or " since " in self._text(coordinate, "units")

    def _by_interpretation(self, name: str, axes: int) -> list[str]:
        if self._text(name, "IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
            is_planar = self._text(name, "INTERLACE_MODE") == "INTERLACE_PLANE"
            return ["rgb", _SPACE, _SPACE] if is_planar else [_SPACE, _SPACE, "rgb"]
        if re.fullmatch("/Data/Image/[^/]+/Data", name):  # Velox
            return [_SPACE, _SPACE, _BATCH]
        last = _INTERPRETATIONS.get(self._text(name, "interpretation"), [])
        return last and [_BATCH] * (axes - len(last)) + last

    def _of_hyperspy(self, group: str, axes: int) -> list[str]:
        """A stack of images, or else a map of spectra."""
        flags = [self.attribute(f"{group}/axis-{axis}", "navigate") for axis in range(axes)]
        if None in flags:
            return []
        is_map = sum(map(bool, flags)) == axes - 1 > 1
        return [_SPACE if bool(navigates) == is_map else _BATCH for navigates in flags]
