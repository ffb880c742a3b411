"""The blend: a convex mixture of the image, a TV pilot, and Wiener filters that it guides."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import copy, products
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.tables import Extremes
from gpu_tvden.models.base import Model
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.models.data_term import PLAIN
from gpu_tvden.solvers.event_bias import event_bias
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Parameters, Problem
from gpu_tvden.solvers.routing import Setup, solve_problem
from gpu_tvden.solvers.sliding_dct import most_coefficients
from gpu_tvden.solvers.split_bregman.denoising import FusedDenoising, GeneralDenoising
from gpu_tvden.solvers.stopping.driver import Outcome
from gpu_tvden.solvers.wiener import Components, Place, WienerFilter, each_channel

_NEWTON_STEPS = 4


class Mixture(NamedTuple):
    """What was chosen for each image. The image itself has the share that is left."""

    components: Components
    #: (image, channel): factors that give very unequal channels the same noise, for the pilot.
    equalisers: HostArray
    #: (image, component), and (image, component, block size, gain).
    pilot_shares: HostArray
    wiener_shares: HostArray

    def records(self) -> HostArray:
        """One for each image, as `Parameters.extra` holds them."""
        arrays = *self.components, *self[1:]
        records = np.empty(len(self.equalisers), [("", float, x.shape[1:]) for x in arrays])
        for name, array in zip(records.dtype.names or (), arrays, strict=True):
            records[name] = array
        return records

    @classmethod
    def from_records(cls, records: HostArray) -> Mixture:
        *of_components, equalisers, pilot, wiener = (records[n] for n in records.dtype.names or ())
        return cls(Components(*of_components), equalisers, pilot, wiener)


def pilot_method(model: Model) -> FusedDenoising:
    return (FusedDenoising if model.term == PLAIN else GeneralDenoising)(True, is_default=True)


def equalised(pixels: Native, origin: HostArray, equalisers: HostArray) -> Native:
    return (pixels - each_channel(origin, pixels)) * each_channel(equalisers, pixels)


def pilot_change(
    backend: Backend,
    setup: Setup,
    pixels: Native,
    known: Native | None,
    weight: Floats,
    mixture: Mixture,
) -> tuple[Native, Outcome]:
    """What TV adds to (image, tile, channel, *space)."""
    f = equalised(pixels, mixture.components.origin, mixture.equalisers)
    holed = f if known is None else np.where(known, f, np.nan)
    tiles = f.shape[1]
    parameters = Parameters(weight=weight.repeat(tiles), edge_scale=np.zeros(len(weight) * tiles))
    problem = setup.problem(backend, holed.reshape(-1, *f.shape[2:]).copy(), parameters, tiles)
    outcome = solve_problem(problem, setup.method)
    change = (outcome.image.reshape(f.shape) - f) * each_channel(1 / mixture.equalisers, f)
    outcome.image = None
    # A channel with no known value comes back as NaN, and must not spoil the others.
    return change if known is None else np.where(np.isfinite(change), change, 0), outcome


def _keep_range_and_mean(problem: Problem, change: Native) -> Native:
    """Project ``f + change`` onto the images that have each channel's range and mean.

    That is a shift and a clip, and Newton's method finds the shift.
    """
    backend, upload = problem.backend, problem.backend.upload
    rows: Native = change.reshape(math.prod(problem.f.shape[:2]), 1, -1)
    f: Native = problem.f.reshape(rows.shape)
    grid, u = Grid(len(f), f.shape[2:], (1.0,)), np.empty_like(f)
    known: Native = problem.masked.known.reshape(f.shape) if problem.masked else np.ones_like(f)
    extremes = Extremes._make(backend.extent(grid, f).T)
    limits = upload(np.ones(len(f))), upload(-extremes.negated_low), upload(extremes.high.copy())
    shift = np.zeros(len(f))
    for _ in range(_NEWTON_STEPS):
        free = f + (rows - bulk.each_image(shift, rows))
        copy(backend, grid, free, u)
        backend.clamp(grid, *limits, u)
        unclipped = products(backend, grid, (u == free).astype(u.dtype), known).dot
        shift += products(backend, grid, u - f, known).dot / np.maximum(unclipped, 1)
    return u.reshape(problem.f.shape)


@dataclass
class Blending(Method):
    model: BlendModel
    can_tile = True
    choosing_arrays = 16  # each filter's result on the samples

    @property
    def trial_case(self) -> str:
        return "wiener"

    def run(self, problem: Problem) -> Outcome:
        backend, model = problem.backend, problem.model  # only this one knows a tile's place
        assert problem.extra is not None and isinstance(model, BlendModel)
        mixture = Mixture.from_records(problem.extra)
        components, f = mixture.components, problem.f[:, None]
        known: Native = problem.masked and problem.masked.known[:, None]
        tv = model.pilot
        # Then the pilots of a tile and of the whole image agree within `tol`.
        tol = problem.tol / 2
        setup = Setup(model=tv, method=pilot_method(tv), tol=tol, max_iter=problem.max_iter)
        to_pilot, outcome = pilot_change(backend, setup, f, known, problem.weight, mixture)

        data = components.of(f)
        pilot = data + components.of_change(to_pilot)
        if known is not None:
            data = data + components.of_change(to_pilot * (1 - known))
        change = (pilot - data) * each_channel(mixture.pilot_shares, data)
        shape = problem.grid.shape
        place = Place(
            np.array([model.corner or [0] * len(shape)]), model.space or shape, model.spacing
        )
        for index, block in enumerate(model.blocks):
            if problem.report:
                problem.report((index + 1) / (len(model.blocks) + 1))
            if (shares := mixture.wiener_shares[:, :, index]).any():
                change -= WienerFilter(backend, components, place, block, data, pilot).residual(
                    shares
                )
        change = components.change_from(change)
        if known is not None:
            change += to_pilot * (1 - known)
        if model.time_axis is not None:
            result = f + change
            sigma = components.sigma_at(result)
            sigma = sigma if known is None else np.where(known > 0, sigma, np.inf)
            pixels = result[:, 0], -change[:, 0], sigma[:, 0]
            change[:, 0] += event_bias(backend, problem.grid, model.time_axis, *pixels)
        image = _keep_range_and_mean(problem, change)
        return replace(outcome, image=image, weight=problem.weight, error_bound=None)

    def working_arrays(self, axes: int, overhead: float) -> float:
        """Coefficients of the image, the pilot and the residual, at two per pixel and axis."""
        return (
            max(
                pilot_method(self.model).working_arrays(axes, overhead),
                4 * 2**axes * min(overhead, 2.5),
            )
            + 8
        )

    def growth(self, model: Model, space: tuple[int, ...]) -> float:
        """Blocks reach beyond the borders."""
        side = self.model.longest_side
        return max(math.prod(most_coefficients(n, side) / (2 * n) for n in space), 1.0)
