"""Algebraic multigrid, the lagged-diffusivity fixed point, and FAS on smoothed TV."""

import numpy as np
import pytest
from scipy import sparse
from support import (
    blocks,
    convex_tv,
    differences,
    noisy,
    problem_of,
    random_coefficients,
    rms,
    with_noise,
)

import gpu_tvden as tv
from gpu_tvden.backends.records import System
from gpu_tvden.solvers.multigrid import amg_setup
from gpu_tvden.solvers.multigrid.amg import VCycle

COARSENINGS = ["aggregation", "ruge-stuben", "chang"]
SOLVERS = {
    **{name: tv.FixedPoint(linear=tv.AMG(name)) for name in COARSENINGS},
    "fixed": tv.FixedPoint(linear=tv.AMG("fixed")),
    "no krylov": tv.FixedPoint(krylov=None),
    "red-black": tv.FixedPoint(linear=tv.RedBlack(), krylov=tv.Krylov(3, 3)),
    "continuation": tv.FixedPoint(continuation=True),
    "fas": tv.FAS(),
}


def two_levels(size, ratio):
    clean = np.where(blocks(size, size) > 0.5, 120.0, 10.0)
    return with_noise(clean, ratio * rms(clean)), ratio * rms(clean)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=list(SOLVERS))
@pytest.mark.parametrize(
    ("shape", "isotropic", "spacing"),
    [
        ((1, 13, 15), True, None),
        ((2, 11, 13), False, (1, 2)),
        ((1, 5, 6, 7), True, None),
        ((1, 150), True, None),
    ],
)
def test_matches_a_convex_solver(backend, solver, shape, isotropic, spacing):
    f, model = noisy(*shape), tv.TV(0.1, beta=2e-3, isotropic=isotropic, spacing=spacing)
    result = tv.solve(f, model, solver, channel_axis=0, tol=1e-6, backend=backend)
    assert result.converged and result.error_bound is None
    assert rms(result.image - convex_tv(f, 0.1, isotropic, spacing, 2e-3)) < 1e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("isotropic", [True, False])
def test_a_vanishing_beta_gives_plain_tv(backend, dtype, isotropic):
    f = noisy(14, 15, dtype=dtype)
    result = tv.solve(f, tv.TV(0.1, beta=1e-32, isotropic=isotropic), backend=backend)
    assert result.converged and result.image.dtype == dtype
    assert rms(result.image - convex_tv(f[None], 0.1, isotropic)[0]) < 0.02 * rms(result.image - f)


@pytest.mark.parametrize("shape", [(7, 9), (3, 4, 5), (1, 6)])
def test_assembly_matches_the_difference_matrices(shape):
    coefficients = random_coefficients(*shape)
    terms = (
        D.T @ sparse.diags(c.ravel()) @ D
        for D, c in zip(differences(shape), coefficients, strict=True)
    )
    expected = sum(terms).toarray() + 0.5 * np.eye(coefficients[0].size)
    np.testing.assert_allclose(
        amg_setup.assemble(coefficients, 0.5).toarray(), expected, atol=1e-10
    )


def chang_by_rows(A, strong, coarse):
    """Equations (3.2), (3.6) and (3.7) of Chang and Chern, one entry at a time."""
    P, cases = np.diag(coarse.astype(float)), set()
    for i in np.flatnonzero(~coarse):
        C = strong[i] & coarse
        row, diagonal = A[i] * C, A[i, i]
        for j in np.flatnonzero((A[i] != 0) & ~C & (np.arange(len(A)) != i)):
            shared = A[j] * C
            mass = np.abs(shared).sum()
            if not (mass if strong[i, j] else (strong[j] & C).any()):
                own, average = -np.sign(A[i, j]), 0
            else:
                smooth = -shared.sum() / mass >= 0.5 and A[i, j] < 0
                eta = abs(A[i, j]) * np.count_nonzero(shared) / mass
                own, average = 0, 1
                if smooth and (not strong[i, j] or eta < 0.75):
                    own, average = -1, 2
                elif smooth and eta > 2:
                    own, average = 0.5, 0.5
                row = row + A[i, j] * average * np.abs(shared) / mass
            diagonal += A[i, j] * own
            cases.add(average)
        P[i] = -row / diagonal
    return P[:, coarse], cases


def test_changs_interpolation_follows_the_paper():
    A, seen = amg_setup.assemble(random_coefficients(14, 15), 1.0), set()
    for _ in range(3):
        strong, splitting = amg_setup._coarse_points(A, 0.25)
        strong = (strong.toarray() != 0) & ~np.eye(A.shape[0], dtype=bool)
        expected, cases = chang_by_rows(A.toarray(), strong, splitting == 1)
        P = amg_setup.chang(A, 0.25)
        np.testing.assert_allclose(P.toarray(), expected, atol=1e-12)
        A, seen = amg_setup.compact(P.T @ A @ P), seen | cases
    assert seen == {0, 0.5, 1, 2}


@pytest.mark.parametrize("name", COARSENINGS)
def test_v_cycles_reach_the_direct_solution(backend, name):
    f, coefficients = noisy(27, 29), random_coefficients(27, 29)
    problem = problem_of(f, tv.TV(1.0), backend)
    opened, grid = problem.backend, problem.grid
    system = System(opened.upload(coefficients[None]), 1.0)
    cycle, (u, r, e) = VCycle(problem, system, tv.AMG(name)), (problem.like_f() for _ in range(3))
    for _ in range(25):
        opened.residual(grid, system, problem.f, u, r)
        cycle.solve(grid, np.ones(1, bool), r, e)
        opened.combine(grid, 1.0, u, 1.0, e, u)
    exact = np.linalg.solve(amg_setup.assemble(coefficients, 1.0).toarray(), f.ravel())
    assert rms(opened.download(u).ravel() - exact) < 1e-6


@pytest.mark.parametrize(("name", "factor"), [*zip(COARSENINGS, (0.15, 0.08, 0.08), strict=True)])
@pytest.mark.slow
def test_convergence_factors_and_krylovs_gain(name, factor, monkeypatch):
    f, sigma = two_levels(256, 0.21)
    model, builds = tv.TV(sigma, beta=0.01, isotropic=False), []
    plain = tv.solve(f, model, tv.FixedPoint(linear=tv.AMG(name), krylov=None))
    rebuild = VCycle._rebuild
    monkeypatch.setattr(VCycle, "_rebuild", lambda *args: builds.append(rebuild(*args)))
    fast = tv.solve(f, model, tv.FixedPoint(linear=tv.AMG(name)))
    assert max(np.nanmedian(r.history.linear_factor) for r in (plain, fast)) <= factor
    assert fast.iterations <= min(20, 0.6 * plain.iterations)
    assert 1 < len(builds) <= fast.iterations / 2


def test_very_strong_noise_converges():
    f, sigma = two_levels(128, 2.0)
    assert tv.solve(f, tv.TV(sigma, beta=0.01, isotropic=False)).converged
