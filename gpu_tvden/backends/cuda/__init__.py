"""The cuda back end: ``kernels/cuda``, compiled by NVRTC and launched through CuPy."""

from __future__ import annotations

from functools import cache

from gpu_tvden.backends.errors import BackendBrokenError, BackendUnavailableError
from gpu_tvden.backends.protocol import Backend


def device_count() -> int:
    """How many GPUs there are: at least one, or an error that says what is missing."""
    try:
        import cupy
    except Exception as error:  # a broken installation raises more than ImportError
        raise BackendUnavailableError(
            "the cuda back end needs CuPy: install gpu_tvden's cuda12 or cuda13 extra, to match "
            f"your driver. Importing it failed with: {error}"
        ) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise BackendUnavailableError(
            f"CuPy is installed, but it found no NVIDIA driver or GPU that it can use: {error}"
        ) from error
    if count == 0:
        raise BackendUnavailableError("CuPy is installed, but there is no CUDA device")
    return count


def open_unchecked(device: int | None) -> Backend:
    count = device_count()
    import cupy

    from gpu_tvden.backends.cuda.backend import CudaBackend

    if device is not None and device >= count:
        raise ValueError(f"devices names GPU {device}, but there are only {count}")
    return CudaBackend(cupy.cuda.runtime.getDevice() if device is None else device)


@cache
def _check_first_use(device: int) -> None:
    from gpu_tvden.backends import selftest

    advice = "Run `gpu-tvden selftest`, and report its output"
    try:
        difference = selftest.quick_difference(open_unchecked(device))
    except MemoryError:
        raise
    except Exception as error:
        raise BackendBrokenError(
            f"the CUDA kernels failed to compile or run: {error}. {advice}"
        ) from error
    if not difference <= selftest.LIMITS[4]:
        raise BackendBrokenError(
            f"the CUDA kernels differ from NumPy by {difference:.2g}. {advice}"
        )


def open_cuda(device: int | None) -> Backend:
    backend = open_unchecked(device)
    _check_first_use(backend.device)  # type: ignore[attr-defined]
    return backend
