"""Solving a batch: each image goes to a closed form or a solver, in the precision that it needs."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import FLOAT64, Flags, Floats
from gpu_tvden.models.problem import Normalised, Problem
from gpu_tvden.models.settings import TV, Blend, Diffusion, is_certified, unit_powers
from gpu_tvden.solvers import (
    blend,
    closed_forms,
    coarse_start,
    fas,
    fixed_point,
    split_bregman,
    stabilized,
)
from gpu_tvden.solvers.catalogue import Solver, default_solver, stiff_images
from gpu_tvden.solvers.certificate import Iteration, Scaled, iterate_to_bound, scalar_if_single
from gpu_tvden.solvers.dual_projection import DualAscent, DualProjection
from gpu_tvden.solvers.fas import FAS
from gpu_tvden.solvers.fixed_point import FixedPoint
from gpu_tvden.solvers.fused import FusedBregman
from gpu_tvden.solvers.outcome import Outcome, Status
from gpu_tvden.solvers.split_bregman import SplitBregman
from gpu_tvden.solvers.stabilized import StabilizedFixedPoint

# This far below its range, the splitting would lose the weight in the rounding of the edges.
FAINT = 1e-11


def _iterate(problem: Problem, solver: Solver | None, stiff: bool, result_size: int) -> Outcome:
    solver = solver or default_solver(problem.model, stiff)
    if is_certified(problem.model):
        assert isinstance(problem.model, TV)
        scaled, isotropic = Scaled.of(problem), problem.model.isotropic
        iteration: Iteration
        if isinstance(solver, DualProjection):
            iteration = DualAscent(solver, scaled, isotropic)
        elif isinstance(solver, SplitBregman) and not split_bregman.is_fused(solver):
            iteration = split_bregman.FixedRhoDenoising(solver, scaled, isotropic)
        elif stiff:
            iteration = coarse_start.started(problem, isotropic)
        else:
            iteration = FusedBregman.cold(scaled, isotropic)
        outcome = iterate_to_bound(scaled, iteration, result_size)
        outcome.image = iteration.finish()
        return outcome

    normalised = Normalised(problem)
    match solver:
        case SplitBregman():
            outcome = split_bregman.deblur(solver, normalised.problem)
        case FixedPoint():
            outcome = fixed_point.run(solver, normalised.problem)
        case StabilizedFixedPoint():
            outcome = stabilized.run(solver, normalised.problem)
        case FAS():
            outcome = fas.run(solver, normalised.problem)
    normalised.restore(outcome.image)
    outcome.weight = problem.weight
    outcome.history[:, :, 1] *= normalised.energy_unit[:, None]
    return outcome


def needs_float64(problem: Problem, peak: Floats, span: Floats) -> Flags:
    """Where float32 would overflow, underflow, or lose a small term beside a large one."""
    model, finest = problem.model, min(problem.grid.spacing)
    if is_certified(model):
        weight = scalar_if_single(problem.weight) / finest
        return (span > 1e5 * weight) | (peak > 1e12 * weight) | (weight > 1e25) | (weight < 1e-25)
    slope = problem.knee ** (1 / unit_powers(model)[1])
    extreme = (peak > 1e30) | (span < 1e-30) | (slope > 1e6 * span)
    extreme |= (slope > 0) & (slope < 1e-6 * span)
    if isinstance(model, TV):
        return extreme | ((slope > 0) & (problem.weight > 2e3 * slope * finest**2))
    return extreme | (isinstance(model, Diffusion) & (problem.weight > 2e3))


def solve_problem(problem: Problem, solver: Solver | None) -> Outcome:
    """Solve every image as if it were alone. `solver` None takes the fastest for each."""
    model, dtype = problem.model, problem.f.dtype
    if isinstance(model, Blend):
        return blend.run(problem, lambda part: solve_problem(part, None))
    high, low, weight = map(scalar_if_single, (problem.high, problem.low, problem.weight))
    peak, span = np.maximum(high, -low), high - low
    kept = closed_forms.is_negligible(model, weight, peak) | (span == 0)
    flat = faint = kept
    if is_certified(model):
        flat = weight >= closed_forms.flattening_weight(problem) * span
        faint = weight < FAINT * min(problem.grid.spacing) * span
    single = dtype != FLOAT64
    wide = needs_float64(problem, peak, span) if single else kept
    stiff = stiff_images(problem, solver)
    special = kept | flat | faint | wide

    def solve_some(chosen: Flags, solver: Solver | None, in_float64: bool) -> None:
        for coarse in False, True:
            indices = np.flatnonzero(chosen & (coarse == (False if stiff is None else stiff)))
            # Halves of a batch in float64 fit in the memory that the whole was given in float32.
            for some in np.array_split(indices, 2) if in_float64 else [indices]:
                if some.size:
                    subset = problem.subset(some, FLOAT64 if in_float64 else dtype)
                    part = _iterate(subset, solver, coarse, dtype.itemsize)
                    outcome.image[problem.backend.upload(some)] = part.image.astype(
                        dtype, copy=False
                    )
                    outcome.take(some, part)

    if np.count_nonzero(special) or (stiff is not None and stiff.any() != stiff.all()):
        outcome = Outcome.blank(problem.like_f(), problem.weight.copy())
        closed_forms.fill_in(problem, outcome, *np.atleast_1d(kept, flat))
        solve_some(~special, solver, in_float64=False)
    else:
        outcome = _iterate(problem, solver, stiff is not None and bool(stiff[0]), dtype.itemsize)
        if not np.count_nonzero(outcome.status):
            return outcome
    if single:
        again = (wide & ~(kept | flat | faint)) | (outcome.status == Status.STALLED)
        solve_some(again, solver, in_float64=True)
    solve_some(faint & ~kept, DualProjection(), in_float64=True)
    return outcome
