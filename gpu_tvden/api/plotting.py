"""The figure of `Result.plot`."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray

_MOST_CURVES = 20


def draw(
    channels: HostArray, iterations: Floats, residuals: Floats, title: str, certified: bool
) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Result.plot needs Matplotlib: pip install matplotlib") from error

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    if channels.ndim == 2:
        left.plot(channels.T)
    else:
        if len(channels) in (3, 4):
            colours = np.moveaxis(channels[:3], 0, -1)
            left.imshow((colours - colours.min()) / (np.ptp(colours) or 1))
        else:
            left.imshow(channels[0], cmap="gray")
        left.set_axis_off()
    for steps, residual in zip(iterations[:_MOST_CURVES], residuals, strict=False):
        right.semilogy(steps[residual > 0], residual[residual > 0], ".-")
    right.set_xlabel("iteration")
    right.set_ylabel("proven error / change made" if certified else "relative residual")
    right.grid(alpha=0.3)
    return figure
