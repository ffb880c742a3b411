"""A sensor's colour mosaic. Neighbours have different colours, so each site is its own image."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.picture import Picture


def sites_of(pixels: HostArray, period: tuple[int, int]) -> HostArray:
    """Return (..., site's row, site's column, y, x). An unfinished period repeats the last."""
    for axis, step in zip((-2, -1), period, strict=True):
        length = pixels.shape[axis]
        places = np.arange(-(-length // step) * step)
        pixels = pixels.take(np.where(places < length, places, places - step), axis, mode="clip")
    blocks = pixels.reshape(
        *pixels.shape[:-2], -1, period[0], pixels.shape[-1] // period[1], period[1]
    )
    return np.moveaxis(blocks, (-3, -1), (-4, -3)).copy()


def split(picture: Picture) -> Picture:
    """Return the picture with two more batch axes for its sites, if it is a mosaic."""
    if picture.mosaic is None:
        return picture
    rows = picture.pixels.ndim - 2
    return replace(
        picture,
        pixels=sites_of(picture.pixels, picture.mosaic),
        batch_axes=(*picture.batch_axes, rows, rows + 1),
        voxel={axis + 2 * (axis >= rows): size for axis, size in picture.voxel.items()},
    )


def joined(result: HostArray, picture: Picture) -> HostArray:
    """Undo `split`, for a result. `picture` is the one that was split."""
    if picture.mosaic is None:
        return result
    blocks = np.moveaxis(result, (-4, -3), (-3, -1))
    whole = blocks.reshape(*blocks.shape[:-4], blocks.shape[-4] * blocks.shape[-3], -1)
    return whole[..., : picture.pixels.shape[-2], : picture.pixels.shape[-1]]
