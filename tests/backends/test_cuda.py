"""What only the cuda back end does."""

import numpy as np
import pytest
from support import noisy, rms

import gpu_tvden as tv
from gpu_tvden.backends import cuda, first_working
from gpu_tvden.backends.compiled import pack_grid
from gpu_tvden.backends.cuda import kernels
from gpu_tvden.backends.protocol import Grid


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.mark.parametrize("backend", ["cuda", "cpu"])
@pytest.mark.parametrize("weight", [0.1, "auto"])
def test_device_arrays_come_back_on_the_device(cupy, backend, weight):
    f = noisy(9, 2, 10, 3, dtype=np.float32)
    options = {"batch_axis": 1, "channel_axis": -1, "backend": backend}
    u = tv.denoise(cupy.asarray(f), weight, **options)
    assert isinstance(u, cupy.ndarray) and u.flags.c_contiguous
    assert np.array_equal(u.get(), tv.denoise(f, weight, **options))


def test_complex_values_out_and_errors_on_the_device(cupy):
    f = (noisy(8, 9) + 1j * noisy(8, 9, seed=1)).astype(np.complex64)
    out = cupy.empty(f.shape, f.dtype)
    assert tv.denoise(cupy.asarray(f), 0.1, out=out, backend="cuda") is out
    assert np.array_equal(out.get(), tv.denoise(f, 0.1, backend="cuda"))
    with pytest.raises(ValueError, match="overlaps"):
        tv.denoise(out[::-1], 0.1, out=out, backend="cuda")
    f[2, 3] = np.nan
    with pytest.raises(ValueError, match=r"\(2, 3\)"):
        tv.denoise(cupy.asarray(f), 0.1, backend="cuda")


def test_foreign_arrays_are_taken_without_a_copy(cupy):
    from gpu_tvden.arrays.source import Source

    array = cupy.asarray(noisy(8, 9))

    class Tensor:
        __dlpack__, __dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    assert np.may_share_memory(Source(Tensor(), None, None).read(range(1), on_host=False), array)
    u = tv.denoise(Tensor(), 0.1, backend="cuda")
    assert np.array_equal(u.get(), tv.denoise(array.get(), 0.1, backend="cuda"))


def test_work_stays_on_the_arrays_device_and_the_callers_stream(emulated):
    f = noisy(8, 9)
    with emulated.Device(1):
        array = emulated.asarray(f)
    u = tv.denoise(array, 0.1, backend="cuda")
    assert u.device.id == 1 and emulated.current().id == 0 and emulated.peak[0] == 0

    emulated.log.clear()
    with emulated.Stream() as stream:
        late = emulated.empty(f.shape, f.dtype)
        late.set(f, stream)  # only work that is queued on this stream sees these values
        assert np.array_equal(tv.denoise(late, 0.1, backend="cuda").get(), u.get())
    assert {detail for kind, detail in emulated.log if kind == "copy"} == {stream}


@pytest.mark.slow
def test_more_images_than_a_grid_dimension_holds():
    f = np.random.default_rng(0).random((65_540, 2), np.float32)
    result = tv.solve(f, tv.TV(0.1), batch_axis=0, backend="cuda", tol=0.3)
    move = np.clip((f[:, 1] - f[:, 0]) / 2, -0.1, 0.1)[:, None] * [1, -1]
    errors = np.sqrt(np.mean((result.image - f - move) ** 2, axis=1))
    assert (errors <= result.error_bound + 1e-7).all() and errors.max() < 0.01


def test_a_step_is_one_launch_with_rare_syncs_and_no_allocation(emulated):
    f = emulated.asarray(noisy(3, 30, 60, dtype=np.float32))
    result = tv.solve(f, tv.TV([0.05, 0.1, 0.3]), batch_axis=0, backend="cuda")
    events = list(emulated.log)
    steps = [i for i, (kind, name) in enumerate(events) if kind == "launch" and "bregman" in name]
    last_check = next(i for i in range(steps[-1], len(events)) if events[i][0] == "sync")
    loop = [kind for kind, _ in events[steps[0] : last_check + 1]]
    slowest = np.diff(np.nan_to_num(result.history.iteration), prepend=0).max(axis=0)
    assert len(steps) == slowest.sum() and len(set(result.iterations)) == 3
    assert "alloc" not in loop and 8 * loop.count("sync") <= len(steps)
    assert loop.count("launch") == len(steps) + 2 * loop.count("sync")


