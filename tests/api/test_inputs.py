"""Arrays that break other denoisers, through every function that they apply to."""

from functools import partial

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from support import blocks, convex_tv, noisy, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.arrays.access import Source

PSF = tv.gaussian_psf(0.5)
#: A model for data in units of s.
MODELS = {
    "tv": lambda s=1.0: tv.TV(0.1 * s),
    "smoothed tv": lambda s=1.0: tv.TV(0.1 * s, beta=1e-3 * s * s),
    "deblur": lambda s=1.0: tv.TV(0.05 * s, psf=PSF),
    "curvature": lambda s=1.0: tv.Curvature(0.01 * s * s),
    "diffusion": lambda s=1.0: tv.Diffusion(5.0),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
VERBS = [tv.denoise, tv.denoise_curvature, tv.denoise_diffusion]


@pytest.fixture
def solve(backend):
    return partial(tv.solve, backend=backend)


@every_model
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow_cases("cuda-*-deblur")
def test_scale_and_offset_commute(solve, model, dtype):
    f = noisy(10, 11)
    plain = solve(f.astype(dtype), model())
    for s in 1e-20, 255.0, 1e20:
        result = solve((s * f + 3 * s).astype(dtype), model(s))
        assert rms(result.image / dtype(s) - 3 - plain.image) < 1e-3 * rms(plain.image - f) + 2e-5
        assert abs(result.iterations - plain.iterations) <= 0.25 * plain.iterations + 2


@every_model
@pytest.mark.slow_cases("cuda-deblur")
def test_narrow_types_keep_their_units(solve, model):
    levels = np.rint(noisy(9, 10).clip(0, 1) * 10)
    for f, s in [
        ((1000 + levels).astype(np.uint16), 10.0),
        ((60000 + 32 * levels).astype(np.float16), 320.0),
        (levels > 5, 1.0),
    ]:
        u = solve(f, model(s)).image
        assert u.dtype == np.float32 and len(np.unique(u)) > len(np.unique(f))
        assert rms(u - solve(f.astype(float), model(s)).image) < 0.003 * s


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("u1", "f4"),
        ("i2", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        ("f8", "f8"),
        ("c8", "c8"),
        ("g", "f8"),
    ],
)
def test_result_types(backend, given, returned):
    assert tv.denoise(np.arange(6).astype(given), 1, backend=backend).dtype == returned


def test_a_scikit_image_weight_on_integers_warns(backend):
    f = (noisy(9, 9).clip(0, 1) * 255).astype(np.uint8)
    with pytest.warns(UserWarning, match="image's units") as caught:
        u = tv.denoise(f, 0.1, backend=backend)
    assert 0 < rms(u - f) < 0.4 and caught[0].filename == __file__


@every_model
@pytest.mark.slow_cases("cuda-deblur", "cuda-curvature")
def test_large_offsets_and_hot_pixels(solve, model):
    clean = blocks(16, 17)
    result = solve(with_noise(30000 + 30 * clean, 3, np.float32), model(30.0))
    assert result.converged and rms(result.image - 30000 - 30 * clean) < 2.4
    star = np.zeros(clean.shape)
    star[1, 1] = 65535
    psf = getattr(model(), "psf", None)
    f = with_noise(clean + (star if psf is None else ndimage.convolve(star, psf)), dtype=np.float32)
    result = solve(f, model())
    assert result.converged and rms((result.image - clean)[8:]) < 0.8 * rms((f - clean)[8:])


@every_model
@pytest.mark.slow_cases("cuda-deblur", "cuda-curvature")
def test_memory_layout_changes_nothing(solve, model, tmp_path):
    f = noisy(7, 9, dtype=np.float32)
    expected, original = solve(f, model()).image, f.copy()
    np.save(tmp_path / "f.npy", f)
    unaligned = np.frombuffer(b"\0" + f.tobytes(), np.float32, offset=1).reshape(f.shape)
    for variant in [
        f.astype(">f4"),
        np.asfortranarray(f),
        f[::-1, ::-1].copy()[::-1, ::-1],
        np.load(tmp_path / "f.npy", mmap_mode="r"),
        Image.fromarray(f),
        np.ma.masked_array(f),
        unaligned,
    ]:
        assert np.array_equal(solve(variant, model()).image, expected)
    assert np.array_equal(f, original)
    stripes = np.broadcast_to(f[0].astype(float), (4, 9))
    assert np.array_equal(solve(stripes, model()).image, solve(stripes.tolist(), model()).image)


