"""The solve with a weight map, bounds, or a spacing that is learned.

`torch.compile` breaks its graph at this plain autograd function, and `torch.func` refuses it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from gpu_tvden.api.call import full_result, restore
from gpu_tvden.api.differentiable import Pass
from gpu_tvden.models.tv import TV
from gpu_tvden.torch.bridge import as_array, as_tensor, on_stream_of
from gpu_tvden.torch.operators import ROUGH_TOL, Settings, on_host
from gpu_tvden.torch.transforms import TOL_FOR_GRADIENTS


def _model(settings: Settings, weight: Any, weight_map: Tensor | None, bounds: Any) -> TV:
    weights = None if weight_map is None else as_array(weight_map)
    return replace(settings.model(weight), weight_map=weights, bounds=bounds)


def _is_free(result: Tensor, image: Tensor, model: TV, tol: float) -> Tensor | None:
    """A value that is within the solve's error of a bound is taken to be held by it."""
    if model.bounds is None:
        return None
    low, high = model.bounds
    change = (result - image).abs()
    margin, is_free = tol * change.median(), torch.ones_like(result, dtype=torch.bool)
    if low is not None:
        is_free &= result > result.new_tensor(low) + margin
    if high is not None:
        is_free &= result < result.new_tensor(high) - margin
    return is_free


class _Denoise(Function):
    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        weight: Tensor,
        weight_map: Tensor | None,
        spacing: Tensor | None,
        bounds: Any,
        settings: Settings,
    ) -> Tensor:
        """`spacing` is only here to get its gradient. `settings` has its values."""
        ctx.settings = settings = settings._replace(tol=settings.tol or TOL_FOR_GRADIENTS)
        model, ctx.bounds = _model(settings, on_host(weight), weight_map, bounds), bounds
        with on_stream_of(image):
            solution = Pass(as_array(image), model, settings.options(image)).forward()
            result, edges = map(as_tensor, solution)
        is_free = _is_free(result, image, model, ctx.settings.tol)
        ctx.save_for_backward(weight, weight_map, spacing, edges, is_free)
        return result

    @staticmethod
    @once_differentiable  # type: ignore[untyped-decorator]
    def backward(ctx: Any, gradient: Tensor) -> Any:
        weight, weight_map, spacing, edges, is_free = ctx.saved_tensors
        model = _model(ctx.settings, on_host(weight), weight_map, ctx.bounds)
        with on_stream_of(gradient):
            each = Pass(as_array(gradient), model, ctx.settings.options(gradient))
            found = each.full_backward(
                as_array(edges), None if is_free is None else as_array(is_free)
            )
            for_image, for_map = as_tensor(found.image), as_tensor(found.weight_map)
        if ctx.settings.channel_axis is not None:
            for_map = for_map.squeeze(ctx.settings.channel_axis)
        wanted = ctx.needs_input_grad
        return (
            for_image if wanted[0] else None,
            weight.new_tensor(found.weight) if wanted[1] else None,
            for_map.sum_to_size(weight_map.shape).to(weight_map) if wanted[2] else None,
            spacing.new_tensor(found.spacing) if wanted[3] else None,
            None,
            None,
        )


@torch.compiler.disable  # type: ignore[untyped-decorator]
def solved(
    image: Tensor,
    weight: Tensor,
    weight_map: Tensor | None,
    spacing: Tensor | None,
    bounds: Any,
    settings: Settings,
) -> Tensor:
    inputs = image, weight, weight_map, spacing
    is_learnt = any(x is not None and x.requires_grad for x in inputs) and torch.is_grad_enabled()
    if is_learnt and image.numel():
        return _Denoise.apply(*inputs, bounds, settings)
    model = _model(settings, on_host(weight), weight_map, bounds)
    with on_stream_of(image):
        return as_tensor(restore(as_array(image), model, settings.options(image)))


@torch.compiler.disable  # type: ignore[untyped-decorator]
def chosen(
    image: Tensor, rule: str, weight_map: Tensor | None, bounds: Any, settings: Settings
) -> Tensor:
    """Return the weights by a rule. They count as constants."""
    options = settings.options(image)._replace(tol=ROUGH_TOL)
    with on_stream_of(image):
        found = full_result(
            as_array(image), _model(settings, rule, weight_map, bounds), None, options
        )
    return torch.tensor(found.weight, dtype=torch.float64, device="cpu")
