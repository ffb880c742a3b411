"""The figures of `Result.plot` and `Noise.plot`."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from gpu_tvden.api.views import as_bytes, value_range
from gpu_tvden.arrays.types import Floats, HostArray
from gpu_tvden.noise.description import axis_spectra, level_curves
from gpu_tvden.noise.model import NoiseModel

_MOST_CURVES, _MOST_CHANNELS = 20, 8


def pyplot() -> Any:
    try:
        return import_module("matplotlib.pyplot")
    except ImportError as error:
        raise ImportError("plot needs Matplotlib: pip install matplotlib") from error


def _two_panels() -> Any:
    return pyplot().subplots(1, 2, figsize=(9, 4), layout="constrained")


def draw_noise(noise: NoiseModel) -> Any:
    figure, (left, right) = _two_panels()
    figure.suptitle(f"Noise of {noise.sigma[0]:.3g} RMS", fontsize="medium")
    brightness, sigma = level_curves(noise)
    step = -(-len(sigma) // _MOST_CHANNELS)
    for channel in range(0, len(sigma), step):
        left.plot(brightness[channel], sigma[channel], ".-", label=f"channel {channel}")
    left.set(xlabel="brightness", ylabel="standard deviation", ylim=(0, 1.1 * sigma.max() or 1))
    if len(sigma) > 1:
        left.legend()
    for axis, power in enumerate(axis_spectra(noise)):
        right.plot(np.linspace(0, 0.5, len(power)), power, ".-", label=f"spatial axis {axis}")
    right.axhline(1, color="grey", linestyle=":", label="white noise")
    right.set(xlabel="cycles per pixel", ylabel="power, over its mean")
    right.set_ylim(0, 1.1 * right.get_ylim()[1])
    right.legend()
    return figure


def draw(
    channels: HostArray, iterations: Floats, residuals: Floats, title: str, certified: bool
) -> Any:
    figure, (left, right) = _two_panels()
    figure.suptitle(title, fontsize="medium")
    if channels.ndim == 2:
        left.plot(channels.T)
    else:
        left.imshow(as_bytes(channels, *value_range(channels)), cmap="gray", vmin=0, vmax=255)
        left.set_axis_off()
    for steps, residual in zip(iterations[:_MOST_CURVES], residuals, strict=False):
        right.semilogy(steps[residual > 0], residual[residual > 0], ".-")
    right.set_xlabel("iteration")
    right.set_ylabel("proven error / change made" if certified else "relative residual")
    right.grid(alpha=0.3)
    return figure
