"""Between what a page stores and values that can be smoothed, for palettes and Lab."""

from __future__ import annotations

from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.picture import CMYK, MIN_IS_WHITE, MOSAIC, PLAIN

_CFA_PATTERN_SIZE = 33421
_NAMES = {
    PHOTOMETRIC.MINISWHITE: MIN_IS_WHITE,
    PHOTOMETRIC.MINISBLACK: PLAIN,
    PHOTOMETRIC.RGB: PLAIN,
    PHOTOMETRIC.PALETTE: PLAIN,
    PHOTOMETRIC.SEPARATED: CMYK,
    PHOTOMETRIC.CFA: MOSAIC,
}


def is_decoded_to_rgb(page: Any) -> bool:
    return page.photometric == PHOTOMETRIC.YCBCR and page.compression in (6, 7, 33007, 34892)


def name_of(page: Any) -> str:
    if page.extrasamples and page.extrasamples[0] == 1:
        return "premultiplied"
    if is_decoded_to_rgb(page):
        return PLAIN
    return _NAMES.get(page.photometric, getattr(page.photometric, "name", "unknown"))


def palette(page: Any) -> HostArray:
    """(index, 3). It has 8 bits unless the indices have more."""
    table = page.colormap.reshape(3, -1).T
    if page.bitspersample > 8:
        return table
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def expanded(stored: HostArray, page: Any) -> HostArray:
    """One page's colours, followed by its other samples, as (*space, sample)."""
    samples = np.moveaxis(stored.reshape(page.shaped), 0, -1).reshape(*page.shaped[1:4], -1)
    colours = palette(page)[samples[..., 0].astype(np.intp)]
    gain = np.iinfo(colours.dtype).max // ((1 << page.bitspersample) - 1)
    others = samples[..., 1:].astype(colours.dtype) * gain
    return np.concatenate([colours, others], axis=-1).reshape(
        *samples.shape[page.imagedepth == 1 : 3], -1
    )


def flip_lab(pixels: HostArray, channel_axis: int) -> HostArray:
    """Flip the top bits of Lab's signed a and b, which puts them in order, and back again."""
    flipped = np.array(pixels)
    np.moveaxis(flipped, channel_axis, 0)[1:3] ^= 1 << (8 * pixels.itemsize - 1)
    return flipped


def mosaic_period(page: Any) -> tuple[int, int]:
    down, across = page.tags.valueof(_CFA_PATTERN_SIZE, (2, 2))
    return down, across
