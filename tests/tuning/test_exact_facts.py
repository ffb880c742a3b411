"""What holds no noise of its own does not change the choice: copies, repeats and padding."""

import noises
import numpy as np
import pytest
from support import assert_below, blocks, camera, placed, psnr, rms

import gpu_tvden as tv
from gpu_tvden.backends import open_backend
from gpu_tvden.noise.distinct_pixels import distinct_pixels

pytestmark = pytest.mark.filterwarnings("ignore:.*image.s. have")
seeds = pytest.mark.parametrize("seed", range(6))
SHAPES = (400,), (30, 34), (9, 14, 16)


def drawn(seed, channels=1):
    """A generator, and (channel, *space) with some kind of noise in some units."""
    rng, shape = np.random.default_rng(seed), SHAPES[seed % 3]
    clean = np.array([np.roll(blocks(*shape), 3 * c) for c in range(channels)])
    f = rng.normal(clean, 0.1) if seed < 3 else rng.normal(rng.poisson(20 * clean), 0.5)
    return rng, ((f + rng.normal()) * 10 ** rng.uniform(-3, 3)).astype(rng.choice(["f4", "f8"]))


def chosen(f, backend="auto", **model):
    """The weight and the noise. One step is enough to report them."""
    with pytest.warns(tv.ConvergenceWarning):
        result = tv.solve(
            placed(f, backend), tv.TV(**model), channel_axis=0, batch_axis=(), backend=backend,
            tol=1e-30, max_iter=1,
        )  # fmt: skip
    assert result.weight > 0
    return np.array([result.weight, result.noise_sigma])


def is_scaled(found, original, weight=1.0, rel=1e-4):
    return found == pytest.approx(original * [weight, 1], rel=rel)


@seeds
@pytest.mark.slow_cases("cuda-[1-5]")
def test_n_copies_get_the_root_of_n_times_the_weight(backend, seed):
    rng, f = drawn(seed, channels=1 + seed % 2)
    copies = rng.integers(2, 5)
    assert is_scaled(chosen(np.concatenate([f] * copies), backend), chosen(f, backend), copies**0.5)


@seeds
def test_a_tinted_picture_gets_the_weight_of_its_brightness(seed):
    rng, f = drawn(seed)
    tint = np.append(1, rng.uniform(-1.5, 1.5, 2)).reshape(3, *[1] * (f.ndim - 1))
    tinted = (tint * f + (tint - 1) * f.std()).astype(f.dtype)
    assert chosen(tinted)[0] == pytest.approx(chosen(f)[0] * np.linalg.norm(tint), rel=1e-3)


@seeds
def test_a_mixture_of_channels_counts_for_its_share_of_the_noise(seed):
    rng, f = drawn(seed, channels=2)
    shares = rng.uniform(-1, 1, 2)
    mixed = np.concatenate([f, np.tensordot(shares, f, 1)[None].astype(f.dtype)])
    assert chosen(mixed)[0] == pytest.approx(
        chosen(f)[0] * np.sqrt(1 + shares @ shares / 2), rel=0.06
    )


