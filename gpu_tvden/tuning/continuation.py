"""The weight for deblurring, by lowering it until the result starts to fit what is not there.

A wrong PSF and real noise both defeat a risk estimate. Two other signs stay sound, and the first to
show decides: the residual stops growing whiter, or the image moves more with each halving of the
weight (quasi-optimality). One iteration goes on from each weight to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import products
from gpu_tvden.solvers.admm_deblur import Admm
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.tuning.search import Found

_FIRST_STEPS, _STEPS_PER_LEVEL = 6, 10
# Each level halves the weight. Only a nearly noiseless image needs the last few.
_USUAL_LEVELS, _MOST_LEVELS = 14, 19
# Scores are in octaves. The best weight lies so many levels before one has risen by this much.
_MOVEMENT_RISE, _MOVEMENT_LEAD = 0.1, 0.5
_COLOUR_RISE, _LEAD_IF_WHITE, _LEAD_IF_COLOURED = 0.25, 1.0, 2.0
# The colour of white noise, that of a camera's, and one that no noise has.
_WHITE, _COLOURED, _SWAMPED = 1.0, 1.6, 6.0
# A rise that ends the continuation.
_CLEAR_MOVEMENT_RISE, _CLEAR_COLOUR_RISE = 2.0, 0.3
# While its colour, or else its size, falls faster than this, the residual is mostly signal.
_SHEDDING, _SHEDDING_IF_SWAMPED = 0.5, 0.15
# While the movement falls this fast, there is no noise in the way.
_SETTLING = 0.6
# If the residual could be this much whiter, the model does not fit.
_MISFIT = 0.7
# A result that leaves less than this share of a known noise has fitted it.
_LEAST_LEFT = 0.6
# A blur keeps out part of the noise. On simulated counts of 0.02 to 30 a pixel, the best weight was
# at most this share of that for denoising.
_SHARE_OF_DENOISING = 0.5


class Continuation(NamedTuple):
    found: Found
    #: The RMS residual at that weight.
    residual: Floats
    is_misfit: Flags

    def below(self, of_denoising: Floats, sigma: Floats) -> Continuation:
        """Held under the best weight for denoising, which grows with the residual over `sigma`.

        Sparse counts have a white residual at every weight, and then neither sign shows in time.
        """
        most = _SHARE_OF_DENOISING * of_denoising * np.maximum(self.residual / sigma, 1) ** 2
        is_above = self.found.weight > most
        weight = np.where(is_above, most, self.found.weight)
        return self._replace(found=Found(weight, self.found.edge * ~is_above))


def _rise_at(scores: Floats, rise: float) -> float:
    """The level after their least at which they have risen so far, or else the last."""
    least = int(scores.argmin())
    higher = np.flatnonzero(scores[least:] > scores[least] + rise)
    if not higher.size:
        return len(scores) - 1
    after = least + int(higher[0])
    return (
        after - 1 + (scores[least] + rise - scores[after - 1]) / (scores[after] - scores[after - 1])
    )


class _Curves(NamedTuple):
    """One image's scores, by level."""

    #: How far the residual is from white: log2 of ``mean(P**2) / mean(P)**2`` of its periodogram.
    colour: Floats
    #: log2 of the distance from the image at twice the weight.
    movement: Floats
    residual: Floats
    #: Whether it is mostly a few bright points. Those hardly move until the weight is small.
    has_points: bool = False

    @property
    def _has_colour(self) -> bool:
        """Whether that score says anything. A broad misfit, such as haze, can swamp it."""
        recent = self.movement[1:][-3:]
        if len(recent) == 3 and recent[0] - recent[2] > 2 * _SETTLING:
            return False
        return bool(np.ptp(self.colour)) and self.colour.min() < _SWAMPED

    def _movement_that_counts(self) -> Floats:
        is_shedding = np.where(
            self.colour[:-1] < _SWAMPED,
            -np.diff(self.colour) > _SHEDDING,
            -np.diff(np.log2(self.residual)) > _SHEDDING_IF_SWAMPED,
        )
        is_early = self.has_points & (self.colour > self.colour.min() + _SHEDDING)
        return np.where(np.append(is_shedding, False) | is_early, np.inf, self.movement)

    def best_level(self, known_noise: float) -> float:
        colour = self.colour
        level = _rise_at(self._movement_that_counts(), _MOVEMENT_RISE) - _MOVEMENT_LEAD
        if self._has_colour:
            lead = np.interp(colour.min(), [_WHITE, _COLOURED], [_LEAD_IF_WHITE, _LEAD_IF_COLOURED])
            level = min(level, _rise_at(colour, _COLOUR_RISE) - float(lead))
        overfitted = np.flatnonzero(self.residual < _LEAST_LEFT * known_noise)
        return max(min([level, *overfitted]), 0)

    def is_misfit(self) -> bool:
        """Whether only a far lower weight, at which the image is unstable, explains the data."""
        level, colour = self.best_level(0), self.colour
        excess = np.interp(level, range(len(colour)), colour) - colour.min()
        return bool(excess > _MISFIT and colour.argmin() > level + _LEAD_IF_COLOURED + 1)

    def is_past_the_best(self, known_noise: float) -> bool:
        colour, last = self.colour, len(self.colour) - 1
        has_turned = self._has_colour and 2 < colour.argmin() < last - 1
        if has_turned and colour[-1] > colour.min() + _CLEAR_COLOUR_RISE:
            return True
        if (
            last > 1
            and self.movement[-1] > self._movement_that_counts().min() + _CLEAR_MOVEMENT_RISE
        ):
            return True
        return last + 1 >= _USUAL_LEVELS and self.best_level(known_noise) < last - _LEAD_IF_COLOURED


