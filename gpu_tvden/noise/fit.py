"""Fitting a `NoiseModel`: the level and the spectrum improve each other in turn."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.bands import Activity, Bands, split_bands
from gpu_tvden.noise.blocks import MOST_REPEATS, TINY, Blocks, basis_for, cut_blocks
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.field import Cells
from gpu_tvden.noise.groups import Groups
from gpu_tvden.noise.level import FEWEST_PER_GROUP, by_brightness, fitted_curve, rough_curve
from gpu_tvden.noise.model import NoiseModel, white_noise
from gpu_tvden.noise.ranges import measure_ranges
from gpu_tvden.noise.spectrum import Spectrum, measure_spectrum, rough_spectrum

_ROUNDS = 2
# Texture is told from noise by its spectrum, and the spectrum of correlated noise is closer to it.
_LEAK_IN_WHITE, _LEAK_IN_COLOURED = 1.0, 0.3
_FEWEST_FOR_A_FIELD = 8 * FEWEST_PER_GROUP
_FEWEST_VALUES = 100
# A grain below this share of the image's range is not worth a warning.
_VISIBLE_GRAIN = 0.005
# Enlarging by repeating pixels leaves nearly every block neither flat nor usable.
_ENLARGED_SHARE = 0.9


class _Fit:
    def __init__(self, samples: Samples, extent: Extent) -> None:
        blocks = self.blocks = cut_blocks(samples, extent)
        self._brightest = ((extent.high - extent.low) / extent.spread)[:, None, None]
        self._everything = Groups(0, 1, blocks.usable)
        self._by_brightness = by_brightness(blocks)
        self.field = np.ones((len(samples.values), *[1] * len(blocks.basis.shape)))

        flat = np.ones((*blocks.usable.shape[:2], blocks.basis.size))
        self._use(rough_spectrum(blocks, split_bands(blocks, flat), self._everything))
        self.curve = rough_curve(blocks, self._bands, self._by_brightness)
        self._of_brightness = self.curve.at(blocks.brightness)
        self._of_place = np.ones_like(blocks.usable[:, :1], np.float32)

    @property
    def level(self) -> Native:
        return np.maximum(self._of_brightness * self._of_place, np.float32(TINY))

    def _use(self, spectrum: Spectrum) -> None:
        self._spectrum = spectrum
        self._bands: Bands = split_bands(self.blocks, spectrum.shape)

    def improve_spectrum(self) -> None:
        self._use(measure_spectrum(self.blocks, self._bands, self._everything, self.level))

    def improve_curve(self) -> None:
        blocks, groups = self.blocks, self._by_brightness
        leak = _LEAK_IN_WHITE + self._spectrum.colour * (_LEAK_IN_COLOURED - _LEAK_IN_WHITE)
        allowed = measure_ranges(blocks, self._bands, groups, self.level, self._of_place, leak)
        self.curve = fitted_curve(allowed, groups, self._brightest)
        self._of_brightness = self.curve.at(blocks.brightness)

    def improve_field(self, cells: Cells) -> None:
        known = np.maximum(self._of_brightness, np.float32(TINY))
        groups, level = cells.groups, self.level
        allowed = measure_ranges(self.blocks, self._bands, groups, level, known, _LEAK_IN_WHITE)
        self.field = cells.fitted_field(allowed)
        self._of_place = cells.at_blocks(self.field)

    def _principal_axes(self, standard: Native) -> HostArray:
        """The eigenvectors of the channels' covariance in quiet blocks, strongest first."""
        activity = Activity(self.blocks, self._bands, self.level)
        quiet = [ranking.lowest(0.15, 24) for ranking in activity.rankings(self._everything)]
        votes = bulk.summed(np.concatenate(quiet, axis=1), axis=1) / (2 * standard.shape[1])
        radius = self.blocks.basis.radius
        waves = np.flatnonzero(radius >= min(0.3, radius.max()))
        rows = (standard[..., waves] * votes[:, None, :, None]).reshape(*standard.shape[:2], -1)
        return np.linalg.eigh(bulk.mean_products(rows, rows))[1][..., ::-1]

    def components(self) -> tuple[HostArray, Spectrum]:
        """The mixing of the channels, and the spectrum of each component."""
        blocks, level = self.blocks, self.level
        images, channels = level.shape[:2]
        if channels == 1:
            spectrum = measure_spectrum(blocks, self._bands, self._everything, level)
            return np.ones((images, 1, 1)), spectrum
        standard = blocks.coefficients * (blocks.usable / np.sqrt(level))[..., None]
        standard = standard.clip(-1e9, 1e9, standard)
        mixing = self._principal_axes(standard)
        unmixing = np.ascontiguousarray(mixing.swapaxes(1, 2), np.float32)
        rotated = bulk.product(unmixing, standard.reshape(images, channels, -1))
        rotated = rotated.reshape(standard.shape)

        # A channel with no noise at all, such as alpha, has no say in which blocks are used.
        noisy = np.count_nonzero(bulk.counts(blocks.usable), axis=(1, 2))
        votes = bulk.summed(blocks.usable, axis=1)[:, None]
        usable = np.broadcast_to(2 * votes > bulk.each_image(noisy, votes), level.shape)
        blocks = replace(blocks, coefficients=rotated, energies=np.square(rotated), usable=usable)
        shape = self._spectrum.shape.mean(axis=1, keepdims=True)
        bands = split_bands(blocks, np.repeat(shape, channels, axis=1))
        everything, unit_level = Groups(0, 1, usable), np.ones_like(level)
        return mixing, measure_spectrum(blocks, bands, everything, unit_level, principal=True)