@pytest.mark.parametrize("images", [1, 2], ids=["a part", "the whole"])
def test_unaligned_values_are_read_into_an_aligned_array(images):
    f = noisy(2, 7, 9, dtype=np.float32)
    unaligned = np.frombuffer(b"\0" + f.tobytes(), np.float32, offset=1).reshape(f.shape)
    read = Source(unaligned, channel_axis=None, batch_axis=0).read(range(images))
    assert read.flags.aligned and not unaligned.flags.aligned
    assert np.array_equal(read[:, 0], f[:images])


@pytest.mark.parametrize("shape", [(1, 64, 64), (64, 1), (1, 1), (5, 33, 67), (2, 3), (3, 1, 5)])
def test_axes_of_length_one(backend, shape):
    f = noisy(*shape)
    u = tv.denoise(f, 0.1, backend=backend, tol=0.05)
    squeezed = tv.denoise(np.atleast_1d(f.squeeze()), 0.1, backend=backend, tol=0.05)
    assert u.shape == shape and np.array_equal(u.ravel(), squeezed.ravel())


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("shape", [(1, 9, 8), (12, 1), (1, 1), (2, 3)])
def test_thin_images_in_every_model(backend, verb, shape):
    f = noisy(*shape)
    u = verb(f, 0.02, backend=backend)
    assert u.shape == shape and u.mean() == pytest.approx(f.mean(), abs=1e-4)
    assert f.size == 1 or u.std() < f.std()


@pytest.mark.parametrize("verb", [*VERBS, lambda f, w, **options: tv.deblur(f, PSF, w, **options)])
def test_nothing_to_do(backend, verb):
    constant, f = np.full((6, 7), 3.3, np.float32), noisy(6, 7)
    for weight in 0, 0.5, 1e9, "auto":
        np.testing.assert_allclose(verb(constant, weight, backend=backend), constant, rtol=1e-15)
    same = verb(f, 0, backend=backend)
    assert np.array_equal(same, f) and not np.shares_memory(same, f)
    assert np.array_equal(verb(f, 1e-300, backend=backend), f)
    for weight in 0.1, "auto":
        empty = verb(np.zeros((0, 5, 5), np.uint8), weight, batch_axis=0, backend=backend)
        assert (empty.shape, empty.dtype) == ((0, 5, 5), np.float32)


def test_an_empty_batch_has_an_empty_result(solve):
    result = solve(np.zeros((0, 5)), tv.TV(0.1), batch_axis=0)
    assert result.converged.shape == result.error_bound.shape == (0,) and repr(result)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("weight", [0.1, 0, "auto"])
def test_bad_values_are_counted_and_located(backend, verb, weight):
    f = noisy(3, 6, 40)
    masked = np.ma.masked_array(f.copy(), np.arange(f.size).reshape(f.shape) == 41)
    for bad in np.nan, np.inf, -np.inf:
        f[1, 4, 20] = f[2, 0, 0] = bad
        with pytest.raises(ValueError, match=r"2 NaN or infinite values.*\(1, 4, 20\)"):
            verb(f, weight, batch_axis=0, backend=backend)
    with pytest.raises(ValueError, match=r"1 masked value.*\(0, 1, 1\)"):
        verb(masked, weight, batch_axis=0, backend=backend)


@pytest.mark.parametrize("name", ["tv", "deblur", "curvature"])
def test_a_huge_fill_value_is_refused(solve, name):
    f = noisy(8, 9, dtype=np.float32)
    f[0, 0] = 9.97e36
    with pytest.raises(ValueError, match="fill values"):
        solve(f, MODELS[name]())


def test_a_global_phase_commutes(backend):
    f = noisy(2, 8, 9) + 1j * noisy(2, 8, 9, seed=1)
    # At this tol a GPU too stays in float64.
    denoise = partial(tv.denoise, weight=0.1, batch_axis=0, backend=backend, tol=9e-4)
    np.testing.assert_allclose(denoise(f * np.exp(0.7j)), denoise(f) * np.exp(0.7j), atol=1e-12)
    pairs = denoise(np.stack([f.real, f.imag], -1), channel_axis=-1)
    assert np.array_equal(denoise(f), pairs[..., 0] + 1j * pairs[..., 1])


