"""RawModule and RawKernel: real .cu source, built by g++ and run on the CPU."""

import ctypes
import hashlib
import math
import os
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

from emulator import device

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
MOST_GRID, MOST_BLOCK = (2**31 - 1, 65535, 65535), (1024, 1024, 64)
MOST_THREADS, MOST_SHARED = 1024, 48 * 1024
_running = threading.Lock()


class CompileException(Exception):
    pass


class KernelFault(AssertionError):
    """A kernel or its launch did something that is undefined on a GPU."""


def _build(code, flags):
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", *flags]
    key = hashlib.sha256(repr((code, flags, (HERE / "cuda.hpp").read_text())).encode())
    library = CACHE / f"{key.hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
        command = ["g++", *flags, "-x", "c++", "-", "-o", partial]
        # A sanitizer that is preloaded for the product has no business in the compiler.
        environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
        built = subprocess.run(command, input=code, text=True, capture_output=True, env=environment)
        if built.returncode:
            raise CompileException(built.stderr)
        partial.replace(library)
    return str(library)


@cache
def _runtime():
    library = ctypes.CDLL(_build((HERE / "runtime.cpp").read_text(), ["-O2"]), ctypes.RTLD_GLOBAL)
    library.launch.restype = ctypes.c_char_p
    return library


class RawModule:
    def __init__(self, code=None, *, options=(), name_expressions=None):
        assert isinstance(options, tuple)
        self._code, self._names = code, name_expressions
        self._flags = [option for option in options if option[:2] in ("-I", "-D")]

    def get_function(self, name):
        assert name in self._names
        with _running:
            _runtime()
        flags = ["-include", str(HERE / "cuda.hpp"), "-fno-gnu-unique", "-nostartfiles"]
        # Bounds checks call the runtime's handler, so the sanitizer's library is not linked.
        flags += ["-fsanitize=bounds-strict", "-nodefaultlibs", "-fno-exceptions", *self._flags]
        return RawKernel(ctypes.CDLL(_build(f"{self._code}\nEMULATE({name})\n", flags)), name)


class RawKernel:
    def __init__(self, library, name):
        self._library, self._name, self._device = library, name, device.current().id
        table = (ctypes.c_int * 4 * 64)()
        self._signature = [tuple(row) for row in table[: library.describe(table)]]
        library.shared_begin.restype = library.shared_end.restype = ctypes.c_void_p
        self._shared = library.shared_begin(), library.shared_end()

    def _fault(self, why):
        raise KernelFault(f"{self._name}: {why}")

    def _packed(self, place, value):
        code, size, pointer, _ = self._signature[place]
        if pointer:
            if not isinstance(value, device.ndarray) or value.dtype != np.dtype(chr(code)):
                self._fault(f"argument {place} is not a device array of {np.dtype(chr(code))}")
            if not value.flags.c_contiguous:
                self._fault(f"argument {place} is not contiguous")
            return np.array(value.on_current_device().ctypes.data, np.uint64)
        if chr(code) == "s":
            fits = isinstance(value, np.ndarray) and value.size == 1 and value.itemsize == size
        else:
            # CuPy would pass a Python number as a double or an int64.
            fits = not isinstance(value, device.ndarray) and np.ndim(value) == 0
            fits = fits and np.asarray(value).dtype == np.dtype(chr(code))
        if not fits:
            self._fault(f"argument {place}, {value!r}, differs from the compiled signature")
        return np.array(value)

    def __call__(self, grid, block, args):
        grid, block = ((*shape, 1, 1)[:3] for shape in (grid, block))
        sizes = zip(grid + block, MOST_GRID + MOST_BLOCK, strict=True)
        if any(not 0 < n <= most for n, most in sizes) or math.prod(block) > MOST_THREADS:
            self._fault(f"grid {grid} and block {block} exceed the launch limits")
        if self._shared[1] - self._shared[0] > MOST_SHARED:
            self._fault("its shared memory exceeds the launch limits")
        if len(args) != len(self._signature):
            self._fault(f"{len(args)} arguments differ from the compiled signature")
        if device.current().id != self._device:
            self._fault("it was loaded on another device")
        values = [self._packed(place, value) for place, value in enumerate(args)]
        outputs = [a for a, (*_, writable) in zip(args, self._signature, strict=True) if writable]
        device.get_current_stream().drain()
        device.log.append(("launch", self._name))

        # The launch runs in both orders from the same memory. Any difference is a race.
        before = [array.host.copy() for array in outputs]
        self._run(values, grid + block, -1)
        backward = [array.host.tobytes() for array in outputs]
        for array, saved in zip(outputs, before, strict=True):
            array.host[...] = saved
        self._run(values, grid + block, 1)
        if backward != [array.host.tobytes() for array in outputs]:
            self._fault("its result depends on the order of threads or blocks")
        if not all(array.block.is_intact() for array in outputs):
            self._fault("an access is outside a buffer")

    def _run(self, values, shape, order):
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        arguments = self._library.run_thread, pointers, (ctypes.c_uint * 6)(*shape), order
        with _running:
            failure = _runtime().launch(*arguments, *map(ctypes.c_void_p, self._shared))
        if failure:
            self._fault(failure.decode())
