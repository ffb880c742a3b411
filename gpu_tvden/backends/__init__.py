"""Choosing a back end."""

from __future__ import annotations

import os
from functools import cache

from gpu_tvden.arrays.checks import warn
from gpu_tvden.backends.cpu import CpuBackend
from gpu_tvden.backends.errors import BackendBrokenError, BackendUnavailableError
from gpu_tvden.backends.host import usable_cores
from gpu_tvden.backends.protocol import Backend

NAMES = ("cuda", "cpu", "numpy")
MOST_COMPILED_AXES = 3


def open_backend(name: str, threads: int | None = None, device: int | None = None) -> Backend:
    """Make a back end for one call, or raise `BackendUnavailableError` with the reason."""
    if name == "cuda":
        from gpu_tvden.backends.cuda import open_cuda

        return open_cuda(device)
    if name == "cpu":
        return CpuBackend(threads or usable_cores())
    from gpu_tvden.backends.reference import NumpyBackend

    return NumpyBackend()


@cache
def first_working() -> str:
    """The name of the fastest back end that runs here."""
    for name in NAMES[:-1]:
        try:
            open_backend(name)
        except BackendBrokenError as error:
            warn(f"falling back from the {name} back end: {error}", RuntimeWarning)
        except BackendUnavailableError:
            pass
        else:
            return name
    return NAMES[-1]


def resolve_name(name: str) -> str:
    """Validate the `backend` argument, and apply the environment's default to ``"auto"``."""
    source = "backend"
    if name == "auto":
        source, name = "GPU_TVDEN_BACKEND", os.environ.get("GPU_TVDEN_BACKEND") or "auto"
    if name == "auto":
        return first_working()
    if name not in NAMES:
        raise ValueError(f"{source} is {name!r}; use 'auto', 'cuda', 'cpu' or 'numpy'")
    return name
