"""The custom operators, which `torch.compile` treats as opaque steps of its graph.

An operator takes only tensors and plain values. Those after the tensors are `Settings`.
"""

from __future__ import annotations

from collections.abc import Sequence
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpu_tvden.api.call import Options, full_result, restore
from gpu_tvden.api.differentiable import Pass
from gpu_tvden.models.tv import TV
from gpu_tvden.torch.bridge import as_array, as_tensor, backend_for, on_stream_of

ROUGH_TOL = 0.5
_SETTINGS = (
    "bool isotropic, float[]? spacing, int? channel_axis, int[] batch_axes, float? tol, "
    "int? max_iter, str backend"
)
# They wait for the device, so Inductor must keep them out of CUDA graphs. Older PyTorch cannot.
_TAGS: dict[str, Any] = {}
if "tags" in signature(torch.library.custom_op).parameters and hasattr(
    torch.Tag, "cudagraph_unsafe"
):
    _TAGS["tags"] = (torch.Tag.cudagraph_unsafe,)


class Settings(NamedTuple):
    isotropic: bool
    spacing: Sequence[float] | None
    #: These two count from the front.
    channel_axis: int | None
    batch_axes: Sequence[int]
    tol: float | None
    max_iter: int | None
    backend: str

    def model(self, weight: Any) -> TV:
        return TV(weight, isotropic=self.isotropic, spacing=self.spacing)

    def options(self, tensor: Tensor) -> Options:
        return Options(
            channel_axis=self.channel_axis,
            batch_axis=tuple(self.batch_axes),
            tol=self.tol,
            max_iter=self.max_iter,
            backend=backend_for(tensor, self.backend),
            threads=torch.get_num_threads(),
        )


def on_host(weight: Tensor) -> Any:
    values = weight.detach().cpu().numpy()
    # One number gets the checks of one, such as the warning for a small weight on integers.
    return float(values.flat[0]) if values.size and not any(values.strides) else values


def _like_result(image: Tensor) -> Tensor:
    """The library's rule: float32 where that holds the image's type exactly."""
    if image.is_floating_point() or image.is_complex():
        return image.new_empty(image.shape)
    return image.new_empty(
        image.shape, dtype=torch.float32 if image.element_size() <= 2 else torch.float64
    )


def _like_edges(image: Tensor, settings: Settings) -> Tensor:
    apart = (*settings.batch_axes, settings.channel_axis)
    axes = sum(1 for axis, size in enumerate(image.shape) if axis not in apart and size != 1)
    count = max(axes, 1) * image.numel() * (2 if image.is_complex() else 1)
    return image.new_empty((count,), dtype=_like_result(image).dtype.to_real())


@torch.library.custom_op(
    "gpu_tvden::denoise",
    mutates_args=(),
    schema=f"(Tensor image, Tensor weight, bool keeps_edges, {_SETTINGS}) -> (Tensor, Tensor)",
    **_TAGS,
)
def forward(image: Tensor, weight: Tensor, keeps_edges: bool, *rest: Any) -> tuple[Tensor, Tensor]:
    """`weight` has the batch's shape. Returns the result, and what the backward pass needs."""
    settings = Settings(*rest)
    model, options = settings.model(on_host(weight)), settings.options(image)
    with on_stream_of(image):
        if keeps_edges and image.numel():
            solution = Pass(as_array(image), model, options).forward()
            return as_tensor(solution.image), as_tensor(solution.edges)
        result = as_tensor(restore(as_array(image), model, options))
    return result, result.new_empty((0,), dtype=result.dtype.to_real())


@forward.register_fake
def _(image: Tensor, weight: Tensor, keeps_edges: bool, *rest: Any) -> tuple[Tensor, Tensor]:
    edges = _like_edges(image, Settings(*rest))
    return _like_result(image), edges if keeps_edges else edges.new_empty((0,))


@torch.library.custom_op(
    "gpu_tvden::denoise_backward",
    mutates_args=(),
    schema=f"(Tensor gradient, Tensor weight, Tensor edges, {_SETTINGS}) -> (Tensor, Tensor)",
    **_TAGS,
)
def backward(gradient: Tensor, weight: Tensor, edges: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    if not gradient.numel():
        return gradient.new_zeros(gradient.shape), weight.new_zeros(weight.shape)
    settings = Settings(*rest)
    with on_stream_of(gradient):
        each = Pass(as_array(gradient), settings.model(on_host(weight)), settings.options(gradient))
        for_image, for_weight = each.backward(as_array(edges))
        return as_tensor(for_image), torch.from_numpy(np.array(for_weight)).to(weight)


@backward.register_fake
def _(gradient: Tensor, weight: Tensor, edges: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return gradient.new_empty(gradient.shape), weight.new_empty(weight.shape)


def tangent(
    d_image: Tensor, d_weight: Tensor, weight: Tensor, edges: Tensor, settings: Settings
) -> Tensor:
    """How the result moves with the image and the weight."""
    if not d_image.numel():
        return d_image.new_zeros(d_image.shape)
    with on_stream_of(d_image):
        each = Pass(as_array(d_image), settings.model(on_host(weight)), settings.options(d_image))
        return as_tensor(each.backward(as_array(edges), d_weight.detach().cpu().numpy())[0])


def chosen_weights(image: Tensor, rule: str, settings: Settings) -> Tensor:
    """Only the weight is wanted, so the solve may be rough."""
    with on_stream_of(image):
        options = settings.options(image)._replace(tol=ROUGH_TOL)
        found = full_result(as_array(image), settings.model(rule), None, options)
    return torch.tensor(found.weight, dtype=torch.float64, device="cpu")


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, weight, _, *ctx.settings = inputs
    ctx.save_for_backward(weight, output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, gradient: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    found = (
        (None, None) if gradient is None else backward(gradient, *ctx.saved_tensors, *ctx.settings)
    )
    wanted = [value if ctx.needs_input_grad[i] else None for i, value in enumerate(found)]
    return *wanted, *[None] * (1 + len(ctx.settings))


def no_second_derivative(ctx: Any, *_: Tensor) -> None:
    raise NotImplementedError("gpu_tvden.torch.denoise has no second derivative")


forward.register_autograd(_gradients, setup_context=_remember)
backward.register_autograd(no_second_derivative)
