"""One cache for all tables that depend on a shape, limited by its bytes.

A limit on their number would let a few long axes hold any amount of memory after a call.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_MOST_BYTES = 8e6
# What an entry costs beside its arrays.
_OVERHEAD = 1000
_Arguments = ParamSpec("_Arguments")
_Tables = TypeVar("_Tables")

_lock = threading.Lock()
#: The tables and their bytes, oldest first.
_entries: dict[Hashable, tuple[Any, int]] = {}


def _bytes_of(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes_of, value))
    return len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0)


def _keep(key: Hashable, tables: Any) -> None:
    if (size := _bytes_of((key, tables)) + _OVERHEAD) > _MOST_BYTES:
        return
    with _lock:
        _entries[key] = tables, size
        excess = sum(size for _, size in _entries.values()) - _MOST_BYTES
        while excess > 0:
            excess -= _entries.pop(next(iter(_entries)))[1]


def cached_tables(make: Callable[_Arguments, _Tables]) -> Callable[_Arguments, _Tables]:
    """Cache a function that returns an array, or tuples of them. Callers must not change those."""

    @wraps(make)
    def cached(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Tables:
        key = make, arguments, tuple(keywords.items())
        if entry := _entries.get(key):
            return entry[0]
        tables = make(*arguments, **keywords)
        _keep(key, tables)
        return tables

    return cached
