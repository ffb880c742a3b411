"""Shapes that have a path of their own: signals, a short last axis, thin volumes and four axes."""

from unittest import mock

import numpy as np
import pytest
from support import convex_tv, noisy, rms

import gpu_tvden as tv
from gpu_tvden.solvers.split_bregman.fused import FusedBregman


def is_optimal(u, f, weight):
    """The running sum of the change stays within the weight, and meets it at every jump."""
    p, jumps = np.cumsum(u - f), np.diff(u)
    at_jumps = (p[:-1] - weight * np.sign(jumps))[abs(jumps) > 1e-9 * np.ptp(f)]
    slack = 1e-7 * (weight + np.ptp(f))
    return abs(p).max() <= weight + slack and abs(p[-1]) < slack and (abs(at_jumps) < slack).all()


@pytest.mark.parametrize("seed", range(6))
def test_signals_are_solved_exactly(backend, seed):
    rng = np.random.default_rng(seed)
    length = [2, 3, 17, 200, 1000, 3000][seed]
    noise = rng.normal(size=length)
    f = np.stack([noise, noise.cumsum(), np.rint(noise), np.arange(length) ** 2.0, 1e6 + noise])
    weights = 10 ** rng.uniform(-2, 2, len(f))
    result = tv.solve(f, tv.TV(weights, spacing=2.0), batch_axis=0, backend=backend)
    assert result.converged.all() and result.iterations.max() <= 1
    assert all(map(is_optimal, result.image[:4], f, weights / 2))
    assert rms(result.image[4] - 1e6 - tv.denoise(noise, weights[4] / 2)) < 1e-9


@pytest.mark.parametrize("weight", [0.05, 5.0])
def test_a_signals_bound_holds_in_float32(backend, weight):
    f = noisy(300, dtype=np.float32) + 100
    result = tv.solve(f, tv.TV(weight), backend=backend)
    exact = 100 + convex_tv(np.float64(f)[None] - 100, weight)[0]
    assert rms(result.image - exact) <= result.error_bound < 1e-5


def test_split_bregman_by_name_still_iterates_on_a_signal(backend):
    f = noisy(300)
    named = tv.solve(f, tv.TV(0.3), tv.SplitBregman(), backend=backend)
    assert named.iterations > 10 and rms(named.image - tv.denoise(f, 0.3)) <= named.error_bound


@pytest.mark.parametrize("terms", [{}, {"bounds": (0.3, 0.6), "weight_map": np.array([0.5, 2.0])}])
def test_a_short_last_axis(backend, terms):
    f, spacing = noisy(2, 3, 25, 2), (2, 1, 0.7)
    result = tv.solve(f, tv.TV(0.1, spacing=spacing, **terms), channel_axis=0, backend=backend)
    assert rms(result.image - convex_tv(f, 0.1, spacing=spacing, **terms)) <= result.error_bound
    assert result.converged and result.image.flags.c_contiguous


@pytest.mark.slow_cases("cuda-*", "numpy-*")
@pytest.mark.parametrize("shape", [(2, 190, 190), (3, 20000), (3, 5, 70, 70)])
def test_thin_shapes_start_from_coarse_grids(backend, shape, monkeypatch):
    f = noisy(*shape)
    result = tv.solve(f, tv.TV(1.0), backend=backend)
    monkeypatch.setattr("gpu_tvden.solvers.split_bregman.coarse_start.wanted", lambda problem: None)
    other = tv.solve(f, tv.TV(1.0))
    assert result.converged and result.iterations < other.iterations
    assert rms(result.image - other.image) <= result.error_bound + other.error_bound


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_four_axes_take_numpys_steps(backend, isotropic, dtype):
    f = noisy(2, 2, 3, 4, 5, 21, dtype=dtype)
    model = tv.TV([0.05, 0.3], isotropic=isotropic, spacing=(2, 1, 1.5, 1))
    ours, plain = (
        tv.solve(f, model, batch_axis=0, channel_axis=1, backend=b) for b in (backend, "numpy")
    )
    assert np.array_equal(ours.iterations, plain.iterations)
    np.testing.assert_allclose(ours.image, plain.image, atol=300 * np.finfo(dtype).eps)
    np.testing.assert_allclose(ours.error_bound, plain.error_bound, rtol=0.01)


