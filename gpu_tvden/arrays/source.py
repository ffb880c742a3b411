"""Reading users' arrays a block at a time, and writing results back in their layout."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

import numpy as np

from gpu_tvden.arrays.device import Placement, as_cupy, footprint, is_on_gpu, to_host
from gpu_tvden.arrays.layout import Axes, Layout
from gpu_tvden.arrays.sampling import Samples, batch_places, sample_pixels
from gpu_tvden.arrays.types import Box, HostArray, Native

_SCAN_VALUES = 1 << 22


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "numblocks")


def _is_stored(array: Any) -> bool:
    """Whether this is an array that reads on demand, as those of HDF5 and Zarr do."""
    return hasattr(array, "chunks") and isinstance(getattr(array, "dtype", None), np.dtype)


def _is_slow(array: Any) -> bool:
    """Whether reaching its values may have to wait for a disk or a decoder."""
    return isinstance(array, np.memmap) or not (isinstance(array, np.ndarray) or is_on_gpu(array))


def _as_array(image: Any) -> Native:
    if is_on_gpu(image):
        return as_cupy(image, "image")
    if _is_stored(image) and not hasattr(image, "coords"):  # xarray wraps an array of its own
        return image
    if isinstance(image, np.ndarray) and hasattr(image, "mask"):
        mask = np.broadcast_to(image.mask, image.shape)
        if mask.any():
            _refuse(int(mask.sum()), "masked", np.unravel_index(mask.argmax(), mask.shape))
    if getattr(image, "mode", None) == "P":  # a PIL palette: its indices are not intensities
        image = image.convert()
    try:
        return np.asarray(image)
    except ValueError as error:
        raise ValueError(f"image is not a rectangular array: {error}") from None


def _refuse(count: int, kind: str, first: Any) -> NoReturn:
    raise ValueError(
        f"image has {count} {kind} value{'s' * (count != 1)}, the first at index "
        f"{tuple(map(int, first))}; fill them in first"
    )


class Source:
    """A user's image, with the role of each axis."""

    def __init__(self, image: Any, channel_axis: int | None, batch_axis: Axes) -> None:
        self.array = _as_array(image)
        self.on_gpu = is_on_gpu(self.array)
        self.is_stored = _is_slow(self.array)
        self.placement = Placement(self.array) if self.on_gpu else None
        self.layout = Layout(tuple(self.array.shape), self.array.dtype, channel_axis, batch_axis)

    def entered(self) -> AbstractContextManager[None]:
        """Work on the pixels of a GPU array belongs inside this."""
        return self.placement.entered() if self.placement else nullcontext()

    def _block(self, selection: Any, on_host: bool) -> Native:
        block = self.array[selection]
        if self.on_gpu:
            return block.get() if on_host else block
        block = np.asarray(block)
        return block if block.flags.aligned else block.copy()

    def read(self, images: range, box: Box | None = None, on_host: bool = True) -> Native:
        """Images in the working layout. A GPU array stays there unless `on_host`."""
        blocks = self.layout.blocks(images, box)
        with self.entered():
            parts = [self.layout.pack(self._block(selection, on_host)) for selection, _ in blocks]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read_finite(self, images: range, box: Box | None = None) -> HostArray:
        block = self.read(images, box)
        if not np.isfinite(block).all():
            self.refuse_non_finite()
        return block

    def read_pooled(self, on_host: bool = True) -> Samples:
        """A bounded sample of the whole batch, as the tiles of one image."""
        layout = self.layout
        places = batch_places(layout.images, layout.space, sample_pixels(layout.channels))
        runs = [self.read(images, box, on_host) for images, box in places]
        with self.entered():
            return Samples.of_places(runs, places, layout.space)

    def refuse_non_finite(self) -> NoReturn:
        """Raise the error that says how many values are not finite, and where the first is."""
        shape = self.layout.shape
        rows = max(1, _SCAN_VALUES // math.prod(shape[1:]))
        count, first = 0, None
        for start in range(0, shape[0], rows):
            with self.entered():
                bad = ~np.isfinite(self._block(slice(start, start + rows), on_host=True))
            if first is None and bad.any():
                row, *rest = np.unravel_index(bad.argmax(), bad.shape)
                first = (start + row, *rest)
            count += int(bad.sum())
        if first is None:
            raise ValueError(f"image has values too large for {self.layout.dtype}")
        _refuse(count, "NaN or infinite", first)


class Destination:
    """Where results go: the user's `out`, or a new array of the same kind as the image."""

    def __init__(self, source: Source, out: Any) -> None:
        self._source, self._layout, self.array = source, source.layout, out
        self.on_gpu = source.on_gpu if out is None else is_on_gpu(out)
        if out is not None:
            self._check(out)
        self.is_stored = out is not None and _is_slow(out)
        self._placement = None
        if self.on_gpu:
            self._placement = source.placement if out is None else Placement(out)
        self.device = self._placement.device if self._placement else None

    def _check(self, out: Any) -> None:
        layout, image = self._layout, self._source.array
        is_array = isinstance(getattr(out, "dtype", None), np.dtype) and hasattr(out, "__setitem__")
        if not is_array or (self.on_gpu and as_cupy(out, "out") is not out):
            raise TypeError(f"out must be a NumPy, CuPy, HDF5 or Zarr array, not {type(out)}")
        if tuple(out.shape) != layout.shape:
            raise ValueError(f"out has shape {tuple(out.shape)}, but the image has {layout.shape}")
        if not np.can_cast(layout.result_type, out.dtype):
            raise TypeError(f"out has dtype {out.dtype}, which cannot hold {layout.result_type}")
        if (isinstance(out, np.ndarray) and not out.flags.writeable) or getattr(
            out, "read_only", False
        ):
            raise ValueError("out is read-only")
        if _overlap(out, image):
            raise ValueError("out overlaps the image, which is never written to; use another array")

    def allocate(self) -> Native:
        if self.array is None:
            shape, dtype = self._layout.shape, self._layout.result_type
            if self.on_gpu:
                import cupy

                with self._source.entered():
                    self.array = cupy.empty(shape, dtype)
            else:
                self.array = np.empty(shape, dtype)
        return self.array

    def write(self, packed: Native, images: range, box: Box | None = None) -> None:
        """Store images that are in the working layout, on the host or on the GPU."""
        layout, start, placement = self._layout, 0, self._placement
        if not placement:
            packed = to_host(packed)
        for selection, count in layout.blocks(images, box):
            block = layout.unpack(packed[start : start + count], selection)
            start += count
            is_whole = self.array is None and block.shape == layout.shape
            if is_whole and is_on_gpu(block) == self.on_gpu:
                self.array = block.astype(layout.result_type, order="C", copy=False)
            elif placement:
                placement.assign(self.allocate()[selection], block)
            else:
                self.allocate()[selection] = block


def _mapping(array: Any) -> tuple[Any, int] | None:
    """The file and offset of a whole memory map. Two maps of one file have different addresses."""
    while isinstance(array.base, np.memmap) and array.base.shape == array.shape:
        array = array.base
    whole = isinstance(array, np.memmap) and not isinstance(array.base, np.ndarray)
    return (str(array.filename), array.offset) if whole and array.filename else None


def _overlap(out: Any, image: Any) -> bool:
    if out is image:
        return True
    if isinstance(out, np.ndarray) and isinstance(image, np.ndarray):
        if (mapping := _mapping(out)) and mapping == _mapping(image):
            return True
        return np.may_share_memory(out, image) and np.shares_memory(out, image)
    if is_on_gpu(out) and is_on_gpu(image):
        # CuPy's own test misses two arrays that came to one buffer by different ways.
        return bool(out.size) and np.shares_memory(footprint(out), footprint(image))
    if type(out) is not type(image):
        return False
    # Two handles on one HDF5 dataset, or on one Zarr array.
    return any(
        hasattr(out, name) and getattr(out, name) == getattr(image, name)
        for name in ("id", "store_path")
    )
