"""Choosing the weight on the device gives the host's answer, and leaves the pixels there."""

import cupy
import noises
import numpy as np
import pytest
from support import blocks, camera, noisy, rms

import gpu_tvden as tv
from gpu_tvden.backends import bulk


def spoiled():
    f = noisy(72, 80)
    f[:20], f[40, 50] = 0, 30
    return f


def uneven():
    return noises.rng().normal(blocks(110, 120), np.linspace(0.02, 0.15, 120))


def colour():
    return noises.demosaiced()[0][100:160, 100:164]


KINDS = {
    "counts": lambda: noises.counts(noises.terraces(70, 80), 20)[0],
    "sparse counts": lambda: noises.counts(noises.terraces(70, 80), 0.3)[0],
    "correlated": lambda: noises.blurred_noise(blocks(70, 80), 0.7)[0],
    "uneven": uneven,
    "masked, with a hot pixel": spoiled,
    "signal": lambda: noises.blurred_noise(noises.terraces(3000), 0.7)[0],
    "volume": lambda: noises.counts(noises.terraces(12, 20, 24), 20)[0],
    "colour": colour,
    "complex": lambda: noises.zero_filled()[0][:60, :64],
    "enlarged": lambda: noisy(24, 24).repeat(3, 0).repeat(3, 1),
}


@pytest.mark.filterwarnings("ignore:.*may be detail")
@pytest.mark.slow_cases("*-volume", "float64-*")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_device_chooses_as_the_host_does(kind, dtype):
    f = KINDS[kind]()
    f = f.astype(np.result_type(dtype, np.complex64) if kind == "complex" else dtype)
    options = {"channel_axis": -1 if kind == "colour" else None}
    there = tv.solve(cupy.asarray(f), tv.TV(), backend="cuda", **options)
    here = tv.solve(f, tv.TV(), backend="numpy", **options)
    assert there.noise_sigma == pytest.approx(here.noise_sigma, rel=1e-3)
    assert there.weight == pytest.approx(here.weight, rel=0.01)
    white = tv.estimate_noise(f, **options)
    assert tv.estimate_noise(cupy.asarray(f), **options) == pytest.approx(white, rel=1e-9)


def test_an_image_gets_the_same_in_any_batch():
    kinds = "counts", "correlated", "masked, with a hot pixel"
    f = np.float32([KINDS[kind]()[:50, :56] for kind in kinds] + [np.ones((50, 56))])
    together = tv.denoise(f, batch_axis=0, backend="cuda")
    assert np.array_equal(together, [tv.denoise(image, backend="cuda") for image in f])


CALLS = {
    "auto": tv.denoise,
    "shared": lambda f, **options: tv.denoise(f, "shared", **options),
    "ncp": lambda f, **options: tv.denoise(f, "ncp", **options),
    "blend": tv.denoise_blend,
    "flattened": lambda f, **options: tv.denoise(f, 1e6, **options),
}


@pytest.mark.parametrize("name", CALLS)
def test_only_a_few_numbers_come_to_the_host(emulated, name):
    emulated.settings.finds_races = False
    f = np.float32(noises.counts(camera(128), 20)[0])
    CALLS[name](cupy.ones(f.shape, f.dtype), backend="cuda")  # the first-use check downloads too
    emulated.reset()
    u = CALLS[name](cupy.asarray(f), backend="cuda")
    # This is 2% of a float32 image of 512 by 512.
    assert emulated.counts["download bytes"] < 20_000 < f.nbytes / 3
    assert rms(u.get() - CALLS[name](f, backend="numpy")) < 2e-3


@pytest.mark.slow
def test_a_large_image_downloads_a_fiftieth_of_its_size(emulated):
    emulated.settings.finds_races = False
    f = np.float32(noises.counts(camera(), 40)[0])
    tv.denoise(cupy.asarray(f), backend="cuda")
    assert emulated.counts["download bytes"] <= 0.02 * f.nbytes


def test_the_images_of_a_chunk_search_in_step(emulated):
    emulated.settings.finds_races = False
    clean = np.stack([np.roll(camera(32), shift) for shift in range(64)])
    f, events = np.float32(noises.counts(clean, 20)[0]), {}
    f[0] = noises.counts(np.full((32, 32), 0.5), 20)[0]  # so both batches need the check's solve
    for images in 4, 64:
        emulated.reset()
        tv.denoise(cupy.asarray(f[:images]), batch_axis=0, backend="cuda")
        events[images] = emulated.counts.copy()
    assert all(events[64][kind] <= 1.5 * events[4][kind] for kind in ("launch", "sync")), events


@pytest.mark.parametrize("length", [1, 33, 700])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bulk_functions_match_plain_numpy(length, dtype):
    rng = np.random.default_rng(length)
    x, y = rng.standard_normal((2, 2, 3, length)).astype(dtype)
    knots = np.sort(rng.standard_normal((2, 2, 3, 5)))
    curves = [np.interp(x[row], *knots[:, *row]) for row in np.ndindex(2, 3)]
    a, b = cupy.asarray(x), cupy.asarray(y)
    for found, wanted in [
        (bulk.sums(a), x.sum(-1, keepdims=True)),
        (bulk.summed(a, 1), x.sum(1)),
        (bulk.counts(a > 0), (x > 0).sum(-1, keepdims=True)),
        (bulk.maxima(a), x.max(-1, keepdims=True)),
        (bulk.minima(a[:, ::2]), x[:, ::2].min(-1, keepdims=True)),
        (bulk.medians(a, np.full((2, 3, 1), length)), np.median(x, -1, keepdims=True)),
        (bulk.running_sums(a), x.cumsum(-1)),
        (bulk.product(a, b.swapaxes(1, 2)), x @ y.swapaxes(1, 2)),
        (bulk.product(a[:, None], y.swapaxes(1, 2)[None]), x[:, None] @ y.swapaxes(1, 2)[None]),
        (bulk.product(a, y[0].T), x @ y[0].T),
        (bulk.mean_products(a, b), x @ y.swapaxes(1, 2) / length),
        (bulk.interpolated(a, *knots), np.reshape(curves, x.shape)),
    ]:
        np.testing.assert_allclose(cupy.asnumpy(found), wanted, rtol=1e-5, atol=1e-4)
