"""Choosing parameters inside a Dask graph, from the same samples that an eager call reads.

Each function returns a Dask array whose chunks are single objects. It broadcasts against the image.
A task carries its whole closure to its worker, so none holds more than its own chunk's share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, product, zip_longest
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.sampling import Place, Samples, batch_places, sample_boxes
from gpu_tvden.arrays.types import Box, HostArray, Native, inside
from gpu_tvden.execution.task import Task
from gpu_tvden.execution.tiling import within
from gpu_tvden.solvers.problem import Parameters

#: The number of a sample tile, a box within it, and the pixels there.
_Piece: TypeAlias = tuple[int, Box, HostArray]


def images_in(chunk: Box, layout: Layout) -> HostArray:
    """The places of a chunk's images in the flattened batch."""
    places = np.zeros(1, np.intp)
    for axis in layout.batch_axes:
        along = np.arange(chunk[axis].start, chunk[axis].stop)
        places = np.add.outer(places * layout.shape[axis], along).ravel()
    return places


@dataclass
class Chunk:
    """What a task is told: where its chunk lies, and what the user gave for those images."""

    box: Box
    given: Parameters


def without_batch(task: Task) -> Task:
    """Drop each image's parameters. The task still says which are open."""
    return replace(task, given=task.given.take(np.zeros(0, np.intp)))


def chunks_of(task: Task, image: Any, layout: Layout) -> Iterator[tuple[tuple[int, ...], Chunk]]:
    edges = [[0, *accumulate(sizes)] for sizes in image.chunks]
    for place in product(*map(range, image.numblocks)):
        box = tuple(slice(*ends[i : i + 2]) for ends, i in zip(edges, place, strict=True))
        yield place, Chunk(box, task.given.take(images_in(box, layout)).compact())


def described_chunks(task: Task, image: Any, layout: Layout) -> Any:
    """A `Chunk` for each of the image's."""
    name = "gpu_tvden-chunks-" + tokenize(image.chunks, layout.batch_axes, vars(task.given))
    graph = {(name, *place): chunk for place, chunk in chunks_of(task, image, layout)}
    return _as_array(name, graph, list(image.numblocks), [])


def _packed(
    task: Task, layout: Layout, place: Box, block: Native, weights: Native | None
) -> HostArray:
    """A part of the image, in the working layout of the whole."""
    source = task.source(block, without_channel_axis(weights, layout), place)
    pixels = source.read(range(source.layout.images))
    if not source.is_sound(pixels):
        source.refuse_non_finite()
    return pixels.reshape(*pixels.shape[:2], *(block.shape[axis] for axis in layout.kept_axes))


def without_channel_axis(weights: Native | None, layout: Layout) -> Native | None:
    """In the graph, a weight map has all the image's axes, so that their chunks pair up."""
    if weights is None or layout.channel_axis is None:
        return weights
    return weights.squeeze(layout.channel_axis)


def part_of(array: Any, selection: Sequence[slice], layout: Layout) -> Any:
    """Of the image or its weight map, with whatever channels that has."""
    if array is None:
        return None
    axes = layout.batch_axes + layout.space_axes
    return array[
        tuple(part if axis in axes else slice(None) for axis, part in enumerate(selection))
    ]


def _as_array(name: str, graph: dict[Any, Any], counts: list[int], needs: list[Any]) -> Any:
    layers = HighLevelGraph.from_collections(name, graph, dependencies=needs)
    chunks = tuple((1,) * count for count in counts)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(counts), object))


def _selections(layout: Layout, places: list[Place]) -> list[Box]:
    return [selection for place in places for selection, _ in layout.blocks(*place)]


def _choose_shared(
    task: Task, layout: Layout, places: list[Place], blocks: list[Native], weights: list[Native]
) -> Parameters:
    parts = zip_longest(_selections(layout, places), blocks, weights)
    runs = [_packed(task, layout, *part) for part in parts]
    samples = Samples.of_places(runs, places, layout.space)
    return task.chooser.choose_shared(task.open_backends()[0], samples, task.given)


def shared_parameters(task: Task, image: Any, weights: Any, layout: Layout) -> Any:
    """One chunk, which holds the parameters of a single image."""
    places = batch_places(
        layout.images, layout.space, *task.setup.model.sample_size(layout.channels)
    )
    selections = _selections(layout, places)
    parts = [
        [
            part_of(array, selection, layout).rechunk(-1)
            for selection in selections
            if array is not None
        ]
        for array in (image, weights)
    ]
    choose = partial(_choose_shared, replace(task, given=task.given.compact()), layout, places)
    name, first = "gpu_tvden-shared-" + tokenize(image, weights, choose), (0,) * image.ndim
    graph = {(name, *first): (choose, *([(part.name, *first) for part in some] for some in parts))}
    return _as_array(name, graph, [1] * image.ndim, parts[0] + parts[1])


@dataclass
class _Sampler:
    task: Task
    layout: Layout
    boxes: list[Box]

    def pieces(self, chunk: Box, block: Native, weights: Native | None = None) -> list[_Piece]:
        """What one chunk holds of the sample tiles."""
        layout, pieces = self.layout, []
        held = tuple(chunk[axis] for axis in layout.kept_axes)
        for tile, box in enumerate(self.boxes):
            ends = zip(box, held, strict=True)
            common = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in ends)
            if all(part.start < part.stop for part in common):
                place = list(chunk)
                for axis, part in zip(layout.kept_axes, common, strict=True):
                    place[axis] = part
                selection = within(tuple(place), chunk)
                parts = (part_of(array, selection, layout) for array in (block, weights))
                pixels = _packed(self.task, layout, tuple(place), *parts).copy()
                pieces.append((tile, within(common, box), pixels))
        return pieces

    def choose(self, chunk: Chunk, *found: list[_Piece]) -> Parameters:
        """The parameters of a chunk's images, from the pieces in all chunks through them."""
        layout, images = self.layout, images_in(chunk.box, self.layout)
        planes = layout.channels + self.task.setup.model.term.has_map
        shape = len(images), planes, *(part.stop - part.start for part in self.boxes[0])
        tiles = [np.empty(shape, layout.dtype) for _ in self.boxes]
        for pieces in found:
            for tile, box, pixels in pieces:
                tiles[tile][inside(box)] = pixels
        samples = Samples.of(tiles, self.boxes, layout.space)
        backend = self.task.open_backends()[0]
        with backend.activate():
            return self.task.chooser.choose(backend, samples, chunk.given.of(len(images)))


def parameters_by_chunk(task: Task, image: Any, weights: Any, layout: Layout) -> Any:
    """One chunk for each chunk of the batch."""
    size = task.setup.model.sample_size(layout.channels)
    sampler = _Sampler(without_batch(task), layout, sample_boxes(layout.space, *size))
    name = "gpu_tvden-parameters-" + tokenize(image, weights, sampler, vars(task.given))
    inputs = [image] if weights is None else [image, weights]
    graph: dict[Any, tuple[Callable[..., object], *tuple[Any, ...]]] = {}
    for place, chunk in chunks_of(task, image, layout):
        key = (name + "-pieces", *place)
        graph[key] = partial(sampler.pieces, chunk.box), *((array.name, *place) for array in inputs)
        group = (name, *(i * (axis in layout.batch_axes) for axis, i in enumerate(place)))
        graph[group] = (*graph.get(group, (partial(sampler.choose, chunk),)), key)
    counts = [n if axis in layout.batch_axes else 1 for axis, n in enumerate(image.numblocks)]
    return _as_array(name, graph, counts, inputs)
