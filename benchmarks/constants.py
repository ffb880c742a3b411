"""How much each solver's tuned constants matter: the work with one of them halved or doubled.

Work is counted in steps times pixels, on all grids, so it does not depend on the machine.
"""

import importlib
import warnings
from unittest import mock

import numpy as np
from common import photo, row, table, with_noise
from scipy import ndimage

import gpu_tvden as tv
from gpu_tvden.backends import cpu


def denoising():
    f = with_noise(photo(size=256))
    holed = np.where(np.hypot(*np.ogrid[-100:156, -128:128]) < 25, np.nan, f)
    slab = with_noise(np.stack([photo(size=64)] * 12))
    yield from ((f, tv.TV(weight)) for weight in (0.1, 1.0, 4.0))
    yield holed, tv.TV(0.1, missing="fill")
    yield f[:96, :96], tv.TV(0.8, loss="absolute")
    yield from ((slab, tv.TV(0.5, spacing=(depth, 1, 1))) for depth in (3, 6, 10))


def deblurring():
    stars = 0.01 + (np.random.default_rng(0).random((96, 96)) < 0.003)
    for clean, weight in (photo(size=128), 2e-3), (stars, 1e-4):
        for psf, boundary in (tv.gaussian_psf(1.5), "reflect"), (tv.motion_psf(9, 30), "free"):
            f = np.random.default_rng(0).normal(ndimage.convolve(clean, psf), 3 * weight)
            yield np.float32(f), tv.TV(weight, psf=psf, boundary=boundary)


def smooth_models():
    f = with_noise(photo(size=64))
    yield f, tv.Curvature(0.005, beta=0.01)
    yield f, tv.Curvature(0.5, beta=0.01), tv.FAS()
    yield f, tv.Diffusion(30, contrast=0.02)
    yield f, tv.TV(0.1, beta=1e-4), tv.FixedPoint(continuation=True)


CONSTANTS = {
    ("split_bregman.coarse_start", denoising): "_UNEVEN_TOL _MOST_UNEVEN_STEPS _MOST_RHO "
    "_MOST_UNEVEN_RHO _COARSE_TOL _MOST_COARSE_STEPS _PAIRS_PER_DOUBLING _MOST_PAIRS",
    ("split_bregman.fused", denoising): "_LINEAR_STEPS STEPS_PER_DOUBLING _WEAK_SPACING",
    ("stopping.duality_gap", denoising): "_FIRST_POWER _LEAST_POWER",
    ("admm_deblur", deblurring): "_FIRST_SLOPE _SPREAD_OF_POINTS _STIFFENING _LAGGING _GROWTH",
    ("multigrid.transfer", smooth_models): "_COARSEST_SIDE",
    ("multigrid.fixed_aggregates", smooth_models): "_COEFFICIENT_SHARE",
    ("lagged_diffusivity", smooth_models): "_COARSE_TOL",
}


def work(cases):
    counts, advance = [], cpu._Bregman.advance

    def counted(state, plans, *rest):
        counts[-1] += plans[:, 0].sum() * np.prod(state._shape)
        return advance(state, plans, *rest)

    with mock.patch.object(cpu._Bregman, "advance", counted):
        for f, *settings in cases():
            counts.append(0)
            result = tv.solve(f, *settings, backend="cpu")
            counts[-1] = counts[-1] or result.iterations
    return np.array(counts)


warnings.simplefilter("ignore")
table("The work over the usual, least to most among the cases", "Constant", "Halved", "Doubled")
for (path, cases), names in CONSTANTS.items():
    module, usual = importlib.import_module(f"gpu_tvden.solvers.{path}"), work(cases)
    for name in names.split():
        value, spans = getattr(module, name), []
        for factor in 0.5, 2:
            with mock.patch.object(module, name, type(value)(value * factor)):
                ratios = work(cases) / usual
            spans.append(f"{ratios.min():.2f} to {ratios.max():.2f}")
        row(f"`{path}.{name}`", *spans)
