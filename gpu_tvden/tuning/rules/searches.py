"""The two rules that suit any denoising model: the least risk, and the whitest residual."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats
from gpu_tvden.models.base import Model
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.model import white_noise
from gpu_tvden.noise.probe import Probe, draw_probe
from gpu_tvden.tuning import scores, search
from gpu_tvden.tuning.assumed_noise import AssumedNoise
from gpu_tvden.tuning.doubts import Doubt
from gpu_tvden.tuning.evidence import Evidence, searchable
from gpu_tvden.tuning.importance import where_the_noise_is
from gpu_tvden.tuning.rules.base import Choice, Rule

# The trial solves of one search.
_MOST_STEPS = 10
# A search ends once a step gains less than this share of the noise's variance.
_NEGLIGIBLE_GAIN = 2e-4


class SureRule(Rule[Model]):
    """The weight with the least Monte-Carlo SURE."""

    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        probe = draw_probe(noise.model(), evidence.samples)
        weight = self.least_risk(evidence, evidence.samples, probe, edge_scale)
        if (faint := noise.faint_sigma).any():
            samples = evidence.samples
            white = white_noise(faint, samples.channels, len(self.model.spacing))
            weight += self.least_risk(evidence, samples, draw_probe(white, samples), edge_scale)
        noise.doubt_one_weight()
        return Choice(weight, noise.concluded(probe.sigma) + faint)

    def least_risk(
        self, evidence: Evidence, samples: Samples, probe: Probe, edge_scale: Floats
    ) -> Floats:
        """Search on `samples`, which may be a part of the evidence, or a scaled copy of it."""
        weight, extent = np.zeros(len(edge_scale)), Extent.of(samples.values)
        samples, probe, shares = where_the_noise_is(samples, probe)
        for chosen, some in searchable(samples, extent, probe.sigma):
            part, scale = probe.pick(chosen), edge_scale[chosen]
            scene = evidence.statistics(some, part.sigma * part.boost, scale, extent.spread[chosen])
            start, ratio = self.model.first_guess(scene)
            pairs = scores.with_probed_copy(some.values, part)
            denoise = self.trials(evidence.backend, some, scale).denoise
            score = scores.sure(pairs, denoise, part, shares[chosen])
            found = search.walk(score, start, ratio, _MOST_STEPS, _NEGLIGIBLE_GAIN)
            # At the low end of a search, the image is simply left as it is.
            evidence.doubt(Doubt.AT_THE_TOP, found.edge > 0, chosen)
            weight[chosen] = found.weight
        return weight


class NcpRule(Rule[Model]):
    """Chen, Kilmer and MacLachlan's: the residual has the cumulative periodogram of white noise."""

    @property
    def applies(self) -> bool:
        return self.request.name == "ncp"

    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        sigma, extent = noise.white_sigma, evidence.extent
        weight = np.zeros(len(sigma))
        for chosen, some in searchable(evidence.samples, extent, sigma):
            scale = edge_scale[chosen]
            scene = evidence.statistics(some, sigma[chosen], scale, extent.spread[chosen])
            start, ratio = self.model.first_guess(scene)
            denoise = self.trials(evidence.backend, some, scale).denoise
            score = scores.whiteness(some.values, denoise, scene.sigma)
            found = search.brent(score, start / ratio**3, start * ratio**3, widenings=2)
            evidence.doubt(Doubt.AT_THE_TOP, found.edge > 0, chosen)
            weight[chosen] = found.weight
        return Choice(weight, sigma)
