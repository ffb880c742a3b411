"""Putting what the network finds in a sample into a `NoiseModel`."""

from __future__ import annotations

import math

import numpy as np

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import SIDE, VALUES
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.noise import level
from gpu_tvden.noise.distinct import Part
from gpu_tvden.noise.distinct_pixels import Selection
from gpu_tvden.noise.extent import Extent
from gpu_tvden.noise.features import measure_blocks
from gpu_tvden.noise.model import TINY, Curve, NoiseModel, pattern_variance
from gpu_tvden.noise.network import Network, NoisePrediction
from gpu_tvden.noise.placement import Placement, spectrum_shape
from gpu_tvden.noise.spectrum import stretched

_FEWEST_VALUES = 100
# A block whose peak is this many times its own noise has a speck, which falsifies its brightness.
# A star of 200,000 photons in a pixel stays below that.
_SPECK = 1000
# Noise whose spectrum stays within this share of its mean, in RMS, is white.
_WHITE = 0.1
_GOLDEN = (math.sqrt(5) - 1) / 2


def _spectra(network: Network, axes: int) -> HostArray:
    """(image, channel, *block), with a mean of 1."""
    placement, energies = network.blocks.placement, network.spectra()
    is_line = len(placement.axes) == 1
    product = np.ones((*energies.shape[:2], *[1] * axes))
    for index, along in enumerate(placement.orientations):
        block = [(VALUES if is_line else SIDE) if axis in along else 1 for axis in range(axes)]
        product = product * energies[:, :, index].reshape(*energies.shape[:2], *block)
    # Each axis of a volume is in two of the three orientations.
    product **= 0.5 if len(placement.axes) == 3 else 1
    within = tuple(range(2, product.ndim))
    product /= product.mean(axis=within, keepdims=True)
    return np.where(product.std(axis=within, keepdims=True) < _WHITE, 1, product)


def _components(
    backend: Backend, part: Part, network: Network, channel_sigma: HostArray
) -> tuple[HostArray, HostArray]:
    """The mixing of the channels' noise from independent components, and their spectra."""
    values, axes = part.in_all_channels, part.in_all_channels.ndim - 3
    (images, tiles, channels), rank = values.shape[:3], part.samples.channels
    if channels == 1:
        return np.ones((images, 1, 1)), _spectra(network, axes)
    rows = values.reshape(images, tiles, channels, -1)
    divisor = np.where(channel_sigma > 0, channel_sigma, np.inf)[:, None, :, None]
    standard = (rows - rows[:, :1, :, :1]) / bulk.beside(rows, divisor)
    standard = standard.clip(-1e9, 1e9).astype(np.float32)

    # The covariance of directions alone has the same eigenvectors, and edges hardly sway it.
    fine = standard[..., 1:] - standard[..., :-1] if rows.shape[-1] > 1 else standard
    fine = fine / np.sqrt(bulk.summed(np.square(fine), axis=2) + np.float32(1e-12))[:, :, None]
    fine = fine.swapaxes(1, 2).reshape(images, channels, -1)
    mixing = np.linalg.eigh(bulk.mean_products(fine, fine))[1][..., ::-1]
    mixing = mixing * np.sign(np.take_along_axis(mixing, abs(mixing).argmax(1)[:, None], 1))

    # There are only so many components as independent channels. The others have no noise.
    unmixing = np.ascontiguousarray(mixing.swapaxes(1, 2)[:, None, :rank], np.float32)
    components = bulk.product(unmixing, standard).reshape(part.samples.values.shape)
    network = Network(backend, measure_blocks(backend, part.samples._replace(values=components)))
    variances = np.square(network.channel_sigma).reshape(images, rank, *[1] * axes)
    spectra = _spectra(network, axes) * (variances + TINY)
    others = np.full((images, channels - rank, *spectra.shape[2:]), TINY)
    return mixing, np.concatenate([spectra, others], axis=1)


