"""Dask arrays: one task per chunk, and no work until the result is computed.

Chunks along the batch are independent. A chunk through space is given its surroundings, and is
solved with ever wider halos until its core stops changing.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.device import is_on_gpu, to_host
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import Box, Floats, Native, cut_sides
from gpu_tvden.backends import bulk
from gpu_tvden.execution.dask_checks import with_whole_image_checks
from gpu_tvden.execution.dask_parameters import (
    Chunk,
    described_chunks,
    images_in,
    parameters_by_chunk,
    part_of,
    shared_parameters,
    without_batch,
    without_channel_axis,
)
from gpu_tvden.execution.execute import execute
from gpu_tvden.execution.reporting import finish
from gpu_tvden.execution.tally import Tally
from gpu_tvden.execution.task import Task
from gpu_tvden.execution.tiling import widen, with_growing_halo, within
from gpu_tvden.models.base import Weight
from gpu_tvden.models.data_term import PLAIN
from gpu_tvden.solvers.problem import Parameters
from gpu_tvden.solvers.stopping.driver import Outcome, Status

_WHOLE_IMAGES = "Rechunk so that each image is whole"
_NARROW, _WIDE = 32, 128


def _widest_halos(task: Task, layout: Layout) -> dict[int, int]:
    """Return one for each spatial axis. A movie is often smoothed much further along time."""
    model = task.setup.model
    widest = dict.fromkeys(
        layout.space_axes, max(_WIDE if task.axes < 3 else _NARROW, 2 * model.first_halo)
    )
    if model.time_axis is not None:
        widest[layout.kept_axes[model.time_axis]] = _WIDE
    return widest


def _emptiness(blocks: Any, layout: Layout) -> Any:
    """In an image's last chunk, whether a channel has no known value at all. Elsewhere False.

    No chunk can tell that alone. Only one asks, so the rest need not wait for the whole image.
    """
    is_known = da.ma.filled(da.isfinite(blocks), False)
    is_empty = ~is_known.any(axis=layout.space_axes, keepdims=True)
    if layout.channel_axis is not None:
        is_empty = is_empty.any(axis=layout.channel_axis, keepdims=True)
    for axis in layout.space_axes:
        if others := blocks.numblocks[axis] - 1:
            chunks = list(is_empty.chunks)
            chunks[axis] = (1,) * others
            before = da.zeros(tuple(map(sum, chunks)), dtype=bool, chunks=tuple(chunks))
            is_empty = da.concatenate([before, is_empty], axis)
    return is_empty


def _map_in_chunks(source: Source, chunks: list[tuple[int, ...]]) -> Any:
    """The weight map, with the image's axes and chunks but a single channel."""
    if source.weight_map is None:
        return None
    layout, weights = source.layout, da.asarray(source.weight_map.array)
    sizes = dict(zip(source.weight_map.axes, weights.shape, strict=True))
    weights = weights[tuple(slice(None) if axis in sizes else None for axis in range(len(chunks)))]
    wanted = list(chunks)
    if layout.channel_axis is not None:
        wanted[layout.channel_axis] = (1,)
    own = [(1,) if n == 1 else along for n, along in zip(weights.shape, wanted, strict=True)]
    return da.broadcast_to(weights.rechunk(tuple(own)), tuple(map(sum, wanted)), tuple(wanted))


