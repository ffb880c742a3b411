"""The learnt rule, on data that it was not trained on. The pictures here are held out of it."""

import warnings

import noises
import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from support import assert_below, blocks, camera, placed, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.tuning import trials
from training import pictures
from training.cases import draw_case
from training.chance import Chance


def decibels(first, second):
    return 20 * np.log10(first / second)


def judged(f, clean, weight="auto", scored=..., model=None, **options):
    """The dB gained over the input, and those lost against the best of a wide range of weights."""
    model = model or {}

    def error(weight):
        result = tv.solve(f, tv.TV(weight, **model), **options)
        return rms((result.image - clean)[scored]), np.max(result.weight)

    found, chosen = error(weight)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        options = {"tol": 0.05, "max_iter": 300} | options
        best = min(error(chosen * 2**k)[0] for k in (-3, -2, -1, -0.5, 0.5, 1, 2, 3))
    return decibels(rms((f - clean)[scored]), found), max(decibels(found, best), 0)


def tissue():
    return data.immunohistochemistry()[..., 1] / 255


def discs(size, count, radius):
    rng, places, scene = np.random.default_rng(3), np.indices((size, size)), np.zeros((size, size))
    for centre in rng.uniform(radius, size - radius, (count, 2, 1, 1)):
        scene = np.maximum(scene, rng.uniform(0.5, 1) * (np.hypot(*(places - centre)) < radius))
    return ndimage.gaussian_filter(scene, 1.2)


def test_the_pictures_of_the_tests_are_held_out():
    assert not {"camera", "cell", "immunohistochemistry"} & set(pictures.PHOTOGRAPHS)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fresh_draws_from_the_simulator():
    """The labels here come from the public solver, and not from those of the training."""
    found = []
    for number in range(250):
        f, clean, scored, objective, is_noiseless = draw_case(Chance(2026, number))
        if is_noiseless or f.size < 1000 or rms((f - clean)[scored]) == 0:
            continue
        model = {"spacing": objective.spacing, "isotropic": objective.isotropic, "missing": "keep"}
        found.append(judged(f, clean, "auto", scored, model, channel_axis=0, batch_axis=()))
    gains, losses = np.transpose(found)
    assert len(found) > 180 and np.median(losses) < 0.1 and losses.mean() < 0.5
    assert_below(np.mean(gains < -1), 0.02, known_miss=0.04)


@pytest.mark.parametrize(
    ("picture", "sigma", "weight"),
    [
        (camera, 0.1, "auto"),
        (tissue, 0.1, "auto"),
        (tissue, 0.02, "shared"),
        (camera, 0.02, "auto"),
        (tissue, 0.02, "auto"),
    ],
)
def test_small_crops_of_photographs_are_not_harmed(picture, sigma, weight):
    clean = picture().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64)
    f = with_noise(clean, sigma, np.float32)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "[1-3] image.s. have a")
        u = tv.denoise(f, weight, batch_axis=0)
    gains = np.array(
        [decibels(rms(x - c), rms(y - c)) for x, y, c in zip(f, u, clean, strict=True)]
    )
    has_lawn = (picture, sigma) == (camera, 0.02)  # its grain is taken for noise
    assert gains.mean() > 2 and gains.min() > (-10 if has_lawn else -3)
    assert_below(np.sum(gains < -1), 2, known_miss=19 if has_lawn else None)


def test_a_shared_weight_spares_crops_that_are_all_texture():
    clean = camera().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64)
    u = tv.denoise(with_noise(clean, 0.02, np.float32), "shared", batch_axis=0)
    assert min(decibels(0.02, rms(error)) for error in u - clean) > -3


def test_a_texture_that_fills_the_frame_keeps_its_detail():
    clean = tissue()[250:450, :200]
    f = with_noise(clean, 0.01)
    assert rms(tv.denoise(f) - clean) < 0.011
    for verb in tv.denoise_curvature, tv.denoise_diffusion, tv.denoise_blend:
        assert rms(verb(f) - clean) < 0.011
    choice = tv.choose_weight(f, ndimage.gaussian_filter, bounds=(0.1, 3))
    assert rms(ndimage.gaussian_filter(f, choice.weight) - clean) < 0.011


