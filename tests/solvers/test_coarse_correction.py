"""The coarse-grid correction inside the fused step, and the schedule of rho that it allows."""

import numpy as np
import pytest
from support import camera, convex_tv, differences, noisy, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.backends import open_backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.reference import coarse
from gpu_tvden.backends.tables import MOST_CORRECTED_RHO, Plan
from gpu_tvden.execution import certified_tiles
from gpu_tvden.solvers.split_bregman import fused
from gpu_tvden.solvers.split_bregman.fused import Penalty


@pytest.fixture
def plans(monkeypatch):
    """Those of the first image, for every run of steps."""
    made, make = [], Penalty.plans
    monkeypatch.setattr(Penalty, "plans", lambda *a: made.append(make(*a)[0]) or made[-1][None])
    return made


def corrects(plan):
    return plan[Plan.FIRST_CORRECTED] < plan[Plan.STEPS]


@pytest.mark.parametrize("shape", [(48, 64), (24, 24, 32)])
def test_it_removes_much_of_an_error_that_sweeps_hardly_touch(shape):
    """The residual is that of a known error, by the matrices of the fine grid."""
    places, rho = np.indices(shape), 30.0
    error = np.prod([np.cos(np.pi * (x + 0.5) / n) for x, n in zip(places, shape, strict=True)], 0)
    residual = error.ravel() + rho * sum(D.T @ (D @ error.ravel()) for D in differences(shape))
    increments = residual.reshape(1, 1, *shape) / (rho * 2 * len(shape))
    found = coarse.correction(Grid(1, shape, (1.0,) * len(shape)), increments, np.float64(rho))
    assert rms(found[0, 0] - error) < 0.7 * rms(error)


@pytest.mark.parametrize(
    ("shape", "model"),
    [
        ((1, 41, 43), {}),
        ((3, 30, 37), {}),
        ((1, 38, 34), {"isotropic": False}),
        ((1, 33, 40), {"spacing": (2, 1)}),
        ((1, 13, 15, 18), {}),
    ],
)
@pytest.mark.slow_cases("cuda-shape[1-4]*")
def test_it_saves_steps_and_keeps_the_bound(backend, shape, model, monkeypatch):
    f = np.float32([noisy(*shape[1:], seed=channel) for channel in range(shape[0])])
    settings = tv.TV(0.3 * shape[0] ** 0.5, **model)
    result = tv.solve(f, settings, channel_axis=0, backend=backend)
    exact = tv.solve(np.float64(f), settings, tv.DualProjection(), channel_axis=0, tol=2e-3)
    assert result.converged and rms(result.image - exact.image) <= result.error_bound
    monkeypatch.setattr(fused, "can_correct", lambda problem: False)
    share = 0.7 if settings.isotropic else 1  # there rho grows no faster
    assert result.iterations <= share * tv.solve(f, settings, channel_axis=0).iterations


@pytest.mark.parametrize("shape", [(38, 33), (61, 6), (5, 9, 70), (13, 15, 18)])
@pytest.mark.parametrize("first_spacing", [1.0, 4.0])
def test_a_flat_region_is_stable_at_the_highest_rho(shape, first_spacing):
    """With a huge weight nothing is projected, so the step is linear, and any error must decay."""
    grid, zeros = Grid(1, shape, (first_spacing, 1.0, 1.0)[: len(shape)]), np.zeros((1, 1, *shape))
    state = open_backend("cpu").bregman(grid, zeros, np.ones(1), np.array([1e20]), True)
    state.put(0, with_noise(zeros))
    sizes = []
    for _ in range(2):
        state.advance(np.array([[150, MOST_CORRECTED_RHO, MOST_CORRECTED_RHO, 0, 0, 0]]))
        sizes.append(rms(state.change()))
    assert sizes[1] < sizes[0] < 0.1


def test_rho_falls_where_the_dual_residual_leads(plans):
    f = noisy(20, 21)
    result = tv.solve(f, tv.TV(0.03), tol=1e-4)
    assert any(plan[Plan.FIRST_RHO] < 0.5 * plan[Plan.PREVIOUS_RHO] for plan in plans)
    assert (
        result.converged and rms(result.image - convex_tv(f[None], 0.03)[0]) <= result.error_bound
    )


def test_an_anisotropic_rho_falls_at_a_tiny_weight(plans):
    """Nearly every difference is then an edge, and the linear schedule would only grow."""
    f = noisy(14, 15, 16)
    result = tv.solve(f, tv.TV(0.001, isotropic=False))
    assert plans[1][Plan.FIRST_RHO] < 1.5 and result.converged and result.iterations <= 40


@pytest.mark.parametrize(("shape", "first"), [((64, 64), 12), ((40, 40), 8), ((20, 20, 20), 8)])
def test_it_starts_later_in_a_large_image(plans, shape, first):
    assert tv.solve(noisy(*shape), tv.TV(0.1)).converged
    assert np.ceil(plans[0][Plan.FIRST_CORRECTED]) == first


