"""The steps of deblurring by splitting, in NumPy."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends.records import Grid, LossCode, Terms
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.stencils import divergence, gradient, per_image, store
from gpu_tvden.backends.reference.terms import DataTerm
from gpu_tvden.backends.tables import Setting, Splits


def _setting(splits: Splits, column: Setting, like: Native) -> Native:
    return per_image(splits.table[:, column], like)


def _term(splits: Splits) -> DataTerm:
    """Only the Poisson loss depends on more than the misfit."""
    is_poisson = splits.table[0, Setting.LOSS] == LossCode.POISSON
    terms = Terms(splits.known, splits.weight_map, splits.table[:, : Setting.WEIGHT])
    return DataTerm(splits.f * is_poisson, terms)


def _is_constrained(splits: Splits) -> bool:
    return bool(splits.table[:, Setting.NU].any())


def _relaxed(splits: Splits, fresh: Native, split: Native) -> Native:
    share = _setting(splits, Setting.RELAXATION, fresh)
    return share * fresh + (1 - share) * split


def _differences(grid: Grid, splits: Splits) -> Native:
    return gradient(grid, splits.x) if splits.order == 1 else stencils.hessian(grid, splits.x)


class DeblurringOperations:
    def split_sides(self, grid: Grid, s: Splits, blurred_side: Native, side: Native) -> None:
        store(grid, blurred_side, _setting(s, Setting.MU, s.x) * (s.v - s.misfit) - s.v_multiplier)
        flow = s.p + _setting(s, Setting.RHO, s.p) * (_differences(grid, s) - s.d)
        total = divergence(grid, flow) if s.order == 1 else -stencils.hessian_adjoint(grid, flow)
        if _is_constrained(s):
            total += _setting(s, Setting.NU, s.x) * (s.q - s.x) - s.q_multiplier
        store(grid, side, total)

    def split_solve(
        self, grid: Grid, s: Splits, blur: Native, laplacian: Native, blurred: Native, plain: Native
    ) -> None:
        mu, rho, nu = (_setting(s, name, s.x) for name in (Setting.MU, Setting.RHO, Setting.NU))
        move = (blur.conj() * blurred + plain) / (mu * abs(blur) ** 2 + rho * laplacian + nu)
        is_active = True if grid.active is None else per_image(grid.active, s.x) > 0
        np.copyto(plain, move, where=is_active)
        np.copyto(blurred, blur * move, where=is_active)

    def split_data(self, grid: Grid, s: Splits, blurred_move: Native, move: Native) -> None:
        store(grid, s.x, s.x + move)
        store(grid, s.misfit, s.misfit + blurred_move)
        term, mu = _term(s), _setting(s, Setting.MU, s.x)
        z = _relaxed(s, s.misfit, s.v) + s.v_multiplier / mu
        v = np.where(s.known > 0, term.proximal(term.f + z, 1 / mu) - term.f, z)
        store(grid, s.v, v)
        store(grid, s.v_multiplier, mu * (z - v))
        if _is_constrained(s):
            store(
                grid,
                s.q_multiplier,
                _relaxed(s, s.x, s.q) + s.q_multiplier / _setting(s, Setting.NU, s.x),
            )

    def split_constraint(self, grid: Grid, s: Splits, nearest: Native) -> None:
        q = np.clip(nearest, _setting(s, Setting.LOW, s.x), _setting(s, Setting.HIGH, s.x))
        store(grid, s.q_multiplier, _setting(s, Setting.NU, s.x) * (s.q_multiplier - q))
        store(grid, s.q, q)

    def split_gradient(self, grid: Grid, s: Splits, isotropic: bool) -> None:
        rho = _setting(s, Setting.RHO, s.p)
        t = s.p + rho * _relaxed(s, _differences(grid, s), s.d)
        radii = _setting(s, Setting.WEIGHT, t) * s.weight_map[:, None, None]
        p = stencils.projected(t, radii, isotropic)
        store(grid, s.p, p)
        store(grid, s.d, (t - p) / rho)

    def split_sums(self, grid: Grid, s: Splits, isotropic: bool) -> Floats:
        term, slopes = _term(s), _differences(grid, s)
        squares = slopes**2
        return stencils.image_sums(
            term.value(term.f + s.known * s.v),
            s.weight_map[:, None, None] * np.sqrt(stencils.pooled(squares, isotropic)),
            s.known[:, None] * squares,
            s.known * ((s.misfit - s.v) ** 2 + ((slopes - s.d) ** 2).sum(axis=1) / 4**s.order),
            s.known * (s.x - s.f) ** 2,
        )
