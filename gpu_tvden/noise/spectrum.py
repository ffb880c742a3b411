"""The noise's energy at each frequency of a block, from the quietest blocks.

Those still hold some of the scene, most of all at low frequencies. So their spectrum is believed
only as far as it looks like noise: the same in many blocks, and level towards frequency 0.
Otherwise the noise is taken to be white, at the energy of the highest frequencies.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.noise.bands import Activity, Bands
from gpu_tvden.noise.blocks import TINY, Basis, Blocks
from gpu_tvden.noise.groups import Groups, Ranking

_QUIET_SHARE, _FEWEST_QUIET, _QUIET_SPREAD = 0.12, 24, 3.0
_SOFTNESS_SHARES = 0.06, 0.35
# The level comes from this share of the blocks where they rest on a floor, and else from far fewer.
_WIDEST_SHARE, _NARROWEST_SHARE = 0.5, 0.03
_MOST_CORRECTION, _EVEN_LEVEL = 1.3, 2.0
_SOFTNESS_OF_NOISE, _SOFTNESS_SCALE = 0.1, 0.25
# Middle frequencies may hold this much more than the top ones in white noise with a little scene.
_WHITE_SLOPE = 1.15
# Photographs have fine detail, which keeps the logarithm of that ratio below this.
_STEEPER_THAN_SCENES = 4.0
# The evidence for correlated noise at which it is first believed, and fully believed.
_SOME_EVIDENCE, _FULL_EVIDENCE = 2.1, 2.8
# Below this frequency the spectrum may grow only as fast as it does between the two rings.
_LOW, _INNER_RING, _OUTER_RING, _MOST_GROWTH = 0.35, 0.4, 0.65, 8.0
# The differences between channels hold little of the scene, and their noise is the coarsest.
_MINOR_GROWTH_POWER, _MINOR_MEAN_GROWTH = 1.7, 1.7
_MOST_OVER_OBLIQUE = 1000.0
# Stripes stand out from the waves beside them, and unlike shading they reach high frequencies.
_STRIPE_CONTRAST, _STRIPE_FREQUENCY, _STRIPE_FLATNESS = 2.0, 0.45, 0.1


def _averaging(chosen: HostArray) -> HostArray:
    return chosen / (chosen.sum(axis=0) + TINY)


class _Stripe(NamedTuple):
    #: The waves that are constant along one axis.
    waves: HostArray
    #: These average the high frequencies among them, and beside them.
    on: HostArray
    off: HostArray


class _Regions:
    """Weights that average parts of a spectrum, each of shape (coefficient, 1)."""

    def __init__(self, basis: Basis) -> None:
        radius, varying = basis.radius[:, None], basis.varying[:, None]
        third, two_thirds = np.quantile(radius[varying], [0.3, 0.7])
        middle = varying & (radius <= third) & (radius >= min(third, 0.3 * radius.max()))
        self.low = _averaging(varying & (radius <= max(0.3, radius[varying].min())))
        self.middle = _averaging(middle if middle.any() else varying & (radius <= third))
        self.top = _averaging(radius >= two_thirds)
        self.upper = _averaging(radius >= third)
        self.even = _averaging(basis.even[:, None])
        self.lowest = np.argsort(basis.radius, kind="stable")[1 : 1 + len(basis.shape)]

        def ring(centre: float) -> HostArray:
            return (np.exp(-0.5 * ((radius - centre) / 0.05) ** 2) + 1e-20) * varying

        self.inner_ring = _averaging(ring(_INNER_RING))
        self.outer_ring = _averaging(ring(_OUTER_RING))
        direction = basis.frequency / (basis.radius + TINY)
        #: Column k averages the inner ring in the direction of coefficient k.
        self.outward = _averaging((direction.T @ direction) ** 16 * ring(_INNER_RING))

        others = [np.delete(basis.frequency, axis, 0) for axis in range(len(basis.shape))]
        #: For each axis, column k averages the higher frequencies along it, in line with k.
        self.in_line = [
            _averaging((rest[:, :, None] == rest[:, None]).all(axis=0) & (along[:, None] >= _LOW))
            for rest, along in zip(others, basis.frequency, strict=True)
        ]
        self.oblique = _averaging((np.count_nonzero(basis.frequency, axis=0) > 1)[:, None])

        self.stripes = []
        high = radius >= _STRIPE_FREQUENCY
        for frequency in basis.frequency:
            waves = (frequency == 0)[:, None] & varying
            beside = ~waves & high & (radius <= radius[waves].max(initial=0))
            if (waves & high).any() and beside.any():
                on, off = _averaging(waves & high), _averaging(beside)
                self.stripes.append(_Stripe(waves[:, 0], on, off))


_regions = lru_cache(maxsize=32)(_Regions)


class Spectrum(NamedTuple):
    #: (image, channel, coefficient), over the level that was given.
    power: HostArray
    #: (image, channel, 1): from 0 for white noise, to 1 where the measured shape is believed.
    colour: HostArray
    #: (image, channel, 1): the energy of an even grain over the image, whether noise or not.
    grain: HostArray

    @property
    def shape(self) -> HostArray:
        return self.power / (self.power.mean(axis=-1, keepdims=True) + TINY)


class _Measured(NamedTuple):
    power: HostArray
    #: (image, channel, 1): from how many blocks.
    blocks: HostArray

    def error(self, *regions: HostArray) -> HostArray:
        """The relative standard error of a region's mean, or of the quotient of two."""
        return np.sqrt(2 / self.blocks * sum(np.square(region).sum() for region in regions))


