"""One value per image: an array for a batch, and a Python number for a single image.

NumPy takes microseconds for one value, and ten times that once a kernel has emptied the caches. So
the code that runs on every call takes either form, and the operations that differ are here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray

PerImage: TypeAlias = Any


def per_image(values: HostArray) -> PerImage:
    """From an array that starts with the image."""
    return values.item() if len(values) == 1 else values


def as_array(values: PerImage) -> HostArray:
    """The inverse of `per_image`, as a contiguous array."""
    return np.array(values, ndmin=1)


def per_image_columns(table: HostArray) -> list[PerImage]:
    """From a table with a row for each image."""
    return table.tolist()[0] if len(table) == 1 else list(table.T)


def per_image_rows(columns: Sequence[PerImage]) -> Floats:
    """A table with a row for each image. The columns are all of one form."""
    is_batch = type(columns[0]) is np.ndarray
    return np.stack(columns, axis=1, dtype=float) if is_batch else np.array([columns], float)


def for_each_image(value: float, images: int) -> PerImage:
    return value if images == 1 else np.full(images, value)


def lesser(a: PerImage, b: PerImage) -> PerImage:
    """NaN in `b` loses."""
    return np.fmin(a, b) if type(b) is np.ndarray else min(a, b)


def greater(a: PerImage, b: PerImage) -> PerImage:
    return np.fmax(a, b) if type(b) is np.ndarray else max(a, b)


def root(x: PerImage) -> PerImage:
    return math.sqrt(x) if type(x) is float and x >= 0 else np.sqrt(x)


def mantissa(x: PerImage) -> PerImage:
    return (np.frexp if type(x) is np.ndarray else math.frexp)(x)[0]


def quotient(a: PerImage, b: PerImage) -> PerImage:
    """For a `b` that may be 0, where Python would raise."""
    return a / b if type(b) is float and b else np.divide(a, b)


def negated(flags: PerImage) -> PerImage:
    return ~flags if type(flags) is np.ndarray else not flags


def any_of(flags: PerImage) -> bool:
    return bool(flags.any() if type(flags) is np.ndarray else flags)


def updated(live: PerImage, fresh: Any, old: Any) -> Any:
    """`fresh` where an image is `live`. Both end with the image. A single image always is."""
    return np.where(live, fresh, old) if type(live) is np.ndarray else fresh


def first_true(conditions: Sequence[PerImage], images: int) -> PerImage:
    """The place of the first condition that holds, or their count if none does."""
    if images == 1:
        return next((place for place, holds in enumerate(conditions) if holds), len(conditions))
    every = [np.broadcast_to(holds, images) for holds in conditions]
    return np.select(every, list(range(len(conditions))), len(conditions))


def where(flags: PerImage, chosen: PerImage, other: PerImage) -> PerImage:
    if type(flags) is np.ndarray:
        return np.where(flags, chosen, other)
    return chosen if flags else other
