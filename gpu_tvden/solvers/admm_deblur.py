"""The default solver for TV deblurring: ADMM, with every linear solve done by a transform.

See ``kernels/math/deblurring.cuh`` for the splits. They work on ``x = (gain u - offset) scale``,
which has a range near 1 and a PSF that sums to 1.

The distance to the answer falls as a power of the step count. The image's speed at three checks
gives that power, and so how far is left to go. `tol` limits the square of that distance, over the
square of the change made.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats, Native, Sides, inside
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import only, products
from gpu_tvden.backends.records import OVER_RELAXATION, Grid
from gpu_tvden.backends.tables import Setting, Splits, SplitSums
from gpu_tvden.models.base import Model
from gpu_tvden.models.tv.deblurring import BlurredTV
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import scale_to_one
from gpu_tvden.solvers.stopping.driver import Check, Outcome, Status, iterate

_FAR, _LEAST_MEAN = 1e30, 1e-12
# Each penalty is the size of its multiplier over that of its split, times one of these. They come
# from sweeps over camera shake, stars and volumes. A factor of 2 either way costs few steps.
_RHO, _NU_OF_MIRRORS, _LEAST_NU_OF_MIRRORS = 0.8, 0.4, 2.0
_MU = {"squared": 0.04, "absolute": 2.0, "poisson": 0.3}
_NU_OF_BOUNDS = {"squared": 1.5, "absolute": 1.5, "poisson": 0.6}
# The RMS slope over the spread: that of a photograph, and the least that rho follows.
_FIRST_SLOPE, _LEAST_SLOPE = 0.05, 1e-4
# Below this share of its range, an image's spread is that of stars. Their rho then grows by this.
_SPREAD_OF_POINTS, _STIFFENING = 0.1, 3.0
_DEFAULT_MAX_ITER = 20_000
# The mean squared residual of so many values scatters by about 5%.
_FEWEST_TO_COMPARE = 1000
# Over-relaxation makes the image swing from step to step, so checks are an even number apart.
_FEWEST_STEPS, _GROWTH = 6, 0.2
# Limits on the power by which the distance is taken to fall, and on its fall from check to check.
_LEAST_POWER, _MOST_POWER, _MOST_FALL = 1.4, 4.0, 3.5
# The splits lag if their mismatch is this share of that distance. A factor of 2 changes no count.
_LAGGING = 0.1
# Rounding in float32 would pass for movement.
_LEAST_TOL_IN_FLOAT32 = 1e-7
# In spreads. A bright star must not loosen the stop, and a faint blur must not make it unreachable.
_LEAST_CHANGE, _USUAL_CHANGE = 2e-3, 0.5
# A share of the range, and a multiple of the noise.
_LEAST_NOISE, _MOST_NOISES = 3e-6, 30.0


class Admm:
    #: Of the differences in the prior: 1 for the gradient, and 2 for the Hessian.
    order = 1
    #: About how many it takes. Progress goes by them, where nothing better is known.
    usual_steps = 150

    def __init__(self, problem: Problem, *, must_settle: bool = True) -> None:
        """What helps an image to settle would hold it back while its weight keeps changing."""
        self._least_nu = _LEAST_NU_OF_MIRRORS if must_settle else 0.0
        model, backend, dtype = problem.model, problem.backend, problem.f.dtype
        assert isinstance(model, BlurredTV)
        self._problem, self._model, self._backend = problem, model, backend
        self._domain = domain = model.domain(problem.grid.shape)
        finest = min(problem.grid.spacing)
        spacing = problem.grid.at_unit_spacing().spacing
        self._grid = Grid(problem.grid.images, domain.shape, spacing)
        self._blur = backend.upload(domain.blur_symbol(problem.f.shape[1], dtype))
        self._laplacian = backend.upload(domain.laplacian_symbol(spacing, dtype) ** self.order)
        self._mirror_mean = domain.mirror_mean(backend) if domain.is_mirrored else None

        self.scale = scale_to_one(problem.high - problem.low, dtype)
        self._mean = problem.means(self.scale)
        can_shift = not (model.term.loss.is_for_counts or np.ptp(model.gains))
        self._offset = self._mean * can_shift
        self._weight_unit = self.scale**model.weight_power / abs(model.gain) / finest
        #: What an energy of the splits is in the image's units.
        self.energy_unit = self.scale ** -(1.0 + model.weight_power)
        self.spread = problem.spreads() * self.scale
        masked = problem.masked
        self.known_values = masked.counts.sum(axis=1).clip(1) if masked else problem.values
        self._settings = self._fixed_settings()
        self._splits = self._first_splits()
        self._slope = _FIRST_SLOPE * self.spread
        self._is_cold, self._steps = True, 0
        #: Where a few bright points make most of the range.
        self.has_points = self.spread < _SPREAD_OF_POINTS
        self._stiffness = np.ones(len(self.scale))

    def _fixed_settings(self) -> Floats:
        term, gain = self._model.term, self._model.gain
        settings = np.zeros((self._grid.images, len(Setting)))
        settings[:, Setting.LOSS], settings[:, Setting.STRENGTH] = term.loss.code, 1
        ends = sorted((term.low * gain, term.high * gain))
        for column, end in zip((Setting.LOW, Setting.HIGH), ends, strict=True):
            settings[:, column] = np.clip((end - self._offset) * self.scale, -_FAR, _FAR)
        return settings

    def _first_splits(self) -> Splits:
        problem, backend, domain = self._problem, self._backend, self._domain
        f, masked = (
            self._problem.rescaled(problem.f, self._offset, self.scale, 0 * self.scale),
            problem.masked,
        )
        if masked:
            weights: Native = masked.weight_map[:, None]
        else:
            weights = backend.empty((len(f), 1, *problem.grid.shape), f.dtype)
            backend.fill(problem.grid, 1.0, weights)
        data = domain.extended(backend, f)
        x = data.copy()
        if problem.start is not None:
            gain, zero = self._model.gain, 0 * self.scale
            start = problem.rescaled(problem.start, self._offset / gain, self.scale * gain, zero)
            x = domain.extended(backend, start)
        misfit = domain.transform_back(backend, domain.transform(backend, x) * self._blur) - data
        d = self._first_differences(x)
        v_multiplier = backend.zeros(x.shape, f.dtype)
        return Splits(
            table=None,
            f=data,
            known=domain.embedded(backend, masked.known if masked else 1.0, f),
            weight_map=domain.variation_map(backend, weights)[:, 0],
            x=x,
            misfit=misfit,
            v=misfit.copy(),
            v_multiplier=v_multiplier,
            d=d,
            p=backend.zeros(d.shape, f.dtype),
            q=x.copy() if self._is_constrained else x,
            q_multiplier=v_multiplier.copy() if self._is_constrained else v_multiplier,
            order=self.order,
        )

    def _first_differences(self, x: Native) -> Native:
        backend = self._backend
        slopes = backend.zeros(self._grid.faces(x.shape[1]), x.dtype)
        backend.add_gradient(self._grid, backend.upload(np.ones(len(x))), x, slopes)
        return slopes

    @property
    def _is_constrained(self) -> bool:
        return self._domain.is_mirrored or self._model.term.has_bounds

    def _mu(self, rho: Floats) -> Floats:
        loss, masked = self._model.term.loss, self._problem.masked
        mu = np.full(len(rho), _MU[loss.name])
        if self._domain.is_mirrored:  # a border that does not fit has far to go
            mu /= 2
        if loss.is_robust:
            return mu / self._slope
        if loss.is_for_counts:  # its curvature is 1 over the count
            mu /= np.maximum(self._mean * self.scale, _LEAST_MEAN)
        # Where the loss has little curvature, mu only holds the image back. So it follows rho.
        is_slack = loss.is_for_counts or (masked is not None and masked.has_holes)
        return np.where(is_slack, mu * (10 * rho / mu) ** 0.35, mu)

    def _tune(self, weight: Floats) -> None:
        settings, masked, term = self._settings, self._problem.masked, self._model.term
        settings[:, Setting.WEIGHT] = weight = weight * self._weight_unit
        rho = (
            _RHO
            * weight
            * (np.where(masked.map_rms, masked.map_rms, 1) if masked else 1)
            / self._slope
        )
        rho *= self._stiffness
        mu = self._mu(rho)
        share = _NU_OF_MIRRORS * self._domain.is_mirrored
        if term.has_bounds:
            share = _NU_OF_BOUNDS[term.loss.name]
        settings[:, Setting.MU], settings[:, Setting.RHO] = mu, rho
        # A mirror image has no TV of its own, so only nu keeps it in step with its original.
        least_nu = self._least_nu * rho * self._domain.is_mirrored
        settings[:, Setting.NU] = np.maximum(share * np.sqrt(mu * rho), least_nu)

    def _relax_by(self, relaxation: float) -> None:
        self._settings[:, Setting.RELAXATION] = relaxation
        table = self._backend.upload(self._settings.astype(self._problem.f.dtype))
        self._splits = self._splits._replace(table=table)

    def advance(self, weight: Floats, steps: int, active: Flags, calmly: bool = False) -> SplitSums:
        """Take some steps. The weight is in the image's units, and may differ from the last.

        After a change, over-relaxation swings from step to step. Two plain steps end it `calmly`.
        """
        self._tune(weight)
        self._relax_by(1.0 if self._is_cold else OVER_RELAXATION)
        backend, splits = self._backend, self._splits
        grid, domain = only(backend, self._grid, active), self._domain
        pair = (
            backend.zeros(splits.x.shape, splits.x.dtype),
            backend.zeros(splits.x.shape, splits.x.dtype),
        )
        if self._is_cold:
            self._update(grid, *pair)
            self._relax_by(OVER_RELAXATION)
            self._is_cold = False
        with backend.in_pairs(splits.x) as on_both:
            for step in range(steps):
                if calmly and step == max(steps - 2, 0):
                    self._relax_by(1.0)
                splits = self._splits
                backend.split_sides(grid, splits, *pair)
                pair = on_both(partial(domain.transform, backend), pair)
                backend.split_solve(grid, splits, self._blur, self._laplacian, *pair)
                pair = on_both(partial(domain.transform_back, backend), pair)
                self._update(grid, *pair)
                self._steps += 1
                if self._problem.report:
                    self._problem.report(math.tanh(self._steps / self.usual_steps))
        sums = SplitSums(*backend.split_sums(grid, splits, self._model.isotropic).T)
        slope = np.maximum(np.sqrt(sums.slopes / self.known_values), _LEAST_SLOPE * self.spread)
        self._slope = np.where(active, slope, self._slope)
        return sums

    def _update(self, grid: Grid, blurred_move: Array, move: Array) -> None:
        backend, splits = self._backend, self._splits
        backend.split_data(grid, splits, blurred_move, move)
        backend.split_gradient(grid, splits, self._model.isotropic)
        if self._mirror_mean:
            self._mirror_mean(grid, splits.q_multiplier, splits.q)
            backend.split_constraint(grid, splits, splits.q)
        elif self._is_constrained:
            backend.split_constraint(grid, splits, splits.q_multiplier)

    def stiffen(self, lagging: Flags) -> None:
        """Bright points set a rho that suits them, and is far too small for the rest."""
        can_grow = self._slope / self._stiffness > _LEAST_SLOPE * self.spread
        self._stiffness[lagging & self.has_points & can_grow] *= _STIFFENING

    def energy(self, sums: SplitSums) -> Floats:
        return (sums.loss + self._settings[:, Setting.WEIGHT] * sums.variation) * self.energy_unit

    def scaled_image(self) -> Native:
        return self._domain.cropped(self._splits.q)

    def scaled_misfit(self) -> Native:
        """``K u - f`` in the frame. It means nothing at a missing value."""
        return self._domain.cropped(self._splits.misfit)

    def relative_variance(self, misfit: Native) -> Native:
        """Return the counts' variance over its mean. A floor keeps dark places from dominating."""
        counts = misfit + self._domain.cropped(self._splits.f)
        mean = bulk.each_image(np.maximum(self._mean * self.scale, _LEAST_MEAN), counts)
        return np.maximum(counts / mean, 0.1)

    def image(self) -> Array:
        gain, zero = self._model.gain, 0 * self.scale
        return self._problem.rescaled(
            self.scaled_image(), zero, 1 / (self.scale * gain), self._offset / gain
        )


