"""Split Bregman for TV denoising and deblurring."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.types import Floats
from gpu_tvden.backends.helpers import copy, norms, only, products
from gpu_tvden.backends.protocol import Grid
from gpu_tvden.models import stabilizer as stabilizers
from gpu_tvden.models.blur import is_symmetric
from gpu_tvden.models.problem import Problem
from gpu_tvden.models.tv.blurred import BlurredTV
from gpu_tvden.models.tv.common import TotalVariation
from gpu_tvden.models.tv.exact import ExactTV
from gpu_tvden.multigrid.amg import AMG, set_up_arrays
from gpu_tvden.multigrid.relaxation import RedBlack
from gpu_tvden.solvers.certificate import CertifiedMethod, Iteration, Scaled
from gpu_tvden.solvers.deblurring import FastDeblurring
from gpu_tvden.solvers.denoising import FusedDenoising
from gpu_tvden.solvers.krylov import Krylov
from gpu_tvden.solvers.lockstep import Lockstep
from gpu_tvden.solvers.method import Method, ResidualMethod
from gpu_tvden.solvers.monitor import Monitor
from gpu_tvden.solvers.outcome import Outcome
from gpu_tvden.solvers.splitting import DCT, Splitting

# A fixed rho is this multiple of weight / spread. A factor of 2 either way costs few steps.
_DENOISING_GAIN, _DEBLURRING_GAIN = 60.0, 9.0
# Over-relaxed splitting is only proven to converge when the stabiliser dominates all of K'K.
_STABILIZER_SHARE = 1.01
_IDENTITY = stabilizers.Stabilizer(1.0, 0.0)
_STEPS_BETWEEN_CHECKS = 8


@dataclass(frozen=True, kw_only=True)
class SplitBregman:
    """Split ``d = Du`` off the TV term, and alternate a linear solve with a shrinkage.

    The linear system is ``(K'K + rho D'D) u = K'f + div(p - rho d)``. For denoising with `RedBlack`
    and no `krylov`, a whole step is one fused pass over memory.

    Parameters
    ----------
    linear : RedBlack, AMG or DCT, optional
        For denoising the default is `RedBlack`. For deblurring with no other setting, the blur is
        split off as well, and transforms solve the system. With one, the default is `DCT` for a
        symmetric PSF, and `RedBlack` otherwise.
    krylov : Krylov, optional
        Extrapolate the whole state.
    stabilizer : "diagonal", "five-point" or float, optional
        For deblurring with `RedBlack` or `AMG`, as in `FixedPoint`.

    Examples
    --------
    >>> solver = tv.SplitBregman(linear=tv.AMG(), krylov=tv.Krylov())
    >>> tv.solve(noisy, tv.TV(0.1), solver).converged
    True
    """

    linear: RedBlack | AMG | DCT | None = None
    krylov: Krylov | None = None
    stabilizer: stabilizers.Choice = None

    def __post_init__(self) -> None:
        checks.instance("linear", self.linear, RedBlack, AMG, DCT, type(None))
        checks.instance("krylov", self.krylov, Krylov, type(None))
        stabilizers.check_choice(self.stabilizer)
        if isinstance(self.linear, DCT) and self.stabilizer is not None:
            raise ValueError("linear=DCT() solves exactly, so it takes no stabilizer")

    @property
    def _is_fused(self) -> bool:
        return self.krylov is None and not isinstance(self.linear, (AMG, DCT))


def _fixed_rho(problem: Problem, gain: float) -> Floats:
    """A rho in proportion to the weight over the image's spread, which hot pixels do not move."""
    finest = min(problem.grid.spacing)
    return np.minimum(gain * problem.weight * finest / problem.spreads(), 1e4 * finest**2)


class FixedRhoDenoising(Lockstep):
    def __init__(self, settings: SplitBregman, scaled: Scaled, isotropic: bool) -> None:
        super().__init__(scaled, isotropic)
        original = replace(self.problem, weight=scaled.weight / scaled.scale)
        rho = np.maximum(_fixed_rho(original, _DENOISING_GAIN), 2)
        problem = replace(self.problem, f=self.f, weight=scaled.weight)
        linear = settings.linear or RedBlack()
        if isinstance(linear, RedBlack):  # one sweep solves a stiff system too poorly
            rho = np.sqrt(2 * rho)
        self._splitting = Splitting(
            problem,
            e=self.e,
            t=self.t,
            isotropic=isotropic,
            rho=rho,
            linear=linear,
            stabilizer=_IDENTITY,
            krylov=settings.krylov,
        )

    def advance(self, done: Floats, steps: Floats) -> Floats:
        active = np.atleast_1d(steps > 0)
        grid = only(self.problem.backend, self.problem.grid, active)
        for _ in range(int(steps.max())):
            self._splitting.step(grid, active)
        self.linear_factor = self._splitting.linear_factor
        return self.gap()


