"""How both compiled back ends call an operation: at once, or as part of a recorded program."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends.records import Grid, Program

_GRID_STRUCT = struct.Struct("=13q3d")
NO_TOTALS = np.empty((0, 0))


def pack_grid(grid: Grid, channels: int, reach: int = 1) -> bytes:
    """The bytes of ``struct Grid`` in ``site.cuh``."""
    box = tuple([(part.start, part.stop) for part in grid.box]) if grid.box else None
    return _pack(grid.images, channels, grid.shape, grid.spacing, box, reach)


def channels_in(packed: bytes) -> int:
    return _GRID_STRUCT.unpack(packed)[1]


@lru_cache(maxsize=1024)
def _pack(
    images: int,
    channels: int,
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    box: tuple[tuple[int, int], ...] | None,
    reach: int,
) -> bytes:
    missing = 3 - len(shape)
    begin, end = zip(*((0, 1),) * missing, *(box or ((0, n) for n in shape)), strict=True)
    inverse = (1 / h for h in (1.0,) * missing + spacing)
    size = (1,) * missing + shape
    return _GRID_STRUCT.pack(images, channels, missing, *size, *begin, *end, reach, *inverse)


class Call(NamedTuple):
    """An operation of ``kernels/math`` with its arguments. It keeps their arrays alive."""

    name: str
    dtype: np.dtype[Any]
    grid: Grid
    packed: bytes
    arguments: tuple[Any, ...]
    #: (image, total) in float64 on the back end, or None if the totals are not wanted.
    sums: Native | None = None


_recording: ContextVar[list[Call] | None] = ContextVar("recording", default=None)


class Launcher(ABC):
    """Base class for a back end that runs the operations of ``kernels/math``."""

    @abstractmethod
    def run(self, call: Call) -> None:
        """Start one operation, without waiting for a device."""

    @abstractmethod
    def measure(self, call: Call, totals: int) -> Floats:
        """Run one operation, and return its `totals` for each image on the host."""

    @abstractmethod
    def program(self, calls: list[Call]) -> Program:
        """Bind the arguments of several operations on the same images."""

    @abstractmethod
    def upload(self, host: HostArray) -> Native: ...

    @abstractmethod
    def download(self, array: Native) -> HostArray: ...

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native: ...

    def record(self, work: Callable[[], object]) -> Program:
        calls: list[Call] = []
        token = _recording.set(calls)
        try:
            work()
        finally:
            _recording.reset(token)
        return self.program(calls)

    def submit(self, call: Call) -> None:
        """Run an operation, or add it to the program that is being recorded."""
        calls = _recording.get()
        if calls is None:
            self.run(call)
        else:
            calls.append(call)

    def launch(
        self, name: str, dtype: np.dtype[Any], grid: Grid, packed: bytes, totals: int, *args: Any
    ) -> Floats:
        """Submit an operation, or wait for its `totals` if it has any."""
        call = Call(name, dtype, grid, packed, args)
        if not totals:
            self.submit(call)
            return NO_TOTALS
        assert _recording.get() is None, "a program cannot wait for totals"
        return self.measure(call, totals)

    def _run(self, name: str, grid: Grid, values: Native, *args: Any, totals: int = 0) -> Floats:
        packed = pack_grid(grid, values.shape[1])
        return self.launch(name, values.dtype, grid, packed, totals, *args)

    def _run_flat(self, name: str, grid: Grid, like: Native, *args: Any, totals: int = 0) -> Floats:
        line = Grid(grid.images, (like.size // grid.images,), (1.0,), grid.active)
        return self.launch(name, like.dtype, line, pack_grid(line, 1, reach=0), totals, *args)
