"""Krylov extrapolation of a fixed-point iteration: Chang and Chern, (4.1) to (4.3)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Array, Flags
from gpu_tvden.backends.helpers import copy, only
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import Grid


@dataclass(frozen=True)
class Krylov:
    """Speed up an iteration by extrapolating from its last steps.

    The iterate becomes ``u + sum(alpha[k] * step[k])``, with the `alpha` that minimise the same
    combination of residuals. It is kept only if it is no worse.

    Parameters
    ----------
    every : int
        Steps between extrapolations.
    depth : int
        How many of the last steps to combine. At most `every`.

    References
    ----------
    - Oosterlee and Washio, SIAM Journal on Scientific Computing 21 (2000), 1670-1690.
    - Chang and Chern, Acceleration methods for total variation-based image denoising.

    Examples
    --------
    >>> solver = tv.FixedPoint(krylov=tv.Krylov(every=4, depth=3))
    >>> tv.solve(noisy, tv.TV(0.1, beta=1e-4), solver).converged
    True
    """

    every: int = 4
    depth: int = 2

    def __post_init__(self) -> None:
        if checks.count("depth", self.depth) > checks.count("every", self.every):
            raise ValueError(f"depth ({self.depth}) must not exceed every ({self.every})")


class Extrapolator:
    """Remembers the last states, which may be several arrays each, and their residuals."""

    def __init__(
        self, settings: Krylov, backend: Backend, state: Sequence[Array], residual: Array
    ) -> None:
        self._settings, self._backend, self._state = settings, backend, state
        self._memory = [
            [backend.zeros(array.shape, array.dtype) for array in (*state, residual)]
            for _ in range(settings.depth + 1)
        ]
        self._recorded = 0

    def record(self, grid: Grid, residual: Array) -> bool:
        """Note the present state, and say whether it is time to extrapolate."""
        self._memory.insert(0, self._memory.pop())
        for array, kept in zip((*self._state, residual), self._memory[0], strict=True):
            copy(self._backend, grid, array, kept)
        self._recorded += 1
        steps = self._recorded - 1
        return steps > 0 and steps % self._settings.every == 0

    def extrapolate(self, grid: Grid, active: Flags) -> None:
        """Move the state. Older records become their differences from the newest."""
        backend, (newest, *older) = self._backend, self._memory
        for record in older:
            for latest, array in zip(newest, record, strict=True):
                backend.combine(grid, 1.0, latest, -1.0, array, array)
        depth = len(older)
        gram, slope = np.zeros((grid.images, depth, depth)), np.zeros((grid.images, depth, 1))
        for i, record in enumerate(older):
            slope[:, i, 0] = backend.products(grid, record[-1], newest[-1])[:, 0]
            for j in range(i + 1):
                products = backend.products(grid, record[-1], older[j][-1])
                gram[:, i, j] = gram[:, j, i] = products[:, 0]
        usable = active & np.isfinite(gram).all(axis=(1, 2)) & np.isfinite(slope).all(axis=(1, 2))
        gram[~usable] = slope[~usable] = 0
        alpha = -(np.linalg.pinv(gram, 1e-10) @ slope)[:, :, 0]
        one = backend.upload(np.ones(grid.images))
        for record, share in zip(older, alpha.T, strict=True):
            factor = backend.upload(share)
            for array, difference in zip(self._state, record, strict=False):
                backend.combine(grid, one, array, factor, difference, array)

    def undo(self, grid: Grid, worse: Flags) -> None:
        """Return some images to the newest recorded state."""
        part = only(self._backend, grid, worse)
        for array, kept in zip(self._state, self._memory[0], strict=False):
            copy(self._backend, part, kept, array)

    def revise(self, grid: Grid, residual: Array) -> None:
        """Replace the newest record by the present state."""
        self._memory.append(self._memory.pop(0))
        self._recorded -= 1
        self.record(grid, residual)
