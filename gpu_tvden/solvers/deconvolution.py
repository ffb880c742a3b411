"""The solver of `deconvolve`: ADMM with the Hessian's norm, weighted by an early iterate.

Each channel is solved alone, with its own PSF, as values above its zero level. Their variance is
then a multiple of their mean, which is all that the Poisson loss asks for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Flags, Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.records import AxisMap
from gpu_tvden.backends.tables import Setting
from gpu_tvden.models.deconvolution import DeconvolutionModel
from gpu_tvden.noise.holes import without_holes
from gpu_tvden.solvers.admm_deblur import Admm, AdmmDeblurring, DistanceLeft
from gpu_tvden.solvers.problem import Parameters, Problem, share_of
from gpu_tvden.solvers.routing import Setup, solve_problem
from gpu_tvden.solvers.stopping.driver import Check, Outcome, Status, iterate

# The penalties, in units of the brightness. Rho falls with the number of axes.
# They were fitted on the examples of ``benchmarks/deconvolution.py``.
_MU, _RHO, _NU = 0.2, 80.0, 0.005
# So many times, after so many steps each, the iterate sets the prior's map.
_PILOTS, _PILOT_STEPS = 2, 20
# Below this share of the brightness, the prior grows no stronger.
_DARK = 0.04
# A Gaussian of one pixel.
_BELL = np.array([1, 4, 6, 4, 1]) / 16
# Noise thins out towards the greatest value. A camera's ceiling has many more than the one below.
_FEWEST_SATURATED, _PILE_UP = 4, 3


def _along(length: int, taps: Floats) -> AxisMap:
    places = np.add.outer(np.arange(length), np.arange(len(taps)) - len(taps) // 2)
    return AxisMap(places.clip(0, length - 1), np.tile(taps, (length, 1)))


class HessianAdmm(Admm):
    order, usual_steps = 2, 60

    def __init__(self, problem: Problem) -> None:
        assert problem.extra is not None
        self._calibration = problem.extra
        super().__init__(problem)
        self._scene = self._domain.inner_scene(self._backend, self._splits.x)
        self._splits = self._splits._replace(weight_map=self._scene[:, 0].copy())

    def _scaled(self, name: str) -> Floats:
        return np.asarray(self._calibration[name] * self.scale)

    def _first_differences(self, x: Native) -> Native:
        axes = len(self._grid.shape)
        return self._backend.zeros((len(x), axes * (axes + 1) // 2, *x.shape[1:]), x.dtype)

    def _tune(self, weight: Floats) -> None:
        settings, brightness = self._settings, self._scaled("brightness")
        level = self._scaled("floor") + brightness
        settings[:, Setting.LOW], settings[:, Setting.WEIGHT] = self._scaled("bound"), weight
        settings[:, Setting.MU], settings[:, Setting.NU] = _MU / level, _NU / level
        settings[:, Setting.RHO] = _RHO / len(self._grid.shape) ** 3 * weight / brightness

    def _smoothed(self, image: Native) -> Native:
        shape = self._grid.shape
        for axis in range(len(shape)):
            taps = [_along(n, _BELL if i == axis else np.ones(1)) for i, n in enumerate(shape)]
            source, image = image, self._backend.empty(image.shape, image.dtype)
            self._backend.resampler(taps)(self._grid, source, image)
        return image

    def reweight(self) -> None:
        """Weaken the prior where the image is now bright, and strengthen it where it is dark."""
        pilot = self._smoothed(self._splits.q)
        floor, brightness = (
            bulk.each_image(self._scaled(name), pilot) for name in ("floor", "brightness")
        )
        weights = self._scene / (np.maximum(pilot - floor, 0) / brightness + _DARK)
        self._splits = self._splits._replace(weight_map=weights[:, 0])


class _PilotsFirst:
    """The stop rule. The problem is only fixed, and so can only be solved, after the pilots."""

    def __init__(self, problem: Problem, iteration: HessianAdmm) -> None:
        self._problem, self._iteration, self._done = problem, iteration, 0
        self._last = DistanceLeft(problem, iteration)
        self.limit = self._last.limit

    def check(self, live: Flags) -> Check:
        problem, iteration, limit = self._problem, self._iteration, int(self.limit[0])
        if self._done == _PILOTS * _PILOT_STEPS:
            check = self._last.check(live)
            return check._replace(iterations=check.iterations + self._done)
        steps = min(_PILOT_STEPS, limit - self._done)
        energy = iteration.energy(iteration.advance(problem.weight, steps, live))
        iteration.reweight()
        self._done += steps
        if limit > self._done == _PILOTS * _PILOT_STEPS:
            self._last = DistanceLeft(replace(problem, max_iter=limit - self._done), iteration)
        ones = np.ones(len(live))
        return Check(self._done * ones, energy, ones, np.nan * ones, Status.OUT_OF_STEPS * ones)

    def image(self) -> Native:
        return self._iteration.image()


class _OfCounts(AdmmDeblurring):
    def run(self, problem: Problem) -> Outcome:
        if self.needs_float64(problem):
            return replace(Outcome.stalled(problem.weight), image=problem.like_f())
        iteration = HessianAdmm(problem)
        outcome = iterate(problem, _PilotsFirst(problem, iteration))
        outcome.image = iteration.image()
        return outcome


def saturated(counts: Native, is_noisy: Flags) -> Native:
    """Where the values pile up at their greatest. Without noise, that is a plateau of the scene."""
    rows = counts.reshape(len(counts), -1)
    at_top = rows == bulk.beside(rows, bulk.maxima(rows))
    rest = np.where(at_top, -1, rows)
    below = bulk.counts(rest == bulk.beside(rows, bulk.maxima(rest)))[:, 0]
    pile = bulk.counts(at_top)[:, 0]
    is_piled = is_noisy & (pile >= _FEWEST_SATURATED) & (pile > _PILE_UP * below)
    return (at_top & bulk.each_image(is_piled, rows, bool)).reshape(counts.shape)


@dataclass
class Deconvolving(AdmmDeblurring):
    model: DeconvolutionModel

    @property
    def trial_case(self) -> str:
        return "deconvolution"

    def working_arrays(self, axes: int, overhead: float) -> float:
        """The Hessian has more entries than the gradient, and each has a split and a multiplier."""
        more_entries = axes * (axes - 1) // 2
        return super().working_arrays(axes, overhead) + 4 + more_entries * min(1 + overhead, 7)

    def _counts(self, problem: Problem, channel: int) -> Problem:
        assert problem.extra is not None and problem.masked
        assert isinstance(problem.model, DeconvolutionModel)
        backend, own = problem.backend, problem.extra[:, channel]
        f: Native = problem.f[:, channel : channel + 1]
        known: Native = problem.masked.known[:, channel : channel + 1]
        counts: Native = np.maximum(f - bulk.each_image(own["zero"], f), 0) * known
        counts = np.where((known > 0) & ~saturated(counts, own["is_noisy"]), counts, np.nan)
        setup = Setup(model=problem.model.counts(channel), method=self, tol=problem.tol)
        weight = problem.weight * own["strength"]
        parameters = Parameters(weight=weight, edge_scale=0 * weight, extra=own)
        # The iteration fills a hole slowly, so it starts from an interpolation.
        start = without_holes(backend, Samples(counts[:, None], np.zeros(0), None)).values[:, 0]
        posed = setup.problem(backend, counts, parameters)
        return replace(posed, f=start, max_iter=problem.max_iter)

    def run(self, problem: Problem) -> Outcome:
        assert problem.extra is not None
        image, channels, parts = problem.like_f(), problem.f.shape[1], []
        for channel in range(channels):
            counts = self._counts(problem, channel)
            counts.report = share_of(problem.report, channel / channels, 1 / channels)
            parts.append(solve_problem(counts, _OfCounts(self.model)))
            zero = bulk.each_image(problem.extra["zero"][:, channel], image)
            image[:, channel : channel + 1] = np.nan_to_num(parts[-1].image) + zero
            parts[-1].image = None
        # An image is as far from done as its worst channel. The history is the longest one.
        outcome = max(parts, key=lambda part: part.history.shape[1])
        for name in "status", "iterations", "residual":
            setattr(outcome, name, np.max([getattr(part, name) for part in parts], axis=0))
        return replace(outcome, image=image, weight=problem.weight)

    def conclude(self, problem: Problem, outcome: Outcome) -> None:
        if (background := self.model.background) is not None:
            levels = background.astype(problem.f.dtype).reshape(-1, *[1] * len(problem.grid.shape))
            outcome.image -= bulk.beside(outcome.image, levels)
        problem.keep_in_range(outcome.image)
