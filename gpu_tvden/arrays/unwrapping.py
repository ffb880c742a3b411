"""From whatever a user passes as an array, to something that can be sliced, and its mask."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.checks import magnitude
from gpu_tvden.arrays.device import as_cupy, is_on_gpu, refuse_gradient, to_host
from gpu_tvden.arrays.types import HostArray, Native

# Objects with one of these are in memory already, or are not sliced as arrays are.
_NOT_LAZY = "__array_interface__", "__dlpack__", "iloc", "nnz", "mask", "unit"


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "numblocks")


def is_tensor(array: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def tensor_as_array(array: Any, name: str) -> Any:
    """Return a view of a PyTorch tensor for NumPy or CuPy, and anything else as it is."""
    if not is_tensor(array):
        return array
    refuse_gradient(array, name)
    return as_cupy(array, name) if is_on_gpu(array) else array.numpy()


def is_xarray(array: Any) -> bool:
    return hasattr(array, "dims") and hasattr(array, "isel")


class Unwrapped(NamedTuple):
    #: NumPy's or CuPy's, or one that reads on demand. Only the last can have masks in its slices.
    array: Native
    #: Of the array's shape, and true where a value is missing.
    mask: HostArray | None = None


class OnDemand:
    """A lazy array whose slices have another type than it declares, as a scaled NIfTI file does."""

    def __init__(self, array: Any, dtype: np.dtype[Any]) -> None:
        self.array, self.shape, self.dtype = array, tuple(array.shape), dtype

    def __getitem__(self, selection: Any) -> Any:
        return self.array[selection]


def with_host_chunks(array: Any) -> Any:
    """Dask's chunks may be on several GPUs, where it could neither slice nor join them."""
    if not (is_dask(array) and is_on_gpu(array._meta)):
        return array
    return array.map_blocks(to_host, meta=np.empty(array._meta.shape, array.dtype))


def loaded(block: Any) -> HostArray:
    """A slice of an array on the host, in memory. It keeps its mask."""
    if is_xarray(block):
        block = block.data
    if is_dask(block):
        block = with_host_chunks(block).compute()
    return block if np.ma.isMaskedArray(block) else np.asarray(block)


def _lazy(image: Any) -> Native | None:
    has_type = isinstance(getattr(image, "dtype", None), np.dtype)
    if not has_type or isinstance(image, np.ndarray | np.generic):
        return None
    if hasattr(image, "chunks") or is_xarray(image):
        return image
    if not any(hasattr(image, name) for name in _NOT_LAZY):
        with suppress(Exception):  # then it is converted whole
            corner = loaded(image[(slice(0, 1),) * len(image.shape)])
            if corner.shape == (1,) * len(image.shape):
                return OnDemand(image, corner.dtype)
    return None


def _own_mask(image: Any) -> HostArray | None:
    mask = getattr(image, "mask", None)
    is_mask = (
        isinstance(mask, np.ndarray | np.bool_ | bool) and np.asarray(mask).dtype.kind in "biu"
    )
    return np.asarray(mask, bool) if is_mask else None


def _has_masked_items(items: list[Any] | tuple[Any, ...]) -> bool:
    others = (item for item in items if type(item) not in (float, int))
    return any(
        _has_masked_items(item) if isinstance(item, list | tuple) else _may_have_mask(item)
        for item in others
    )


def _may_have_mask(item: Any) -> bool:
    return _own_mask(item) is not None or is_dask(item)


def _stacked(items: list[Any] | tuple[Any, ...], name: str) -> HostArray:
    parts = []
    for item in items:
        array, mask = unwrapped(item, name)
        parts.append(np.ma.array(loaded(array), mask=False if mask is None else mask))
    return np.ma.stack(parts)


def unwrapped(image: Any, name: str) -> Unwrapped:
    if is_xarray(image):
        variable = getattr(image, "variable", image)
        if not variable._in_memory and not is_on_gpu(variable._data):
            return Unwrapped(_checked_chunks(variable, name))
        image = variable.data
    image = magnitude(image)
    if is_on_gpu(image):
        return Unwrapped(as_cupy(image, name))
    if (lazy := _lazy(image)) is not None:
        return Unwrapped(_checked_chunks(lazy, name))
    if getattr(image, "mode", None) == "P":  # a PIL palette: its indices are not intensities
        image = image.convert()
    try:
        if isinstance(image, list | tuple) and _has_masked_items(image):
            image = _stacked(image, name)
        mask = _own_mask(image)
        # Astropy's NDData only holds its array.
        is_holder = hasattr(image, "mask") and not hasattr(image, "__array__")
        array = np.asarray(getattr(image, "data", image) if is_holder else image)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    return Unwrapped(array, None if mask is None else np.broadcast_to(mask, array.shape))


def _checked_chunks(array: Native, name: str) -> Native:
    if any(n != n for n in array.shape):
        raise ValueError(
            f"{name} is a Dask array with unknown chunk sizes; call its compute_chunk_sizes() first"
        )
    return array
