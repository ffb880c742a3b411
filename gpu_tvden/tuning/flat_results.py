"""A check of the learnt weight that does not use the network: would any picture be left?

The network can be sure of itself on a scene that is unlike its training, and its worst mistake is
to take the whole scene for noise. That shows in the answer: it is flat, and what was removed is
unlike noise. A bound clears most images, and a loose solve of a few tiles judges the rest.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.sampling import Samples, compact_shape, cut_into
from gpu_tvden.arrays.types import Flags, Floats, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.tv.denoising import ROF
from gpu_tvden.noise.features import at_half_resolution
from gpu_tvden.noise.holes import known_means
from gpu_tvden.noise.reading import Reading
from gpu_tvden.noise.structure import LIMITS_OF_NOISE, LIMITS_OF_USUAL_NOISE, centred, structure_of
from gpu_tvden.solvers.catalogue import method_for
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.tuning.trials import Trials

# A result with less than the first share of the input's variance has next to no picture. With less
# than the second, it is as flat as that of white noise alone.
_FLAT, _BLANK = 0.15, 0.03
_FEWEST_VALUES, _VALUES_FOR_THE_VARIANCE = 256, 1024
_TILE_PIXELS, _MOST_TILES = 4096, 3
_LOOSE_TOL = 0.15


class Findings(NamedTuple):
    """For each image."""

    #: Whether the weight would leave no picture.
    is_flat: Flags
    #: Whether it also removes what is plainly no noise, or at least what is unusual for noise.
    has_structure: Flags
    may_have_structure: Flags


def _variance(values: Native) -> Floats:
    return bulk.image_means(np.square(centred(values)))


def _in_units_of(weight: Floats, values: Native) -> Native:
    """(image, tile, channel, *space) in float32, from the first value of each channel."""
    first = values[(slice(None), slice(1), slice(None), *[slice(1)] * (values.ndim - 3))]
    scaled = (values - first) / bulk.each_image(weight, values)
    return scaled.clip(-1e8, 1e8).astype(np.float32, copy=False)


def _surely_keeps_a_picture(backend: Backend, reading: Reading, weight: Floats) -> Flags:
    """TV moves the mean of a box by at most the weight times its surface over its volume."""
    values, spacing = reading.part.samples.values, reading.objective.spacing
    rows = values.reshape(*values.shape[:3], -1)
    stride = rows.shape[1] * rows.shape[3] // _VALUES_FOR_THE_VARIANCE | 1
    wanted = _FLAT * _variance(_in_units_of(weight, rows[..., ::stride]))
    # In all, it moves the image by at most the weight times the norm of the gradient.
    reach = 2 * math.hypot(*(1 / h for h in spacing)) / math.sqrt(values.shape[2])
    is_kept: Flags = np.sqrt(wanted / _FLAT) - reach >= np.sqrt(wanted)
    means, side = reading.network.blocks.at_quarter_resolution, 4
    while not is_kept.all() and side <= 16:
        sides = zip(means.shape[3:], spacing, strict=True)
        reach = sum(2 / (side * h) for n, h in sides if n > 1)
        left = np.maximum(np.abs(centred(_in_units_of(weight, means))) - np.float32(reach), 0)
        is_kept |= bulk.image_means(np.square(left)) >= wanted
        means, side = at_half_resolution(backend, at_half_resolution(backend, means)), 4 * side
    return is_kept


def _few_tiles(values: Native) -> Native:
    if values[0, :, 0].size <= 2 * _MOST_TILES * _TILE_PIXELS:
        return values
    tiles = cut_into(values, compact_shape(values.shape[3:], _TILE_PIXELS))
    count = _MOST_TILES * _TILE_PIXELS // math.prod(tiles.shape[3:])
    places = (np.arange(count) * (math.sqrt(5) - 1) / 2 + 0.3) % 1 * tiles.shape[1]
    return tiles.take(bulk.beside(tiles, places.astype(np.intp)), axis=1)


def _solved(backend: Backend, tiles: Native, spacing: tuple[float, ...]) -> Native:
    """At a weight of 1."""
    model, ones = ROF(spacing=spacing, isotropic=True), np.ones(len(tiles))
    setup = Setup(model=model, method=method_for(model, None), tol=_LOOSE_TOL)
    samples = Samples(tiles, np.zeros((tiles.shape[1], len(spacing))), None)
    return Trials(setup, backend, samples, 0 * ones).denoise(tiles, np.arange(len(tiles)), ones)


def examine(backend: Backend, reading: Reading) -> Findings:
    """Find the images of a reading that TV would flatten, and what they would lose."""
    (selection, _, _, samples), weight = reading.part, reading.prediction.weight
    found = Findings(*np.zeros((3, len(weight)), bool))
    if reading.objective.is_poisson:
        weight = weight * known_means(samples)
    if samples.values[0].size < _FEWEST_VALUES or not weight.any():
        return found
    is_clear = _surely_keeps_a_picture(backend, reading, np.where(weight > 0, weight, 1))
    if not (suspects := np.flatnonzero(~is_clear & (weight > 0))).size:
        return found

    tiles = _few_tiles(samples.values[bulk.beside(samples.values, suspects)])
    tiles = _in_units_of(weight[suspects], tiles)
    result = _solved(backend, tiles, reading.objective.spacing)
    kept, removed = _variance(result) / (_variance(tiles) + 1e-30), structure_of(tiles - result)
    # Pixels that repeat are a structure too: a board of random shades is enlarged white noise.
    repeats = max(selection.pitch) > 1 or len(selection.axes) < len(selection.pitch)
    is_flat = found.is_flat[suspects] = kept < _FLAT
    is_plain = removed.is_beyond(LIMITS_OF_NOISE) | (repeats & (kept < _BLANK))
    found.has_structure[suspects] = is_flat & is_plain
    found.may_have_structure[suspects] = is_flat & removed.is_beyond(LIMITS_OF_USUAL_NOISE)
    return found
