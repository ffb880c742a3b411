"""Fitting the network to examples."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpu_tvden.backends.blocks import BLOCK_FEATURES, SIDE, VIEW_FEATURES, feature_count
from gpu_tvden.noise.network import Output
from training import losses
from training.chance import Array
from training.examples import Example, Groups
from training.model import Model
from training.optimiser import Soap

_BLOCKS_PER_PART, _PARTS_PER_STEP = 8_000, 2
_LEARNING_RATE, _WARM_UP, _WEIGHT_DECAY = 5e-3, 0.02, 0.03
_RATE_OF_GOING_ON = 1e-3
# Most passes read only so many blocks of a channel, which is quicker. The last share reads all.
_FEWER_BLOCKS, _ALL, _FINAL_SHARE = 64, 1 << 30, 0.4
_OF_BLOCKS = "features", "known", "variances", "errors"


class _Part(NamedTuple):
    """Some examples of one shape, and some of their blocks, which are stored in random order."""

    group: Example
    chosen: Array
    blocks: slice = slice(None)
    transposes: bool = False

    def tensors(self) -> dict[str, Tensor]:
        batch = {}
        for name, values in self.group.items():
            if name in _OF_BLOCKS:
                values = values[:, :, self.blocks]
            elif name == "orientation":
                values = values[:, self.blocks]
            batch[name] = torch.from_numpy(values[self.chosen]).float()
        if self.transposes:
            _transpose(batch)
        return batch


def _parts(groups: Groups, rng: np.random.Generator, most: int) -> list[_Part]:
    """One pass, in parts of about equal work."""
    parts = []
    for (channels, blocks, _), group in groups.items():
        order = rng.permutation(len(group["gains"]))
        count = -(-len(order) * channels * min(blocks, most) // _BLOCKS_PER_PART)
        for chosen in np.array_split(order, count):
            start = rng.integers(max(blocks - most, 0) + 1)
            parts.append(_Part(group, chosen, slice(start, start + most), rng.random() < 0.5))
    return [parts[index] for index in rng.permutation(len(parts))]


def _transpose(batch: dict[str, Tensor]) -> None:
    """Exchange the axes of the plain images, which TV treats alike."""
    features = batch["features"]
    is_line, extra_axes = features[:, 0, 0, 3:5].T
    chosen = (is_line == 0) & (extra_axes == 0) & (batch["facts"][:, -2:] == 0).all(1)
    order, bands = torch.arange(features.shape[-1]), torch.arange(25).view(5, 5).T.flatten()[1:] - 1
    for start in range(BLOCK_FEATURES, len(order), VIEW_FEATURES):
        order[start : start + len(bands)] = start + bands
    features[chosen] = features[chosen].index_select(-1, order)
    batch["spectra"][chosen] = batch["spectra"][chosen].unflatten(-1, (SIDE, SIDE)).mT.flatten(-2)


def _typical_features(groups: Groups) -> Tensor:
    """Draw the features of grey images, beside the further ones of channels and stacks."""
    grey, rows = feature_count(3), 20_000
    found: list[list[Array]] = [[], []]
    for (_, _, features), group in groups.items():
        found[features > grey].append(
            group["features"][:, 0, :2].reshape(2 * len(group["gains"]), -1)
        )
    own, further = np.concatenate(found[0]), np.concatenate(found[1])[:, grey:]
    rng = np.random.default_rng(0)
    return torch.from_numpy(np.hstack([rng.choice(own, rows), rng.choice(further, rows)])).float()


class Score(NamedTuple):
    """How a model does on examples that it was not fitted to."""

    #: The dB that those with noise lose against their best weight.
    mean_loss: float
    median_loss: float
    #: The share of all that end visibly worse than they began.
    harmed: float


@torch.no_grad()
def scored(model: Model, groups: Groups) -> Score:
    regrets, harmed = [], []
    for part in _parts(groups, np.random.default_rng(0), _ALL):
        batch = part.tensors()
        answer = model(batch)
        gains = losses.gains_at(batch["gains"], losses.chosen_octaves(answer))
        regrets.append((batch["gains"].amax(1) - gains)[batch["is_noiseless"] == 0])
        harmed.append(losses.harms(gains, batch) & (answer.outputs[:, Output.NOISELESS] < 0))
    lost = torch.cat(regrets)
    figures = lost.mean(), lost.median(), torch.cat(harmed).float().mean()
    return Score(*(round(figure.item(), 4) for figure in figures))


def _gradients(model: Model, part: _Part) -> tuple[Tensor, ...]:
    """Of the sum of the examples' losses."""
    torch.set_flush_denormal(True)  # it holds for one thread
    batch = part.tensors()
    return torch.autograd.grad(losses.loss(model(batch), batch).sum(), [*model.parameters()])


class Fit:
    """A model on its way through so many passes. Examples may join between them."""

    def __init__(
        self, groups: Groups, passes: int, seed: int, start: Mapping[str, Array] | None = None
    ) -> None:
        torch.manual_seed(seed)
        # The operations are too small to share. A thread for each part of a step is twice as quick.
        torch.set_num_threads(1)
        self.model, self._rng = Model(_typical_features(groups)), np.random.default_rng(seed)
        self._optimisers = [Soap(parameter, _WEIGHT_DECAY) for parameter in self.model.parameters()]
        self._passes, self.done = passes, 0
        self._rate = _RATE_OF_GOING_ON if start else _LEARNING_RATE
        if start:
            self.model.load(start)

    def advance(self, groups: Groups) -> None:
        """Take one pass."""
        most = _FEWER_BLOCKS if self.done < (1 - _FINAL_SHARE) * self._passes else _ALL
        parts = _parts(groups, self._rng, most)
        with ThreadPoolExecutor(_PARTS_PER_STEP) as pool:
            for first in range(0, len(parts), _PARTS_PER_STEP):
                some = parts[first : first + _PARTS_PER_STEP]
                of_parts = pool.map(partial(_gradients, self.model), some)
                gradients = [reduce(torch.add, each) for each in zip(*of_parts, strict=True)]
                self._step(gradients, (self.done + first / len(parts)) / self._passes)
        self.done += 1

    def _step(self, gradients: list[Tensor], progress: float) -> None:
        # Every step is scaled to one length, so that no wild example can dominate.
        length = torch.nn.utils.get_total_norm(gradients)
        rate = self._rate * min(progress / _WARM_UP, 1 - progress)
        for optimiser, gradient in zip(self._optimisers, gradients, strict=True):
            optimiser.step(gradient / length, rate)