class _Optimality:
    """How far (u, p) is from ``K'(f - K u) + div p = 0`` and ``p = project(p + rho Du)``."""

    def __init__(self, problem: Problem, splitting: Splitting, isotropic: bool) -> None:
        self._problem, self._splitting, self._isotropic = problem, splitting, isotropic
        self.u, self._misfit, self._descent = (problem.like_f() for _ in range(3))
        self._beta = problem.backend.upload(problem.knee)

    def measure(self, grid: Grid) -> tuple[Floats, Floats]:
        problem, state, u, isotropic = self._problem, self._splitting, self.u, self._isotropic
        backend, p, moved = problem.backend, state.p, state.faces
        assert state.blur is not None
        backend.combine(grid, 1.0, problem.f, 1.0, state.e, u)
        backend.project(grid, state.t, state.weight, isotropic, p)
        state.blur.descent(grid, u, problem.f, self._misfit, self._descent)
        backend.add_divergence(grid, 1.0, self._descent, p, self._descent)
        copy(backend, grid, p, moved)
        backend.add_gradient(grid, state.rho, u, moved)
        backend.project(grid, moved, state.weight, isotropic, moved)
        squared = norms(backend, grid, self._descent) ** 2
        squared += products(backend, grid, moved, p).squared_distance
        variation = backend.total_variation(grid, u, self._beta, isotropic)
        energy = norms(backend, grid, self._misfit) ** 2 / 2 + problem.weight * variation
        return np.sqrt(squared), energy


def _unfused_arrays(
    settings: SplitBregman, model: TotalVariation, axes: int, overhead: float
) -> float:
    count = 13 + 5 * axes
    if settings.krylov:
        count += (settings.krylov.depth + 1) * (1 + 3 * axes)
    return model.working_arrays(count) * overhead + set_up_arrays(settings.linear, axes)


@dataclass
class _UnfusedDenoising(CertifiedMethod):
    settings: SplitBregman
    model: ExactTV

    def start(self, problem: Problem, scaled: Scaled) -> Iteration:
        return FixedRhoDenoising(self.settings, scaled, self.model.isotropic)

    def working_arrays(self, axes: int, overhead: float) -> float:
        return _unfused_arrays(self.settings, self.model, axes, overhead)


def denoising(settings: SplitBregman, model: ExactTV) -> Method:
    stabilizers.refuse_without_blur(settings.stabilizer)
    if settings._is_fused:
        return FusedDenoising(model.isotropic)
    return _UnfusedDenoising(settings, model)


@dataclass
class _NamedDeblurring(ResidualMethod):
    settings: SplitBregman
    model: BlurredTV

    def __post_init__(self) -> None:
        if isinstance(self.settings.linear, DCT) and not is_symmetric(self.model.psf):
            raise ValueError(
                "DCT() needs a psf that is symmetric in each axis; use RedBlack() or AMG()"
            )

    def working_arrays(self, axes: int, overhead: float) -> float:
        return _unfused_arrays(self.settings, self.model, axes, overhead)

    def _linear(self) -> RedBlack | AMG | DCT:
        if self.settings.linear is not None:
            return self.settings.linear
        is_diagonal = self.settings.stabilizer is None and is_symmetric(self.model.psf)
        return DCT() if is_diagonal else RedBlack()

    def iterate(self, problem: Problem) -> Outcome:
        settings, isotropic, linear = self.settings, self.model.isotropic, self._linear()
        stabilizer = _IDENTITY
        if not isinstance(linear, DCT):
            stabilizer = stabilizers.stabilizer_for(problem, settings.stabilizer, _STABILIZER_SHARE)
        splitting = Splitting(
            problem,
            e=problem.like_f(),
            t=problem.faces(),
            isotropic=isotropic,
            rho=_fixed_rho(problem, _DEBLURRING_GAIN),
            linear=linear,
            stabilizer=stabilizer,
            krylov=settings.krylov,
        )
        optimality = _Optimality(problem, splitting, isotropic)
        monitor = Monitor(problem, default_max_iter=20_000, patience=200)
        while True:
            norm, energy = optimality.measure(monitor.grid)
            if not monitor.carry_on(optimality.u, norm, energy, splitting.linear_factor):
                return monitor.outcome(stabilizer.advice)
            for _ in range(monitor.take(_STEPS_BETWEEN_CHECKS)):
                splitting.step(monitor.grid, monitor.active)


def deblurring(settings: SplitBregman, model: BlurredTV) -> Method:
    if settings == SplitBregman():
        return FastDeblurring(model)
    model.refuse_extras("need SplitBregman() with its default settings")
    return _NamedDeblurring(settings, model)
