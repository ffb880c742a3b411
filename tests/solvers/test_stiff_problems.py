"""A converged result is near the answer, and the default solvers get there."""

import numpy as np
import pytest
from scipy import fft
from support import camera, convex_tv, noisy, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.solvers import rough_start
from gpu_tvden.solvers.multigrid import fas


@pytest.mark.parametrize("solver", [None, tv.FixedPoint(linear=tv.RedBlack())])
@pytest.mark.parametrize("weight", [3, 100, 1000])
def test_linear_diffusion_ends_within_a_hundredth_of_its_closed_form(solver, weight):
    f = noisy(48, 56)
    eigenvalues = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in f.shape))
    exact = fft.idctn(fft.dctn(f) / (1 + weight * eigenvalues))
    result = tv.solve(f, tv.Diffusion(weight, contrast=1e6), solver)
    assert result.converged and rms(result.image - exact) < 0.01 * rms(exact - f)


@pytest.mark.parametrize("solver", [None, tv.FixedPoint()])
@pytest.mark.parametrize(("weight", "beta"), [(0.1, 1e-3), (0.1, 1e-8), (0.5, 1e-6), (3.0, 1e-4)])
def test_smoothed_tv_ends_within_a_hundredth_of_a_convex_solver(solver, weight, beta):
    f = noisy(20, 22)
    exact = convex_tv(f[None], weight, beta=beta)[0]
    result = tv.solve(f, tv.TV(weight, beta=beta), solver)
    assert result.converged and rms(result.image - exact) < 0.01 * rms(exact - f)


@pytest.mark.parametrize("solver", [None, tv.StabilizedFixedPoint(), tv.FAS()])
def test_a_small_residual_alone_does_not_end_stiff_curvature(solver):
    y, x = np.indices((48, 48)) / 48
    f, model = with_noise(0.3 * x + 0.2 * y * y, 0.05), tv.Curvature(5, beta=0.01)
    exact = tv.solve(f, model, tv.FAS(), tol=1e-10).image
    result = tv.solve(f, model, solver)
    assert result.converged and rms(result.image - exact) < 0.01 * rms(exact - f)


@pytest.mark.parametrize(
    ("model", "by_name"),
    [
        (tv.Curvature(0.5, beta=0.01), tv.FAS()),
        (tv.TV(0.1, beta=1e-6), tv.FixedPoint(linear=tv.AMG("fixed"))),
    ],
)
def test_the_default_starts_from_rough_tv_and_keeps_the_meaning_of_tol(
    backend, model, by_name, monkeypatch
):
    starts, start = [], rough_start.FromRoughTv.start
    monkeypatch.setattr(rough_start.FromRoughTv, "start", lambda *a: starts.append(1) or start(*a))
    f = noisy(17, 18)
    default = tv.solve(f, model, backend=backend)
    assert starts == [1]
    named = tv.solve(f, model, by_name)
    assert starts == [1]
    # The residual stays relative to the input's, and not to that of the better start.
    assert default.history.residual[0] < named.history.residual[0] == 1
    excess = [each.history.energy[0] - named.history.energy[-1] for each in (default, named)]
    assert excess[0] < 0.2 * excess[1]
    assert default.iterations <= named.iterations
    assert rms(default.image - named.image) < 0.01 * rms(named.image - f)


def test_min_mod_at_a_small_beta_goes_on_with_the_smoother(monkeypatch):
    cycles, cycle = [], fas._Cycles.take_steps
    monkeypatch.setattr(fas._Cycles, "take_steps", lambda *a: cycles.append(1) or cycle(*a))
    f = with_noise(camera(32), 0.08)
    result = tv.solve(f, tv.Curvature(0.005, beta=2e-4, stencil="minmod"), backend="numpy")
    assert result.converged and len(cycles) == 12 < result.iterations


def test_sweeps_that_creep_do_not_claim_to_have_converged():
    """Their residual over the diagonal is soon tiny, and they hardly move."""
    f, solver = noisy(20, 22), tv.FixedPoint(linear=tv.RedBlack())
    with pytest.warns(tv.ConvergenceWarning, match="max_iter=1500"):
        result = tv.solve(f, tv.TV(0.1, beta=1e-8), solver, max_iter=1500)
    exact = convex_tv(f[None], 0.1, beta=1e-8)[0]
    assert not result.converged and rms(result.image - exact) > 0.01 * rms(exact - f)
