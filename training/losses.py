"""What the network pays for. The main cost is regret: the dB that its weight loses to the best."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from gpu_tvden.noise.network import Output
from training.labels import OCTAVES
from training.model import Answer

#: An image is harmed if its error ends over this many times the noise, which is 1 dB, plus this
#: share of its contrast, which nobody would see. A weight falls short if it loses this many dB.
HARM, INVISIBLE, SHORTFALL = 1.12, 0.01, 3.0
# Losing detail is worse than leaving noise, so each dB below the input counts this much again.
_CAUTION = 1.5
# Beyond about this many dB a cost grows slowly, so that hopeless cases do not rule.
_TEMPERED = 5.0
_QUANTILES = {Output.LEAST_NOISE: 0.1, Output.MOST_NOISE: 0.9}
# How much a noiseless example counts, where a weight or a level is wanted of it.
_IF_NOISELESS = 0.4


def chosen_octaves(answer: Answer) -> Tensor:
    return (answer.sigma.detach().log() + answer.outputs[:, Output.WEIGHT]) / math.log(2)


def gains_at(gains: Tensor, octaves: Tensor) -> Tensor:
    place = ((octaves - OCTAVES[0]) / (OCTAVES[1] - OCTAVES[0])).clamp(0, len(OCTAVES) - 1.001)
    below, above = (gains.gather(1, place.long()[:, None] + step)[:, 0] for step in (0, 1))
    return torch.lerp(below, above, place.frac())


def harms(gain: Tensor, example: dict[str, Tensor]) -> Tensor:
    """Whether a result that gains so many dB is visibly worse than its input."""
    return gain < -20 * torch.log10(HARM + INVISIBLE * example["contrast"])


def _distance(first: Tensor, second: Tensor, soft: float) -> Tensor:
    return functional.smooth_l1_loss(first, second.expand_as(first), reduction="none", beta=soft)


def _importance(example: dict[str, Tensor]) -> Tensor:
    return 1 - (1 - _IF_NOISELESS) * example["is_noiseless"]


def _of_weight(answer: Answer, example: dict[str, Tensor]) -> Tensor:
    gains, octaves, outputs = example["gains"], chosen_octaves(answer), answer.outputs
    gain, best = gains_at(gains, octaves), gains.amax(1)
    cost = best - gain + _CAUTION * functional.relu(-gain)
    # The regret is level far from the best weight, and this leads back from there.
    lowest_good = (gains >= best[:, None] - 0.02).float().argmax(1) * (OCTAVES[1] - OCTAVES[0])
    astray = functional.relu((octaves - lowest_good - OCTAVES[0]).abs() - 0.5)
    is_short = (best - gain > SHORTFALL) & (octaves - OCTAVES[0] < lowest_good)
    events = torch.stack([harms(gain, example), is_short, example["is_noiseless"] > 0], 1).float()
    odds = outputs[:, [Output.HARMS, Output.FALLS_SHORT, Output.NOISELESS]]
    surprise = functional.binary_cross_entropy_with_logits(odds, events, reduction="none").sum(1)
    of_choice = _TEMPERED * torch.log1p(cost / _TEMPERED) + 0.05 * astray
    return of_choice * _importance(example) + 0.3 * surprise


def _of_level(answer: Answer, example: dict[str, Tensor]) -> Tensor:
    known, variances = example["known"], example["variances"]
    shares = known / known.sum(-1, keepdim=True).clamp(min=1e-9)
    of_channels = (shares * variances).sum(-1)
    # Noise hardly matters far below the channel's mean, unless that mean is a few bright points.
    least = torch.minimum(0.03 * of_channels, 0.1 * example["unit"].square())
    floor = torch.log(least + 1e-4 * of_channels + 1e-6)[..., None]
    # A noiseless example has only a nominal level, and anything below that is as good.
    nominal = torch.where(example["is_noiseless"] > 0, 0, -math.inf)
    found = torch.logaddexp(answer.log_variances, floor).maximum(nominal[:, None, None])
    of_blocks = _distance(found, torch.log(variances + floor.exp()), 0.4)
    found = torch.log(answer.channel_sigma.square() + 1e-3).maximum(nominal[:, None])
    of_means = _distance(found, torch.log(of_channels + 1e-3), 0.05)
    cost = ((example["unit"] > 0) * ((shares * of_blocks).sum(-1) + 1.3 * of_means)).mean(-1)
    for output, quantile in _QUANTILES.items():
        excess = -answer.sigma.detach().log().maximum(nominal) - answer.outputs[:, output]
        cost = cost + 0.2 * torch.maximum(quantile * excess, (quantile - 1) * excess)
    return cost


def _of_spectrum(answer: Answer, example: dict[str, Tensor]) -> Tensor:
    true = example["spectra"][:, :, : answer.log_spectra.shape[2]]
    found = answer.log_spectra.softmax(-1) * true.shape[-1]
    errors = _distance(torch.log(found + 0.01), torch.log(true + 0.01), 0.3)
    present = torch.arange(true.shape[2]) <= example["orientation"].amax(1, keepdim=True)
    errors = (errors * (0.5 + 0.5 * true.clamp(max=8))).mean(-1).mean(1)
    return (errors * present).sum(-1) / present.sum(-1)


def _of_errors(answer: Answer, example: dict[str, Tensor]) -> Tensor:
    """An image has one best weight, but each of its blocks has an error at every weight."""
    known, distances = example["known"], _distance(answer.errors, example["errors"], 0.3).mean(-1)
    return ((distances * known).sum(-1) / known.sum(-1).clamp(min=1e-9)).mean(-1)


def loss(answer: Answer, example: dict[str, Tensor]) -> Tensor:
    has_noise = 1 - example["is_noiseless"]
    of_noise = _importance(example) * _of_level(answer, example)
    of_noise = of_noise + has_noise * (
        _of_spectrum(answer, example) + 2 * _of_errors(answer, example)
    )
    return _of_weight(answer, example) + 0.6 * of_noise
