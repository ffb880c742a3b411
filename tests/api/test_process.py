"""Living in someone else's process: threads, forks, interrupts, memory and huge arrays."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import noisy, run_python

import gpu_tvden as tv
from gpu_tvden.backends import open_backend
from gpu_tvden.backends.records import Grid

SETUP = """
import numpy as np, gpu_tvden as tv
f = np.random.default_rng(0).random((700, 700), np.float32)
"""


def test_calls_from_several_threads_overlap(backend):
    images = [noisy(*(20, 21) if backend == "cuda" else (200, 210), seed=i) for i in range(3)]
    inside = threading.Barrier(3, timeout=60)

    def denoise(f):
        waits = [inside.wait]
        return tv.denoise(f, 0.1, backend=backend, progress=lambda _: waits and waits.pop()())

    with ThreadPoolExecutor(3) as pool:
        for f, u in zip(images, pool.map(denoise, images), strict=True):
            assert np.array_equal(u, tv.denoise(f, 0.1, backend=backend))


def test_a_forked_child_can_solve():
    code = """
import os
u = tv.denoise(f, 0.1, threads=2, backend="cpu")
if (child := os.fork()) == 0:
    raise SystemExit(0 if np.array_equal(u, tv.denoise(f, 0.1, threads=2, backend="cpu")) else 1)
print(os.waitpid(child, 0)[1])
"""
    assert run_python(SETUP + code).strip() == "0"


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_ctrl_c_stops_an_endless_solve(backend):
    code = f"""
import _thread, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
threading.Timer(0.3, _thread.interrupt_main).start()
try:
    tv.denoise(f, 30.0, tol=1e-7, max_iter=10**9, backend="{backend}")
except KeyboardInterrupt:
    print("stopped", tv.solve(f[:9], tv.TV(0.1), backend="{backend}").converged)
"""
    assert run_python(SETUP + code).strip() == "stopped True"


def test_denormals_survive_loading_and_solving():
    code = "tv.denoise(f, 0.1, backend='cpu'); print(np.float32(1e-40) * np.float32(0.5) > 0)"
    assert run_python(SETUP + code).strip() == "True"


def test_importing_loads_nothing_heavy():
    code = "import sys, gpu_tvden; print({name.split('.')[0] for name in sys.modules})"
    loaded = run_python(code)
    assert not [
        name for name in ("scipy", "pyamg", "cupy", "tqdm", "dask") if f"'{name}'" in loaded
    ]


def test_without_the_compiled_modules_numpy_takes_over():
    code = """
import sys
sys.modules["gpu_tvden.backends._cpu_features"] = sys.modules["cupy"] = None
import gpu_tvden as tv
print(tv.solve([0.0, 1.0], tv.TV(0.1)).backend)
for backend in "cpu", "cuda":
    try:
        tv.denoise([0.0, 1.0], 0.1, backend=backend)
    except tv.BackendUnavailableError as error:
        print(error)
"""
    default, cpu, cuda = run_python(code, PYTHONWARNINGS="error").splitlines()
    assert default == "numpy" and "compiler" in cpu and "needs CuPy" in cuda


def test_the_environment_sets_the_default(monkeypatch):
    monkeypatch.setenv("GPU_TVDEN_BACKEND", "numpy")
    assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == "numpy"
    monkeypatch.setenv("GPU_TVDEN_BACKEND", "gpu")
    with pytest.raises(ValueError, match="GPU_TVDEN_BACKEND"):
        tv.denoise([0.0, 1.0], 0.1)


def test_a_solve_allocates_at_most_six_images():
    f = noisy(512, 512, dtype=np.float32)
    tracemalloc.start()
    tv.denoise(f, 0.1, backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2 * f.nbytes < peak <= 6 * f.nbytes


def test_offsets_beyond_two_to_the_31(tmp_path):
    """Only the last image is touched, so the sparse files stay almost empty."""
    images, shape = 2**15 + 2, (256, 256)
    u, out = (
        np.memmap(tmp_path / name, np.float32, "w+", shape=(images, 1, *shape)) for name in "uo"
    )
    u[-1] = noisy(*shape)
    active = (np.arange(images) == images - 1).astype(np.uint8)
    backend, grid = open_backend("cpu"), Grid(images, shape, (1.0, 1.0), active)
    backend.combine(grid, 2.0, u, 1.0, u, out)
    assert u.size > 2**31 and np.array_equal(out[-1], 3 * u[-1])
    assert backend.products(grid, u, u)[-1, 1] == pytest.approx(u[-1].sum(dtype=float))
