"""Main memory, as the numpy and cpu back ends both use it."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import Native


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores, _QUOTA or cores)


def _read_numbers(path: str) -> list[int]:
    with suppress(OSError, ValueError), open(path) as file:
        return [int(word) for word in file.read().split()]
    return []


def _core_quota() -> int | None:
    limit = _read_numbers("/sys/fs/cgroup/cpu.max")
    return -(-limit[0] // limit[1]) if len(limit) == 2 else None


_QUOTA = _core_quota()


def free_host_bytes() -> int:
    """Memory that can be allocated without swapping, within the container's limit."""
    free = 4 << 30  # where the system does not say
    with suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    with suppress(OSError), open("/proc/meminfo") as file:
        for line in file:
            if line.startswith("MemAvailable:"):
                free = int(line.split()[1]) * 1024
    return min([free, *_read_numbers("/sys/fs/cgroup/memory.max")])


class _NoCopies:
    device: int | None = None

    def sender(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Callable[[Native], Native]:
        return lambda host: host

    def fetcher(self, array: Native) -> Callable[[], Native]:
        return lambda: array


class HostMemory:
    # A chunk of this size stays in the last-level cache from its first pass to its last.
    chunk_values = 1 << 20
    lanes = 1

    def activate(self) -> AbstractContextManager[object]:
        # Overflow goes on quietly, as in compiled code. Solvers detect it and say what it means.
        return np.errstate(all="ignore")

    def free_bytes(self) -> int:
        return free_host_bytes()

    def staging(self) -> _NoCopies:
        return _NoCopies()

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
        return np.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Native:
        return np.zeros(shape, dtype)

    def upload(self, host: Native) -> Native:
        return np.ascontiguousarray(host)

    def download(self, array: Native) -> Native:
        return array

    def adopt(self, array: Native) -> Native:
        return to_host(array)

    def upload_sparse(self, matrix: Any) -> Any:
        return matrix

    # SciPy's own threads are not used: their split changes the last bits.
    def dct(self, u: Native, inverse: bool = False) -> Native:
        from scipy import fft

        transform = fft.idctn if inverse else fft.dctn
        return transform(u, axes=tuple(range(2, u.ndim)), norm="ortho")

    def fft_filter(self, u: Native, spectrum: Native) -> Native:
        from scipy import fft

        axes = tuple(range(2, u.ndim))
        return fft.irfftn(fft.rfftn(u, axes=axes) * spectrum, u.shape[2:], axes=axes)