@pytest.mark.parametrize("spacing", [(1, 0.01), (0.01, 1)])
def test_only_the_fine_axis_is_coarsened(spacing, monkeypatch):
    f, model = noisy(130, 130), tv.TV(0.1, spacing=spacing)
    result = tv.solve(f, model)
    monkeypatch.setattr("gpu_tvden.solvers.split_bregman.coarse_start.wanted", lambda problem: None)
    cold = tv.solve(f, model)
    assert result.converged and result.iterations < cold.iterations / 3
    assert rms(result.image - cold.image) <= result.error_bound + cold.error_bound


def test_a_signal_on_which_the_taut_string_is_slow(backend):
    """Each of its pieces is one sample long, and is only found hundreds of samples later."""
    f = np.linspace(0, 1, 3000) ** 2
    assert is_optimal(tv.denoise(f, 20.0, backend=backend), f, 20.0)


@pytest.mark.slow_cases("cuda-*")
def test_a_small_image_with_a_large_weight_starts_from_coarse_grids(backend, monkeypatch):
    f = noisy(64, 64)
    result = tv.solve(f, tv.TV(4.0), backend=backend)
    monkeypatch.setattr("gpu_tvden.solvers.split_bregman.coarse_start.wanted", lambda problem: None)
    cold = tv.solve(f, tv.TV(4.0))
    assert result.converged and result.iterations < 0.7 * cold.iterations
    assert rms(result.image - cold.image) <= result.error_bound + cold.error_bound


@pytest.mark.slow_cases("cuda-*")
def test_float64_goes_on_where_float32_stalls(backend, monkeypatch):
    f, model = noisy(2, 24, 20, dtype=np.float32), tv.TV([0.1, 0.5])
    # Rounding stalls at a step that differs between machines, so this stands in for it.
    monkeypatch.setattr(
        "gpu_tvden.solvers.stopping.duality_gap.Bound.is_stuck",
        lambda bound, target, size: (size == 4) & (bound.distance < 1.5 * target),
    )
    with mock.patch.object(
        FusedBregman, "from_checkpoint", autospec=True, side_effect=FusedBregman.from_checkpoint
    ) as going_on:
        result = tv.solve(f, model, batch_axis=0, tol=4e-3, backend=backend)
    wide = tv.solve(np.float64(f), model, batch_axis=0, tol=4e-3)
    assert result.converged.all() and result.image.dtype == np.float32
    assert going_on.called
    for checks, steps in zip(result.history.iteration, result.iterations, strict=True):
        made = checks[: np.count_nonzero(~np.isnan(checks))]
        assert (made[0], made[-1]) == (16, steps) and (np.diff(made) > 0).all()
    np.testing.assert_allclose(result.iterations, wide.iterations, rtol=0.25)
    for image, ours, weight, bound in zip(
        f, result.image, (0.1, 0.5), result.error_bound, strict=True
    ):
        assert rms(ours - convex_tv(np.float64(image)[None], weight)[0]) <= bound


@pytest.mark.parametrize("stall", [2, 4], ids=["starts again", "goes on"])
def test_a_history_ends_at_its_last_check_after_a_move_to_float64(stall, monkeypatch):
    sizes = []

    def is_stuck(bound, target, size):
        sizes.append(size)
        return len(sizes) == stall

    monkeypatch.setattr("gpu_tvden.solvers.stopping.duality_gap.Bound.is_stuck", is_stuck)
    result = tv.solve(noisy(24, 20, dtype=np.float32), tv.TV(0.5), tol=2e-3)
    assert sizes[stall - 1 : stall + 1] == [4, 8]
    assert len(result.history.iteration) == len(sizes) - (stall == 2) * stall
    assert result.history.iteration[-1] == result.iterations
    assert result.history.residual[-1] <= 2e-3