def _measure(
    blocks: Blocks,
    level: Native,
    rankings: list[Ranking],
    share: HostArray | float,
    has_edge: Native | None = None,
) -> _Measured:
    quiet = [ranking.lowest(share, _FEWEST_QUIET, _QUIET_SPREAD) for ranking in rankings]
    chosen = np.stack(quiet, axis=2)
    if has_edge is not None:
        smooth = chosen & ~has_edge[:, :, None]
        enough = 2 * bulk.counts(smooth) > bulk.counts(chosen)
        chosen = np.where(bulk.beside(chosen, enough), smooth, chosen)
    count = np.maximum(bulk.counts(chosen), 1)
    shares = (chosen / level[:, :, None]).astype(np.float32, copy=False)
    means = to_host(bulk.product(shares, blocks.energies)) / count
    return _Measured(np.where(blocks.basis.odd, means[:, :, 1], means[:, :, 0]), count[:, :, 0])


def _white_and_stripes(measured: _Measured, regions: _Regions) -> HostArray:
    """A flat spectrum, and above it the lines that rows or columns with their own offsets make."""
    power = measured.power
    floor = power @ regions.top
    # With few blocks the top frequencies scatter, and a wider band is the better guide.
    few = measured.blocks < _FEWEST_QUIET / 2
    wider = np.minimum(power @ regions.upper, floor * np.exp(2 * measured.error(regions.top)))
    base = np.broadcast_to(np.where(few, wider, floor) + TINY, power.shape)
    for stripe in regions.stripes:
        line = power @ stripe.on
        least = _STRIPE_CONTRAST * (power @ stripe.off) * np.exp(2 * measured.error(stripe.on))
        least = np.maximum(least, _STRIPE_FLATNESS * (power @ _averaging(stripe.waves[:, None])))
        striped = (line > least) & (measured.blocks >= _FEWEST_QUIET)
        base = np.where(striped & stripe.waves, np.maximum(base, line), base)
    return base


def _slope(measured: _Measured, base: HostArray, regions: _Regions) -> HostArray:
    """The logarithm of how far the middle frequencies surely rise above white noise."""
    rise = (measured.power / base) @ regions.middle / _WHITE_SLOPE
    return np.log(rise + TINY) - 2 * measured.error(regions.middle, regions.top)


def _colour(
    measured: _Measured, base: HostArray, softness: HostArray, regions: _Regions
) -> HostArray:
    power, slope = measured.power, _slope(measured, base, regions)
    # Texture goes on rising towards frequency 0. Noise that was blurred or resampled levels off.
    low_slope = np.log((power @ regions.low + TINY) / (power @ regions.middle + TINY))
    levelling = np.clip(slope - low_slope, 0, np.maximum(slope, 0))
    # A few blocks cannot show that they rest on a floor.
    doubt = np.maximum(softness, 0) + 0.03 + 5 / measured.blocks
    evidence = (slope + levelling) / doubt
    return np.clip((evidence - _SOME_EVIDENCE) / (_FULL_EVIDENCE - _SOME_EVIDENCE), 0, 1)


