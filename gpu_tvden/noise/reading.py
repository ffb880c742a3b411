"""The network's reading of a sample: each distinct part of it is read, and speaks for the whole."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.noise.distinct import Part
from gpu_tvden.noise.features import measure_blocks
from gpu_tvden.noise.fit import fit_noise_model
from gpu_tvden.noise.holes import known_means
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.noise.network import Network, NoisePrediction, Objective


class Reading(NamedTuple):
    """What the network makes of one `Part`. The prediction is for the part alone."""

    part: Part
    objective: Objective
    network: Network
    prediction: NoisePrediction

    @classmethod
    def of(cls, backend: Backend, part: Part, objective: Objective) -> Reading:
        """Read a part of images for which `objective` is wanted."""
        objective = objective._replace(spacing=part.spacing(objective.spacing))
        network = Network(backend, measure_blocks(backend, part.samples))
        mean = known_means(part.samples) if objective.is_poisson else 1.0
        return cls(part, objective, network, network.predict(objective, mean))

    def for_all_channels(self) -> NoisePrediction:
        """Scale the prediction to the images as they are. Only kept channels have a level in it."""
        own, (_, kept, _, _, strengths) = self.prediction, self.part.mixtures
        if len(kept) == strengths.shape[1]:
            return own
        energy = np.square(strengths).sum(axis=1) / len(kept)
        level = np.sqrt(energy * len(kept) / strengths.shape[1])
        channel_sigma = np.zeros(strengths.shape)
        channel_sigma[:, kept] = own.channel_sigma
        return own._replace(
            sigma=own.sigma * level,
            most_sigma=own.most_sigma * level,
            channel_sigma=channel_sigma,
            weight=own.weight * np.sqrt(energy),
        )

    def fitted(self, backend: Backend, whole: Samples) -> NoiseModel:
        """Fit the noise of the images as they are, which `whole` samples."""
        found = self.for_all_channels()
        channel_sigma = self.prediction.sigma[:, None] * self.part.mixtures.strengths
        channel_sigma[:, self.part.mixtures.kept] = self.prediction.channel_sigma
        found = found._replace(channel_sigma=channel_sigma)
        return fit_noise_model(backend, whole, self.part, self.network, found)
