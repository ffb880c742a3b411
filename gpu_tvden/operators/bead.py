"""Finding a bead or a star, apart from its background, its neighbours and bad pixels.

In a stack, the last two axes are the camera's.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.types import Flags, HostArray

# In deviations of the noise: how far the spot reaches, a bad pixel, and the faintest bead.
_SIGNIFICANT, _BAD, _LEAST_PEAK = 3.0, 6.0, 8.0
_FAINTEST = 1e-5
# Shares of the peak. Spots are apart at the first, and a diffraction ring stays below the second.
_CORE, _OTHER_SPOT = 0.05, 0.12
# The fall to the next pixel, over that from there to the one after. It is that of a sigma of 0.46.
_STEEPEST_FALL = 10.0
# Radii, in full widths at half maximum: the annulus that shows the background, and where the wings
# begin. An Airy pattern has 7% of its light there, so much more than that is a glow.
_INNER, _OUTER, _WINGS, _MOST_IN_WINGS = 2.0, 3.5, 3.0, 0.15


def _doubt(reason: str) -> None:
    warn(f"the psf may be wrong: {reason}. Look at it, or use the image of another bead")


def _in_plane(side: int, ndim: int) -> tuple[int, ...]:
    return (1,) * (ndim - 2) + (side,) * min(ndim, 2)


def _pixel_noise(image: HostArray) -> float:
    steps = np.abs(np.diff(image))
    # 1.63 is that quantile for the difference of two standard normal values.
    noise = np.quantile(steps, 0.75) / 1.63 if steps.size else 0.0
    return max(float(noise), _FAINTEST * float(np.ptp(image)))


def _noise_below(smooth: HostArray) -> float:
    """Spots only add light, so what is below the background shows the noise."""
    return float(np.sqrt(np.mean(smooth[smooth <= 0] ** 2))) if (smooth <= 0).any() else 0.0


def _interpolated(image: HostArray, is_bad: Flags) -> HostArray:
    filled = np.where(is_bad, np.median(image[~is_bad]), image)
    for _ in range(8 * bool(is_bad.any())):
        filled[is_bad] = ndimage.uniform_filter(filled, _in_plane(3, image.ndim))[is_bad]
    return filled


def _specks(image: HostArray, noise: float) -> Flags:
    """Clusters of up to three pixels that fall off faster than optics allow."""
    window, ranks = _in_plane(7, image.ndim), (-4, -13) if image.ndim > 1 else (-2, -4)
    near, far = (ndimage.rank_filter(image, rank, window, mode="mirror") for rank in ranks)
    return image - near > _STEEPEST_FALL * (near - far) + _BAD * noise


def _spikes(image: HostArray, floor: float, noise: float) -> Flags:
    """Single pixels that a broad spot cannot have: twice their neighbours, or below its floor."""
    window = _in_plane(3, image.ndim)
    highest, lowest = (ndimage.rank_filter(image, rank, window, mode="mirror") for rank in (-2, 1))
    is_hot = image - highest > np.abs(highest - floor) + _BAD * noise
    return is_hot | (image < np.minimum(lowest, floor) - _BAD * noise)


def _region(is_in: Flags, place: tuple[int, ...]) -> Flags:
    labels = ndimage.label(is_in, np.ones((3,) * is_in.ndim))[0]
    return is_in & (labels == labels[place])


class _Bead:
    """The brightest spot in an image."""

    def __init__(self, image: HostArray) -> None:
        smooth = ndimage.gaussian_filter(image, 1.0)
        # The background of a stack changes with depth, as near a cover slip.
        background = np.median(smooth, axis=(1, 2) if image.ndim == 3 else None, keepdims=True)
        self.image, self.smooth = image - background, smooth - background
        self.noise = _noise_below(self.smooth)
        contrast = self.smooth - ndimage.uniform_filter(self.smooth, np.add(image.shape, 1) // 2)
        bright = _region(contrast >= 0.8 * contrast.max(), _top(contrast))
        self.peak = _top(np.where(bright, self.smooth, -np.inf))
        #: Where it is above half of its height.
        self.core = self._core(_pixel_noise(image))
        sides = [part.stop - part.start for part in ndimage.find_objects(self.core * 1)[0]]
        self.width = max(sides[-2:])

    @property
    def height(self) -> float:
        return float(self.smooth[self.peak])

    @property
    def faint(self) -> float:
        return max(_SIGNIFICANT * self.noise, _FAINTEST * self.height)

    def _core(self, pixel_noise: float) -> Flags:
        """Measure a spot over the smallest surroundings that it is a small part of."""
        radius = 4
        while True:
            box = tuple(slice(max(at - radius, 0), at + radius + 1) for at in self.peak)
            rise = self.height - np.median(self.smooth[box])
            core = _region(self.smooth >= self.height - max(rise, 0) / 2, self.peak)
            is_small = max(np.ptp(np.argwhere(core), axis=0)) < 0.7 * radius
            stands_out = rise > max(_SIGNIFICANT * pixel_noise, 0.2 * self.height)
            if (is_small and stands_out) or radius > max(self.smooth.shape):
                return core
            radius = radius * 3 // 2

    def _offsets(self) -> list[HostArray]:
        """From the peak, in widths, along the camera's axes."""
        places = np.indices(self.image.shape[-2:])
        return [(x - at) / self.width for x, at in zip(places, self.peak[-2:], strict=True)]

    def _fitted_background(self, annulus: Flags) -> HostArray:
        """A quadratic in the focal plane. Other beads in the annulus are clipped away."""
        pairs = combinations_with_replacement([np.ones(annulus.shape), *self._offsets()], 2)
        terms = np.stack([a * b for a, b in pairs], axis=-1)
        rows, values = terms[annulus], self.smooth[self.peak[:-2]][annulus]
        kept = values <= np.quantile(values, 0.9)
        for _ in range(8):
            fit = np.linalg.lstsq(rows[kept], values[kept], rcond=None)[0]
            excess = values - rows @ fit
            kept = excess <= _SIGNIFICANT * _noise_below(excess) + _FAINTEST * self.height
        return terms @ fit

    def subtract_a_glow(self) -> None:
        """Only where a flat background will not do, since the fit takes the far wings with it."""
        distance = np.sqrt(sum(np.square(self._offsets())))
        annulus, focal = (distance > _INNER) & (distance <= _OUTER), self.peak[:-2]
        if annulus.sum() < 0.5 * (distance <= _INNER).sum():
            return
        background = self._fitted_background(annulus)
        noise = _noise_below((self.smooth[focal] - background)[annulus])
        light = (self.smooth * self.extent())[focal]
        is_wide = light[distance > _WINGS].sum() > _MOST_IN_WINGS * light.sum()
        is_uneven = (
            max(self.noise, -np.median(background[annulus])) > 2 * noise + _FAINTEST * self.height
        )
        if is_wide or is_uneven:
            self.image, self.smooth = (
                np.where(distance <= _OUTER, x - background, 0) for x in (self.image, self.smooth)
            )
            self.noise = noise

    def subtract_neighbours(self) -> None:
        """A neighbour is a peak with none opposite. The opposite side shows what lies under it."""
        core = np.where(self.core, self.smooth - self.smooth[self.core].min(), 0)
        centre = np.array(ndimage.center_of_mass(core) if core.any() else self.peak)
        image, smooth = (
            ndimage.affine_transform(x, -np.ones(x.ndim), 2 * centre, order=1)
            for x in (self.image, self.smooth)
        )
        is_peak = self.smooth == ndimage.maximum_filter(self.smooth, 3)
        least = max(2 * self.faint, 0.01 * self.height)
        own = _region(self.smooth > self.faint, self.peak)
        for place in map(tuple, np.argwhere(is_peak & own & (self.smooth > least))):
            height = self.smooth[place]
            if place == self.peak or height <= least:
                continue
            if _region(self.smooth > 0.9 * height - self.faint, place)[self.peak]:
                continue  # a ripple on its flank
            is_merged = _region(self.smooth > 0.6 * height, place)[self.peak]
            is_alone = smooth[place] < height / 3
            if is_merged and (is_alone or height > _OTHER_SPOT * self.height):
                _doubt("the bead has a second peak, which may be another bead")
            elif is_alone:
                zone = _region(self.smooth - smooth > self.faint, place) & ~self.core
                self.image = np.where(zone, image, self.image)
                self.smooth = np.where(zone, smooth, self.smooth)

    def extent(self) -> Flags:
        """As far as it stands above the noise, and is nearer than any other bright spot."""
        cores = ndimage.label(self.smooth > max(_CORE * self.height, self.faint))[0]
        own = cores[self.peak]
        if not own:
            return self.core
        is_spot = np.isin(cores, np.unique(cores[self.smooth > _OTHER_SPOT * self.height]))
        nearest = ndimage.distance_transform_edt(
            ~is_spot | (cores == 0), return_distances=False, return_indices=True
        )
        return _region((cores[tuple(nearest)] == own) & (self.smooth > self.faint), self.peak)

    @property
    def is_clear(self) -> bool:
        return self.height > _LEAST_PEAK * self.noise


