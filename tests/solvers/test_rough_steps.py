"""The cpu back end's quicker form of the step, whose rounding the bound must not trust."""

import numpy as np
import pytest
from support import convex_tv, noisy, rms

import gpu_tvden as tv
from gpu_tvden.solvers.split_bregman.fused import FusedBregman


@pytest.fixture
def roughness(monkeypatch):
    """Whether the first image was rough, for every run of steps."""
    seen, advance = [], FusedBregman.advance

    def spy(self, *arguments):
        seen.append(bool(np.ravel(self.is_rough)[0]))
        return advance(self, *arguments)

    monkeypatch.setattr(FusedBregman, "advance", spy)
    return seen


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(1, 21, 37), (3, 14, 19), (1, 7, 9, 11)])
def test_the_default_solve_is_rough_and_within_its_bound(roughness, shape, isotropic):
    f = noisy(*shape, dtype=np.float32)
    result = tv.solve(f, tv.TV(0.15, isotropic=isotropic), channel_axis=0)
    assert roughness[0] and result.converged
    assert rms(result.image - convex_tv(f, 0.15, isotropic)) <= result.error_bound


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
