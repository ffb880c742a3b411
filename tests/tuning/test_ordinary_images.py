"""The default call on pictures that are unlike its training, and the check behind it."""

import warnings

import noises
import numpy as np
import pytest
from scipy import ndimage
from support import assert_below, blocks, camera, placed, rms, with_noise

import gpu_tvden as tv
from benchmarks import ordinary
from gpu_tvden.noise.network import Network
from gpu_tvden.noise.structure import LIMITS_OF_NOISE, structure_of
from gpu_tvden.tuning import flat_results


def heard(verb, f, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return verb(f, **options), [str(each.message) for each in caught]


@pytest.mark.parametrize("scene", ordinary.SCENES, ids=lambda scene: scene.__name__)
@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_blend], ids=["tv", "blend"])
@pytest.mark.slow_cases("blend-*")
def test_no_picture_is_ruined_without_a_warning(verb, scene):
    harms, silent = [], [0]
    for f, clean, axes in ordinary.examples(scene):
        u, said = heard(verb, f, **axes)
        harms.append(ordinary.harm(u, f, clean))
        silent += [] if said else harms[-1:]
    # With no noise added, the photograph's finest colour texture is taken for a camera's noise.
    is_missed = scene is ordinary.stained_tissue
    assert np.sum(np.greater(harms, 1)) <= (4 if is_missed else 2)
    assert_below(max(silent), 2, known_miss=4.5 if is_missed else None)


@pytest.fixture
def mistaken(monkeypatch):
    """A network that takes any image for noise alone, and is sure of it."""
    predict = Network.predict

    def wrongly(self, *arguments):
        found = predict(self, *arguments)
        sigma = self.block_extents()[1].mean(axis=(1, 2))
        return found._replace(
            sigma=sigma,
            channel_sigma=sigma[:, None] + 0 * found.channel_sigma,
            weight=3 * sigma,
            may_harm=sigma < 0,
            may_fall_short=sigma < 0,
            trust=sigma**0,
        )

    monkeypatch.setattr(Network, "predict", wrongly)


def dots(*shape):
    return ndimage.gaussian_filter(1.0 * (noises.rng().random(shape) < 0.02), 1)


STRUCTURES = {
    "two levels": lambda: with_noise(1.0 * (noises.correlated((64, 64), 0.7) > 0), 0.03),
    "dots": lambda: dots(64, 64),
    "atoms": lambda: dots(20, 22, 24),
    "waves": lambda: with_noise(np.sin(np.add.outer(np.arange(60.0), 0.7 * np.arange(70))), 0.02),
    "lines": lambda: ordinary.mesh(noises.rng(), 1),
    "spikes": lambda: dots(3000),
    "a board of shades": lambda: noises.rng().normal(size=(30, 30)).repeat(3, 0).repeat(3, 1),
}


@pytest.mark.parametrize("kind", STRUCTURES)
@pytest.mark.slow_cases("cuda-atoms", "cuda-lines", "cuda-spikes", "cuda-waves")
def test_the_check_keeps_what_a_mistaken_network_would_erase(backend, kind, mistaken):
    f = np.float32(STRUCTURES[kind]())
    with pytest.warns(UserWarning, match="has structure.*left unchanged"):
        result = tv.solve(placed(f, backend), tv.TV(), backend=backend)
    assert result.weight == 0 and bool((result.image == placed(f, backend)).all())


@pytest.mark.parametrize(
    "verb",
    [
        tv.denoise_blend,
        tv.denoise_curvature,
        tv.denoise_diffusion,
        lambda f: tv.denoise(f, weight_map=np.ones(f.shape)),
        lambda f: tv.denoise(np.array([f, f]), "shared", batch_axis=0)[0],
        lambda f: tv.denoise(f, tv.choose_weight(f, tv.denoise).weight),
    ],
    ids=["blend", "curvature", "diffusion", "map", "shared", "any denoiser"],
)
def test_the_blend_and_every_search_have_the_check(verb, mistaken):
    f = dots(64, 64)
    with pytest.warns(UserWarning, match="has structure"):
        assert rms(verb(f) - f) < 1e-3 * f.std()


def test_only_the_erased_image_of_a_batch_is_kept(mistaken):
    f = np.array([with_noise(np.zeros((64, 64))), dots(64, 64), with_noise(np.zeros((64, 64)))])
    with pytest.warns(UserWarning, match=r"has structure.*\(image 1\)"):
        u = tv.denoise(f, batch_axis=0)
    assert np.array_equal(u[1], f[1]) and u[0].std() < 0.1 * f[0].std()


def test_what_the_user_says_of_the_noise_is_not_checked():
    f = dots(64, 64)
    u, _ = heard(tv.denoise, f, noise_sigma=2 * f.std())
    assert u.std() < 0.5 * f.std()


def test_a_flat_result_is_called_flat(mistaken, monkeypatch):
    wrongly = Network.predict
    monkeypatch.setattr(
        Network, "predict", lambda *a: wrongly(*a)._replace(may_harm=np.ones(1, bool))
    )
    u, (said,) = heard(tv.denoise, noises.correlated((64, 64), 0.5))
    assert u.std() < 0.1 and "almost flat" in said and "part of it" not in said
    u, (said,) = heard(tv.denoise, with_noise(blocks(64, 64), 0.02))
    assert u.std() > 0.1 and "part of it" in said


