"""Choosing a back end."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cache

from gpu_tvden.arrays.checks import warn
from gpu_tvden.backends.cpu import CpuBackend
from gpu_tvden.backends.errors import BackendBrokenError, BackendUnavailableError
from gpu_tvden.backends.host import usable_cores
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import MAIN_TRIAL, Trial

NAMES = ("cuda", "cpu", "numpy")
MOST_COMPILED_AXES = 3
_warned: set[str] = set()


def requested_name(name: str) -> str:
    """Validate the `backend` argument, and apply the environment's default to ``"auto"``."""
    source = "backend"
    if name == "auto":
        source, name = "GPU_TVDEN_BACKEND", os.environ.get("GPU_TVDEN_BACKEND") or "auto"
    if name != "auto" and name not in NAMES:
        raise ValueError(f"{source} is {name!r}; use 'auto', 'cuda', 'cpu' or 'numpy'")
    return name


def open_backend(
    name: str, threads: int | None = None, device: int | None = None, trial: Trial = MAIN_TRIAL
) -> Backend:
    """Make a back end for one call, or raise `BackendUnavailableError` with the reason."""
    if name == "cuda":
        from gpu_tvden.backends.cuda import open_cuda

        return open_cuda(device, trial)
    if name == "cpu":
        return CpuBackend(threads or usable_cores())
    from gpu_tvden.backends.reference import NumpyBackend

    return NumpyBackend()


def warn_of_fallback(name: str, error: Exception) -> None:
    """Once in a process for each kind of cause."""
    if (cause := f"{name} {type(error).__name__}") not in _warned:
        _warned.add(cause)
        warn(
            f"falling back from the {name} back end: {error}. To choose another and silence this, "
            "pass backend= or set GPU_TVDEN_BACKEND",
            RuntimeWarning,
        )


def warn_of_full_gpu(cause: str) -> None:
    warn(f"{cause}, so the other devices do its share", RuntimeWarning)


@cache
def has_gpu() -> bool:
    from gpu_tvden.backends.cuda import open_unchecked

    try:
        open_unchecked(None)
    except BackendUnavailableError as error:
        if isinstance(error, BackendBrokenError):
            warn_of_fallback("cuda", error)
        return False
    return True


@cache
def best_on_host() -> str:
    try:
        open_backend("cpu")
    except BackendUnavailableError as error:
        if isinstance(error, BackendBrokenError):
            warn_of_fallback("cpu", error)
        return "numpy"
    return "cpu"


def _open_gpus(devices: Sequence[int | None], trial: Trial) -> list[Backend]:
    """A GPU that is full is left out, unless all are."""
    opened, full = [], []
    for device in devices:
        try:
            opened.append(open_backend("cuda", device=device, trial=trial))
        except MemoryError as error:
            full.append(str(error))
    if not opened:
        raise MemoryError(full[0])
    for cause in full:
        warn_of_full_gpu(cause)
    return opened


def open_backends(
    name: str,
    threads: int | None = None,
    devices: Sequence[int] | None = None,
    trial: Trial = MAIN_TRIAL,
) -> list[Backend]:
    """One for each device. ``"auto"`` gives the fastest kind that passes the trial there."""
    name = requested_name(name)
    if name == "cuda":
        return _open_gpus(devices or [None], trial)
    if name == "auto":
        try:
            if has_gpu():
                return _open_gpus(devices or [None], trial)
        except (BackendUnavailableError, MemoryError) as error:
            warn_of_fallback("cuda", error)
        name = best_on_host()
    return [open_backend(name, threads)]


def resolve_name(name: str) -> str:
    """The back end that a plain 2-D call would get."""
    return open_backends(name)[0].name


def open_for_four_axes(name: str, threads: int | None) -> Backend:
    """There is no such step on a GPU."""
    if requested_name(name) == "numpy" or best_on_host() == "numpy":
        return open_backend("numpy", threads)
    from gpu_tvden.backends.cpu import CpuBackend
    from gpu_tvden.backends.four_axes import FourAxisBackend

    compiled = open_backend("cpu", threads)
    assert isinstance(compiled, CpuBackend)
    return FourAxisBackend(compiled)
