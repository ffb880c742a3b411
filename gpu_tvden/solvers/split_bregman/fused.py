"""The default split Bregman step: red-black sweeps, fused into one pass over memory.

A small penalty rho settles edges, and a large one flat regions, so it grows with the step count.
With the coarse-grid correction the linear solves stay accurate, and it can grow quadratically. That
is too fast for slopes under the anisotropic norm: one is an edge along one axis where it is flat
along the other, and settles in a time that grows with rho. Slopes show in the dual residual.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.per_image import (
    PerImage,
    for_each_image,
    greater,
    lesser,
    negated,
    per_image,
    per_image_rows,
    root,
    where,
)
from gpu_tvden.arrays.types import Array, Floats, HostArray, Native
from gpu_tvden.backends.records import ROUGH_PROJECTION
from gpu_tvden.backends.tables import COARSENING, MOST_CORRECTED_RHO, NEVER, GapSums
from gpu_tvden.solvers.problem import Checkpoint, Problem
from gpu_tvden.solvers.scaling import Scaled

#: The linear schedule: ``rho = first + step / 8``.
FIRST_RHO, RHO_GROWTH = 0.5, 1 / 8
# The quadratic one: ``rho = least + age**2 / 44``. These come from the same search as the
# constants of ``coarse.cuh``. A third more or less of the bend costs a few percent of the steps.
_LEAST_RHO, _BEND = 0.45, 1 / 44
# Below this, sweeps leave little smooth error.
_LEAST_CORRECTED_RHO = 1.7
_FIRST_CORRECTED_AGE = math.sqrt((_LEAST_CORRECTED_RHO - _LEAST_RHO) / _BEND)
# Noise has little smooth error, so from the image itself the correction pays only after so many
# steps. That does not hold for volumes, or for stiff images too small for a coarse start.
_FIRST_STEPS_UNCORRECTED, FEWEST_SMALL_PIXELS = 12, 48 * 48
# Residual balancing: where the dual residual leads the bound, rho is too large. The age and its
# pace then fall, and the pace recovers at later checks. None of the three is critical.
_MOST_DUAL_SHARE, _LOWERING, _QUICKENING = 0.35, 0.3, 1.5
# With the anisotropic norm, a dual residual above this share ends the quadratic growth, unless it
# is so large that rho has to be lowered anyway.
_DUAL_SHARE_OF_SLOPES = 0.005
# A huge image is checked every few steps, so that it can be interrupted. That is too soon to judge.
_FIRST_ADAPTATION, _BETWEEN_ADAPTATIONS = 16, 1.1
_OLDEST = math.sqrt(MOST_CORRECTED_RHO / _BEND)
# Anything from 0.5 to 1 does about as well, however little the image has changed.
_RESUMED_RHO = 0.75
# Without strong convexity: where rho's growth slows, and how long it stays at each small value.
# Halving or doubling either changed no step count on photographs.
_LINEAR_STEPS, STEPS_PER_DOUBLING = 24, 8
#: Fewer are taken again in float64, which spares the memory for a copy of the state.
STEPS_WORTH_KEEPING = 32
# An axis with a spacing over this many times the finest is too weakly coupled to coarsen.
_WEAK_SPACING = 4
# Steps start rough unless values reach this many times the weight. They stay so while their
# rounding is under this share of the squared bound that is wanted, or that the next check may find.
_MOST_ROUGH_PEAK, _ROUGH_SHARE, _MOST_PROGRESS = 1e4, 0.1, 50


@dataclass
class Penalty:
    """The schedule of rho, for each image."""

    #: The rho of the last step.
    previous: PerImage
    #: The steps taken, and the rho that the first would have had on the linear schedule.
    done: PerImage
    first: PerImage
    corrects: PerImage
    #: Whether it is quadratic for as long as the image corrects.
    may_bend: PerImage
    #: For the images that bend: their place in the schedule, how far a step moves that on, and
    #: whether it has just gone back.
    age: PerImage
    pace: PerImage
    was_lowered: PerImage
    #: The steps that must be done before it adapts again.
    adapts_at: PerImage
    #: The steps that must be done before a schedule that bends has the correction.
    corrects_from: PerImage

    @classmethod
    def starting(cls, images: int, first: PerImage, corrects: PerImage) -> Penalty:
        done = for_each_image(0.0, images)
        first = first + done
        return cls(
            previous=first - RHO_GROWTH,
            done=done,
            first=first,
            corrects=done < corrects,
            may_bend=done == 0,
            age=root(greater(0.0, first - FIRST_RHO) / _BEND),
            pace=done + 1,
            was_lowered=done > 0,
            adapts_at=done + _FIRST_ADAPTATION,
            corrects_from=done,
        )

    @property
    def has_adapted(self) -> PerImage:
        """For an image that started from itself, with the correction."""
        return negated(self.corrects) | (self.age != self.done)

    def take(self, index: HostArray) -> Penalty:
        return Penalty(*(per_image(np.atleast_1d(each)[index]) for each in vars(self).values()))

    def for_float64_restart(self, can_correct: PerImage) -> Penalty:
        """Allow the correction again, since rounding may have been what ended it."""
        age = root(lesser(MOST_CORRECTED_RHO, self.previous) / _BEND)
        return replace(self, corrects=0 * age < can_correct, age=age)

    def first_corrected(self, first_rho: PerImage, growth: PerImage) -> PerImage:
        """Return that column of a `Plan` whose rho is linear."""
        is_stable = self.corrects & (first_rho < MOST_CORRECTED_RHO)
        return where(is_stable, (_LEAST_CORRECTED_RHO - first_rho) / (growth + 1e-6), NEVER)

    def plans(self, steps: PerImage) -> Floats:
        """Return the `Plan` for each image's next `steps` steps, which then count as taken."""
        age, pace, bends = self.age, self.pace, self.corrects & self.may_bend
        first = where(bends, _LEAST_RHO + _BEND * (age * age), self.first + RHO_GROWTH * self.done)
        growth = where(bends, 2 * _BEND * age * pace, RHO_GROWTH)
        bend = where(bends, _BEND * (pace * pace), 0.0)
        if_bent = greater((_FIRST_CORRECTED_AGE - age) / pace, self.corrects_from - self.done)
        first_corrected = where(bends, if_bent, self.first_corrected(first, RHO_GROWTH))
        columns = [steps, self.previous, first, growth, bend, first_corrected]

        last = first + (steps - 1) * (growth + (steps - 1) * bend)
        last = where(bends, lesser(MOST_CORRECTED_RHO, last), last)
        self.previous = where(steps > 0, last, self.previous)
        self.done, self.age = self.done + steps, age + pace * steps
        return per_image_rows(columns)

    def adapt(
        self, primal: PerImage, dual: PerImage, has_risen: PerImage, isotropic: bool
    ) -> PerImage:
        """After a check, from the two parts of the squared bound. Returns the images that correct.

        Where the bound has risen, and not from lowering rho, it is sweeps alone from here on.
        """
        corrected, bends = self.corrects, self.may_bend
        is_due = corrected & (self.done >= self.adapts_at)
        is_too_large = dual > _MOST_DUAL_SHARE * primal
        lowers = is_due & bends & is_too_large
        if not isotropic:
            self.may_bend = bends & (is_too_large | (dual < _DUAL_SHARE_OF_SLOPES * primal))
        falls = lowers | (bends != self.may_bend)
        self.corrects = corrected & negated(is_due & has_risen & negated(self.was_lowered))
        self.was_lowered = where(is_due, falls & negated(has_risen), self.was_lowered)
        self.adapts_at = where(is_due, _BETWEEN_ADAPTATIONS * self.done, self.adapts_at)
        self.age = where(lowers, _LOWERING * lesser(_OLDEST, self.age), self.age)
        self.pace = lesser(1.0, self.pace * where(lowers, _LOWERING, where(is_due, _QUICKENING, 1)))
        return corrected


