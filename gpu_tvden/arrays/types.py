"""Names used throughout."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

#: An array on a back end: NumPy or CuPy.
Array: TypeAlias = Any
HostArray: TypeAlias = "np.ndarray[Any, Any]"
#: One float64, or one bool, per image, on the host.
Floats: TypeAlias = "np.ndarray[Any, Any]"
Flags: TypeAlias = "np.ndarray[Any, Any]"
#: A slice with explicit bounds for each spatial axis.
Box: TypeAlias = tuple[slice, ...]

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def inside(box: Iterable[slice]) -> tuple[Any, ...]:
    """The index that applies a box to the last axes of an array."""
    return (..., *box)
