"""The automatic weight, beta and contrast of the library's own models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.sampling import spreads, thinned
from gpu_tvden.arrays.types import FLOAT64, Floats, HostArray
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.blur import Blur
from gpu_tvden.models.settings import Curvature, Diffusion, is_certified
from gpu_tvden.scale.task import Task
from gpu_tvden.solvers.run import solve_problem
from gpu_tvden.weights import scores, search
from gpu_tvden.weights.noise import noise_levels

# The scores hardly move once a solve is this close, so the search stops its solves early.
_SEARCH_TOL_CERTIFIED, _SEARCH_TOL = 0.06, 0.01
_MOST_STEPS = 10
_NEGLIGIBLE_GAIN = 2e-4
# Where an image has no noise, scales follow these shares of its range instead.
_LEAST_EDGE, _LEAST_BLUR_NOISE = 0.02, 1e-3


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


def _denoiser(task: Task, backend: Backend, knee: Floats) -> scores.Denoiser:
    """For deblurring it blurs its result again, so that SURE judges the fit to the data."""
    loose = _SEARCH_TOL_CERTIFIED if is_certified(task.model) else _SEARCH_TOL
    task = replace(task, tol=loose, max_iter=None)

    def denoise(tiles: HostArray, indices: HostArray, weights: Floats) -> HostArray:
        f = backend.upload(tiles.reshape(-1, *tiles.shape[2:]))
        parameters = (np.repeat(values, tiles.shape[1]) for values in (weights, knee[indices]))
        problem = task.problem(backend, f, *parameters)
        u = solve_problem(problem, task.solver).image
        if task.psf is not None:
            sharp, u = u, problem.like_f()
            Blur(backend, problem.grid, task.psf, f.shape[1], f.dtype).apply(problem.grid, sharp, u)
        return backend.download(u).reshape(tiles.shape)

    return denoise


def _search(
    task: Task, backend: Backend, samples: HostArray, sigma: Floats, knee: Floats, spread: Floats
) -> Floats:
    start, ratio = _first_guess(task, sigma, knee, spread, samples.shape[2])
    denoise = _denoiser(task, backend, knee)
    if task.model.weight == "ncp":
        found = search.brent(
            scores.whiteness(samples, denoise, sigma), start / ratio**3, start * ratio**3, 2
        )
    else:
        score = scores.sure(samples, denoise, sigma)
        negligible = _NEGLIGIBLE_GAIN if task.psf is None else 0.0
        found = search.walk(score, start, ratio, _MOST_STEPS, negligible)
    # At the low end the image is simply left as it is.
    if unbounded := int((found.edge > 0).sum()):
        warn(
            f"the search for the weight ended on its highest value for {unbounded} image(s), which "
            "look like noise alone; pass weight= to choose another"
        )
    return found.weight


def tune(task: Task, backend: Backend, samples: HostArray, images: range) -> tuple[Floats, Floats]:
    """Fill in what the task leaves open, from samples of shape (image, tile, channel, *space)."""
    mine = slice(images.start, images.stop)
    sigma = noise_levels(samples) if task.noise_sigma is None else task.noise_sigma[mine]
    rows = samples.reshape(len(samples), -1)
    high, low = rows.max(axis=1).astype(FLOAT64), rows.min(axis=1).astype(FLOAT64)
    spread = spreads(thinned(samples), high - low)
    knee = _default_knee(task, sigma, spread) if task.knee is None else task.knee[mine]
    if task.weight is not None:
        return task.weight[mine], knee

    if task.psf is not None:
        sigma = np.maximum(sigma, _LEAST_BLUR_NOISE * spread)
    # The probe has to survive rounding beside the image's values.
    resolution = np.finfo(samples.dtype).eps * np.maximum(high, -low)
    searched = (high > low) & (sigma > 1e-12 * spread)
    weight = np.zeros(len(samples)) if task.psf is None else sigma.copy()
    coarse = sigma < 200 * resolution
    for chosen, dtype in (searched & ~coarse, samples.dtype), (searched & coarse, FLOAT64):
        if chosen.any():
            some = (samples if chosen.all() else samples[chosen]).astype(dtype, copy=False)
            weight[chosen] = _search(
                task, backend, some, sigma[chosen], knee[chosen], spread[chosen]
            )
    return weight, knee
