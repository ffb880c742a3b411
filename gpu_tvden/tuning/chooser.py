"""The stage before solving: from samples of the images to the parameters that were left open."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.base import Model
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.network import Objective
from gpu_tvden.solvers.problem import Parameters, Report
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

    def choose(
        self, backend: Backend, samples: Samples, given: Parameters, report: Report = None
    ) -> Parameters:
        """Fill in what `given` leaves open, for each image of `samples`."""
        if self.model.time_axis is None and given.spacing is None:
            return self._chosen(self.model, backend, samples, given, report)
        # Each image has a spacing of its own, and a rule's trials take only one.
        parts = []
        for image in range(len(samples.values)):
            model, own = self.model, given.take(slice(image, image + 1))
            if own.spacing is not None:
                model = replace(model, spacing=tuple(own.spacing[0].tolist()))
            alone = samples.changed(itemgetter(slice(image, image + 1)))
            parts.append(self._chosen(model, backend, alone, own))
        return Parameters.joined(parts)

    def _chosen(
        self,
        model: Model,
        backend: Backend,
        samples: Samples,
        given: Parameters,
        report: Report = None,
    ) -> Parameters:
        rule, edge_scale = rule_for(model, self.request), given.edge_scale
        evidence = rule.evidence(backend, samples)
        evidence.report = report
        noise = self._assumed(evidence, rule.objective, given.noise_sigma)
        if edge_scale is None:
            edge_scale = model.default_edge_scale(noise.edge_level(), samples.channels)
        given = rule.completed(replace(given, edge_scale=edge_scale), evidence, noise)
        return replace(given, doubts=evidence.doubts)

    def choose_shared(
        self, backend: Backend, pooled: Samples, given: Parameters, report: Report = None
    ) -> Parameters:
        """Choose once, for the one image that a batch's `pooled` samples make."""
        sigma = given.noise_sigma
        if sigma is not None:
            sigma = np.array([math.hypot(*sigma) / math.sqrt(len(sigma))])
        with backend.activate():
            return self.choose(
                backend, pooled, replace(given.take(slice(1)), noise_sigma=sigma), report
            )

    def _assumed(
        self, evidence: Evidence, objective: Objective, sigma: Floats | None
    ) -> AssumedNoise:
        if self.noise is not None:
            return GivenFit(evidence, objective, self.noise)
        if sigma is not None:
            return GivenLevel(evidence, objective, sigma)
        return MeasuredNoise(evidence, objective)
