"""The weight of a blend's pilot, and the shares of its filters."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats
from gpu_tvden.models.blend import BlendModel
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.probe import Probe, draw_probe
from gpu_tvden.solvers.blend import Mixture, equalised
from gpu_tvden.solvers.wiener import each_channel
from gpu_tvden.tuning import blend_shares
from gpu_tvden.tuning.assumed_noise import AssumedNoise, MeasuredNoise
from gpu_tvden.tuning.evidence import Evidence, searchable
from gpu_tvden.tuning.rules.base import Choice, Rule
from gpu_tvden.tuning.rules.searches import SureRule

# The pilot's weight over TV's best. Noise that is left in a pilot passes for signal. From 1 to
# 1.2, phone images gained 0.2 dB and no set lost over 0.05.
_PILOT_FACTOR = 1.2


class BlendRule(Rule[BlendModel]):
    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        model, fit = self.model, noise.model()
        samples = evidence.samples.halved(model.sample_size(evidence.samples.channels).tile)
        probe = draw_probe(fit, samples)
        start = blend_shares.pilot_alone(model, samples, fit, probe)
        if self.request.gives_noise:
            weight = self._searched(evidence, samples, probe, start, edge_scale)
        else:
            weight = self._learnt(evidence, samples, noise.measured, start)
        return self.mixed(evidence, noise, samples, fit, probe, _PILOT_FACTOR * weight, start)

    def mixed(
        self,
        evidence: Evidence,
        noise: AssumedNoise,
        samples: Samples,
        fit: NoiseModel,
        probe: Probe,
        weight: Floats,
        start: Mixture,
    ) -> Choice:
        """Choose the shares, for a pilot of this weight."""
        model, records = self.model, start.records()
        # Many shares cannot be told apart on very few values.
        sigma = probe.sigma * ~fit.too_small * (weight > 0)
        for chosen, some in searchable(samples, Extent.of(samples.values), sigma):
            part = fit.take(chosen), probe.pick(chosen), weight[chosen]
            alone = Mixture.from_records(records[chosen])
            best = blend_shares.best_mixture(evidence.backend, model, some, *part, alone)
            records[chosen] = best.records()
        return Choice(weight, noise.concluded(probe.sigma), records)

    def _searched(
        self, evidence: Evidence, samples: Samples, probe: Probe, start: Mixture, edge_scale: Floats
    ) -> Floats:
        """TV's best weight by SURE."""
        probe = probe._replace(values=probe.values * each_channel(start.equalisers, probe.values))
        rule = SureRule(self.model.pilot, self.request)
        return rule.least_risk(evidence, as_the_pilot_sees(samples, start), probe, edge_scale)

    def _learnt(
        self, evidence: Evidence, samples: Samples, noise: MeasuredNoise, start: Mixture
    ) -> Floats:
        """TV's best weight by the network, which looks again where channels have been scaled."""
        is_equalised = (start.equalisers != 1).any(axis=1)
        if not is_equalised.any():
            return noise.prediction.weight
        seen = Evidence(evidence.backend, as_the_pilot_sees(samples, start))
        again = MeasuredNoise(seen, self.objective)
        return np.where(is_equalised, again.prediction.weight, noise.prediction.weight)


def as_the_pilot_sees(samples: Samples, start: Mixture) -> Samples:
    values = equalised(samples.values, start.components.origin, start.equalisers)
    return samples._replace(values=values)
