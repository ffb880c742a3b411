"""A GPU's memory, and the copies to and from it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from itertools import accumulate
from typing import Any

import cupy
import cupyx
import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends.cuda import libraries
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.backends.host import usable_cores
from gpu_tvden.backends.records import LONGEST_SIGNAL_ON_GPU, OnBoth, one_after_the_other

_OUT_OF_MEMORY = 2  # the status of the runtime and of the driver, and cuFFT's result
_ALIGNMENT = 16
#: A pool of up to so many bytes outlives a call. It is less than a CUDA context takes.
KEPT_BYTES = 1 << 27
_lender_has: ContextVar[Callable[[], int] | None] = ContextVar("lender_has", default=None)


@contextmanager
def borrowing(allocate: Callable[[int], Any], cached_bytes: Callable[[], int]) -> Iterator[None]:
    """Take all device memory from another library, since neither can reclaim the other's cache."""
    token = _lender_has.set(cached_bytes)
    try:
        with cupy.cuda.using_allocator(allocate):
            yield
    finally:
        _lender_has.reset(token)


class _Lane(threading.local):
    """Each thread's copies have a stream and a pinned buffer of their own."""

    stream: Any = None
    _buffer: HostArray | None = None

    def prepare(self, size: int, ready: Any) -> HostArray:
        """The bytes for a copy that may start once the event is `ready`."""
        if self.stream is None:
            self.stream = cupy.cuda.Stream(non_blocking=True)
        if self._buffer is None or self._buffer.size < size:
            self._buffer = cupyx.empty_pinned((size,), np.uint8)
        self.stream.wait_event(ready)
        return self._buffer[:size]


def _shaped_like(memory: Native, array: Native) -> Native:
    """The first bytes of `memory`, with the type, the shape and the order of axes of an array."""
    order = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
    values = memory[: array.nbytes].view(array.dtype.newbyteorder("="))
    return values.reshape([array.shape[axis] for axis in order]).transpose(*np.argsort(order))


class _Staging:
    def __init__(self, memory: DeviceMemory) -> None:
        self.device, self._memory, self._lane = memory.device, memory, _Lane()

    def sender(self, sizes: list[int]) -> Callable[[list[HostArray]], list[Native]]:
        *starts, total = accumulate((-(-n // _ALIGNMENT) * _ALIGNMENT for n in sizes), initial=0)
        room, lane = self._memory.empty((total,), np.dtype(np.uint8)), self._lane
        # The pool hands out memory that kernels on the current stream may still be using.
        unused = cupy.cuda.get_current_stream().record()

        def send(blocks: list[HostArray]) -> list[Native]:
            arrays = []
            with self._memory.activate():
                pinned = lane.prepare(total, unused)
                for start, block in zip(starts, blocks, strict=True):
                    place = slice(start, start + block.nbytes)
                    _shaped_like(pinned[place], block)[...] = block
                    room[place].set(pinned[place], stream=lane.stream)
                    arrays.append(_shaped_like(room[place], block))
                lane.stream.synchronize()
            return arrays

        return send

    def fetcher(self, array: Native) -> Callable[[], HostArray]:
        computed, lane = cupy.cuda.get_current_stream().record(), self._lane

        def fetch() -> HostArray:
            with self._memory.activate():
                pinned = lane.prepare(array.nbytes, computed).view(array.dtype)
                return array.get(stream=lane.stream, out=pinned.reshape(array.shape))

        return fetch


def fft_module() -> Any:
    if fault := libraries.cufft_fault():
        raise BackendUnavailableError(fault)
    from cupyx.scipy import fft

    return fft


class DeviceMemory:
    # The host's work on a chunk is about that of a GPU on the second. The first dwarfs it.
    chunk_values, least_chunk_values = 1 << 26, 1 << 22
    # One chunk is read or written, while another crosses the bus.
    lanes = 2
    is_slow_in_float64 = True
    longest_signal: float = LONGEST_SIGNAL_ON_GPU

    def __init__(self, device: int) -> None:
        self.device, self._has_plans = device, False
        self.threads = usable_cores()

    @contextmanager
    def activate(self) -> Iterator[None]:
        try:
            with cupy.cuda.Device(self.device), np.errstate(all="ignore"):
                try:
                    yield
                except (MemoryError, RuntimeError):
                    self._drop_plans()  # smaller chunks need others
                    raise
        except RuntimeError as error:  # a full GPU has no room for a context or a module either
            if _OUT_OF_MEMORY not in (getattr(error, "status", 0), getattr(error, "result", 0)):
                raise
            raise MemoryError(f"GPU {self.device} is out of memory") from None

    def _drop_plans(self) -> None:
        """cuFFT's cached plans keep their work areas, which the pool counts as being in use."""
        if self._has_plans:
            cupy.fft.config.get_plan_cache().clear()

    def _fft(self) -> Any:
        module = fft_module()
        self._has_plans = True
        return module

    def release(self) -> None:
        """Each fresh allocation waits for the device, which would be most of a small call."""
        with cupy.cuda.Device(self.device):
            pool = cupy.get_default_memory_pool()
            if pool.total_bytes() > KEPT_BYTES:
                self._drop_plans()
                pool.free_all_blocks()

    def place(self) -> Hashable:
        return self.device, cupy.cuda.get_current_stream().ptr

    def free_bytes(self) -> int:
        with self.activate():
            cached_bytes = _lender_has.get() or cupy.get_default_memory_pool().free_bytes
            return cupy.cuda.runtime.memGetInfo()[0] + cached_bytes()

    def staging(self) -> _Staging:
        return _Staging(self)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
        try:
            return cupy.empty(shape, dtype)
        except cupy.cuda.memory.OutOfMemoryError:
            needed = math.prod(shape) * dtype.itemsize
            raise MemoryError(f"GPU {self.device} could not allocate {needed:,} bytes") from None

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
        array = self.empty(shape, dtype)
        array.data.memset_async(0, array.nbytes)
        return array

    def upload(self, host: HostArray) -> Native:
        return cupy.asarray(np.ascontiguousarray(host))

    def download(self, array: Native) -> HostArray:
        return array.get()

    def adopt(self, array: Native) -> Native:
        return cupy.asarray(array)

    def in_pairs(self, like: Native) -> AbstractContextManager[OnBoth]:
        return nullcontext(one_after_the_other)

    def dct(self, u: Native, inverse: bool = False) -> Native:
        fft = self._fft()
        transform = fft.idctn if inverse else fft.dctn
        result = transform(u, axes=tuple(range(2, u.ndim)), norm="ortho")
        return result.astype(u.dtype, order="C", copy=False)

    def fft(self, u: Native) -> Native:
        spectrum = self._fft().rfftn(u, axes=tuple(range(2, u.ndim)))
        return spectrum.astype(np.result_type(u.dtype, np.complex64), order="C", copy=False)

    def inverse_fft(self, spectrum: Native, shape: tuple[int, ...]) -> Native:
        axes = tuple(range(2, spectrum.ndim))
        u = self._fft().irfftn(spectrum, shape, axes, overwrite_x=True)
        return u.astype(np.finfo(spectrum.dtype).dtype, order="C", copy=False)