def _blended(
    power: HostArray, base: HostArray, colour: HostArray, minor: HostArray, basis: Basis
) -> HostArray:
    """Between `base` and the measured `power`, whose low frequencies are held down."""
    regions = _regions(basis)
    growth = np.maximum((power @ regions.inner_ring) / (power @ regions.outer_ring + TINY), 1)
    growth = np.minimum(growth ** np.where(minor, _MINOR_GROWTH_POWER, 1), _MOST_GROWTH)
    steps = np.maximum(_INNER_RING - basis.radius, 0) / (_OUTER_RING - _INNER_RING)
    ceiling = np.maximum((power @ regions.outward) * growth**steps, base)
    for line in regions.in_line:  # noise may be white along one axis and not another
        ceiling = np.maximum(ceiling, power @ line)
    held = np.where(basis.radius < _LOW, np.minimum(power, ceiling), power)
    if regions.oblique.any():  # shading alone has waves only along the axes
        held = np.minimum(held, np.maximum(_MOST_OVER_OBLIQUE * (power @ regions.oblique), base))
    result = base * (held / base) ** colour
    # A block's mean is all but hidden by the scene, so it follows the waves next to it.
    beyond = np.where(minor, _MINOR_MEAN_GROWTH, 1) ** colour
    result[..., :1] = result[..., regions.lowest].max(axis=-1, keepdims=True) * beyond
    return result


def _energy_ratio(first: _Measured, second: _Measured, noise: HostArray, basis: Basis) -> HostArray:
    """In the frequencies where noise of this spectrum stands out most from a scene."""
    clarity = noise * basis.radius**3
    weights = basis.radius**3 * np.square(clarity / (clarity.max(axis=-1, keepdims=True) + TINY))
    above, below = ((part.power * weights).sum(axis=-1, keepdims=True) for part in (first, second))
    return above / (below + TINY)


def _is_even(level: Native, usable: Native) -> HostArray:
    highest = bulk.maxima(np.where(usable, level, 0))
    lowest = bulk.minima(np.where(usable, level, np.inf))
    return highest < _EVEN_LEVEL * lowest


def rough_spectrum(blocks: Blocks, bands: Bands, everything: Groups) -> Spectrum:
    """A start, before anything is known of the level."""
    level, regions = np.ones_like(blocks.usable, np.float32), _regions(blocks.basis)
    rankings = Activity(blocks, bands, level).rankings(everything)
    measured = _measure(blocks, level, rankings, _QUIET_SHARE)
    base = _white_and_stripes(measured, regions)
    colour = np.clip(_slope(measured, base, regions) / 2, 0, 1)
    power = _blended(measured.power, base, colour, np.array(False), blocks.basis)
    return Spectrum(power, colour, 0 * colour)


def measure_spectrum(
    blocks: Blocks, bands: Bands, everything: Groups, level: Native, *, principal: bool = False
) -> Spectrum:
    """With `principal`, the channels are principal components, and the first speaks for all."""
    basis, regions = blocks.basis, _regions(blocks.basis)
    activity = Activity(blocks, bands, level)
    rankings = activity.rankings(everything)
    softness, error = activity.softness(everything, rankings, _SOFTNESS_SHARES, _FEWEST_QUIET)
    softness = softness - error
    # A camera's processing leaves colour noise in bursts, which must not be taken for edges.
    has_edge = None if principal else activity.has_edge
    measured = _measure(blocks, level, rankings, _QUIET_SHARE, has_edge)
    base = _white_and_stripes(measured, regions)
    if principal:
        softness = np.minimum(softness, softness[:, :1])
    colour = _colour(measured, base, softness, regions)
    if principal:
        colour = np.maximum(colour, colour[:, :1])
    minor = principal & (np.arange(colour.shape[1])[:, None] > 0)
    power = _blended(measured.power, base, colour, minor, basis)

    # Noise that is not Gaussian is weaker than usual in the blocks that were chosen. So where many
    # blocks rest on the floor, all of them set the level, and their neighbours choose them.
    firmness = np.exp(-np.maximum(softness - _SOFTNESS_OF_NOISE, 0) / _SOFTNESS_SCALE)
    share = np.maximum(_WIDEST_SHARE * firmness, _NARROWEST_SHARE)
    own = (0.4 - 0.3 * firmness).astype(np.float32)
    wide = _measure(blocks, level, activity.rankings(everything, own), share, has_edge)
    # White noise of one level is Gaussian as a rule, and there any more energy is the scene's.
    is_plain = (colour == 0) & _is_even(level, blocks.usable) & (not principal)
    most = np.where(is_plain, 1, _MOST_CORRECTION)
    correction = np.minimum(_energy_ratio(wide, measured, power, basis), most)

    # A slope is a sum of odd waves, so the even ones show what is more than shading.
    is_coarse = _slope(measured, base, regions) > _STEEPER_THAN_SCENES
    grain = (wide.power @ regions.even) * (firmness > 0.5)
    grain = np.where(is_coarse, wide.power.mean(axis=-1, keepdims=True), grain)
    return Spectrum(power * correction, colour, grain)