@seeds
@pytest.mark.slow_cases("cuda-[02-5]")
def test_constant_channels(backend, seed):
    rng, f = drawn(seed, channels=1 + seed // 2)
    more = np.insert(f, rng.integers(len(f) + 1), rng.choice([0, 255, -1e4]), axis=0)
    of_all_channels = np.sqrt(len(f) / len(more))
    assert is_scaled(chosen(more, backend), chosen(f, backend) * [1, of_all_channels])


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4])
@pytest.mark.slow_cases("cuda-[02-5]")
def test_repeated_planes(backend, seed):
    rng, f = drawn(seed, channels=1 + seed // 3)
    axis = rng.integers(1, f.ndim + 1)
    stack = np.repeat(np.expand_dims(f, axis), rng.integers(2, 12), axis)
    assert is_scaled(chosen(stack, backend), chosen(f, backend))


@seeds
@pytest.mark.slow_cases("cuda-[02-5]")
def test_enlarged_pixels_are_the_image_at_a_wider_spacing(backend, seed):
    rng, f = drawn(seed, channels=1 + seed // 3)
    factors, large = rng.integers(1 + (f.ndim == 2), 5, f.ndim - 1), f
    for axis, factor in enumerate(factors, start=1):
        # A crop may leave only a part of the first and last pixels.
        kept = slice(rng.integers(factor), f.shape[axis] * factor - rng.integers(factor))
        large = large.take(np.arange(f.shape[axis]).repeat(factor)[kept], axis)
    assert is_scaled(chosen(large, backend), chosen(f, backend, spacing=factors))


@pytest.mark.parametrize("factor", [1.25, 1.5, 2.7])
def test_enlarging_by_any_factor(factor):
    _, f = drawn(1)
    large = f[:, *np.ix_(*(np.int64(np.arange(n * factor) / factor) for n in f.shape[1:]))]
    assert is_scaled(chosen(large), chosen(f), factor, rel=0.03)


@seeds
@pytest.mark.slow_cases("cuda-[02-5]")
def test_constant_padding(backend, seed):
    rng, f = drawn(seed, channels=1 + seed // 3)
    padded = f
    for value in 0, f.mean() - 1e3 * f.std():
        widths = [(0, 0), *rng.choice([0, 2, 5, 11], (f.ndim - 1, 2))]
        padded = np.pad(padded, widths, constant_values=value)
    assert is_scaled(chosen(padded, backend), chosen(f, backend))


def test_padding_of_missing_values_and_by_the_edge():
    rng, f = drawn(1)
    f[rng.random(f.shape) < 0.1] = np.nan
    widths, own = ((0, 0), (4, 9), (12, 3)), chosen(f, missing="keep")
    for padded in np.pad(f, widths, constant_values=np.nan), np.pad(f, widths, "edge"):
        assert is_scaled(chosen(padded, missing="keep"), own)


def all_at_once(f):
    """Enlarged twice, in a frame, as RGB with an opaque alpha."""
    framed = np.pad(f.repeat(2, 0).repeat(2, 1), ((9, 20), (14, 0)), constant_values=-3)
    return np.array([framed, framed, framed, np.ones_like(framed)])


def test_all_of_them_at_once(backend):
    _, f = drawn(4)
    assert is_scaled(
        chosen(all_at_once(f[0]), backend), chosen(f, backend) * [1, 0.75**0.5], 2 * 3**0.5
    )


@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_blend])
def test_each_image_of_a_batch_is_reduced_on_its_own(verb):
    rng = np.random.default_rng(0)
    f = np.float32(rng.normal(blocks(36, 36), 0.1, (7, 3, 36, 36)))
    f[1] = f[1, :1]
    f[2, :, :5] = f[5, :, -5:] = f[3, 2] = f[6] = 0
    f[4] = f[4, :, :12, :12].repeat(3, 1).repeat(3, 2)
    together = verb(f, batch_axis=0, channel_axis=1)
    assert np.array_equal(together, [verb(image, channel_axis=0) for image in f])


@pytest.mark.parametrize("change", ["enlarged", "padded"])
def test_an_image_that_is_read_in_tiles(change):
    f = np.float32(noises.rng().normal(camera(256), 0.05))[None]
    large = (
        f.repeat(3, 1).repeat(3, 2)
        if change == "enlarged"
        else np.pad(f, [(0, 0), (300, 200), (90, 300)])
    )
    assert large.size > 1.5 * 2**18
    assert is_scaled(chosen(large), chosen(f), 3 if change == "enlarged" else 1, rel=0.2)


def test_chance_and_drawings_are_not_taken_for_enlarging():
    rng = np.random.default_rng(0)
    bars = rng.random(20).repeat(rng.integers(2, 9, 20))
    inputs = rng.poisson(3, 2000), rng.poisson(0.02, (50, 60)), bars[:, None] + bars
    for f in inputs:
        (found,) = distinct_pixels(open_backend("cpu"), np.float32(f)[None, None, None])
        assert set(found.pitch) == {1} and np.prod(found.shape) > 0.8 * f.size


CHANGES = {
    "grey as RGB": lambda f: np.array([f] * 3),
    "padded": lambda f: np.pad(f, 30, constant_values=-5)[None],
    "enlarged": lambda f: f.repeat(2, 0).repeat(2, 1)[None],
    "repeated planes": lambda f: np.array([[f] * 3]),
}
INSIDE = {"padded": np.s_[:, 32:-32, 32:-32]}
#: The fit is exact, but these calls still filter and probe the image as it is.
MISSES = {
    ("blend", "enlarged"): 0.8,
    ("blend", "repeated planes"): 0.8,
    ("search", "enlarged"): 1.1,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("call", ["blend", "search"])
def test_the_blend_and_the_searches_do_as_well(change, call):
    def gain(f, clean, scored=...):
        options = {"channel_axis": 0, "batch_axis": ()}
        if call == "blend":
            u = tv.denoise_blend(f, **options)
        else:
            u = tv.denoise(f, noise=tv.fit_noise(f, **options), **options)
        return psnr(u[scored], clean[scored]) - psnr(f[scored], clean[scored])

    clean = camera(128)
    f = np.float32(noises.rng().normal(clean, 0.06))
    changed = gain(CHANGES[change](f), CHANGES[change](clean), INSIDE.get(change, ...))
    assert_below(gain(f[None], clean[None]) - changed, 0.5, MISSES.get((call, change)))


def test_the_fit_describes_the_image_as_it_is():
    f = noises.rng().normal(blocks(64, 64), 0.1)
    noise = tv.fit_noise(np.array([f.repeat(2, axis=1)] * 3), channel_axis=0)
    assert noise.sigma == tv.fit_noise(f).sigma == pytest.approx(rms(f - blocks(64, 64)), rel=0.06)
    # Every other pair of neighbours along the rows is one pixel.
    assert "correlated by 0.0, 0.5" in str(noise).replace("0.00", "0.0").replace("0.4", "0.5")
    assert "correlated, by up to 1.00" in str(noise)


def test_the_other_models_take_their_scale_from_the_picture_alone():
    f = np.float32(noises.rng().normal(blocks(48, 48), 0.05))
    plain, padded = (
        tv.denoise_diffusion(f),
        tv.denoise_diffusion(np.pad(f, 12, constant_values=-50)),
    )
    error = (padded[12:-12, 12:-12] - blocks(48, 48))[3:-3, 3:-3]
    assert rms(error) < 1.25 * rms((plain - blocks(48, 48))[3:-3, 3:-3])