def _top(values: HostArray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def _is_saturated(core: HostArray, image: HostArray, ceiling: float) -> bool:
    """A noiseless disc has a flat top too, but with steep sides."""
    top, floor = core.max(), np.median(image)
    flat = np.count_nonzero(core == top)
    sides = np.count_nonzero((image > floor + 0.05 * (top - floor)) & (image < top))
    is_noisy = _pixel_noise(image) > _FAINTEST * np.ptp(image)
    return bool(top >= ceiling or (flat > 2 if is_noisy else 2**image.ndim < flat < sides / 2))


def isolated(image: HostArray, ceiling: float) -> HostArray:
    """The brightest spot, less its background, with 0 around it. NaN is missing.

    `ceiling` is the largest value that the image's type holds.
    """
    is_bad = ~np.isfinite(image)
    known = _interpolated(image, is_bad)
    noise = _pixel_noise(known)
    is_speck = _specks(known, noise)
    bead = _Bead(clean := _interpolated(image, is_bad | is_speck))
    if bead.width >= 4:
        is_speck |= _spikes(clean, float(np.median(clean)), noise)
        bead = _Bead(clean := _interpolated(image, is_bad | is_speck))
    bead.subtract_a_glow()
    if not bead.is_clear:
        bead = _Bead(known)
        if not bead.is_clear:
            raise ValueError("image has no bead or star that stands out from its background")
        _doubt("the only spot is as narrow as a hot pixel")
        return np.where(bead.extent(), bead.image, 0)
    bead.subtract_neighbours()

    if _is_saturated(clean[bead.core], clean, ceiling):
        _doubt("the bead is saturated, so it seems wider than it is")
    if (is_bad | is_speck)[bead.core].any():
        _doubt("the bead has missing or bad pixels near its peak, which were interpolated")
    inner = tuple(slice(1, -1) if n > 2 else slice(None) for n in image.shape)
    if bead.core[inner].sum() < bead.core.sum():
        _doubt("the bead is cut off by the image's edge")
    return np.where(bead.extent(), bead.image, 0)
