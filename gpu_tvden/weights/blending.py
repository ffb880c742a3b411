"""The shares of a blend that minimise SURE, which is a quadratic in them."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import per_image
from gpu_tvden.arrays.types import Flags, Floats, HostArray
from gpu_tvden.noise.probe import Probe
from gpu_tvden.solvers.blend import CANDIDATES, PLAIN, Shares
from gpu_tvden.weights.scores import PROBE_SIZE

# Dark ends, and bright begins, where these shares of the noise's energy lie in darker places.
_DARK_SHARE, _BRIGHT_SHARE = 0.1, 0.8
_RIDGE = 5e-4
# The low frequencies of correlated noise are uncertain. A candidate that lets more of them through
# than plain TV must pay for this much more than was fitted.
_CAUTION = 0.2
_RUN = 256
_SUM_WEIGHT = 1e3


def _ramp_ends(brightness: HostArray, probe: Probe) -> tuple[Floats, Floats]:
    step = brightness.shape[1] // 8192 | 1
    values = brightness[:, ::step].astype(np.float64)
    energy = np.square(probe.values.reshape(brightness.shape)[:, ::step])
    order = np.argsort(values, axis=1, kind="stable")
    running = np.take_along_axis(energy, order, axis=1).cumsum(axis=1, dtype=np.float64)
    ranks = [
        (running < share * running[:, -1:]).sum(axis=1) for share in (_DARK_SHARE, _BRIGHT_SHARE)
    ]
    rows = np.arange(len(values))
    start, end = (values[rows, order[rows, rank]] for rank in ranks)
    return start, np.maximum(end, start + probe.sigma)


def _mean_products(a: HostArray, b: HostArray) -> HostArray:
    """(image, i, j) from (image, i, value) and (image, j, value).

    Short runs keep float32 accurate, and keep BLAS from starting threads.
    """
    length = a.shape[-1]
    whole = length // _RUN * _RUN
    a_runs, b_runs = (x[..., :whole].reshape(*x.shape[:2], -1, _RUN) for x in (a, b))
    runs = a_runs.transpose(0, 2, 1, 3) @ b_runs.transpose(0, 2, 3, 1)
    rest = a[..., whole:] @ b[..., whole:].swapaxes(1, 2)
    return (runs.sum(axis=1, dtype=np.float64) + rest) / length


def _on_two_simplices(curvature: HostArray, slope: HostArray) -> HostArray:
    """Minimise ``x' curvature x + 2 slope' x``, where each half of x is >= 0 and sums to 1."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    ridge = np.full((2, CANDIDATES), _RIDGE)
    ridge[:, PLAIN] = 1e-9  # the ridge draws the blend towards plain TV
    rounding = 1e-6 * np.diag(curvature)
    root = cholesky(curvature + np.diag(ridge.ravel() + rounding))
    sums = _SUM_WEIGHT * np.kron(np.eye(2), np.ones(CANDIDATES))
    target = np.append(-solve_triangular(root, slope, trans="T"), [_SUM_WEIGHT] * 2)
    halves = nnls(np.vstack([root, sums]), target, maxiter=1000)[0].reshape(2, -1)
    return halves / halves.sum(axis=1, keepdims=True)


def best_shares(noisy: HostArray, results: HostArray, probe: Probe, correlated: Flags) -> Shares:
    """`results` is (image, candidate, 2, value): for the samples, and for them plus the probe."""
    images = len(noisy)
    start, end = _ramp_ends(results[:, -1, 0], probe)
    unit = per_image(probe.sigma, results).astype(results.dtype)
    plain = results[:, PLAIN : PLAIN + 1]
    above_start = results[:, -1:] - per_image(start, results).astype(results.dtype)
    brightness = (above_start / per_image(end - start, results).astype(results.dtype)).clip(0, 1)

    # How each candidate differs from plain TV, in the dark and in the bright.
    moves = np.empty((images, 2 * CANDIDATES, *results.shape[2:]), np.float32)
    in_dark, in_bright = moves[:, :CANDIDATES], moves[:, CANDIDATES:]
    np.divide(results - plain, unit, out=in_dark, casting="same_kind")
    np.multiply(in_dark, brightness, out=in_bright, casting="same_kind")
    in_dark -= in_bright
    unprobed, response = moves[:, :, 0], moves[:, :, 1]
    response -= unprobed

    misfit = ((plain[:, :, 0] - noisy.reshape(images, 1, -1)) / unit[..., 0]).astype(np.float32)
    curvature = _mean_products(unprobed, unprobed)
    divergence = _mean_products(response, probe.values.reshape(images, 1, -1))[..., 0] / PROBE_SIZE
    divergence += _CAUTION * correlated[:, None] * np.maximum(divergence, 0)
    slope = _mean_products(unprobed, misfit)[..., 0] + divergence
    halves = np.array(list(map(_on_two_simplices, curvature, slope)))
    return Shares(dark=halves[:, 0], bright=halves[:, 1], start=start, end=end)
