"""The ``info`` and ``selftest`` commands."""

from __future__ import annotations

import platform

import numpy as np

from gpu_tvden import __version__
from gpu_tvden.backends import NAMES, open_backend, resolve_name
from gpu_tvden.backends.cpu import load_kernels
from gpu_tvden.backends.cuda import device_count, open_unchecked
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.backends.host import usable_cores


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


def info() -> int:
    print(f"gpu_tvden {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for name in NAMES:
        try:
            print(f"{name:8}{describe(name)}")
        except BackendUnavailableError as error:
            print(f"{name:8}unavailable: {error}")
    print(f"default {resolve_name('auto')}")
    return 0


def selftest(only: str | None) -> int:
    from gpu_tvden.backends.selftest import compare_all

    info()
    verdicts: list[str] = []
    for name in [only] if only else NAMES[:-1]:
        try:
            backends = (
                [open_backend(name)]
                if name == "cpu"
                else map(open_unchecked, range(device_count()))
            )
        except BackendUnavailableError:
            print(f"\n{name}: not tested, since it is unavailable")
            continue
        for number, backend in enumerate(backends):
            print(f"\n{name} {number}: the largest relative difference from NumPy", flush=True)
            for case, verdict in compare_all(backend).items():
                print(f"  {case:30}{verdict}")
                verdicts.append(verdict)
    failed = sum(verdict.startswith("FAILED") for verdict in verdicts)
    print(f"\n{len(verdicts) - failed} agree with NumPy, {failed} do not")
    return int(failed > 0 or not verdicts)
