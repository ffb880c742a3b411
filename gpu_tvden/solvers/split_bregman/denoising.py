"""TV denoising by the fused step: which form of it an image gets, and where that starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpu_tvden.arrays.types import Flags, Native
from gpu_tvden.backends.records import LONGEST_SIGNAL_ON_GPU
from gpu_tvden.models.data_term import PLAIN
from gpu_tvden.models.tv.denoising import ROF, GeneralTV
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.routing import solve_problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman import SplitBregman, coarse_start
from gpu_tvden.solvers.split_bregman.fused import STEPS_WORTH_KEEPING, FusedBregman
from gpu_tvden.solvers.split_bregman.narrowing import in_quickest_type
from gpu_tvden.solvers.split_bregman.warm_start import WarmStart
from gpu_tvden.solvers.stopping.driver import Outcome, Status, iterate
from gpu_tvden.solvers.stopping.duality_gap import DualityGap, Schedule
from gpu_tvden.solvers.stopping.iterate_change import iterate_to_rest
from gpu_tvden.solvers.taut_string import TautString

# Longer rows waste too little to pay for two copies.
_SHORT, _LEAST_GAIN = 48, 2


def _needs_checkpoint(problem: Problem, outcome: Outcome) -> bool:
    """With a `max_iter`, float64 starts again, so that it has all of those steps."""
    if not np.count_nonzero(outcome.status) or problem.f.itemsize == 8 or problem.max_iter:
        return False
    is_late = outcome.iterations > STEPS_WORTH_KEEPING
    return bool((is_late & (outcome.status == Status.STALLED)).any())


@dataclass
class FusedDenoising(Method):
    """The fast path, and the only one whose bound holds across tiles."""

    isotropic: bool
    #: As in `coarse_start.wanted`.
    coarse_grids: int = 0
    #: Whether signals may be solved exactly instead. A solver that was asked for by name is used.
    is_default: bool = False
    can_tile = has_four_axes = True

    @property
    def trial_case(self) -> str:
        return "bregman isotropic" if self.isotropic else "bregman anisotropic"

    def working_arrays(self, axes: int, overhead: float) -> float:
        steps = (3.5 + axes) * overhead
        return max(steps, TautString().working_arrays(axes, overhead)) if axes == 1 else steps

    def is_serial(self, space: tuple[int, ...], channels: int) -> bool:
        is_signal = (channels, len(space)) == (1, 1)
        return self.is_default and is_signal and space[0] > LONGEST_SIGNAL_ON_GPU

    def variants(self, problem: Problem) -> list[tuple[Flags, Method]]:
        channels, *space = problem.f.shape[1:]
        is_signal = (channels, len(space)) == (1, 1)
        if self.is_default and is_signal and space[0] <= problem.backend.longest_signal:
            return [(np.ones(problem.grid.images, bool), TautString())]
        variants: list[tuple[Flags, Method]] = []
        if (depths := coarse_start.wanted(problem)) is not None:
            variants = [
                (depths == n, replace(self, coarse_grids=int(n))) for n in np.unique(depths)
            ]
        if self.is_default:
            variants = in_quickest_type(problem, self, variants)
        return in_quickest_order(problem, self, variants)

    def start(self, problem: Problem, scaled: Scaled) -> FusedBregman:
        if problem.checkpoint:
            return FusedBregman(scaled, self.isotropic).from_checkpoint(problem.checkpoint, problem)
        if problem.start is not None:
            return FusedBregman(scaled, self.isotropic).from_start(scaled)
        if self.coarse_grids:
            return coarse_start.started(problem, self.isotropic, self.coarse_grids)
        return FusedBregman(scaled, self.isotropic).from_the_image()

    def run(self, problem: Problem) -> Outcome:
        warm_starts, place = problem.warm_starts, None
        if warm_starts:
            # A state is only of use to the same problem, in the same place.
            place = problem.backend.place(), problem.grid[:3], problem.f.shape, problem.f.dtype
            kept = warm_starts.take(place)
            if kept and (outcome := kept.solve(problem)):
                warm_starts.keep(place, kept)
                return outcome
            del kept

        scaled = Scaled.of(problem)
        iteration = self.start(problem, scaled)
        schedule = Schedule(problem.checkpoint.penalty.done if problem.checkpoint else 0)
        rule = DualityGap(scaled, iteration, schedule)
        outcome = iterate(scaled.problem, rule)
        outcome.error_bound = rule.error_bound
        if _needs_checkpoint(problem, outcome):
            outcome.checkpoint = iteration.checkpoint(problem.grid.shape)
        outcome.image = iteration.finish()
        if warm_starts:
            warm_starts.keep(place, WarmStart.after_fresh_start(iteration, scaled, outcome))
        return outcome


@dataclass
class WithoutHoles(Method):
    """Allowing for missing values changes nothing for an image that has none."""

    method: FusedDenoising

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.method.working_arrays(axes, overhead)

    def run(self, problem: Problem) -> Outcome:
        model = ROF(spacing=problem.model.spacing, isotropic=self.method.isotropic)
        return solve_problem(replace(problem, model=model, masked=None), self.method)


def _is_proven(problem: Problem) -> Flags:
    """Return where the data term is strongly convex at every pixel."""
    assert problem.masked
    return ~problem.masked.has_holes & problem.model.term.loss.is_quadratic


@dataclass
class GeneralDenoising(FusedDenoising):
    loss_name: str = "squared"
    #: Whether these images stop on the proven bound, or when they come to rest.
    is_proven: bool = True

    @property
    def trial_case(self) -> str:
        return f"{self.loss_name} loss {'isotropic' if self.isotropic else 'anisotropic'}"

    def working_arrays(self, axes: int, overhead: float) -> float:
        # A filled copy with its marks and map, and two states to compare.
        return (5.5 + axes) * overhead + 5 + axes

    def variants(self, problem: Problem) -> list[tuple[Flags, Method]]:
        assert problem.masked
        only_allows_holes = problem.model.term._replace(missing="raise") == PLAIN
        is_plain = ~problem.masked.has_holes & only_allows_holes
        plain = WithoutHoles(FusedDenoising(self.isotropic, is_default=self.is_default))
        if is_plain.all():
            return [(is_plain, plain)]
        proven, depths = _is_proven(problem), coarse_start.wanted(problem)
        if depths is None:
            depths = np.zeros(len(proven), int)
        variants: list[tuple[Flags, Method]] = [
            (chosen, replace(self, is_proven=is_proven, coarse_grids=int(depth)))
            for is_proven in (True, False)
            for depth in np.unique(depths)
            if (chosen := (proven == is_proven) & (depths == depth) & ~is_plain).any()
        ]
        variants = in_quickest_order(problem, self, variants)
        return [*variants, (is_plain, plain)] if is_plain.any() else variants

    def run(self, problem: Problem) -> Outcome:
        if self.is_proven:
            return super().run(problem)
        scaled = Scaled.of(problem)
        iteration = self.start(problem, scaled)
        outcome = iterate_to_rest(scaled, iteration)
        outcome.image = iteration.finish()
        return outcome

    def conclude(self, problem: Problem, outcome: Outcome) -> None:
        if outcome.error_bound is not None:
            outcome.error_bound[~_is_proven(problem)] = np.nan
        if problem.model.term.loss.is_for_counts:
            outcome.photons_lost = problem.photons_lost(outcome.image - problem.f)


def general_method(settings: SplitBregman, model: GeneralTV) -> Method:
    if not settings._is_fused or settings.stabilizer is not None:
        raise ValueError(f"{model.description} takes SplitBregman() with its default settings")
    return GeneralDenoising(model.isotropic, loss_name=model.term.loss.name)


def quicker_order(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """With the longest axis last, along which the fused step fills its vector lanes."""
    if shape[-1] >= _SHORT or max(shape) < max(_LEAST_GAIN * shape[-1], _SHORT // 2):
        return None
    return tuple(sorted(range(len(shape)), key=shape.__getitem__))


def moved(array: Native, order: tuple[int, ...]) -> Native:
    leading = array.ndim - len(order)
    return array.transpose(*range(leading), *(leading + axis for axis in order)).copy("C")


@dataclass
class Reordered(Method):
    """Another method, on a copy whose spatial axes are in this order."""

    method: Method
    order: tuple[int, ...]

    def working_arrays(self, axes: int, overhead: float) -> float:
        return self.method.working_arrays(axes, overhead) + 2

    def run(self, problem: Problem) -> Outcome:
        grid, masked, order = problem.grid, problem.masked, self.order
        shape = tuple(grid.shape[axis] for axis in order)
        spacing = tuple(grid.spacing[axis] for axis in order)
        if masked:
            known, weights = moved(masked.known, order), moved(masked.weight_map, order)
            masked = replace(masked, known=known, weight_map=weights)
        grid = grid._replace(shape=shape, spacing=spacing)
        forth, back = (
            partial(moved, order=order),
            partial(moved, order=tuple(np.argsort(order).tolist())),
        )
        reordered = problem.transformed(forth, back, grid=grid, f=forth(problem.f), masked=masked)
        outcome = self.method.run(reordered)
        outcome.image = back(outcome.image)
        return outcome


def in_quickest_order(
    problem: Problem, usual: Method, variants: list[tuple[Flags, Method]]
) -> list[tuple[Flags, Method]]:
    """The same `Method.variants`, reordered if that pays."""
    if (order := quicker_order(problem.grid.shape)) is None:
        return variants
    variants = variants or [(np.ones(problem.grid.images, bool), usual)]
    return [(chosen, Reordered(method, order)) for chosen, method in variants]
