"""Split Bregman at a fixed rho, with any linear solver and with or without a blur.

With u = f + e, H = K'K and t = p + rho d, one step is

    (H + rho D'D) e = K'(f - K f) + div(p - rho d + rho Df)
    t = p + rho (a Du + (1 - a) d)          a = OVER_RELAXATION
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Array, Flags, Floats
from gpu_tvden.backends.helpers import copy, norms, only, products
from gpu_tvden.backends.records import OVER_RELAXATION, Grid, System
from gpu_tvden.models import stabilizer as stabilizers
from gpu_tvden.models.equation import Evaluation
from gpu_tvden.models.stabilizer import Stabilizer
from gpu_tvden.models.tv.deblurring import BlurredTV
from gpu_tvden.models.tv.denoising import ROF, TotalVariation
from gpu_tvden.operators import blur
from gpu_tvden.operators.blur import is_symmetric
from gpu_tvden.solvers.admm_deblur import AdmmDeblurring
from gpu_tvden.solvers.krylov import Extrapolator, Krylov
from gpu_tvden.solvers.method import Method
from gpu_tvden.solvers.multigrid.amg import AMG, linear_solver, set_up_arrays
from gpu_tvden.solvers.multigrid.red_black import RedBlack
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.scaling import Scaled
from gpu_tvden.solvers.split_bregman import DCT, SplitBregman
from gpu_tvden.solvers.split_bregman.denoising import FusedDenoising
from gpu_tvden.solvers.stopping.duality_gap import CertifiedMethod, Iteration, UnfusedIteration
from gpu_tvden.solvers.stopping.residual import ResidualIteration, ResidualMethod

# A fixed rho is this multiple of weight / spread. A factor of 2 either way costs few steps.
_DENOISING_GAIN, _DEBLURRING_GAIN = 60.0, 9.0
# Over-relaxed splitting is only proven to converge when the stabiliser dominates all of K'K.
_STABILIZER_SHARE = 1.01
_IDENTITY = stabilizers.Stabilizer(1.0, 0.0)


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
        self._relaxed_rho = backend.upload(OVER_RELAXATION * rho)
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
            self._system = System(backend.zeros(grid.coefficients(), f.dtype), stabilizer.shift)
            backend.add_to_coefficients(
                grid, self.rho, stabilizer.offset, self._system.coefficients
            )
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

    def start_from(self, problem: Problem, u: Array) -> None:
        """Move to ``d = Du``, before any step."""
        self._backend.combine(problem.grid, 1.0, u, -1.0, problem.f, self.e)
        self._backend.add_gradient(problem.grid, self.rho, self.e, self.t)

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
        backend.add_gradient(grid, self._relaxed_rho, e, t)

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


def _fixed_rho(problem: Problem, gain: float) -> Floats:
    """A rho in proportion to the weight over the image's spread, which hot pixels do not move."""
    finest = min(problem.grid.spacing)
    return np.minimum(gain * problem.weight * finest / problem.spreads(), 1e4 * finest**2)


class FixedRhoDenoising(UnfusedIteration):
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
        if problem.start is not None:
            self._splitting.start_from(problem, scaled.first_iterate())

    def advance(self, done: PerImage, steps: PerImage) -> Floats:
        active = np.atleast_1d(steps > 0)
        grid = only(self.problem.backend, self.problem.grid, active)
        for _ in range(int(np.max(steps))):
            self._splitting.step(grid, active)
        self.linear_factor = self._splitting.linear_factor
        return self.gap()


class _Deblurring(ResidualIteration):
    """The residual is that of ``K'(f - K u) + div p = 0`` and ``p = project(p + rho Du)``."""

    most_steps, patience, steps_per_check = 20_000, 200, 8

    def __init__(
        self, problem: Problem, splitting: Splitting, isotropic: bool, advice: str
    ) -> None:
        self._problem, self._splitting, self._isotropic = problem, splitting, isotropic
        self.u, self._misfit, self._descent = (problem.like_f() for _ in range(3))
        self._beta, self.advice = problem.backend.upload(problem.edge_scale), advice
        if problem.start is not None:
            self.reference = self.evaluate(problem.grid).norm
            splitting.start_from(problem, problem.start)

    def advance(self, grid: Grid, active: Flags, steps: int) -> None:
        for _ in range(steps):
            self._splitting.step(grid, active)
        self.linear_factor = self._splitting.linear_factor

    def evaluate(self, grid: Grid) -> Evaluation:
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
        return Evaluation(np.sqrt(squared), energy)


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
    model: ROF

    def start(self, scaled: Scaled) -> Iteration:
        return FixedRhoDenoising(self.settings, scaled, self.model.isotropic)

    def working_arrays(self, axes: int, overhead: float) -> float:
        return _unfused_arrays(self.settings, self.model, axes, overhead)


def rof_method(settings: SplitBregman, model: ROF) -> Method:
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

    def start(self, problem: Problem) -> ResidualIteration:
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
        return _Deblurring(problem, splitting, isotropic, stabilizer.advice)


def deblurring_method(settings: SplitBregman, model: BlurredTV) -> Method:
    if settings == SplitBregman():
        return AdmmDeblurring(model)
    model.refuse_extras("need SplitBregman() with its default settings")
    return _NamedDeblurring(settings, model)