def lazy_result(task: Task, source: Source, weight: Weight) -> Any:
    """`weight` is as the user gave it."""
    image, layout = source.array, source.layout
    depths = _widest_halos(task, layout)
    if image.size == 0:
        return image.astype(layout.result_type)
    chunks = list(image.chunks)
    for axis, size in enumerate(layout.shape):
        if axis in layout.space_axes:
            chunks[axis] = ensure_minimum_chunksize(min(depths[axis], size), chunks[axis])
        elif axis not in layout.batch_axes:
            chunks[axis] = (size,)
    blocks = image.rechunk(tuple(chunks))
    weights = _map_in_chunks(source, chunks)
    cut = {axis: depths[axis] for axis in layout.space_axes if len(chunks[axis]) > 1}

    # Dask runs a task on each core, so a task is given one.
    task = replace(task, threads=task.threads or 1)
    chosen, described = None, described_chunks(task, blocks, layout)
    if task.waits_for_shared:
        chosen = shared_parameters(task, blocks, weights, layout)
    elif cut and not task.is_complete:
        chosen = parameters_by_chunk(task, blocks, weights, layout)
    is_empty = _emptiness(blocks, layout) if cut and source.allows_missing else None
    if cut:
        blocks = overlap(blocks, cut, boundary="none", allow_rechunk=False)
        if weights is not None:
            weights = overlap(weights, cut, boundary="none", allow_rechunk=False)
    meta = image._meta.astype(layout.result_type)
    if task.setup.model.term.missing != "keep" and isinstance(meta, np.ma.MaskedArray):
        meta = meta.data
    block = _Block(without_batch(task), layout, cut, weight if isinstance(weight, float) else None)
    inputs = blocks, weights, described, chosen, is_empty
    result = da.map_blocks(block, *inputs, chunks=tuple(chunks), meta=meta)
    if block.has_tally:
        result = with_whole_image_checks(task, result, layout)
    return result.rechunk(image.chunks)


class _Block:
    def __init__(
        self, task: Task, layout: Layout, cut: dict[int, int], weight: float | None
    ) -> None:
        self.__name__ = "gpu_tvden"
        self._task, self._layout, self._cut, self._weight = task, layout, cut, weight
        model = task.setup.model
        #: Whether a call returns a `Tally` beside its pixels.
        self.has_tally = bool(cut) and (model.term != PLAIN or model.psf is not None)

    def __call__(
        self,
        block: Native,
        weights: Native | None,
        chunk: Chunk,
        chosen: Parameters | None,
        is_empty: Native | None,
    ) -> Native | tuple[Native, Tally]:
        layout, images = self._layout, images_in(chunk.box, self._layout)
        task = replace(self._task, given=(chosen or chunk.given).of(len(images)))
        if is_on_gpu(block):
            task = replace(task, devices=(block.device.id,))
        with block.device if is_on_gpu(block) else nullcontext():
            solver = _ChunkSolver(task, layout, self._cut, chunk.box, block, weights)
            if self._weight is not None:
                solver.check_weight(self._weight)
            outcome = solver.solve()
            tally = solver.tally(outcome) if self.has_tally else None
            if is_empty is not None:
                outcome.status[to_host(is_empty).ravel()] = Status.EMPTY
            if any(chunk.box[axis].start for axis in self._cut):
                outcome.doubts = None  # they are about whole images, and the first chunk has them
            finish(task.setup, layout, solver.out, outcome, images if layout.batch_axes else None)
            return (solver.core(), tally) if tally else solver.core()