def test_unlabelled_colour_warns(backend):
    f = noisy(6, 7, 3)
    with pytest.warns(UserWarning, match="channel_axis"):
        u = tv.denoise(f, 0.1, backend=backend)
    assert np.array_equal(u, tv.denoise(f, 0.1, batch_axis=(), backend=backend))


@every_model
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_identical_channels_stay_identical(solve, model, axis):
    f = noisy(7, 8)
    first, *others = np.moveaxis(
        solve(np.stack([f] * 3, axis), model(), channel_axis=axis).image, axis, 0
    )
    assert all(np.array_equal(first, other) for other in others) and rms(first - f) > 0.01


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (tv.TV, None),
        (tv.TV, tv.DualProjection()),
        (tv.TV, tv.SplitBregman(linear=tv.AMG(), krylov=tv.Krylov())),
        (partial(tv.TV, beta=1e-3), None),
        (partial(tv.TV, beta=1e-3), tv.FAS()),
        (partial(tv.TV, psf=PSF), None),
        (partial(tv.Curvature, beta=0.05), None),
        (tv.Diffusion, None),
    ],
)
@pytest.mark.slow_cases("cuda-TV-solver2")
def test_a_batch_equals_separate_calls(solve, model, solver):
    f, weights = noisy(11, 3, 12, dtype=np.float32), [0, 0.1, 1]
    batch = solve(f, model(weights), solver, batch_axis=1)
    for i, weight in enumerate(weights):
        alone = solve(f[:, i], model(weight), solver)
        assert np.array_equal(batch.image[:, i], alone.image)
        assert (batch.iterations[i], batch.weight[i]) == (alone.iterations, weight)
        checks = len(alone.history.residual)
        assert np.array_equal(batch.history.residual[i, :checks], alone.history.residual)
        assert np.isnan(batch.history.residual[i, checks:]).all()


def test_several_batch_axes(solve):
    f, weights = noisy(2, 9, 3), np.array([[0.05], [0.1], [0.2]])
    result = solve(f, tv.TV(weights), batch_axis=(2, 0))
    assert result.iterations.shape == (3, 2)
    assert np.array_equal(result.image[1, :, 2], solve(f[1, :, 2], tv.TV(0.2)).image)


def test_uneven_spacing_converges(solve):
    assert solve(noisy(4, 9, 10), tv.TV(0.02, spacing=(2, 0.1, 0.1))).converged


