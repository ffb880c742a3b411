"""Running a task within its memory budget: at once, in chunks or in tiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import named, setting
from gpu_tvden.backends import best_on_host, blocks, requested_name, warn_of_fallback
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.execution.chunks import ImageTooLargeError, Stream
from gpu_tvden.execution.reporting import ProgressTotal
from gpu_tvden.execution.task import Task
from gpu_tvden.execution.transfers import Transfers
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.noise.placement import FEWEST_BLOCKS
from gpu_tvden.solvers.stopping.driver import Outcome

_SAFE_SHARE = 0.5
_ALWAYS_FITS, _VALUES_THAT_ALWAYS_FIT = 64e6, 1 << 12
# What the noise network holds for each value of its blocks.
_NETWORK_BYTES = 36
# Nothing hides the way in of the first chunk, or the way out of the last.
_CHUNKS_TO_OVERLAP = 8


def _budget(task: Task, backend: Backend, wanted: float) -> float:
    if task.memory is not None:
        return task.memory
    if wanted <= _ALWAYS_FITS:
        return _ALWAYS_FITS
    return _SAFE_SHARE * backend.free_bytes()


def _values_of_work(task: Task, layout: Layout) -> int:
    """The noise network reads a few blocks of even the smallest image."""
    least = 0 if task.is_complete else layout.channels * FEWEST_BLOCKS * blocks.VALUES
    return max(layout.values, least)


def _bytes_per_image(task: Task, layout: Layout, backend: Backend) -> float:
    size, needed = (
        layout.values * layout.dtype.itemsize,
        task.bytes_for(layout.space, layout, backend),
    )
    if task.may_search and layout.values < 1 << 20:
        # A search solves each image beside a perturbed copy. The noise network needs less.
        needed = 2 * needed + size * (11 + task.setup.method.choosing_arrays)
        needed += _NETWORK_BYTES * (_values_of_work(task, layout) - layout.values)
    if layout.images > 1:
        needed += (
            size * 2 * backend.lanes * (1 + task.setup.model.term.has_map)
        )  # chunks on their way
    return needed


def _empty_outcome(task: Task, images: int, backend: str) -> Outcome:
    weight = np.zeros(images) if task.given.weight is None else task.given.weight
    outcome = Outcome.blank(None, weight)
    outcome.error_bound = task.setup.model.bound_if_unchanged(weight, np.zeros(images, bool))
    outcome.noise_sigma, outcome.backend = np.zeros(images), backend
    return outcome


def _workers(
    backends: list[Backend], task: Task, source: Source, out: Destination, needed: float
) -> tuple[list[tuple[Backend, int]], float]:
    """The back ends that can hold an image, with the size of their chunks, and the best budget."""
    layout, first = source.layout, backends[0]
    if layout.images == 1 and needed <= _ALWAYS_FITS and task.memory is None:
        return [(first, 1)], _ALWAYS_FITS
    share = -(-layout.images // len(backends))
    values, most = _values_of_work(task, layout), first.chunk_values
    if not (source.on_gpu and out.on_gpu):
        most = min(most, max(share * values // _CHUNKS_TO_OVERLAP, first.least_chunk_values))
    preferred = min(share, max(most // values, 1))
    budgets = [_budget(task, each, preferred * needed) for each in backends]
    sizes = [min(preferred, int(budget // needed)) for budget in budgets]
    return [(each, size) for each, size in zip(backends, sizes, strict=True) if size], max(budgets)


def _prepared(task: Task, source: Source, backends: list[Backend]) -> tuple[Task, Backend, float]:
    """With a shared weight chosen. Also the back end with most room, and the bytes of an image."""
    layout, backend = source.layout, backends[0]
    if len(backends) > 1:
        backend = max(backends, key=lambda each: each.free_bytes())
    if task.waits_for_shared:
        sample_size = task.setup.model.sample_size(layout.channels)
        pooled = source.read_pooled(backend.name != "cuda", sample_size)
        shared = task.chooser.choose_shared(backend, pooled, task.given)
        task = replace(task, given=shared.repeated(layout.images))
    if layout.images == 1 and layout.values <= _VALUES_THAT_ALWAYS_FIT and task.memory is None:
        return task, backend, 0.0
    needed = _bytes_per_image(task, layout, backend)
    if task.warm_starts and not task.warm_starts.earlier:
        all_states = needed * layout.images
        if all_states > sum(_budget(task, each, all_states) for each in backends):
            task = replace(task, warm_starts=None)
    return task, backend, needed


def execute(
    task: Task,
    source: Source,
    out: Destination,
    progress: ProgressTotal | None = None,
    history: bool = False,
) -> Outcome:
    """Write the pixels to `out`, and return each image's convergence data."""
    backends, layout, outcome = task.open_backends(), source.layout, None
    try:
        if layout.images * layout.values == 0:
            out.allocate()
            return _empty_outcome(task, layout.images, backends[0].name)
        planned, backend, needed = _prepared(task, source, backends)
        workers, budget = _workers(backends, planned, source, out, needed)
        cause = "" if workers else f"the budget is {budget:,.0f}"
        try:
            if workers and layout.images == 1:
                outcome = _solve_whole(planned, source, out, backend, progress)
            elif workers:
                outcome = Stream(planned, source, out, progress, history).run(workers)
        except ImageTooLargeError as error:
            cause = f"memory ran out ({error})"
        if workers and cause:
            # Only now is the memory free: the error's traceback held the attempt's arrays.
            needed = _bytes_per_image(planned, layout, backend)
            budget = min(budget, needed / 2, _SAFE_SHARE * backend.free_bytes())
        if cause:
            _refuse_unless_tileable(task, layout, needed, cause)
            outcome = _solve_in_tiles(planned, source, out, backend, budget, progress)
    except NotFiniteError:
        source.refuse_non_finite()
    except MemoryError as error:
        if backends[0].name != "cuda" or source.on_gpu or requested_name(task.backend) != "auto":
            raise
        warn_of_fallback("cuda", MemoryError(error))
    finally:
        if not (source.on_gpu or task.warm_starts):  # other libraries could not use it
            for each in backends:
                each.release()
    if outcome is None:
        on_host = replace(task, backend=best_on_host(), devices=None)
        return execute(on_host, source, out, progress, history)
    outcome.backend = backends[0].name
    return outcome


