"""The automatic parameters of curvature and diffusion, on surfaces and depth maps."""

import numpy as np
import pytest
from scipy import ndimage
from support import blocks, noisy, psnr, with_noise

import gpu_tvden as tv
from gpu_tvden.tuning.assumed_noise import MeasuredNoise

VERBS = [tv.denoise_curvature, tv.denoise_diffusion]
Y, X = np.indices((80, 88)) / 80


def hills(side, relief):
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(side, side)), 10)
    return 1000 + relief * field / field.std()


SCENES = {
    "a tilted bowl": (0.4 * X + 0.2 * (Y - 0.3) ** 2, 0.08),
    "hills": (hills(80, 1.0), 0.05),
    "a depth map": (np.where(np.hypot(X - 0.5, Y - 0.5) < 0.3, 0.8 - X * Y / 4, 0.3 * Y), 0.01),
}


@pytest.mark.parametrize("model", [tv.Curvature, tv.Diffusion])
@pytest.mark.parametrize("scene", SCENES)
def test_the_weight_is_near_the_best(model, scene):
    clean, sigma = SCENES[scene]
    f = with_noise(clean, sigma, np.float32)
    auto = tv.solve(f, model())
    others = [tv.solve(f, model(auto.weight * factor)).image for factor in (0.1, 0.3, 3, 10)]
    assert psnr(auto.image, clean) > max(psnr(u, clean) for u in others) - 0.7


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("relief", [30, 300, 3000])
def test_no_relief_makes_a_height_map_worse(verb, relief):
    clean = hills(96, relief)
    f = with_noise(clean, 1.0, np.float32)
    assert psnr(verb(f), clean) >= psnr(f, clean) - 0.01


def test_noise_that_tv_cannot_remove_is_found_beside_steep_slopes(backend, monkeypatch):
    clean, found, faint = hills(64, 400), [], MeasuredNoise.faint_sigma.func
    monkeypatch.setattr(
        MeasuredNoise, "faint_sigma", property(lambda self: found.append(faint(self)) or found[-1])
    )
    f = with_noise(clean, 1.0, np.float32)
    result = tv.solve(f, tv.Curvature(), backend=backend)
    assert found[-1] == pytest.approx(1, rel=0.2) and result.noise_sigma == found[-1]
    assert psnr(result.image, clean) > psnr(f, clean) + 3


@pytest.mark.parametrize("verb", VERBS)
def test_a_far_higher_plateau_does_not_blur_small_steps(verb):
    clean = blocks(64, 64)
    f = with_noise(clean, 0.02)
    plateau = np.where(np.arange(64) > 56, 300.0, 0)
    with_it = verb(f + plateau) - plateau
    assert psnr(with_it[:, :54], clean[:, :54]) > psnr(verb(f)[:, :54], clean[:, :54]) - 1


@pytest.mark.parametrize("verb", VERBS)
def test_copies_of_a_channel_give_what_it_gives_alone(verb):
    f = noisy(48, 52)
    copies = verb(np.stack([f] * 3), channel_axis=0)
    np.testing.assert_allclose(copies[0], verb(f), atol=0.03)
