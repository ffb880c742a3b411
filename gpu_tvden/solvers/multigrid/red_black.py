"""Red-black Gauss-Seidel as an approximate linear solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.records import BLACK, RED, Grid, Move, System, most_colours
from gpu_tvden.models.batch import Batch


@dataclass(frozen=True)
class RedBlack:
    """Solve each linear system by one symmetric Gauss-Seidel sweep: red, black, red.

    Each pixel of a colour becomes ``(rhs + sum(c * neighbour)) / (1 + sum(c))``. There is no
    set-up, and steps are very cheap.

    Examples
    --------
    >>> tv.solve(noisy, tv.TV(0.1), tv.SplitBregman(linear=tv.RedBlack())).converged
    True
    """


class LinearSolver(Protocol):
    def solve(self, grid: Grid, active: Flags, rhs: Array, out: Array) -> Floats | None:
        """Approximate ``A^-1 rhs``, and return the residual's reduction if it was measured."""


class Sweeps:
    """Gauss-Seidel on one system, in as few passes over memory as the back end can take it."""

    def __init__(self, batch: Batch, system: System) -> None:
        self._batch, self._system = batch, system
        self._spares: list[Array] = []

    def _spare(self, index: int) -> Array:
        while len(self._spares) <= index % 2:
            self._spares.append(self._batch.like_f())
        return self._spares[index % 2]

    def relax(
        self,
        grid: Grid,
        rhs: Array,
        start: Array | None,
        colours: tuple[int, ...],
        out: Array | Move,
    ) -> None:
        """As `Backend.relax`, for any number of colours."""
        most = most_colours(len(grid.shape))
        for index, first in enumerate(range(0, len(colours), most)):
            target = out if first + most >= len(colours) else self._spare(index)
            some = colours[first : first + most]
            self._batch.backend.relax(grid, self._system, rhs, start, some, target)
            start = None if isinstance(target, Move) else target

    def solve(self, grid: Grid, active: Flags, rhs: Array, out: Array) -> None:
        self.relax(grid, rhs, None, (RED, BLACK, RED), out)
