"""Starting split Bregman from the solution on coarser grids.

A weight far above the noise makes wide flat regions, and red-black sweeps carry news across them
slowly. A grid with cells twice as large does that work at a fraction of the cost.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.backends.protocol import Grid
from gpu_tvden.models import maps
from gpu_tvden.models.problem import Problem
from gpu_tvden.multigrid.transfer import Transfer
from gpu_tvden.solvers.certificate import Scaled, iterate_to_bound
from gpu_tvden.solvers.fused import FusedBregman

_FEWEST_PIXELS, _SHORTEST_SIDE = 128 * 128, 16
# Below this the coarse grids cost more than they save.
_LEAST_STIFFNESS = 3.5
_COARSE_TOL, _MOST_COARSE_STEPS = 0.02, 400


def _is_large(grid: Grid) -> bool:
    return min(grid.shape) >= _SHORTEST_SIDE and math.prod(grid.shape) >= _FEWEST_PIXELS


def _stiffness(problem: Problem) -> Floats:
    """The weight over the mean step between neighbours, from a sample of them."""
    step = problem.backend.roughness(problem.grid, problem.f, stride=problem.values // 2048 | 1)
    step *= np.sqrt(problem.f.shape[1])
    return problem.weight / problem.grid.spacing[-1] / step


def wanted(problem: Problem) -> Flags | None:
    if problem.values < _FEWEST_PIXELS or not _is_large(problem.grid):
        return None
    return _stiffness(problem) > _LEAST_STIFFNESS


def started(problem: Problem, isotropic: bool, stiffness: Floats | None = None) -> FusedBregman:
    """The iteration for a problem, at the interpolated solution of the next coarser one."""
    backend, grid, scaled = problem.backend, problem.grid, Scaled.of(problem)
    if not _is_large(grid):
        return FusedBregman.cold(scaled, isotropic)
    if stiffness is None:
        stiffness = _stiffness(problem)
    transfer = Transfer(problem)
    f = transfer.coarse_values()
    transfer.restrict(transfer.coarse, problem.f, f)
    coarse = replace(
        problem,
        grid=transfer.coarse,
        f=f,
        tol=max(problem.tol, _COARSE_TOL),
        max_iter=_MOST_COARSE_STEPS,
        report=None,
    )
    u, p = _solve(coarse, isotropic, stiffness / 2)
    del coarse, f

    iteration = FusedBregman(scaled, isotropic, np.clip(0.7 * stiffness, 1, 12))
    part = problem.like_f()
    backend.resampler([maps.repetition(n) for n in grid.shape])(grid, u, part)
    backend.combine(grid, 1.0, part, -1.0, problem.f, part)
    scale_each(backend, grid, part, scaled.scale, part)
    iteration.state.put(0, part)
    # Both grids scale their weight to the same number, so p needs no scaling. With t = p, d is 0.
    for axis in range(len(grid.shape)):
        each = [maps.repetition(n) for n in grid.shape]
        each[axis] = maps.flux(grid.shape[axis])
        u[...] = p[:, axis]
        backend.resampler(each)(grid, u, part)
        iteration.state.put(1 + axis, part)
    return iteration


def _solve(problem: Problem, isotropic: bool, stiffness: Floats) -> tuple[Array, Array]:
    """A rough solution, and its scaled dual variable."""
    backend, grid, scaled = problem.backend, problem.grid, Scaled.of(problem)
    iteration = started(problem, isotropic, stiffness)
    iterate_to_bound(scaled, iteration, problem.f.itemsize)
    e, t = iteration.state.pair(tuple(slice(0, n) for n in grid.shape))
    scale_each(backend, grid, e, 1 / scaled.scale, e)
    backend.combine(grid, 1.0, problem.f, 1.0, e, e)
    backend.project(grid, t, backend.upload(scaled.weight), isotropic, t)
    return e, t
