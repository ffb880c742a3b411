"""A CUDA emulator for the tests. It is never a back end of the product.

`MODULES` is all of CuPy that the product may use: any other name fails here, and
``test_cuda_real_library.py`` checks each of these against the real CuPy.
"""

import sys
from types import ModuleType, SimpleNamespace

import scipy.fft

from emulator import device, kernels


def _free_and_total():
    settings = device.settings
    free = settings.claimed_free or settings.capacity - device.used[device.current().id]
    return free, settings.capacity


def _cosine_transform(name):
    def transform(x, axes=None, norm=None):
        return device.asarray(getattr(scipy.fft, name)(device.operand(x), axes=axes, norm=norm))

    return transform


def _fourier_transform(name):
    def transform(x, s=None, axes=None):
        return device.asarray(getattr(scipy.fft, name)(device.operand(x), s=s, axes=axes))

    return transform


class csr_matrix:
    def __init__(self, arg1):
        self.shape = arg1.shape
        self.data, self.indices, self.indptr = map(
            device.asarray, (arg1.data, arg1.indices, arg1.indptr)
        )


MODULES = {
    "cupy": {
        "ndarray": device.ndarray,
        "empty": device.empty,
        "asarray": device.asarray,
        "from_dlpack": device.from_dlpack,
        "RawModule": kernels.RawModule,
        "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0),
        "__version__": "emulated",
    },
    "cupy.cuda": {
        "Device": device.Device,
        "Stream": device.Stream,
        "get_current_stream": device.get_current_stream,
    },
    "cupy.cuda.memory": {"OutOfMemoryError": device.OutOfMemoryError},
    "cupy.cuda.runtime": {
        "getDeviceCount": lambda: device.settings.count,
        "getDevice": lambda: device.current().id,
        "getDeviceProperties": lambda device: {"name": b"emulator", "major": 0, "minor": 0},
        "driverGetVersion": lambda: 0,
        "memGetInfo": _free_and_total,
    },
    "cupyx": {"empty_pinned": device.empty_pinned},
    "cupyx.scipy": {},
    "cupyx.scipy.sparse": {"csr_matrix": csr_matrix},
    "cupyx.scipy.fft": {
        **{name: _cosine_transform(name) for name in ("dctn", "idctn")},
        **{name: _fourier_transform(name) for name in ("rfftn", "irfftn")},
    },
}


def install():
    """Stand in for CuPy in this process."""
    for name, members in MODULES.items():
        module = sys.modules[name] = ModuleType(name)
        module.__dict__.update(members)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)
