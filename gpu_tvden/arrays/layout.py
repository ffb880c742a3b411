"""Any order of axes, to and from the contiguous ``(image, channel, *space)`` layout."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.per_image import as_array, for_each_image
from gpu_tvden.arrays.types import FLOAT32, FLOAT64, Box, Floats, HostArray, Native

Axes = int | Sequence[int] | None
_FEW_CHANNELS = 4


def checked_axis(name: str, axis: Any, ndim: int) -> int:
    if isinstance(axis, bool) or not isinstance(axis, Integral):
        raise TypeError(f"{name} must be an integer, not {axis!r}")
    if not -ndim <= int(axis) < ndim:
        raise ValueError(f"{name} is {axis}, but the image has {ndim} axes")
    return int(axis) % ndim


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The real type that holds `dtype` without loss."""
    if dtype.kind not in "biufc":
        raise TypeError(f"image must hold numbers, but its dtype is {dtype}")
    exact_in_single = {"b": 1, "i": 2, "u": 2, "f": 4, "c": 8}[dtype.kind]
    return FLOAT32 if dtype.itemsize <= exact_in_single else FLOAT64


class Layout:
    """The role of each axis of a user's array. Spatial axes of length 1 are dropped."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        channel_axis: int | None = None,
        batch_axis: Axes = None,
    ) -> None:
        ndim = len(shape)
        self.shape, self.dtype, self.is_complex = shape, working_type(dtype), dtype.kind == "c"
        self.result_type = (
            np.result_type(self.dtype, np.complex64) if self.is_complex else self.dtype
        )
        if batch_axis is None:
            batch_axis = ()
        listed = batch_axis if isinstance(batch_axis, (tuple, list)) else (batch_axis,)
        self.batch_axes = tuple([checked_axis("batch_axis", axis, ndim) for axis in listed])
        colour = () if channel_axis is None else (checked_axis("channel_axis", channel_axis, ndim),)
        self.channel_axis, taken = channel_axis, self.batch_axes + colour
        if len(set(taken)) < len(taken):
            raise ValueError(
                f"batch_axis={batch_axis} and channel_axis={channel_axis} name an axis twice"
            )
        self.space_axes = tuple([axis for axis in range(ndim) if axis not in taken])
        if not self.space_axes:
            raise ValueError(
                f"image has shape {shape}, which leaves no spatial axis after "
                f"{named('batch_axis')} and {named('channel_axis')}"
            )
        self._order = taken + self.space_axes
        self._is_in_order = self._order == tuple(range(ndim))
        self.keep_axes(1)
        self.batch_shape = tuple([shape[axis] for axis in self.batch_axes])
        self.images = math.prod(self.batch_shape)
        self.channels = (shape[colour[0]] if colour else 1) * (2 if self.is_complex else 1)
        self.values = self.channels * math.prod(self.space)

    def keep_axes(self, least: int) -> None:
        """Drop the spatial axes of length 1, as long as `least` remain."""
        self.kept_axes = [axis for axis in self.space_axes if self.shape[axis] != 1]
        if (missing := least - len(self.kept_axes)) > 0:
            spare = [axis for axis in self.space_axes if self.shape[axis] == 1]
            self.kept_axes = sorted(self.kept_axes + spare[-missing:])
        self.space = tuple([self.shape[axis] for axis in self.kept_axes])

    def per_image(self, name: str, values: float | Floats) -> Floats:
        """One value for each image of the flattened batch."""
        if isinstance(values, float):
            return as_array(for_each_image(values, self.images))
        try:
            return np.broadcast_to(values, self.batch_shape).flatten()
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}, but the batch has shape {self.batch_shape}; "
                "give one number, or one per image along batch_axis"
            ) from None

    def per_axis(self, name: str, values: Any) -> tuple[Any, ...]:
        """The entries for the kept axes, from one per spatial axis."""
        if len(values) != len(self.space_axes):
            raise ValueError(
                f"{name} has {len(values)} entries, but the image has {len(self.space_axes)} "
                "spatial axes"
            )
        return tuple(values[self.space_axes.index(axis)] for axis in self.kept_axes)

    def blocks(self, images: range, box: Box | None = None) -> Iterator[tuple[Box, int]]:
        """Selections from the user's array that hold `images` in order, and their counts."""
        selection = [slice(0, n) for n in self.shape]
        for axis, part in zip(self.kept_axes, box or (), strict=False):
            selection[axis] = part
        if not self.batch_axes:
            yield tuple(selection), 1
            return
        start = images.start
        while start < images.stop:
            taken, stride, whole = 1, 1, True
            for axis in reversed(self.batch_axes):
                size = self.shape[axis]
                index = start // stride % size
                length = min(size - index, (images.stop - start) // stride) if whole else 0
                selection[axis] = slice(index, index + max(length, 1))
                taken, stride, whole = taken * max(length, 1), stride * size, length == size
            yield tuple(selection), taken
            start += taken

    def pack(self, block: Native) -> Native:
        """A block in the working layout and type. It may be a view, so it is never written."""
        if isinstance(block, np.ndarray) and not block.flags.aligned:
            block = block.copy()  # compiled loops may assume alignment
        space = [block.shape[axis] for axis in self.kept_axes]
        packed = block.transpose(self._order).astype(self.result_type, order="C", copy=False)
        if self.is_complex:
            parts = packed.reshape(-1).view(self.dtype).reshape(-1, math.prod(space), 2)
            packed = parts.transpose(0, 2, 1).astype(self.dtype, order="C", copy=False)
        return packed.reshape(-1, self.channels, *space)

    def pack_plane(self, block: Native) -> Native:
        """The same for real values that have a single channel."""
        packed = block.transpose(self._order).astype(self.dtype, order="C", copy=False)
        return packed.reshape(-1, 1, *(block.shape[axis] for axis in self.kept_axes))

    def in_c_order(self, block: HostArray) -> HostArray:
        """Return an unpacked block in the result's type, and contiguous."""
        if block.flags.c_contiguous or block.shape[-1] > _FEW_CHANNELS:
            return block.astype(self.result_type, order="C", copy=False)
        # NumPy's own copy would have the few channels as its inner loop, which is slow.
        result = np.empty(block.shape, self.result_type)
        for channel in range(block.shape[-1]):
            result[..., channel] = block[..., channel]
        return result

    def unpack(self, packed: Native, selection: Box) -> Native:
        """The inverse of `pack`, as a view where it can be."""
        if self.is_complex:
            parts = packed.reshape(-1, 2, math.prod(packed.shape[2:])).transpose(0, 2, 1)
            packed = parts.astype(self.dtype, order="C").reshape(-1).view(self.result_type)
        if self._is_in_order:
            return packed.reshape([part.stop - part.start for part in selection])
        order = self._order
        block = packed.reshape([selection[axis].stop - selection[axis].start for axis in order])
        return block.transpose([order.index(axis) for axis in range(len(order))])
