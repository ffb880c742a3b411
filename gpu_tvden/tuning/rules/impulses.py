"""The weight for the absolute loss, from the share of pixels that are impulses.

That loss removes a feature by its size and not by its contrast. A lone pixel goes at a weight that
depends only on the number of axes. Denser impulses touch, and their clusters need more. Any
higher weight only cuts the peaks off small features.
"""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.sampling import Samples, compact_shape, cut_into, thinned
from gpu_tvden.arrays.types import Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import VALUES
from gpu_tvden.models.tv.denoising import ROF
from gpu_tvden.noise.extent import Extent
from gpu_tvden.tuning.assumed_noise import AssumedNoise
from gpu_tvden.tuning.evidence import Evidence, map_means
from gpu_tvden.tuning.rules.base import Choice, Rule
from gpu_tvden.tuning.scores import Denoiser

# An impulse moves by this share of the clean image's spread, and by this many times as far as the
# median pixel, which ordinary noise does once in a thousand.
_JUMP, _OVER_THE_MEDIAN = 0.1, 5
_MOST_SHARE = 0.45
# Multiples of the weight that removes a lone pixel. Too little costs far more than too much.
_PROBING, _LEAST, _PER_ROOT_OF_SHARE = 3.0, 1.35, 2.4
# A run in a signal has two ends, however long it is.
_PER_SHARE_IN_SIGNALS = 6.0
# Clusters form sooner among more neighbours, and edges in other channels shelter an impulse.
_PER_EXTRA_AXIS, _POWER_OF_CHANNELS = 1.25, 0.2


def _typical_share(jumps: Native, known: Native | None) -> Floats:
    """The median over small blocks. Impulses fall everywhere, and fine detail only in places."""
    block = compact_shape(jumps.shape[3:], VALUES)

    def per_block(flags: Native) -> Native:
        return bulk.summed(cut_into(flags, block).reshape(len(flags), -1, math.prod(block)))

    counts, sizes = per_block(jumps), math.prod(block) if known is None else per_block(known)
    shares = np.where(sizes > 0 * counts, counts / sizes, np.inf)
    return np.minimum(bulk.medians(shares, bulk.counts(shares <= 1))[:, 0], _MOST_SHARE)


def _impulses(samples: Samples, smooth: Native) -> Native:
    """Mark the values that stand out from `smooth` by more than detail or ordinary noise would."""
    moves = np.abs(smooth - samples.values)
    some = thinned(moves if samples.known is None else np.where(samples.known, moves, np.inf))
    count = bulk.counts(np.isfinite(some))
    usual = np.where(count > 0, bulk.medians(some, count), 0)[:, 0]
    least = np.maximum(_JUMP * Extent.of(smooth).spread, _OVER_THE_MEDIAN * usual)
    return moves > bulk.each_image(least, moves)


def _best_weights(samples: Samples, denoise: Denoiser, lone: Floats) -> Floats:
    """`lone` is the weight that just removes a lone pixel of one channel."""
    values, channels = samples.values, samples.channels
    lone = lone * _PER_EXTRA_AXIS ** max(values.ndim - 5, 0)
    smooth = denoise(values, np.arange(len(values)), _PROBING * math.sqrt(channels) * lone)
    jumps = _impulses(samples, smooth)
    share = _typical_share(jumps, samples.known)
    # An impulse in n channels at once resists the root of n times as much.
    struck = bulk.image_means(bulk.summed(jumps, axis=2) > 0)
    together = channels * bulk.image_means(jumps) / np.maximum(struck, 1e-12)
    for_channels = np.maximum(np.sqrt(together), channels**_POWER_OF_CHANNELS)
    multiple = _LEAST + _PER_ROOT_OF_SHARE * np.sqrt(share)
    if values.ndim == 4:
        multiple += _PER_SHARE_IN_SIGNALS * share
    return lone * for_channels * multiple


class ImpulseRule(Rule[ROF]):
    @property
    def applies(self) -> bool:
        return self.model.term.loss.is_robust

    @property
    def _lone_pixel_weight(self) -> float:
        """The weight at which the absolute loss just removes a single pixel."""
        slopes = [1 / h for h in self.model.spacing]
        return 1 / (sum(slopes) + (math.hypot(*slopes) if self.model.isotropic else sum(slopes)))

    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        samples = evidence.samples.halved()
        denoise = self.trials(evidence.backend, samples, edge_scale).denoise
        lone = self._lone_pixel_weight / map_means(samples)
        return Choice(_best_weights(samples, denoise, lone), None)