@pytest.mark.parametrize("size", [128, 400])
def test_a_few_bright_cells_on_a_dark_field(size):
    clean = 200 * discs(size, 3, size / 22)
    f = noises.rng().normal(noises.rng().poisson(clean), 2)
    assert_below(judged(f, clean)[1], 1, known_miss=1.8 if size == 400 else None)


def test_clipped_highlights():
    f, clean = (np.minimum(x, 0.7) for x in (with_noise(camera(256), 0.04), camera(256)))
    assert np.mean(f == 0.7) > 0.2 and judged(f, clean)[1] < 0.35


@pytest.mark.parametrize("height", [-3, 3, 1e3])
def test_specks(height):
    clean, struck = camera(256), noises.rng().random((256, 256)) < 0.005
    f = with_noise(clean, 0.05) + height * struck
    assert judged(f, clean, scored=~struck)[1] < 0.3


HOLES = {
    "scattered": lambda y, x: noises.rng().random(y.shape) < 0.5,
    "every other row": lambda y, x: y % 2 == 0,
    "every fourth column": lambda y, x: x % 4 == 0,
    "chequered": lambda y, x: (y + x) % 2 == 0,
    "outside a swath": lambda y, x: abs(y - x) > 30,
}


@pytest.mark.parametrize("pattern", HOLES)
def test_holes_of_any_pattern(pattern):
    clean, missing = camera(128), HOLES[pattern](*np.indices((128, 128)))
    f = np.where(missing, np.nan, with_noise(clean, 0.08))
    assert judged(f, clean, scored=~missing, model={"missing": "keep"})[1] < 0.4
    assert tv.fit_noise(f, missing="keep").sigma == pytest.approx(0.08, rel=0.15)


@pytest.mark.parametrize("rate", [0.05, 0.5, 20])
@pytest.mark.parametrize("given", ["nothing", "a map", "the noise"])
@pytest.mark.filterwarnings("ignore:.*of the photons")
def test_the_poisson_loss_from_sparse_counts_up(rate, given):
    clean = data.cell()[::5, ::5][:110, :110].astype(float)
    clean *= rate / clean.mean()
    f = noises.rng().poisson(clean).astype(np.float32)
    model = {"loss": "poisson", "weight_map": np.ones(f.shape) if given == "a map" else None}
    options = {"noise": tv.fit_noise(f)} if given == "the noise" else {}
    assert judged(f, clean, model=model, **options)[1] < 1.5


@pytest.mark.parametrize("rate", [0.05, 0.5])
@pytest.mark.filterwarnings("ignore:.*of the photons")
def test_deblurring_sparse_counts(rate):
    clean, psf = data.cell()[::5, ::5][:110, :110].astype(float), tv.gaussian_psf(1.5)
    clean *= rate / clean.mean()
    f = noises.rng().poisson(ndimage.convolve(clean, psf)).astype(np.float32)
    assert judged(f, clean, model={"loss": "poisson", "psf": psf}, tol=1e-3)[1] < 1.5


@pytest.mark.parametrize("spacing", [(4, 1, 1), (0.5, 0.5, 2)])
def test_spacing_and_the_anisotropic_norm(spacing):
    clean = np.maximum(noises.correlated((32, 48, 48), 5 / np.divide(spacing, min(spacing))), 0)
    f = with_noise(clean, 0.3, np.float32)
    for isotropic in True, False:
        assert judged(f, clean, model={"spacing": spacing, "isotropic": isotropic})[1] < 0.4


def test_channels_of_very_unequal_noise():
    clean, sigmas = camera(128)[..., None] * np.linspace(1, 2, 6), np.array([0.3, *[0.01] * 5])
    f = noises.rng().normal(clean, sigmas)
    with pytest.warns(UserWarning, match="unequal noise.*batch_axis"):
        tv.denoise(f, channel_axis=-1)
    for u in tv.denoise(f, batch_axis=-1), tv.denoise_blend(f, channel_axis=-1):
        left = np.sqrt(np.mean((u - clean) ** 2, axis=(0, 1))) / sigmas
        assert left.max() < 1 and left[0] < 0.6


