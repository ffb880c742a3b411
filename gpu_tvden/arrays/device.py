"""Arrays that users keep on a GPU. CuPy is imported only when one is met."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native

_DLPACK_CUDA, _DLPACK_CUDA_MANAGED = 2, 13


def is_on_gpu(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return False
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED)
    return hasattr(array, "__cuda_array_interface__")


def cupy_for(name: str) -> Any:
    """The module, for an argument that is on a GPU."""
    try:
        import cupy
    except ImportError as error:
        raise TypeError(
            f"{name} is on a GPU, which needs CuPy: install gpu_tvden's cuda12 or cuda13 extra"
        ) from error
    return cupy


def as_cupy(array: Any, name: str) -> Native:
    """A CuPy view of any CUDA array."""
    cupy = cupy_for(name)
    if isinstance(array, cupy.ndarray):
        return array
    return cupy.from_dlpack(array) if hasattr(array, "__dlpack__") else cupy.asarray(array)


def to_host(array: Native) -> HostArray:
    """A NumPy or CuPy array as NumPy's. CuPy would use the stream of whatever device is current."""
    if isinstance(array, np.ndarray):
        return array
    with array.device:
        return array.get()


def refuse_gradient(value: Any, name: str) -> None:
    if getattr(value, "requires_grad", False):
        raise TypeError(
            f"{name} requires a gradient, and would get none. Detach it. gpu_tvden.torch.denoise "
            "has gradients for the image, weight, weight_map and spacing"
        )


def host_argument(value: Any, name: str) -> Any:
    """A small argument, with whatever part of it is on a GPU fetched."""
    if isinstance(value, list | tuple):
        return [host_argument(item, name) for item in value]
    refuse_gradient(value, name)
    return to_host(as_cupy(value, name)) if is_on_gpu(value) else value


class Placement:
    """An array's device, and the stream that the caller has there. Other threads have others."""

    def __init__(self, array: Native) -> None:
        import cupy

        self.device = array.device.id
        with array.device:
            self.stream = cupy.cuda.get_current_stream()

    @contextmanager
    def entered(self) -> Iterator[None]:
        import cupy

        with cupy.cuda.Device(self.device), self.stream:
            yield

    def assign(self, target: Native, values: Native) -> None:
        """Copy from anywhere into an array that is placed here. `values` may then be reused."""
        import cupy

        is_foreign = True
        if is_on_gpu(values):
            origin = Placement(values)
            is_foreign = (origin.device, origin.stream.ptr) != (self.device, self.stream.ptr)
            if origin.device != self.device:
                values = to_host(values)  # two GPUs may not be able to reach each other
            elif is_foreign:
                with origin.entered():
                    origin.stream.synchronize()
        with self.entered():
            target[...] = cupy.asarray(values)
            if is_foreign:
                self.stream.synchronize()
