"""One suite for every back end. `cuda` is a real GPU where there is one, and else the emulator."""

import os
from fnmatch import fnmatchcase

import emulator
import pytest
from support import has_real_gpu

os.environ["MPLBACKEND"] = "agg"
os.environ["GPU_TVDEN_BACKEND"] = "cpu"
EMULATED = not has_real_gpu()
if EMULATED:
    emulator.install()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("slow_cases")
        if marker and any(fnmatchcase(item.callspec.id, pattern) for pattern in marker.args):
            item.add_marker("slow")


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    return request.param


@pytest.fixture
def emulated():
    """The emulator's devices, fresh for one test."""
    if not EMULATED:
        pytest.skip("this test inspects the emulator, and a real GPU is in use")
    from gpu_tvden.backends import first_working, open_backend

    open_backend("cuda")
    device, saved = emulator.device, dict(vars(emulator.device.settings))
    device.log.clear()
    device.peak.clear()
    yield device
    vars(device.settings).update(saved)
    first_working.cache_clear()
