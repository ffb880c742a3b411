"""The cuda back end: ``kernels/cuda``, compiled by NVRTC and launched through CuPy."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

from gpu_tvden.backends.cuda import libraries
from gpu_tvden.backends.cuda.tiling import stand_in
from gpu_tvden.backends.errors import BackendBrokenError, BackendUnavailableError
from gpu_tvden.backends.records import Trial

if TYPE_CHECKING:
    from gpu_tvden.backends.cuda.backend import CudaBackend

_NOT_INITIALISED, _NO_DEVICE = 3, 100  # statuses of the runtime


def _unusable(message: str, has_gpu: bool) -> BackendUnavailableError:
    return BackendBrokenError(message) if has_gpu else BackendUnavailableError(message)


def device_count() -> int:
    """How many GPUs there are: at least one, or an error that says what is missing."""
    try:
        import cupy
    except Exception as error:  # a broken installation raises more than ImportError
        message = f"the cuda back end needs CuPy: {libraries.INSTALL}. Importing it failed with: "
        raise _unusable(message + str(error), libraries.has_nvidia_driver()) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        cupy.cuda.runtime.getDevice()  # a forked child may still remember the count
    except RuntimeError as error:
        if getattr(error, "status", 0) == _NOT_INITIALISED:
            raise BackendBrokenError(
                "CUDA cannot start in this process. It never can after a fork, so start workers "
                f"with multiprocessing's 'spawn' method ({error})"
            ) from error
        message = f"CuPy is installed, but found no NVIDIA driver or GPU that it can use: {error}"
        has_gpu = libraries.has_nvidia_driver() and getattr(error, "status", 0) != _NO_DEVICE
        raise _unusable(message, has_gpu) from error
    if count == 0:
        raise BackendUnavailableError("CuPy is installed, but there is no CUDA device")
    return count


def open_unchecked(device: int | None) -> CudaBackend:
    count = device_count()
    if device is not None and device >= count:
        raise ValueError(f"devices names GPU {device}, but there are only {count}")
    if fault := libraries.nvrtc_fault():
        raise BackendBrokenError(fault)
    import cupy

    from gpu_tvden.backends.cuda.backend import CudaBackend

    return CudaBackend(cupy.cuda.runtime.getDevice() if device is None else device)


@cache
def _first_use_fault(device: int, trial: Trial) -> str | None:
    """A lack of memory may pass, so it is raised and not remembered."""
    from gpu_tvden.backends import selftest

    backend = open_unchecked(device)
    try:
        difference = selftest.difference(backend, *trial)
    except MemoryError:
        raise
    except Exception as error:
        cause = libraries.architecture_fault(device) or libraries.header_fault() or error
        return f"the CUDA kernels failed to compile or run on GPU {device}: {cause}"
    if not difference <= selftest.LIMITS[trial.dtype.itemsize]:
        return f"the CUDA kernels on GPU {device} differ from NumPy by {difference:.2g}"
    return None


def open_cuda(device: int | None, trial: Trial) -> CudaBackend:
    backend = open_unchecked(device)
    shape, channels = stand_in(trial.shape, trial.channels)
    if fault := _first_use_fault(backend.device, trial._replace(shape=shape, channels=channels)):
        raise BackendBrokenError(f"{fault}. Run `gpu-tvden selftest`, and report its output")
    return backend
