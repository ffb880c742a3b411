"""The rules for `torch.func` and forward-mode differentiation, which custom operators lack.

Without them an operator would drop a tangent in silence. `vmap` adds a first axis to the batch.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function, forward_ad

from gpu_tvden.torch import operators
from gpu_tvden.torch.operators import Settings

# A gradient needs to know which faint edges are there. float32 can just reach this tolerance.
TOL_FOR_GRADIENTS = 0.0015


def _is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _transform_differentiates() -> bool:
    levels = torch._C._functorch.get_interpreter_stack() or ()
    is_mapped = torch._C._functorch.TransformType.Vmap
    return forward_ad._current_level >= 0 or any(level.key() != is_mapped for level in levels)


def _mapped(info: Any, in_dims: tuple[Any, ...], *tensors: Tensor) -> list[Tensor]:
    """With the mapped axis first. A tensor that lacks it is repeated."""
    return [
        tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(tensors, in_dims, strict=False)
    ]


def _one_axis_more(settings: Settings) -> Settings:
    channel_axis = None if settings.channel_axis is None else settings.channel_axis + 1
    batch_axes = [0, *(axis + 1 for axis in settings.batch_axes)]
    return settings._replace(channel_axis=channel_axis, batch_axes=batch_axes)


def _with_edges_if(
    is_wanted: bool, image: Tensor, weight: Tensor, settings: Settings
) -> tuple[Any, ...]:
    """The operator's arguments."""
    is_wanted |= (image.requires_grad or weight.requires_grad) and torch.is_grad_enabled()
    if is_wanted and settings.tol is None:
        settings = settings._replace(tol=TOL_FOR_GRADIENTS)
    return image, weight, is_wanted, *settings


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _transformed(image: Tensor, weight: Tensor, settings: Settings, keeps_edges: bool) -> Any:
    keeps_edges |= _transform_differentiates()
    return _Denoise.apply(*_with_edges_if(keeps_edges, image, weight, settings))


def solved(
    image: Tensor, weight: Tensor, settings: Settings, keeps_edges: bool = False
) -> tuple[Tensor, Tensor]:
    """The result, and its edges if any derivative may be asked for."""
    if _is_transformed():
        return _transformed(image, weight, settings, keeps_edges)
    return operators.forward(*_with_edges_if(keeps_edges, image, weight, settings))


@torch.compiler.disable  # type: ignore[untyped-decorator]
def chosen(image: Tensor, rule: str, settings: Settings) -> Tensor:
    """The weights by a rule. They count as constants."""
    return _Choose.apply(image.detach(), rule, *settings)


class _Choose(Function):
    @staticmethod
    def forward(image: Tensor, rule: str, *rest: Any) -> Tensor:
        return operators.chosen_weights(image, rule, Settings(*rest))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, image: Tensor, rule: str, *rest: Any) -> tuple[Tensor, int]:
        (images,), settings = _mapped(info, in_dims, image), Settings(*rest)
        if rule == "shared":  # each mapped call shares a weight of its own
            return torch.stack([chosen(each, rule, settings) for each in images]), 0
        return chosen(images, rule, _one_axis_more(settings)), 0


class _Denoise(Function):
    @staticmethod
    def forward(image: Tensor, weight: Tensor, keeps_edges: bool, *rest: Any) -> Any:
        return operators.forward(image, weight, keeps_edges, *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _, weight, _, *ctx.settings = inputs
        ctx.save_for_backward(weight, output[1])
        ctx.save_for_forward(weight, output[1])
        ctx.mark_non_differentiable(output[1])
        ctx.result_type = output[0].dtype

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        found = _Gradients.apply(gradients[0], *ctx.saved_tensors, *ctx.settings)
        wanted = [value if ctx.needs_input_grad[i] else None for i, value in enumerate(found)]
        return *wanted, *[None] * (1 + len(ctx.settings))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, None]:
        d_image, d_weight = tangents[0].to(ctx.result_type), tangents[1]
        return _Tangent.apply(d_image, d_weight, *ctx.saved_tensors, *ctx.settings), None

    @staticmethod
    def vmap(info: Any, in_dims: Any, image: Tensor, weight: Tensor, *rest: Any) -> Any:
        images, weights = _mapped(info, in_dims, image, weight)
        result, edges = solved(images, weights, _one_axis_more(Settings(*rest[1:])), rest[0])
        return (result, edges.reshape(info.batch_size, -1 if len(edges) else 0)), (0, 0)


class _Derivative(Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    backward = jvp = staticmethod(operators.no_second_derivative)


class _Gradients(_Derivative):
    @staticmethod
    def forward(gradient: Tensor, weight: Tensor, edges: Tensor, *rest: Any) -> Any:
        return operators.backward(gradient, weight, edges, *rest)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        gradients, weights, edges = _mapped(info, in_dims, *inputs[:3])
        settings = _one_axis_more(Settings(*inputs[3:]))
        return _Gradients.apply(gradients, weights, edges.flatten(), *settings), (0, 0)


class _Tangent(_Derivative):
    @staticmethod
    def forward(
        d_image: Tensor, d_weight: Tensor, weight: Tensor, edges: Tensor, *rest: Any
    ) -> Any:
        return operators.tangent(d_image, d_weight, weight, edges, Settings(*rest))

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        *others, edges = _mapped(info, in_dims, *inputs[:4])
        settings = _one_axis_more(Settings(*inputs[4:]))
        return _Tangent.apply(*others, edges.flatten(), *settings), 0
