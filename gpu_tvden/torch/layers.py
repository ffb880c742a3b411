"""The function and the module."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Axes, checked_axis
from gpu_tvden.torch import general
from gpu_tvden.torch.operators import Settings
from gpu_tvden.torch.transforms import chosen, solved

# The noise level that a layer's weight is for. Its default weight suits that.
_USUAL_SIGMA = 0.1
_WIDENED = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}


def _roles(ndim: int, channel_axis: int | None, batch_axis: Axes) -> tuple[int | None, list[int]]:
    if channel_axis is not None:
        channel_axis = checked_axis("channel_axis", channel_axis, ndim)
    if batch_axis is None:
        if channel_axis is None and ndim >= 3:
            channel_axis = 0 if ndim == 3 else 1
        return channel_axis, [0] if ndim >= 4 and channel_axis != 0 else []
    listed = batch_axis if isinstance(batch_axis, (tuple, list)) else (batch_axis,)
    return channel_axis, [checked_axis("batch_axis", axis, ndim) for axis in listed]


def _for_each_image(weight: Any, image: Tensor, batch_axes: list[int]) -> Tensor:
    if not isinstance(weight, Tensor):
        values = weight if isinstance(weight, (int, float)) else checks.numbers("weight", weight)
        weight = torch.tensor(values, dtype=torch.float64, device="cpu")
    if weight.is_complex():
        raise TypeError(f"weight must be real, not {weight.dtype}")
    given, shape = tuple(weight.shape), [image.shape[axis] for axis in batch_axes]
    others = [axis for axis in range(image.ndim) if axis not in batch_axes]
    if weight.numel() == 1:
        weight = weight.reshape(())
    elif weight.ndim == image.ndim and all(weight.shape[axis] == 1 for axis in others):
        weight = weight.permute(*batch_axes, *others).flatten(len(shape) - 1)
    sizes = zip(weight.shape[::-1], shape[::-1], strict=False)
    if weight.ndim > len(shape) or any(n != 1 and n != size for n, size in sizes):
        raise ValueError(
            f"weight has shape {given}, but the batch has shape {tuple(shape)}; "
            "give one number, or one per image along batch_axis"
        )
    return weight.double().expand(shape)


def _spacing(spacing: Any, axes: int) -> tuple[list[float] | None, Tensor | None]:
    """Return its value for each axis, and the same as a tensor if it requires a gradient."""
    if spacing is None:
        return None, None
    is_single = not isinstance(spacing, Iterable) or getattr(spacing, "ndim", 1) == 0
    steps = [spacing] * axes if is_single else list(spacing)
    if not any(isinstance(step, Tensor) and step.requires_grad for step in steps):
        return [float(step) for step in steps], None
    learnt = torch.stack(
        [torch.as_tensor(step, dtype=torch.float64, device="cpu") for step in steps]
    )
    return learnt.tolist(), learnt


def _as_map(weight_map: Any, image: Tensor, channel_axis: int | None) -> Tensor | None:
    if weight_map is None:
        return None
    weights = torch.as_tensor(weight_map, device=image.device)
    if channel_axis is not None and weights.ndim == image.ndim:
        weights = weights.squeeze(channel_axis)
    return weights.to(_WIDENED.get(weights.dtype, weights.dtype))


def denoise(
    image: Tensor,
    weight: Any = "auto",
    *,
    isotropic: bool = True,
    spacing: float | Sequence[float] | Tensor | None = None,
    channel_axis: int | None = None,
    batch_axis: Axes = None,
    tol: float | None = None,
    max_iter: int | None = None,
    backend: str = "auto",
    weight_map: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
) -> Tensor:
    """`gpu_tvden.denoise` for a tensor, on its own device and stream, and differentiable.

    Minimises ``|u - image|**2 / 2 + weight * sum(weight_map |Du|)``. The backward pass
    differentiates that minimiser and not the solver's steps, so it stores one array for each axis.

    Parameters
    ----------
    image : Tensor
        By default (W), (H, W), (C, H, W), (N, C, H, W) or (N, C, D, H, W). Half precision is solved
        in float32, and rounded back.
    weight : float, Tensor, "auto", "shared" or "ncp"
        A tensor has one entry, or one for each image, and may require a gradient. A weight that is
        chosen by a rule counts as a constant.
    channel_axis : int, optional
        Channels share their edges. With no `batch_axis`, the default is the C above.
    batch_axis : int or tuple of int, optional
        The default is the N above. ``(0, 1)`` solves each channel alone, and ``()`` makes a tensor
        with three axes a volume.
    tol : float, optional
        As in `gpu_tvden.solve`. The gradients are off by about 10 times this share, so where one is
        required the default is 0.0015. Passing the usual 0.01 trains about three times faster.
    backend : "auto", "cuda", "cpu" or "numpy"
        "auto" is the tensor's device. "cpu" uses `torch.get_num_threads` threads.
    weight_map : Tensor, optional
        Multiplies the weight at each pixel, and may require a gradient. It broadcasts to the image
        without its channel axis. With that axis, of length 1, it is taken too.
    spacing : float, sequence or Tensor, optional
        The distance between pixels along each spatial axis. It may require a gradient.
    isotropic, bounds, max_iter
        As in `gpu_tvden.denoise`.

    Returns
    -------
    Tensor
        With the image's shape, device and floating-point type.

    Examples
    --------
    >>> import torch
    >>> from gpu_tvden.torch import denoise
    >>> step = torch.tensor([0.0, 0.0, 1.0, 1.0], requires_grad=True)
    >>> weight = torch.tensor(0.2, requires_grad=True)
    >>> denoise(step, weight)[0].backward()
    >>> step.grad, weight.grad
    (tensor([0.5000, 0.5000, 0.0000, 0.0000]), tensor(0.5000))
    """
    if not isinstance(image, Tensor):
        raise TypeError(f"image must be a tensor, not {type(image)}; use gpu_tvden.denoise")
    if image.device.type not in ("cpu", "cuda", "meta"):
        raise ValueError(f"image is on {image.device}; move it to the CPU or to a CUDA device")
    channel_axis, batch_axes = _roles(image.ndim, channel_axis, batch_axis)
    spacing, learnt_spacing = _spacing(
        spacing, image.ndim - len(batch_axes) - (channel_axis is not None)
    )
    settings = Settings(
        isotropic=checks.flag("isotropic", isotropic),
        spacing=spacing,
        channel_axis=channel_axis,
        batch_axes=batch_axes,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
    )
    widened = image.to(_WIDENED.get(image.dtype, image.dtype))
    weight_map = _as_map(weight_map, image, channel_axis)
    is_plain = weight_map is None and bounds is None and learnt_spacing is None
    if isinstance(weight, str) and is_plain:
        weight = chosen(widened, weight, settings)
    elif isinstance(weight, str):
        weight = general.chosen(widened, weight, weight_map, bounds, settings)
    weight = _for_each_image(weight, image, batch_axes)
    if is_plain:
        result = solved(widened, weight, settings)[0]
    else:
        result = general.solved(widened, weight, weight_map, learnt_spacing, bounds, settings)
    return result.to(image.dtype) if image.dtype in _WIDENED else result


class TVDenoise(torch.nn.Module):
    """A layer that minimises ``|u - image|**2 / 2 + weight * sum(|Du|)``, and learns the weight.

    Parameters
    ----------
    weight : float or sequence of float
        The first value. With one for each channel, pass ``batch_axis=(0, 1)``. Called as
        ``layer(image, sigma)``, as in plug-and-play, it is the weight for a `sigma` of 0.1.
    **options
        Those of `denoise`.

    Attributes
    ----------
    log_weight : Parameter
        What is learned, so that the weight stays positive and steps are relative to it.

    Examples
    --------
    >>> import torch
    >>> from gpu_tvden.torch import TVDenoise
    >>> layer = TVDenoise(0.01)
    >>> (layer(torch.tensor(noisy)) - torch.tensor(clean)).square().mean().backward()
    >>> bool(layer.log_weight.grad < 0)
    True
    """

    def __init__(self, weight: Any = 0.1, **options: Any) -> None:
        super().__init__()
        if unknown := options.keys() - (denoise.__kwdefaults__ or {}).keys():
            raise TypeError(f"TVDenoise has no option {min(unknown)!r}")
        values = weight.detach().cpu() if isinstance(weight, Tensor) else weight
        first = torch.tensor(checks.numbers("weight", values, positive=True))
        self.log_weight = torch.nn.Parameter(first.log().to(torch.get_default_dtype()))
        self.options = options

    @property
    def weight(self) -> Tensor:
        return self.log_weight.exp()

    def forward(self, image: Tensor, sigma: Any = None) -> Tensor:
        """Denoise. With a noise level, the weight is ``self.weight * sigma / 0.1``.

        `sigma` is a number, or a tensor with one for each entry of the image's first axis.
        """
        if sigma is None:
            return denoise(image, self.weight, **self.options)
        if not isinstance(sigma, Tensor):
            sigma = torch.tensor(checks.numbers("sigma", sigma))
        roles = (self.options.get(name) for name in ("channel_axis", "batch_axis"))
        later = [1] * (len(_roles(image.ndim, *roles)[1]) - 1)
        sigma = sigma.to(self.weight).reshape(-1, *later)
        return denoise(image, self.weight * sigma / _USUAL_SIGMA, **self.options)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())
