"""The learnt judge of noise: from a sample's blocks to its noise, and to TV's best weight.

``training/`` makes the parameters from simulated data, and has the same layers in PyTorch.

1. Each block is encoded, and attention pools the blocks of a channel into a context.
2. With that context each block gives its noise's variance, and is pooled again.
3. The channels are pooled by their noise. The last layers give the weight, and how sure it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from enum import IntEnum
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import HEADS
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.noise.features import Blocks

#: The entry of ``parameters.npz`` that says, as JSON, how the others were made.
RECORD = "record"
#: Each head pools the channels in proportion to this power of their noise.
CHANNEL_POWERS = 0, 1, 2, 4
#: Beyond these, the mean count over the noise tells the network nothing more.
COUNT_RANGE = 0.05, 50.0
# The network was taught spacings up to 16 times the finest.
_WEAKEST_COUPLING = 1 / 16
# Above these odds the user is warned. Lost detail is worse than noise that is left.
_ODDS_OF_HARM, _ODDS_OF_SHORTFALL = 1 / 15, 1 / 2
# A weight below this share of the noise shows that the network does not trust its own level.
_TIMID = 1 / 8


class Output(IntEnum):
    """The last layer's."""

    #: The logarithm of the weight, over the noise and the root of the number of channels.
    WEIGHT = 0
    #: The log odds that this weight harms the image, that it leaves much that a higher one would
    #: remove, and that there is no noise at all.
    HARMS = 1
    FALLS_SHORT = 2
    NOISELESS = 3
    #: The logarithm of the most that the noise is likely to be, over its estimate.
    MOST_NOISE = 4
    #: The same for the least.
    LEAST_NOISE = 5


class Objective(NamedTuple):
    """The kind of TV for which a weight is wanted."""

    spacing: tuple[float, ...]
    isotropic: bool = True
    is_poisson: bool = False

    def features(self, channels: int, block_axes: tuple[int, ...]) -> list[float]:
        couplings = [min(self.spacing) / h for h in self.spacing]
        order = [*(axis for axis in range(len(couplings)) if axis not in block_axes), *block_axes]
        octaves = [math.log2(max(couplings[axis], _WEAKEST_COUPLING)) / 2 for axis in order]
        axes = min(sum(couplings), 4)
        is_separate = not self.isotropic and len(couplings) > 1
        size = math.log(min(channels, 256)) / 2
        return [self.is_poisson, is_separate, size, axes - 2, *[0.0, 0.0, *octaves][-3:]]


class NoisePrediction(NamedTuple):
    """For each image."""

    #: The RMS noise, and (image, channel) that of each channel.
    sigma: Floats
    channel_sigma: HostArray
    weight: Floats
    #: Whether the weight may harm the image, and whether it may leave much of the noise.
    may_harm: Flags
    may_fall_short: Flags
    #: The most that the noise is likely to be.
    most_sigma: Floats
    #: The share of the noise that a search may count on. It is 1 unless the weight is timid.
    trust: Floats

    def without_noise(self, chosen: Flags) -> NoisePrediction:
        """Return the same, but with the chosen images judged to have none."""
        if not chosen.any():
            return self
        cleared = NoisePrediction._make((values.T * ~chosen).T for values in self)
        return cleared._replace(trust=self.trust)


class NetworkParameters(NamedTuple):
    """The network's parameters in one array, so that a GPU needs one copy."""

    values: HostArray
    #: The place and the shape of each, by its name.
    places: dict[str, tuple[slice, tuple[int, ...]]]

    @classmethod
    def of(cls, arrays: Mapping[str, HostArray]) -> NetworkParameters:
        ends = np.cumsum([array.size for array in arrays.values()]).tolist()
        places = {
            name: (slice(end - array.size, end), array.shape)
            for (name, array), end in zip(arrays.items(), ends, strict=True)
        }
        return cls(np.concatenate([x.ravel() for x in arrays.values()], dtype=np.float32), places)


@cache
def _parameters() -> NetworkParameters:
    with files(__package__).joinpath("parameters.npz").open("rb") as file, np.load(file) as stored:
        return NetworkParameters.of({name: stored[name] for name in stored.files if name != RECORD})