F = noisy(6, 7)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tv.denoise(F, -1), ValueError, "weight"),
        (lambda: tv.denoise(F, np.nan), ValueError, "weight"),
        (lambda: tv.denoise(F, [0.1, np.inf]), ValueError, "weight"),
        (lambda: tv.denoise(F, "0.1"), ValueError, "weight"),
        (lambda: tv.denoise(F, None), TypeError, "weight"),
        (lambda: tv.denoise(F, [0.1, 0.2], batch_axis=0), ValueError, "weight has shape"),
        (lambda: tv.denoise(F, 0.1, channel_axis=2), ValueError, "channel_axis"),
        (lambda: tv.denoise(F, 0.1, channel_axis=0.5), TypeError, "channel_axis"),
        (lambda: tv.denoise(F, 0.1, batch_axis=(0, -2)), ValueError, "twice"),
        (lambda: tv.denoise(F, 0.1, batch_axis=0, channel_axis=0), ValueError, "twice"),
        (lambda: tv.denoise(F, 0.1, batch_axis=0, channel_axis=1), ValueError, "no spatial axis"),
        (lambda: tv.denoise(3.0, 0.1), ValueError, "no spatial axis"),
        (lambda: tv.denoise("photo.png", 0.1), TypeError, "numbers"),
        (lambda: tv.denoise([[1, 2], [3]], 0.1), ValueError, "rectangular"),
        (lambda: tv.denoise(F, 0.1, spacing=(1, 1, 1)), ValueError, "spacing"),
        (lambda: tv.denoise(F, 0.1, spacing=(1, 0)), ValueError, "spacing"),
        (lambda: tv.denoise(F, 0.1, isotropic="no"), TypeError, "isotropic"),
        (lambda: tv.denoise(F, 0.1, tol=0), ValueError, "tol"),
        (lambda: tv.denoise(F, 0.1, max_iter=0), ValueError, "max_iter"),
        (lambda: tv.denoise(F, 0.1, threads=1.5), TypeError, "threads"),
        (lambda: tv.denoise(F, 0.1, backend="gpu"), ValueError, "backend"),
        (lambda: tv.denoise(F, 0.1, progress="yes"), TypeError, "progress"),
        (lambda: tv.denoise(F, 0.1, memory=-1), ValueError, "memory"),
        (lambda: tv.denoise(F, 0.1, devices=[0]), ValueError, "cuda back end"),
        (lambda: tv.denoise(F, noise_sigma=-1), ValueError, "noise_sigma"),
        (lambda: tv.denoise(F, 0.1, out=F), ValueError, "overlaps"),
        (lambda: tv.denoise(F, 0.1, out=np.zeros((7, 6))), ValueError, "shape"),
        (lambda: tv.denoise(F, 0.1, out=np.zeros((6, 7), np.uint8)), TypeError, "dtype"),
        (lambda: tv.deblur(F, [[1, -1]], 0.1), ValueError, "sums to 0"),
        (lambda: tv.deblur(F, [0.5, 0.5], 0.1), ValueError, "psf has 1 axes"),
        (lambda: tv.deblur(F, [[np.nan]], 0.1), ValueError, "psf"),
        (lambda: tv.deblur(F, None, 0.1), TypeError, "psf"),
        (lambda: tv.denoise_curvature(noisy(5, 5, 5), 0.1), ValueError, "batch_axis"),
        (lambda: tv.denoise_diffusion(F[0], 0.1), ValueError, "2 spatial axes"),
        (lambda: tv.solve(F, 0.1), TypeError, "model"),
        (lambda: tv.solve(F, tv.TV(0.1), tv.FAS()), ValueError, "SplitBregman.*DualProjection"),
        (lambda: tv.solve(F, tv.TV(0.1), "fast"), TypeError, "SplitBregman"),
        (lambda: tv.solve(F, tv.TV(0.1), tv.SplitBregman(stabilizer=1)), ValueError, "no psf"),
        (lambda: tv.Curvature(1, beta=0), ValueError, "beta"),
        (lambda: tv.Curvature(1, stencil="upwind"), ValueError, "stencil"),
        (lambda: tv.AMG("geometric"), ValueError, "coarsening"),
        (lambda: tv.Krylov(every=2, depth=3), ValueError, "depth"),
        (lambda: tv.FixedPoint(linear=tv.DCT()), TypeError, "linear"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_even_psf_that_does_not_sum_to_one(backend):
    clean, psf = blocks(10, 11), np.array([[1.0, 0.3], [0.2, 0.5]])
    blurred = ndimage.convolve(clean, psf, mode="reflect")
    with pytest.warns(UserWarning, match="sums to 2"):
        u = tv.deblur(blurred, psf, 0.02, backend=backend)
    assert rms(u - convex_tv(blurred[None], 0.02, psf=psf)[0]) < 1e-3


@every_model
def test_too_few_steps_say_so(solve, model):
    f = noisy(12, 13)
    exact = solve(f, model()).image
    with pytest.warns(tv.ConvergenceWarning, match=r"max_iter=3\b.*against tol"):
        result = solve(f, model(), max_iter=3)
    assert not result.converged and result.iterations == 3 and "NOT" in repr(result)
    assert rms(result.image - exact) < rms(f - exact)


@pytest.mark.parametrize("model", [*(make() for make in MODELS.values()), tv.TV(), tv.TV("ncp")])
def test_the_same_bits_every_time(model):
    f, state = noisy(150, 170, dtype=np.float32), np.random.get_state()[1].copy()  # noqa: NPY002
    first, *others = (tv.solve(f, model, threads=n).image for n in (1, 1, 2, 3))
    assert all(np.array_equal(first, other) for other in others)
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002
