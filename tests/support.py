"""Test images, and independent solutions built from dense matrices and a convex solver."""

import os
import re
import subprocess
import sys
import warnings
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, sparse

ROOT = Path(__file__).parents[1]


def run_python(code, **environment):
    """Run code in a new process, which has the real CuPy and no default back end."""
    environment = {**os.environ, "GPU_TVDEN_BACKEND": "", **environment}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def has_real_gpu():
    probe = "import cupy; raise SystemExit(cupy.cuda.runtime.getDeviceCount() == 0)"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


def placed(array, backend):
    """The array, where a back end works."""
    if backend != "cuda":
        return array
    import cupy

    return cupy.asarray(array)


def is_cut(lazy):
    """Whether a Dask result solves its images in parts. Small chunks are merged instead."""
    return any(name.startswith("overlap") for name in lazy.dask.layers)


def rms(x):
    return float(np.sqrt(np.mean(np.abs(np.asarray(x, np.complex128)) ** 2)))


def psnr(u, clean):
    return -20 * np.log10(rms(u - clean))


def blocks(*shape):
    """A box on a slope, in [0, 1]."""
    coordinates = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    inside = np.all([abs(x - 0.45) < 0.27 for x in coordinates], axis=0)
    return 0.15 + 0.2 * coordinates[-1] + 0.5 * inside


def with_noise(clean, sigma=0.1, dtype=np.float64, seed=0):
    noise = np.random.default_rng(seed).standard_normal(np.shape(clean))
    return (clean + sigma * noise).astype(dtype)


def noisy(*shape, **settings):
    return with_noise(blocks(*shape), **settings)


def camera(size=512):
    from skimage import data

    return data.camera().reshape(size, 512 // size, size, -1).mean(axis=(1, 3)) / 255


def differences(shape, spacing=None):
    """The forward difference along each axis, as a matrix."""
    matrices = []
    for axis, h in enumerate(spacing or [1] * len(shape)):
        n = shape[axis]
        along = np.eye(n, k=1) - np.eye(n)
        along[-1] = 0
        factors = [along / h if a == axis else sparse.eye(m) for a, m in enumerate(shape)]
        matrices.append(sparse.csr_matrix(reduce(sparse.kron, factors)))
    return matrices


def random_coefficients(*shape):
    coefficients = 10 ** np.random.default_rng(0).uniform(-1, 3, (len(shape), *shape))
    for axis in range(len(shape)):
        np.moveaxis(coefficients[axis], axis, 0)[-1] = 0
    return coefficients


def blur_matrix(shape, psf):
    impulses = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.array([ndimage.convolve(u, psf, mode="reflect").ravel() for u in impulses]).T


def convex_tv(f, weight, isotropic=True, spacing=None, beta=0.0, psf=None, **terms):
    """The TV minimiser of (channel, *space), from an interior-point solver."""
    problem, u = convex_problem(f, weight, isotropic, spacing, beta, psf, **terms)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns when it ends just short of these tolerances
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-10)
    return u.value.reshape(f.shape)


def convex_problem(
    f,
    weight,
    isotropic=True,
    spacing=None,
    beta=0.0,
    psf=None,
    *,
    missing=None,
    bounds=None,
    loss="squared",
    weight_map=1.0,
):
    """A CVXPY problem and its variable. NaN in `f` is missing."""
    import cvxpy as cp

    data = np.asarray(f, float).reshape(len(f), -1)
    u = cp.Variable(data.shape)
    slopes = [u @ D.T for D in differences(f.shape[1:], spacing)]
    softening = [np.full((1, data.shape[1]), np.sqrt(beta))] * bool(beta)
    groups = [slopes] if isotropic else [[slope] for slope in slopes]
    local = np.broadcast_to(weight_map, f.shape[1:]).ravel()
    variation = sum(local @ cp.norm(cp.vstack(group + softening), axis=0) for group in groups)
    seen = u if psf is None else u @ blur_matrix(f.shape[1:], psf).T
    low, high = bounds or (None, None)
    limits = ([] if low is None else [u >= low]) + ([] if high is None else [u <= high])
    if loss == "poisson":
        limits.append(u >= 0)
    energy = convex_loss(seen, data, loss) + weight * variation
    return cp.Problem(cp.Minimize(energy), limits), u


def convex_loss(seen, data, loss):
    import cvxpy as cp

    known = np.isfinite(data)
    if loss == "squared":
        return cp.sum_squares(seen[known] - data[known]) / 2
    if loss == "absolute":
        return cp.sum(cp.abs(seen[known] - data[known]))
    return cp.sum(cp.kl_div(data[known], seen[known]))


def problem_of(f, model, backend, tol=1e-4, max_iter=None, is_batch=False):
    """The internal problem for grey images, for tests of the parts below the API."""
    from gpu_tvden.arrays.layout import Layout
    from gpu_tvden.backends import open_backend
    from gpu_tvden.solvers.catalogue import method_for
    from gpu_tvden.solvers.problem import Parameters
    from gpu_tvden.solvers.routing import Setup

    images = f if is_batch else f[None]
    opened, resolved = open_backend(backend), model._resolve(Layout(images.shape[1:], f.dtype))
    setup = Setup(model=resolved, method=method_for(resolved, None), tol=tol, max_iter=max_iter)
    parameters = Parameters(
        weight=np.full(len(images), model.weight),
        edge_scale=np.full(len(images), resolved.edge_scale),
    )
    return setup.problem(opened, opened.upload(images[:, None]), parameters)


def code_blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def assert_below(value, wanted, known_miss=None):
    """A `known_miss` is the most that the value may be, in a case that still fails.

    That case keeps what is `wanted`, for the next network. Call this last, since it ends the test.
    """
    assert value < (known_miss or wanted)
    if known_miss:
        assert value >= wanted, "this is no longer a miss"
        pytest.xfail(f"{value:.3g} is within {known_miss:.3g}, but {wanted:.3g} is wanted")
