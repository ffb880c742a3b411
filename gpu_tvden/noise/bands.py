"""Each block's energy in a few bands of frequency, and what those say about its contents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.blocks import TINY, Basis, Blocks
from gpu_tvden.noise.groups import Groups, Ranking

#: The share of the noise's power from which its level is read.
_FINE_POWER = 0.4
# The scatter of the logarithm of a block's energy, in noise alone.
_LOG_SCATTER = 0.35
# Noise alone seldom has this many times its mean energy in a block.
_EDGE = 3.5


class Bands(NamedTuple):
    """Energies as (image, channel, block), over those that noise of variance 1 would have."""

    #: In the frequencies where noise stands out most, and in those where the scene does.
    fine: Native
    coarse: Native
    #: In the odd and in the even waves, with more weight on those that show the scene.
    odd: Native
    even: Native
    #: (image, channel, 1): the relative standard error of `fine` in one block.
    error: HostArray


def _is_fine(basis: Basis, power: HostArray) -> HostArray:
    # The power of natural scenes falls about as the cube of the frequency.
    clarity = power * basis.radius**3
    order = np.argsort(-clarity, axis=-1, kind="stable")
    ranked = np.take_along_axis(power, order, axis=-1)
    share_before = (ranked.cumsum(axis=-1) - ranked) / ranked.sum(axis=-1, keepdims=True)
    is_fine = np.empty(power.shape, bool)
    np.put_along_axis(is_fine, order, share_before < _FINE_POWER, axis=-1)
    return is_fine


def split_bands(blocks: Blocks, spectrum: HostArray) -> Bands:
    """`spectrum` is (image, channel, coefficient), with a mean of 1."""
    basis = blocks.basis
    power = np.maximum(spectrum, 1e-6) * basis.varying
    is_fine = _is_fine(basis, power)
    coarse = (basis.varying & ~is_fine) / np.maximum(basis.radius, 1e-3)
    exposure = 1 / (np.maximum(basis.radius, 0.2) ** 2 * np.sqrt(np.maximum(spectrum, 1e-3)))
    weights = np.stack([is_fine, coarse, basis.odd * exposure, basis.even * exposure], axis=-2)
    weights /= (weights * power[..., None, :]).sum(axis=-1, keepdims=True) + TINY
    energy = bulk.product(weights.astype(np.float32), blocks.energies.swapaxes(-1, -2))

    fine_shares = weights[..., 0, :] * power
    error = np.sqrt(2 * np.square(fine_shares).sum(axis=-1, keepdims=True))
    fine, coarse, odd, even = (energy[..., band, :] for band in range(4))
    return Bands(fine=fine, coarse=coarse, odd=odd, even=even, error=error)


class Activity:
    """How much each block holds, beside the noise's `level`.

    A block is never ranked by the waves that are then measured in it. That would favour those in
    which the noise happens to be weak.
    """

    def __init__(self, blocks: Blocks, bands: Bands, level: Native) -> None:
        self.odd, self.even = bands.odd / level, bands.even / level
        self._around = blocks.around((self.odd + self.even) / 2)

    def rankings(self, groups: Groups, own: HostArray | float = 0.5) -> list[Ranking]:
        """Those for measuring the even waves, and the odd ones. Neighbours count ``1 - own``."""
        share = bulk.beside(self.odd, own)
        around = (1 - share) * self._around
        return [groups.ranked(share * half + around) for half in (self.odd, self.even)]

    @property
    def has_edge(self) -> Native:
        """A step through the middle of a block is all odd, so the other half does not show it."""
        return np.maximum(self.odd, self.even) > _EDGE

    def softness(
        self, groups: Groups, rankings: list[Ranking], shares: tuple[float, float], fewest: int
    ) -> tuple[HostArray, HostArray]:
        """How far the quietest blocks of each group lie below the next, as a logarithm.

        Noise is a floor on which many blocks rest, so this is 0. Texture has no floor. The second
        result is the standard error.
        """
        counts, totals = np.zeros((2, 2, *groups.sizes.shape))
        for ranking, measured in zip(rankings, (self.even, self.odd), strict=True):
            logarithms = np.log(measured + TINY)
            for i, share in enumerate(shares):
                chosen = ranking.lowest(share, fewest)
                counts[i] += groups.totals(chosen)
                totals[i] += groups.totals(chosen * logarithms)
        quietest, following = np.maximum(counts[0], 1), counts[1] - counts[0]
        rise = (totals[1] - totals[0]) / np.maximum(following, 1) - totals[0] / quietest
        return rise * (following > 0), _LOG_SCATTER / np.sqrt(quietest)
