"""A nonlinear equation ``N(u) = rhs``, with the linear system that relaxes it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.helpers import sums_for
from gpu_tvden.backends.records import Grid, Linearised, System
from gpu_tvden.models.batch import Batch
from gpu_tvden.models.stabilizer import Choice


class EquationOptions(NamedTuple):
    """The settings of a solver that shape the linear system. An equation takes those that apply."""

    stabilizer: Choice = None
    gamma: float | None = None


class Evaluation(NamedTuple):
    norm: Floats
    energy: Floats


class Equation(ABC):
    """A model on one grid. Solving ``system e = residual`` and adding e to u is one step."""

    #: What to tell the user if a fixed point fails, and if the stabilised smoother does.
    advice = smoother_advice = ""
    #: Whether N has corners. Momentum then rings, and extra steps at edges help.
    has_kinks = False

    def __init__(self, batch: Batch) -> None:
        self.batch, self.backend, self.grid = batch, batch.backend, batch.grid
        self.weight = self.backend.upload(batch.weight)
        self.residual = batch.like_f()
        self.system = System(self.backend.zeros(self.grid.coefficients(), batch.f.dtype), 1.0)
        self._sums = sums_for(self.backend, self.grid, 2)

    @abstractmethod
    def linearise(self, grid: Grid, u: Array, rhs: Array, sums: Array | None = None) -> None:
        """Set `residual` to ``rhs - N(u)``, and `system` to the coefficients at u.

        `sums` is as in `Linearised`. Solvers record this call, so it must not wait for the device.
        """

    def evaluate(self, grid: Grid, u: Array, rhs: Array) -> Evaluation:
        """Linearise, and return each image's norm of the residual and its energy."""
        self.linearise(grid, u, rhs, self._sums)
        energy, squared_norm = self.backend.download(self._sums).T.copy()
        return Evaluation(np.sqrt(squared_norm), energy)

    def improves(self, new: Evaluation, old: Evaluation) -> Flags:
        """Where one iterate is no worse than another."""
        return (new.norm <= old.norm) | (new.energy < old.energy)

    def _outputs(self, sums: Array | None) -> Linearised:
        return Linearised(self.residual, self.system.coefficients, sums)
