"""The emulator catches faults that are planted in the real kernels."""

import numpy as np
import pytest
from emulator.kernels import KernelFault, RawModule

from gpu_tvden.backends import open_backend, selftest
from gpu_tvden.backends.cuda import kernels

SWEEP_BARRIER = "      });\n      __syncthreads();\n    };"
PLANTED = {
    "missing barrier": (SWEEP_BARRIER, "      });\n    };", "order of threads"),
    "divergent barrier": (SWEEP_BARRIER, "});if (threadIdx.x) __syncthreads();};", "never reach"),
    "global overrun": (
        "t_out[of_face(axis) + i]",
        "t_out[of_face(axis) + i + 1]",
        "outside a buffer",
    ),
    "global underrun": ("e_out[of_value + i]", "e_out[of_value + i - 1]", "outside a buffer"),
    "shared overrun": ("[x + kBefore];", "[x + kBefore + 5];", "outside a shared"),
    "another block's output": ("= e_in[of_value", "= e_out[of_value", "order of threads or blocks"),
    "wrong scalar type": ("int step_index", "float step_index", "compiled signature"),
}


@pytest.mark.parametrize(("old", "new", "message"), PLANTED.values(), ids=list(PLANTED))
def test_a_planted_fault_is_caught(emulated, monkeypatch, old, new, message):
    from gpu_tvden.backends.cuda import launch

    backend, source = open_backend("cuda"), kernels.source
    assert old in source("bregman.cu")
    monkeypatch.setattr(kernels, "source", lambda file: source(file).replace(old, new))
    launch._function.cache_clear()
    try:
        with pytest.raises(KernelFault, match=message):
            selftest.quick_difference(backend)
    finally:
        launch._function.cache_clear()


@pytest.fixture
def probe(emulated):
    code = """__global__ void probe(float scale, float* out) {
        __shared__ float unset[4];
        unset[threadIdx.x] = scale;
        __syncthreads();
        out[0] = unset[0], out[1] = unset[1];
    }"""
    return RawModule(code, name_expressions=["probe"]).get_function("probe")


def test_fresh_memory_is_poisoned(emulated, probe):
    out = emulated.empty((3,), np.float32)
    probe((1,), (1,), (np.float32(2), out))
    assert out.get()[0] == 2 and np.isnan(out.get()[1:]).all()


def test_bad_launches_are_refused(emulated, probe):
    out, two = emulated.empty((3,), np.float32), np.float32(2)
    for grid, block, args in [
        ((1,), (1,), (2.0, out)),
        ((1,), (1,), (two,)),
        ((1,), (1,), (two, np.zeros(3, np.float32))),
        ((1,), (1,), (two, emulated.empty((3,), np.float64))),
        ((1, 65536), (1,), (two, out)),
        ((1,), (33, 32), (two, out)),
        ((0,), (1,), (two, out)),
    ]:
        with pytest.raises(KernelFault):
            probe(grid, block, args)


def test_host_and_device_arrays_do_not_mix(emulated):
    host = np.ones(3)
    array = emulated.asarray(host)
    for mix in (
        lambda: np.asarray(array),
        lambda: array * host,
        lambda: host * array,
        lambda: array[[0]],
    ):
        with pytest.raises(TypeError):
            mix()
    with emulated.Device(1), pytest.raises(ValueError, match="device 0"):
        array.fill(0)


def test_a_copy_completes_only_when_synchronised(emulated):
    array, stream = emulated.asarray(np.zeros(3)), emulated.Stream(non_blocking=True)
    array.set(np.ones(3), stream)
    assert not array.get().any()
    stream.synchronize()
    assert array.get().all()
