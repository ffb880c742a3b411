"""A strength of its own for time, on simulated movies whose truth is known."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import camera, is_cut, placed, rms, with_noise

import gpu_tvden as tv
import gpu_tvden.xarray
from gpu_tvden.arrays.device import to_host
from gpu_tvden.execution import certified_tiles

SIGMA, HEIGHT = 0.05, 0.25
SCENE = camera()[150:406, 200:456]


def still(frames, side=48):
    return np.repeat(SCENE[None, :side, :side], frames, axis=0)


def noisy(clean, seed=0):
    return with_noise(clean, SIGMA, np.float32, seed)


def gain(u, f, clean):
    return 20 * np.log10(rms(f - clean) / rms(u - clean))


def disc(row, column, side=64, radius=5):
    y, x = np.indices((side, side))
    return (y - row) ** 2 + (x - column) ** 2 < radius**2


def test_a_still_scene_gains_almost_as_much_as_the_mean_of_its_frames(backend):
    clean = still(6, 24)
    f = noisy(clean)
    result = tv.solve(placed(f, backend), tv.TV(), time_axis=0, backend=backend)
    assert gain(to_host(result.image), f, clean) > gain(f.mean(axis=0), f, clean) - 0.5
    assert result.model.spacing[0] < 0.5 and result.model.spacing[1:] == (1, 1)
    assert result.noise_sigma == pytest.approx(SIGMA, rel=0.15)
    again = tv.solve(placed(f, backend), result.model, backend=backend)
    np.testing.assert_array_equal(to_host(again.image), to_host(result.image))


@pytest.mark.slow_cases("cuda")
def test_the_blend_of_a_movie_is_the_same_on_every_back_end(backend):
    clean = still(12, 24)
    clean[5] += HEIGHT * disc(12, 12, 24)
    f = noisy(clean)
    u = to_host(tv.denoise_blend(placed(f, backend), time_axis=0, backend=backend))
    assert gain(u, f, clean) > gain(tv.denoise_blend(f, batch_axis=0), f, clean) + 2
    assert rms(u - tv.denoise_blend(f, time_axis=0)) < 0.05 * SIGMA


def test_unrelated_frames_lose_little_against_separate_ones():
    corners = np.random.default_rng(0).integers(0, 200, (12, 2))
    clean = np.stack([SCENE[y : y + 48, x : x + 48] for y, x in corners])
    f = noisy(clean)
    result = tv.solve(f, tv.TV(), time_axis=0)
    assert result.model.spacing[0] >= 4
    apart = tv.denoise(f, "shared", batch_axis=0)
    assert gain(result.image, f, clean) > gain(apart, f, clean) - 0.2


@pytest.mark.parametrize(("depth", "sigma"), [(0.3, 0.15), (1, 0.02)])
def test_flicker_separates_the_frames_and_leaves_them_their_weight(depth, sigma):
    clean = still(12, 96) * (1 + depth * (-1) ** np.arange(12))[:, None, None]
    f = with_noise(clean, sigma, np.float32)
    result = tv.solve(f, tv.TV(), time_axis=0)
    assert result.model.spacing[0] > 16
    apart = tv.denoise(f, "shared", batch_axis=0)
    assert gain(result.image, f, clean) > gain(apart, f, clean) - 0.5


def test_the_blend_of_blinking_spots_loses_little_against_separate_frames():
    spots = np.random.default_rng(1).random((20, 64, 64)) < 0.004
    clean = ndimage.gaussian_filter(12.0 * spots, (0, 1.4, 1.4))
    f = with_noise(clean, 0.02, np.float32)
    apart = tv.denoise_blend(f, batch_axis=0)
    assert gain(tv.denoise_blend(f, time_axis=0), f, clean) > gain(apart, f, clean) - 0.5


PROFILES = {"flash": [1], "transient": [1] * 5, "decay": np.exp(-np.arange(5) / 2.5)}


@pytest.mark.parametrize("start", [9, 20])
@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize(("verb", "kept"), [(tv.denoise, 0.85), (tv.denoise_blend, 0.9)])
def test_an_event_keeps_its_peak_and_its_timing(verb, kept, name, start):
    profile, cell, clean = np.array(PROFILES[name]), disc(28, 40), still(40, 64)
    clean[start : start + len(profile)] += HEIGHT * profile[:, None, None] * cell
    f = noisy(clean)
    u = verb(f, time_axis=0)
    trace, seen = ((x - clean[0])[:, cell].mean(axis=1) for x in (u, f))
    assert trace[start] > kept * seen[start]
    assert np.argmax(trace > HEIGHT / 2) == start and trace[start - 1] < 0.2 * HEIGHT
    assert gain(u, f, clean) > gain(verb(f, "shared", batch_axis=0), f, clean) - 0.2


@pytest.mark.parametrize(("verb", "kept"), [(tv.denoise, 0.8), (tv.denoise_blend, 0.9)])
def test_a_moving_particle_and_a_cut_survive(verb, kept):
    clean = np.concatenate([still(12, 64), still(12, 64)[:, ::-1]])
    particle = np.stack([disc(30, 6 + 2 * frame, radius=3.5) for frame in range(24)])
    u = verb(noisy(clean + HEIGHT * particle), time_axis=0)
    assert (u - clean)[particle].mean() > kept * HEIGHT
    cut = (clean[12] - clean[11]) * ~(particle[11] | particle[12])
    for frame in 11, 12:  # a fade would leave a third or more of the other scene
        assert abs(np.vdot(u[frame] - clean[frame], cut)) < 0.12 * np.vdot(cut, cut)


def with_holes(f):
    return np.where(np.random.default_rng(1).random(f.shape) < 0.05, np.nan, f)


FORMS = {
    "two frames": (still(2), {}),
    "time last": (np.moveaxis(still(8), 0, -1), {"time_axis": -1}),
    "channels": (np.stack([still(8), 1 - still(8)], -1), {"channel_axis": -1}),
    "volumes": (np.stack([still(6, 24), still(6, 24).swapaxes(1, 2)] * 2, 1), {}),
    "signals": (still(16, 200)[:, 40], {"noise_sigma": SIGMA}),
    "holes": (still(8), {"missing": "fill"}),
    "given noise": (still(8), {"noise_sigma": SIGMA}),
    "spacing": (still(8), {"spacing": (0.2, 0.3)}),
}


@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_blend])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_movie_beats_separate_frames(form, verb):
    clean, options = FORMS[form]
    f, options = noisy(clean), {"time_axis": 0} | options
    given = with_holes(f) if "missing" in options else f
    u, time = verb(given, **options), options.pop("time_axis")
    assert gain(u, f, clean) > gain(verb(given, batch_axis=time, **options), f, clean) + 0.5


def test_a_given_weight_and_a_given_fit_are_kept():
    clean = still(8)
    f = noisy(clean)
    result = tv.solve(f, tv.TV(0.01, spacing=(2, 1)), time_axis=0)
    assert result.weight == 0.01 and result.model.spacing[1:] == (2, 1)
    assert gain(result.image, f, clean) > gain(tv.denoise(f, 0.01), f, clean) + 3
    fit = tv.fit_noise(noisy(clean, seed=1))
    assert tv.solve(f, tv.TV(), time_axis=0, noise=fit).noise_sigma == pytest.approx(
        fit.sigma, 0.05
    )


def test_each_movie_of_a_batch_is_as_if_alone(backend):
    f = noisy(np.stack([still(4, 16), SCENE[:64, :16].reshape(4, 16, 16)]))
    result = tv.solve(placed(f, backend), tv.TV(), batch_axis=0, time_axis=1, backend=backend)
    assert result.model.spacing[0, 0] < result.model.spacing[1, 0]
    for movie, u in zip(f, to_host(result.image), strict=True):
        np.testing.assert_array_equal(u, tv.denoise(movie, time_axis=0, backend=backend))
    model = pickle.loads(pickle.dumps(result)).model
    again = tv.solve(f, model, batch_axis=0, backend=backend)
    np.testing.assert_array_equal(again.image, to_host(result.image))
    shared = tv.solve(f, tv.TV("shared"), batch_axis=0, time_axis=1).model
    assert np.shape(shared.spacing) == (3,) and np.ptp(shared.weight) == 0


@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_blend])
def test_a_long_movie_goes_in_pieces_with_no_seam(verb, monkeypatch):
    f = noisy(still(320, 24))
    whole, tiled = verb(f, time_axis=0), []
    tiled_image = certified_tiles.tiled_image
    monkeypatch.setattr(
        certified_tiles, "tiled_image", lambda *a, **k: tiled.append(1) or tiled_image(*a, **k)
    )
    in_tiles = verb(f, time_axis=0, memory=3e6 if verb is tv.denoise else 20e6)
    lazy = verb(da.from_array(f, (160, 24, 24)), time_axis=0)
    assert tiled and is_cut(lazy)
    for pieces in in_tiles, lazy.compute():
        assert max(map(rms, pieces - whole)) < 0.05 * SIGMA


def test_the_accessor_takes_the_name_of_time():
    f = noisy(still(6, 24))
    movie = xr.DataArray(np.moveaxis(f, 0, 1), dims=("y", "when", "x"))
    u = movie.tv.denoise(time_dim="when", spacing={"y": 2, "x": 1})
    np.testing.assert_array_equal(u, tv.denoise(movie.values, time_axis=1, spacing=(2, 1)))


@pytest.mark.parametrize("shape", [(1, 16, 16), (0, 16, 16), (5, 1, 1), (2, 2, 2)])
def test_a_movie_with_nothing_to_balance_has_a_model(shape):
    result = tv.solve(np.ones(shape), tv.TV(), time_axis=0)
    np.testing.assert_array_equal(tv.solve(np.ones(shape), result.model).image, np.ones(shape))


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (tv.TV(), {"time_axis": 3}, "has 3 axes"),
        (tv.TV(), {"time_axis": 0, "batch_axis": 0}, "also the batch_axis"),
        (tv.TV(psf=np.ones((1, 3, 3))), {"time_axis": 0}, "takes no psf"),
        (tv.Diffusion(), {"time_axis": 0}, "is for TV denoising"),
    ],
)
def test_a_time_axis_that_cannot_be_is_refused(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        tv.solve(np.zeros((4, 8, 8)), model, **options)