class _Scorer:
    """The images of `problem` are tiles, and so many in a row belong together."""

    def __init__(self, problem: Problem, iteration: Admm, tiles: int) -> None:
        self._problem, self._iteration, self._tiles = problem, iteration, tiles
        self._known: Native = problem.masked.known if problem.masked else 1
        self._before: Native | None = None
        scales = iteration.scale.reshape(-1, tiles)
        self._unit = 1 / scales.min(axis=1)
        self._sizes = (scales.min(axis=1, keepdims=True) / scales).ravel()

    def _pooled(self, sums: Floats, power: int) -> Floats:
        return (sums * self._sizes**power).reshape(-1, self._tiles).sum(axis=1)

    def _colour(self, misfit: Native) -> Floats:
        from scipy import fft

        problem, loss = self._problem, self._problem.model.term.loss
        if loss.is_robust:  # its residual is the impulses, at any weight
            return 0 * self._unit
        if loss.is_for_counts:
            misfit = misfit / np.sqrt(self._iteration.relative_variance(misfit))
        shape = [fft.next_fast_len(n, real=True) for n in problem.grid.shape]
        spectrum = bulk.transformed("rfftn", misfit, range(2, misfit.ndim), s=shape, norm="ortho")
        power = np.square(np.abs(spectrum)).reshape(*spectrum.shape[:2], -1)
        squares = self._pooled(bulk.sums(power * power).sum(axis=(1, 2)), 4)
        totals = self._pooled(np.square(bulk.sums(power)).sum(axis=(1, 2)), 4)
        return np.log2(np.fmax(power.shape[-1] * squares / totals, 1))

    def scores(self) -> tuple[Floats, Floats, Floats]:
        """Return the values of `_Curves` at the latest level, for each image."""
        backend, grid, iteration = self._problem.backend, self._problem.grid, self._iteration
        image, misfit = (
            iteration.scaled_image() * self._known,
            iteration.scaled_misfit() * self._known,
        )
        moved = np.inf * self._unit
        if self._before is not None:
            moved = self._pooled(products(backend, grid, image, self._before).squared_distance, 2)
        self._before = image
        left = self._pooled(products(backend, grid, misfit, misfit).dot / iteration.known_values, 2)
        residual = self._unit * np.sqrt(left / self._tiles)
        return self._colour(misfit), np.log2(moved + 1e-300) / 2, residual


def by_continuation(problem: Problem, tiles: int, known_noise: Floats) -> Continuation:
    """From the problem's own weight down. `known_noise` is 0 where it is not known."""
    iteration, top = Admm(problem, must_settle=False), problem.weight
    scorer, count = _Scorer(problem, iteration, tiles), len(known_noise)
    steps = min(_STEPS_PER_LEVEL, problem.max_iter or _STEPS_PER_LEVEL)
    live, table = np.ones(count, bool), np.zeros((count, 3, _MOST_LEVELS))
    levels = np.zeros(count, int)
    has_points = iteration.has_points.reshape(count, tiles).min(axis=1)

    def curves_of(image: int) -> _Curves:
        colour, movement, residual = table[image, :, : levels[image]]
        return _Curves(colour, movement, residual, has_points[image])

    iteration.advance(top, min(_FIRST_STEPS, steps), live.repeat(tiles))
    for level in range(_MOST_LEVELS):
        iteration.advance(top / 2**level, steps, live.repeat(tiles), calmly=True)
        table[:, :, level], levels[live] = np.transpose(scorer.scores()), level + 1
        for i in np.flatnonzero(live).tolist():
            live[i] = not curves_of(i).is_past_the_best(known_noise[i])
        if not live.any():
            break

    best, residual, is_misfit = np.zeros(count), np.zeros(count), np.zeros(count, bool)
    for i, length in enumerate(levels):
        curves = curves_of(i)
        best[i] = curves.best_level(known_noise[i])
        residual[i] = np.interp(best[i], range(length), curves.residual)
        is_misfit[i] = curves.is_misfit()
    edge = np.select([live, best <= _MOVEMENT_LEAD], [-1, 1], 0)
    return Continuation(Found(top[::tiles] / 2**best, edge), residual, is_misfit & ~live)
