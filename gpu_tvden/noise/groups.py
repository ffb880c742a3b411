"""Sums and ranks within groups of blocks, for every image and channel at once."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.blocks import TINY

# The logarithm of any activity lies within half of this, so sort keys of two groups never mix.
_KEY_RANGE = 400.0


class Groups:
    """Blocks are (image, channel, block). Totals are (image, channel, group), on the host."""

    def __init__(self, number: Native | int, count: int, usable: Native) -> None:
        """`number` gives each block's group. Blocks that are not `usable` are in none."""
        self._rows, self._count = usable.shape[:2], count
        rows = np.arange(math.prod(self._rows)).reshape(*self._rows, 1)
        numbers = np.where(usable, bulk.beside(usable, number), count)
        self._slot = bulk.beside(usable, rows * (count + 1)) + numbers
        self._key = numbers.astype(np.float64) * _KEY_RANGE
        self._usable = usable
        self.sizes = self.totals(usable)
        self._starts = (self.sizes.cumsum(axis=-1) - self.sizes).astype(np.intp)

    def totals(self, values: Native) -> HostArray:
        if self._count == 1:
            return bulk.sums(values * self._usable)
        return bulk.slot_sums(values, self._slot, self._count + 1)[..., :-1]

    def means(self, chosen: Native, *quantities: Native) -> list[HostArray]:
        """The number of chosen blocks, which is 1 at least, and each quantity's mean over them."""
        count = np.maximum(self.totals(chosen), 1)
        return [count, *(self.totals(values * chosen) / count for values in quantities)]

    def ranked(self, activity: Native) -> Ranking:
        return Ranking(self, self._key + np.log(activity + TINY))

    def key_at(self, ordered: Native, rank: HostArray) -> Native:
        """The key of the block of this rank in each group, from all keys in order."""
        places = self._starts + rank.astype(np.intp).clip(0)
        return bulk.picked(ordered, np.minimum(places, ordered.shape[-1] - 1))

    def up_to(self, keys: Native, limits: Native) -> Native:
        if self._count == 1:
            return keys <= np.minimum(limits, _KEY_RANGE / 2)
        no_group = np.full_like(limits[..., :1], -np.inf)
        return keys <= np.concatenate([limits, no_group], axis=-1).take(self._slot)


class Ranking:
    """The blocks of each group, in order of a positive activity."""

    def __init__(self, groups: Groups, keys: Native) -> None:
        self._groups, self._keys = groups, keys
        self._ordered = np.sort(keys, axis=-1)

    def lowest(self, share: HostArray | float, fewest: int, spread: float = math.inf) -> Native:
        """Marks a share of each group, or `fewest` blocks if that is not most of the group.

        Blocks that are over `spread` times as active as a typical chosen one are left out.
        """
        groups = self._groups
        most = np.minimum(0.6 * groups.sizes + 1, groups.sizes)
        count = np.ceil(np.minimum(np.maximum(share * groups.sizes, fewest), most))
        limits = groups.key_at(self._ordered, count - 1)
        if spread < math.inf:
            typical = groups.key_at(self._ordered, count // 3)
            limits = np.minimum(limits, typical + math.log(spread))
        return groups.up_to(self._keys, limits)