@dataclass
class AdmmDeblurring(Method):
    model: BlurredTV
    can_tile, table_bytes = True, 50

    @property
    def trial_case(self) -> str:
        norm = "isotropic" if self.model.isotropic else "anisotropic"
        return f"deblurring {self.model.term.loss.name} {norm}"

    def working_arrays(self, axes: int, overhead: float) -> float:
        # The splits, two transforms with their scratch, and three images. Few have any overhead.
        return 21 + 2 * axes + (5 * axes + 4) * min((overhead - 1) / 9, 1)

    def growth(self, model: Model, space: tuple[int, ...]) -> float:
        assert isinstance(model, BlurredTV)
        return float(np.prod(np.divide(model.domain(space).shape, space)))

    @staticmethod
    def needs_float64(problem: Problem) -> bool:
        return problem.f.itemsize == 4 and problem.tol < _LEAST_TOL_IN_FLOAT32

    def run(self, problem: Problem) -> Outcome:
        if self.needs_float64(problem):
            return replace(Outcome.stalled(problem.weight), image=problem.like_f())
        iteration = Admm(problem)
        outcome = iterate(problem, DistanceLeft(problem, iteration))
        assert isinstance(problem.model, BlurredTV)
        if any(map(any, mirrors := problem.model.mirrors)):  # a tile has none at its cuts
            outcome.border_excess = _border_excess(problem, iteration, mirrors)
        if self.model.term.loss.is_for_counts:
            misfit = iteration.scaled_misfit()
            outcome.photons_lost = problem.photons_lost(misfit, iteration.scale)
        outcome.image = iteration.image()
        problem.keep_in_range(outcome.image)
        return outcome


