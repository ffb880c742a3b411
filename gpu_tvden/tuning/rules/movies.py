"""The rules for one movie, which choose its spacing along time with its weight."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.noise.probe import draw_probe
from gpu_tvden.solvers.problem import Parameters
from gpu_tvden.solvers.wiener import each_channel
from gpu_tvden.tuning import blend_shares
from gpu_tvden.tuning.assumed_noise import AssumedNoise
from gpu_tvden.tuning.evidence import Evidence
from gpu_tvden.tuning.movie_tiles import movie_tiles
from gpu_tvden.tuning.rules.blend import BlendRule, as_the_pilot_sees
from gpu_tvden.tuning.rules.searches import NcpRule, SureRule
from gpu_tvden.tuning.time_strength import StrengthSearch, noise_of_movie

# The share of its peak that an event may lose. The blend gives back what its pilot takes, as long
# as it can still see the event.
_LOSS, _LOSS_OF_PILOT = 0.07, 0.3


class MovieRule(SureRule):
    @property
    def applies(self) -> bool:
        return self.model.time_axis is not None

    def evidence(self, backend: Backend, samples: Samples) -> Evidence:
        assert self.model.time_axis is not None
        channels = samples.channels - self.model.term.has_map
        tiles, shares = movie_tiles(samples.changed(backend.adopt), self.model.time_axis, channels)
        evidence = super().evidence(backend, tiles)
        seen = len(samples.corners) * math.prod(samples.values.shape[3:])
        evidence.shares, evidence.is_all_seen = (
            shares,
            seen >= math.prod(samples.space or (math.inf,)),
        )
        return evidence

    def completed(self, given: Parameters, evidence: Evidence, noise: AssumedNoise) -> Parameters:
        assert given.edge_scale is not None
        probe = draw_probe(noise_of_movie(evidence, noise, self.model), evidence.samples)
        search = StrengthSearch(self.model, self.request, evidence, _LOSS)
        weight, model = search.best(evidence.samples, probe, given.edge_scale, given.weight)
        if (by_whiteness := NcpRule(model, self.request)).applies:
            weight = by_whiteness.choose(evidence, noise, given.edge_scale).weight
        if given.weight is None:
            noise.doubt_one_weight()
            noise.concluded(probe.sigma)
            given = replace(given, noise_sigma=probe.sigma)
        return replace(given, weight=weight, spacing=np.array([model.spacing]))


class BlendMovieRule(MovieRule):
    model: BlendModel

    def completed(self, given: Parameters, evidence: Evidence, noise: AssumedNoise) -> Parameters:
        assert given.edge_scale is not None
        samples, fit = evidence.samples, noise_of_movie(evidence, noise, self.model)
        probe = draw_probe(fit, samples)
        start = blend_shares.pilot_alone(self.model, samples, fit, probe)
        scaled = probe._replace(values=probe.values * each_channel(start.equalisers, probe.values))
        search = StrengthSearch(self.model.pilot, self.request, evidence, _LOSS_OF_PILOT)
        weight, pilot = search.best(
            as_the_pilot_sees(samples, start), scaled, given.edge_scale, None
        )
        rule = BlendRule(replace(self.model, spacing=pilot.spacing), self.request)
        choice = rule.mixed(evidence, noise, samples, fit, probe, weight, start)
        return replace(given, **choice._asdict(), spacing=np.array([pilot.spacing]))
