"""What only the cuda back end does."""

import sys

import cupy
import numpy as np
import pytest
from noises import blurred_noise
from support import blocks, noisy, rms

import gpu_tvden as tv
from gpu_tvden.backends import cuda, has_gpu
from gpu_tvden.backends.cuda import kernels, launch, libraries
from gpu_tvden.backends.launching import pack_grid
from gpu_tvden.backends.records import Grid


@pytest.mark.parametrize("backend", ["cuda", "cpu"])
@pytest.mark.parametrize("weight", [0.1, "auto"])
@pytest.mark.filterwarnings("ignore:.*image.s. have")  # the images are tiny
def test_device_arrays_come_back_on_the_device(backend, weight):
    f = noisy(9, 2, 10, 3, dtype=np.float32)
    options = {"batch_axis": 1, "channel_axis": -1, "backend": backend}
    u = tv.denoise(cupy.asarray(f), weight, **options)
    assert isinstance(u, cupy.ndarray) and u.flags.c_contiguous
    assert np.array_equal(u.get(), tv.denoise(f, weight, **options))


def test_complex_values_out_and_errors_on_the_device():
    f = (noisy(8, 9) + 1j * noisy(8, 9, seed=1)).astype(np.complex64)
    out = cupy.empty(f.shape, f.dtype)
    assert tv.denoise(cupy.asarray(f), 0.1, out=out, backend="cuda") is out
    assert np.array_equal(out.get(), tv.denoise(f, 0.1, backend="cuda"))
    with pytest.raises(ValueError, match="overlaps"):
        tv.denoise(out[::-1], 0.1, out=out, backend="cuda")
    f[2, 3] = np.nan
    with pytest.raises(ValueError, match=r"\(2, 3\)"):
        tv.denoise(cupy.asarray(f), 0.1, backend="cuda")


@pytest.mark.slow
def test_more_images_than_a_grid_dimension_holds():
    f = np.random.default_rng(0).random((65_540, 2), np.float32)
    result = tv.solve(f, tv.TV(0.1), batch_axis=0, backend="cuda", tol=0.3)
    move = np.clip((f[:, 1] - f[:, 0]) / 2, -0.1, 0.1)[:, None] * [1, -1]
    errors = np.sqrt(np.mean((result.image - f - move) ** 2, axis=1))
    assert (errors <= result.error_bound + 1e-7).all() and errors.max() < 0.01


def test_a_step_and_its_correction_are_a_launch_each_with_rare_syncs_and_no_allocation(emulated):
    f = cupy.asarray(noisy(3, 68, 70, dtype=np.float32))
    tv.denoise(f[0], 0.1, backend="cuda")  # the first-use check
    emulated.reset()
    result = tv.solve(f, tv.TV([0.05, 0.1, 0.3]), batch_axis=0, backend="cuda")
    events = list(emulated.log)
    steps = [i for i, (kind, name) in enumerate(events) if kind == "launch" and "bregman" in name]
    last_check = next(i for i in range(steps[-1], len(events)) if events[i][0] == "sync")
    loop = [kind for kind, _ in events[steps[0] : last_check + 1]]
    slowest = np.diff(np.nan_to_num(result.history.iteration), prepend=0).max(axis=0)
    assert len(steps) == slowest.sum() and len(set(result.iterations)) == 3
    assert "alloc" not in loop and 8 * loop.count("sync") <= len(steps)
    corrections = sum("SolveCoarse" in str(name) for _, name in events[steps[0] : last_check])
    assert corrections == len(steps) - 12  # the first steps need none
    assert loop.count("launch") == len(steps) + corrections + 4 * loop.count("sync")


@pytest.mark.parametrize("shape", [(1, 64, 64), (3, 32, 32), (1, 9, 300)], ids=str)
def test_small_images_take_a_launch_for_each_check_and_finished_ones_no_block(
    emulated, monkeypatch, shape
):
    f, weights, blocks_run = noisy(3, *shape, dtype=np.float32), [0.02, 0.1, 0.4], []
    options = {"batch_axis": 0, "channel_axis": 1}
    tv.denoise(f[:1], 0.1, backend="cuda", **options)  # the first-use check
    monkeypatch.setattr(launch, "watchers", [lambda x, n: blocks_run.append((x.kernel.name, n))])
    result = tv.solve(f, tv.TV(weights), backend="cuda", **options)
    live = np.isfinite(result.history.iteration).sum(axis=0).tolist()
    assert [n for name, n in blocks_run if "resident" in name] == live and live[-1] == 1
    assert not [name for name, _ in blocks_run if "step" in name or "Gap" in name]
    exact = tv.denoise(np.float64(f), weights, tol=1e-4, **options)
    assert all(map(np.less_equal, map(rms, result.image - exact), result.error_bound))


def test_the_launch_helper_checks_every_argument():
    out = cupy.empty((8,), np.float32)
    mask, totals = cupy.empty((1,), np.uint8), cupy.empty((1,), np.float64)
    common = pack_grid(Grid(1, (8,), (1.0,)), 1), 1, 0, mask, 0, cupy.empty(1, "i4"), totals

    def fill(*args):
        launch.Launch(kernels.operation("Fill", 4), out.device.id, 32, *common, *args)(1)

    fill(2.5, out)
    assert (out.get() == 2.5).all()
    for args, message in [
        ((2.5,), "takes 9 arguments"),
        ((2, out), "must be double"),
        ((2.5, totals), "holds float64"),
        ((2.5, out[::2]), "not contiguous"),
        ((2.5, np.zeros(8, np.float32)), "not a device array"),
    ]:
        with pytest.raises(TypeError, match=message):
            fill(*args)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  Step step;", "  Stop step;", "failed to compile"),
        ("right - own", "right", "differ"),
    ],
)
def test_broken_kernels_warn_once_and_fall_back(plant, monkeypatch, old, new, message):
    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    plant(old, new)
    with pytest.warns(RuntimeWarning, match=message):
        assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == "cpu"
    assert tv.solve(np.eye(3), tv.TV(0.1)).backend == "cpu"
    with pytest.raises(tv.BackendUnavailableError, match="selftest"):
        tv.denoise([0.0, 1.0], 0.1, backend="cuda")


