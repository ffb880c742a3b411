"""The stop for TV denoising: a proven bound on the distance to the exact answer.

For any u = f + e and any p with |p| <= w, let v = div p and G = sum(w |Du| - Du . p). The image
f + (e + v) / 2 is then within sqrt((G + |e - v|^2 / 4) / N) of the minimiser, in RMS.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.outcome import Outcome, fraction_done

DEFAULT_MAX_ITER = 100_000
# A check costs two or three steps and, on a GPU, a synchronisation.
FIRST_CHECK, FEWEST_STEPS = 16, 8
_VALUES_BETWEEN_INTERRUPTS = 1e8
# Covers the rounding of the sums, whose short runs are in the working type.
_SUM_MARGIN = 1.0001
_ROUNDOFF = {4: 2.0**-24, 8: 2.0**-53}


class Iteration(Protocol):
    #: Whether images can take different numbers of steps in one call.
    independent: bool
    linear_factor: Floats | None

    def advance(self, done: Floats, steps: Floats) -> Floats:
        """Take more steps, and return `Backend.duality_gap`. A single image gets NumPy scalars."""

    def finish(self) -> Array:
        """The midpoint, in the image's units."""


class Scaled(NamedTuple):
    """A TV problem with a finest spacing of 1 and a weight near 1.

    The scale is a power of two, so applying it rounds nothing.
    """

    problem: Problem
    scale: Floats
    weight: Floats

    @classmethod
    def of(cls, problem: Problem) -> Scaled:
        grid, weight = problem.grid, problem.weight
        finest = min(grid.spacing)
        if finest != 1:
            grid = grid._replace(spacing=tuple(h / finest for h in grid.spacing))
            problem, weight = replace(problem, grid=grid), weight / finest
        mantissa = np.frexp(weight)[0]
        return cls(problem, mantissa / weight, mantissa)


def _lesser(a: Any, b: Any) -> Any:
    """Of two numbers, or of arrays entry by entry. NaN in `b` loses."""
    return np.fmin(a, b) if type(b) is np.ndarray else min(a, b)


def _greater(a: Any, b: Any) -> Any:
    return np.fmax(a, b) if type(b) is np.ndarray else max(a, b)


def scalar_if_single(values: Floats) -> Any:
    """A single image's figures as scalars. Arrays of one would slow a small call by a third."""
    return values[0] if len(values) == 1 else values


class Bound(NamedTuple):
    """RMS figures of the scaled problem, each a scalar or one per image."""

    change: Any
    #: The distance of the iterate, the part of it that is rounding, and the result's own rounding.
    distance: Any
    floor: Any
    rounding: Any

    def target(self, tol: float) -> Any:
        """The distance that meets `tol`. Rounding the result may use up half of it, at most."""
        allowed = tol * self.change
        return _greater(0.5 * allowed, allowed - self.rounding)

    def relative(self) -> Any:
        return self.distance / (self.change + 1e-300)

    def is_stuck(self, target: Any, value_size: int) -> Any:
        """Where rounding bars the way. float32 gives up at once, since float64 can take over."""
        barred = self.floor > 0.6 * target
        return barred if value_size == 4 else barred & (self.distance < 1.5 * self.floor)


class Certifier:
    def __init__(self, scaled: Scaled, result_size: int) -> None:
        problem = scaled.problem
        # Rounding De costs the gap up to this much per unit of change.
        reach = sum([1 / h for h in problem.grid.spacing])
        self._slack = scalar_if_single(scaled.weight) * (4 * _ROUNDOFF[problem.f.itemsize] * reach)
        self._roundoff = _ROUNDOFF[result_size]

    def bound(self, means: Floats) -> Bound:
        """From `Backend.duality_gap` over the number of values."""
        gap, mismatch, change, _, magnitude = scalar_if_single(means).T
        change = np.sqrt(change)
        floor = self._slack * change
        distance = np.sqrt((gap + 0.25 * mismatch) * _SUM_MARGIN + floor)
        return Bound(change, distance, floor**0.5, self._roundoff * np.sqrt(magnitude))


def _steps_to(excess: Any, done: Any, last_excess: Any, last: Any) -> Any:
    """Predict the steps that are left, taking the distance to fall as a power of the step count."""
    power = 2.0
    if last_excess is not None:
        power = _lesser(4.0, _greater(1.5, np.log(last_excess / excess) / np.log(done / last)))
    return done * (_lesser(3.0, excess ** (1 / power)) * 1.04 - 1)


def steps_between_interrupts(problem: Problem) -> int:
    """An even count of steps that takes a fraction of a second, unless the image is huge."""
    work = problem.values * problem.backend.overhead(problem.grid.shape) ** 2
    return 2 * int(min(max(_VALUES_BETWEEN_INTERRUPTS / work, FEWEST_STEPS), 512) / 2)


def iterate_to_bound(scaled: Scaled, iteration: Iteration, result_size: int) -> Outcome:
    """Run until every image's bound meets the tolerance. The outcome has no pixels yet.

    Each image is checked on its own schedule, so its result does not depend on its batch. One whose
    rounding floor is too high for `tol` is marked as stalled.
    """
    problem, certifier = scaled.problem, Certifier(scaled, result_size)
    images, values, tol = problem.grid.images, problem.values, problem.tol
    limit = problem.max_iter or DEFAULT_MAX_ITER
    most = steps_between_interrupts(problem)
    scale, done = scalar_if_single(scaled.scale), scalar_if_single(np.zeros(images))
    last, last_excess, steps = done, None, done + min(FIRST_CHECK, most, limit)
    means, live, records = np.empty((images, 5)), steps > 0, []

    while True:
        fresh = iteration.advance(done, steps) / values
        means = fresh if images == 1 else np.where(live[:, None], fresh, means)
        last, done = done, done + steps
        bound = certifier.bound(means)
        target, residual = bound.target(tol), bound.relative()
        factor = iteration.linear_factor
        factor = done * np.nan if factor is None else scalar_if_single(factor)
        record = done, scalar_if_single(means[:, 3]) * values / scale / scale, residual, factor
        records.append(record if images == 1 else np.where(live, record, np.nan))

        unmet, excess = ~(bound.distance <= target), bound.distance / target
        stuck = bound.is_stuck(target, problem.f.itemsize)
        if last_excess is not None and problem.f.itemsize == 4:
            stuck |= excess >= last_excess  # rounding at strong edges, which float64 cures
        live = unmet & ~stuck & (done < limit)
        if problem.report:
            problem.report(fraction_done(residual, tol, ~live))
        if not (live if images == 1 else live.any()):
            break
        wanted = FEWEST_STEPS
        if iteration.independent:
            wanted = _greater(FEWEST_STEPS, _steps_to(excess, done, last_excess, last))
            wanted, last_excess = _lesser(most, -2 * (wanted // -2)), excess
        steps = _lesser(wanted, limit - done) * live

    status = (1 + stuck) * unmet  # CONVERGED, OUT_OF_STEPS or STALLED
    figures = np.array([status, done, residual, (bound.distance + bound.rounding) / scale])
    status, done, residual, error_bound = figures.reshape(4, images)
    history = np.array(records).reshape(-1, 4, images).transpose(2, 0, 1)
    counts = status.astype(np.int8), done.astype(np.int64)
    return Outcome(None, *counts, residual, error_bound, problem.weight, history)
