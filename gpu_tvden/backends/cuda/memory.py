"""A GPU's memory, and the copies to and from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np

from gpu_tvden.arrays.types import HostArray, Native


class _Copy(NamedTuple):
    stream: Any
    destination: Native
    #: Kept alive until the copy is done.
    origin: Native

    def result(self) -> Native:
        self.stream.synchronize()
        return self.destination


class _Lane:
    """Copies in one direction, on a stream of their own, through two pinned buffers in turn."""

    def __init__(self) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._buffers: list[HostArray | None] = [None, None]
        self.last: _Copy | None = None

    def buffer(self, like: Native) -> HostArray:
        self._buffers.reverse()
        if self._buffers[0] is None or self._buffers[0].size < like.nbytes:
            self._buffers[0] = cupyx.empty_pinned((like.nbytes,), np.uint8)
        # The pool hands out memory that kernels on the current stream may still be using.
        cupy.cuda.get_current_stream().synchronize()
        return self._buffers[0][: like.nbytes].view(like.dtype).reshape(like.shape)  # type: ignore[index]

    def __del__(self) -> None:
        # After an error a copy may be under way, and its memory must outlive it.
        if self.__dict__.get("last"):
            self.stream.synchronize()


class _Staging:
    def __init__(self) -> None:
        self._in, self._out = _Lane(), _Lane()

    def send(self, host: HostArray) -> _Copy:
        device = cupy.empty(host.shape, host.dtype)
        pinned = self._in.buffer(host)
        pinned[...] = host
        device.set(pinned, stream=self._in.stream)
        self._in.last = _Copy(self._in.stream, device, pinned)
        return self._in.last

    def fetch(self, array: Native) -> _Copy:
        pinned = self._out.buffer(array)
        array.get(stream=self._out.stream, out=pinned, blocking=False)
        self._out.last = _Copy(self._out.stream, pinned, array)
        return self._out.last


class DeviceMemory:
    # Enough blocks to fill any GPU, while still leaving chunks to overlap with their transfer.
    chunk_values = 1 << 26

    def __init__(self, device: int) -> None:
        self.device = device

    @contextmanager
    def activate(self) -> Iterator[None]:
        with cupy.cuda.Device(self.device), np.errstate(all="ignore"):
            yield

    def free_bytes(self) -> int:
        with self.activate():
            return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def staging(self) -> _Staging:
        return _Staging()

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
        try:
            return cupy.empty(shape, dtype)
        except cupy.cuda.memory.OutOfMemoryError:
            needed = math.prod(shape) * dtype.itemsize
            raise MemoryError(f"GPU {self.device} could not allocate {needed:,} bytes") from None

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
        array = self.empty(shape, dtype)
        array.fill(0)
        return array

    def upload(self, host: HostArray) -> Native:
        return cupy.asarray(np.ascontiguousarray(host))

    def download(self, array: Native) -> HostArray:
        return array.get()

    def upload_sparse(self, matrix: Any) -> Any:
        from cupyx.scipy import sparse

        return sparse.csr_matrix(matrix)

    def dct(self, u: Native, inverse: bool = False) -> Native:
        from cupyx.scipy import fft

        transform = fft.idctn if inverse else fft.dctn
        result = transform(u, axes=tuple(range(2, u.ndim)), norm="ortho")
        return result.astype(u.dtype, order="C", copy=False)

    def fft_filter(self, u: Native, spectrum: Native) -> Native:
        from cupyx.scipy import fft

        axes = tuple(range(2, u.ndim))
        result = fft.irfftn(fft.rfftn(u, axes=axes) * spectrum, s=u.shape[2:], axes=axes)
        return result.astype(u.dtype, order="C", copy=False)
