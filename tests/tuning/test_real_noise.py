"""The default call, shared weights and the blend, on the kinds of noise that instruments make."""

import json

import dask.array as da
import noises
import numpy as np
import pytest
from noises import terraces
from PIL import Image
from skimage import data
from support import assert_below, blocks, camera, noisy, placed, psnr, rms

import gpu_tvden as tv
from gpu_tvden.cli import main
from gpu_tvden.noise import network, reading

#: The input, its channel axis, and the dB that "auto" may lose against the best weight.
KINDS = {
    "counts": (lambda: noises.counts(camera(256), 30), None, 0.3),
    "counts in 1-D": (lambda: noises.counts(terraces(50, 400).ravel(), 30), None, 0.3),
    "counts in 3-D": (lambda: noises.counts(blocks(40, 44, 48), 30), None, 0.3),
    "correlated": (lambda: noises.blurred_noise(camera(256), 0.8), None, 0.3),
    "correlated in 1-D": (lambda: noises.blurred_noise(terraces(10, 2000).ravel(), 0.8), None, 0.3),
    "correlated in 3-D": (lambda: noises.blurred_noise(blocks(40, 44, 48), 0.8), None, 0.3),
    "line scan": (lambda: noises.blurred_noise(camera(256), (0, 1.5)), None, 0.5),
    "demosaiced": (noises.demosaiced, -1, 0.5),
    "small object": (noises.small_object, None, 1),
    "a peak of 0.1": (lambda: noises.counts(camera(256), 0.1), None, 1),
    "unequal channels": (noises.unequal_channels, -1, 1),
    "JPEG 85": (lambda: noises.jpeg(85), None, 1),
    "JPEG 60": (lambda: noises.jpeg(60), None, 1),
    "uneven": (noises.uneven, None, 1),
    "speckle": (lambda: noises.speckle(1), None, 1),
    "speckle of 4 looks": (lambda: noises.speckle(4), None, 1),
    "banding": (noises.banded, None, 1),
    "zero-filled": (noises.zero_filled, None, 1),
    "zero-filled magnitude": (lambda: map(abs, noises.zero_filled()), None, 1),
}


def loss(f, clean, model=tv.TV, **options):
    result = tv.solve(f, model(), **options)
    others = (model(result.weight * 1.3**k) for k in (-5, -3, -2, -1, 1, 2, 3, 5))
    best = max(psnr(tv.solve(f, other, **options).image, clean) for other in others)
    return best - psnr(result.image, clean)


@pytest.mark.filterwarnings("ignore:.*very unequal noise")
@pytest.mark.parametrize("kind", KINDS)
def test_auto_is_near_the_best_weight(kind):
    make, channel_axis, allowed = KINDS[kind]
    f, clean = make()
    assert loss(f, clean, channel_axis=channel_axis) < allowed


@pytest.mark.parametrize("model", [tv.Curvature, tv.Diffusion])
def test_the_other_models_remove_correlated_noise(model):
    f, clean = noises.blurred_noise(camera(256)[:128, 40:200], 0.7)
    assert loss(np.float32(f), clean, model, tol=1e-3) < 0.5
    assert psnr(tv.solve(f, model()).image, clean) > psnr(f, clean) + 3


def test_back_ends_agree_and_the_noise_is_reported(backend, monkeypatch):
    monkeypatch.setenv("GPU_TVDEN_BACKEND", backend)  # for fit_noise
    f, clean = noises.blurred_noise(blocks(60, 64), 0.7)
    here, there = (tv.solve(f, tv.TV(), backend=name) for name in (backend, "numpy"))
    assert here.weight == pytest.approx(there.weight, rel=1e-3)
    assert here.noise_sigma == pytest.approx(there.noise_sigma, rel=1e-6)
    assert here.noise_sigma == tv.fit_noise(placed(f, backend)).sigma
    assert here.noise_sigma == pytest.approx(rms(f - clean), rel=0.2)
    assert tv.solve(f, tv.TV(), noise_sigma=0.07).noise_sigma == 0.07
    assert tv.solve(f, tv.TV(0.1), noise_sigma=0.07).noise_sigma is None


