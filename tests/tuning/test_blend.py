"""The blend of a TV pilot and Wiener filters on sliding DCT blocks."""

import dask.array as da
import noises
import numpy as np
import pytest
from scipy import fft, ndimage
from support import assert_below, blocks, camera, is_cut, noisy, psnr, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.backends import open_backend
from gpu_tvden.execution.halo_tiles import HaloTiles
from gpu_tvden.solvers.sliding_dct import SlidingDCT

#: The input and its channel axis.
REAL = {
    "correlated": (lambda: noises.blurred_noise(camera(256), 0.8), None),
    "demosaiced": (noises.demosaiced, -1),
    "zero-filled": (noises.zero_filled, None),
    "JPEG 85": (lambda: noises.jpeg(85), None),
    "uneven": (noises.uneven, None),
    "sparse counts": (lambda: noises.counts(camera(256), 0.1), None),
}


@pytest.mark.parametrize(
    ("block", "shape", "corner"),
    [
        ((32,), (150,), (0,)),
        ((8, 8), (21, 37), (3, 6)),
        ((16, 16), (5, 40), (0, 9)),
        ((8, 8, 8), (17, 3, 18), (1, 0, 2)),
        ((1, 8, 8), (11, 17, 5), (3, 1, 0)),
        ((8, 1), (19, 3), (2, 5)),
    ],
)
def test_the_blocks_add_up_to_the_image(backend, block, shape, corner):
    opened, f = open_backend(backend), np.random.default_rng(0).normal(size=(2, *shape))
    dct = SlidingDCT(block, shape, corner, shape)
    back = dct.inverse(opened, dct.forward(opened, opened.upload(f)))
    np.testing.assert_allclose(opened.download(back), f, atol=1e-12)
    means = dct.block_means(dct.forward(opened, opened.upload(0 * f + 3)))
    np.testing.assert_allclose(opened.download(means.copy()), 3)


def test_a_single_block_is_scipys_transform(backend):
    opened, f = open_backend(backend), np.random.default_rng(0).normal(size=(1, 11, 13))
    found = SlidingDCT((8, 8), (11, 13), (0, 0), (11, 13)).forward(opened, opened.upload(f))
    np.testing.assert_allclose(opened.download(found), fft.dctn(f, norm="ortho"), atol=1e-12)


@pytest.mark.parametrize("shape", [(9000,), (200, 200), (36, 40, 44)])
def test_the_blend_beats_tv_on_smooth_structures(shape):
    clean = 0.1 + np.maximum(noises.correlated(shape, 3, seed=1), 0)
    f = np.float32(noises.counts(clean, 20)[0])
    assert psnr(tv.denoise_blend(f), clean) > psnr(tv.denoise(f), clean) + 0.5


@pytest.mark.parametrize("kind", REAL)
def test_the_blend_is_no_worse_than_tv(kind):
    make, axis = REAL[kind]
    f, clean = make()
    blend, plain = (verb(f, channel_axis=axis) for verb in (tv.denoise_blend, tv.denoise))
    assert psnr(blend, clean) > psnr(plain, clean) - 0.1


def test_the_blend_on_every_back_end_in_any_units(backend):
    f = ndimage.gaussian_filter(blocks(24, 26), 2) + noisy(24, 26) - blocks(24, 26)
    expected = tv.denoise_blend(f, backend="numpy")
    found = (tv.denoise_blend(1e6 * f - 7, backend=backend) + 7) / 1e6
    assert rms(found - expected) < 0.01 * rms(expected - f)
    assert rms(expected - tv.denoise(f)) > 0.1 * rms(expected - f)


@pytest.mark.parametrize("weight", ["auto", "shared"])
def test_the_blend_streams_and_reports_progress(weight):
    f, seen = np.float32([noisy(48, 48, seed=seed) for seed in range(6)]), []
    expected, out = tv.denoise_blend(f, weight, batch_axis=0), np.empty_like(f)
    tv.denoise_blend(f, weight, batch_axis=0, out=out, memory=2e6, progress=seen.append)
    assert np.array_equal(out, expected) and seen == sorted(seen) and len(set(seen)) > 2
    lazy = tv.denoise_blend(da.from_array(f, chunks=(4, -1, -1)), weight, batch_axis=0)
    assert np.array_equal(lazy.compute(), expected)
    with pytest.warns(tv.ConvergenceWarning):
        tv.denoise_blend(f[0], max_iter=2)


