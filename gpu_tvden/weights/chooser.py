"""The stage before solving: from samples of the images to the parameters that were left open."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import FLOAT64, Flags, Floats
from gpu_tvden.backends import bulk
from gpu_tvden.backends.protocol import Backend, Loss
from gpu_tvden.models.base import Model, Scene
from gpu_tvden.models.data_term import NotFiniteError
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.holes import without_holes
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.probe import draw_probe
from gpu_tvden.noise.white import noise_levels
from gpu_tvden.solvers.blend import Shares
from gpu_tvden.solvers.catalogue import Solver, method_for
from gpu_tvden.solvers.setup import Setup
from gpu_tvden.weights import impulses, scores, search
from gpu_tvden.weights.blending import best_shares
from gpu_tvden.weights.descent import descend
from gpu_tvden.weights.doubts import (
    warn_at_the_top,
    warn_if_mostly_missing,
    warn_if_unsure,
    warn_of_descent,
)
from gpu_tvden.weights.trials import Trials

_MOST_STEPS = 10
# A weight this far below the first guess leaves the image almost as it is.
_TIMID = 0.15
# Deblurring has to resolve this share of the spread.
_FINE_DETAIL = 1e-2


def _searches(samples: Samples, extent: Extent, sigma: Floats) -> Iterator[tuple[Flags, Samples]]:
    """The images that have noise, with their tiles in a type that resolves it."""
    noisy, own = (extent.high > extent.low) & (sigma > 1e-12 * extent.spread), samples.values.dtype
    # The probe has to survive rounding beside the image's values.
    peak = np.maximum(extent.high, -extent.low)
    faint = sigma < 200 * np.finfo(own).eps * peak
    for chosen, dtype in (noisy & ~faint, own), (noisy & faint, FLOAT64):
        if chosen.any():
            some = samples if chosen.all() else samples.changed(itemgetter(np.flatnonzero(chosen)))
            yield chosen, some._replace(values=some.values.astype(dtype, copy=False))


def _map_means(samples: Samples) -> Floats:
    """1 where there is no map, or it is all 0."""
    if samples.weight_map is None:
        return np.ones(len(samples.values))
    means = bulk.image_means(samples.weight_map)
    return np.where(means > 0, means, 1)


@dataclass(kw_only=True)
class Chooser:
    model: Model
    solver: Solver | None
    #: "auto", "shared" or "ncp", or None if the weight was given.
    rule: str | None
    #: An earlier fit, of one image.
    noise: NoiseModel | None
    #: Whether the shares of a blend are wanted too.
    blends: bool
    max_iter: int | None

    def choose(self, backend: Backend, samples: Samples, given: Parameters) -> Parameters:
        """Fill in what `given` leaves open, for each image of `samples`."""
        samples = self._checked(samples.changed(backend.adopt))
        extent = Extent.of(samples.values)
        if self.model.psf is not None:
            return self._by_descent(backend, samples, extent, given)
        if self.rule and self.model.term.loss == Loss.ABSOLUTE:
            return self._by_impulses(backend, samples, extent, given)
        noise = self._assumed_noise(samples, extent, given)
        if given.knee is None:
            given = replace(given, knee=self.model.default_knee(noise.sigma, extent.spread))
        if given.weight is not None:
            return given
        if self.rule == "ncp":
            return self._by_whiteness(backend, samples, extent, noise, given)
        return self._by_risk(backend, samples, extent, noise, given)

    def choose_shared(self, backend: Backend, pooled: Samples, given: Parameters) -> Parameters:
        """Those of the one image that a batch's `pooled` samples make. `given` is the batch's."""
        sigma = given.noise_sigma
        if sigma is not None:
            sigma = np.array([math.hypot(*sigma) / math.sqrt(len(sigma))])
        with backend.activate():
            return self.choose(backend, pooled, replace(given.take(slice(1)), noise_sigma=sigma))

    def _checked(self, samples: Samples) -> Samples:
        term = self.model.term
        if term.has_map:
            samples = samples.with_map_apart()
        if term.missing != "raise":
            samples = without_holes(samples)
            warn_if_mostly_missing(samples)
        elif bulk.any_of(~np.isfinite(samples.values)):
            raise NotFiniteError
        return samples

    def _scene(self, samples: Samples, sigma: Floats, knee: Floats, spread: Floats) -> Scene:
        scene = Scene(sigma, knee, spread, samples.channels, map_mean=_map_means(samples))
        if self.model.term.loss == Loss.POISSON:
            return scene._replace(mean=bulk.image_means(samples.values))
        return scene

    def _assumed_noise(self, samples: Samples, extent: Extent, given: Parameters) -> NoiseModel:
        if self.noise is not None:
            return self.noise.take(np.zeros(len(samples.values), np.intp))
        known = given.noise_sigma
        if known is None and self.rule == "ncp" and given.knee is not None:
            known = noise_levels(samples.values)  # nothing would use more than the level
        return self.model.assumed_noise(samples, extent, known)

    def _trials(self, backend: Backend, samples: Samples, knee: Floats) -> Trials:
        model = self.model.searched
        method = method_for(model, self.solver)
        setup = Setup(model=model, method=method, tol=method.search_tol(model.search_tol))
        return Trials(setup, backend, samples, knee)

    def _by_descent(
        self, backend: Backend, samples: Samples, extent: Extent, given: Parameters
    ) -> Parameters:
        assert given.knee is not None
        known = (
            given.noise_sigma if self.noise is None else self.noise.sigma.repeat(len(given.knee))
        )
        sigma = noise_levels(samples.values) if known is None else known
        weight = self.model.first_guess(
            self._scene(samples, sigma, given.knee, extent.spread)
        ).weight
        left = np.zeros(len(weight))
        model, shape = self.model.searched, samples.values.shape[3:]
        is_cut = (
            [True] * len(shape) if samples.space is None else np.less(shape, samples.space).tolist()
        )
        model = model.cut(tuple(zip(is_cut, is_cut, strict=True)))
        setup = Setup(model=model, method=method_for(model, None), tol=0, max_iter=self.max_iter)
        for chosen, some in _searches(samples, extent, _FINE_DETAIL * extent.spread):
            trials = Trials(setup, backend, some, given.knee[chosen])
            problem = trials.problem(some.values, np.arange(chosen.sum()), weight[chosen])
            noise = (left if known is None else known)[chosen]
            descent = descend(problem, some.values.shape[1], noise)
            warn_of_descent(descent)
            weight[chosen], left[chosen] = descent.found.weight, descent.residual
        return replace(given, weight=weight, noise_sigma=left if known is None else known)

    def _by_impulses(
        self, backend: Backend, samples: Samples, extent: Extent, given: Parameters
    ) -> Parameters:
        assert given.knee is not None
        samples = samples.halved()
        lone = self.model.lone_pixel_weight / _map_means(samples)
        denoise = self._trials(backend, samples, given.knee).denoise
        weight = impulses.best_weights(samples, denoise, lone)
        return replace(given, weight=weight, noise_sigma=None)

    def _by_whiteness(
        self,
        backend: Backend,
        samples: Samples,
        extent: Extent,
        noise: NoiseModel,
        given: Parameters,
    ) -> Parameters:
        assert given.knee is not None
        is_told = self.noise is not None or given.noise_sigma is not None
        sigma = noise.sigma if is_told else noise_levels(samples.values)
        weight = np.zeros(len(sigma))
        for chosen, some in _searches(samples, extent, sigma):
            scene = self._scene(some, sigma[chosen], given.knee[chosen], extent.spread[chosen])
            start, ratio = self.model.first_guess(scene)
            trials = self._trials(backend, some, scene.knee)
            score = scores.whiteness(some.values, trials.denoise, scene.sigma)
            found = search.brent(score, start / ratio**3, start * ratio**3, widenings=2)
            warn_at_the_top(found)
            weight[chosen] = found.weight
        return replace(given, weight=weight, noise_sigma=sigma)

    def _by_risk(
        self,
        backend: Backend,
        samples: Samples,
        extent: Extent,
        noise: NoiseModel,
        given: Parameters,
    ) -> Parameters:
        assert given.knee is not None
        model, knee = self.model, given.knee
        samples = samples.halved()
        probes = draw_probe(noise, samples)
        weight = np.zeros(len(noise.sigma))
        shares = Shares.plain(len(weight)).pack() if self.blends else None
        for chosen, some in _searches(samples, extent, probes.sigma):
            values, probe = some.values, probes.pick(chosen)
            trials = self._trials(backend, some, knee[chosen])
            scene = self._scene(
                some, probe.sigma * probe.boost, knee[chosen], extent.spread[chosen]
            )
            start, ratio = model.first_guess(scene)
            pairs = scores.with_probed_copy(values, probe)
            score = scores.sure(pairs, trials.denoise, probe)
            found = search.walk(score, start, ratio, _MOST_STEPS, model.negligible_gain)
            warn_at_the_top(found)
            weight[chosen] = found.weight
            if shares is not None:
                results = trials.candidates(pairs, found.weight)
                shares[chosen] = best_shares(
                    values, results, probe, noise.is_correlated[chosen]
                ).pack()
        if shares is not None:  # many shares cannot be told apart on so few values
            shares[noise.too_small] = Shares.plain(1).pack()

        if self.noise is None and noise.unexplained.any():
            usual = model.first_guess(self._scene(samples, noise.unexplained, knee, extent.spread))
            warn_if_unsure(noise, timid=weight < _TIMID * usual.weight)
        # The level of an earlier fit follows the brightness of these images.
        assumed = noise.sigma if self.noise is None else probes.sigma
        return replace(given, weight=weight, noise_sigma=assumed, extra=shares)
