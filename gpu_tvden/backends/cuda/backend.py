"""The cuda back end: its primitives, and the fused step that is built on them."""

from __future__ import annotations

from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends.cuda.bregman import new_state
from gpu_tvden.backends.cuda.primitives import CudaPrimitives
from gpu_tvden.backends.protocol import BregmanState
from gpu_tvden.backends.records import Grid, Terms


class CudaBackend(CudaPrimitives):
    def bregman(
        self,
        grid: Grid,
        f: Native,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
        terms: Terms | None = None,
    ) -> BregmanState:
        return new_state(self, grid, f, scale, weight, isotropic, terms)
