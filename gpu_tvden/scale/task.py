"""One validated call, apart from its pixels. It can be pickled and sent to a worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.layout import Axes
from gpu_tvden.arrays.sampling import sample_boxes
from gpu_tvden.arrays.types import Array, Box, Floats, HostArray
from gpu_tvden.backends.protocol import Backend, Grid
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.settings import Model
from gpu_tvden.solvers.catalogue import Solver


class NotFiniteError(Exception):
    """A block has NaN or infinite values. Whoever holds the whole image says where."""


@dataclass
class Task:
    model: Model
    solver: Solver | None
    channel_axis: int | None
    batch_axis: Axes
    #: Over the spatial axes that are longer than 1.
    spacing: tuple[float, ...]
    psf: HostArray | None
    tol: float
    max_iter: int | None
    backend: str
    threads: int | None
    memory: float | None
    devices: tuple[int, ...] | None
    #: One per image of the flattened batch, or None to have `tune` choose.
    weight: Floats | None
    knee: Floats | None
    noise_sigma: Floats | None
    #: Takes samples of shape (image, tile, channel, *space), and returns weights and knees.
    tune: Callable[[Task, Backend, HostArray, range], tuple[Floats, Floats]]

    def parameters(
        self,
        backend: Backend,
        space: tuple[int, ...],
        read: Callable[[Box], HostArray],
        images: range,
    ) -> tuple[Floats, Floats]:
        """The weights and knees of some images, whose pixels `read` can fetch if needed."""
        if self.weight is not None and self.knee is not None:
            return self.weight[images.start : images.stop], self.knee[images.start : images.stop]
        samples = np.stack([read(box) for box in sample_boxes(space)], axis=1)
        if not np.isfinite(samples).all():
            raise NotFiniteError
        return self.tune(self, backend, samples, images)

    def problem(self, backend: Backend, f: Array, weight: Floats, knee: Floats) -> Problem:
        grid = Grid(f.shape[0], f.shape[2:], self.spacing)
        high, depth, broken = backend.extent(grid, f).T
        if np.count_nonzero(broken):
            raise NotFiniteError
        settings = self.tol, self.max_iter, self.psf
        return Problem(backend, grid, f, self.model, weight, knee, -depth, high, *settings)
