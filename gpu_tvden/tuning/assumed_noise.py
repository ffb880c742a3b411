"""The noise that a rule assumes: measured in the samples, or given by the user."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from gpu_tvden.arrays.types import Floats, HostArray
from gpu_tvden.backends import bulk
from gpu_tvden.noise.distinct import distinct_parts
from gpu_tvden.noise.extent import Extent, usual_slopes
from gpu_tvden.noise.model import NoiseModel, white_noise
from gpu_tvden.noise.network import NoisePrediction, Objective
from gpu_tvden.noise.reading import Reading
from gpu_tvden.noise.white import noise_levels
from gpu_tvden.tuning import flat_results
from gpu_tvden.tuning.doubts import Doubt, are_unequal
from gpu_tvden.tuning.evidence import FEWEST_KNOWN, Evidence

# The network's level is seldom off by this factor.
_MISMATCH = 1.5
# An edge is steeper than these multiples of the noise and of the usual slope. Depth maps would like
# less, and smooth surfaces more. In a drawing both are 0, and it is this share of the spread.
_NOISE_IN_EDGES, _RELIEF_IN_EDGES, _LEAST_CLEAN_EDGE = 0.7, 3.0, 0.02
# White noise below this share of the usual slope cannot be the picture itself.
_FAINT = 0.2


class AssumedNoise(ABC):
    """Base class for the sources of a rule's noise. None does any work until it is asked."""

    def __init__(self, evidence: Evidence, objective: Objective) -> None:
        self._evidence, self.objective = evidence, objective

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

    @property
    def faint_sigma(self) -> Floats:
        """The level of white noise that is too faint for `model` to have it, and otherwise 0."""
        return np.zeros(len(self._evidence.doubts))

    def edge_level(self) -> Floats:
        """Return the slope above which a model should see an edge, and not noise or relief."""
        sigma, slope, spread = self._scales()
        level = np.hypot(_NOISE_IN_EDGES * sigma, _RELIEF_IN_EDGES * slope)
        return np.where(sigma > 0, level, np.maximum(level, _LEAST_CLEAN_EDGE * spread))

    def _scales(self) -> tuple[Floats, Floats, Floats]:
        """Return the noise, the usual slope, and the spread of the values."""
        evidence = self._evidence
        return self.sigma, usual_slopes(evidence.samples.values), evidence.extent.spread

    def concluded(self, of_probe: Floats) -> Floats:
        """Note any doubts once a rule has relied on this noise, and return the level to report."""
        return self.sigma

    def doubt_one_weight(self) -> None:  # noqa: B027
        """Note the images whose channels no one weight suits. The user knows that of their own."""

    @cached_property
    def measured(self) -> MeasuredNoise:
        """The noise that the samples show, whatever was given."""
        return MeasuredNoise(self._evidence, self.objective)