def _in_the_whole(spectrum: HostArray, selection: Selection, shape: tuple[int, ...]) -> HostArray:
    """The spectrum of the selected pixels, as it is among all those of a sample of this shape."""
    gone = [axis for axis in range(len(shape)) if axis not in selection.axes]
    pitch = [math.inf if axis in gone else step for axis, step in enumerate(selection.pitch)]
    spectrum = np.expand_dims(spectrum, [2 + axis for axis in gone])
    return stretched(spectrum, pitch, spectrum_shape(shape))


def _block_centres(whole: Samples, selection: Selection, placement: Placement) -> HostArray:
    """(image, block, axis), in pixels of the whole image."""
    centres = whole.corners[selection.tiles[:, placement.tile]].astype(np.float64)
    for axis, length in enumerate(whole.values.shape[3:]):
        if axis in selection.axes:
            share, place = np.modf(placement.centres[:, selection.axes.index(axis)])
            centres[..., axis] += (
                selection.slices[axis][:, placement.tile, place.astype(int)] + share
            )
        else:  # every plane is the same, so a block stands for any of them
            centres[..., axis] += np.arange(len(placement.tile)) * _GOLDEN % 1 * length
    return centres


def _in_all_channels(part: Part, network: Network) -> tuple[HostArray, ...]:
    """(image, channel, block): the mean, peak deviation, known share and relative variance."""
    (means, peaks, known), variances = network.block_extents(), network.block_variances()
    _, kept, factors, offsets, strengths = part.mixtures
    if len(kept) == strengths.shape[1]:
        return means, peaks, known, variances
    shares = np.square(factors * strengths[:, None, kept])
    shares /= shares.sum(axis=-1, keepdims=True) + TINY
    pairs = (factors, means), (abs(factors), peaks), (shares, known), (shares, variances)
    means, *others = (np.einsum("ick,ikb->icb", *pair) for pair in pairs)
    return means + offsets[..., None], *others


def _level(
    whole: Samples, part: Part, extent: Extent, network: Network, channel_sigma: HostArray
) -> tuple[Curve, HostArray]:
    """The curve, over each channel's mean variance, and the field."""
    means, peaks, known, variances = _in_all_channels(part, network)
    counted = known * (peaks > 0) * (peaks < _SPECK * channel_sigma[..., None] * np.sqrt(variances))
    low, spread = extent.low[:, None, None], extent.spread[:, None, None]
    brightness = np.maximum((means - low) / spread, 0)
    curve = level.measured_curve(brightness, variances, counted)
    field = np.ones((len(means), *[1] * whole.corners.shape[1]))
    if whole.space:
        centres = _block_centres(whole, part.selection, network.blocks.placement)
        cells = level.Cells(centres, whole.space)
        for _ in range(2):  # where brightness follows place, each explains part of the other
            field = cells.field(variances / (curve.at(brightness) + TINY), counted)
            curve = level.measured_curve(brightness, variances / cells.at_blocks(field), counted)
        field = field.reshape(-1, *cells.shape)
    return level.extended(curve, (extent.high[:, None, None] - low) / spread), field


def fit_noise_model(
    backend: Backend, whole: Samples, part: Part, network: Network, found: NoisePrediction
) -> NoiseModel:
    """Fit the images of `whole` that a `part` is of. `network` has read that, and `found` this."""
    extent = Extent.of(part.in_all_channels)
    curve, field = _level(whole, part, extent, network, found.channel_sigma)
    mixing, spectrum = _components(backend, part, network, found.channel_sigma)
    spectrum = _in_the_whole(spectrum, part.selection, whole.values.shape[3:])
    of_pattern = pattern_variance(mixing, spectrum)
    variance = np.square(found.channel_sigma / extent.spread[:, None]) / of_pattern
    return NoiseModel(
        sigma=found.sigma,
        origin=extent.low,
        unit=extent.spread,
        brightness=curve.brightness,
        variance=curve.variance * variance[..., None],
        field=field,
        space=whole.space,
        mixing=mixing,
        spectrum=spectrum,
        unexplained=found.most_sigma * found.may_fall_short,
        too_small=(found.sigma > 0) & (math.prod(part.samples.values.shape[1:]) < _FEWEST_VALUES),
    )
