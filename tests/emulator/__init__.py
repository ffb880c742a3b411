"""A fake CUDA driver, on which the real CuPy runs. It is never a back end of the product.

CuPy keeps its own arrays, argument packing, pools, streams, device checks, disk cache and DLPack.
Below it, device memory is host memory, g++ takes NVRTC's place, and NumPy takes those of cuFFT
and Thrust. Any other call into CUDA fails, as it does on a machine with no driver.
"""

import os
import sys
from contextlib import contextmanager

from emulator import compiler, driver, hooks, libraries, streams
from emulator.launching import KernelFault
from emulator.memory import peak, used
from emulator.state import counts, log, settings

__all__ = ["KernelFault", "counts", "install", "log", "peak", "pooled", "reset", "settings", "used"]


def install(cache=None):
    """Call this before CuPy is imported. `cache` is the folder of CuPy's compiled kernels."""
    assert "cupy" not in sys.modules
    os.environ["CUPY_CACHE_DIR"] = str(cache or compiler.default_cache())
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB comes compiled, and calls the driver directly
    from cupy_backends.cuda.api import driver as real_driver
    from cupy_backends.cuda.api import runtime as real_runtime

    hooks.redirect({real_runtime: driver.Runtime, real_driver: driver.Driver})
    compiler.install()
    import cupy

    libraries.install()
    # Without the pool each array ends at a guard page, and starts poisoned.
    cupy.cuda.set_allocator(None)


def reset():
    """Forget what has been counted."""
    for record in log, counts, peak:
        record.clear()


@contextmanager
def pooled():
    """Use CuPy's memory pool, as users do. It hands out memory that queued work still uses."""
    import cupy

    pool = cupy.get_default_memory_pool()
    cupy.cuda.set_allocator(pool.malloc)
    try:
        yield pool
    finally:
        cupy.cuda.set_allocator(None)
        streams.finish_all()
        for device in range(settings.count):
            with cupy.cuda.Device(device):
                pool.set_limit(0)
                pool.free_all_blocks()
