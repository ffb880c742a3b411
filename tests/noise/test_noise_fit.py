"""The fitted level, spectrum and covariance, against those that were simulated."""

import pickle

import noises
import numpy as np
import pytest
from noises import correlated, terraces
from scipy import ndimage
from support import assert_below, blocks, camera, noisy, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.noise import description
from gpu_tvden.noise.probe import draw_probe

SHAPES = [(40_000,), (256, 256), (40, 48, 96)]


def level_at(noise, brightness):
    x, sigma = description.level_curves(noise._model)
    return np.interp(brightness, x[0], sigma[0])


def probe_of(noise, f):
    probe = draw_probe(noise._model, Samples(f[None, None, None], np.zeros((1, f.ndim)), f.shape))
    return probe.values[0, 0, 0] * probe.sigma[0]


def lag_one(x, axis):
    return np.mean(x * np.roll(x, 1, axis)) / np.mean(x**2)


@pytest.mark.parametrize("shape", [*SHAPES, (12, 12, 14, 48), (1500, 1400)])
def test_white_noise_is_found_to_be_white(shape):
    noise = tv.fit_noise(with_noise(terraces(*shape), 0.05))
    assert "white" in str(noise) and "does not depend on brightness" in str(noise)
    assert_below(abs(noise.sigma / 0.05 - 1), 0.05, known_miss=0.08 if len(shape) == 4 else None)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_level_of_counts_follows_the_root_of_the_brightness(shape):
    f, clean = noises.counts(terraces(*shape), 200)
    noise, brightness = tv.fit_noise(f), np.array([0.15, 0.5, 0.85])
    np.testing.assert_allclose(level_at(noise, brightness), np.sqrt(brightness / 200), rtol=0.1)
    assert noise.sigma == pytest.approx(rms(f - clean), rel=0.06)
    assert "grows with brightness" in str(noise)


def test_a_level_that_falls_again_near_saturation():
    clean = terraces(384, 384)
    noise = tv.fit_noise(noises.rng().normal(clean, 0.1 * clean * (1 - clean)))
    steps = np.unique(clean.round(3))
    np.testing.assert_allclose(level_at(noise, steps), 0.1 * steps * (1 - steps), rtol=0.12)
    assert "then falls" in str(noise)


@pytest.mark.parametrize(
    ("shape", "widths"),
    [
        ((40_000,), 0.8),
        ((256, 256), 0.5),
        ((256, 256), 1.2),
        ((256, 256), (0, 1.2)),
        ((40, 48, 96), 0.8),
        ((40, 48, 96), (1, 0, 0)),
    ],
)
def test_the_fit_and_its_probe_have_the_noises_correlations(shape, widths):
    f, clean = noises.blurred_noise(terraces(*shape), widths, sigma=0.03)
    noise, axes = tv.fit_noise(f), range(f.ndim)
    true, probe = [lag_one(f - clean, axis) for axis in axes], probe_of(noise, f)
    np.testing.assert_allclose(description.neighbour_correlations(noise._model), true, atol=0.07)
    np.testing.assert_allclose([lag_one(probe, axis) for axis in axes], true, atol=0.07)
    assert ("direction" in str(noise)) == isinstance(widths, tuple)
    error = max(abs(level / 0.03 - 1) for level in (noise.sigma, rms(probe)))
    assert_below(error, 0.12, known_miss=0.2 if (f.ndim, widths) == (3, 0.8) else None)


def test_the_covariance_between_channels():
    covariance = 1e-3 * np.array([[4, 1.6, -0.3], [1.6, 1, 0], [-0.3, 0, 0.25]])
    draws = noises.rng().multivariate_normal(np.zeros(3), covariance, (200, 256))
    noise = tv.fit_noise(terraces(200, 256)[..., None] + draws, channel_axis=-1)
    levels = np.median(description.level_curves(noise._model)[1], axis=1)
    np.testing.assert_allclose(levels, np.sqrt(np.diag(covariance)), rtol=0.06)
    fitted = description.covariance(noise._model)
    correlations = [m / np.sqrt(np.outer(np.diag(m), np.diag(m))) for m in (fitted, covariance)]
    np.testing.assert_allclose(*correlations, atol=0.05)
    assert "channels are correlated" in str(noise)


def test_a_level_that_varies_from_place_to_place():
    sigma = np.linspace(0.02, 0.1, 300)[:, None]
    f = noises.rng().normal(terraces(300, 256), sigma)
    noise = tv.fit_noise(f)
    for rows in np.s_[30:90], np.s_[120:180], np.s_[210:270]:
        assert rms(probe_of(noise, f)[rows]) == pytest.approx(rms(sigma[rows]), rel=0.15)
    assert "from place to place" in str(noise)


