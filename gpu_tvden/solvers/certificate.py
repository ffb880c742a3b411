"""The stop for TV denoising: a proven bound on the distance to the exact answer.

For any u = f + e and any p with |p| <= w, let v = div p and G = sum(w |Du| - Du . p). The image
f + (e + v) / 2 is then within sqrt((G + |e - v|^2 / 4) / N) of the minimiser, in RMS.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.outcome import Outcome, Status, fraction_done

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
        """Take more steps, and return `Backend.duality_gap` of the scaled problem."""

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


class Bound(NamedTuple):
    """RMS figures, in the units of the sums that they come from."""

    change: Floats
    #: The distance of the iterate, the part of it that is rounding, and the result's own rounding.
    distance: Floats
    floor: Floats
    rounding: Floats

    def target(self, tol: float) -> Floats:
        """The distance that meets `tol`. Rounding the result may use up half of it, at most."""
        allowed = tol * self.change
        return np.maximum(allowed - self.rounding, 0.5 * allowed)

    def relative(self) -> Floats:
        return self.distance / np.fmax(self.change, 1e-300)

    def is_stuck(self, target: Floats, value_size: int) -> Flags:
        """Where rounding bars the way. float32 gives up at once, since float64 can take over."""
        barred = self.floor > 0.6 * target
        return barred if value_size == 4 else barred & (self.distance < 1.5 * self.floor)


class Certifier:
    def __init__(self, scaled: Scaled, result_size: int) -> None:
        problem = scaled.problem
        # Rounding De costs the gap up to this much per unit of change.
        reach = sum([1 / h for h in problem.grid.spacing])
        self._slack = scaled.weight * (4 * _ROUNDOFF[problem.f.itemsize] * reach)
        self._roundoff = _ROUNDOFF[result_size]

    def bound(self, means: Floats) -> Bound:
        gap, mismatch, change, _, magnitude = means.T
        change = np.sqrt(change)
        floor = self._slack * change
        distance = np.sqrt((gap + 0.25 * mismatch) * _SUM_MARGIN + floor)
        return Bound(change, distance, np.sqrt(floor), self._roundoff * np.sqrt(magnitude))


def _steps_to(excess: Floats, done: Floats, last_excess: Floats | None, last: Floats) -> Floats:
    """Predict the steps that are left, taking the distance to fall as a power of the step count."""
    if last_excess is None:
        power: Floats | float = 2.1
    else:
        power = np.fmin(np.fmax(np.log(last_excess / excess) / np.log(done / last), 1.5), 4)
    return done * (np.fmin(excess ** (1 / power), 3) * 1.02 - 1)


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
    done, last, last_excess = np.zeros(images), np.zeros(images), None
    steps = done + min(FIRST_CHECK, most, limit)
    means: Floats = done
    live: Flags | None = None
    records = []

    while True:
        fresh = iteration.advance(done, steps) / values
        means = fresh if live is None or images == 1 else np.where(live[:, None], fresh, means)
        last, done = done, done + steps
        bound = certifier.bound(means)
        target = bound.target(tol)
        records.append((live, done, means[:, 3], bound, iteration.linear_factor))
        unmet = ~(bound.distance <= target)
        stuck = bound.is_stuck(target, problem.f.itemsize)
        live = unmet & ~stuck & (done < limit)
        if problem.report:
            problem.report(fraction_done(bound.relative(), tol, ~live))
        if not np.count_nonzero(live):
            break
        wanted: Floats | float = FEWEST_STEPS
        if iteration.independent:
            excess = bound.distance / target
            wanted = np.fmax(_steps_to(excess, done, last_excess, last), FEWEST_STEPS)
            wanted, last_excess = np.fmin(2 * np.ceil(wanted / 2), most), excess
        steps = np.fmin(wanted, limit - done) * live

    history = np.empty((images, len(records), 4))
    for i, (was_live, count, energy, then, factor) in enumerate(records):
        row = history[:, i]
        row[:, 0], row[:, 1], row[:, 3] = count, energy, math.nan if factor is None else factor
        row[:, 2] = then.relative()
        if was_live is not None and images > 1:
            row[~was_live] = math.nan
    history[:, :, 1] *= (values / scaled.scale**2)[:, None]
    status = unmet * np.where(stuck, int(Status.STALLED), int(Status.OUT_OF_STEPS))
    residual = bound.relative()
    error_bound = (bound.distance + bound.rounding) / scaled.scale
    iterations = done.astype(np.int64)
    return Outcome(None, status, iterations, residual, error_bound, problem.weight, history)


class Lockstep:
    """An iteration on plain arrays e and t, whose unfinished images all step together."""

    independent = False
    linear_factor: Floats | None = None

    def __init__(self, scaled: Scaled, isotropic: bool) -> None:
        problem = self.problem = scaled.problem
        backend, self.isotropic = problem.backend, isotropic
        self.f, self.e, self.t = problem.like_f(), problem.like_f(), problem.faces()
        self.weight, self._scale = backend.upload(scaled.weight), scaled.scale
        rescale(problem, problem.f, scaled.scale, self.f)

    def gap(self) -> Floats:
        state = self.f, self.e, self.t, self.weight, self.isotropic
        return self.problem.backend.duality_gap(self.problem.grid, *state)

    def finish(self) -> Array:
        state = self.f, self.e, self.t, self.weight, self.isotropic
        self.problem.backend.midpoint(self.problem.grid, *state, self.e)
        rescale(self.problem, self.e, 1 / self._scale, self.e)
        return self.e


def rescale(problem: Problem, x: Array, factor: Floats, out: Array) -> None:
    """``out = factor x``, with one factor per image."""
    upload = problem.backend.upload
    problem.backend.combine(problem.grid, upload(factor), x, upload(0 * factor), x, out)
