"""The two passes of differentiable TV denoising, on NumPy or CuPy arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.api.call import Options, make_task, source_for
from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import Array, Flags, Floats, Native
from gpu_tvden.backends import bulk, requested_name
from gpu_tvden.backends.records import Grid
from gpu_tvden.execution.reporting import ConvergenceWarning, warn_if_unconverged
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.models.tv import TV
from gpu_tvden.solvers.split_bregman.denoising import moved, quicker_order
from gpu_tvden.solvers.split_bregman.derivative import Derivative, solve_with_edges


class Solution(NamedTuple):
    image: Native
    #: One line of values, beside the image. It is all that the backward pass needs.
    edges: Native


class FullGradients(NamedTuple):
    image: Native
    #: Of the batch's shape.
    weight: Floats
    #: Of the image's shape, with a single channel.
    weight_map: Native
    #: For each spatial axis.
    spacing: Floats


class Pass:
    """A whole batch at once, on the image going forward and on its gradient going back."""

    def __init__(self, array: Any, model: TV, options: Options) -> None:
        self._source = source = source_for(array, model, options)
        task = make_task(model, None, source, options, requested_name(options.backend))
        self._isotropic, self._backend = model.isotropic, task.open_backends()[0]
        space, spacing = source.layout.space, task.setup.model.spacing
        self._order = quicker_order(space)
        if self._order:
            spacing = tuple(spacing[axis] for axis in self._order)
        self._setup = replace(task.setup, model=replace(task.setup.model, spacing=spacing))
        self._given, self._images = task.given, range(source.layout.images)

    def _read(self) -> Array:
        return self._ordered(self._source.read(self._images, on_host=self._backend.name != "cuda"))

    def _ordered(self, packed: Native) -> Native:
        values = self._backend.adopt(packed)
        return moved(values, self._order) if self._order else values

    def _written(self, values: Array, like: Source | None = None) -> Native:
        if self._order:
            values = moved(values, tuple(np.argsort(self._order).tolist()))
        out = Destination(like or self._source, None)
        out.write(values, self._images)
        return out.array

    def forward(self) -> Solution:
        setup, source = self._setup, self._source
        with self._backend.activate():
            try:
                problem = setup.problem(self._backend, self._read(), self._given)
            except NotFiniteError:
                source.refuse_non_finite()
            outcome, edges = solve_with_edges(problem, setup.method, self._isotropic)
            image, line = self._written(outcome.image), edges.reshape(-1)
            line = bulk.beside(image, line) if source.on_gpu else to_host(line)
        warn_if_unconverged(source.layout, outcome, setup.tol)
        return Solution(image, line)

    def backward(self, edges: Native, d_weight: Floats | None = None) -> tuple[Native, Floats]:
        """The gradients for the image, and for each image's weight.

        With `d_weight`, the array is the image's tangent, and the first result is the result's.
        """
        backend, setup, weight = self._backend, self._setup, self._given.weight
        assert weight is not None
        with backend.activate():
            g = self._read()
            grid = Grid(len(weight), g.shape[2:], setup.model.spacing)
            edges = backend.adopt(edges).reshape(grid.faces(g.shape[1]))
            derivative = Derivative(backend, grid, edges, self._isotropic)
            if d_weight is None:
                found = derivative.backward(g, weight, setup.tol)
            else:
                found = derivative.forward(g, d_weight.ravel(), weight, setup.tol)
            gradient = self._written(found.image)
        _warn_unless(found.converged)
        return gradient, found.weight.reshape(self._source.layout.batch_shape)

    def full_backward(self, edges: Native, is_free: Native | None) -> FullGradients:
        """As `backward`, with a weight map and bounds. `is_free` marks what no bound holds."""
        backend, layout, weight = self._backend, self._source.layout, self._given.weight
        assert weight is not None
        with backend.activate():
            pixels: Native = self._read()
            g = pixels[:, : layout.channels].copy()
            weights = pixels[:, layout.channels :] if self._source.weight_map else 1.0
            grid = Grid(len(weight), g.shape[2:], self._setup.model.spacing)
            edges = backend.adopt(edges).reshape(grid.faces(g.shape[1]))
            is_free = None if is_free is None else self._ordered(layout.pack(is_free))
            derivative = Derivative(backend, grid, edges, self._isotropic, is_free)
            found = derivative.backward(g, weight, self._setup.tol)
            by_pixel, by_axis = derivative.by_pixel(found.image)
            for_weight = bulk.sums((by_pixel * weights).reshape(len(g), -1))
            for_axes = (
                weight @ bulk.sums((by_axis * weights).reshape(*by_axis.shape[:2], -1))[..., 0]
            )
            for_map = self._written(by_pixel * bulk.each_image(weight, g), self._one_channel())
            for_image = self._written(found.image)
        _warn_unless(found.converged)
        for_spacing = np.zeros(len(layout.shape))
        axes = np.take(layout.kept_axes, self._order or range(len(grid.shape)))
        for_spacing[axes] = for_axes / grid.spacing
        return FullGradients(
            image=for_image,
            weight=for_weight.reshape(layout.batch_shape),
            weight_map=for_map,
            spacing=for_spacing[list(layout.space_axes)],
        )

    def _one_channel(self) -> Source:
        """Return an image that is laid out as a weight map of full size would be."""
        layout, array = self._source.layout, self._source.array.real
        first = (slice(1 if axis == layout.channel_axis else None) for axis in range(array.ndim))
        return Source(array[tuple(first)], layout.channel_axis, layout.batch_axes)


def _warn_unless(converged: Flags) -> None:
    if not converged.all():
        warn("the derivative did not converge; raise tol", ConvergenceWarning)
