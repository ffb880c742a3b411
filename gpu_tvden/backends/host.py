"""Main memory, as the numpy and cpu back ends both use it."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np

from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import Native
from gpu_tvden.backends.records import OnBoth, Pair, one_after_the_other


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
# For versions 2 and 1: the limit, the usage, and how the statistics of a whole group begin.
_CGROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.current", ""),
    (
        "/sys/fs/cgroup/memory/memory.limit_in_bytes",
        "/sys/fs/cgroup/memory/memory.usage_in_bytes",
        "total_",
    ),
)
# With less, waking a thread takes longer than its share of a transform.
_BYTES_FOR_A_THREAD = 1 << 16


def _free_in_cgroup(limit_file: str, usage_file: str, prefix: str) -> int | None:
    """The limit less what is in use. Cached files count as free, since they make way."""
    if not (limit := _read_numbers(limit_file)):
        return None
    used = sum(_read_numbers(usage_file))
    with suppress(OSError), open(os.path.join(os.path.dirname(limit_file), "memory.stat")) as file:
        for name, size in map(str.split, file):
            if name in (prefix + "active_file", prefix + "inactive_file"):
                used -= int(size)
    return max(limit[0] - max(used, 0), 1)


def free_host_bytes() -> int:
    """Memory that can be allocated without swapping, within the container's limit."""
    free = 4 << 30  # where the system does not say
    with suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    with suppress(OSError), open("/proc/meminfo") as file:
        for line in file:
            if line.startswith("MemAvailable:"):
                free = int(line.split()[1]) * 1024
    return min([free, *filter(None, (_free_in_cgroup(*files) for files in _CGROUPS))])


class HostMemory:
    # A chunk of this size stays in the last-level cache from its first pass to its last.
    chunk_values = least_chunk_values = 1 << 20
    lanes = 1
    is_slow_in_float64, longest_signal = False, float("inf")
    threads = 1

    def activate(self) -> AbstractContextManager[object]:
        # Overflow goes on quietly, as in compiled code. Solvers detect it and say what it means.
        return np.errstate(all="ignore")

    def place(self) -> Hashable:
        return type(self).__name__, self.threads

    def free_bytes(self) -> int:
        return free_host_bytes()

    def release(self) -> None:
        pass

    def staging(self) -> None:
        return None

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

    @contextmanager
    def in_pairs(self, like: Native) -> Iterator[OnBoth]:
        if self.threads < 2 or like.nbytes < _BYTES_FOR_A_THREAD:
            yield one_after_the_other
            return
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(1) as pool:

            def on_both(transform: Callable[[Native], Native], pair: Pair) -> Pair:
                waiting = pool.submit(transform, pair[0])
                second = transform(pair[1])
                return waiting.result(), second

            yield on_both

    def _fft_options(self, array: Native) -> dict[str, Any]:
        """Two transforms usually run at once. SciPy's threads are slow to wake."""
        workers = min(self.threads // 2, array.nbytes // (16 * _BYTES_FOR_A_THREAD))
        return {"axes": tuple(range(2, array.ndim)), "workers": max(workers, 1)}

    def dct(self, u: Native, inverse: bool = False) -> Native:
        from scipy import fft

        transform = fft.idctn if inverse else fft.dctn
        return transform(u, norm="ortho", **self._fft_options(u))

    def fft(self, u: Native) -> Native:
        from scipy import fft

        return fft.rfftn(u, **self._fft_options(u))

    def inverse_fft(self, spectrum: Native, shape: tuple[int, ...]) -> Native:
        from scipy import fft

        return fft.irfftn(spectrum, shape, overwrite_x=True, **self._fft_options(spectrum))
