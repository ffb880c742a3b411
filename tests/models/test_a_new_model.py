"""Huber TV, added as a new model would be: one module, and one entry in the catalogue.

In the package, the only other edit would be its name in ``gpu_tvden/__init__.py``.
"""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from support import blocks, differences, noisy, psnr

import gpu_tvden as tv
from gpu_tvden.arrays import checks
from gpu_tvden.backends.helpers import products
from gpu_tvden.models.base import Guess, Model, ModelSettings
from gpu_tvden.models.equation import Equation, Evaluation
from gpu_tvden.solvers import catalogue, lagged_diffusivity


@dataclass(frozen=True, eq=False)
class Huber(ModelSettings):
    """Slopes below `delta` cost their square, and steeper ones their size."""

    weight: object = "auto"
    delta: float | None = None

    def __post_init__(self):
        checks.weight_field(self.__dict__)

    def _resolve(self, layout):
        return HuberModel(spacing=(1.0,) * len(layout.space), edge_scale=self.delta)


class HuberModel(Model):
    description = "Huber"
    weight_power = edge_scale_power = 1

    def equation(self, batch, options):
        return HuberEquation(batch)

    def first_guess(self, scene):
        return Guess(0.6 * scene.sigma, ratio=1.6)

    def default_edge_scale(self, level, channels):
        return 0.1 * level


class HuberEquation(Equation):
    """The coefficients are ``weight / max(|Du|, delta)``."""

    def __init__(self, batch):
        super().__init__(batch)
        delta, upload = batch.edge_scale, self.backend.upload
        self._delta, self._beta = upload(delta), upload(1e-12 * delta**2)
        self._most, self._zero = upload(batch.weight / delta), upload(0 * delta)
        self._one = upload(np.ones(len(delta)))

    def linearise(self, grid, u, rhs, sums=None):
        backend, coefficients = self.backend, self.system.coefficients
        backend.linearise_tv(grid, u, rhs, self._delta, self._beta, False, 1.0, self._outputs(None))
        backend.clamp(grid, self._one, self._zero, self._one, coefficients)
        backend.combine(grid, self._most, coefficients, self._zero, coefficients, coefficients)
        backend.residual(grid, self.system, rhs, u, self.residual)

    def evaluate(self, grid, u, rhs):
        """The squared residual stands in for the energy: it is least at the solution too."""
        self.linearise(grid, u, rhs)
        squared = products(self.backend, grid, self.residual, self.residual).dot
        return Evaluation(np.sqrt(squared), squared)


@pytest.fixture(autouse=True)
def in_the_catalogue(monkeypatch):
    default = partial(lagged_diffusivity.denoising, tv.FixedPoint(linear=tv.RedBlack()))
    fit = catalogue.Fit(default=default, solvers={tv.FixedPoint: lagged_diffusivity.denoising})
    monkeypatch.setitem(catalogue.FITS, HuberModel, fit)


def test_it_matches_a_convex_solver(backend):
    f, weight, delta = noisy(9, 10), 0.1, 0.05
    u = cp.Variable(f.size)
    penalty = sum(cp.sum(cp.huber(D @ u, delta)) for D in differences(f.shape)) / (2 * delta)
    cp.Problem(cp.Minimize(cp.sum_squares(u - f.ravel()) / 2 + weight * penalty)).solve(cp.CLARABEL)
    result = tv.solve(f, Huber(weight, delta), backend=backend, tol=1e-6)
    np.testing.assert_allclose(result.image.ravel(), u.value, atol=1e-4)
    assert result.converged and result.error_bound is None


@pytest.mark.parametrize("rule", ["auto", "shared", "ncp"])
def test_it_gets_automatic_parameters_units_and_streaming(rule):
    f, clean = noisy(40, 44), blocks(40, 44)
    stack = da.from_array(np.stack([f, f]) * 1e6, chunks=(1, -1, -1))
    result = tv.solve(stack, Huber(rule), batch_axis=0, memory=1.5e6)
    assert psnr(result.image[1] / 1e6, clean) > psnr(f, clean) + 7


def test_a_solver_that_does_not_fit_is_named():
    with pytest.raises(ValueError, match=r"does not fit Huber; use FixedPoint\(\)"):
        tv.solve(noisy(8, 8), Huber(0.1), tv.DualProjection())
