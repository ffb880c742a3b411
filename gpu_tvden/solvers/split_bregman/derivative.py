"""The derivatives of TV denoising, from its solution alone. No step of the solver is stored.

All that they need is `edges`: ``Du / weight``, which is 0 exactly where the solution is flat. The
Jacobian is symmetric, so the product that ``tangent.cuh`` defines also serves a backward pass.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import FLOAT32, Array, Flags, Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import copy, norms, only, products, scale_each
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.tables import Extremes
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem, WarmStarts
from gpu_tvden.solvers.routing import solve_problem
from gpu_tvden.solvers.scaling import scale_to_one
from gpu_tvden.solvers.split_bregman.warm_start import WarmStart
from gpu_tvden.solvers.stopping.driver import Outcome
from gpu_tvden.solvers.stopping.duality_gap import DEFAULT_MAX_ITER

# The squares of these stay within float32.
_STEEPEST, _FAINTEST = 1e12, 1e-12
# A solution within `tol` misplaces faint edges, which puts the product off by about so many `tol`.
_TOL_PER_TOL = 7
# The product moves about as far between two such checks as it still has to go.
_FIRST_CHECK, _CHECK_GROWTH = 12, 1.25
_NO_RESIDUAL, _LEAST_MAP = 1e-24, 1e-6
_LEAST_TOL = {4: 1e-4, 8: 1e-10}
# Where nearly all of g is averaged away, the tolerance is relative to this share of it.
_LEAST_SHARE = 0.01


def _edges_of_state(
    problem: Problem, kept: WarmStart, isotropic: bool, relative_map: Native | None
) -> Array:
    """The split variable ``d = (t - p) / rho``. Unlike the image, it has exact zeros."""
    backend, grid = problem.backend, problem.grid._replace(images=len(kept.weight))
    _, t = kept.iteration.state.pair(tuple(slice(0, n) for n in grid.shape))
    p = backend.empty(t.shape, t.dtype)
    if relative_map is not None:
        t /= relative_map
    backend.project(grid, t, backend.upload(kept.weight), isotropic, p)
    backend.combine(grid, 1.0, t, -1.0, p, t)
    scale_each(backend, grid, t, 1 / (kept.iteration.penalty.previous * kept.weight), t)
    return t.astype(problem.f.dtype, copy=False)


def _edges_of_image(problem: Problem, u: Array) -> Array:
    """For closed forms and signals, whose flat regions are exactly flat."""
    backend, grid = problem.backend, problem.grid.at_unit_spacing()
    scale = scale_to_one(problem.high - problem.low, u.dtype)
    weight = problem.effective_weight * scale / min(problem.grid.spacing)
    scaled, edges = problem.like_f(), problem.faces()
    scale_each(backend, grid, u, scale, scaled)
    backend.add_gradient(grid, backend.upload(1 / weight.clip(1 / _STEEPEST)), scaled, edges)
    return edges


def _relative_map(problem: Problem) -> Native | None:
    """Return the weight map over its RMS, to broadcast against faces."""
    if not (problem.masked and problem.model.term.has_map):
        return None
    weights: Native = problem.masked.weight_map[:, None, None]
    rms = bulk.each_image(np.where(problem.masked.map_rms, problem.masked.map_rms, 1), weights)
    return np.maximum(weights / rms, _LEAST_MAP)


def solve_with_edges(problem: Problem, method: Method, isotropic: bool) -> tuple[Outcome, Array]:
    """The axes must be in an order that `method` keeps: see `quicker_order`."""
    images = problem.grid.images
    warm_starts = WarmStarts().of_chunk(range(images))
    outcome = solve_problem(replace(problem, warm_starts=warm_starts), method)
    relative_map = _relative_map(problem)
    states = [(chosen, kept) for (chosen, _), kept in warm_starts.kept.items()]
    if len(states) == 1 and len(states[0][0]) == images:
        return outcome, _edges_of_state(problem, states[0][1], isotropic, relative_map)
    edges = _edges_of_image(problem, outcome.image)
    if relative_map is not None:
        edges /= relative_map
    for chosen, kept in states:  # a solve in float64 comes after the one that it replaces
        some = problem.backend.upload(np.array(chosen))
        own_map = None if relative_map is None else relative_map[some]
        edges[some] = _edges_of_state(problem, kept, isotropic, own_map)
    return outcome, edges


class Gradients(NamedTuple):
    image: Array
    weight: Floats
    converged: Flags


class Derivative(NamedTuple):
    backend: Backend
    grid: Grid
    edges: Array
    isotropic: bool
    #: Values: 0 where a bound holds the result, and 1 elsewhere.
    is_free: Native | None = None

    def backward(self, g: Array, weight: Floats, tol: float) -> Gradients:
        """From a loss's gradient at the result. Where that is not finite, neither are these."""
        backend, grid = self.backend, self.grid
        extremes = Extremes._make(backend.extent(grid, g).T)
        peak = np.maximum(extremes.high, extremes.negated_low)
        is_finite = extremes.not_finite == 0
        scale = scale_to_one(np.where(is_finite, peak, 1), FLOAT32)
        scaled = backend.empty(g.shape, g.dtype)
        scale_each(backend, grid, g, scale, scaled)
        tol = max(_TOL_PER_TOL * tol, _LEAST_TOL[g.itemsize])
        v, converged = self._product(scaled, is_finite & (weight > 0), tol)
        by_weight = -self._across_edges(v) / scale / min(grid.spacing)
        scale_each(backend, grid, v, 1 / scale, v)
        return Gradients(v, np.where(is_finite, by_weight, np.nan), converged)

    def forward(self, d_image: Array, d_weight: Floats, weight: Floats, tol: float) -> Gradients:
        """Return the result's tangent as `image`. A change of weight moves f by ``div n``."""
        backend, grid = self.backend, self.grid.at_unit_spacing()
        moved, ones = backend.zeros(d_image.shape, d_image.dtype), np.ones(grid.images)
        backend.add_divergence(grid, 0.0, moved, self._faint_normals(), moved)
        factor = backend.upload(d_weight / _FAINTEST / min(self.grid.spacing))
        backend.combine(grid, backend.upload(ones), d_image, factor, moved, moved)
        return self.backward(moved, weight, tol)

    def _faint_normals(self) -> Array:
        """The unit vector n across each edge, times `_FAINTEST`."""
        backend, edges = self.backend, self.edges
        radii = backend.upload(np.full(self.grid.images, _FAINTEST))
        normals = backend.empty(edges.shape, edges.dtype)
        backend.project(self.grid, edges, radii, self.isotropic, normals)
        return normals

    def _product(self, s: Array, live: Flags, tol: float) -> tuple[Array, Flags]:
        """The Jacobian times `s`, which is overwritten. The images that are not `live` keep `s`."""
        backend, grid, upload = self.backend, self.grid.at_unit_spacing(), self.backend.upload
        problem = self.edges, self.isotropic
        z, d, before = (backend.zeros(self.edges.shape, s.dtype) for _ in range(3))
        self._hold_at_bounds(s)
        v, checked, ones = backend.zeros(s.shape, s.dtype), s.copy(), np.ones(grid.images)
        least_size = _LEAST_SHARE * norms(backend, grid, s)
        residual = backend.tangent_step(grid, *problem, upload(ones), s, d, z, v)
        live, beta = live & (residual > _NO_RESIDUAL), 0 * ones
        # All images share one schedule of checks, so none depends on its batch.
        steps, next_check = 0, _FIRST_CHECK
        while live.any() and steps < DEFAULT_MAX_ITER:
            some, before, d = only(backend, grid, live), d, before
            curvature = backend.tangent_direction(some, *problem, upload(beta), z, before, d, s)
            curvature = curvature - self._hold_at_bounds(s)
            alpha = np.where(live & (curvature > 0), residual / curvature, 0)
            left = backend.tangent_step(some, *problem, upload(alpha), s, d, z, v)
            beta, residual = np.where(live, left / residual, 0), left
            live, steps = live & (residual > _NO_RESIDUAL), steps + 1
            if steps == next_check:
                moved = np.sqrt(products(backend, grid, v, checked).squared_distance)
                live &= moved > tol * np.maximum(norms(backend, grid, v), least_size)
                copy(backend, grid, v, checked)
                next_check = math.ceil(_CHECK_GROWTH * steps)
        return v, ~live

    def _hold_at_bounds(self, s: Native) -> Floats | float:
        """Clear a move of the image where it cannot go. Return the squares that this takes away."""
        if self.is_free is None:
            return 0.0
        held = s - s * self.is_free
        s -= held
        return products(self.backend, self.grid, held, held).dot

    def _slopes(self, v: Array) -> Array:
        """Return ``Dv``, in units of the finest spacing."""
        backend, grid = self.backend, self.grid.at_unit_spacing()
        slopes = backend.zeros(self.edges.shape, v.dtype)
        backend.add_gradient(grid, backend.upload(np.ones(grid.images)), v, slopes)
        return slopes

    def _across_edges(self, v: Array) -> Floats:
        """The sum of ``Dv . n``."""
        normals = self._faint_normals()
        return products(self.backend, self.grid, normals, self._slopes(v)).dot / _FAINTEST

    def by_pixel(self, v: Array) -> tuple[Native, Native]:
        """Return the gradients for each pixel's own weight, and for its log spacings over that.

        `v` is the image's gradient. They are (image, 1, *space) and (image, axis, *space).
        """
        normals: Native = self._faint_normals()
        normals /= _FAINTEST
        along = bulk.summed(normals * self._slopes(v), 2, v.dtype) / min(self.grid.spacing)
        across = bulk.summed(along, 1, v.dtype)[:, None]
        if self.isotropic:  # a change of one axis also turns the normal
            along = 2 * along - bulk.summed(normals * normals, 2, v.dtype) * across
        return -across, along
