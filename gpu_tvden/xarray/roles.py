"""From the names of dimensions to the axes, and the plain arrays, that the verbs take."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from gpu_tvden.arrays.device import host_argument

Dims: TypeAlias = str | Iterable[Hashable] | None

# Coordinates that were rounded for a file differ from even steps by less than this share of one.
_MOST_UNEVEN = 0.01
_INSTEAD = {
    "channel_axis": "name it with channel_dim",
    "batch_axis": "all dimensions but dims and channel_dim are batch",
    "time_axis": "name it with time_dim",
    "out": "it returns a new DataArray",
}


def _step_of(array: xr.DataArray, dim: Hashable) -> float:
    if array.sizes[dim] < 2:
        return 1.0
    if dim not in array.coords:
        raise ValueError(f"spacing='coords' needs a coordinate for {dim!r}, but it has none")
    places = array.coords[dim].to_numpy()
    if places.dtype.kind not in "iuf":
        raise TypeError(
            f"spacing='coords' needs numbers, but {dim!r} holds {places.dtype}; "
            "pass a mapping from each dimension to its spacing"
        )
    steps = np.diff(places.astype(np.float64))
    step = float(steps.mean())
    rounding = np.finfo(places.dtype).eps * abs(places).max() if places.dtype.kind == "f" else 0
    if not (step and (abs(steps - step) <= _MOST_UNEVEN * abs(step) + rounding).all()):
        raise ValueError(
            f"spacing='coords' needs even steps, but those of {dim!r} go from "
            f"{steps.min():.6g} to {steps.max():.6g}"
        )
    digits = 6 if places.dtype == np.float32 else 12
    return float(f"{abs(step):.{digits}g}")  # so coordinates in tenths give exactly 0.1


class Roles:
    def __init__(
        self,
        array: xr.DataArray,
        dims: Dims,
        channel_dim: Hashable | None,
        time_dim: Hashable | None = None,
    ) -> None:
        if dims is None:
            dims = [dim for dim in array.dims if dim not in (channel_dim, time_dim)]
        #: In the user's order.
        self._named: list[Hashable] = [dims] if isinstance(dims, str) else list(dims)
        self._time = [] if time_dim is None else [time_dim]
        self._named = [dim for dim in self._named if dim not in self._time]
        self._array, self._channels = array, [] if channel_dim is None else [channel_dim]
        taken = self._named + self._channels + self._time
        if unknown := [dim for dim in taken if dim not in array.dims]:
            raise ValueError(f"the array has no dimension {unknown[0]!r}, only {array.dims}")
        if not self._named or len(set(taken)) < len(taken):
            raise ValueError(
                "dims must name at least one dimension, once each and without channel_dim, "
                f"not {self._named}"
            )
        self._space = [dim for dim in array.dims if dim in self._named]
        self._batch = [dim for dim in array.dims if dim not in taken]

    def keywords(self, options: dict[str, Any]) -> dict[str, Any]:
        for name, instead in _INSTEAD.items():
            if name in options:
                raise TypeError(f"the accessor takes no {name}: {instead}")
        dims, keywords = self._array.dims, dict(options)
        keywords["channel_axis"] = dims.index(self._channels[0]) if self._channels else None
        keywords["batch_axis"] = tuple(dims.index(dim) for dim in self._batch)
        if self._time:
            keywords["time_axis"] = dims.index(self._time[0])
        if "spacing" in options:
            keywords["spacing"] = self._spacing(options["spacing"])
        pixels = [dim for dim in dims if dim not in self._channels]
        for name, over in (
            ("weight", self._batch),
            ("noise_sigma", self._batch),
            ("weight_map", pixels),
        ):
            if isinstance(options.get(name), xr.DataArray):
                keywords[name] = self._spread(name, options[name], over)
        return keywords

    def _spread(self, name: str, values: xr.DataArray, over: list[Hashable]) -> Any:
        """An array that broadcasts to these dimensions."""
        if others := [dim for dim in values.dims if dim not in over]:
            raise ValueError(f"{name} may vary along {over}, but not along {others[0]!r}")
        try:
            xr.align(self._array, values, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(f"{name} does not have the array's coordinates: {error}") from None
        return values.variable.set_dims(over).data

    def _spacing(self, spacing: Any) -> Any:
        if isinstance(spacing, str):
            if spacing != "coords":
                raise ValueError(f"spacing must be numbers or 'coords', not {spacing!r}")
            return [_step_of(self._array, dim) for dim in self._space]
        if not isinstance(spacing, Mapping):
            if np.ndim(spacing) != 1 or len(spacing) != len(self._named):
                return spacing
            spacing = dict(zip(self._named, spacing, strict=True))
        if set(spacing) != set(self._space):
            raise ValueError(f"spacing must have the keys {self._named}, not {list(spacing)}")
        return [spacing[dim] for dim in self._space]

    def psf(self, psf: Any) -> Any:
        """With its axes in the array's order. A plain one has its channels, if any, last."""
        taken = self._named + self._channels
        if not isinstance(psf, xr.DataArray):
            psf = host_argument(psf, "psf")
            if np.ndim(psf) not in (len(self._named), len(taken)):
                return psf  # the verb says what is wrong with it
            psf = xr.DataArray(psf, dims=taken[: np.ndim(psf)])
        if not set(self._named) <= set(psf.dims) <= set(taken):
            raise ValueError(f"psf must have the dimensions {self._named}, not {list(psf.dims)}")
        return psf.transpose(*(dim for dim in self._array.dims if dim in psf.dims)).data
