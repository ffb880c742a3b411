"""Tensors as NumPy or CuPy arrays and back, with no copy, and on PyTorch's own stream."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils.dlpack import from_dlpack

from gpu_tvden.arrays.device import as_cupy, cupy_for
from gpu_tvden.arrays.types import Native
from gpu_tvden.backends import best_on_host


def as_array(tensor: torch.Tensor) -> Native:
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return as_cupy(tensor, "image") if tensor.is_cuda else tensor.numpy()


def as_tensor(array: Native) -> torch.Tensor:
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else from_dlpack(array)


def backend_for(tensor: torch.Tensor, wanted: str) -> str:
    """The tensor's own device. A forked `DataLoader` worker could not use a GPU anyway."""
    if wanted != "auto":
        return wanted
    if tensor.is_cuda:
        return "cuda"
    return "numpy" if os.environ.get("GPU_TVDEN_BACKEND") == "numpy" else best_on_host()


def _borrowed(stream: Any, device: int) -> Any:
    from cupy import cuda

    if hasattr(cuda.Stream, "from_external") and hasattr(stream, "__cuda_stream__"):
        return cuda.Stream.from_external(stream)
    return cuda.ExternalStream(stream.cuda_stream, device)


@contextmanager
def on_stream_of(tensor: torch.Tensor) -> Iterator[None]:
    """Our kernels then queue behind PyTorch's, and neither side has to wait for the other."""
    if not tensor.is_cuda:
        yield
        return
    cuda, device = cupy_for("image").cuda, tensor.device.index
    with cuda.Device(device), _borrowed(torch.cuda.current_stream(device), device):
        yield
