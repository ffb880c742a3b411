"""Stopping on the duality gap, which for ROF proves a bound on the distance to the exact answer.

For any u = f + e and any p with |p| <= w, let v = div p and G = sum(w |Du| - Du . p). The image
f + (e + v) / 2 is then within sqrt((G + |e - v|^2 / 4) / N) of the minimiser, in RMS.

With bounds, let c be v clipped to those of e. The same holds with c for v, once G gains the sum of
(e - c)(c - v). A weight map only makes w vary.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from gpu_tvden.arrays.per_image import (
    PerImage,
    any_of,
    as_array,
    greater,
    lesser,
    negated,
    per_image,
    per_image_columns,
    quotient,
    root,
    updated,
    where,
)
from gpu_tvden.arrays.types import Array, Floats
from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.backends.tables import GapSums
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.stopping.driver import Check, Outcome, Status, iterate

DEFAULT_MAX_ITER = 100_000
# A check costs about two steps and, on a GPU, a synchronisation.
FIRST_CHECK, FEWEST_STEPS = 16, 8
# The next check is predicted from a power law, and comes within these factors of the steps so far.
_FIRST_POWER, _LEAST_POWER = 2.2, 2.5
_LEAST_GROWTH, _MOST_GROWTH = 1.06, 1.8
# A bound has stagnated if it has not fallen to this share while the steps grew by this factor.
_PROGRESS, _PATIENCE = 0.9, 2.5
# Steps round relative to the jumps of u, which keeps the gap above about a roundoff of the energy.
# Within this many, a bound that falls more slowly than usual is taken to have met that floor.
_ROUNDOFFS_OF_ENERGY = 16
_VALUES_BETWEEN_INTERRUPTS = 3e8
# Covers the rounding of the sums, whose short runs are in the working type.
_SUM_MARGIN = 1.0001
_ROUNDOFF = {4: 2.0**-24, 8: 2.0**-53}


class Iteration(Protocol):
    #: Whether images can take different numbers of steps in one call.
    independent: bool
    linear_factor: Floats | None

    def advance(self, done: PerImage, steps: PerImage) -> Floats:
        """Take more steps, and return `Backend.duality_gap`. A single image gets numbers."""

    def adapt(self, sums: GapSums, has_risen: PerImage) -> PerImage:
        """After a check. Returns where a bound that has risen need not be due to rounding."""

    def change(self) -> Array:
        """Return a copy of the scaled ``e``."""

    def finish(self) -> Array:
        """The midpoint, in the image's units."""


class Bound(NamedTuple):
    """RMS figures of the scaled problem, each a scalar or one per image."""

    change: PerImage
    #: The distance of the iterate, the part of it that is rounding, and the result's own rounding.
    distance: PerImage
    floor: PerImage
    rounding: PerImage

    def target(self, tol: float) -> PerImage:
        """The distance that meets `tol`. Rounding the result may use up half of it, at most."""
        allowed = tol * self.change
        return greater(0.5 * allowed, allowed - self.rounding)

    def relative(self) -> PerImage:
        return self.distance / (self.change + 1e-300)

    def is_stuck(self, target: PerImage, value_size: int) -> PerImage:
        """Where rounding bars the way. float32 gives up at once, since float64 can take over."""
        barred = self.floor > 0.6 * target
        return barred if value_size == 4 else barred & (self.distance < 1.5 * self.floor)


class Certifier:
    def __init__(self, scaled: Scaled, value_size: int | None = None) -> None:
        """`value_size` is that of the arithmetic, if it is not the image's."""
        problem = scaled.problem
        # Rounding De costs the gap up to this much per unit of change.
        reach = sum([1 / h for h in problem.grid.spacing])
        self._slack = per_image(scaled.weight) * (
            4 * _ROUNDOFF[value_size or problem.f.itemsize] * reach
        )
        self._roundoff = _ROUNDOFF[problem.result_type.itemsize]

    def bound(self, means: GapSums) -> Bound:
        """From `Backend.duality_gap` over the number of values."""
        change = root(means.change)
        floor = self._slack * change
        distance = root((means.gap + 0.25 * means.mismatch) * _SUM_MARGIN + floor)
        rounding = self._roundoff * root(means.magnitude)
        return Bound(change=change, distance=distance, floor=root(floor), rounding=rounding)


class Schedule(NamedTuple):
    """When the checks of an iteration come. Each is a number, or one per image."""

    #: The steps that have been taken before.
    done: PerImage = 0
    first_steps: PerImage = FIRST_CHECK


_FROM_THE_START = Schedule()


class _Check(NamedTuple):
    #: The steps taken so far, and the distance over the one that would meet the tolerance.
    done: PerImage
    excess: PerImage


