"""One suite for every back end. `cuda` is a real GPU where there is one, and else the emulator."""

import gc
import os
from fnmatch import fnmatchcase

import emulator
import pytest
from support import has_real_gpu

from gpu_tvden import backends

os.environ["MPLBACKEND"] = "agg"
os.environ["GPU_TVDEN_BACKEND"] = "cpu"
os.environ["CUPY_PYLOPS"] = "0"  # PyLops would load cuBLAS, which nothing here installs
EMULATED = not has_real_gpu()
if EMULATED:
    emulator.install()
backends.has_gpu()  # CuPy 13 compiles nothing until this has loaded NVRTC


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        patterns = [each for marker in item.iter_markers("slow_cases") for each in marker.args]
        if any(fnmatchcase(item.callspec.id, pattern) for pattern in patterns):
            item.add_marker("slow")
    gc.freeze()  # or each collection would walk through all the libraries that were imported


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    return request.param


@pytest.fixture
def emulated():
    """The emulator, fresh for one test."""
    if not EMULATED:
        pytest.skip("this test inspects the emulator, and a real GPU is in use")
    saved = dict(vars(emulator.settings))
    backends.open_backend("cuda")
    gc.collect()
    emulator.reset()
    yield emulator
    vars(emulator.settings).update(saved)
    emulator.streams.finish_all()
    backends.has_gpu.cache_clear()
    backends._warned.clear()


@pytest.fixture
def launches_of(emulated, monkeypatch):
    """Counts the launches and the downloads of a job. Its kernels are checked, but not run."""
    bind = emulated.launching.Function.bind

    def count(job):
        emulated.reset()
        with monkeypatch.context() as patch:
            patch.setattr(emulated.launching.Function, "bind", lambda *a: bind(*a) and (lambda: 0))
            job()
        return emulated.counts["launch"], emulated.counts["download"]

    return count