def _refuse_unless_tileable(task: Task, layout: Layout, needed: float, cause: str) -> None:
    if task.start or task.watcher:
        raise MemoryError(
            f"one image of shape {layout.space} needs about {needed:,.0f} bytes, but {cause}. "
            "Raise memory=, or leave out start and callback, which need it whole"
        )
    if not task.setup.method.can_tile:
        raise MemoryError(
            f"one image of shape {layout.space} needs about {needed:,.0f} bytes, but {cause}. "
            f"Raise {setting('memory')}, or use {named('batch_axis')}. Only the blend, "
            "deconvolution, and TV with beta=0 and its default solver, can be tiled"
        )


def _solve_whole(
    task: Task, source: Source, out: Destination, backend: Backend, progress: ProgressTotal | None
) -> Outcome:
    images = range(1)
    try:
        with backend.activate():
            if backend.name == "cuda":
                f = Transfers(source, out, backend).arrival(images)()()
            else:
                f = source.read(images)
            outcome = task.solve(backend, f, images, progress.part(1.0) if progress else None)
            del f
            out.write(outcome.image, images)
            outcome.image = None
    except MemoryError as error:
        raise ImageTooLargeError(str(error)) from error.with_traceback(None)
    return outcome


def _solve_in_tiles(
    task: Task,
    source: Source,
    out: Destination,
    backend: Backend,
    budget: float,
    progress: ProgressTotal | None,
) -> Outcome:
    from gpu_tvden.execution.certified_tiles import tiled_image

    images = source.layout.images
    out.allocate()
    outcome = Outcome.blank(None, np.zeros(images))
    with backend.activate():
        for image in range(images):
            report = progress.part(1 / images) if progress else None
            tiled = tiled_image(task, source, out, backend, image, budget=budget, report=report)
            part = tiled.solve()
            part.note(tiled.parameters)
            outcome.take(slice(image, image + 1), part)
    return outcome
