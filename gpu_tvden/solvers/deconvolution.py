"""The steps of fast deblurring: split Bregman with every linear solve done by a transform.

See ``kernels/math/deblurring.cuh`` for the splits. They work on ``x = (gain u - offset) scale``,
which has a range near 1 and a PSF that sums to 1.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.helpers import only
from gpu_tvden.backends.protocol import OVER_RELAXATION, Grid, Loss
from gpu_tvden.backends.splits import Setting, Splits, SplitSums
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.tv.blurred import BlurredTV

_FAR, _LEAST_MEAN = 1e30, 1e-12
# Each penalty is the size of its multiplier over that of its split, times one of these. They come
# from sweeps over camera shake, stars and volumes. A factor of 2 either way costs few steps.
_RHO, _NU_OF_MIRRORS, _LEAST_NU_OF_MIRRORS = 0.8, 0.4, 2.0
_MU = {Loss.SQUARED: 0.04, Loss.ABSOLUTE: 2.0, Loss.POISSON: 0.3}
_NU_OF_BOUNDS = {Loss.SQUARED: 1.5, Loss.ABSOLUTE: 1.5, Loss.POISSON: 0.6}
# The RMS slope over the spread: that of a photograph, and the least that rho follows.
_FIRST_SLOPE, _LEAST_SLOPE = 0.05, 1e-4
_SPREAD_OF_POINTS, _STIFFENING = 0.1, 3.0


class Deconvolution:
    def __init__(self, problem: Problem, *, must_settle: bool = True) -> None:
        """What helps an image to settle would hold it back while its weight keeps changing."""
        self._least_nu = _LEAST_NU_OF_MIRRORS if must_settle else 0.0
        model, backend, dtype = problem.model, problem.backend, problem.f.dtype
        assert isinstance(model, BlurredTV)
        self._problem, self._model, self._backend = problem, model, backend
        self._canvas = canvas = model.canvas(problem.grid.shape)
        finest = min(problem.grid.spacing)
        spacing = problem.grid.at_unit_spacing().spacing
        self._grid = Grid(problem.grid.images, canvas.shape, spacing)
        self._blur = backend.upload(canvas.blur_symbol(problem.f.shape[1], dtype))
        self._laplacian = backend.upload(canvas.laplacian_symbol(spacing, dtype))
        self._mirror_mean = canvas.mirror_mean(backend) if canvas.is_mirrored else None

        span = problem.high - problem.low  # a tile of a search can be constant
        self.scale = np.exp2(-np.round(np.log2(np.where(span > 0, span, 1))))
        self._mean = problem.means(self.scale, scratch=problem.like_f())
        can_shift = model.term.loss != Loss.POISSON and not np.ptp(model.gains)
        self._offset = self._mean * can_shift
        self._weight_unit = self.scale**model.weight_power / abs(model.gain) / finest
        #: What an energy of the splits is in the image's units.
        self.energy_unit = self.scale ** -(1.0 + model.weight_power)
        self.spread = problem.spreads() * self.scale
        survey = problem.survey
        self.known_values = survey.counts.sum(axis=1).clip(1) if survey else problem.values
        self._settings = self._fixed_settings()
        self._splits = self._first_splits()
        self._slope = _FIRST_SLOPE * self.spread
        self._is_cold = True
        #: Where a few bright points make most of the range.
        self.has_points = self.spread < _SPREAD_OF_POINTS
        self._stiffness = np.ones(len(span))

    def _rescaled(self, u: Array, centre: Floats, scale: Floats, offset: Floats) -> Native:
        out, upload = self._problem.like_f(), self._backend.upload
        self._backend.rescale(
            self._problem.grid, u, upload(centre), upload(scale), upload(offset), out
        )
        return out

    def _fixed_settings(self) -> Floats:
        term, gain = self._model.term, self._model.gain
        settings = np.zeros((self._grid.images, len(Setting)))
        settings[:, Setting.LOSS], settings[:, Setting.STRENGTH] = term.loss, 1
        ends = sorted((term.low * gain, term.high * gain))
        for column, end in zip((Setting.LOW, Setting.HIGH), ends, strict=True):
            settings[:, column] = np.clip((end - self._offset) * self.scale, -_FAR, _FAR)
        return settings

    def _first_splits(self) -> Splits:
        problem, backend, canvas = self._problem, self._backend, self._canvas
        f, survey = (
            self._rescaled(problem.f, self._offset, self.scale, 0 * self.scale),
            problem.survey,
        )
        if survey:
            weights: Native = survey.weight_map[:, None]
        else:
            weights = backend.empty((len(f), 1, *problem.grid.shape), f.dtype)
            backend.fill(problem.grid, 1.0, weights)
        x = canvas.extended(backend, f)
        misfit = canvas.transform_back(backend, canvas.transform(backend, x) * self._blur) - x
        d, p = (backend.zeros(self._grid.faces(f.shape[1]), f.dtype) for _ in range(2))
        backend.add_gradient(self._grid, backend.upload(np.ones(len(f))), x, d)
        pull = backend.zeros(x.shape, f.dtype)
        return Splits(
            table=None,
            f=x.copy(),
            known=canvas.embedded(backend, survey.known if survey else 1.0, f),
            weight_map=canvas.variation_map(backend, weights)[:, 0],
            x=x,
            misfit=misfit,
            v=misfit.copy(),
            pull=pull,
            d=d,
            p=p,
            q=x.copy() if self._is_constrained else x,
            push=pull.copy() if self._is_constrained else pull,
        )

    @property
    def _is_constrained(self) -> bool:
        return self._canvas.is_mirrored or self._model.term.has_bounds

    def _mu(self, rho: Floats) -> Floats:
        loss, survey = self._model.term.loss, self._problem.survey
        mu = np.full(len(rho), _MU[loss])
        if self._canvas.is_mirrored:  # a border that does not fit has far to go
            mu /= 2
        if loss == Loss.ABSOLUTE:
            return mu / self._slope
        if loss == Loss.POISSON:  # its curvature is 1 over the count
            mu /= np.maximum(self._mean * self.scale, _LEAST_MEAN)
        # Where the loss has little curvature, mu only holds the image back. So it follows rho.
        is_slack = loss == Loss.POISSON or (survey is not None and survey.has_holes)
        return np.where(is_slack, mu * (10 * rho / mu) ** 0.35, mu)

    def _tune(self, weight: Floats) -> None:
        settings, survey, term = self._settings, self._problem.survey, self._model.term
        settings[:, Setting.WEIGHT] = weight = weight * self._weight_unit
        rho = (
            _RHO
            * weight
            * (np.where(survey.map_rms, survey.map_rms, 1) if survey else 1)
            / self._slope
        )
        rho *= self._stiffness
        mu = self._mu(rho)
        share = _NU_OF_MIRRORS * self._canvas.is_mirrored
        if term.has_bounds:
            share = _NU_OF_BOUNDS[term.loss]
        settings[:, Setting.MU], settings[:, Setting.RHO] = mu, rho
        # A mirror image has no TV of its own, so only nu keeps it in step with its original.
        least_nu = self._least_nu * rho * self._canvas.is_mirrored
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
        grid, canvas = only(backend, self._grid, active), self._canvas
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
                pair = on_both(partial(canvas.transform, backend), pair)
                backend.split_solve(grid, splits, self._blur, self._laplacian, *pair)
                pair = on_both(partial(canvas.transform_back, backend), pair)
                self._update(grid, *pair)
        sums = SplitSums(*backend.split_sums(grid, splits, self._model.isotropic).T)
        slope = np.maximum(np.sqrt(sums.slopes / self.known_values), _LEAST_SLOPE * self.spread)
        self._slope = np.where(active, slope, self._slope)
        return sums

    def _update(self, grid: Grid, blurred_move: Array, move: Array) -> None:
        backend, splits = self._backend, self._splits
        backend.split_data(grid, splits, blurred_move, move)
        backend.split_gradient(grid, splits, self._model.isotropic)
        if self._mirror_mean:
            self._mirror_mean(grid, splits.push, splits.q)
            backend.split_constraint(grid, splits, splits.q)
        elif self._is_constrained:
            backend.split_constraint(grid, splits, splits.push)

    def stiffen(self, lagging: Flags) -> None:
        """Bright points set a rho that suits them, and is far too small for the rest."""
        can_grow = self._slope / self._stiffness > _LEAST_SLOPE * self.spread
        self._stiffness[lagging & self.has_points & can_grow] *= _STIFFENING

    def energy(self, sums: SplitSums) -> Floats:
        return (sums.loss + self._settings[:, Setting.WEIGHT] * sums.variation) * self.energy_unit

    def scaled_image(self) -> Native:
        return self._canvas.cropped(self._splits.q)

    def scaled_misfit(self) -> Native:
        """``K u - f`` in the frame. It means nothing at a missing value."""
        return self._canvas.cropped(self._splits.misfit)

    def relative_variance(self, misfit: Native) -> Native:
        """That of counts in the frame, over its mean. A floor keeps dark places from dominating."""
        counts = misfit + self._canvas.cropped(self._splits.f)
        mean = bulk.each_image(np.maximum(self._mean * self.scale, _LEAST_MEAN), counts)
        return np.maximum(counts / mean, 0.1)

    def image(self) -> Array:
        gain, zero = self._model.gain, 0 * self.scale
        return self._rescaled(
            self.scaled_image(), zero, 1 / (self.scale * gain), self._offset / gain
        )