class Network:
    """The network on the blocks of a sample. Its methods draw conclusions, and wait for the device.

    Training passes `parameters` of its own. The default is those that were shipped.
    """

    def __init__(
        self, backend: Backend, blocks: Blocks, parameters: NetworkParameters | None = None
    ) -> None:
        self._backend, self.blocks = backend, blocks
        values, self._places = parameters or _parameters()
        self._values: Native = backend.upload(values)
        layer = self._layer
        state = layer("embed", blocks.measured.features)
        layer("alone_out", layer("alone_in", state, rectify=True), add_to=state)
        pooled, _ = self._pooled(state, layer("attend", state), blocks.known)
        context = layer("context_out", layer("context_in", pooled, rectify=True))
        layer("informed_out", layer("informed_in", state, context, rectify=True), add_to=state)
        # The first score is the logarithm of the noise's variance, over the channel's unit squared.
        self._state, self._scores = state, layer("score", state)
        self._channels, self._mean_scores = self._pooled(state, self._scores, blocks.known)
        self._unit = backend.download(blocks.measured.summary)[:, 0].reshape(blocks.images, -1)
        mean_scores = backend.download(self._mean_scores).astype(np.float64)
        #: (image, channel): the RMS noise, before any image is judged to have none.
        self.channel_sigma = self._unit * np.exp(mean_scores[:, 0] / 2).reshape(self._unit.shape)

    def _parameter(self, name: str) -> Native:
        place, shape = self._places[name]
        return self._values[place].reshape(shape)

    def _layer(
        self,
        name: str,
        x: Native,
        bias: Native = None,
        rectify: bool = False,
        add_to: Native = None,
    ) -> Native:
        """A `bias` from another layer takes the place of this one's own."""
        bias = self._parameter(f"{name}.bias") if bias is None else bias
        return self._backend.dense(x, self._parameter(f"{name}.weight"), bias, rectify, add_to)

    def _pooled(self, state: Native, scores: Native, prior: Native) -> tuple[Native, Native]:
        shares, means = self._backend.softmax(scores, prior)
        return self._backend.pool(state, shares), means

    def _uploaded(self, values: HostArray) -> Native:
        """As sets with one member in each row."""
        return self._backend.upload(values[..., None].astype(np.float32))

    def _outputs(self, relative: HostArray, facts: HostArray) -> HostArray:
        """`relative` is each channel's noise over the image's."""
        layer, (images, channels) = self._layer, relative.shape
        levels = layer("channel_levels", self._mean_scores.reshape(-1, 1, HEADS, 1))
        each = layer("channel", self._channels, levels, rectify=True)
        powers = relative[:, None] ** np.array(CHANNEL_POWERS)[:, None] * (relative[:, None] > 0)
        shares = powers / np.maximum(powers.sum(axis=-1, keepdims=True), 1e-30)
        each, shares = each.reshape(images, channels, -1, 1), self._uploaded(shares.swapaxes(1, 2))
        unevenness = [np.log(np.mean(relative**power, axis=1) + 1e-3) for power in (1, 4)]
        told = layer("facts", self._uploaded(np.column_stack([facts, *unevenness])[:, None]))
        hidden = layer("image", self._backend.pool(each, shares), told, rectify=True)
        outputs = layer("verdict", layer("reflect", hidden, rectify=True))
        return self._backend.download(outputs).reshape(images, -1).astype(np.float64)

    def predict(self, objective: Objective, mean: Floats | float = 1.0) -> NoisePrediction:
        """The Poisson loss needs each image's `mean`."""
        channel_sigma, (images, channels) = self.channel_sigma, self._unit.shape
        loudest = np.maximum(channel_sigma.max(axis=1, keepdims=True), 1e-300)
        sigma = loudest[:, 0] * np.sqrt(np.mean(np.square(channel_sigma / loudest), axis=1))
        divisor = np.where(sigma > 0, sigma, 1)
        counts = objective.is_poisson * np.log(np.clip(mean / divisor, *COUNT_RANGE))
        facts = np.tile(objective.features(channels, self.blocks.placement.axes), (images, 1))
        outputs = self._outputs(
            channel_sigma / divisor[:, None], np.column_stack([facts, counts])
        ).T

        has_noise: Flags = (outputs[Output.NOISELESS] < 0) & (sigma > 0)
        sigma = sigma * has_noise
        weight = sigma * math.sqrt(channels) * np.exp(outputs[Output.WEIGHT])
        weight *= min(objective.spacing) / (np.maximum(mean, 1e-300) if objective.is_poisson else 1)
        may_harm = outputs[Output.HARMS] > math.log(_ODDS_OF_HARM)
        may_fall_short = outputs[Output.FALLS_SHORT] > math.log(_ODDS_OF_SHORTFALL)
        return NoisePrediction(
            sigma=sigma,
            channel_sigma=channel_sigma * has_noise[:, None],
            weight=weight,
            may_harm=has_noise & may_harm,
            may_fall_short=has_noise & may_fall_short,
            trust=np.minimum(np.exp(outputs[Output.WEIGHT]) / _TIMID, 1) ** 2,
            most_sigma=sigma * np.exp(outputs[Output.MOST_NOISE]),
        )

    def _of_blocks(self, values: Native) -> HostArray:
        return self._backend.download(values.copy()).reshape(*self._unit.shape, -1)

    def block_extents(self) -> tuple[HostArray, HostArray, HostArray]:
        """(image, channel, block): the mean, the peak deviation, and the share that is known."""
        means, peaks = (self._of_blocks(self.blocks.measured.extents[:, :, i]) for i in (0, 1))
        return means, peaks, self._of_blocks(self.blocks.known)

    def block_variances(self) -> HostArray:
        """(image, channel, block), over the mean of each channel."""
        return np.exp(self._of_blocks(self._scores[:, :, 0] - self._mean_scores[:, :1, None]))

    def spectra(self) -> HostArray:
        """(image, channel, orientation, coefficient): the noise's energy in a block's DCT."""
        placement, known, found = self.blocks.placement, self.blocks.known, []
        for orientation in range(len(placement.orientations)):
            chosen = (placement.orientation == orientation).reshape(known.shape[1:])
            pooled, _ = self._pooled(self._state, self._scores, known * bulk.beside(known, chosen))
            hidden = self._layer("spectrum_in", pooled, rectify=True)
            found.append(np.exp(self._of_blocks(self._layer("spectrum_out", hidden))))
        energies = np.stack(found, axis=2).astype(np.float64)
        return energies / energies.mean(axis=-1, keepdims=True)
