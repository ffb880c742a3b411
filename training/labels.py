"""What TV gains on a simulated case, at every weight."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid, LossCode, Terms
from gpu_tvden.solvers.split_bregman.fused import linear_plans
from training.cases import Case
from training.chance import Array

#: Weights, as octaves above the noise times the root of the number of channels.
OCTAVES = np.linspace(-9, 7, 129)
#: The octaves that are solved, each from the last, and the steps that they get. A label needs no
#: proof, and so the public solver would take five times as long.
_STEPS = {
    -4.5: 4,
    -3: 4,
    -2: 6,
    -1.3: 8,
    -0.6: 12,
    0.1: 16,
    0.8: 22,
    1.6: 32,
    2.5: 48,
    3.6: 70,
    5.5: 90,
}
_STEPS_PAST_THE_BEST = 8
#: Of the weights that are solved, those at which each block learns its own error.
OF_BLOCKS = slice(2, 10)
_LAST_SMOOTH_OCTAVE = 1.6


def _errors(backend: Backend, case: Case, filled: Array, sigma: float) -> Iterator[Array]:
    """Each value's squared error over the noise's variance, at rising weights."""
    objective, known = case.objective, np.isfinite(case.noisy)[None]
    # The Poisson loss is as stiff as the squared one where the mean is 1.
    unit = float(np.nanmean(case.noisy)) if objective.is_poisson else sigma
    f, terms = (filled[None] / unit).astype(np.float32), None
    if objective.is_poisson or not known.all():
        loss = LossCode.POISSON if objective.is_poisson else LossCode.SQUARED
        table = np.array([[loss, 1, f.min(), f.max()]], np.float32)
        terms = Terms(known.astype(np.float32), np.ones_like(f[:, 0]), table)
    noise = (filled - case.clean) * case.scored / np.float32(unit)
    grid, state, least = Grid(1, f.shape[2:], objective.spacing), None, math.inf
    error = 0.0
    for octave, steps in _STEPS.items():
        weight = np.array([2**octave * math.sqrt(f.shape[1]) * sigma / unit])
        rho = min(max(2.0**octave, 0.75), 8)
        if state is None:
            state = backend.bregman(grid, f, np.ones(1), weight, objective.isotropic, terms)
            state.start(rho)
        else:
            state.reload(f, weight, terms, rho)
        steps = _STEPS_PAST_THE_BEST if error > 1.5 * least else steps
        state.advance(linear_plans(np.array([steps * (2 if terms else 1)]), rho, rho, 0.2))
        squares = np.square((noise + state.change()[0] * case.scored) * np.float32(unit / sigma))
        error = float(squares.sum())
        least = min(least, error)
        yield squares


def _errors_of_signal(backend: Backend, case: Case, sigma: float) -> Array:
    """Sweeps would take thousands of steps on a long signal, which has an exact solver."""
    weights = 2.0 ** np.array([*_STEPS])
    f = np.tile(case.noisy / np.float32(sigma), (len(weights), 1, 1))
    results, grid = np.empty_like(f), Grid(len(f), f.shape[2:], (1.0,))
    backend.solve_signals(grid, f, np.ones(len(f)), weights, results)
    return np.square((results - case.clean / np.float32(sigma)) * case.scored)


def squared_errors(backend: Backend, case: Case, filled: Array, sigma: float) -> Array:
    """(weight, channel, *space). `filled` is the noisy image without its holes."""
    is_plain = not case.objective.is_poisson and np.isfinite(case.noisy).all()
    if is_plain and case.noisy.shape[:-1] == (1,):
        return _errors_of_signal(backend, case, sigma)
    return np.array([*_errors(backend, case, filled, sigma)])


def gains(case: Case, squares: Array) -> Array:
    """In dB, at each of `OCTAVES`."""
    errors = squares.reshape(len(squares), -1).sum(axis=1) / case.scored.sum() + case.is_noiseless
    solved, octaves = -10 * np.log10(errors + 1e-3), np.array([*_STEPS])
    # A spline finds a peak between its knots, but would invent one on a plateau.
    smooth, monotone = (
        kind(octaves, solved)(OCTAVES.clip(octaves[0], octaves[-1]))
        for kind in (CubicSpline, PchipInterpolator)
    )
    curve = np.where(OCTAVES <= _LAST_SMOOTH_OCTAVE, smooth, monotone)
    return curve * 2 ** np.minimum(OCTAVES - octaves[0], 0)