@pytest.mark.filterwarnings("ignore:.*very unequal noise")
def test_an_image_gets_the_same_bits_in_any_batch():
    scene = camera(128)
    pairs = noises.counts(scene, 20), noises.blurred_noise(scene, 0.8), noises.counts(scene, 0.1)
    uneven = noises.uneven()[0][::2, ::2]
    stack = np.float32([*(f for f, _ in pairs), uneven, noisy(128, 128), 0 * scene])
    for verb in tv.denoise, tv.denoise_blend:
        assert np.array_equal(verb(stack, batch_axis=0), [verb(f) for f in stack])
    colour = np.stack([stack[:3], stack[3:]])
    alone = [tv.denoise(f, channel_axis=0) for f in colour]
    assert np.array_equal(tv.denoise(colour, batch_axis=0, channel_axis=1), alone)


def test_an_earlier_fit_serves_a_small_darker_image():
    noise = tv.fit_noise(noises.counts(terraces(256, 256), 100)[0])
    f, clean = noises.counts(0.3 * blocks(20, 20), 100)
    result = tv.solve(f, tv.TV(), noise=noise)
    assert result.noise_sigma == pytest.approx(rms(f - clean), rel=0.15)
    assert result.noise_sigma < 0.6 * noise.sigma and loss(f, clean, noise=noise) < 0.5
    for verb in tv.denoise_curvature, tv.denoise_diffusion, tv.denoise_blend:
        assert psnr(verb(f, noise=noise), clean) > psnr(f, clean) + 2
    assert np.isfinite(tv.deblur(f, tv.gaussian_psf(0.5), noise=noise)).all()


@pytest.mark.parametrize("hot", [8.0, 1e4])
@pytest.mark.parametrize("kind", ["counts", "correlated"])
def test_hot_pixels_do_not_move_the_weight(kind, hot):
    f, _ = KINDS[kind][0]()
    spoilt = np.where(noises.rng().random(f.shape) < 0.002, hot, f)
    ratio = tv.solve(spoilt, tv.TV()).weight / tv.solve(f, tv.TV()).weight
    assert_below(abs(ratio - 1), 0.2, known_miss=0.33 if kind == "correlated" else None)


def test_tiles_and_dask_choose_as_a_plain_call_does():
    f = np.float32([noises.blurred_noise(np.tile(camera(), (2, 1)), w)[0] for w in (0.5, 1)])
    plain = tv.solve(f, tv.TV(), batch_axis=0)
    tiled = tv.solve(f, tv.TV(), batch_axis=0, memory=6e6)
    assert np.array_equal([tiled.weight, tiled.noise_sigma], [plain.weight, plain.noise_sigma])
    lazy = da.from_array(f, chunks=(1, 500, 300))
    given = tv.denoise(lazy, plain.weight, batch_axis=0).compute()
    assert np.array_equal(tv.denoise(lazy, batch_axis=0).compute(), given)


def test_the_dask_graph_grows_with_the_chunks_and_not_the_samples():
    stack = da.zeros((50, 2048, 2048), chunks=(1, 1024, 1024), dtype="f4")
    given, auto = (tv.denoise(stack, weight, batch_axis=0).dask for weight in (0.1, "auto"))
    assert len(auto) - len(given) == 200 + 50 and len(auto.layers) == len(given.layers) + 1


@pytest.mark.filterwarnings("ignore:.*part of it is removed")  # it could be a board of shades
def test_the_noise_of_an_enlarged_image_is_removed():
    f = np.tri(256) + 0.2 * np.kron(noises.correlated((64, 64), 0), np.ones((4, 4)))
    assert loss(f, np.tri(256)) < 0.5


@pytest.mark.xfail(
    reason="it is taken for a clean scene", raises=pytest.fail.Exception, strict=True
)
def test_a_grain_that_is_left_gives_a_warning():
    with pytest.warns(UserWarning, match="may be coarse noise"):
        tv.denoise(np.tri(256) + 0.2 * noises.correlated((256, 256), 3))


