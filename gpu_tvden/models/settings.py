"""Pickles that release 0.1.0 wrote look for the models here."""

from gpu_tvden.models.curvature import Curvature
from gpu_tvden.models.diffusion import Diffusion
from gpu_tvden.models.tv import TV

__all__ = ["TV", "Curvature", "Diffusion"]
