"""Projected gradient ascent on the dual of TV denoising."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Floats
from gpu_tvden.backends.helpers import only
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.stopping.duality_gap import CertifiedMethod, UnfusedIteration


@dataclass(frozen=True, kw_only=True)
class DualProjection:
    """TV denoising with no linear system, after Jia, Zhao and Zhao.

    Each step is ``p = project(p + tau D u)`` and ``u = f + div p``. It takes several times as many
    steps as `SplitBregman`, and has the same proven bound.

    Parameters
    ----------
    accelerated : bool
        Add FISTA's momentum.

    References
    ----------
    - Jia, Zhao and Zhao, Applied and Computational Harmonic Analysis 27 (2009), 367-379.
    - Shi and Chang, Journal of Applied Mathematics (2013), article 797239.

    Examples
    --------
    >>> tv.solve(noisy, tv.TV(0.1), tv.DualProjection()).converged
    True
    """

    accelerated: bool = True

    def __post_init__(self) -> None:
        checks.flag("accelerated", self.accelerated)


class DualAscent(UnfusedIteration):
    def __init__(self, settings: DualProjection, scaled: Scaled, isotropic: bool) -> None:
        super().__init__(scaled, isotropic)
        self._accelerated, self._lead = settings.accelerated, self.problem.faces()
        lipschitz = 4 * sum(h**-2 for h in self.problem.grid.spacing)
        self._step = (1.0 if settings.accelerated else 1.98) / lipschitz

    def advance(self, done: PerImage, steps: PerImage) -> Floats:
        backend, f, e, p = self.problem.backend, self.f, self.e, self.t
        grid = only(backend, self.problem.grid, np.atleast_1d(steps > 0))
        first, count = int(np.max(done)), int(np.max(steps))
        for k in range(first, first + count):
            momentum = k / (k + 4) if self._accelerated else 0.0
            backend.add_divergence(grid, 0.0, f, self._lead, e)
            settings = self.weight, self.isotropic, self._step, momentum
            backend.dual_ascent(grid, f, e, *settings, p, self._lead)
        backend.add_divergence(grid, 0.0, f, p, e)
        # Rounding leaves p just inside the ball, which at a strong edge would count as a real gap.
        backend.combine(grid, 1 + 4 * float(np.finfo(f.dtype).eps), p, 0.0, p, p)
        return self.gap()


@dataclass
class DualMethod(CertifiedMethod):
    settings: DualProjection
    model: Any

    takes_start = False

    def start(self, scaled: Scaled) -> DualAscent:
        return DualAscent(self.settings, scaled, self.model.isotropic)

    def working_arrays(self, axes: int, overhead: float) -> float:
        return (3 + 2 * axes) * overhead