def test_a_correction_that_diverges_gives_way_to_sweeps_alone(plans, monkeypatch):
    monkeypatch.setattr(coarse, "_GAIN", 2.5)
    f = noisy(24, 25)
    result = tv.solve(f, tv.TV(0.5), backend="numpy")
    assert corrects(plans[0]) and not corrects(plans[-1])
    assert result.converged and rms(result.image - convex_tv(f[None], 0.5)[0]) <= result.error_bound


@pytest.mark.parametrize(
    ("shape", "model"),
    [((500, 3), {}), ((40, 40), {"spacing": (1, 50)}), ((40, 40), {"bounds": (0, 1)})],
)
def test_where_it_does_not_apply(plans, shape, model):
    assert tv.solve(noisy(*shape), tv.TV(0.2, **model)).converged
    assert plans and not any(map(corrects, plans))


@pytest.mark.parametrize("term", ["map", "holes"])
def test_a_weight_map_and_missing_pixels_get_it(backend, monkeypatch, term):
    f = noisy(41, 43, dtype=np.float32)
    if term == "map":
        model = {"weight_map": np.linspace(0.5, 1.5, f.size).reshape(f.shape)}
    else:
        f[::3, ::4], model = np.nan, {"missing": "fill"}
    result = tv.solve(f, tv.TV(0.4, **model), backend=backend)
    monkeypatch.setattr(fused, "can_correct", lambda problem: False)
    plain = tv.solve(f, tv.TV(0.4, **model))
    assert result.converged and result.iterations < plain.iterations
    assert rms(result.image - plain.image) < 0.02 * rms(np.nan_to_num(plain.image - f))


def test_it_does_not_slow_an_anisotropic_ramp(monkeypatch):
    f = with_noise(np.add.outer(np.arange(192) / 300, np.arange(160) / 200), 0.003, np.float32)
    corrected = tv.solve(f, tv.TV(2.5, isotropic=False))
    monkeypatch.setattr(fused, "can_correct", lambda problem: False)
    assert corrected.iterations <= 1.3 * tv.solve(f, tv.TV(2.5, isotropic=False)).iterations


def test_tiles_use_it(monkeypatch):
    sweeps, sweep = [], certified_tiles.CertifiedTiles._sweep

    def spy(self, tiling, *rest, **options):
        sweeps.append((tiling.total > 1, options.get("corrects")))
        return sweep(self, tiling, *rest, **options)

    monkeypatch.setattr(certified_tiles.CertifiedTiles, "_sweep", spy)
    f = with_noise(camera(), dtype=np.float32)
    whole, tiled = (tv.solve(f, tv.TV(0.1), memory=memory) for memory in (None, 4e6))
    assert set(sweeps) == {(True, True)} and tiled.converged
    assert rms(tiled.image - whole.image) <= tiled.error_bound + whole.error_bound


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow_cases("??")
def test_any_shape_weight_offset_and_scale_converges(seed):
    rng, axes = np.random.default_rng(seed), 2 + seed % 2
    shape = rng.integers(2, 90 if axes == 2 else 24, axes)
    scale, weight = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 2)
    f = np.float32(scale * (noisy(*shape, sigma=rng.choice([0, 0.1])) + rng.choice([0, 100])))
    model = tv.TV(scale * weight, isotropic=seed % 3 > 0, spacing=rng.choice([1, 1, 3], axes))
    result = tv.solve(f, model, batch_axis=())
    tight = tv.solve(np.float64(f), model, batch_axis=(), tol=2e-3)
    assert result.converged and tight.converged
    assert rms(result.image - tight.image) <= result.error_bound + tight.error_bound


def test_missing_pixels_have_the_correction_at_a_usual_weight(monkeypatch):
    seen, gently = [], fused.FusedBregman.advance_gently

    def spy(self, *arguments):
        seen.append(bool(self.penalty.corrects & self.is_rough))
        return gently(self, *arguments)

    monkeypatch.setattr(fused.FusedBregman, "advance_gently", spy)
    f = noisy(24, 26, dtype=np.float32)
    f[np.random.default_rng(1).random(f.shape) < 0.1] = np.nan
    result = tv.solve(f, tv.TV(0.08, missing="keep"))
    error, change = (np.nan_to_num(u - result.image) for u in (convex_tv(f[None], 0.08)[0], f))
    assert seen and all(seen) and rms(error) < 0.01 * rms(change)


def test_the_anisotropic_norm_leaves_the_quadratic_schedule_only_on_slopes(monkeypatch):
    bends, finish = [], fused.FusedBregman.finish

    def spy(self):
        bends.append(bool(self.penalty.may_bend))
        return finish(self)

    monkeypatch.setattr(fused.FusedBregman, "finish", spy)
    ramp = np.add.outer(np.arange(40) / 80, np.arange(44) / 44)
    for clean, sigma, weight in (0 * ramp, 0.1, 2.0), (ramp, 0.002, 0.3):
        assert tv.solve(with_noise(clean, sigma), tv.TV(weight, isotropic=False)).converged
    assert bends == [True, False]
