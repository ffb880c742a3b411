"""Sums and ranks within groups of blocks, for every image and channel at once."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.noise.blocks import TINY

# The logarithm of any activity lies within half of this, so sort keys of two groups never mix.
_KEY_RANGE = 400.0


class Groups:
    """Arrays of blocks are (image, channel, block), and results are (image, channel, group)."""

    def __init__(self, number: HostArray | int, count: int, usable: HostArray) -> None:
        """`number` gives each block's group. Blocks that are not `usable` are in none."""
        self._rows, self._count = usable.shape[:2], count
        rows = np.arange(math.prod(self._rows)).reshape(*self._rows, 1)
        number = np.where(usable, number, count)
        self._slot = rows * (count + 1) + number
        self._key = number * _KEY_RANGE
        self.sizes = self.totals(usable)
        before = self.sizes.cumsum(axis=-1) - self.sizes
        self._starts = rows * usable.shape[-1] + before.astype(np.intp)

    def totals(self, values: HostArray) -> HostArray:
        if self._count == 1:
            inside = values * (self._key == 0)
            return inside.sum(axis=-1, keepdims=True, dtype=np.float64)
        slots = math.prod(self._rows) * (self._count + 1)
        sums = np.bincount(self._slot.ravel(), values.ravel(), slots)
        return sums.reshape(*self._rows, -1)[..., :-1]

    def means(self, chosen: HostArray, *quantities: HostArray) -> list[HostArray]:
        """The number of chosen blocks, which is 1 at least, and each quantity's mean over them."""
        count = np.maximum(self.totals(chosen), 1)
        return [count, *(self.totals(values * chosen) / count for values in quantities)]

    def ranked(self, activity: HostArray) -> Ranking:
        return Ranking(self, self._key + np.log(activity + TINY))

    def key_at(self, ordered: HostArray, rank: HostArray) -> HostArray:
        """The key of the block of this rank in each group, from all keys in order."""
        return ordered.take(self._starts + rank.astype(np.intp).clip(0), mode="clip")

    def up_to(self, keys: HostArray, limits: HostArray) -> HostArray:
        if self._count == 1:
            return keys <= np.minimum(limits, _KEY_RANGE / 2)
        no_group = np.full((*self._rows, 1), -np.inf)
        return keys <= np.concatenate([limits, no_group], axis=-1).take(self._slot)


class Ranking:
    """The blocks of each group, in order of a positive activity."""

    def __init__(self, groups: Groups, keys: HostArray) -> None:
        self._groups, self._keys = groups, keys
        self._ordered = np.sort(keys, axis=-1)

    def lowest(self, share: HostArray | float, fewest: int, spread: float = math.inf) -> HostArray:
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
