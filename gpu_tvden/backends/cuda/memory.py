"""A GPU's memory, and the copies to and from it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends.cuda import libraries
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.backends.protocol import OnBoth, one_after_the_other

_OUT_OF_MEMORY = 2  # the status of the runtime, and of the driver


class _Lane(threading.local):
    """Each thread's copies have a stream and a pinned buffer of their own."""

    stream: Any = None
    _buffer: HostArray | None = None

    def prepare(self, like: Native, ready: Any) -> HostArray:
        """The buffer for a copy that may start once the event is `ready`."""
        if self.stream is None:
            self.stream = cupy.cuda.Stream(non_blocking=True)
        if self._buffer is None or self._buffer.size < like.nbytes:
            self._buffer = cupyx.empty_pinned((like.nbytes,), np.uint8)
        self.stream.wait_event(ready)
        return self._buffer[: like.nbytes].view(like.dtype).reshape(like.shape)


class _Staging:
    def __init__(self, memory: DeviceMemory) -> None:
        self.device: int | None = memory.device
        self._memory, self._lane = memory, _Lane()

    def sender(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Callable[[HostArray], Native]:
        array, lane = self._memory.empty(shape, dtype), self._lane
        # The pool hands out memory that kernels on the current stream may still be using.
        unused = cupy.cuda.get_current_stream().record()

        def send(host: HostArray) -> Native:
            with self._memory.activate():
                pinned = lane.prepare(array, unused)
                pinned[...] = host
                array.set(pinned, stream=lane.stream)
                lane.stream.synchronize()
            return array

        return send

    def fetcher(self, array: Native) -> Callable[[], HostArray]:
        computed, lane = cupy.cuda.get_current_stream().record(), self._lane

        def fetch() -> HostArray:
            with self._memory.activate():
                return array.get(stream=lane.stream, out=lane.prepare(array, computed))

        return fetch


class _Csr(NamedTuple):
    """CuPy's own would load cuSPARSE, which no kernel here needs."""

    shape: tuple[int, int]
    indptr: Native
    indices: Native
    data: Native


def fft_module() -> Any:
    if fault := libraries.cufft_fault():
        raise BackendUnavailableError(fault)
    from cupyx.scipy import fft

    return fft


class DeviceMemory:
    # Enough blocks to fill any GPU, while still leaving chunks to overlap with their transfer.
    chunk_values = 1 << 26
    # One chunk is read or written, while another crosses the bus.
    lanes = 2

    def __init__(self, device: int) -> None:
        self.device = device

    @contextmanager
    def activate(self) -> Iterator[None]:
        try:
            with cupy.cuda.Device(self.device), np.errstate(all="ignore"):
                yield
        except RuntimeError as error:  # a full GPU has no room for a context or a module either
            if getattr(error, "status", None) != _OUT_OF_MEMORY:
                raise
            raise MemoryError(f"GPU {self.device} is out of memory") from None

    def place(self) -> Hashable:
        return self.device, cupy.cuda.get_current_stream().ptr

    def free_bytes(self) -> int:
        with self.activate():
            return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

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

    def upload_sparse(self, matrix: Any) -> Any:
        return _Csr(matrix.shape, *map(self.upload, (matrix.indptr, matrix.indices, matrix.data)))

    def in_pairs(self, like: Native) -> AbstractContextManager[OnBoth]:
        return nullcontext(one_after_the_other)

    def dct(self, u: Native, inverse: bool = False) -> Native:
        fft = fft_module()
        transform = fft.idctn if inverse else fft.dctn
        result = transform(u, axes=tuple(range(2, u.ndim)), norm="ortho")
        return result.astype(u.dtype, order="C", copy=False)

    def fft(self, u: Native) -> Native:
        spectrum = fft_module().rfftn(u, axes=tuple(range(2, u.ndim)))
        return spectrum.astype(np.result_type(u.dtype, np.complex64), order="C", copy=False)

    def inverse_fft(self, spectrum: Native, shape: tuple[int, ...]) -> Native:
        axes = tuple(range(2, spectrum.ndim))
        u = fft_module().irfftn(spectrum, shape, axes, overwrite_x=True)
        return u.astype(np.finfo(spectrum.dtype).dtype, order="C", copy=False)
