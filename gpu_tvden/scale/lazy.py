"""Dask arrays: one task per chunk, and no work until the result is computed.

Chunks along the batch are independent. A chunk through space is given its surroundings, and is
solved with ever wider halos until its core stops changing.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.source import Destination, Source
from gpu_tvden.arrays.types import Box, Floats, HostArray, Native
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.scale.execute import ConvergenceWarning, execute, warn_if_unconverged
from gpu_tvden.scale.lazy_parameters import images_in, parameters_by_chunk, shared_parameters
from gpu_tvden.scale.task import Task
from gpu_tvden.scale.tiling import widen, within

_FIRST_HALO = 8


def _widest_halo(layout: Layout) -> int:
    return 128 if len(layout.space) < 3 else 32


def lazy_result(task: Task, source: Source) -> Any:
    image, layout, depth = source.array, source.layout, _widest_halo(source.layout)
    if image.size == 0:
        return image.astype(layout.result_type)
    chunks = list(image.chunks)
    for axis, size in enumerate(layout.shape):
        if axis in layout.space_axes:
            chunks[axis] = ensure_minimum_chunksize(min(depth, size), chunks[axis])
        elif axis not in layout.batch_axes:
            chunks[axis] = (size,)
    blocks = image.rechunk(tuple(chunks))
    cut = {axis: depth for axis in layout.space_axes if len(chunks[axis]) > 1}

    # Dask runs a task on each core, so a task is given one.
    task = replace(task, threads=task.threads or 1)
    edges = [[0, *accumulate(sizes)] for sizes in chunks]
    chosen = None
    if task.waits_for_shared:
        chosen = shared_parameters(task, blocks, layout)
    elif cut and not task.given.is_complete:
        chosen = parameters_by_chunk(task, blocks, layout, edges)
    if cut:
        blocks = overlap(blocks, cut, boundary="none", allow_rechunk=False)
    result = da.map_blocks(
        _Block(task, layout, edges, cut),
        blocks,
        chosen,
        chunks=tuple(chunks),
        meta=image._meta.astype(layout.result_type),
    )
    return result.rechunk(image.chunks)


class _Block:
    def __init__(
        self, task: Task, layout: Layout, edges: list[list[int]], cut: dict[int, int]
    ) -> None:
        self.__name__ = "gpu_tvden"
        self._task, self._layout, self._edges, self._cut = task, layout, edges, cut

    def __call__(
        self, block: Native, chosen: Parameters | None, block_id: tuple[int, ...] = ()
    ) -> Native:
        layout, task = self._layout, self._task
        core = tuple(slice(*e[i : i + 2]) for e, i in zip(self._edges, block_id, strict=True))
        images = images_in(core, layout)
        if chosen is None:
            chosen = task.given.take(images)
        elif task.waits_for_shared:
            chosen = chosen.repeated(len(images))
        task = replace(task, given=chosen)
        return self._grow(task, block, core) if self._cut else _solve(task, block)

    def _window(self, core: Box, halo: int) -> Box:
        wide = widen(core, halo, self._layout.shape)
        return tuple(wide[a] if a in self._cut else part for a, part in enumerate(core))

    def _grow(self, task: Task, block: Native, core: Box) -> Native:
        widest = _widest_halo(self._layout)
        given, whole = self._window(core, widest), self._window(core, max(self._layout.shape))
        original = self._pack(block[within(core, given)])
        allowed, tol = task.setup.model.seam_tolerances(task.setup.tol)
        task = replace(task, setup=replace(task.setup, tol=tol))
        halo, last = _FIRST_HALO, None
        while True:
            window = self._window(core, halo)
            result = _solve(task, block[within(window, given)])[within(core, window)].copy()
            packed = self._pack(result)
            if window == whole:
                return result
            if last is not None:
                moved, change = _distances(packed, last), _distances(packed, original)
                if (moved <= allowed * change).all():
                    return result
                if halo >= widest:
                    warn(
                        f"a Dask chunk still moved by {moved.max():.2g} RMS as its halo grew to "
                        f"{halo} pixels, so seams may exceed tol. Rechunk so that each image is "
                        "whole, or pass out= to work in tiles with a proven bound",
                        ConvergenceWarning,
                    )
                    return result
            halo, last = 2 * halo, packed

    def _pack(self, block: Native) -> HostArray:
        source = Source(block, self._task.channel_axis, self._task.batch_axis)
        return source.read(range(source.layout.images))


def _distances(a: HostArray, b: HostArray) -> Floats:
    return np.sqrt(np.square(a - b, dtype=np.float64).reshape(len(a), -1).mean(axis=1))


def _solve(task: Task, block: Native) -> Native:
    source = Source(block, task.channel_axis, task.batch_axis)
    source.layout.keep_axes(task.axes)
    out = Destination(source, None)
    warn_if_unconverged(execute(task, source, out), task.setup.tol)
    return out.array
