"""Starting split Bregman from the solution on coarser grids.

A weight far above the noise makes wide flat regions, in which Gauss-Seidel damps smooth error
slowly. So does a wide hole. Nested iteration removes that error on grids with larger cells.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.per_image import PerImage, any_of, per_image, quotient, where
from gpu_tvden.arrays.types import Array, Flags, HostArray, Native, inside
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.backends.records import Grid
from gpu_tvden.solvers.multigrid.transfer import Transfer
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman.fused import FEWEST_SMALL_PIXELS, FIRST_RHO, FusedBregman
from gpu_tvden.solvers.stopping.duality_gap import iterate_to_bound
from gpu_tvden.solvers.stopping.iterate_change import iterate_to_rest

_FEWEST_PIXELS, _SHORTEST_SIDE = 128 * 128, 16
# Below this the coarse grids cost more than they save.
_LEAST_STIFFNESS = 3.5
# A step on a small grid is cheap beside the cost of a level, so that has to be much stiffer.
_LEAST_SMALL_STIFFNESS = 7.0
_LEAST_RADIUS = 1e-6
# Where the spacings are this uneven, what a coarse grid leaves undone takes far longer on the next.
_UNEVEN = 8
_UNEVEN_TOL, _MOST_UNEVEN_STEPS = 0.005, 1500
# Halving or doubling the first rho's limit moves the work by up to 30%, and the coarse tol by 10%.
_MOST_RHO, _MOST_UNEVEN_RHO = 5, 25
_COARSE_TOL, _MOST_COARSE_STEPS = 0.02, 400
# These let edges cross a wide hole. Doubling the second costs half as much work again.
_HOLE_DOUBLINGS, _PAIRS_PER_DOUBLING, _MOST_PAIRS = 3, 9, 60


def _is_large(grid: Grid) -> bool:
    return math.prod(grid.shape) >= _FEWEST_PIXELS


def _stiffness(problem: Problem) -> PerImage:
    """The weight over the mean step between neighbours."""
    weight = per_image(problem.effective_weight) / min(problem.grid.spacing)
    return quotient(weight, problem.roughness())


def _has_wide_holes(problem: Problem) -> Flags:
    """Whether a box of about 8 pixels a side has no known value, by every second pixel."""
    masked = problem.masked
    if not masked or not masked.has_holes.any() or min(problem.grid.shape) < _SHORTEST_SIDE:
        return np.zeros(problem.grid.images, bool)
    known: Native = masked.known
    near = known[inside([slice(None, None, 2)] * len(problem.grid.shape))] > 0
    for axis in range(2, near.ndim):
        for shift in 1, 2:
            before = (slice(None),) * axis
            near = near[(*before, slice(shift, None))] | near[(*before, slice(-shift))]
    return bulk.counts(~near.reshape(len(near), -1))[:, 0] > 0


def _depth_for_stiffness(problem: Problem) -> PerImage:
    grid, stiffness = problem.grid, _stiffness(problem)
    depth = where(stiffness > _LEAST_STIFFNESS, int(_is_large(grid)), 0)
    shape, level = grid.shape, 0
    while math.prod(shape) >= FEWEST_SMALL_PIXELS:
        if not any_of(is_stiff := stiffness > _LEAST_SMALL_STIFFNESS * 2**level):
            break
        shape, level = tuple((n + 1) // 2 for n in shape), level + 1
        depth = where(is_stiff, level, depth)
    return depth


def wanted(problem: Problem) -> HostArray | None:
    """How many coarse grids each image starts from, at least. None if no image needs one."""
    depth: PerImage = 0
    if math.prod(problem.grid.shape) >= FEWEST_SMALL_PIXELS:
        depth = _depth_for_stiffness(problem)
    if problem.masked:
        depth = np.maximum(_has_wide_holes(problem), depth)
    return np.atleast_1d(depth) if any_of(depth) else None


def _is_uneven(grid: Grid) -> bool:
    return max(grid.spacing) >= _UNEVEN * min(grid.spacing)


def _halved_axes(grid: Grid) -> list[bool]:
    """An axis with a much wider spacing is weakly coupled, so its detail has to stay."""
    return [h < 2 * min(grid.spacing) for h in grid.spacing]


def _coarsened(problem: Problem, transfer: Transfer) -> Problem:
    grid, masked, restricted = problem.grid, problem.masked, transfer.restricted
    f = restricted(problem.f)
    if masked:  # a cell takes the mean of its known pixels, and their share as its strength
        known, total = restricted(masked.known), restricted(problem.f * masked.known)
        f = np.where(known > 0, total / known, f)
        weights = restricted(masked.weight_map[:, None])[:, 0]
        masked = replace(masked, known=known, weight_map=weights)
    return problem.auxiliary(
        grid=transfer.coarse,
        result_type=f.dtype,
        f=f,
        masked=masked,
        tol=_UNEVEN_TOL if _is_uneven(grid) else max(problem.tol, _COARSE_TOL),
        max_iter=_MOST_UNEVEN_STEPS if _is_uneven(grid) else _MOST_COARSE_STEPS,
    )


class _Level(NamedTuple):
    """What the finest grid hands down."""

    depth: int
    least_depth: int
    stiffness: PerImage
    has_wide_holes: Flags

    def coarser(self) -> _Level:
        return self._replace(depth=self.depth + 1, stiffness=self.stiffness / 2)


def started(problem: Problem, isotropic: bool, least_depth: int) -> FusedBregman:
    """The iteration for a problem, at the interpolated solution of the next coarser one."""
    level = _Level(0, least_depth, _stiffness(problem), _has_wide_holes(problem))
    return _started(problem, isotropic, level)


def _started(problem: Problem, isotropic: bool, level: _Level) -> FusedBregman:
    goes_on = problem.masked is not None and min(problem.grid.shape) >= 2 * _SHORTEST_SIDE
    goes_on |= not all(_halved_axes(problem.grid))
    if level.depth >= level.least_depth and not (_is_large(problem.grid) or goes_on):
        iteration = FusedBregman(Scaled.of(problem), isotropic).from_the_image()
    else:
        iteration = _interpolated(problem, isotropic, level)
    # Edges cross a hole slowly, and only while rho is small. Steps are cheap on a coarse grid.
    pairs = min(_PAIRS_PER_DOUBLING * 3**level.depth, _MOST_PAIRS)
    if problem.max_iter and not level.depth:
        pairs = min(pairs, problem.max_iter // (4 * _HOLE_DOUBLINGS))
    if pairs:
        iteration.warm_up(_HOLE_DOUBLINGS * level.has_wide_holes, 2 * pairs)
    return iteration


def _interpolated(problem: Problem, isotropic: bool, level: _Level) -> FusedBregman:
    backend, grid, scaled = problem.backend, problem.grid, Scaled.of(problem)
    transfer = Transfer(backend, grid, _halved_axes(grid))
    u, p = _solve(_coarsened(problem, transfer), isotropic, level.coarser())

    most_rho = _MOST_UNEVEN_RHO if _is_uneven(grid) else _MOST_RHO
    wide, stiffness = level.has_wide_holes, level.stiffness
    iteration = FusedBregman(
        scaled,
        isotropic,
        per_image(np.where(wide, FIRST_RHO, np.clip(0.7 * stiffness, 1, most_rho))),
    )
    part = problem.like_f()
    transfer.spread(grid, u, part)
    backend.combine(grid, 1.0, part, -1.0, problem.f, part)
    scale_each(backend, grid, part, scaled.scale, part)
    iteration.state.put(0, part)
    # Both grids scale their weight to the same number, so p needs no scaling. With t = p, d is 0.
    for axis in range(len(grid.shape)):
        u[...] = p[:, axis]
        transfer.spread_flux(u, axis, part)
        iteration.state.put(1 + axis, part)
    return iteration


def _solve(problem: Problem, isotropic: bool, level: _Level) -> tuple[Array, Array]:
    """A rough solution, and its scaled dual variable."""
    backend, grid, scaled = problem.backend, problem.grid, Scaled.of(problem)
    iteration = _started(problem, isotropic, level)
    if problem.masked:
        iterate_to_rest(scaled, iteration)
    else:
        iterate_to_bound(scaled, iteration)
    e, t = iteration.state.pair(tuple(slice(0, n) for n in grid.shape))
    scale_each(backend, grid, e, 1 / scaled.scale, e)
    backend.combine(grid, 1.0, problem.f, 1.0, e, e)
    weight = backend.upload(scaled.map_weight)
    if problem.masked is None:
        backend.project(grid, t, weight, isotropic, t)
        return e, t
    # Projecting t over the map, and multiplying back, projects it onto balls of the map's radius.
    radii: Native = problem.masked.weight_map[:, None, None]
    least = bulk.each_image(_LEAST_RADIUS * scaled.weight / scaled.map_weight, radii)
    t = t / np.maximum(radii, least)
    backend.project(grid, t, weight, isotropic, t)
    return e, t * radii
