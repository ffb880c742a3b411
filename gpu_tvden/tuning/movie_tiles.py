"""The few tiles of a movie that a search works on.

Samples are (1, tile, channel, *space), of one movie. `time` counts among the spatial axes.
"""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.sampling import Samples, compact_shape, cut_into
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.model import TINY

_MOST_FRAMES, _FRAME_PIXELS, _TILE_PIXELS = 32, 1024, 16384
# Some tiles are taken for their events, and others stand for the rest of the movie.
_EVENTFUL_TILES, _USUAL_TILES = 2, 4
_BIN = 4


class MovieTiles(NamedTuple):
    samples: Samples
    #: How much of the movie each tile stands for.
    shares: Floats


def _sides(shape: tuple[int, ...], time: int) -> tuple[int, ...]:
    """Return a shape that divides the samples' with little left over."""
    frames = min(shape[time], _MOST_FRAMES)
    pixels = max(_FRAME_PIXELS, _TILE_PIXELS // frames)
    wanted = list(compact_shape(shape[:time] + shape[time + 1 :], pixels))
    wanted.insert(time, frames)
    return tuple(n // -(-n // side) for n, side in zip(shape, wanted, strict=True))


def _binned(values: Native, time: int, sides: tuple[int, ...]) -> Native:
    """Return sums over a few pixels of each frame, as (1, tile, channel, place, frame)."""
    steps = [1 if axis == time else min(_BIN, side) for axis, side in enumerate(sides)]
    for axis, (side, step) in enumerate(zip(sides, steps, strict=True), start=3):
        starts = np.add.outer(np.arange(values.shape[axis] // side) * side, range(0, side, step))
        starts = np.minimum(starts, starts[:, :1] + side - step).ravel()
        if step > 1:
            parts = (values.take(bulk.beside(values, starts + i), axis) for i in range(step))
            values = reduce(np.add, parts)
    tiles = cut_into(values, tuple(-(-n // step) for n, step in zip(sides, steps, strict=True)))
    tiles = np.moveaxis(tiles, 3 + time, -1)
    return tiles.reshape(*tiles.shape[:3], -1, sides[time])


def _activity(values: Native, time: int, sides: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return each tile's mean step between frames, and each frame's greatest event over that."""
    traces = _binned(values, time, sides).astype(np.float64)
    traces = np.where(np.isfinite(traces), traces, np.nan)
    frames, count = traces.shape[-1], traces.shape[1]
    steps = np.nan_to_num(bulk.summed(np.abs(traces[..., 1:] - traces[..., :-1]), -1, np.float64))
    means = bulk.summed(traces, -1, np.float64)[..., None] / frames
    departures = np.nan_to_num(np.abs(traces - means))
    usual = bulk.sums(steps.reshape(count, -1))[:, 0] / steps[0, 0].size
    # A trace of a few frames says little of its own noise, so the tile's counts as much.
    scale = steps + bulk.beside(steps, usual.reshape(1, -1, 1, 1)) + 1e-300
    by_frame = (departures / scale[..., None]).reshape(count, -1, frames).swapaxes(1, 2)
    return usual, bulk.maxima(by_frame.copy())[..., 0]


def movie_tiles(samples: Samples, time: int, channels: int) -> MovieTiles:
    """Cut the samples up, and keep the most eventful tiles and some drawn where the noise is."""
    shape = samples.values.shape[3:]
    sides = _sides(shape, time)
    lattice = [range(0, n // side * side, side) for n, side in zip(shape, sides, strict=True)]
    places = list(product(range(len(samples.corners)), product(*lattice)))
    shares: HostArray = np.full(len(places), 1 / len(places))
    if len(places) > _EVENTFUL_TILES + _USUAL_TILES:
        noise, events = _activity(samples.values[:, :, :channels], time, sides)
        eventful = np.argsort(-events.max(axis=1), kind="stable")[:_EVENTFUL_TILES]
        energy = np.square(noise / (noise.max() + 1e-300))
        chances = 1 + energy / (energy.mean() + TINY)
        chances *= noise > 0 if np.count_nonzero(noise) > _EVENTFUL_TILES else 1
        chances[eventful] = 0
        chances /= chances.sum()
        drawn = np.searchsorted(chances.cumsum(), (np.arange(_USUAL_TILES) + 0.5) / _USUAL_TILES)
        shares = np.zeros(len(places))
        np.add.at(shares, drawn, 1 / (_USUAL_TILES * chances[drawn]))
        shares[eventful] = 1
        for index in eventful:  # an event at a tile's end would lose only half as much
            tile, corner = places[index]
            start = corner[time] + int(events[index].argmax()) - sides[time] // 2
            start = min(max(start, 0), shape[time] - sides[time])
            places[index] = tile, (*corner[:time], start, *corner[time + 1 :])
    chosen = [places[index] for index in np.flatnonzero(shares)]
    tiles = [
        samples.values[:, tile, :, *(slice(a, a + n) for a, n in zip(corner, sides, strict=True))]
        for tile, corner in chosen
    ]
    corners = np.array([samples.corners[tile] + corner for tile, corner in chosen])
    shares = shares[shares > 0]
    return MovieTiles(
        Samples(np.stack(tiles, axis=1), corners, samples.space), shares / shares.sum()
    )
