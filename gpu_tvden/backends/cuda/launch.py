"""The one place that launches a kernel. CuPy checks no arguments, so this checks them all."""

from __future__ import annotations

from functools import cache
from typing import Any

import cupy
import numpy as np

from gpu_tvden.backends.cuda import kernels
from gpu_tvden.backends.cuda.kernels import THREADS, WARP, Kernel

_MOST_BLOCKS = 2**31 - 1
_GRID = np.dtype([("integers", np.int64, 13), ("inverse_spacing", np.float64, 3)], align=True)
_DTYPES: dict[str, np.dtype[Any]] = {
    "float": np.dtype(np.float32),
    "double": np.dtype(np.float64),
    "int": np.dtype(np.int32),
    "Index": np.dtype(np.int64),
    "bool": np.dtype(np.bool_),
    "unsigned char": np.dtype(np.uint8),
}


def whole_warps(threads: int) -> int:
    """The size of a block that has work for this many threads."""
    return min(THREADS, -(-threads // WARP) * WARP)


@cache
def _function(kernel: Kernel, device: int) -> Any:
    module = cupy.RawModule(code=kernels.source(kernel), options=kernels.OPTIONS)
    return module.get_function(kernel.name)


def _converted(declared: str, value: Any, device: int) -> Any:
    if declared == "Grid":
        if not isinstance(value, bytes) or len(value) != _GRID.itemsize:
            raise TypeError("it is not a packed grid")
        return np.frombuffer(value, _GRID).copy()
    declared = declared.removesuffix(" __restrict__")
    dtype = _DTYPES[declared.removeprefix("const ").removesuffix("*")]
    if not declared.endswith("*"):
        if type(value) is not (float if dtype.kind == "f" else int):
            raise TypeError(f"it is a {type(value).__name__}")
        if dtype.kind == "i" and not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
            raise TypeError(f"{value} does not fit")
        return dtype.type(value)
    if not isinstance(value, cupy.ndarray):
        raise TypeError(f"it is a {type(value).__name__}, not a device array")
    if value.dtype != dtype:
        raise TypeError(f"it holds {value.dtype}")
    if not value.flags.c_contiguous:
        raise TypeError("it is not contiguous")
    if value.device.id != device:
        raise TypeError(f"it is on device {value.device.id}, not {device}")
    return value


def launch(kernel: Kernel, device: int, blocks: int, threads: tuple[int, ...], *args: Any) -> None:
    """Queue a kernel on the current stream."""
    if len(args) != len(kernel.parameters):
        raise TypeError(f"{kernel.name} takes {len(kernel.parameters)} arguments, not {len(args)}")
    if not 0 < blocks <= _MOST_BLOCKS:
        raise ValueError(f"{kernel.name} cannot run {blocks} blocks")
    converted = []
    for place, (declared, value) in enumerate(zip(kernel.parameters, args, strict=True)):
        try:
            converted.append(_converted(declared, value, device))
        except TypeError as error:
            raise TypeError(
                f"argument {place} of {kernel.name} must be {declared}, but {error}"
            ) from None
    _function(kernel, device)((blocks,), threads, tuple(converted))
