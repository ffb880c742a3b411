"""One validated call, apart from its pixels. It can be pickled and sent to a worker."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.layout import Axes
from gpu_tvden.arrays.sampling import Samples, sample_boxes, sample_pixels
from gpu_tvden.arrays.types import Array, Box, HostArray
from gpu_tvden.backends.protocol import Backend, Grid
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.settings import Model
from gpu_tvden.noise.model import NoiseModel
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
    #: For the images of the flattened batch. `tune` chooses what is left open.
    given: Parameters
    noise: NoiseModel | None
    tune: Callable[[Task, Backend, Samples, Parameters], Parameters]

    @property
    def rule(self) -> str | None:
        """How the weight is chosen, or None if it was given."""
        return self.model.weight if isinstance(self.model.weight, str) else None

    @property
    def waits_for_shared(self) -> bool:
        return self.given.weight is None and self.rule == "shared"

    def parameters(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        read: Callable[[Box], HostArray],
        images: range,
    ) -> Parameters:
        """Those of some images of shape (channel, *space). `read` fetches pixels if needed."""
        given = self.given
        if given.weight is None or len(given.weight) != len(images):
            given = given.take(slice(images.start, images.stop))
        if given.is_complete:
            return given
        boxes = sample_boxes(shape[1:], sample_pixels(shape[0]))
        samples = Samples.of([read(box) for box in boxes], boxes, shape[1:])
        if not np.isfinite(samples.values).all():
            raise NotFiniteError
        return self.tune(self, backend, samples, given)

    def shared_parameters(self, backend: Backend, pooled: Samples) -> Parameters:
        """Those of the one image that a batch's `pooled` samples make."""
        sigma = self.given.noise_sigma
        if sigma is not None:
            sigma = np.array([math.hypot(*sigma) / math.sqrt(len(sigma))])
        given = replace(self.given.take(slice(1)), noise_sigma=sigma)
        with backend.activate():
            return self.tune(self, backend, pooled, given)

    def problem(self, backend: Backend, f: Array, parameters: Parameters) -> Problem:
        assert parameters.weight is not None and parameters.knee is not None
        grid = Grid(f.shape[0], f.shape[2:], self.spacing)
        high, depth, broken = backend.extent(grid, f).T
        if np.count_nonzero(broken):
            raise NotFiniteError
        return Problem(
            backend=backend,
            grid=grid,
            f=f,
            model=self.model,
            weight=parameters.weight,
            knee=parameters.knee,
            extra=parameters.extra,
            low=-depth,
            high=high,
            tol=self.tol,
            max_iter=self.max_iter,
            psf=self.psf,
        )
