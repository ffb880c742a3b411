"""The one loop that drives an iteration, and what it finds for each image."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_tvden.arrays.per_image import PerImage, any_of, negated, updated
from gpu_tvden.arrays.types import Array, Floats, HostArray
from gpu_tvden.solvers.problem import Checkpoint, Parameters, Problem

_PER_IMAGE = [
    "status",
    "iterations",
    "residual",
    "weight",
    "error_bound",
    "noise_sigma",
    "edge_scale",
    "spacing",
    "border_excess",
    "photons_lost",
]


class Column(IntEnum):
    """The columns of `Outcome.history`."""

    ITERATION = 0
    ENERGY = 1
    RESIDUAL = 2
    LINEAR_FACTOR = 3
    SECONDS = 4


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    #: Tiles that were solved on their own disagree where they meet.
    SEAMS = 4
    #: A channel has no known value.
    EMPTY = 5


@dataclass(kw_only=True)
class Outcome:
    #: None once the pixels have been written, or while they are still in a solver's state.
    image: Any
    status: HostArray
    iterations: HostArray
    #: The final value of whatever `tol` limits.
    residual: Floats
    weight: Floats
    #: (image, record, column), padded with NaN after each image's last record.
    history: Floats
    #: None for a model that has no proof, and NaN for an image that has none.
    error_bound: Floats | None = None
    #: What an automatic weight assumed.
    noise_sigma: Floats | None = None
    #: As in `Parameters`.
    edge_scale: Floats | None = None
    spacing: HostArray | None = None
    doubts: HostArray | None = None
    #: Of a deblurring with reflecting borders: how much worse it fits the data near them.
    border_excess: Floats | None = None
    #: Of the Poisson loss: the share of the counts that the result does not explain.
    photons_lost: Floats | None = None
    #: The state of a solve in float32, for one in float64 to go on from.
    checkpoint: Checkpoint | None = None
    advice: str = ""
    #: The name of the back end, once the whole call is done.
    backend: str = ""

    @classmethod
    def blank(cls, image: Array | None, weight: Floats) -> Outcome:
        """A result that took no steps."""
        count = len(weight)
        return cls(
            image=image,
            status=np.zeros(count, np.int8),
            iterations=np.zeros(count, np.int64),
            residual=np.zeros(count),
            weight=weight,
            history=np.empty((count, 0, len(Column))),
        )

    @classmethod
    def stalled(cls, weight: Floats) -> Outcome:
        """For a tolerance that only float64 can meet."""
        return replace(
            cls.blank(None, weight), status=np.full(len(weight), Status.STALLED, np.int8)
        )

    def note(self, parameters: Parameters) -> Outcome:
        """Record what was chosen, beside the weight."""
        self.noise_sigma, self.doubts = parameters.noise_sigma, parameters.doubts
        self.edge_scale, self.spacing = parameters.edge_scale, parameters.spacing
        return self

    def take(self, where: HostArray | slice, part: Outcome) -> None:
        """Copy in everything but the pixels, for some of the images."""
        for name in _PER_IMAGE:
            values = getattr(part, name)
            if getattr(self, name) is None:
                if values is None:
                    continue
                setattr(self, name, np.full((len(self.status), *values.shape[1:]), np.nan))
            getattr(self, name)[where] = np.nan if values is None else values
        if part.doubts is not None:
            if self.doubts is None:
                self.doubts = np.zeros(len(self.status), part.doubts.dtype)
            self.doubts[where] = part.doubts
        records = part.history.shape[1]
        if (missing := records - self.history.shape[1]) > 0:
            padding = [(0, 0), (0, missing), (0, 0)]
            self.history = np.pad(self.history, padding, constant_values=np.nan)
        self.history[where] = np.nan
        self.history[where, :records] = part.history
        self.advice = part.advice or self.advice


def joined_histories(*histories: Floats) -> Floats:
    """Return each image's records from one `Outcome.history` after another, with least padding."""
    records = np.concatenate(histories, axis=1)
    is_padding = np.isnan(records[..., Column.ITERATION])
    longest = np.count_nonzero(~is_padding, axis=1).max()
    order = np.argsort(is_padding, axis=1, kind="stable")[:, :longest]
    return np.take_along_axis(records, order[..., None], axis=1)


class Check(NamedTuple):
    """What a stop rule finds. The first four are columns of `Outcome.history`."""

    iterations: PerImage
    energy: PerImage
    residual: PerImage
    linear_factor: PerImage
    #: What it would be if the image stopped here. One that is `OUT_OF_STEPS` may go on.
    status: PerImage


class StopRule(Protocol):
    #: The most iterations for each image.
    limit: PerImage

    def check(self, live: PerImage) -> Check:
        """Advance the `live` images to their next check, and judge them."""

    def image(self) -> Array:
        """Return a copy of the iterate at the last check."""


def _fraction_done(residual: PerImage, tol: float, finished: PerImage) -> float:
    """How far a batch has come, on the logarithmic scale on which residuals fall."""
    if not 0 < tol < 1:
        return float(np.mean(finished))
    fallen = np.log(np.clip(np.nan_to_num(residual, nan=1.0), tol, 1)) / np.log(tol)
    return float(np.where(finished, 1, fallen).mean())


def iterate(problem: Problem, rule: StopRule) -> Outcome:
    """Run until every image has stopped, each as if it were alone. There are no pixels yet."""
    live, records, last = rule.limit > 0, [], np.nan
    began = problem.began
    while any_of(live):
        check = rule.check(live)
        seconds = time.perf_counter() - began
        row = *check[:-1], seconds + 0 * check.iterations, check.status
        records.append(updated(live, row, np.nan))
        last = updated(live, row, last)
        if problem.watch:
            problem.watch(np.ravel(row[:-1]).tolist(), rule.image())
            began = time.perf_counter() - seconds  # the watcher's time is not the solver's
        live = live & (check.status == Status.OUT_OF_STEPS) & (check.iterations < rule.limit)
        if problem.report:
            problem.report(_fraction_done(check.residual, problem.tol, negated(live)))

    table = np.array([*records, last], float).reshape(len(records) + 1, len(Column) + 1, -1)
    final = table[-1]
    return Outcome(
        image=None,
        status=final[-1].astype(np.int8),
        iterations=final[Column.ITERATION].astype(np.int64),
        residual=final[Column.RESIDUAL],
        weight=problem.weight,
        history=table[:-1, : len(Column)].transpose(2, 0, 1),
    )