def linear_plans(
    steps: Floats,
    previous: PerImage,
    first: PerImage,
    growth: PerImage,
    corrected: PerImage = NEVER,
) -> Floats:
    """By default, for sweeps alone."""
    columns = steps, previous, first, growth, 0.0, corrected
    plans = np.empty((len(steps), len(columns)))
    for place, column in enumerate(columns):
        plans[:, place] = column
    return plans


def can_correct(problem: Problem) -> PerImage:
    """Whether its steps have a coarse-grid correction. Along a single axis that is unstable."""
    shape, spacing = problem.grid.shape, problem.grid.spacing
    sides = zip(shape, spacing, strict=True)
    coarsened = sum(n > COARSENING and h <= _WEAK_SPACING * min(spacing) for n, h in sides)
    if coarsened < 2 or len(shape) > 3 or not (masked := problem.masked):
        return coarsened > 1 and len(shape) <= 3
    # The system has to be linear, with the weight that was asked for: see `Scaled.strength`.
    is_linear = masked.term.loss.is_quadratic and not masked.term.has_bounds
    return per_image(is_linear & (problem.weight * masked.map_rms >= problem.effective_weight))


class FusedBregman:
    independent = True
    linear_factor: Floats | None = None

    def __init__(self, scaled: Scaled, isotropic: bool, first_rho: PerImage = FIRST_RHO) -> None:
        """The state is empty until its components are put in."""
        problem = scaled.problem
        self.state = problem.backend.bregman(
            problem.grid, problem.f, scaled.scale, scaled.map_weight, isotropic, scaled.terms()
        )
        self.penalty = Penalty.starting(problem.grid.images, first_rho, can_correct(problem))
        self._isotropic, self._shape = isotropic, problem.grid.shape
        self.is_cold, self.warming_steps = False, np.zeros(problem.grid.images, np.int64)
        self._limits, self._tol = problem.limits(), problem.tol
        self._weight = per_image(scaled.weight)
        peak = greater(per_image(problem.high), -per_image(problem.low))
        is_moderate = peak * per_image(scaled.scale) < _MOST_ROUGH_PEAK
        #: As in `BregmanState.advance`. The stop rule tells when it has to end.
        self.is_rough = is_moderate & (problem.f.itemsize == 4)

    def from_the_image(self, may_correct: bool = True) -> FusedBregman:
        """A cold start."""
        if not may_correct:
            self.penalty.corrects &= False
        if len(self._shape) == 2 and math.prod(self._shape) >= FEWEST_SMALL_PIXELS:
            self.penalty.corrects_from = self.penalty.done + _FIRST_STEPS_UNCORRECTED
        # From d = 0, an edge far above the weight would ring for thousands of steps.
        self.state.start(FIRST_RHO - RHO_GROWTH)
        self.is_cold = True
        return self

    def from_start(self, scaled: Scaled) -> FusedBregman:
        """From the user's image ``u``, with ``t = rho Du`` as in a cold start."""
        problem, backend = scaled.problem, scaled.problem.backend
        start: Native = problem.start
        zeros, t = 0 * scaled.scale, problem.faces()
        rho = backend.upload(zeros + FIRST_RHO - RHO_GROWTH)
        backend.add_gradient(problem.grid, rho, scaled.first_iterate(), t)
        self.state.put(0, problem.rescaled(start - problem.f, zeros, scaled.scale, zeros))
        for axis in range(t.shape[1]):
            self.state.put(1 + axis, t[:, axis].copy())
        return self

    def change(self) -> Array:
        return self.state.change()

    def from_checkpoint(self, checkpoint: Checkpoint, problem: Problem) -> FusedBregman:
        self.penalty = checkpoint.penalty.for_float64_restart(can_correct(problem))
        self.state.put(0, checkpoint.e.astype(problem.f.dtype))
        for axis in range(checkpoint.t.shape[1]):
            self.state.put(1 + axis, checkpoint.t[:, axis].astype(problem.f.dtype))
        return self

    def checkpoint(self, shape: tuple[int, ...]) -> Checkpoint:
        return Checkpoint(*self.state.pair(tuple(slice(0, n) for n in shape)), self.penalty)

    def resume(self, scaled: Scaled) -> None:
        """After `finish`, go on with another image and weight. Rho starts to grow again."""
        problem = scaled.problem
        # The old d would make each edge that has moved ring, as d = 0 does in a cold start.
        self.state.reload(problem.f, scaled.map_weight, scaled.terms(), _RESUMED_RHO - RHO_GROWTH)
        self._limits, self.is_cold = problem.limits(), False
        self.penalty = Penalty.starting(problem.grid.images, _RESUMED_RHO, can_correct(problem))

    def advance(self, done: PerImage, steps: PerImage) -> Floats:
        return self.state.advance(self.penalty.plans(steps), self.is_rough, self._limits)

    def adapt(self, sums: GapSums, has_risen: PerImage) -> PerImage:
        self.end_rough_steps_in_time(sums)
        return self.penalty.adapt(sums.gap, sums.mismatch / 4, has_risen, self._isotropic)

    def end_rough_steps_in_time(self, means: GapSums) -> None:
        """After a check: turn to exact steps where rounding could show in the next gap."""
        # A rough step leaves slopes of a unit in the last place of u, and projects roughly.
        rounding = 2.0**-23 * self._weight * root(means.magnitude)
        rounding += (ROUGH_PROJECTION * self._weight) ** 2
        wanted = greater(
            self._tol**2 * means.change, (means.gap + means.mismatch / 4) / _MOST_PROGRESS
        )
        self.is_rough = self.is_rough & (rounding < _ROUGH_SHARE * wanted)

    def warm_up(self, doublings: Floats, steps_each: int = STEPS_PER_DOUBLING) -> None:
        """Let rho rise to its first value, by so many doublings for each image.

        Only a small rho lets a pixel move a long way in a step.
        """
        usual = self.penalty.first - RHO_GROWTH
        for left in range(int(doublings.max()), 0, -1):
            first, steps = usual / 2**left, steps_each * (doublings >= left)
            previous = np.where(doublings == left, usual, first)
            self.state.advance(linear_plans(steps, previous, first, first / (steps_each - 1)))
        self.warming_steps = self.warming_steps + steps_each * doublings.astype(np.int64)

    def advance_gently(self, done: int, steps: Floats) -> Floats:
        """The same, but in the long run rho grows only as the root of the step count.

        Without strong convexity, parts of the image drift to their place at a speed of 1 / rho.
        """

        def rho_at(step: float) -> Floats:
            return self.penalty.first + RHO_GROWTH * min(step, math.sqrt(_LINEAR_STEPS * step))

        count = int(steps.max())
        previous = rho_at(done - 1) if done else self.penalty.first - RHO_GROWTH
        growth = (rho_at(done + count - 1) - rho_at(done)) / max(count - 1, 1)
        corrected = self.penalty.first_corrected(rho_at(done), growth)
        plans = linear_plans(steps, previous, rho_at(done), growth, corrected)
        return self.state.advance(plans, self.is_rough, self._limits)

    def finish(self) -> Array:
        return self.state.finish(*self._limits)
