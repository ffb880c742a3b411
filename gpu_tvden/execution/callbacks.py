"""The `start` and the `callback` of `solve`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.types import Array, Native
from gpu_tvden.backends import bulk
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.stopping.driver import Column


class Iterate(NamedTuple):
    """What a `callback` is given. The figures are those of `History`."""

    #: A copy, in the input's units and order of axes, and without any batch axis.
    image: Any
    iteration: int
    energy: float
    residual: float
    seconds: float
    #: Its place in the batch.
    place: tuple[int, ...]


class CallbackError(Exception):
    """Carries a callback's exception past the handlers that would take it for our own."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error


def start_for(start: Any, source: Source) -> Source:
    layout = source.layout
    if np.shape(start) != layout.shape:
        raise ValueError(f"start has shape {np.shape(start)}, but the image has {layout.shape}")
    opened = Source(start, layout.channel_axis, layout.batch_axes, allows_missing=True)
    if opened.layout.is_complex != layout.is_complex:
        raise TypeError("start must be complex if the image is, and otherwise real")
    return opened


def read_start(start: Source, images: range, some: Any, problem: Problem) -> Native:
    """For `some` of these images. It may have holes where the problem has."""
    backend = problem.backend
    pixels: Native = start.read(images, on_host=backend.name != "cuda")
    pixels = backend.upload(pixels) if isinstance(pixels, np.ndarray) else pixels
    pixels = pixels[backend.upload(some)].astype(problem.f.dtype)
    is_lacking: Native = ~np.isfinite(pixels)
    data: Native = problem.f
    known: Native = problem.masked.known if problem.masked else 1
    if bulk.any_of(is_lacking & (known > 0)):
        raise ValueError("start has NaN, infinite or masked values where the image has none")
    return np.where(is_lacking, data, pixels)


class Watcher(NamedTuple):
    callback: Callable[[Iterate], object]
    source: Source

    def of_image(self, image: int, problem: Problem) -> Callable[[list[float], Array], None]:
        layout = self.source.layout
        place = tuple(map(int, np.unravel_index(image, layout.batch_shape or 1)))
        selection = next(layout.blocks(range(image, image + 1), None))[0]

        def watch(row: list[float], pixels: Native) -> None:
            if not self.source.on_gpu:
                pixels = problem.backend.download(pixels)
            shown = layout.unpack(pixels.astype(layout.dtype, copy=False), selection)
            iterate = Iterate(
                shown.squeeze(layout.batch_axes),
                int(row[Column.ITERATION]),
                row[Column.ENERGY],
                row[Column.RESIDUAL],
                row[Column.SECONDS],
                place[: len(layout.batch_shape)],
            )
            try:
                self.callback(iterate)
            except Exception as error:
                raise CallbackError(error) from None

        return watch