@pytest.mark.parametrize(
    ("pair", "known_miss"),
    [(noises.counts(camera(256), 30), None), (noises.blurred_noise(camera(256), 0.7), 0.14)],
    ids=["counts", "correlated"],
)
def test_the_estimated_risk_is_the_true_error(pair, known_miss):
    f, clean = pair
    choice = tv.choose_weight(f, ndimage.gaussian_filter, bounds=(0.4, 4))
    true = [rms(ndimage.gaussian_filter(f, width) - clean) ** 2 for width in choice.weights]
    assert_below(
        np.abs(np.subtract(choice.scores, true)).max() / rms(f - clean) ** 2, 0.1, known_miss
    )


def test_outliers_masks_and_channels_without_noise():
    f = with_noise(camera(256), 0.05)
    hot = np.where(noises.rng().random(f.shape) < 0.002, 1e30, f)
    assert level_at(tv.fit_noise(np.pad(f, 150)), 0.5) == pytest.approx(0.05, rel=0.1)
    with_alpha = tv.fit_noise(np.stack([f, np.ones_like(f)]), channel_axis=0)
    assert with_alpha.sigma == pytest.approx(0.05 / np.sqrt(2), rel=0.1)
    assert_below(abs(level_at(tv.fit_noise(hot), 0.5) / 0.05 - 1), 0.1, known_miss=0.2)


def test_complex_values_and_pooled_batches():
    f = with_noise(terraces(128, 128), 0.05) + 1j * with_noise(terraces(128, 128).T, 0.05, seed=1)
    assert tv.fit_noise(f).sigma == pytest.approx(0.05, rel=0.06)
    for shape in (3000, 12, 12), (40, 200, 200):
        frames = (
            0.05 * correlated(shape, (0, 0.7, 0.7)) + np.linspace(0, 1, shape[0])[:, None, None]
        )
        assert tv.fit_noise(frames, batch_axis=0).sigma == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_scale_and_offset_give_the_same_fit(seed):
    draw = np.random.default_rng(seed)
    shape = tuple(draw.integers(1, [700, 70, 24][seed % 3], seed % 3 + 1))
    f = np.stack([noisy(*shape), noisy(*shape, seed=1)][: seed % 2 + 1])
    scale = 10.0 ** draw.integers(-100, 100)
    plain, moved = (tv.fit_noise(x, channel_axis=0) for x in (f, scale * (f + 300)))
    assert moved.sigma == pytest.approx(scale * plain.sigma, rel=1e-3)
    assert np.isfinite(plain.sigma) and str(plain)


def test_images_without_noise():
    for clean in np.ones((40, 40)), np.tri(90), np.zeros(1):
        assert tv.fit_noise(clean).sigma == 0 and str(tv.fit_noise(clean)) == "No noise was found."
    assert tv.fit_noise(blocks(100, 100)).sigma < 1e-3


def test_a_noise_is_frozen_and_can_be_stored_and_drawn():
    f, _ = noises.demosaiced()
    noise = tv.fit_noise(f, channel_axis=-1)
    with pytest.raises(AttributeError):
        noise.sigma = 1.0
    stored = pickle.dumps(noise)
    assert stored.count(b"gpu_tvden.") == 1  # it names no private class
    again = tv.denoise(f, noise=pickle.loads(stored), channel_axis=-1)
    assert np.array_equal(again, tv.denoise(f, noise=noise, channel_axis=-1))
    level, spectrum = noise.plot().axes
    assert (len(level.lines), len(spectrum.lines)) == (3, 3)


def test_bad_input_is_named():
    f = noisy(40, 40)
    noise = tv.fit_noise(f)
    for call, error, message in [
        (lambda: tv.fit_noise(np.zeros((0, 9))), ValueError, "empty"),
        (lambda: tv.fit_noise(f * np.nan), ValueError, "NaN"),
        (lambda: tv.denoise(f, noise=0.1), TypeError, "noise_sigma"),
        (lambda: tv.denoise(f, noise=noise, noise_sigma=0.1), ValueError, "not both"),
        (lambda: tv.denoise(f, noise=noise, channel_axis=0), ValueError, "40, where"),
        (lambda: tv.choose_weight(f[0], tv.denoise, noise=noise), ValueError, "2 spatial axes"),
        (lambda: tv.denoise_blend(f, 0.1), ValueError, "'auto', 'shared'"),
    ]:
        with pytest.raises(error, match=message):
            call()