def test_a_coarse_grain_is_at_worst_left_alone(monkeypatch):
    f = np.tri(256) + 0.2 * noises.correlated((256, 256), 3)
    assert rms(tv.denoise(f) - np.tri(256)) <= rms(f - np.tri(256))
    monkeypatch.setattr(network, "_ODDS_OF_SHORTFALL", 0.02)
    with pytest.warns(UserWarning, match="may be coarse noise.*noise_sigma="):
        tv.denoise(f)
    assert "may be noise" in str(tv.fit_noise(f))
    tv.denoise(f, noise_sigma=0.2)


def test_too_few_values_give_a_warning():
    with pytest.warns(UserWarning, match="too few values.*'shared'"):
        tv.denoise(np.array([0, 0.3, 0.8, 1, 0.9, 0.5, 0.2, 0.1]))


@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_blend])
def test_images_without_noise_stay_quiet_and_unchanged(verb):
    y, x = np.mgrid[-1:1:200j, -1:1:200j]
    drawn = (
        np.ones(5),
        np.arange(9.0),
        np.tri(64),
        x + y,
        x * x + y * y,
        np.exp(-9 * (x * x + y * y)),
    )
    waves = np.sin(30 * x), np.sin(20 * x) * np.cos(27 * y), np.sin(np.arange(3000) / 7)
    for clean in *drawn, *waves, data.checkerboard(), data.horse(), data.binary_blobs(200, rng=0):
        assert rms(verb(clean) - clean) <= 2e-3 * np.ptp(1.0 * clean)


