"""Names used throughout."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np


class Array(Protocol):
    """An array on a back end, NumPy's or CuPy's. The layers above use no more of it than this."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def itemsize(self) -> int: ...
    def __getitem__(self, index: Any, /) -> Array: ...
    def __setitem__(self, index: Any, values: Any, /) -> None: ...
    def __mul__(self, other: Any, /) -> Array: ...
    def astype(self, dtype: Any, *, copy: bool = ...) -> Array: ...
    def clip(self, low: Any, high: Any, /) -> Array: ...
    def copy(self) -> Array: ...
    def reshape(self, shape: Any, /) -> Array: ...


#: An array where its own library is known: inside a back end, or as a user gave it.
Native: TypeAlias = Any
HostArray: TypeAlias = np.ndarray[Any, Any]
#: One float64, or one bool, per image, on the host.
Floats: TypeAlias = np.ndarray[Any, Any]
Flags: TypeAlias = np.ndarray[Any, Any]
#: A slice with explicit bounds for each spatial axis.
Box: TypeAlias = tuple[slice, ...]

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def inside(box: Iterable[slice]) -> tuple[Any, ...]:
    """The index that applies a box to the last axes of an array."""
    return (..., *box)


#: For each spatial axis, a flag for its near end and one for its far end.
Sides: TypeAlias = tuple[tuple[bool, bool], ...]


def cut_sides(window: Box, space: tuple[int, ...]) -> Sides:
    """Where a window ends inside the image."""
    return tuple((part.start > 0, part.stop < n) for part, n in zip(window, space, strict=True))
