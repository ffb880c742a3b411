"""The weight that the noise network gives for TV denoising, with no search."""

from __future__ import annotations

from gpu_tvden.arrays.types import Floats
from gpu_tvden.models.tv.denoising import ROF
from gpu_tvden.noise.network import Objective
from gpu_tvden.tuning.assumed_noise import AssumedNoise
from gpu_tvden.tuning.evidence import Evidence
from gpu_tvden.tuning.rules.base import Choice, Rule


class LearntRule(Rule[ROF]):
    @property
    def applies(self) -> bool:
        """The network knows of no weight map, and cannot be told the noise."""
        return not (self.model.term.has_map or self.request.gives_noise)

    @property
    def objective(self) -> Objective:
        return super().objective._replace(isotropic=self.model.isotropic)

    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        noise.doubt_one_weight()
        return Choice(noise.measured.prediction.weight, noise.concluded(noise.sigma))
