"""The noise network in PyTorch. `gpu_tvden.noise.network` runs the same layers, by these names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gpu_tvden.backends.blocks import HEADS, VALUES, feature_count
from gpu_tvden.noise.network import CHANNEL_POWERS, COUNT_RANGE
from training.chance import Array

_STATE, _HIDDEN = 64, 64
_VIEWS, _FACTS = 5, 10
# Layers come in multiples of this many outputs.
_NARROW = 8
#: The bias of each of these is the output of another layer.
_WITHOUT_BIAS = "informed_in", "channel", "image"


class Answer(NamedTuple):
    """In units of the true noise."""

    #: (example, channel, block)
    log_variances: Tensor
    #: (example, channel)
    channel_sigma: Tensor
    sigma: Tensor
    #: (example, `Output`)
    outputs: Tensor
    #: (example, channel, orientation, coefficient)
    log_spectra: Tensor
    #: (example, channel, block, weight): the error that TV leaves. It is only there to be learnt.
    errors: Tensor


def _pooled(state: Tensor, scores: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    log_prior = torch.log(prior / prior.sum(-1, keepdim=True).clamp(min=1e-20) + 1e-30)
    scores = scores[..., :HEADS].mT + log_prior[..., None, :]
    return (scores.softmax(-1) @ state).flatten(-2), scores.logsumexp(-1)


class Model(nn.Module):
    def __init__(self, typical: Tensor) -> None:
        """`typical` holds the features of many blocks, which set how the inputs are whitened."""
        super().__init__()
        pooled = HEADS * _STATE
        sizes = {
            "embed": (feature_count(_VIEWS), _STATE),
            "alone_in": (_STATE, _STATE),
            "alone_out": (_STATE, _STATE),
            "attend": (_STATE, _NARROW),
            "context_in": (pooled, _HIDDEN),
            "context_out": (_HIDDEN, _HIDDEN),
            "informed_in": (_STATE, _HIDDEN),
            "informed_out": (_HIDDEN, _STATE),
            "score": (_STATE, _NARROW),
            "channel_levels": (HEADS, _HIDDEN),
            "channel": (pooled, _HIDDEN),
            "facts": (_FACTS, _HIDDEN),
            "image": (HEADS * _HIDDEN, _HIDDEN),
            "reflect": (_HIDDEN, _HIDDEN),
            "verdict": (_HIDDEN, _NARROW),
            "spectrum_in": (pooled, _HIDDEN),
            "spectrum_out": (_HIDDEN, VALUES),
        }
        layers = {name: nn.Linear(*size, name not in _WITHOUT_BIAS) for name, size in sizes.items()}
        self.layers, self.errors = nn.ModuleDict(layers), nn.Linear(_STATE, _NARROW)
        # Energies in neighbouring bands move together. Partial whitening lets their differences,
        # which hold the spectrum, be learnt as fast as their sum.
        self.centre = typical.mean(0)
        self.whitening = torch.zeros(len(self.centre), len(self.centre))
        for part in slice(feature_count(3)), slice(feature_count(3), None):
            values, vectors = torch.linalg.eigh(typical[:, part].T.cov())
            self.whitening[part, part] = vectors * (values + 0.1) ** -0.4 @ vectors.T

    def _embedding(self) -> tuple[Tensor, Tensor]:
        """The first layer with the whitening folded in. A grey image has only the first inputs."""
        layer, grey = self.layers["embed"], feature_count(3)
        assert isinstance(layer, nn.Linear)
        weight = layer.weight @ self.whitening
        # The other inputs are centred by the feature that says that they are there.
        offsets = torch.zeros_like(weight)
        offsets[:, feature_count(0) - 1] = weight[:, grey:] @ self.centre[grey:]
        return weight - offsets, layer.bias - weight[:, :grey] @ self.centre[:grey]

    def forward(self, example: dict[str, Tensor]) -> Answer:
        layers, features, known = self.layers, example["features"], example["known"]
        weight, bias = self._embedding()
        state = nn.functional.linear(features, weight[:, : features.shape[-1]], bias)
        state = state + layers["alone_out"](layers["alone_in"](state).relu_())
        pooled, _ = _pooled(state, layers["attend"](state), known)
        context = layers["context_out"](layers["context_in"](pooled).relu())
        informed = layers["informed_in"](state) + context[..., None, :]
        state = state + layers["informed_out"](informed.relu_())
        scores = layers["score"](state)
        pooled, means = _pooled(state, scores, known)

        unit = example["unit"]
        channel_sigma = unit * torch.exp(means[..., 0].clamp(max=40) / 2)
        sigma = (channel_sigma.square().mean(-1) + 1e-30).sqrt()
        relative = (channel_sigma / sigma[:, None]).detach()
        powers = torch.stack([relative**power * (relative > 0) for power in CHANNEL_POWERS], 1)
        shares = powers / powers.sum(-1, keepdim=True).clamp(min=1e-30)
        each = (layers["channel"](pooled) + layers["channel_levels"](means)).relu()
        facts = example["facts"]
        counts = facts[:, 0] * (example["mean"] / sigma.detach()).clamp(*COUNT_RANGE).log()
        unevenness = [((relative**power).mean(-1) + 1e-3).log() for power in (1, 4)]
        told = layers["facts"](torch.column_stack([facts, counts, *unevenness]))
        hidden = (layers["image"]((shares @ each).flatten(1)) + told).relu()
        outputs = layers["verdict"](layers["reflect"](hidden).relu())

        by_orientation = [pooled]
        if (orientation := example["orientation"][:, None]).any():
            by_orientation = [
                _pooled(state, scores, known * (orientation == i))[0] for i in range(3)
            ]
        spectra = layers["spectrum_out"](
            layers["spectrum_in"](torch.stack(by_orientation, 2)).relu()
        )
        log_variances = scores[..., 0] + 2 * unit.clamp(min=1e-15).log()[..., None]
        return Answer(log_variances, channel_sigma, sigma, outputs, spectra, self.errors(state))

    @torch.no_grad()
    def load(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `arrays`. The layer for `Answer.errors` is not stored, and starts anew."""
        self.centre, self.whitening = 0 * self.centre, torch.eye(len(self.centre))
        for name, parameter in self.layers.named_parameters():
            parameter.copy_(torch.from_numpy(arrays[name].T))
        self.errors.weight.zero_()

    def arrays(self) -> dict[str, Array]:
        """As the package stores them, with weights as (input, output)."""
        found = dict[str, Tensor](self.layers.named_parameters())
        found["embed.weight"], found["embed.bias"] = self._embedding()
        return {
            name: np.array(value.detach().numpy().T, order="C") for name, value in found.items()
        }