class MeasuredNoise(AssumedNoise):
    """The noise network's view of the samples."""

    @property
    def measured(self) -> MeasuredNoise:
        return self

    @cached_property
    def _readings(self) -> list[Reading]:
        backend = self._evidence.backend
        parts = distinct_parts(backend, self._evidence.samples)
        return [Reading.of(backend, part, self.objective) for part in parts]

    @cached_property
    def _order(self) -> HostArray:
        """Where each image is among those of the readings."""
        return np.argsort(np.concatenate([reading.part.images for reading in self._readings]))

    def _joined(self, of_readings: Iterable[HostArray]) -> HostArray:
        return np.concatenate(list(of_readings))[self._order]

    @cached_property
    def _findings(self) -> flat_results.Findings:
        parts = (flat_results.examine(self._evidence.backend, each) for each in self._readings)
        return flat_results.Findings._make(map(self._joined, zip(*parts, strict=True)))

    @cached_property
    def prediction(self) -> NoisePrediction:
        """The network's, but with no noise in an image that it would erase."""
        parts = (reading.for_all_channels() for reading in self._readings)
        found = NoisePrediction._make(map(self._joined, zip(*parts, strict=True)))
        return found.without_noise(self._findings.has_structure)

    @property
    def sigma(self) -> Floats:
        return self.prediction.sigma

    @cached_property
    def extent(self) -> Extent:
        parts = (Extent.of(reading.part.samples.values) for reading in self._readings)
        return Extent._make(map(self._joined, zip(*parts, strict=True)))

    @cached_property
    def _slopes(self) -> Floats:
        return self._joined(usual_slopes(reading.part.samples.values) for reading in self._readings)

    @cached_property
    def faint_sigma(self) -> Floats:
        """The network sees no noise where TV could remove none, as on a steep, smooth surface."""
        if not (has_none := (self.sigma == 0) & ~self._findings.has_structure).any():
            return super().faint_sigma
        white = self.white_sigma
        return np.asarray(white * (has_none & (white < _FAINT * self._slopes)))

    def _scales(self) -> tuple[Floats, Floats, Floats]:
        """Measure the distinct pixels and channels, so that padding and copies change nothing."""
        sigma = self._joined(reading.prediction.sigma for reading in self._readings)
        return sigma * (self.sigma > 0) + self.faint_sigma, self._slopes, self.extent.spread

    def fitted(self) -> NoiseModel:
        """Return the fit as it is. A frame of noise alone is a good one to fit, and no mistake."""
        backend, whole = self._evidence.backend, self._evidence.samples
        parts = [reading.fitted(backend, whole) for reading in self._readings]
        return NoiseModel.joined(parts, self._order)

    def model(self) -> NoiseModel:
        return self.fitted().scaled(self.prediction.trust * (self.sigma > 0))

    @property
    def white_sigma(self) -> Floats:
        samples = self._evidence.samples  # filled holes would look quiet
        return noise_levels(samples.values) if samples.known is None else self.sigma

    def concluded(self, of_probe: Floats) -> Floats:
        found, evidence = self.prediction, self._evidence
        is_flat, has_structure, may_have_structure = self._findings
        evidence.doubt(Doubt.DETAIL_KEPT, has_structure)
        is_doubtful = found.may_harm | (may_have_structure & ~has_structure)
        evidence.doubt(Doubt.FLATTENED, is_doubtful & is_flat)
        evidence.doubt(Doubt.MAY_BE_DETAIL, is_doubtful & ~is_flat)
        evidence.doubt(Doubt.MAY_BE_NOISE, found.may_fall_short & ~found.may_harm & ~is_flat)
        rows = evidence.samples.values.reshape(len(found.sigma), -1)
        if 2 < rows.shape[1] < FEWEST_KNOWN and evidence.samples.known is None:
            bends = bulk.counts(rows[:, 2:] - rows[:, 1:-1] != rows[:, 1:-1] - rows[:, :-2])[:, 0]
            is_timid = (found.sigma > 0) & (found.trust < 1)
            is_unsure = found.may_harm | found.may_fall_short
            evidence.doubt(Doubt.TOO_FEW_VALUES, is_timid & ~is_unsure & (bends > 0))
        return found.sigma

    def doubt_one_weight(self) -> None:
        self._evidence.doubt(Doubt.UNEQUAL_CHANNELS, are_unequal(self.prediction.channel_sigma))


class GivenLevel(AssumedNoise):
    """White noise of the user's `noise_sigma`."""

    def __init__(self, evidence: Evidence, objective: Objective, sigma: Floats) -> None:
        super().__init__(evidence, objective)
        self._sigma = sigma

    @property
    def sigma(self) -> Floats:
        return self._sigma

    def model(self) -> NoiseModel:
        channels, axes = self._evidence.samples.channels, len(self.objective.spacing)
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
        if self._model.is_beyond(*self._evidence.extent[:2]).any():  # it may be only their padding
            found, is_beyond = self.measured.sigma, self._model.is_beyond(*self.measured.extent[:2])
            differs = (found > _MISMATCH * of_probe) | (of_probe > _MISMATCH * found)
            self._evidence.doubt(Doubt.BEYOND_THE_FIT, is_beyond & differs)
        return of_probe
