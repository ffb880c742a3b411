"""The automatic weight, beta and contrast of the library's own models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.sampling import Extent, Samples
from gpu_tvden.arrays.types import FLOAT64, Floats, HostArray
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.blur import Blur
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.settings import TV, Blend, Curvature, Diffusion, is_certified
from gpu_tvden.noise.fit import fit_noise_model
from gpu_tvden.noise.model import NoiseModel, white_noise
from gpu_tvden.noise.probe import Probe, draw_probe
from gpu_tvden.noise.white import noise_levels
from gpu_tvden.scale.task import Task
from gpu_tvden.solvers.blend import CANDIDATES, Candidates, Shares
from gpu_tvden.solvers.run import solve_problem
from gpu_tvden.weights import scores, search
from gpu_tvden.weights.blending import best_shares

# The scores hardly move once a solve is this close, so the search stops its solves early.
_SEARCH_TOL_CERTIFIED, _SEARCH_TOL = 0.06, 0.01
_MOST_STEPS = 10
_NEGLIGIBLE_GAIN = 2e-4
# Where an image has no noise, scales follow these shares of its range instead.
_LEAST_EDGE, _LEAST_BLUR_NOISE = 0.02, 1e-3
# A weight this far below the first guess leaves the image almost as it is.
_TIMID = 0.15


def _default_knee(task: Task, sigma: Floats, spread: Floats) -> Floats:
    level = np.maximum(sigma, _LEAST_EDGE * spread)
    return 1.5 * level**2 if isinstance(task.model, Curvature) else 0.2 * level


def _first_guess(
    task: Task, sigma: Floats, knee: Floats, spread: Floats, channels: int
) -> tuple[Floats, float]:
    """A typical best weight, and the ratio over which the error changes appreciably."""
    if isinstance(task.model, Curvature):
        return 0.7 * sigma * np.sqrt(knee) * channels, 2.5
    if isinstance(task.model, Diffusion):
        return np.minimum(20 * sigma / spread, 1.5) * (1 + (0.25 * sigma / knee) ** 2), 2.5
    unit = min(task.spacing) * np.sqrt(channels)
    if task.psf is not None:
        gain = abs(float(task.psf.sum()))
        return np.minimum(8 * sigma / spread, 0.5) * sigma * unit * gain, 2.5
    return 0.55 * sigma * unit * np.sqrt(2 / len(task.spacing)), 1.6


class _Trials:
    """Loose solves on tiles of shape (image, tile, channel, *space)."""

    def __init__(self, task: Task, backend: Backend, knee: Floats) -> None:
        model = TV() if isinstance(task.model, Blend) else task.model
        loose = _SEARCH_TOL_CERTIFIED if is_certified(model) else _SEARCH_TOL
        self._task = replace(task, model=model, tol=loose, max_iter=None)
        self._backend, self._knee = backend, knee

    def _problem(self, tiles: HostArray, weights: Floats, knees: Floats) -> Problem:
        f = self._backend.upload(tiles.reshape(-1, *tiles.shape[2:]))
        image_of_tile = np.arange(len(tiles)).repeat(tiles.shape[1])
        parameters = Parameters(weight=weights, knee=knees).take(image_of_tile)
        return self._task.problem(self._backend, f, parameters)

    def denoise(self, tiles: HostArray, indices: HostArray, weights: Floats) -> HostArray:
        """For deblurring it blurs its result again, so that SURE judges the fit to the data."""
        backend, problem = self._backend, self._problem(tiles, weights, self._knee[indices])
        u = solve_problem(problem, self._task.solver).image
        if problem.psf is not None:
            sharp, u = u, problem.like_f()
            blur = Blur(backend, problem.grid, problem.psf, u.shape[1], u.dtype)
            blur.apply(problem.grid, sharp, u)
        return backend.download(u).reshape(tiles.shape)

    def candidates(self, pairs: HostArray, weights: Floats) -> HostArray:
        """(image, candidate, 2, value)"""
        problem = self._problem(pairs, weights, self._knee)
        results = np.empty((len(pairs), CANDIDATES, 2, pairs[0].size // 2), pairs.dtype)
        for index, u in enumerate(Candidates(problem, lambda part: solve_problem(part, None))):
            results[:, index] = self._backend.download(u).reshape(len(pairs), 2, -1)
        return results


def _warn_at_the_top(found: search.Found) -> None:
    # At the low end the image is simply left as it is.
    if unbounded := int((found.edge > 0).sum()):
        warn(
            f"the search for the weight ended on its highest value for {unbounded} image(s), which "
            "look like noise alone; pass weight= to choose another"
        )


def _by_whiteness(
    task: Task, backend: Backend, values: HostArray, sigma: Floats, knee: Floats, spread: Floats
) -> Parameters:
    start, ratio = _first_guess(task, sigma, knee, spread, values.shape[2])
    score = scores.whiteness(values, _Trials(task, backend, knee).denoise, sigma)
    found = search.brent(score, start / ratio**3, start * ratio**3, 2)
    _warn_at_the_top(found)
    return Parameters(weight=found.weight, knee=knee)


def _by_risk(
    task: Task,
    backend: Backend,
    values: HostArray,
    probe: Probe,
    knee: Floats,
    spread: Floats,
    correlated: HostArray,
) -> Parameters:
    trials, pairs = _Trials(task, backend, knee), scores.with_probed_copy(values, probe)
    start, ratio = _first_guess(task, probe.sigma * probe.boost, knee, spread, values.shape[2])
    negligible = _NEGLIGIBLE_GAIN if task.psf is None else 0.0
    score = scores.sure(pairs, trials.denoise, probe)
    found = search.walk(score, start, ratio, _MOST_STEPS, negligible)
    _warn_at_the_top(found)
    extra = None
    if isinstance(task.model, Blend):
        extra = best_shares(
            values, trials.candidates(pairs, found.weight), probe, correlated
        ).pack()
    return Parameters(weight=found.weight, knee=knee, extra=extra)


def warn_if_unsure(noise: NoiseModel, timid: HostArray) -> None:
    """`timid` marks the images whose result will be close to the input."""
    advice = "Pass weight=, noise_sigma=, or noise= from fit_noise"
    if count := int((noise.too_small & (noise.unexplained > 0) & timid).sum()):
        warn(
            f"{count} image(s) have too few values to tell noise from detail, and are left almost "
            f"unchanged. {advice}; for a batch, try weight='shared'"
        )
    if count := int((noise.is_ambiguous & ~noise.too_small).sum()):
        warn(
            f"{count} image(s) have a grain that may be coarse noise or may be detail, and most of "
            f"it is left. {advice}"
        )


def _assumed_noise(task: Task, samples: Samples, extent: Extent, given: Parameters) -> NoiseModel:
    images, _, channels, *tile = samples.values.shape
    if task.noise is not None:
        return task.noise.take(np.zeros(images, np.intp))
    if given.noise_sigma is not None:
        sigma = given.noise_sigma
    elif task.psf is not None or (task.rule == "ncp" and given.knee is not None):
        # A blurred scene looks like correlated noise, and whiteness needs no more than a level.
        sigma = noise_levels(samples.values)
    else:
        return fit_noise_model(samples, extent)
    if task.psf is not None:
        sigma = np.maximum(sigma, _LEAST_BLUR_NOISE * extent.spread)
    return white_noise(sigma, channels, len(tile))


def tune(task: Task, backend: Backend, samples: Samples, given: Parameters) -> Parameters:
    """Fill in what `given` leaves open, for the images of `samples`."""
    extent = Extent.of(samples.values)
    noise = _assumed_noise(task, samples, extent, given)
    knee = _default_knee(task, noise.sigma, extent.spread) if given.knee is None else given.knee
    if given.weight is not None:
        return replace(given, knee=knee)

    fitted = task.noise is None and given.noise_sigma is None
    by_whiteness, assumed = task.rule == "ncp", noise.sigma
    if by_whiteness:
        sigma = assumed = noise_levels(samples.values) if fitted else noise.sigma
    else:
        samples = samples.halved() if task.psf is None else samples
        probe = draw_probe(noise, samples)
        sigma = probe.sigma
        if task.noise is not None:  # its level follows the brightness of these images
            assumed = sigma

    searched = (extent.high > extent.low) & (sigma > 1e-12 * extent.spread)
    weight = np.zeros(len(sigma)) if task.psf is None else noise.sigma.copy()
    extra = Shares.plain(len(sigma)).pack() if isinstance(task.model, Blend) else None
    # The probe has to survive rounding beside the image's values.
    dtype = samples.values.dtype
    faint = sigma < 200 * np.finfo(dtype).eps * np.maximum(extent.high, -extent.low)
    for chosen, precision in (searched & ~faint, dtype), (searched & faint, FLOAT64):
        if not chosen.any():
            continue
        values = samples.pick(chosen).values.astype(precision, copy=False)
        scales = knee[chosen], extent.spread[chosen]
        if by_whiteness:
            part = _by_whiteness(task, backend, values, sigma[chosen], *scales)
        else:
            correlated = noise.is_correlated[chosen]
            part = _by_risk(task, backend, values, probe.pick(chosen), *scales, correlated)
        weight[chosen] = part.weight
        if extra is not None:
            extra[chosen] = part.extra
    if extra is not None:  # many shares cannot be told apart on so few values
        extra[noise.too_small] = Shares.plain(1).pack()
    if fitted and not by_whiteness and noise.unexplained.any():
        channels = samples.values.shape[2]
        usual = _first_guess(task, noise.unexplained, knee, extent.spread, channels)[0]
        warn_if_unsure(noise, weight < _TIMID * usual)
    return Parameters(weight=weight, knee=knee, noise_sigma=assumed, extra=extra)
