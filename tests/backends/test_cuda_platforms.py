"""Machines and processes on which CUDA is there, but not as usual. Each cause is simulated."""

from functools import partial
from pathlib import Path

import cupy
import numpy as np
import pytest
from support import noisy, rms

import gpu_tvden as tv
from gpu_tvden.backends import bulk, cuda
from gpu_tvden.backends.cuda import launch, libraries
from gpu_tvden.backends.records import LONGEST_SIGNAL_ON_GPU


@pytest.fixture(autouse=True)
def by_default(monkeypatch, emulated):
    monkeypatch.delenv("GPU_TVDEN_BACKEND")


def test_a_forked_child_falls_back_and_says_why(monkeypatch):
    def in_a_child():
        raise cupy.cuda.runtime.CUDARuntimeError(3)

    assert tv.solve(noisy(8, 8), tv.TV(0.1)).backend == "cuda"
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="'spawn'"):
        patch.setattr(cupy.cuda.runtime, "getDevice", in_a_child)
        assert tv.solve(noisy(8, 8), tv.TV(0.1)).backend == "cpu"


def test_an_old_gpu_is_told_to_take_the_cuda12_extra(monkeypatch):
    from cupy_backends.cuda.libs import nvrtc

    def rejected(*_):
        raise RuntimeError("invalid value for --gpu-architecture")

    monkeypatch.setattr(launch, "_function", rejected)
    monkeypatch.setattr(nvrtc, "getVersion", lambda: (13, 0))
    monkeypatch.setattr(cuda, "_first_use_fault", cuda._first_use_fault.__wrapped__)
    monkeypatch.setattr(
        cupy.cuda.runtime, "getDeviceProperties", lambda _: {"major": 7, "minor": 0}
    )
    with pytest.warns(RuntimeWarning, match="sm_70.*cuda12"):
        assert tv.solve(noisy(8, 8), tv.TV(0.1)).backend == "cpu"


def test_wsl2_has_a_gpu_only_with_nvidias_library(monkeypatch, tmp_path):
    monkeypatch.setattr(libraries, "Path", lambda name: tmp_path / Path(name).relative_to("/"))
    for name, expected in ("dev/dxg", False), ("usr/lib/wsl/lib/libcuda.so.1", True):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
        assert libraries.has_nvidia_driver() == expected


@pytest.mark.parametrize("verb", [tv.denoise, tv.denoise_diffusion, tv.denoise_blend])
def test_integers_may_have_32_bits_by_default_as_on_windows(monkeypatch, verb):
    def narrow(*args, arange=np.arange, **options):
        values = arange(*args, **options)
        return np.int32(values) if values.dtype == np.int64 and not options else values

    f = noisy(40, 44, dtype=np.float32)
    expected = verb(f)
    monkeypatch.setattr(np, "arange", narrow)
    assert np.array_equal(verb(f), expected)


def test_a_plan_that_finds_no_memory_halves_the_chunk(emulated, monkeypatch):
    class CuFFTError(RuntimeError):
        result = 2

    def tight(self, values, *rest, fft=emulated.libraries._Plan.fft):
        if len(values) == 4 and values.ndim > 2:
            refused.append(values.shape)
            raise CuFFTError("CUFFT_ALLOC_FAILED")
        fft(self, values, *rest)

    f, psf, refused = noisy(4, 24, 24, dtype=np.float32), np.ones((3, 3)) / 9, []
    expected = tv.deblur(f, psf, 0.01, batch_axis=0, backend="cuda")
    monkeypatch.setattr(emulated.libraries._Plan, "fft", tight)
    assert np.array_equal(tv.deblur(f, psf, 0.01, batch_axis=0, backend="cuda"), expected)
    assert refused


def test_a_sort_with_no_room_fails_before_it_starts(emulated):
    values = cupy.zeros((2, 1000), np.float32)
    emulated.settings.capacity = emulated.used[0] + 2 * values.nbytes
    for sort in bulk.in_order, bulk.order_of:
        with pytest.raises(MemoryError), cuda.open_unchecked(0).activate():
            sort(values)
    assert not emulated.counts["launch"]


def test_a_long_signal_is_not_left_to_one_gpu_thread(emulated):
    f = noisy(LONGEST_SIGNAL_ON_GPU + 1, dtype=np.float32)
    exact = tv.solve(f, tv.TV(0.1))
    assert (exact.backend, exact.iterations) == ("cpu", 1)
    there = tv.solve(cupy.asarray(f), tv.TV(0.1))
    assert there.backend == "cuda" and rms(there.image.get() - exact.image) <= there.error_bound
    assert ("launch", "SolveSignal_float") not in emulated.log


def launches_of(job):
    """The name, blocks and threads in a block of each launch."""
    seen = []
    launch.watchers.append(lambda x, blocks: seen.append((x.kernel.name, blocks, x.threads)))
    try:
        job()
    finally:
        launch.watchers.pop()
    return seen


def test_short_signals_fill_their_warps():
    f = noisy(70, 30, dtype=np.float32)
    solve = partial(tv.denoise, f, 0.1, batch_axis=0)
    assert np.allclose(solve(backend="cuda"), solve(backend="cpu"), atol=1e-6)
    assert ("SolveSignal_float", 3, 32) in launches_of(partial(solve, backend="cuda"))