def _steps_left(now: _Check, last: _Check | None) -> PerImage:
    """A prediction that takes the distance to fall as a power of the step count. It is even."""
    power = _FIRST_POWER
    if last:
        measured = np.log(quotient(last.excess, now.excess)) / np.log(quotient(now.done, last.done))
        power = lesser(4.0, greater(_LEAST_POWER, measured))
    growth = lesser(_MOST_GROWTH, now.excess ** (1 / power))
    steps = now.done * (greater(_LEAST_GROWTH, growth) - 1)
    return -2 * (steps // -2)


def steps_between_interrupts(problem: Problem) -> int:
    """An even count of steps that takes under a second, unless the image is huge."""
    work = problem.values * problem.backend.overhead(problem.grid.shape) ** 2
    return 2 * int(min(max(_VALUES_BETWEEN_INTERRUPTS / work, FEWEST_STEPS), 512) / 2)


class DualityGap:
    """Stops an image once its bound meets the tolerance, or rounding bars the way.

    Each image is checked on its own schedule, so its result does not depend on its batch.
    """

    def __init__(
        self, scaled: Scaled, iteration: Iteration, schedule: Schedule = _FROM_THE_START
    ) -> None:
        problem = self._problem = scaled.problem
        self._scaled = scaled
        self._iteration, self._schedule, self._certifier = iteration, schedule, Certifier(scaled)
        self._scale, self._energy_unit = per_image(scaled.scale), scaled.energy_unit
        self._done = 0 * self._scale + schedule.done
        self.limit = 0 * self._scale + (problem.max_iter or DEFAULT_MAX_ITER)
        self._most_steps = steps_between_interrupts(problem)
        self._totals: PerImage = np.nan
        self._earlier: _Check | None = None
        self._latest: _Check | None = None
        self._best = _Check(self._done, excess=np.inf)

    def _next_steps(self) -> PerImage:
        if self._latest is None:
            return lesser(self._most_steps, self._schedule.first_steps)
        if not self._iteration.independent:
            return FEWEST_STEPS
        wanted = _steps_left(self._latest, self._earlier)
        return lesser(self._most_steps, wanted)

    def _has_stagnated(self, now: _Check) -> PerImage:
        is_better = now.excess < _PROGRESS * self._best.excess
        self._best = _Check._make(map(partial(where, is_better), now, self._best))
        return now.done > _PATIENCE * self._best.done

    def _is_at_floor(self, now: _Check, last: _Check, energy: PerImage) -> PerImage:
        is_slow = now.excess * now.done**_FIRST_POWER > last.excess * last.done**_FIRST_POWER
        return is_slow & (self._bound.distance < root(_ROUNDOFFS_OF_ENERGY * _ROUNDOFF[4] * energy))

    def check(self, live: PerImage) -> Check:
        problem, iteration, last = self._problem, self._iteration, self._latest
        # A checkpoint's steps do not count against the first run of new ones.
        room = self.limit - self._done if last else self.limit
        steps, values = where(live, lesser(self._next_steps(), room), 0.0), problem.values
        totals = iteration.advance(self._done, steps)
        self._totals = updated(live, per_image_columns(totals), self._totals)
        done = self._done = self._done + steps
        sums = GapSums(*[total / values for total in self._totals])
        bound = self._bound = self._certifier.bound(sums)
        target = bound.target(problem.tol)
        self._earlier, self._latest = last, _Check(done, excess=quotient(bound.distance, target))

        is_met, is_stuck = bound.distance <= target, bound.is_stuck(target, problem.f.itemsize)
        if iteration.independent and any_of(negated(is_met)):
            has_risen = negated(self._latest.excess < (last.excess if last else np.inf))
            is_excused = iteration.adapt(sums, has_risen)
            if last and problem.f.itemsize == 4:
                # These are signs of rounding at strong edges, which float64 cures.
                is_stuck |= (has_risen & negated(is_excused)) | self._has_stagnated(self._latest)
                is_stuck |= self._is_at_floor(self._latest, last, sums.energy)
        status = where(
            is_met, Status.CONVERGED, where(is_stuck, Status.STALLED, Status.OUT_OF_STEPS)
        )
        factor = iteration.linear_factor
        factor = done * np.nan if factor is None else per_image(factor)
        return Check(
            done, sums.energy * values * self._energy_unit, bound.relative(), factor, status
        )

    def image(self) -> Array:
        return self._scaled.image_of(self._iteration.change())

    @property
    def error_bound(self) -> Floats:
        """At the last check, in the image's units."""
        return as_array((self._bound.distance + self._bound.rounding) / self._scale)


def iterate_to_bound(
    scaled: Scaled, iteration: Iteration, schedule: Schedule = _FROM_THE_START
) -> Outcome:
    rule = DualityGap(scaled, iteration, schedule)
    outcome = iterate(scaled.problem, rule)
    outcome.error_bound = rule.error_bound
    return outcome


class UnfusedIteration:
    """An iteration on plain arrays e and t, whose unfinished images all step together."""

    independent = False
    linear_factor: Floats | None = None

    def __init__(self, scaled: Scaled, isotropic: bool) -> None:
        problem = self.problem = scaled.problem
        backend, self.isotropic = problem.backend, isotropic
        self.f, self.e, self.t = problem.like_f(), problem.like_f(), problem.faces()
        self.weight, self._scale = backend.upload(scaled.weight), scaled.scale
        scale_each(backend, problem.grid, problem.f, scaled.scale, self.f)

    def gap(self) -> Floats:
        state = self.f, self.e, self.t, self.weight, self.isotropic
        return self.problem.backend.duality_gap(self.problem.grid, *state)

    def adapt(self, sums: GapSums, has_risen: PerImage) -> PerImage:
        """Do nothing, as this iteration has fixed settings."""
        return False

    def change(self) -> Array:
        return self.e.copy()

    def finish(self) -> Array:
        state = self.f, self.e, self.t, self.weight, self.isotropic
        backend, grid = self.problem.backend, self.problem.grid
        backend.midpoint(grid, *state, self.e)
        scale_each(backend, grid, self.e, 1 / self._scale, self.e)
        self.problem.keep_in_range(self.e)
        return self.e


class CertifiedMethod(Method):
    """An unfused iteration for ROF, run until the bound is met."""

    @abstractmethod
    def start(self, scaled: Scaled) -> Iteration: ...

    def run(self, problem: Problem) -> Outcome:
        scaled = Scaled.of(problem)
        iteration = self.start(scaled)
        outcome = iterate_to_bound(scaled, iteration)
        outcome.image = iteration.finish()
        return outcome
