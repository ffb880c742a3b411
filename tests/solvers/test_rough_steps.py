"""The cpu back end's quicker form of the step, whose rounding the bound must not trust."""

import numpy as np
import pytest
from support import convex_tv, noisy, rms

import gpu_tvden as tv
from gpu_tvden.solvers.split_bregman.fused import FusedBregman
from gpu_tvden.solvers.stopping.duality_gap import DualityGap


@pytest.fixture
def roughness(monkeypatch):
    """Whether the first image was rough, for every run of steps."""
    seen = []

    def spy_on(advance):
        def spy(self, *arguments):
            seen.append(bool(np.ravel(self.is_rough)[0]))
            return advance(self, *arguments)

        monkeypatch.setattr(FusedBregman, advance.__name__, spy)

    spy_on(FusedBregman.advance)
    spy_on(FusedBregman.advance_gently)
    return seen


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(1, 21, 37), (3, 14, 19), (1, 7, 9, 11)])
def test_the_default_solve_is_rough_and_within_its_bound(roughness, shape, isotropic):
    f = noisy(*shape, dtype=np.float32)
    result = tv.solve(f, tv.TV(0.15, isotropic=isotropic), channel_axis=0)
    assert roughness[0] and result.converged
    assert rms(result.image - convex_tv(f, 0.15, isotropic)) <= result.error_bound


@pytest.mark.parametrize("shape", [(1, 21, 37), (3, 14, 19), (1, 7, 9, 11)])
@pytest.mark.parametrize(
    ("weight", "term"),
    [(0.15, {"bounds": (1.2, 1.7)}), (0.7, {"loss": "absolute"}), (0.1, {"loss": "poisson"})],
    ids=["bounds", "absolute", "poisson"],
)
@pytest.mark.filterwarnings("ignore:.*photons")
def test_rough_steps_with_a_proximal_map_reach_the_minimiser(
    roughness, monkeypatch, shape, weight, term
):
    f, model = noisy(*shape, dtype=np.float32) + 1, tv.TV(weight, **term)
    result, exact = tv.solve(f, model, channel_axis=0), convex_tv(f, weight, **term)
    assert roughness[0] and result.converged
    assert rms(result.image - exact) <= 0.02 * rms(exact - f)
    monkeypatch.setattr("gpu_tvden.solvers.split_bregman.fused._MOST_ROUGH_PEAK", 0)
    assert 0 < rms(result.image - tv.solve(f, model, channel_axis=0).image) < 1e-3


def test_a_solve_that_stops_at_rest_ends_rough_steps_that_would_never_rest(roughness, monkeypatch):
    f, model = noisy(9, 15, 5, dtype=np.float32) + 1000, tv.TV(0.03, loss="poisson")
    result = tv.solve(f, model, batch_axis=(), max_iter=2000)
    assert roughness[0] and not roughness[-1] and result.converged
    monkeypatch.setattr(FusedBregman, "end_rough_steps_in_time", lambda *_: None)
    with pytest.warns(tv.ConvergenceWarning):
        tv.solve(f, model, batch_axis=(), max_iter=2000)


def test_a_tight_tolerance_ends_with_fine_steps(roughness):
    f = noisy(21, 37, dtype=np.float32)
    result = tv.solve(f, tv.TV(0.15), tol=1.5e-3)
    assert roughness[0] and not roughness[-1] and result.converged
    assert rms(result.image - convex_tv(f[None], 0.15)[0]) <= result.error_bound


def test_a_large_offset_is_never_rough(roughness):
    f = noisy(21, 37, dtype=np.float32) + 3000
    result = tv.solve(f, tv.TV(0.15))
    assert roughness and not any(roughness) and result.converged
    exact = convex_tv(np.float64(f[None]) - 3000, 0.15)[0] + 3000
    assert rms(result.image - exact) <= result.error_bound


@pytest.mark.parametrize("seed", range(3))
def test_float64_takes_over_as_soon_as_the_gap_meets_its_floor(seed, monkeypatch):
    """Beside a very bright corner, float32 steps leave slopes that no number of them removes."""
    floors, is_at_floor = [], DualityGap._is_at_floor
    monkeypatch.setattr(
        DualityGap, "_is_at_floor", lambda *a: floors.append(is_at_floor(*a)) or floors[-1]
    )
    f = noisy(40, 30, seed=seed, dtype=np.float32)
    f[:14, :11] += 3e4
    result, wide = (tv.solve(image, tv.TV(2.0)) for image in (f, np.float64(f)))
    assert any(floors) and result.converged and result.iterations <= 2 * wide.iterations
    assert rms(result.image - wide.image) <= result.error_bound + wide.error_bound
    monkeypatch.setattr(DualityGap, "_is_at_floor", lambda *a: False)
    assert tv.solve(f, tv.TV(2.0)).iterations > 1.5 * result.iterations
