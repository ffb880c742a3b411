"""The emulator catches faults that are planted in the real kernels, and keeps CUDA's rules."""

import cupy
import cupyx
import numpy as np
import pytest
from emulator import KernelFault, launching

from gpu_tvden.backends import selftest
from gpu_tvden.backends.cuda import open_unchecked

BARRIER = "values[k];\n    __syncthreads();"
PLANTED = {
    "missing barrier": (BARRIER, "values[k];", "order of threads"),
    "divergent barrier": (BARRIER, "values[k]; if (threadIdx.x) __syncthreads();", "never reach"),
    "global overrun": ("row[j] = patch", "row[j + 1] = patch", "outside a buffer"),
    "global underrun": ("row[j] = patch", "row[j - 1] = patch", "outside a buffer"),
    "shared overrun": (
        "[side_][k][threadIdx.x]",
        "[side_][k + 1][threadIdx.x]",
        "outside a shared",
    ),
    "another block's output": (
        "if (!is_core || !owns_",
        "if (!rows || !owns_",
        "threads or blocks",
    ),
}
SINGLE, DOUBLE = np.dtype("f"), np.dtype("d")


@pytest.mark.parametrize(("old", "new", "message"), PLANTED.values(), ids=list(PLANTED))
def test_a_planted_fault_is_caught(plant, old, new, message):
    plant(old, new)
    with pytest.raises(KernelFault, match=message):
        selftest.difference(open_unchecked(0), "bregman isotropic, warm", (67, 69), 1, SINGLE)


def passes_per_request(shape, channels=1, dtype=SINGLE):
    launching.bank_conflicts()
    assert (
        selftest.difference(open_unchecked(0), "bregman isotropic", shape, channels, dtype) < 1e-5
    )
    requests, passes = launching.bank_conflicts()
    return passes / requests


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("shape", [(130,), (66, 68), (5, 9, 26), (64, 64)], ids=str)
def test_the_fused_step_has_no_bank_conflicts(emulated, plant, shape, dtype):
    emulated.settings.traces_banks = True
    plant("Board", "TracedBoard")
    assert passes_per_request(shape, dtype=dtype) == 1


def test_a_slot_for_each_thread_in_turn_would_have_them(emulated, plant):
    emulated.settings.traces_banks = True
    plant("Storage[2][kSlots][kPitch];", "Storage[2][kPitch][kSlots];")
    plant("[side_][k][threadIdx.x]", "[side_][threadIdx.x][k]")
    plant("[slot][int(threadIdx.x) + offset]", "[int(threadIdx.x) + offset][slot]")
    assert passes_per_request((66, 68)) > 1.3


@pytest.fixture
def probe(emulated):
    code = """extern "C" __global__ void probe(float scale, float* out) {
        __shared__ float unset[4];
        unset[threadIdx.x] = scale;
        __syncthreads();
        out[0] = unset[0], out[1] = unset[1];
    }"""
    return cupy.RawModule(code=code).get_function("probe")


def test_fresh_memory_is_poisoned(probe):
    out = cupy.empty(3, np.float32)
    probe((1,), (1,), (np.float32(2), out))
    assert out.get()[0] == 2 and np.isnan(out.get()[1:]).all()


def test_arguments_are_packed_by_cupy_which_checks_none(probe):
    out = cupy.empty(3, np.float32)
    probe((1,), (1,), (2.0, out))
    assert out.get()[0] == 0  # the low half of a double


def test_bad_launches_are_refused(probe):
    out, two = cupy.empty(3, np.float32), np.float32(2)
    for grid, block, args in [
        ((1,), (1,), (two, np.uint64(np.zeros(3, np.float32).ctypes.data))),
        ((1, 65536), (1,), (two, out)),
        ((1,), (33, 32), (two, out)),
    ]:
        with pytest.raises(KernelFault):
            probe(grid, block, args)


def test_a_copy_from_pinned_memory_happens_as_late_as_it_may(emulated):
    array, stream = cupy.zeros(3), cupy.cuda.Stream(non_blocking=True)
    pinned = cupyx.zeros_pinned(3)
    array.set(pinned, stream)
    pinned[...] = 1
    assert not array.get().any()
    cupy.cuda.get_current_stream().wait_event(stream.record())
    assert array.get().all()


def test_the_default_stream_waits_for_a_blocking_one(emulated):
    array = cupy.zeros(3)
    with cupy.cuda.Stream():
        array += 1
    assert array.get().all()


def test_transfers_launches_and_waits_are_counted(emulated):
    (cupy.asarray(np.zeros(5)) + 1)[:2].get()
    counts = emulated.counts
    assert (counts["upload bytes"], counts["download bytes"]) == (40, 16)
    assert (counts["launch"], counts["sync"]) == (1, 1)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("shape", [(6,), (7,), (4, 6), (3, 4, 5)], ids=str)
def test_cupys_transforms_find_what_they_need_of_cufft(emulated, shape, dtype):
    values = np.random.default_rng(0).random((2, *shape)).astype(dtype)
    axes = tuple(range(1, values.ndim))
    spectrum = cupy.fft.rfftn(cupy.asarray(values), axes=axes)
    assert spectrum.dtype == np.result_type(dtype, np.complex64)
    np.testing.assert_allclose(spectrum.get(), np.fft.rfftn(values, axes=axes), atol=1e-5)
    back = cupy.fft.irfftn(spectrum, shape, axes)
    assert back.dtype == dtype
    np.testing.assert_allclose(back.get(), values, atol=1e-6)
