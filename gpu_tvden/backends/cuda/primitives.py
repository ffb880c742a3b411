"""Launching the per-pixel operations on a GPU."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import FLOAT64, Floats, Native
from gpu_tvden.backends.compiled import CompiledOperations
from gpu_tvden.backends.cpu import compiled_aggregation, load_kernels
from gpu_tvden.backends.cuda import kernels
from gpu_tvden.backends.cuda.kernels import THREADS, WARP
from gpu_tvden.backends.cuda.launch import Launch, whole_warps
from gpu_tvden.backends.cuda.memory import DeviceMemory
from gpu_tvden.backends.cuda.program import bound_program
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.backends.launching import Call
from gpu_tvden.backends.records import Grid, Program
from gpu_tvden.backends.sparse import SetUp

_PIXELS_PER_THREAD, _MOST_BLOCKS_PER_IMAGE = 8, 4096
# A tile holds about this many pixels, beside its halo.
_PIXELS_PER_TILE = 640


def _blocks_and_threads(grid: Grid) -> tuple[int, int]:
    """Go by the image's shape alone, so that its totals do not depend on its batch."""
    pixels = math.prod([s.stop - s.start for s in grid.box] if grid.box else grid.shape)
    blocks = min(-(-pixels // (THREADS * _PIXELS_PER_THREAD)), _MOST_BLOCKS_PER_IMAGE)
    return blocks, whole_warps(pixels)


class Operation(NamedTuple):
    """A kernel that is ready to be launched for the first images of a batch, or of a list."""

    launch: Launch
    blocks_per_image: int

    def __call__(self, images: int, step: int = 0) -> None:
        self.launch(images * self.blocks_per_image, step)


class CudaPrimitives(DeviceMemory, CompiledOperations):
    name = "cuda"
    team = WARP
    _totals: Native | None = None

    def overhead(self, shape: tuple[int, ...]) -> float:
        return 2.0  # the fused step has two sets of buffers

    @cached_property
    def _unused(self) -> dict[str, Native]:
        return {}

    def unused(self, dtype: str) -> Native:
        """For a pointer that a kernel is told not to read."""
        if dtype not in self._unused:
            self._unused[dtype] = self.empty((1,), np.dtype(dtype))
        return self._unused[dtype]

    def release(self) -> None:
        self._totals = None
        self._unused.clear()
        super().release()

    def reserve_totals(self, grid: Grid, count: int) -> tuple[Native, Native]:
        """Room for the blocks' totals and the images', allocated only when it has to grow."""
        if not count:
            return self.unused("float64"), None
        merged = grid.images * count
        partial = merged * _blocks_and_threads(grid)[0]
        if self._totals is None or self._totals.size < partial + merged:
            self._totals = self.empty((partial + merged,), FLOAT64)
        return self._totals[merged : merged + partial], self._totals[:merged]

    def bind(
        self,
        name: str,
        dtype: np.dtype[Any],
        grid: Grid,
        packed: bytes,
        totals: int,
        *args: Any,
        images: Native = None,
    ) -> Operation:
        """`images` lists those to visit, in int32. Totals then come in that order."""
        blocks, threads = _blocks_and_threads(grid)
        mask = (0, self.unused("uint8")) if grid.active is None else (1, grid.active)
        listing = (0, self.unused("int32")) if images is None else (1, images)
        kernel = kernels.operation_for(Call(name, dtype, grid, packed, args))
        common = packed, blocks, *mask, *listing, self.reserve_totals(grid, totals)[0]
        launch = Launch(kernel, self.device, threads, *common, *args)
        launch.all_blocks = grid.images * blocks
        return Operation(launch, blocks)

    def totals(self, grid: Grid, count: int, images: int, blocks: int, maxima: bool) -> Floats:
        """Wait for those of the last operation, which ran so many `blocks` for each image."""
        partial, merged = self.reserve_totals(grid, count)
        if blocks > 1:
            arguments = partial, blocks, count, merged
            Launch(kernels.merge_totals(maxima), self.device, WARP, *arguments)(images)
        return (merged if blocks > 1 else partial)[: images * count].get().reshape(images, count)

    def measure(self, call: Call, totals: int) -> Floats:
        name, dtype, grid, packed, arguments, _ = call
        operation = self.bind(name, dtype, grid, packed, totals, *arguments)
        operation(grid.images)
        return self.totals(grid, totals, grid.images, operation.blocks_per_image, name == "Extent")

    def launches(self, call: Call) -> list[Program]:
        """Bind the operation's kernel, and the one that merges its totals if they are wanted."""
        name, dtype, grid, packed, arguments, sums = call
        if not kernels.operations()[name].is_tiled:
            launch, blocks = self.bind(name, dtype, grid, packed, 0, *arguments)
            return [partial(launch, grid.images * blocks)]
        pixels = math.prod(grid.shape)
        blocks = min(-(-pixels // _PIXELS_PER_TILE), _MOST_BLOCKS_PER_IMAGE)
        mask = (0, self.unused("uint8")) if grid.active is None else (1, grid.active)
        totals = (0, self.unused("float64")) if sums is None else (1, sums)
        merges = []
        if sums is not None and blocks > 1:
            totals = 1, self.empty((sums.size * blocks,), FLOAT64)
            merging = totals[1], blocks, sums.shape[1], sums
            merge = Launch(kernels.merge_totals(False), self.device, WARP, *merging)
            merges.append(partial(merge, grid.images))
        kernel = kernels.operation_for(call)
        common = packed, blocks, *mask, *totals
        launch = Launch(kernel, self.device, whole_warps(pixels), *common, *arguments)
        return [partial(launch, grid.images * blocks), *merges]

    def run(self, call: Call) -> None:
        for launch in self.launches(call):
            launch()

    def program(self, calls: list[Call]) -> Program:
        return bound_program(calls, self.launches, self.upload, self.device)

    def aggregator(self) -> SetUp | None:
        try:
            load_kernels()
        except BackendUnavailableError:
            return None
        return compiled_aggregation
