"""The two passes of differentiable TV denoising, on NumPy or CuPy arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.api.call import Options, make_task, source_for
from gpu_tvden.arrays.access import Destination
from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import Array, Floats, Native
from gpu_tvden.backends import requested_name
from gpu_tvden.backends.bulk import beside
from gpu_tvden.backends.protocol import Grid
from gpu_tvden.execution.reporting import ConvergenceWarning, warn_if_unconverged
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.models.tv import TV
from gpu_tvden.solvers.split_bregman.denoising import moved, quicker_order
from gpu_tvden.solvers.split_bregman.derivative import Derivative, solve_with_edges


class Solution(NamedTuple):
    image: Native
    #: One line of values, beside the image. It is all that the backward pass needs.
    edges: Native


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
        on_host = self._backend.name != "cuda"
        values = self._backend.adopt(self._source.read(self._images, on_host=on_host))
        return moved(values, self._order) if self._order else values

    def _written(self, values: Array) -> Native:
        if self._order:
            values = moved(values, tuple(np.argsort(self._order).tolist()))
        out = Destination(self._source, None)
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
            line = beside(image, line) if source.on_gpu else to_host(line)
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
        if not found.converged.all():
            warn("the derivative did not converge; raise tol", ConvergenceWarning)
        return gradient, found.weight.reshape(self._source.layout.batch_shape)
