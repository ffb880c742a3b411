"""Reading a user's array a block at a time, and writing the result in the same layout."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

import numpy as np

from gpu_tvden.arrays.checks import unit_of
from gpu_tvden.arrays.device import Placement, as_cupy, is_on_gpu, to_host
from gpu_tvden.arrays.layout import Axes, Layout
from gpu_tvden.arrays.messages import setting, spelling
from gpu_tvden.arrays.overlap import overlaps
from gpu_tvden.arrays.sampling import Samples, SampleSize, batch_places, sample_pixels
from gpu_tvden.arrays.types import Box, HostArray, Native
from gpu_tvden.arrays.unwrapping import loaded, unwrapped, with_host_chunks
from gpu_tvden.arrays.weight_map import WeightMap

_SCAN_VALUES = 1 << 22


def is_slow(array: Any) -> bool:
    """Whether reaching its values may have to wait for a disk or a decoder."""
    return isinstance(array, np.memmap) or not (isinstance(array, np.ndarray) or is_on_gpu(array))


class Source:
    """A user's image, with the role of each axis. Its masked values are read as NaN."""

    def __init__(
        self,
        image: Any,
        channel_axis: int | None,
        batch_axis: Axes,
        *,
        allows_missing: bool = False,
        weight_map: Any = None,
        corner: tuple[int, ...] | None = None,
    ) -> None:
        """`corner` is where this starts, if it is a part of the user's array."""
        self._corner = corner
        #: Most images are plain NumPy arrays, which have no wrapper, mask, unit or device.
        self._is_plain = type(image) is np.ndarray
        self._mask: Any
        self.array, self._mask = (image, None) if self._is_plain else unwrapped(image, "image")
        self.unit, self.allows_missing = unit_of(image), allows_missing
        self.is_masked = self._mask is not None or np.ma.isMaskedArray(getattr(image, "_meta", 0))
        self.on_gpu = not self._is_plain and is_on_gpu(self.array)
        self.is_stored = is_slow(self.array)
        self.placement = Placement(self.array) if self.on_gpu else None
        self.layout = Layout(tuple(self.array.shape), self.array.dtype, channel_axis, batch_axis)
        self.weight_map = None if weight_map is None else WeightMap(weight_map, self.layout)
        if self._mask is not None and not allows_missing and self._mask.any():
            self.refuse_non_finite()

    @property
    def planes(self) -> int:
        """The length of the channel axis in what is read. A weight map is the last of them."""
        return self.layout.channels + (self.weight_map is not None)

    def entered(self) -> AbstractContextManager[None]:
        """Work on the pixels of a GPU array belongs inside this."""
        return self.placement.entered() if self.placement else nullcontext()

    def _stored(self, selection: Any, on_host: bool) -> Native:
        if self.on_gpu:
            return self.array[selection].get() if on_host else self.array[selection]
        if self._mask is not None:
            return np.ma.array(self.array[selection], mask=self._mask[selection])
        if type(self.array) is np.ndarray:
            return self.array[selection]
        return loaded(with_host_chunks(self.array)[selection])

    def block(self, selection: Box, on_host: bool = True) -> Native:
        """In the user's layout, and in their type unless it has a mask or a GPU lacks that type."""
        block = self._stored(selection, on_host)
        if isinstance(block, np.ma.MaskedArray):
            return np.ma.filled(block.astype(self.layout.result_type), np.nan)
        if block.dtype.char in "gG":
            return block.astype(self.layout.result_type)
        return block

    def _packed(self, block: Native, selection: Box) -> Native:
        layout, on_host = self.layout, isinstance(block, np.ndarray)
        if layout.is_complex and self.allows_missing:  # the two parts go missing together
            block = np.where(np.isfinite(block), block, complex(np.nan, np.nan))
        if self.weight_map is None:
            return layout.pack(block)
        weights = self.weight_map.read(selection, None if on_host else block.device.id)
        return np.concatenate([layout.pack(block), weights], axis=1)

    def packed(self, blocks: list[Native], selections: list[Box]) -> Native:
        """Blocks in the working layout, on the host or the device where they are."""
        parts = list(map(self._packed, blocks, selections))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read(self, images: range, box: Box | None = None, on_host: bool = True) -> Native:
        """Images in the working layout. A GPU array stays there unless `on_host`."""
        is_all = box is None and len(images) == self.layout.images and self.weight_map is None
        if is_all and self._is_plain and not (self.allows_missing and self.layout.is_complex):
            return self.layout.pack(self.array)
        selections = [selection for selection, _ in self.layout.blocks(images, box)]
        with self.entered():
            return self.packed([self.block(each, on_host) for each in selections], selections)

    def is_sound(self, block: HostArray) -> bool:
        """Whether a block that was read has no missing values that it should not have."""
        return self.allows_missing or bool(np.isfinite(block[:, : self.layout.channels]).all())

    def read_pooled(self, on_host: bool = True, size: SampleSize | None = None) -> Samples:
        """A bounded sample of the whole batch, as the tiles of one image."""
        layout = self.layout
        size = size or SampleSize(sample_pixels(layout.channels))
        places = batch_places(layout.images, layout.space, *size)
        runs = [self.read(images, box, on_host) for images, box in places]
        with self.entered():
            return Samples.of_places(runs, places, layout.space)

    def refuse_non_finite(self) -> NoReturn:
        """Raise the error that says how many values are missing, and where the first is."""
        shape = self.layout.shape
        rows = max(1, _SCAN_VALUES // math.prod(shape[1:]))
        count, first, kinds = 0, None, {}
        for start in range(0, shape[0], rows):
            with self.entered():
                block = self._stored(slice(start, start + rows), on_host=True)
            masked = np.ma.getmaskarray(block)
            bad = masked | ~np.isfinite(np.ma.getdata(block))
            for kind, found in ("masked", masked), ("NaN or infinite", bad & ~masked):
                if found.any():
                    kinds[kind] = True
            if first is None and bad.any():
                row, *rest = np.unravel_index(bad.argmax(), bad.shape)
                first = (start + row, *rest)
            count += int(bad.sum())
        if first is None or self.allows_missing:
            raise ValueError(f"image has values too large for {self.layout.dtype}") from None
        index = tuple(map(int, np.add(first, self._corner or 0)))[spelling().hidden_axes :]
        how_many, which = (f"at least {count}", "one") if self._corner else (count, "the first")
        raise ValueError(
            f"image has {how_many} {', '.join(kinds)} value{'s' * (count != 1)}, {which} at index "
            f"{index}; fill them in first, or for TV pass {setting('missing', 'fill', 'keep')}"
        ) from None


class Destination:
    """Where results go: the user's `out`, or a new array of the same kind as the image."""

    def __init__(self, source: Source, out: Any, may_overlap: bool = False) -> None:
        """With `may_overlap`, the caller has read all of the image before it writes."""
        self._source, self._layout, self.array = source, source.layout, out
        self.on_gpu = source.on_gpu if out is None else is_on_gpu(out)
        if out is not None:
            self._check(out, may_overlap)
        self._is_new = out is None
        self.is_stored = out is not None and is_slow(out)
        self._placement = None
        if self.on_gpu:
            self._placement = source.placement if out is None else Placement(out)
        self.device = self._placement.device if self._placement else None

    def _check(self, out: Any, may_overlap: bool) -> None:
        layout = self._layout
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
        inputs = {
            "the image": None if may_overlap else self._source,
            "weight_map": self._source.weight_map,
        }
        for name, given in inputs.items():
            if given and overlaps(out, given.array):
                raise ValueError(f"out overlaps {name}, which is never written to; use another")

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

    def unpacked(
        self, packed: Native, images: range, box: Box | None = None
    ) -> Iterator[tuple[Box, Native]]:
        """Images that are in the working layout, as blocks of the user's and their places."""
        start = 0
        for selection, count in self._layout.blocks(images, box):
            block = self._layout.unpack(packed[start : start + count], selection)
            start += count
            # A GPU puts the axes in order sooner than the host would.
            yield (
                selection,
                block.astype(block.dtype, "C", copy=False) if is_on_gpu(block) else block,
            )

    def write(self, packed: Native, images: range, box: Box | None = None) -> None:
        """Store images that are in the working layout, on the host or on the GPU."""
        layout, is_new = self._layout, self.array is None and not self.on_gpu
        if is_new and box is None and len(images) == layout.images and type(packed) is np.ndarray:
            whole = layout.unpack(packed, tuple(map(slice, [0] * len(layout.shape), layout.shape)))
            self.array = layout.in_c_order(whole)
            return
        for selection, block in self.unpacked(packed, images, box):
            self.put(selection, block if self.on_gpu else to_host(block))

    def put(self, selection: Box, block: Native) -> None:
        """A block that is the whole result may become it."""
        layout = self._layout
        is_whole = self.array is None and block.shape == layout.shape
        if is_whole and is_on_gpu(block) == self.on_gpu:
            self.array = block.astype(layout.result_type, order="C", copy=False)
        elif self._placement:
            self._placement.assign(self.allocate()[selection], block)
        else:
            self.allocate()[selection] = block

    def copy_from(self, result: Native) -> Native:
        """Store a whole result that is in the user's layout already."""
        if self._placement:
            self._placement.assign(self.array, result)
        else:
            self.array[...] = to_host(result)
        return self.array

    def mask_missing(self) -> None:
        """For a masked image whose missing values were kept: mark them by a mask again."""
        if np.ma.isMaskedArray(self.array):
            self.array.mask = np.isnan(self.array.data)
        elif self._source.is_masked and self._is_new:
            self.array = np.ma.array(self.array, mask=np.isnan(self.array))
