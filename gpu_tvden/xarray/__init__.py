"""Importing this gives every `xarray.DataArray` a ``.tv`` accessor.

>>> import xarray as xr
>>> import gpu_tvden.xarray
>>> frames = xr.DataArray(np.stack([noisy, noisy]), dims=["time", "y", "x"], name="signal")
>>> smooth = frames.tv.denoise(dims=["y", "x"])
>>> smooth.name, smooth.dims
('signal', ('time', 'y', 'x'))
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from gpu_tvden.arrays.checks import needing_extra

with needing_extra("xarray"):
    import xarray as xr

from gpu_tvden.api import deconvolution, verbs
from gpu_tvden.arrays.checks import magnitude, unit_of
from gpu_tvden.xarray.holes import declared_holes, may_have_holes, with_nan, without_holes
from gpu_tvden.xarray.roles import Dims, Roles

__all__ = ["Accessor"]

# The entries of an encoding that say where the values lie.
_LABELS = "coordinates", "grid_mapping"


@xr.register_dataarray_accessor("tv")
class Accessor:
    """The verbs of `gpu_tvden`, with names for axes.

    Each takes `dims`, the spatial dimensions, and `channel_dim`, whose entries share their edges.
    All other dimensions are batch. By default all but `channel_dim` are spatial. Coordinates,
    attributes and the name are kept, and Dask data stays lazy. NaN and a declared ``_FillValue``
    or ``missing_value`` are missing, and come out as they went in.

    `weight` and `noise_sigma` may be DataArrays over batch dimensions, and `weight_map` one over
    any but the channels. Other keywords go to the verb as they are.

    Examples
    --------
    >>> import xarray as xr
    >>> image = xr.DataArray(noisy, coords={"y": 0.5 * np.arange(48), "x": 0.5 * np.arange(48)})
    >>> smooth = image.tv.denoise(0.05, spacing="coords")
    >>> np.array_equal(smooth, tv.denoise(noisy, 0.05, spacing=0.5))
    True
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def denoise(
        self,
        weight: Any = "auto",
        *,
        dims: Dims = None,
        channel_dim: Hashable | None = None,
        time_dim: Hashable | None = None,
        spacing: Any = None,
        **options: Any,
    ) -> xr.DataArray:
        """`gpu_tvden.denoise`. `time_dim` names its `time_axis`, and has no `spacing`.

        `spacing` is a number, one for each of `dims`, a mapping from their names, or "coords" for
        the steps of evenly spaced coordinates. By default it is 1.
        """
        roles = Roles(self._array, dims, channel_dim, time_dim)
        return self._by_tv(verbs.denoise, roles, weight=weight, spacing=spacing, **options)

    def deblur(
        self,
        psf: Any,
        weight: Any = "auto",
        *,
        dims: Dims = None,
        channel_dim: Hashable | None = None,
        spacing: Any = None,
        **options: Any,
    ) -> xr.DataArray:
        """`gpu_tvden.deblur`. `psf` is a DataArray, or has its axes in the order of `dims`."""
        roles = Roles(self._array, dims, channel_dim)
        options |= {"psf": roles.psf(psf), "weight": weight, "spacing": spacing}
        return self._by_tv(verbs.deblur, roles, **options)

    def deconvolve(
        self,
        psf: Any,
        weight: Any = "auto",
        *,
        dims: Dims = None,
        channel_dim: Hashable | None = None,
        spacing: Any = None,
        **options: Any,
    ) -> xr.DataArray:
        """`gpu_tvden.deconvolve`, with `psf` as in `deblur`."""
        roles = Roles(self._array, dims, channel_dim)
        options |= {"psf": roles.psf(psf), "weight": weight, "spacing": spacing}
        return self._by_tv(deconvolution.deconvolve, roles, **options)

    def denoise_curvature(
        self,
        weight: Any = "auto",
        *,
        dims: Dims = None,
        channel_dim: Hashable | None = None,
        **options: Any,
    ) -> xr.DataArray:
        """`gpu_tvden.denoise_curvature`. It sees each NaN as the nearest known value."""
        roles = Roles(self._array, dims, channel_dim)
        return self._across_holes(verbs.denoise_curvature, roles, weight=weight, **options)

    def denoise_diffusion(
        self,
        weight: Any = "auto",
        *,
        dims: Dims = None,
        channel_dim: Hashable | None = None,
        **options: Any,
    ) -> xr.DataArray:
        """`gpu_tvden.denoise_diffusion`. It sees each NaN as the nearest known value."""
        roles = Roles(self._array, dims, channel_dim)
        return self._across_holes(verbs.denoise_diffusion, roles, weight=weight, **options)

    def denoise_blend(
        self,
        weight: Any = "auto",
        *,
        dims: Dims = None,
        channel_dim: Hashable | None = None,
        time_dim: Hashable | None = None,
        spacing: Any = None,
        **options: Any,
    ) -> xr.DataArray:
        """`gpu_tvden.denoise_blend`, with `time_dim` and `spacing` as in `denoise`."""
        roles = Roles(self._array, dims, channel_dim, time_dim)
        return self._by_tv(verbs.denoise_blend, roles, weight=weight, spacing=spacing, **options)

    def _by_tv(self, verb: Callable[..., Any], roles: Roles, **options: Any) -> xr.DataArray:
        def restore(data: Any) -> Any:
            keeping = {"missing": "keep"} if may_have_holes(data) else {}
            return verb(data, **keeping | roles.keywords(options))

        return self._labelled(self._around_fill_values(restore))

    def _across_holes(self, verb: Callable[..., Any], roles: Roles, **options: Any) -> xr.DataArray:
        restore = partial(without_holes, verb, keywords=roles.keywords(options))
        return self._labelled(self._around_fill_values(restore))

    def _around_fill_values(self, restore: Callable[[Any], Any]) -> Any:
        """Pass holes to `restore` as NaN. Any that it does not fill come out as they went in."""
        data, holes = self._array.data, declared_holes(self._array)
        if holes is None:
            return restore(data)
        result = restore(with_nan(data, holes))
        return np.where(holes & np.isnan(result), magnitude(data).astype(result.dtype), result)

    def _labelled(self, data: Any) -> xr.DataArray:
        """Drop how the values were stored, since a file's integers would round the result."""
        array = self._array
        if (unit := unit_of(array.data)) is not None:
            data = data * unit
        labelled = array.copy(deep=False, data=data)
        labelled.encoding = {key: array.encoding[key] for key in _LABELS if key in array.encoding}
        return labelled
