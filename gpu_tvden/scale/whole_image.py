"""What tiles need to know about all of an image that does not fit in memory."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.source import Source
from gpu_tvden.scale.tiling import Tiling

# A block, its marks, and squares in float64.
_BYTES_PER_VALUE = 32


class Facts(NamedTuple):
    #: The range of the known values.
    low: float
    high: float
    has_holes: bool
    map_rms: float


class WholeImage:
    def __init__(self, source: Source, image: int, budget: float) -> None:
        self._source, self._budget, self.images = source, budget, range(image, image + 1)

    @cached_property
    def facts(self) -> Facts:
        """These take a pass over the image."""
        source, layout = self._source, self._source.layout
        most = max(self._budget / _BYTES_PER_VALUE / source.planes, 3 ** len(layout.space))
        tiling = Tiling.fitting(layout.space, 0, lambda shape: math.prod(shape) <= most)
        assert tiling
        low, high, has_holes, squares = math.inf, -math.inf, False, 0.0
        for tile in tiling.tiles():
            block = source.read(self.images, tile.core)
            values, weights = block[:, : layout.channels], block[:, layout.channels :]
            known = np.isfinite(values)
            low = min(low, float(values.min(where=known, initial=np.inf)))
            high = max(high, float(values.max(where=known, initial=-np.inf)))
            has_holes |= not known.all()
            squares += float(np.square(weights, dtype=np.float64).sum())
        map_rms = math.sqrt(squares / math.prod(layout.space)) if source.weight_map else 1.0
        return Facts(low, high, has_holes, map_rms)
