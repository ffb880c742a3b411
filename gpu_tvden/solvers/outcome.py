"""What a solver found for each image of a batch."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from gpu_tvden.arrays.types import Array, Floats, HostArray

#: The columns of `Outcome.history`.
HISTORY_FIELDS = ("iteration", "energy", "residual", "linear_factor")


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    DIVERGED = 3


@dataclass
class Outcome:
    image: Array
    status: HostArray
    iterations: HostArray
    #: The final value of whatever `tol` limits.
    residual: Floats
    #: NaN where the model has none.
    error_bound: Floats
    weight: Floats
    #: (image, record, field), padded with NaN after each image's last record.
    history: Floats
    advice: str = ""
    #: What an automatic weight assumed.
    noise_sigma: Floats | None = None

    @classmethod
    def blank(cls, image: Array, weight: Floats) -> Outcome:
        """An exact result that took no steps."""
        count = len(weight)
        status, iterations = np.zeros(count, np.int8), np.zeros(count, np.int64)
        history = np.empty((count, 0, len(HISTORY_FIELDS)))
        return cls(image, status, iterations, np.zeros(count), np.zeros(count), weight, history)

    def take(self, where: HostArray | slice, part: Outcome) -> None:
        """Copy in everything but the pixels, for some of the images."""
        for name in ("status", "iterations", "residual", "error_bound", "weight"):
            getattr(self, name)[where] = getattr(part, name)
        if part.noise_sigma is not None:
            if self.noise_sigma is None:
                self.noise_sigma = np.zeros(len(self.weight))
            self.noise_sigma[where] = part.noise_sigma
        records = part.history.shape[1]
        if (missing := records - self.history.shape[1]) > 0:
            padding = [(0, 0), (0, missing), (0, 0)]
            self.history = np.pad(self.history, padding, constant_values=np.nan)
        self.history[where] = np.nan
        self.history[where, :records] = part.history
        self.advice = part.advice or self.advice


def fraction_done(residual: Floats, tol: float, finished: HostArray) -> float:
    """How far a batch has come, on the logarithmic scale on which residuals fall."""
    if not 0 < tol < 1:
        return float(finished.mean())
    fallen = np.log(np.clip(np.nan_to_num(residual, nan=1.0), tol, 1)) / np.log(tol)
    return float(np.where(finished, 1, fallen).mean())
