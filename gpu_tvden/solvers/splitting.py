"""Split Bregman at a fixed rho, with any linear solver and with or without a blur.

With u = f + e, H = K'K and t = p + rho d, one step is

    (H + rho D'D) e = K'(f - K f) + div(p - rho d + rho Df)
    t = p + rho (a Du + (1 - a) d)          a = OVER_RELAXATION
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.helpers import copy, norms
from gpu_tvden.backends.protocol import OVER_RELAXATION, Grid, System
from gpu_tvden.models import blur
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.stabilizer import Stabilizer
from gpu_tvden.multigrid.amg import AMG, linear_solver
from gpu_tvden.multigrid.relaxation import RedBlack
from gpu_tvden.solvers.krylov import Extrapolator, Krylov


@dataclass(frozen=True)
class DCT:
    """Solve each linear system exactly, with the discrete cosine transform.

    It diagonalises ``K'K + rho D'D`` when there is no PSF, or the PSF is symmetric in each axis.

    Examples
    --------
    >>> model = tv.TV(0.02, psf=tv.gaussian_psf(1))
    >>> tv.solve(noisy, model, tv.SplitBregman(linear=tv.DCT())).converged
    True
    """


class Splitting:
    """Starts from d = Df, and advances the arrays `e` and `t` in place."""

    def __init__(
        self,
        problem: Problem,
        *,
        e: Array,
        t: Array,
        isotropic: bool,
        rho: Floats,
        linear: RedBlack | AMG | DCT,
        stabilizer: Stabilizer,
        krylov: Krylov | None,
    ) -> None:
        backend, grid, f = problem.backend, problem.grid, problem.f
        self._backend, self._isotropic, self.e, self.t = backend, isotropic, e, t
        self.weight, self.rho = backend.upload(problem.weight), backend.upload(rho)
        self._pull = backend.upload(OVER_RELAXATION * rho)
        self.p, self.faces, self._slope = problem.faces(), problem.faces(), problem.faces()
        self._data, self._rhs = problem.like_f(), problem.like_f()
        backend.add_gradient(grid, self.rho, f, self._slope)
        copy(backend, grid, self._slope, t)
        self.blur = None
        if problem.psf is not None:
            self.blur = blur.Blur(backend, grid, problem.psf, f.shape[1], f.dtype)
            self.blur.descent(grid, f, f, self._rhs, self._data)

        self.linear_factor: Floats | None = None
        self._inverse_symbol = None
        if isinstance(linear, DCT):
            power = 1 if problem.psf is None else blur.cosine_symbol(problem.psf, grid.shape) ** 2
            symbol = np.multiply.outer(rho, blur.laplacian_symbol(grid.shape, grid.spacing)) + power
            self._inverse_symbol = backend.upload((1 / symbol).astype(f.dtype))
        else:
            self._system = System(backend.zeros(grid.links(), f.dtype), stabilizer.shift)
            backend.add_to_links(grid, self.rho, stabilizer.offset, self._system.links)
            self._linear = linear_solver(linear, problem, self._system)
            self._work = problem.like_f(), problem.like_f()

        self._krylov = krylov and Extrapolator(krylov, backend, [e, t], t)
        if krylov:
            self._move = problem.faces()

    def step(self, grid: Grid, active: Flags) -> None:
        krylov = self._krylov
        if not krylov:
            self._plain_step(grid, active)
            return
        self._measured_step(grid, active)
        if krylov.record(grid, self._move):
            # The size of a step is this iteration's residual, so judging a guess takes one more.
            before = norms(self._backend, grid, self._move)
            krylov.extrapolate(grid, active)
            self._measured_step(grid, active)
            worse = active & ~(norms(self._backend, grid, self._move) <= before)
            if worse.any():
                krylov.undo(grid, worse)
            krylov.revise(grid, self._move)

    def _measured_step(self, grid: Grid, active: Flags) -> None:
        copy(self._backend, grid, self.t, self._move)
        self._plain_step(grid, active)
        self._backend.combine(grid, 1.0, self.t, -1.0, self._move, self._move)

    def _plain_step(self, grid: Grid, active: Flags) -> None:
        backend, e, t, p, faces = self._backend, self.e, self.t, self.p, self.faces
        backend.project(grid, t, self.weight, self._isotropic, p)
        backend.combine(grid, 2.0, p, -1.0, t, faces)
        backend.combine(grid, 1.0, faces, 1.0, self._slope, faces)
        if self._inverse_symbol is None:
            self._correct(grid, active)
        else:
            backend.add_divergence(grid, 1.0, self._data, faces, self._rhs)
            spectrum = backend.dct(self._rhs)
            backend.multiply(grid, self._inverse_symbol, spectrum)
            copy(backend, grid, backend.dct(spectrum, inverse=True), e)
        backend.combine(grid, OVER_RELAXATION, p, 1 - OVER_RELAXATION, t, t)
        backend.combine(grid, 1.0, t, OVER_RELAXATION, self._slope, t)
        backend.add_gradient(grid, self._pull, e, t)

    def _correct(self, grid: Grid, active: Flags) -> None:
        """Improve e by the stabilised system's answer to the true residual."""
        backend, e, (first, second) = self._backend, self.e, self._work
        backend.add_gradient(grid, self.rho, e, self.faces)
        backend.add_divergence(grid, 1.0, self._data, self.faces, self._rhs)
        if self.blur:
            self.blur.apply(grid, e, first)
            self.blur.adjoint(grid, first, second)
        backend.combine(grid, 1.0, self._rhs, -1.0, second if self.blur else e, self._rhs)
        self.linear_factor = self._linear.solve(grid, active, self._rhs, first)
        backend.combine(grid, 1.0, e, 1.0, first, e)
