"""The taut string: exact TV denoising of signals in linear time, and still with a bound."""

from __future__ import annotations

import time

import numpy as np

from gpu_tvden.arrays.per_image import per_image, per_image_columns, per_image_rows
from gpu_tvden.backends.tables import GapSums
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.stopping.driver import Outcome, Status
from gpu_tvden.solvers.stopping.duality_gap import Certifier


class TautString(Method):
    def working_arrays(self, axes: int, overhead: float) -> float:
        return 13.0

    def run(self, problem: Problem) -> Outcome:
        backend, grid, scaled = problem.backend, problem.grid, Scaled.of(problem)
        image = backend.empty(problem.f.shape, problem.f.dtype)
        totals = backend.solve_signals(grid, problem.f, scaled.scale, scaled.weight, image)
        problem.keep_in_range(image)
        sums = GapSums(*per_image_columns(totals / problem.values))
        # The result is u and not the midpoint, so its squared distance is up to twice the gap.
        whole = sums._replace(gap=2 * sums.gap, mismatch=4 * sums.mismatch)
        bound = Certifier(scaled, value_size=8).bound(whole)
        is_met, residual = bound.distance <= bound.target(problem.tol), bound.relative()
        distance = (bound.distance + bound.rounding) / per_image(scaled.scale)
        energy = sums.energy * problem.values * scaled.energy_unit
        one, seconds = np.ones_like(energy), time.perf_counter() - problem.began
        columns = [is_met, distance, one, energy, residual, np.nan * one, seconds * one]
        table = per_image_rows(columns).T
        if problem.watch:
            problem.watch(table[2:, 0].tolist(), image.copy())
        if problem.report:
            problem.report(1.0)
        return Outcome(
            image=image,
            status=np.where(table[0], Status.CONVERGED, Status.STALLED).astype(np.int8),
            iterations=np.ones(grid.images, np.int64),
            residual=table[4],
            error_bound=table[1],
            weight=problem.weight,
            history=table[2:].T[:, None].copy(),
        )
