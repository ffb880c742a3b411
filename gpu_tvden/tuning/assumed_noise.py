"""The noise that a rule assumes: measured in the samples, or given by the user."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from gpu_tvden.arrays.types import Floats
from gpu_tvden.backends import bulk
from gpu_tvden.noise.features import measure_blocks
from gpu_tvden.noise.fit import fit_noise_model
from gpu_tvden.noise.model import NoiseModel, white_noise
from gpu_tvden.noise.network import Network, Objective, Verdict
from gpu_tvden.noise.white import noise_levels
from gpu_tvden.tuning.doubts import Doubt, are_unequal
from gpu_tvden.tuning.evidence import FEWEST_KNOWN, Evidence, known_means

# The network's level is seldom off by this factor.
_MISMATCH = 1.5


class AssumedNoise(ABC):
    """Base class for the sources of a rule's noise. None does any work until it is asked."""

    def __init__(self, evidence: Evidence, objective: Objective) -> None:
        self._evidence, self._objective = evidence, objective

    @property
    @abstractmethod
    def sigma(self) -> Floats:
        """Each image's RMS noise."""

    @abstractmethod
    def model(self) -> NoiseModel:
        """Return the noise from which a search draws its probe."""

    @property
    def white_sigma(self) -> Floats:
        """The level for a rule that takes the noise to be white."""
        return self.sigma

    def concluded(self, of_probe: Floats) -> Floats:
        """Note any doubts once a rule has relied on this noise, and return the level to report."""
        return self.sigma

    def doubt_one_weight(self) -> None:  # noqa: B027
        """Note the images whose channels no one weight suits. The user knows that of their own."""

    @cached_property
    def measured(self) -> MeasuredNoise:
        """The noise that the samples show, whatever was given."""
        return MeasuredNoise(self._evidence, self._objective)


class MeasuredNoise(AssumedNoise):
    """The noise network's view of the samples."""

    @property
    def measured(self) -> MeasuredNoise:
        return self

    @cached_property
    def _network(self) -> Network:
        backend = self._evidence.backend
        return Network(backend, measure_blocks(backend, self._evidence.samples))

    @cached_property
    def verdict(self) -> Verdict:
        mean = known_means(self._evidence.samples) if self._objective.is_poisson else 1.0
        return self._network.verdict(self._objective, mean)

    @property
    def sigma(self) -> Floats:
        return self.verdict.sigma

    def fitted(self) -> NoiseModel:
        evidence = self._evidence
        return fit_noise_model(evidence.backend, evidence.samples, self._network, self.verdict)

    def model(self) -> NoiseModel:
        return self.fitted().scaled(self.verdict.trust)

    @property
    def white_sigma(self) -> Floats:
        samples = self._evidence.samples  # filled holes would look quiet
        return noise_levels(samples.values) if samples.known is None else self.sigma

    def concluded(self, of_probe: Floats) -> Floats:
        verdict, evidence = self.verdict, self._evidence
        may_be_more = verdict.most_sigma > 2 * verdict.sigma
        evidence.doubt(Doubt.MAY_BE_DETAIL, verdict.is_unsure & ~may_be_more)
        evidence.doubt(Doubt.MAY_BE_NOISE, verdict.is_unsure & may_be_more)
        rows = evidence.samples.values.reshape(len(verdict.sigma), -1)
        if 2 < rows.shape[1] < FEWEST_KNOWN and evidence.samples.known is None:
            bends = bulk.counts(rows[:, 2:] - rows[:, 1:-1] != rows[:, 1:-1] - rows[:, :-2])[:, 0]
            is_timid = (verdict.sigma > 0) & (verdict.trust < 1)
            evidence.doubt(Doubt.TOO_FEW_VALUES, is_timid & ~verdict.is_unsure & (bends > 0))
        return verdict.sigma

    def doubt_one_weight(self) -> None:
        self._evidence.doubt(Doubt.UNEQUAL_CHANNELS, are_unequal(self.verdict.channel_sigma))


class GivenLevel(AssumedNoise):
    """White noise of the user's `noise_sigma`."""

    def __init__(self, evidence: Evidence, objective: Objective, sigma: Floats) -> None:
        super().__init__(evidence, objective)
        self._sigma = sigma

    @property
    def sigma(self) -> Floats:
        return self._sigma

    def model(self) -> NoiseModel:
        channels, axes = self._evidence.samples.channels, len(self._objective.spacing)
        return white_noise(self._sigma, channels, axes)


class GivenFit(AssumedNoise):
    """The user's `noise`, which is an earlier fit of one image."""

    def __init__(self, evidence: Evidence, objective: Objective, fit: NoiseModel) -> None:
        super().__init__(evidence, objective)
        self._model = fit.take(np.zeros(len(evidence.doubts), np.intp))

    @property
    def sigma(self) -> Floats:
        return self._model.sigma

    def model(self) -> NoiseModel:
        return self._model

    def concluded(self, of_probe: Floats) -> Floats:
        extent = self._evidence.extent
        if (is_beyond := self._model.is_beyond(extent.low, extent.high)).any():
            found = self.measured.sigma
            differs = (found > _MISMATCH * of_probe) | (of_probe > _MISMATCH * found)
            self._evidence.doubt(Doubt.BEYOND_THE_FIT, is_beyond & differs)
        return of_probe