class _ChunkSolver:
    """`block` is the chunk with its widest halo along the axes that are `cut`."""

    def __init__(
        self,
        task: Task,
        layout: Layout,
        cut: dict[int, int],
        core: Box,
        block: Native,
        weights: Native | None,
    ) -> None:
        self._task, self._layout, self._cut, self._core = task, layout, cut, core
        self._block, self._weights = block, weights
        self._widest = max(cut.values(), default=0)
        self._given = self._window = self._widened(self._widest)
        self._last: Native | None = None
        self._halo = 0

    def _widened(self, halo: int) -> Box:
        return tuple(
            widen((part,), min(halo, self._cut.get(axis, 0)), (size,))[0]
            for axis, (part, size) in enumerate(zip(self._core, self._layout.shape, strict=True))
        )

    def core(self) -> Native:
        """The result, once it is solved."""
        if not self._cut:
            return self.out.array
        return self.out.array[within(self._core, self._window)].copy()

    def check_weight(self, weight: float) -> None:
        """A plain call looks at the middle of the first image, so only that chunk does."""
        layout, part = self._layout, [slice(None)] * len(self._core)
        for axis, (own, given) in enumerate(zip(self._core, self._given, strict=True)):
            middle = layout.shape[axis] // 2 * (axis in layout.space_axes)
            if not own.start <= middle < own.stop:
                return
            if axis in self._cut:
                reach = min(middle - given.start, given.stop - middle)
                part[axis] = slice(middle - given.start - reach, middle - given.start + reach)
        source = self._task.source(self._block[tuple(part)], None, self._core)
        self._task.setup.model.check_weight(weight, source)

    def tally(self, outcome: Outcome) -> Tally:
        """Take from the outcome what can only be judged for whole images."""
        layout = self._layout
        window, core = (
            tuple(box[a] for a in layout.kept_axes) for box in (self._window, self._core)
        )
        f = self._packed(self._block[within(self._window, self._given)])
        f = f.reshape(*f.shape[:2], *(part.stop - part.start for part in window))
        cuts = cut_sides(window, layout.space)
        tally = Tally.of(outcome, f, within(core, window), cuts, self._halo)
        outcome.border_excess = outcome.photons_lost = None
        return tally

    def solve(self) -> Outcome:
        if not self._cut:
            return self._solve_window(self._task)
        # The first solve only gives the second something to be compared with.
        first, widest = self._task.setup.model.first_halo // 2, self._widest
        outcome = with_growing_halo(self._solve_with_halo, first, lambda halo: halo <= widest)
        assert outcome
        return outcome

    def _solve_window(self, task: Task) -> Outcome:
        part = within(self._window, self._given)
        weights = without_channel_axis(part_of(self._weights, part, self._layout), self._layout)
        source = task.source(self._block[part], weights, self._window)
        source.layout.keep_axes(task.axes)
        self.out = Destination(source, None)
        return execute(task, source, self.out)

    def _solve_with_halo(self, halo: int) -> Outcome:
        layout, setup = self._layout, self._task.setup
        allowed, tol = setup.model.seam_tolerances(setup.tol)
        self._halo, self._window = halo, self._widened(halo)
        task = replace(self._task, setup=replace(setup, tol=tol))
        kept = tuple(self._window[axis] for axis in layout.kept_axes)
        outcome = self._solve_window(task.cut(kept, layout.space))
        # Only the seams need the tighter tolerance.
        is_close = (outcome.status == Status.OUT_OF_STEPS) & (outcome.residual <= setup.tol)
        is_empty = outcome.status == Status.EMPTY
        outcome.status[is_close | is_empty] = Status.CONVERGED
        last, self._last = self._last, self._packed(self.core())
        if setup.model.term.missing == "fill" and is_empty.any():
            self._last = None
            outcome.status[is_empty] = Status.SEAMS
            outcome.advice = (
                f"a Dask chunk has no known value within {halo} pixels, so it stays NaN. "
                + _WHOLE_IMAGES
            )
        elif any(self._window[axis] != slice(0, layout.shape[axis]) for axis in self._cut):
            self._test_seams(outcome, last, halo, allowed)
        return outcome

    def _test_seams(self, outcome: Outcome, last: Native | None, halo: int, allowed: float) -> None:
        original = self._packed(self._block[within(self._core, self._given)])
        change = _distances(self._last, original)
        moved = change if last is None else _distances(self._last, last)
        is_moving = (moved > allowed * change) | (last is None)
        if 2 * halo > self._widest:  # this is final, and a failure matters more
            is_moving &= outcome.status == Status.CONVERGED
        outcome.status[is_moving] = Status.SEAMS
        outcome.advice = outcome.advice or (
            f"a Dask chunk still moved by {moved.max():.2g} RMS as its halo grew to {halo} pixels, "
            f"so seams may exceed tol. {_WHOLE_IMAGES}, or pass out= to work in tiles"
        )

    def _packed(self, block: Native) -> Native:
        source = self._task.source(block, None, self._core)
        return source.read(range(source.layout.images), on_host=False)


def _distances(a: Native, b: Native) -> Floats:
    """Missing values count as equal."""
    squares = np.square((a - b).astype(np.float64))
    return np.sqrt(bulk.image_means(np.where(np.isfinite(squares), squares, 0)))