def test_a_thumbnail_does_not_shrink_the_shared_sample(tmp_path):
    for i, frame in enumerate([*movie(4, 128)[0], noisy(3, 3, dtype=np.float32)]):
        np.save(tmp_path / str(i), frame)
    run(tmp_path, "-o", tmp_path / "out", "-w", "shared", "--report", tmp_path / "r.jsonl")
    (sigma,) = {entry["noise_sigma"] for entry in lines(tmp_path / "r.jsonl").values()}
    assert sigma == pytest.approx(0.1, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*image.s. have", "ignore:the search for the weight")
@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow_cases("7", "??")
def test_any_input_gives_a_finite_result_that_matches_it_alone(seed):
    draw = np.random.default_rng(seed)
    axes = seed % 4 + 1
    space = draw.integers(1, [2000, 130, 30, 9][axes - 1], axes)
    space[draw.integers(axes)] = draw.choice([1, 2, 3, space.max()])
    shape = (3, draw.choice([1, 1, 2, 5]), *space)
    f = [
        draw.normal(size=shape),
        draw.poisson(draw.choice([0.01, 0.3, 50]), shape),
        draw.standard_cauchy(shape) ** 3,
        draw.normal(size=shape).cumsum(axis=-1).round(),
        draw.normal(size=shape) * (draw.random((*shape[:2], *[1] * axes)) < 0.5),
    ][seed % 5]
    dtype = draw.choice([np.float32, np.float64, np.complex64])
    largest = 120 if dtype is np.float64 else 12
    f = (f * 10.0 ** draw.integers(-largest, largest)).astype(dtype)
    verb = tv.denoise_blend if seed % 3 == 0 else tv.denoise
    u = verb(f, batch_axis=0, channel_axis=1)
    assert np.isfinite(u).all() and np.array_equal(u[1], verb(f[1], channel_axis=0, batch_axis=()))
    assert np.isfinite(verb(f, "shared", batch_axis=0, channel_axis=1)).all()
    assert "nan" not in str(tv.fit_noise(f, batch_axis=0, channel_axis=1))


def movie(frames, size=48):
    clean = np.stack([np.roll(blocks(size, size), shift, 1) for shift in range(frames)])
    return np.float32(noises.blurred_noise(clean, (0, 0.6, 0.6))[0]), clean


@pytest.mark.parametrize("model", [tv.TV, tv.Curvature, tv.Diffusion])
def test_a_shared_weight_is_one_for_the_batch(backend, model, monkeypatch):
    monkeypatch.setenv("GPU_TVDEN_BACKEND", backend)  # for fit_noise
    f = np.float32([noisy(16, 16, seed=seed) for seed in (0, 1)])
    result = tv.solve(f, model("shared"), batch_axis=0, backend=backend, tol=0.05)
    assert np.ptp(result.weight) == 0 < result.weight[0]
    assert (result.noise_sigma == tv.fit_noise(placed(f, backend), batch_axis=0).sigma).all()


def test_a_shared_weight_is_good_and_chosen_once(monkeypatch):
    f, clean = movie(300)
    sizes, measure = [], reading.measure_blocks
    monkeypatch.setattr(
        reading, "measure_blocks", lambda b, s: sizes.append(s.values.size) or measure(b, s)
    )
    result = tv.solve(f, tv.TV("shared"), batch_axis=0, memory=2e6)
    assert len(sizes) == 1 and sizes[0] <= 1 << 18
    others = (tv.denoise(f, result.weight[0] * k, batch_axis=0) for k in (0.6, 0.8, 1.3, 1.7))
    lost = max(psnr(u, clean) for u in others) - psnr(result.image, clean)
    grid = f.reshape(20, 15, 48, 48)
    lazy = tv.denoise(da.from_array(grid, chunks=(7, 4, -1, -1)), "shared", batch_axis=(0, 1))
    assert np.array_equal(lazy.compute().reshape(f.shape), result.image)
    assert_below(lost, 0.3, known_miss=0.5)


def test_one_image_and_an_empty_batch_can_share():
    f = noisy(700, 640, dtype=np.float32)
    assert np.array_equal(tv.denoise(f, "shared"), tv.denoise(f))
    assert tv.solve(np.zeros((0, 9)), tv.TV("shared"), batch_axis=0).noise_sigma.shape == (0,)


def run(*arguments):
    assert main(["denoise", *map(str, arguments), "-q"]) == 0


def lines(report):
    return {entry["file"]: entry for entry in map(json.loads, report.read_text().splitlines())}


@pytest.mark.parametrize("model", ["tv", "diffusion", "blend"])
def test_the_command_shares_over_a_folder_and_resumes_alike(tmp_path, model):
    folder, whole, resumed = (tmp_path / name for name in ("in", "whole", "resumed"))
    folder.mkdir()
    for i, frame in enumerate(movie(20, 64)[0]):
        Image.fromarray(np.uint8(255 * frame.clip(0, 1))[: 64 - i]).save(folder / f"{i:02}.png")
    Image.fromarray(np.uint16(40000 * noisy(40, 40).clip(0, 1))).save(folder / "deep.png")
    flags = "--weight", "shared", "--model", model
    run(folder, "-o", whole, "--report", tmp_path / "a.jsonl", *flags)
    *frames, deep = lines(tmp_path / "a.jsonl").values()
    assert len({(entry["weight"], entry["noise_sigma"]) for entry in frames}) == 1
    assert frames[0]["noise_sigma"] == pytest.approx(25, rel=0.15)
    assert deep["noise_sigma"] == pytest.approx(4000, rel=0.15)

    resumed.mkdir()
    for path in sorted(whole.iterdir())[:15]:
        (resumed / path.name).write_bytes(path.read_bytes())
    run(folder, "-o", resumed, "--resume", *flags)
    assert all(path.read_bytes() == (resumed / path.name).read_bytes() for path in whole.iterdir())


def test_a_bad_file_does_not_spoil_a_shared_weight(tmp_path):
    for name, f in {"a": noisy(40, 40), "b": noisy(40, 40) * np.nan, "c": noisy(30, 50)}.items():
        np.save(tmp_path / name, f)
    (tmp_path / "d.png").write_bytes(b"broken")
    report = tmp_path / "report.jsonl"
    flags = ["-o", str(tmp_path / "out"), "-w", "shared", "--report", str(report)]
    assert main(["denoise", str(tmp_path), *flags]) == 1
    a, b, c, d = (entry for _, entry in sorted(lines(report).items()))
    assert a["weight"] == c["weight"] > 0.05 and "NaN" in b["error"] and d["noise_sigma"] is None
