"""The weight for deblurring, from a continuation on the samples."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats
from gpu_tvden.models.tv.deblurring import BlurredTV
from gpu_tvden.solvers.catalogue import method_for
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.tuning.assumed_noise import AssumedNoise
from gpu_tvden.tuning.continuation import by_continuation
from gpu_tvden.tuning.doubts import Doubt
from gpu_tvden.tuning.evidence import Evidence, map_means, searchable
from gpu_tvden.tuning.rules.base import Choice, Rule
from gpu_tvden.tuning.trials import Trials

# Deblurring has to resolve this share of the spread.
_FINE_DETAIL = 1e-2


class ContinuationRule(Rule[BlurredTV]):
    def _setup(self, samples: Samples) -> Setup:
        """The scene goes on beyond a tile, along each axis that the tile does not span."""
        shape = samples.values.shape[3:]
        margins = [int(not samples.space or n < samples.space[a]) for a, n in enumerate(shape)]
        window = tuple(slice(m, m + n) for m, n in zip(margins, shape, strict=True))
        model = self.model.unsmoothed.cut(window, tuple(part.stop + part.start for part in window))
        method = method_for(model, None)
        return Setup(model=model, method=method, tol=0, max_iter=self.request.max_iter)

    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        samples, extent, setup = evidence.samples, evidence.extent, self._setup(evidence.samples)
        scene = evidence.statistics(samples, noise.sigma, edge_scale, extent.spread)
        weight = self.model.first_guess(scene).weight
        known, left = noise.sigma * self.request.gives_noise, np.zeros(len(weight))
        for chosen, some in searchable(samples, extent, _FINE_DETAIL * extent.spread):
            trials = Trials(setup, evidence.backend, some, edge_scale[chosen])
            problem = trials.problem(some.values, np.arange(chosen.sum()), weight[chosen])
            problem.report = evidence.report
            continuation = by_continuation(problem, some.values.shape[1], known[chosen])
            if self.model.term.loss.is_for_counts:
                prediction = noise.measured.prediction
                of_denoising = prediction.weight * abs(self.model.gain) / map_means(samples)
                continuation = continuation.below(of_denoising[chosen], prediction.sigma[chosen])
            found, left[chosen], is_misfit = continuation
            misfit = Doubt.PSF_MISFIT_AT_MIRRORS if self.model.reflects else Doubt.PSF_MISFIT
            evidence.doubt(misfit, is_misfit, chosen)
            evidence.doubt(Doubt.AT_THE_TOP, (found.edge > 0) & ~is_misfit, chosen)
            evidence.doubt(Doubt.AT_THE_BOTTOM, found.edge < 0, chosen)
            weight[chosen] = found.weight
        return Choice(weight, known if self.request.gives_noise else left)
