"""Choosing parameters inside a Dask graph, from the same samples that an eager call reads.

Each function returns a Dask array whose chunks are `Parameters`. It broadcasts against the image.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.sampling import Place, Samples, batch_places, sample_boxes, sample_pixels
from gpu_tvden.arrays.source import Source
from gpu_tvden.arrays.types import Box, HostArray, Native, inside
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.scale.task import Task
from gpu_tvden.scale.tiling import within

#: The number of a sample tile, a box within it, and the pixels there.
_Piece: TypeAlias = tuple[int, Box, HostArray]


def images_in(chunk: Box, layout: Layout) -> HostArray:
    """The places of a chunk's images in the flattened batch."""
    places = np.zeros(1, np.intp)
    for axis in layout.batch_axes:
        along = np.arange(chunk[axis].start, chunk[axis].stop)
        places = np.add.outer(places * layout.shape[axis], along).ravel()
    return places


def _packed(layout: Layout, block: Native) -> HostArray:
    """A part of the image, in the working layout of the whole."""
    source = Source(block, layout.channel_axis, layout.batch_axes)
    pixels = source.read_finite(range(source.layout.images))
    return pixels.reshape(*pixels.shape[:2], *(block.shape[axis] for axis in layout.kept_axes))


def _as_array(name: str, graph: dict[Any, Any], counts: list[int], needs: list[Any]) -> Any:
    layers = HighLevelGraph.from_collections(name, graph, dependencies=needs)
    chunks = tuple((1,) * count for count in counts)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(counts), object))


def _choose_shared(task: Task, layout: Layout, places: list[Place], *blocks: Native) -> Parameters:
    samples = Samples.of_places([_packed(layout, block) for block in blocks], places, layout.space)
    return task.chooser.choose_shared(task.open_backends()[0], samples, task.given)


def shared_parameters(task: Task, image: Any, layout: Layout) -> Any:
    """One chunk, which holds the parameters of a single image."""
    places = batch_places(layout.images, layout.space, sample_pixels(layout.channels))
    parts = [image[part].rechunk(-1) for place in places for part, _ in layout.blocks(*place)]
    choose = partial(_choose_shared, task, layout, places)
    name, first = "gpu_tvden-shared-" + tokenize(image, choose), (0,) * image.ndim
    graph = {(name, *first): (choose, *((part.name, *first) for part in parts))}
    return _as_array(name, graph, [1] * image.ndim, parts)


@dataclass
class _Sampler:
    task: Task
    layout: Layout
    boxes: list[Box]

    def pieces(self, chunk: Box, block: Native) -> list[_Piece]:
        """What one chunk holds of the sample tiles."""
        layout, pieces = self.layout, []
        held = tuple(chunk[axis] for axis in layout.kept_axes)
        for tile, box in enumerate(self.boxes):
            ends = zip(box, held, strict=True)
            common = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in ends)
            if all(part.start < part.stop for part in common):
                selection = [slice(None)] * block.ndim
                for axis, part in zip(layout.kept_axes, within(common, held), strict=True):
                    selection[axis] = part
                pixels = _packed(layout, block[tuple(selection)]).copy()
                pieces.append((tile, within(common, box), pixels))
        return pieces

    def choose(self, chunk: Box, *found: list[_Piece]) -> Parameters:
        """The parameters of a chunk's images, from the pieces in all chunks through them."""
        layout, images = self.layout, images_in(chunk, self.layout)
        shape = len(images), layout.channels, *(part.stop - part.start for part in self.boxes[0])
        tiles = [np.empty(shape, layout.dtype) for _ in self.boxes]
        for pieces in found:
            for tile, box, pixels in pieces:
                tiles[tile][inside(box)] = pixels
        samples = Samples.of(tiles, self.boxes, layout.space)
        backend = self.task.open_backends()[0]
        with backend.activate():
            return self.task.chooser.choose(backend, samples, self.task.given.take(images))


def parameters_by_chunk(task: Task, image: Any, layout: Layout, edges: list[list[int]]) -> Any:
    """One chunk for each chunk of the batch. `edges` lists the chunks' bounds along each axis."""
    sampler = _Sampler(task, layout, sample_boxes(layout.space, sample_pixels(layout.channels)))
    name = "gpu_tvden-parameters-" + tokenize(image, sampler)
    graph: dict[Any, tuple[Callable[..., object], *tuple[Any, ...]]] = {}
    for place in product(*map(range, image.numblocks)):
        chunk = tuple(slice(*ends[i : i + 2]) for ends, i in zip(edges, place, strict=True))
        key = (name + "-pieces", *place)
        graph[key] = partial(sampler.pieces, chunk), (image.name, *place)
        group = (name, *(i * (axis in layout.batch_axes) for axis, i in enumerate(place)))
        graph[group] = (*graph.get(group, (partial(sampler.choose, chunk),)), key)
    counts = [n if axis in layout.batch_axes else 1 for axis, n in enumerate(image.numblocks)]
    return _as_array(name, graph, counts, [image])