def _border_excess(problem: Problem, iteration: Admm, mirrors: Sides) -> Floats:
    """The mean squared residual within the PSF's reach of the mirrors, over that further in.

    It is NaN where either is too small to tell. Free borders fit too well, and are left out.
    """
    assert problem.psf is not None
    inner, outer = [], []
    for size, length, (near, far) in zip(
        problem.psf.shape, problem.grid.shape, mirrors, strict=True
    ):
        reach = min(size // 2, length // 4)
        inner.append(slice(reach, length - reach))
        outer.append(slice(0 if near else reach, length if far else length - reach))
    misfit = iteration.scaled_misfit()
    if problem.model.term.loss.is_for_counts:
        misfit /= np.sqrt(iteration.relative_variance(misfit))
    if problem.masked:
        misfit *= problem.masked.known
    parts = [misfit[inside(box)].copy() for box in (outer, inner)]
    whole, within = (products(problem.backend, problem.grid, x, x).dot for x in parts)
    total, count = (part.size // len(part) for part in parts)
    if min(count, total - count) < _FEWEST_TO_COMPARE:
        return np.full(len(whole), np.nan)
    floor = (_LEAST_CHANGE * iteration.spread) ** 2 / 16
    return (whole - within) / (total - count) / np.maximum(within / count, floor)


def _distance_left(speeds: list[tuple[float, Floats]]) -> Floats:
    """From the RMS movement a step, at some step counts."""
    at, speed = speeds[-1]
    power = _LEAST_POWER
    if len(speeds) >= 3:  # one fall alone may be a chance
        pairs = pairwise(speeds[-3:])
        falls = [
            np.log(early / late) / np.log(then / first) for (first, early), (then, late) in pairs
        ]
        power = np.fmax(np.minimum(*falls) - 1, _LEAST_POWER).clip(max=_MOST_POWER)
    return speed * max(at, _FEWEST_STEPS) / power


def _change(problem: Problem, iteration: Admm, sums: SplitSums) -> Floats:
    """The RMS change that `tol` is relative to."""
    spread, change = iteration.spread, np.sqrt(sums.change / iteration.known_values)
    change = np.minimum(change, np.sqrt(change * _USUAL_CHANGE * spread))
    change = np.maximum(change, _LEAST_CHANGE * spread)
    if not problem.model.term.loss.is_quadratic:
        return change
    # Beside a few bright points, the rest has to settle on the scale of its noise.
    noise = np.maximum(np.sqrt(2 * sums.loss / iteration.known_values), _LEAST_NOISE)
    return np.where(iteration.has_points, np.minimum(change, _MOST_NOISES * noise), change)


def _movement(problem: Problem, iteration: Admm, now: Native, before: Native) -> Floats:
    """The RMS distance between two images, over the values that the user will get."""
    backend, grid = problem.backend, problem.grid
    if problem.masked and problem.model.term.missing == "keep":
        at_known, _ = backend.split_distance(grid, now, before, problem.masked.known).T
        return np.sqrt(at_known / iteration.known_values)
    return np.sqrt(products(backend, grid, now, before).squared_distance / problem.values)


class DistanceLeft:
    """The stop rule. All images share one schedule of checks, so none depends on its batch."""

    def __init__(self, problem: Problem, iteration: Admm) -> None:
        self._problem, self._iteration, self._done = problem, iteration, 0
        self.limit = np.full(problem.grid.images, problem.max_iter or _DEFAULT_MAX_ITER)
        self._before, self._earlier = iteration.scaled_image(), np.zeros(problem.grid.images)
        self._speeds: list[tuple[float, Floats]] = []

    def check(self, live: Flags) -> Check:
        problem, iteration, done = self._problem, self._iteration, self._done
        steps = min(max(_FEWEST_STEPS, 2 * round(_GROWTH * done / 2)), int(self.limit[0]) - done)
        sums, now = iteration.advance(problem.weight, steps, live), iteration.scaled_image()
        speed = _movement(problem, iteration, now, self._before) / steps
        self._speeds.append((done + steps / 2, speed))
        # An image that swings slowly is still at each turn, so one check is not trusted alone.
        distance = _distance_left(self._speeds)
        left = np.maximum(distance, self._earlier / _MOST_FALL) ** 2
        self._before, self._earlier, self._done = now, distance, done + steps
        # The image can pause while only the multipliers move. The splits then disagree with it.
        mismatch = sums.mismatch / iteration.known_values
        iteration.stiffen(mismatch > _LAGGING * left)
        residual = np.maximum(left, mismatch) / _change(problem, iteration, sums) ** 2
        endings = [np.isnan(residual), residual <= problem.tol]
        status = np.select(endings, [Status.DIVERGED, Status.CONVERGED], Status.OUT_OF_STEPS)
        iterations = np.full(len(live), self._done)
        return Check(iterations, iteration.energy(sums), residual, np.nan * left, status)

    def image(self) -> Array:
        return self._iteration.image()
