"""The ``info`` and ``selftest`` commands."""

from __future__ import annotations

import platform
import warnings
from contextlib import suppress

import numpy as np

from gpu_tvden import __version__
from gpu_tvden.backends import NAMES, open_backend, resolve_name
from gpu_tvden.backends.cpu import load_kernels
from gpu_tvden.backends.cuda import device_count, libraries, open_unchecked
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.backends.host import usable_cores
from gpu_tvden.backends.selftest import compare_all

_KERNELS = "the largest relative difference from NumPy"


def describe(name: str) -> str:
    open_backend(name)
    if name == "cpu":
        return f"instruction set {load_kernels()[0]}, {usable_cores()} threads"
    if name == "numpy":
        return f"NumPy {np.__version__}"
    import cupy

    runtime = cupy.cuda.runtime
    devices = map(runtime.getDeviceProperties, range(device_count()))
    names = (f"{d['name'].decode()} (sm_{d['major']}{d['minor']})" for d in devices)
    return f"CuPy {cupy.__version__}, driver {runtime.driverGetVersion()}, {', '.join(names)}"


def _missing_from_cuda() -> list[str]:
    with suppress(Exception):  # with no CuPy, the line above these has said so
        import cupy  # noqa: F401

        return libraries.faults()
    return []


def info() -> int:
    print(f"gpu_tvden {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for name in NAMES:
        try:
            text = describe(name)
        except (BackendUnavailableError, MemoryError) as error:
            text = f"unavailable: {error}"
        print(f"{name:8}{text}")
        for fault in _missing_from_cuda() if name == "cuda" else ():
            if fault not in text:
                print(f"{'':8}{fault}")
    with warnings.catch_warnings(action="ignore"):  # the reason for a fallback is above
        print(f"default {resolve_name('auto')}")
    return 0


def _show(title: str, verdicts: dict[str, str]) -> list[str]:
    print(f"\n{title}")
    for case, verdict in verdicts.items():
        print(f"  {case:30}{verdict}", flush=True)
    return list(verdicts.values())


def _test_gpus() -> list[str]:
    backends = [open_unchecked(device) for device in range(device_count())]
    from gpu_tvden.cli import gpu_checks

    verdicts = []
    for backend in backends:
        verdicts += _show(f"cuda {backend.device}: {_KERNELS}", compare_all(backend))
    verdicts += _show("cuda: the RMS difference from NumPy", gpu_checks.whole_calls(len(backends)))
    if not any(verdict.startswith("FAILED") for verdict in verdicts):
        print("\ncuda 0: batches of float32 images")
        try:
            for line in gpu_checks.timings():
                print(f"  {line}", flush=True)
        except MemoryError as error:
            print(f"  not timed: {error}")
    return verdicts


def selftest(only: str | None) -> int:
    info()
    verdicts: list[str] = []
    for name in [only] if only else NAMES[:-1]:
        try:
            if name == "cuda":
                verdicts += _test_gpus()
            else:
                verdicts += _show(f"cpu 0: {_KERNELS}", compare_all(open_backend(name)))
        except BackendUnavailableError:
            print(f"\n{name}: not tested, since it is unavailable")
    failed = sum(verdict.startswith("FAILED") for verdict in verdicts)
    print(f"\n{len(verdicts) - failed} agree with NumPy, {failed} do not")
    return int(failed > 0 or not verdicts)