def _enlarged_grain(blocks: Blocks) -> Floats:
    """The energy of images that vary all over, but in steps of several equal pixels."""
    stepped = (blocks.repeats < 1) & (blocks.repeats >= MOST_REPEATS) & ~blocks.usable
    enlarged = bulk.image_means(stepped) > _ENLARGED_SHARE
    if blocks.usable.shape[-1] < FEWEST_PER_GROUP or not enlarged.any():
        return np.zeros(len(enlarged))
    even = (blocks.basis.even / blocks.basis.even.sum()).astype(np.float32)
    energies = bulk.product(blocks.energies, even[:, None]).reshape(len(enlarged), -1)
    return enlarged * bulk.medians(energies, np.full((len(enlarged), 1), energies.shape[1]))[:, 0]


def fit_noise_model(samples: Samples, extent: Extent) -> NoiseModel:
    images, _, channels, *tile = samples.values.shape
    if basis_for(tuple(tile)).size < 2:
        return white_noise(np.zeros(images), channels, len(tile))
    fit = _Fit(samples, extent)
    fit.improve_spectrum()
    has_cells = fit.blocks.usable.shape[-1] >= _FEWEST_FOR_A_FIELD
    cells = Cells(fit.blocks, samples.space) if samples.space and has_cells else None
    for _ in range(_ROUNDS):
        fit.improve_curve()
        if cells:
            fit.improve_field(cells)
    mixing, spectrum = fit.components()

    blocks = fit.blocks
    usable = bulk.counts(blocks.usable)
    # Noise is absent from flat blocks. The rest count with the level at their brightness.
    highest = bulk.peaks(fit.level * blocks.usable)[..., None]
    levels = np.minimum(fit.level, highest) * (blocks.repeats < 1)
    if blocks.known is None:
        level = bulk.sums(levels)[..., 0] / levels.shape[-1]
    else:
        level = (bulk.sums(levels * blocks.known) / (bulk.sums(blocks.known) + TINY))[..., 0]
    shares = np.square(mixing)
    variance = (shares @ spectrum.power.mean(axis=-1, keepdims=True))[..., 0] * level
    grain = ((shares @ spectrum.grain)[..., 0] * level).mean(axis=1)
    grain = np.sqrt(np.maximum(grain, _enlarged_grain(blocks)))
    values = usable.sum(axis=(1, 2)) * blocks.basis.size
    return NoiseModel(
        sigma=np.sqrt(variance.mean(axis=1)) * extent.spread,
        origin=extent.low,
        unit=extent.spread,
        brightness=fit.curve.brightness,
        variance=fit.curve.variance * (usable > 0),
        field=fit.field,
        space=samples.space,
        mixing=mixing,
        spectrum=spectrum.power.reshape(images, channels, *blocks.basis.shape),
        unexplained=grain * (grain > _VISIBLE_GRAIN) * extent.spread,
        too_small=(values > 0) & (values < _FEWEST_VALUES) & (math.prod(tile) > 1),
    )
