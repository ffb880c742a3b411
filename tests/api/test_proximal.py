"""`Proximal`: the bound holds at every call, and a loop takes fewer steps."""

import copy
import pickle

import numpy as np
import pytest
from scipy import ndimage
from support import blocks, blur_matrix, convex_tv, differences, noisy, placed, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.arrays.device import is_on_gpu, to_host


def drifting(*shape, calls=6, **settings):
    f = noisy(*shape, **settings)
    detour = with_noise(0 * f, dtype=f.dtype, seed=1)
    return [f + 0.2**k * detour for k in range(calls)]


@pytest.mark.slow_cases("cuda-*-False")
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    "terms", [{}, {"bounds": (0.3, 0.7), "weight_map": np.linspace(0.5, 2, 11), "spacing": (2, 1)}]
)
def test_the_bound_holds_through_drifts_and_jumps(backend, terms, isotropic):
    f, other = noisy(2, 9, 11), noisy(2, 9, 11, seed=1)[:, ::-1]
    calls = [(f, 0.1), (1.01 * f, 0.1), (f, 0.13), (other, 0.13), (40 * f - 20, 0.1), (f, 0.01)]
    calls += [(f, 0.0), (f, 0.1), (0 * f + 0.5, 0.1), (f, 0.1)]
    prox = tv.Proximal(channel_axis=0, isotropic=isotropic, backend=backend, **terms)
    for y, weight in calls:
        x, exact = prox(y, weight), convex_tv(y, weight, isotropic, **terms)
        assert prox.result.converged
        assert rms(x - exact) <= prox.result.error_bound + 1e-6 <= 0.0101 * rms(x - y) + 2e-6


@pytest.mark.slow_cases("cuda-*")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((20, 24), {}),
        ((20, 24), {"bounds": (0.2, None)}),
        ((20, 24), {"tol": 5e-4}),
        ((30, 5, 2), {"batch_axis": ()}),
        ((3, 4, 5, 6), {}),
        ((2, 12, 3, 14), {"batch_axis": 0, "channel_axis": 2}),
        ((3, 16, 16), {"batch_axis": 0, "memory": 1e6}),
    ],
)
def test_a_converging_input_takes_few_steps(backend, shape, options):
    prox = tv.Proximal(backend=backend, **options)
    for y in drifting(*shape, dtype=np.float32, calls=8):
        x = prox(y, 0.1)
    fresh = tv.Proximal(backend=backend, **options)
    assert rms(x - fresh(y, 0.1)) <= np.max(prox.result.error_bound + fresh.result.error_bound)
    assert np.all(prox.result.iterations <= fresh.result.iterations / 3)


@pytest.mark.slow_cases("cuda-*")
@pytest.mark.parametrize("terms", [{}, {"bounds": (0, None)}], ids=["plain", "bounds"])
def test_edges_that_move_by_many_weights_do_not_ring(backend, terms):
    """So it is early in a tomographic reconstruction, whose step size is tiny."""
    prox, resumed, afresh = tv.Proximal(backend=backend, **terms), 0, 0
    for k in range(8):
        y = (1 + 0.3 * k) * noisy(16, 16, sigma=0.02)
        prox(y, 1e-3)
        resumed += prox.result.iterations
        afresh += tv.solve(y, tv.TV(1e-3, **terms)).iterations
    assert resumed < 0.9 * afresh


def test_a_jump_costs_a_limited_number_of_steps(monkeypatch):
    from gpu_tvden.solvers.split_bregman.fused import FusedBregman

    f, prox, steps, advance = noisy(40, 40), tv.Proximal(), [], FusedBregman.advance
    prox(f, 0.1)
    first = prox.result.iterations
    monkeypatch.setattr(FusedBregman, "advance", lambda *a: steps.append(a[2]) or advance(*a))
    prox(f + 1e3 * (np.indices(f.shape).sum(axis=0) % 13 == 0), 0.1)
    assert prox.result.converged and sum(steps) < 4 * first


def test_chunks_keep_their_own_states():
    f = noisy(5, 512, 512, dtype=np.float32)
    prox = tv.Proximal(batch_axis=0, backend="cpu")
    prox(f, 0.1)
    first = prox.result.iterations
    prox(f, 0.1)
    assert (prox.result.iterations < first / 2).all()


def test_no_state_is_kept_beyond_the_memory_budget():
    f, prox = noisy(40, 32, 32), tv.Proximal(batch_axis=0, memory=1e6)
    assert np.array_equal(prox(f, 0.1), prox(f, 0.1))


def test_a_new_shape_or_type_starts_afresh(backend):
    options = {"backend": backend, "tol": 9e-4}  # a plain call on a GPU then stays in float64 too
    prox = tv.Proximal(**options)
    for f in (
        noisy(12, 14),
        noisy(14, 12),
        noisy(14, 12, dtype=np.float32),
        noisy(50),
        noisy(12, 14),
    ):
        assert np.array_equal(prox(f, 0.1), tv.denoise(f, 0.1, **options))


def test_a_batch_whose_images_change_their_routes(backend):
    f, prox = noisy(3, 9, 10), tv.Proximal(batch_axis=0, backend=backend)
    for weights in [0.1, 0.1, 0.1], [0, 0.1, 0.1], [0.1, 99, 0.1], [0.1, 99, 0.1]:
        x = prox(f, weights)
        for image, ours, weight, bound in zip(f, x, weights, prox.result.error_bound, strict=True):
            assert rms(ours - convex_tv(image[None], weight)[0]) <= bound + 1e-6


def test_complex_values(backend):
    prox = tv.Proximal(backend=backend)
    for parts in drifting(2, 9, 10, calls=3):
        x, exact = prox(parts[0] + 1j * parts[1], 0.1), convex_tv(parts, 0.1)
        assert rms(np.stack([x.real, x.imag]) - exact) <= prox.result.error_bound


