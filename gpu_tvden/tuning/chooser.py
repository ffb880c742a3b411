"""The stage before solving: from samples of the images to the parameters that were left open."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.base import Model
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.network import Objective
from gpu_tvden.solvers.problem import Parameters
from gpu_tvden.tuning.assumed_noise import AssumedNoise, GivenFit, GivenLevel, MeasuredNoise
from gpu_tvden.tuning.evidence import Evidence
from gpu_tvden.tuning.rules import rule_for
from gpu_tvden.tuning.rules.base import Request


@dataclass(kw_only=True)
class Chooser:
    model: Model
    request: Request
    #: An earlier fit, of one image.
    noise: NoiseModel | None

    def choose(self, backend: Backend, samples: Samples, given: Parameters) -> Parameters:
        """Fill in what `given` leaves open, for each image of `samples`."""
        evidence = Evidence.checked(backend, samples, self.model.term)
        rule, edge_scale = rule_for(self.model, self.request), given.edge_scale
        noise = self._assumed(evidence, rule.objective, given.noise_sigma)
        if edge_scale is None:
            edge_scale = self.model.default_edge_scale(noise.edge_level(), samples.channels)
        if given.weight is None:
            given = replace(given, **rule.choose(evidence, noise, edge_scale)._asdict())
        return replace(given, edge_scale=edge_scale, doubts=evidence.doubts)

    def choose_shared(self, backend: Backend, pooled: Samples, given: Parameters) -> Parameters:
        """Choose once, for the one image that a batch's `pooled` samples make."""
        sigma = given.noise_sigma
        if sigma is not None:
            sigma = np.array([math.hypot(*sigma) / math.sqrt(len(sigma))])
        with backend.activate():
            return self.choose(backend, pooled, replace(given.take(slice(1)), noise_sigma=sigma))

    def _assumed(
        self, evidence: Evidence, objective: Objective, sigma: Floats | None
    ) -> AssumedNoise:
        if self.noise is not None:
            return GivenFit(evidence, objective, self.noise)
        if sigma is not None:
            return GivenLevel(evidence, objective, sigma)
        return MeasuredNoise(evidence, objective)
