"""A map of weights, read in the same blocks as its image."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import numpy as np

from gpu_tvden.arrays.device import Placement, is_on_gpu
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import Box, Native
from gpu_tvden.arrays.unwrapping import loaded, unwrapped


class WeightMap:
    def __init__(self, given: Any, layout: Layout) -> None:
        self.array, mask = unwrapped(given, "weight_map")
        if mask is not None and mask.any():
            raise ValueError("weight_map has masked values; fill them in first")
        if self.array.dtype.kind not in "biuf":
            raise TypeError(f"weight_map must hold real numbers, not {self.array.dtype}")
        self._layout = layout
        self._placement = Placement(self.array) if is_on_gpu(self.array) else None
        every_axis = sorted(layout.batch_axes + layout.space_axes)
        own, whole = tuple(self.array.shape), tuple(layout.shape[axis] for axis in every_axis)
        sizes = zip(own[::-1], whole[::-1], strict=False)
        if len(own) > len(whole) or any(n not in (1, size) for n, size in sizes):
            raise ValueError(
                f"weight_map has shape {own}, which does not broadcast to {whole}, the shape of "
                "the image without its channel axis"
            )
        #: The image's axis for each of the map's.
        self.axes = every_axis[len(whole) - len(own) :]

    def _block(self, selection: Box, device: int | None) -> Native:
        sizes = zip(self.axes, self.array.shape, strict=True)
        own = tuple(selection[axis] if n > 1 else slice(0, 1) for axis, n in sizes)
        placement = self._placement
        with placement.entered() if placement else nullcontext():
            block = self.array[own]
            if placement and placement.device == device:
                return block
            block = block.get() if placement else np.ma.filled(loaded(block), np.nan)
        if device is None:
            return block
        import cupy

        return cupy.asarray(block)

    def read(self, selection: Box, device: int | None) -> Native:
        """As one channel in the working layout, on the host or on the current `device`."""
        layout, block = self._layout, self._block(selection, device)
        shape = [part.stop - part.start for part in selection]
        if layout.channel_axis is not None:
            shape[layout.channel_axis] = 1
        sizes = dict(zip(self.axes, block.shape, strict=True))
        block = block.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
        return layout.pack_plane(np.broadcast_to(block, tuple(shape)))