@pytest.mark.parametrize("seed", range(4))
def test_it_keeps_each_channels_range_and_mean(seed):
    rng = np.random.default_rng(seed)
    stars = ndimage.gaussian_filter(2e3 * (rng.random((70, 90, 2)) < 0.002), (1, 1, 0))
    f = rng.poisson(stars + 10.0 ** -rng.integers(3)) * [1.0, 3.0]
    u = tv.denoise_blend(f, channel_axis=-1)
    assert (u.min((0, 1)) >= f.min((0, 1))).all() and (u.max((0, 1)) <= f.max((0, 1))).all()
    assert u.mean((0, 1)) == pytest.approx(f.mean((0, 1)), rel=1e-4) and rms(u - f) > 0


def test_an_edge_does_not_ring_and_blocks_do_not_show():
    step = np.ones((256, 1)) * (np.arange(256) > 125)
    profile = tv.denoise_blend(with_noise(step)).mean(axis=0)
    assert profile.max() < 1.02 and profile.min() > -0.02
    smooth = noises.correlated((256, 256), 4, seed=1)
    error = tv.denoise_blend(with_noise(smooth, 0.5)) - smooth
    by_phase = np.square(np.diff(error, axis=1, append=error[:, -1:])).reshape(-1, 8).mean(axis=0)
    assert by_phase.max() < 1.3 * by_phase.min()


def test_a_noisy_band_harms_no_other():
    clean, sigmas = camera(128)[..., None] * np.linspace(1, 1.7, 8), np.array([0.01] * 7 + [0.3])
    u = tv.denoise_blend(with_noise(clean, sigmas), channel_axis=-1)
    assert (np.sqrt(np.square(u - clean).mean(axis=(0, 1))) < 0.8 * sigmas).all()


@pytest.mark.slow_cases("cuda")
def test_missing_values_are_kept_or_filled(backend):
    clean, (y, x) = camera(64), np.indices((64, 64))
    known = (abs(y - x) < 25) & (np.random.default_rng(0).random(clean.shape) > 0.02)
    f = np.float32(np.where(known, with_noise(clean, 0.08), np.nan))
    kept, filled = (tv.denoise_blend(f, missing=m, backend=backend) for m in ("keep", "fill"))
    assert np.array_equal(np.isfinite(kept), known) and np.isfinite(filled).all()
    plain = tv.denoise(f, missing="keep")
    assert max(rms((u - clean)[known]) for u in (kept, filled)) < 1.02 * rms((plain - clean)[known])


def test_only_the_ratios_of_the_spacing_matter():
    f = np.float32(with_noise(blocks(20, 40, 40)))
    even, scaled, uneven = (tv.denoise_blend(f, spacing=h) for h in (1, 4, (4, 1, 1)))
    assert rms(scaled - even) < 1e-4 and rms(uneven - even) > 2e-3


@pytest.mark.parametrize(
    ("shape", "chunks"), [((300, 280), 150), ((6000,), 1500), ((70, 40, 40), (35, 40, 40))]
)
def test_tiles_and_dask_chunks_have_no_seams(shape, chunks, monkeypatch):
    f, sweeps, sweep = noisy(*shape, dtype=np.float32), [], HaloTiles._sweep
    monkeypatch.setattr(
        HaloTiles, "_sweep", lambda self, halo: sweeps.append(halo) or sweep(self, halo)
    )
    whole, lazy = tv.denoise_blend(f), tv.denoise_blend(da.from_array(f, chunks))
    assert is_cut(lazy)
    errors = lazy.compute(), tv.denoise_blend(f, memory=(50 if f.ndim > 2 else 25) * f.nbytes)
    errors = [(u - whole) / 0.1 for u in errors]
    assert sweeps and max(map(rms, errors)) < 0.01
    in_chunks, in_tiles = (max(map(rms, np.diff(error, axis=0))) for error in errors)
    assert in_tiles < 0.03  # no plane stands out
    # The signal's flat stretches are longer than the widest halo of a Dask chunk.
    assert_below(in_chunks, 0.03, known_miss=0.05 if f.ndim == 1 else None)