@pytest.mark.parametrize(
    "terms", [{"beta": 1e-3}, {"loss": "absolute"}, {"missing": "fill"}], ids=str
)
def test_problems_without_a_proof_start_afresh(terms):
    f, prox = noisy(12, 14), tv.Proximal(**terms)
    if "missing" in terms:
        f[3, 4] = np.nan
    prox(2 * f, 0.4)
    assert np.array_equal(prox(f, 0.4), tv.solve(f, tv.TV(0.4, **terms)).image)


def test_results_are_not_overwritten_and_out_may_be_the_input(backend):
    inputs = drifting(12, 14, calls=3)
    plain, in_place, into = (tv.Proximal(backend=backend) for _ in range(3))
    results = [plain(placed(y, backend), 0.1) for y in inputs]
    for y, expected in zip(inputs, results, strict=True):
        own, out = placed(y.copy(), backend), placed(0 * y, backend)
        assert into(own, 0.1, out=out) is out and in_place(own, 0.1, out=own) is own
        assert is_on_gpu(expected) == (backend == "cuda")
        assert np.array_equal(to_host(own), to_host(expected))
        assert np.array_equal(to_host(out), to_host(expected))


def test_few_steps_a_call_warn_and_add_up():
    f, prox = noisy(20, 20), tv.Proximal(max_iter=5)
    with pytest.warns(tv.ConvergenceWarning):
        errors = [rms(prox(f, 0.1) - tv.denoise(f, 0.1, tol=1e-4)) for _ in range(8)]
    assert errors[-1] < errors[0] / 4 and errors[-1] <= prox.result.error_bound


def test_bad_input_leaves_it_usable():
    f, prox = noisy(10, 10), tv.Proximal()
    prox(f, 0.1)
    spoilt = np.where(f > 0.7, np.nan, f)
    for call in prox.value, lambda y: prox(y, 0.1, out=y):
        with pytest.raises(ValueError, match="NaN"):
            call(spoilt)
    assert np.array_equal(spoilt, np.where(f > 0.7, np.nan, f), equal_nan=True)
    with pytest.raises(TypeError, match="must be a number"):
        prox(f, "auto")
    with pytest.raises(ValueError, match="weight"):
        prox(f, -1.0)
    with pytest.raises(ValueError, match="tol"):
        tv.Proximal(tol=0)
    assert rms(prox(f, 0.1) - convex_tv(f[None], 0.1)[0]) <= prox.result.error_bound


def test_a_copy_shares_no_state():
    f, prox = noisy(10, 10), tv.Proximal(isotropic=False)
    first = prox(f, 0.1)
    for other in copy.copy(prox), pickle.loads(pickle.dumps(prox)):
        assert np.array_equal(other(f, 0.1), first)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    "terms",
    [{}, {"beta": 0.01}, {"weight_map": np.arange(7.0), "bounds": (0.4, 0.5)}],
    ids=["plain", "beta", "map"],
)
def test_the_value(backend, terms, isotropic):
    f, spacing = noisy(3, 2, 6, 7), (2.0, 0.5)
    squares = np.array([(f.reshape(6, -1) @ D.T) ** 2 for D in differences((6, 7), spacing)])
    squares = squares.reshape(2, *f.shape).sum(axis=(0, 2) if isotropic else 2, keepdims=True)
    lengths = np.sqrt(squares + terms.get("beta", 0)) * terms.get("weight_map", 1)
    axes = {"batch_axis": 0, "channel_axis": 1}
    prox = tv.Proximal(isotropic=isotropic, spacing=spacing, backend=backend, **axes, **terms)
    np.testing.assert_allclose(prox.value(placed(f, backend)), lengths.sum(axis=(0, 2, 3, 4)))


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_the_value_in_any_unit(backend, size):
    value = tv.Proximal(backend=backend).value(np.complex64([0, 3 + 4j, 0]) * np.float32(size))
    assert value / size == pytest.approx(10, rel=1e-6)


def test_pixels_stay_on_the_device(emulated):
    prox = tv.Proximal(backend="cuda", bounds=(0, None))
    inputs = [placed(y, "cuda") for y in drifting(40, 40, calls=3, dtype=np.float32)]
    prox.value(prox(inputs[0], 0.1))
    emulated.reset()
    for y in inputs[1:]:
        prox.value(prox(y, 0.1, out=y))
    assert (
        emulated.counts["download bytes"] + emulated.counts["upload bytes"] < inputs[0].nbytes / 2
    )


def test_pyproximal_reaches_the_minimiser():
    import pylops
    import pyproximal

    class TotalVariation(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.02 * prox.value(x.reshape(clean.shape))

        def prox(self, x, tau):
            return prox(x.reshape(clean.shape), 0.02 * tau).ravel()

    clean, psf = blocks(12, 14), tv.gaussian_psf(0.7)
    f, prox = with_noise(ndimage.convolve(clean, psf), 0.03), tv.Proximal(bounds=(0.2, None))
    misfit = pyproximal.L2(pylops.MatrixMult(blur_matrix(f.shape, psf)), f.ravel())
    x = pyproximal.optimization.primal.ProximalGradient(
        misfit, TotalVariation(), f.ravel(), tau=1.0, niter=100, acceleration="fista"
    )
    exact = convex_tv(f[None], 0.02, psf=psf, bounds=(0.2, None))
    assert rms(x - exact.ravel()) < 0.02 * rms(exact - f)


def test_the_memory_budget_also_holds_after_a_smaller_input():
    f, prox = noisy(40, 32, 32), tv.Proximal(batch_axis=0, memory=1e6)
    prox(f[:1], 0.1)
    assert np.array_equal(prox(f, 0.1), prox(f, 0.1))
