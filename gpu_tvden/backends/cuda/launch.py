"""The one place that launches a kernel. CuPy checks no arguments, so this checks them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import cupy
import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.backends.cuda import kernels
from gpu_tvden.backends.cuda.kernels import THREADS, WARP, Kernel
from gpu_tvden.backends.launching import Call

_MOST_BLOCKS = 2**31 - 1
_GRID = np.dtype([("integers", np.int64, 13), ("inverse_spacing", np.float64, 3)], align=True)
_DTYPES: dict[str, np.dtype[Any]] = {
    "float": np.dtype(np.float32),
    "double": np.dtype(np.float64),
    "int": np.dtype(np.int32),
    "Index": np.dtype(np.int64),
    "bool": np.dtype(np.bool_),
    "unsigned char": np.dtype(np.uint8),
    "Tiling": np.dtype(np.uint8),
    "Instruction": np.dtype(np.uint8),
}
#: Stands for the number of the step, among the arguments of a `Launch`.
STEP = object()
#: Each is told of every launch, and of its number of blocks.
watchers: list[Callable[[Launch, int], None]] = []


def whole_warps(threads: int) -> int:
    """The size of a block that has work for this many threads."""
    return min(THREADS, -(-threads // WARP) * WARP)


@cache
def _function(kernel: Kernel, device: int) -> Any:
    module = cupy.RawModule(code=kernels.source(kernel), options=kernels.OPTIONS)
    return module.get_function(kernel.name).kernel


@lru_cache(maxsize=1024)
def _grid_of(packed: bytes) -> HostArray:
    return np.frombuffer(packed, _GRID).copy()


def _as_grid(value: Any) -> HostArray:
    if not isinstance(value, bytes) or len(value) != _GRID.itemsize:
        raise TypeError("it is not a packed grid")
    return _grid_of(value)


def _as_number(dtype: np.dtype[Any], value: Any) -> Any:
    if value is STEP and dtype == np.int32:
        return value
    if type(value) is not (float if dtype.kind == "f" else int):
        raise TypeError(f"it is a {type(value).__name__}")
    if dtype.kind == "i" and int(value).bit_length() >= 8 * dtype.itemsize:
        raise TypeError(f"{value} does not fit")
    return dtype.type(value)


def _as_pointer(dtype: np.dtype[Any], device: int, value: Any) -> Any:
    if not isinstance(value, cupy.ndarray):
        raise TypeError(f"it is a {type(value).__name__}, not a device array")
    if value.dtype != dtype:
        raise TypeError(f"it holds {value.dtype}")
    if not value._c_contiguous:  # `flags` takes several times as long
        raise TypeError("it is not contiguous")
    if value.data.device_id != device:
        raise TypeError(f"it is on device {value.data.device_id}, not {device}")
    return value


@cache
def _converter(declared: str, device: int) -> Callable[[Any], Any]:
    if declared == "Grid":
        return _as_grid
    declared = declared.removesuffix(" __restrict__")
    dtype = _DTYPES[declared.removeprefix("const ").removesuffix("*")]
    if declared.endswith("*"):
        return partial(_as_pointer, dtype, device)
    return partial(_as_number, dtype)


def as_word(declared: str, value: Any, device: int) -> bytes:
    """Check an argument of this C++ type, and return it in eight bytes."""
    checked = _converter(declared, device)(value)
    word = np.uint64(checked.data.ptr) if declared.endswith("*") else checked
    return bytes(word.tobytes().ljust(8, b"\0"))


class Launch:
    """A kernel and its arguments, which are checked once for a whole run of steps."""

    #: For the watchers: the blocks that would visit all of its arrays, and the steps that it takes.
    all_blocks, steps = 0, 1.0
    #: The operations of a resident program. This also keeps their arrays alive.
    calls: Sequence[Call] = ()

    def __init__(self, kernel: Kernel, device: int, threads: int, *args: Any) -> None:
        if len(args) != (count := len(kernel.parameters)):
            raise TypeError(f"{kernel.name} takes {count} arguments, not {len(args)}")
        self.kernel, self.threads, self._step_place = kernel, threads, None
        self.arguments: list[Any] = []
        for place, (declared, value) in enumerate(zip(kernel.parameters, args, strict=True)):
            if value is STEP:
                self._step_place = place
            try:
                self.arguments.append(_converter(declared, device)(value))
            except TypeError as error:
                raise TypeError(
                    f"argument {place} of {kernel.name} must be {declared}, but {error}"
                ) from None
        self._function = _function(kernel, device)

    def __call__(self, blocks: int, step: int = 0) -> None:
        """Queue it on the current stream."""
        if not 0 < blocks <= _MOST_BLOCKS:
            raise ValueError(f"{self.kernel.name} cannot run {blocks} blocks")
        if self._step_place is not None:
            self.arguments[self._step_place] = np.int32(step)
        self._function((blocks,), (self.threads,), tuple(self.arguments))
        for watch in watchers:
            watch(self, blocks)