NOISES = {
    "white": lambda rng: rng.normal(size=(80, 80)),
    "correlated": lambda rng: noises.correlated((80, 80), 0.6),
    "sparse counts": lambda rng: rng.poisson(0.02, (80, 80)),
    "clipped": lambda rng: noises.correlated((80, 80), 0.55).clip(-0.5),
    "even": lambda rng: rng.random((80, 80)),
    "a signal": lambda rng: noises.correlated((5000,), 0.6),
    "a volume": lambda rng: rng.normal(size=(18, 20, 22)),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_alone_has_no_structure_and_is_removed(kind):
    f = np.float32(NOISES[kind](noises.rng()))
    assert not structure_of(f[None, None, None]).is_beyond(LIMITS_OF_NOISE)
    assert heard(tv.denoise, f)[0].std() < 0.35 * f.std()


def test_the_statistics_have_their_closed_forms():
    rng = noises.rng()
    # Each sample is 0.8 of the last, so prediction leaves 1 - 0.8**2 of it, and that is Laplacian.
    steps = rng.laplace(size=200_000)
    walk = ndimage.convolve1d(steps, 0.8 ** np.arange(60), mode="wrap")
    found = structure_of(np.float32(walk)[None, None, None])
    assert (found.unpredicted[0], found.kurtosis[0]) == pytest.approx((0.36, 6), rel=0.05)
    assert abs(found.clustering[0]) < 0.01
    for f, spread in (rng.poisson(0.5, 200_000), 2), (rng.random(200_000) < 0.3, 0):
        assert structure_of(np.float32(f)[None, None, None]).spread[0] == pytest.approx(
            spread, abs=0.1
        )


def test_a_picture_is_cleared_by_the_bound_and_a_flat_frame_is_solved(monkeypatch):
    solved, solve = [], flat_results._solved
    monkeypatch.setattr(flat_results, "_solved", lambda *a: solved.append(a[1].shape) or solve(*a))
    for sigma in 0.01, 0.1, 0.3:
        tv.denoise(with_noise(camera(256), sigma))
    assert not solved
    tv.denoise(with_noise(np.zeros((300, 300))))
    assert solved == [(1, 3, 1, 64, 64)]


def stars(flux, sky=10, side=160):
    """The light and the counts of two dozen stars."""
    rng, points = noises.rng(), np.zeros((side, side))
    points[*rng.integers(0, side, (2, 24))] = flux * rng.uniform(0.3, 1, 24)
    light = sky + ndimage.gaussian_filter(points, 1.6)
    return light, np.float32(rng.poisson(light))


@pytest.mark.parametrize("flux", [1e3, 1e5, 3e6])
@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_blend], ids=["tv", "blend"])
def test_the_sky_is_cleaned_beside_bright_stars(verb, flux):
    light, f = stars(flux)
    u, sky = verb(f), light < 10.5
    assert rms((u - light)[sky]) < 0.3 * rms((f - light)[sky])
    assert rms((u - light)[~sky]) < 1.15 * rms((f - light)[~sky])


@pytest.mark.parametrize("background", ["resampled", "filtered", "feathered"])
def test_a_background_that_is_almost_zero(background):
    inside = np.hypot(*np.indices((192, 192)) - 96) < 55
    change = {
        "resampled": lambda x: ndimage.shift(x * inside, (0.1, 0.15), order=3),
        "filtered": lambda x: np.fft.ifft2(np.fft.fft2(np.float32(x * inside))).real,
        "feathered": lambda x: x * ndimage.gaussian_filter(1.0 * inside, 4, truncate=12),
    }[background]
    clean = camera(256)[20:212, 40:232]
    f, clean = change(with_noise(clean, 0.06)), change(clean)
    assert 0 < np.median(abs(f)) < 1e-3
    for verb in tv.denoise, tv.denoise_blend:
        assert rms(verb(f) - clean) < 0.62 * rms(f - clean)


@pytest.mark.parametrize("frames", [2, 3, 5, 7])
@pytest.mark.parametrize("apart", [1 / 16, 1, 16])
def test_a_short_stack_at_any_spacing(frames, apart):
    clean = np.array([camera(128)[16:112, 16:112]] * frames)
    f, spacing = with_noise(clean, 0.05, np.float32), (apart, 1, 1)
    result = tv.solve(f, tv.TV(spacing=spacing), tol=0.03)
    others = (
        tv.denoise(f, result.weight * k, spacing=spacing, tol=0.03) for k in (0.5, 0.7, 1.4, 2)
    )
    assert result.noise_sigma == pytest.approx(0.05, rel=0.07)
    excess = rms(result.image - clean) / min(rms(u - clean) for u in others)
    assert_below(excess, 1.06, known_miss=1.09 if (frames, apart) == (2, 1 / 16) else None)


@pytest.mark.parametrize("sky", [3, 100, 5000])
def test_the_absolute_loss_removes_hot_pixels_and_leaves_stars(sky):
    light, f = stars(1e5, sky)
    is_hot = (noises.rng().random(f.shape) < 0.003) & (light < sky + 1)
    f[is_hot] += 30_000
    u, is_peak = (
        tv.denoise(f, loss="absolute"),
        (light > sky + 500) & (light == ndimage.maximum_filter(light, 5)),
    )
    assert u[is_hot].max() < sky + 5 * sky**0.5
    assert np.median((u / ndimage.median_filter(f, 3))[is_peak]) > 0.98