def test_the_launch_helper_checks_every_argument(cupy):
    from gpu_tvden.backends.cuda.launch import launch

    out = cupy.empty((8,), np.float32)
    mask, totals = cupy.empty((1,), np.uint8), cupy.empty((1,), np.float64)
    common = pack_grid(Grid(1, (8,), (1.0,)), 1), 1, 0, mask, totals

    def fill(*args):
        launch(kernels.operation("Fill", 4), out.device.id, 1, (32,), *common, *args)

    fill(2.5, out)
    assert (out.get() == 2.5).all()
    for args, message in [
        ((2.5,), "takes 7 arguments"),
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
        ("const Step step", "const Stop step", "failed to compile"),
        ("(next - here)", "next", "differ"),
    ],
)
def test_broken_kernels_warn_and_fall_back(emulated, monkeypatch, old, new, message):
    from gpu_tvden.backends.cuda import launch

    source = kernels.source
    monkeypatch.setattr(kernels, "source", lambda file: source(file).replace(old, new))
    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    caches = launch._function, cuda._check_first_use, first_working
    try:
        for cache in caches:
            cache.cache_clear()
        with pytest.warns(RuntimeWarning, match=message):
            assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == "cpu"
        with pytest.raises(tv.BackendUnavailableError, match="selftest"):
            tv.denoise([0.0, 1.0], 0.1, backend="cuda")
    finally:
        for cache in caches:
            cache.cache_clear()


def test_auto_takes_a_device_if_there_is_one(emulated, monkeypatch):
    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    for emulated.settings.count, expected in (2, "cuda"), (0, "cpu"):
        first_working.cache_clear()
        assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == expected
    with pytest.raises(tv.BackendUnavailableError, match="no CUDA device"):
        tv.denoise([0.0, 1.0], 0.1, backend="cuda")


def test_out_of_memory_states_the_bytes(emulated):
    emulated.settings.capacity = 50_000
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ bytes"):
        tv.denoise_curvature(noisy(40, 40), 0.01, beta=0.01, backend="cuda")


def test_a_batch_streams_over_two_devices(emulated):
    f = noisy(12, 9, 10, dtype=np.float32)
    expected = tv.denoise(f, 0.1, batch_axis=0, backend="cuda")
    tv.denoise(
        f[0], 0.1, backend="cuda", devices=1
    )  # its first-use check is not part of the budget
    emulated.peak.clear()
    u = tv.denoise(f, 0.1, batch_axis=0, backend="cuda", devices=[0, 1], memory=12_000)
    assert np.array_equal(u, expected)
    assert all(0 < emulated.peak[device] <= 12_000 for device in (0, 1))
    with pytest.raises(ValueError, match="only 2"):
        tv.denoise(f, 0.1, batch_axis=0, backend="cuda", devices=[0, 2])


def test_the_next_chunk_is_on_its_way_during_a_solve(emulated):
    under_way = []

    def look(fraction):
        streams = {stream for kind, stream in emulated.log if kind == "copy"}
        under_way.append(sum(bool(stream.pending) for stream in streams))

    tv.denoise(noisy(4, 9, 10), 0.1, batch_axis=0, backend="cuda", memory=12_000, progress=look)
    assert max(under_way) == 2  # one copy in, and one out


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


@pytest.mark.slow
def test_selftest_reports_on_each_kernel(capsys, monkeypatch):
    from gpu_tvden.backends import selftest
    from gpu_tvden.cli import main

    monkeypatch.setattr(selftest, "SHAPES", ((5, 6),))
    assert main(["selftest", "--backend", "cuda"]) == 0
    assert "bregman isotropic" in capsys.readouterr().out
    monkeypatch.setitem(selftest.LIMITS, 4, 0.0)
    assert main(["selftest", "--backend", "cpu"]) == 1


def test_selftest_reaches_every_operation(emulated):
    from gpu_tvden.backends import open_backend, selftest

    for name in selftest.cases(2):
        selftest.difference(open_backend("cuda"), name, (3, 4), 2, np.dtype(np.float32))
    launched = {name for kind, name in emulated.log if kind == "launch"}
    assert {kernels.operation(name, 4).expression for name in kernels.operations()} <= launched
