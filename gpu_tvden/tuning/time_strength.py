"""A movie's strength along time, chosen with its weight by SURE. Events keep their peaks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.models.base import Model
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.probe import Probe
from gpu_tvden.tuning import scores
from gpu_tvden.tuning.assumed_noise import AssumedNoise, MeasuredNoise
from gpu_tvden.tuning.events import Events
from gpu_tvden.tuning.evidence import Evidence, searchable
from gpu_tvden.tuning.rules.base import Request
from gpu_tvden.tuning.rules.searches import SureRule

# The search is over the base-2 logarithms of the weights within a frame and along time, in units
# of the noise. These are its start, the limits of both, and those of time over space.
_START, _LEAST, _MOST = (-2.0, 0.0), -7.0, 3.0
_RATIOS = -7.0, 6.0
# Frames are almost separate at this ratio. Below it the risk is too flat to lead a search back.
_APART = -4.0
# Where only a sample of a movie was seen, an unseen event of 5 frames and 5 times the noise still
# keeps most of its peak.
_MOST_IF_UNSEEN = 0.5
# Each hundredth that a peak loses beyond its allowance counts as this share of the noise variance.
_COST_OF_A_HUNDREDTH = 0.015
# Keeping peaks may raise the error to that of separate frames, plus this share of the variance.
_TOLERABLE_RISK, _COST_OF_MORE = 0.005, 30.0
_NEGLIGIBLE_GAIN, _OUT_OF_BOUNDS = 1e-3, 1e30

#: The logarithms of the weight within a frame, and of that along time over it.
_Point: TypeAlias = tuple[float, float]
_Cost: TypeAlias = Callable[[_Point], float]
#: Each changes one of the two weights. The others trade one against the other, or change both.
_MOVES, _FURTHER_MOVES = [(0, 1), (1, -1), (0, -1), (-1, 1)], [(-1, 2), (1, -2), (1, 0), (-1, 0)]


class Strengths(NamedTuple):
    weight: Floats
    #: The model with its spacing along time.
    model: Model


class _Verdict(NamedTuple):
    #: SURE, over the noise's variance.
    risk: float
    #: How much more than is allowed the worst peak has lost.
    excess: float


def _moved(here: _Point, move: tuple[int, int], step: float) -> _Point:
    """At a limit of the ratio it slides along, so that the weight within a frame stays free."""
    return here[0] + step * move[0], float(np.clip(here[1] + step * move[1], *_RATIOS))


def _descent(cost: _Cost, here: _Point, moves: list[tuple[int, int]], *steps: float) -> _Point:
    """Compass search, with each size of step in turn."""
    for step in steps:
        while True:
            ahead = ((move, _moved(here, move, step)) for move in moves)
            better = next((x for x in ahead if cost(x[1]) < cost(here) - _NEGLIGIBLE_GAIN), None)
            if better is None:
                break
            move, here = better
            moves = sorted(moves, key=move.__ne__)  # the same way is the likeliest to gain again
    return here


def _least_cost(judge: Callable[[_Point], _Verdict], start: _Point) -> _Point:
    """Return the least risk, unless that lowers an event."""

    def risk(point: _Point) -> float:
        return judge(point).risk

    here = _descent(risk, start, _MOVES, 1.0)
    if judge(here).excess <= 0 and judge(finer := _descent(risk, here, _MOVES, 0.5)).excess <= 0:
        return finer
    apart = _descent(risk, (here[0], _APART), [(1, 0), (-1, 0)], 1.0, 0.5)
    limit = risk(apart) + _TOLERABLE_RISK

    def cost(point: _Point) -> float:
        own, excess = judge(point)
        return (
            own + 100 * _COST_OF_A_HUNDREDTH * max(excess, 0) + _COST_OF_MORE * max(own - limit, 0)
        )

    return _descent(cost, min(here, apart, key=cost), _MOVES + _FURTHER_MOVES, 1.0, 0.5)


def noise_of_movie(evidence: Evidence, noise: AssumedNoise, model: Model) -> NoiseModel:
    """Return the noise. A measured level is that of single frames, as far as their steps allow.

    The network knows frames best, but takes some of a still grain for noise.
    """
    fit, samples, time = noise.model(), evidence.samples, model.time_axis
    assert time is not None
    if not isinstance(noise, MeasuredNoise) or not fit.sigma[0]:
        return fit

    def as_frames(values: Native) -> Native:
        frames = np.moveaxis(values, 3 + time, 2)
        return frames.reshape(1, -1, *frames.shape[3:]).copy()

    frames = samples.changed(as_frames)
    corners = np.zeros((frames.values.shape[1], frames.values.ndim - 3), int)
    objective = noise.objective._replace(spacing=tuple(np.delete(model.spacing, time).tolist()))
    of_frames = Evidence(evidence.backend, frames._replace(corners=corners, space=None))
    in_frames = MeasuredNoise(of_frames, objective).sigma / fit.sigma
    series = np.moveaxis(samples.values, 3 + time, 1)
    steps = (series[:, 1:] - series[:, :-1]) / bulk.each_image(fit.sigma, series)
    in_steps = np.sqrt(bulk.image_means(np.square(steps)) / 2)
    return fit.scaled(np.minimum(np.where(in_frames > 0, in_frames, 1), np.maximum(in_steps, 1)))


class StrengthSearch:
    """For one movie, whose tiles are the `evidence`. Its model has the finest spacing for time."""

    def __init__(
        self, model: Model, request: Request, evidence: Evidence, allowed_loss: float
    ) -> None:
        """`allowed_loss` is the share of its peak that an event may lose."""
        self._allowed_loss = allowed_loss
        self._model, self._request, self._evidence = model, request, evidence

    def _with_ratio(self, ratio: float) -> Model:
        spacing = list(self._model.spacing)
        spacing[self._model.time_axis or 0] /= 2.0**ratio
        return replace(self._model, spacing=tuple(spacing))

    def best(
        self,
        samples: Samples,
        probe: Probe,
        edge_scale: Floats,
        weight: Floats | None,
    ) -> Strengths:
        """Search on `samples`, which may be a scaled copy of the evidence. A `weight` is kept."""
        extent = Extent.of(samples.values)
        found = next(searchable(samples, extent, probe.sigma), None)
        if found is None or (weight is not None and not weight[0]):
            return Strengths(
                np.zeros(1) if weight is None else weight, self._with_ratio(_RATIOS[0])
            )
        samples = found[1]
        scene = self._evidence.statistics(
            samples, probe.sigma * probe.boost, edge_scale, extent.spread
        )
        # The first guess is about half of the noise.
        unit = 2 * self._model.first_guess(scene).weight
        verdict = self._verdicts(samples, probe, edge_scale)
        most = _MOST if self._evidence.is_all_seen else _MOST_IF_UNSEEN
        first = _START[0] if weight is None else math.log2(weight[0] / unit[0])
        # Ratios lie on one ladder, so that the movies of a batch can be solved together.
        start = first, float(np.clip(round(_START[1] - first), *_RATIOS))

        @cache
        def judge(point: _Point) -> _Verdict:
            in_space, ratio = point
            is_free = _LEAST <= in_space <= _MOST if weight is None else in_space == first
            if point != start and not (is_free and in_space + ratio <= most):
                return _Verdict(_OUT_OF_BOUNDS, 0.0)
            return verdict(self._with_ratio(ratio), unit * 2.0**in_space)

        in_space, ratio = _least_cost(judge, start)
        return Strengths(
            unit * 2.0**in_space if weight is None else weight, self._with_ratio(ratio)
        )

    def _verdicts(
        self, samples: Samples, probe: Probe, edge_scale: Floats
    ) -> Callable[[Model, Floats], _Verdict]:
        values, evidence, only = samples.values, self._evidence, np.arange(1)
        pairs, sigma = scores.with_probed_copy(values, probe), bulk.each_image(probe.sigma, values)
        events = Events(values / sigma, probe.values, self._model.time_axis or 0)

        def verdict(model: Model, weight: Floats) -> _Verdict:
            trials = SureRule(model, self._request).trials(evidence.backend, samples, edge_scale)
            results = trials.denoise(pairs, only, weight)
            risk = scores.sure(pairs, lambda *_: results, probe, evidence.shares[None])(
                only, weight
            )
            lost = events.lost((values - results[:, : values.shape[1]]) / sigma).max()
            return _Verdict(float(risk[0]), lost - self._allowed_loss)

        return verdict