@pytest.mark.parametrize("kind", ["blank", "dark", "registered"])
def test_a_shared_weight_with_odd_frames(kind):
    rng, clean = noises.rng(), np.array([100 * camera(128)] * 8)
    f = rng.normal(rng.poisson(clean), 1)
    if kind == "registered":
        for frame, shift in enumerate(rng.uniform(-6, 6, (8, 2))):
            f[frame], clean[frame] = (ndimage.shift(x[frame], shift, order=1) for x in (f, clean))
    else:
        f[::2], clean[::2] = rng.normal(0, kind == "dark", f[::2].shape), 0
    assert judged(f, clean, "shared", batch_axis=0)[1] < 0.3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 image.s. have a fine pattern")
        each = tv.denoise(f, batch_axis=0)
    assert all(rms(u - c) <= rms(x - c) for u, x, c in zip(each, f, clean, strict=True))


def test_a_fit_from_another_brightness_is_obeyed_with_a_warning():
    rng, clean = noises.rng(), 20 + 400 * camera(128)
    dark = tv.fit_noise(rng.normal(0, 2, clean.shape))
    with pytest.warns(UserWarning, match="far brighter or darker"):
        result = tv.solve(rng.normal(rng.poisson(clean), 2), tv.TV(), noise=dark)
    assert result.noise_sigma == pytest.approx(2, rel=0.1)
    tv.denoise(rng.normal(clean, 2), noise=dark)  # here the noise is the same at any brightness


def test_it_makes_no_trial_solve(monkeypatch):
    solves, solve = [], trials.solve_problem
    monkeypatch.setattr(trials, "solve_problem", lambda *a: solves.append(a[0]) or solve(*a))
    f = with_noise(camera(), dtype=np.float32)
    tv.denoise(f, missing="keep", bounds=(0, 1), spacing=(1, 2))
    tv.denoise([f, f], "shared", batch_axis=0)
    assert not solves
    tv.denoise(f, noise_sigma=0.1)
    assert {problem.f.shape for problem in solves} == {(64, 1, 32, 32)}  # tiles, and probed copies


def test_a_search_goes_where_the_noise_is():
    clean = 200 * discs(512, 3, 16)
    f = noises.rng().normal(clean, np.sqrt(clean + 1))
    noise = tv.fit_noise(noises.rng().normal(*(lambda c: (c, np.sqrt(c + 1)))(200 * camera() ** 3)))
    assert judged(f, clean, noise=noise)[1] < 0.3


SHAPES = [(1, 700), (1, 40, 50), (3, 33, 31), (1, 9, 20, 22), (2, 3, 200), (20, 12, 14)]


@pytest.mark.filterwarnings("ignore:1 image.s. have")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_back_ends_and_units_agree(backend, shape):
    f = with_noise(np.broadcast_to(blocks(*shape[1:]), shape))
    options = {"channel_axis": 0, "batch_axis": (), "tol": 0.5}
    plain = tv.solve(f, tv.TV(), backend="numpy", **options)
    for scale, offset, dtype in (1, 0, "f4"), (3e-20, 0, "f4"), (7e100, -1e105, "f8"):
        moved = placed((scale * f + offset).astype(dtype), backend)
        result = tv.solve(moved, tv.TV(), backend=backend, **options)
        assert result.weight / scale == pytest.approx(plain.weight, rel=1e-3)
        assert result.noise_sigma / scale == pytest.approx(plain.noise_sigma, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.* image.s. have")
def test_the_weight_has_the_same_bits_at_any_thread_count_and_in_any_chunk():
    f = np.float32([with_noise(camera(64), 0.01 * (1 + seed), seed=seed) for seed in range(12)])
    first, *others = (
        tv.solve(f, tv.TV(), batch_axis=0, **options).weight
        for options in ({"threads": 1}, {"threads": 3}, {"memory": 1e6})
    )
    assert all(np.array_equal(first, other) for other in others)
