"""Remove noise and blur from images, volumes and batches while keeping their edges.

>>> smooth = tv.denoise(noisy)
>>> result = tv.solve(noisy, tv.TV(0.1))
"""

import sys as _sys

from gpu_tvden._released_paths import keep_pickles_working as _keep_pickles_working
from gpu_tvden.api.choosing import WeightChoice, choose_weight, estimate_noise, fit_noise
from gpu_tvden.api.deconvolution import deconvolve
from gpu_tvden.api.explore import explore
from gpu_tvden.api.noise import Noise
from gpu_tvden.api.proximal import Proximal
from gpu_tvden.api.result import History, Result
from gpu_tvden.api.verbs import (
    deblur,
    denoise,
    denoise_blend,
    denoise_curvature,
    denoise_diffusion,
    solve,
)
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.execution.reporting import ConvergenceWarning
from gpu_tvden.models.curvature import Curvature
from gpu_tvden.models.perona_malik import Diffusion
from gpu_tvden.models.tv import TV
from gpu_tvden.operators.measured_psf import measured_psf
from gpu_tvden.operators.microscope_psf import microscope_psf
from gpu_tvden.operators.psf import disc_psf, gaussian_psf, motion_psf
from gpu_tvden.solvers.dual_projection import DualProjection
from gpu_tvden.solvers.krylov import Krylov
from gpu_tvden.solvers.lagged_diffusivity import FixedPoint
from gpu_tvden.solvers.multigrid.amg import AMG
from gpu_tvden.solvers.multigrid.fas import FAS
from gpu_tvden.solvers.multigrid.red_black import RedBlack
from gpu_tvden.solvers.split_bregman import DCT, SplitBregman
from gpu_tvden.solvers.stabilized_fixed_point import StabilizedFixedPoint

__version__ = "0.3.0"

__all__ = [
    "AMG",
    "DCT",
    "FAS",
    "TV",
    "BackendUnavailableError",
    "ConvergenceWarning",
    "Curvature",
    "Diffusion",
    "DualProjection",
    "FixedPoint",
    "History",
    "Krylov",
    "Noise",
    "Proximal",
    "RedBlack",
    "Result",
    "SplitBregman",
    "StabilizedFixedPoint",
    "WeightChoice",
    "choose_weight",
    "deblur",
    "deconvolve",
    "denoise",
    "denoise_blend",
    "denoise_curvature",
    "denoise_diffusion",
    "disc_psf",
    "estimate_noise",
    "explore",
    "fit_noise",
    "gaussian_psf",
    "measured_psf",
    "microscope_psf",
    "motion_psf",
    "solve",
]

_keep_pickles_working(_sys.modules[__name__])