def test_auto_takes_a_device_if_there_is_one(emulated, monkeypatch):
    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    for emulated.settings.count, expected in (2, "cuda"), (0, "cpu"):
        has_gpu.cache_clear()
        assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == expected
    with pytest.raises(tv.BackendUnavailableError, match="no CUDA device"):
        tv.denoise([0.0, 1.0], 0.1, backend="cuda")


@pytest.mark.parametrize("missing", ["CuPy", "NVRTC"])
def test_a_gpu_that_cannot_be_used_is_named_once(emulated, monkeypatch, capsys, missing):
    from gpu_tvden.cli import main

    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    monkeypatch.setattr(libraries, "has_nvidia_driver", lambda: True)
    if missing == "CuPy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    else:
        monkeypatch.setattr(libraries, "nvrtc_fault", lambda: "NVRTC is missing")
    has_gpu.cache_clear()
    with pytest.warns(RuntimeWarning, match=missing):
        assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == "cpu"
    assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == "cpu"
    assert main(["info"]) == 0 and missing in capsys.readouterr().out


def test_only_deblurring_needs_cufft(emulated, monkeypatch, capsys):
    from gpu_tvden.cli import main

    f = blurred_noise(blocks(60, 64), 0.7)[0]
    expected = tv.solve(f, tv.TV(), backend="cuda").weight
    monkeypatch.setattr(libraries, "cufft_fault", lambda: "cuFFT is missing")
    assert tv.solve(f, tv.TV(), backend="cuda").weight == pytest.approx(expected, rel=1e-4)
    with pytest.raises(tv.BackendUnavailableError, match="cuFFT"):
        tv.deblur(f, np.ones((3, 3)) / 9, 0.01, backend="cuda")
    assert main(["info"]) == 0 and "cuFFT is missing" in capsys.readouterr().out


def test_amg_loads_no_other_library(emulated):
    tv.solve(noisy(20, 22), tv.TV(0.1, beta=1e-3), tv.FixedPoint(linear=tv.AMG()), backend="cuda")
    launched = {name for kind, name in emulated.log if kind == "launch"}
    cycle = "Fill", "SparseProduct", "SparseRelax"
    assert kernels.resident(8, tuple(kernels.operation(name, 8) for name in cycle)).name in launched
    assert not {"cupyx.cusparse", "cupy_backends.cuda.libs.cusparse"} & set(sys.modules)


def test_out_of_memory_states_the_bytes(emulated):
    emulated.settings.capacity = 50_000
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ bytes"):
        tv.denoise_curvature(noisy(40, 40), 0.01, beta=0.01, backend="cuda")


def test_running_out_of_memory_halves_the_chunk(emulated):
    f = noisy(16, 9, 10, dtype=np.float32)
    expected = tv.denoise(f, 0.1, batch_axis=0, backend="cuda")
    emulated.settings.capacity, emulated.settings.claimed_free = 15_000, 1 << 30
    assert np.array_equal(tv.denoise(f, 0.1, batch_axis=0, backend="cuda"), expected)


@pytest.mark.slow
def test_one_image_that_does_not_fit_goes_to_tiles(emulated):
    f = noisy(70, 80, dtype=np.float32)
    emulated.settings.capacity = 150_000
    result = tv.solve(f, tv.TV(0.1), backend="cuda")
    assert (
        result.converged and rms(result.image - tv.denoise(f, 0.1, tol=1e-4)) <= result.error_bound
    )


@pytest.mark.release
def test_selftest_reports_on_each_kernel(capsys, monkeypatch):
    from gpu_tvden.backends import selftest
    from gpu_tvden.cli import gpu_checks, main

    monkeypatch.setattr(selftest, "SHAPES", ((5, 6),))
    monkeypatch.setattr(selftest, "TILED_SHAPES", ((66, 68),))
    monkeypatch.setattr(gpu_checks, "CHECKED_SHAPE", (6, 30, 32))
    monkeypatch.setattr(gpu_checks, "TIMED_SHAPES", [(2, 30, 32)])
    assert main(["selftest", "--backend", "cuda"]) == 0
    report = capsys.readouterr().out
    assert all(part in report for part in ("bregman isotropic", "a stream", "by the model"))
    assert ("two devices" in report) == (cuda.device_count() > 1)
    monkeypatch.setitem(selftest.LIMITS, 4, 0.0)
    assert main(["selftest", "--backend", "cpu"]) == 1


def test_selftest_reaches_every_operation(emulated):
    from gpu_tvden.backends import open_backend, selftest

    for name in selftest.cases(2):
        selftest.difference(open_backend("cuda"), name, (3, 4), 2, np.dtype(np.float32))
    selftest.difference(open_backend("cuda"), "bregman isotropic", (3, 4), 5, np.dtype(np.float32))
    launched = {name for kind, name in emulated.log if kind == "launch"}
    assert {kernels.operation(name, 4, 2).name for name in kernels.operations()} <= launched
