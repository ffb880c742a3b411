"""What happens to a recording before it reaches a denoiser."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from training.chance import Array, Chance
from training.instruments import Recording
from training.programs import program


def _noise_rms(recording: Recording) -> float:
    return float(np.sqrt(np.mean(np.square(recording.noisy - recording.clean))))


def saturated(chance: Chance, recording: Recording) -> Recording:
    """Highlights reach the top of the range."""
    top = np.quantile(recording.clean, 1 - chance.log_uniform(0.002, 0.5))
    top += _noise_rms(recording) * chance.uniform(0, 1)
    return Recording(np.minimum(recording.noisy, top), np.minimum(recording.clean, top))


def clipped_at_black(chance: Chance, recording: Recording) -> Recording:
    """An offset that is set too low, or an unsigned type."""
    black = np.quantile(recording.clean, chance.log_uniform(0.001, 0.4))
    black -= _noise_rms(recording) * chance.uniform(0.2, 1.5)
    return Recording(np.maximum(recording.noisy, black), np.maximum(recording.clean, black))


def rounded(chance: Chance, recording: Recording) -> Recording:
    step = _noise_rms(recording) * chance.log_uniform(0.05, 2) + 1e-12
    return Recording(step * np.rint(recording.noisy / step), recording.clean)


def _region(chance: Chance, shape: tuple[int, ...]) -> Array:
    """A border, the outside of a swath, or all but a few objects."""
    if chance.happens(0.5):
        field = chance.smooth(shape, max(shape) / chance.uniform(3, 12))
        return field < np.quantile(
            field, chance.pick({chance.uniform(0.05, 0.8): 2, chance.uniform(0.8, 0.98): 1})
        )
    outside, most = np.ones(shape, bool), chance.log_uniform(0.03, 0.45)
    margins = chance.rng.uniform(0, most, (len(shape), 2)) * np.array(shape)[:, None]
    outside[tuple(slice(int(a), n - int(b)) for (a, b), n in zip(margins, shape, strict=True))] = (
        False
    )
    return outside


def _alike(recording: Recording, change: Callable[[Array], Array]) -> Recording:
    """The same change to each plane, with its noise and without."""
    noisy, clean = (np.array([change(plane) for plane in x]) for x in recording[:2])
    return Recording(noisy, clean)


def masked(chance: Chance, recording: Recording) -> Recording:
    """Padding after registration, or a mask, at one value or at almost one."""
    outside, clean = _region(chance, recording.clean.shape[1:]), recording.clean
    far = float(clean.min() - chance.log_uniform(0.1, 100) * np.ptp(clean))
    value = chance.pick({0.0: 6, float(clean.mean()): 2, far: 1})
    kind = chance.pick({"exact": 5, "faint": 1, "feathered": 1, "resampled": 2})
    inside = np.where(outside, chance.log_uniform(1e-9, 1e-2) * (kind == "faint"), 1)
    if kind == "feathered":
        inside = ndimage.gaussian_filter(inside, chance.log_uniform(0.5, 4), truncate=8)
    result = _alike(
        recording, lambda plane: np.where(inside < 1, value + inside * (plane - value), plane)
    )
    if kind == "resampled":  # a spline rings far into the background
        return resampled(chance, result)
    return result._replace(is_counts=recording.is_counts and kind == "exact" and not value)


def resampled(chance: Chance, recording: Recording) -> Recording:
    """Moved by part of a pixel, and perhaps enlarged or sheared, with a spline of some order."""
    axes = recording.clean.ndim - 1
    zoom = chance.pick({1: 3, chance.log_uniform(0.25, 1): 2})
    zooms = np.where(np.arange(axes) < axes - 2, 1, zoom)
    order = chance.pick({1: 3, 3: 3, 5: 1 if axes < 3 else 0}) if axes < 4 else 1
    matrix = np.diag(zooms)
    if axes == 2 and chance.happens(0.3):
        matrix = matrix + chance.rng.normal(0, 0.2 * zoom) * np.array([[0, 1], [-1, 0]])
    shift = chance.rng.uniform(0, 1, axes)
    move = partial(ndimage.affine_transform, matrix=matrix, offset=shift, order=order)
    return _alike(recording, partial(move, mode="mirror"))


def smoothed(chance: Chance, recording: Recording) -> Recording:
    """A filter in software, after which the noise has no white part at all."""
    axes = recording.clean.ndim - 1
    is_along = np.arange(axes) >= (axes - 2) * chance.happens(0.5)
    filters: dict[Callable[[Array], Array], float] = {
        partial(ndimage.gaussian_filter, sigma=chance.log_uniform(0.5, 2) * is_along): 6,
        partial(ndimage.uniform_filter, size=np.where(is_along, chance.count(2, 5), 1)): 2,
        partial(ndimage.median_filter, size=np.where(is_along, 3, 1)): axes < 3,
    }
    return _alike(recording, chance.pick(filters))


def enlarged(chance: Chance, recording: Recording) -> Recording:
    """By repeating pixels. The package undoes that, unless a later flaw strikes some copies."""
    factor, shape = chance.log_uniform(1.3, 4), recording.clean.shape[1:]
    factor = max(round(factor), 2) if chance.happens(0.7) else factor
    index = np.ix_(*((np.arange(n) / factor).astype(int) for n in shape))
    return _alike(recording, lambda plane: plane[index])


def annotated(chance: Chance, recording: Recording) -> Recording:
    """Labels, grids and outlines in one colour, which have no noise."""
    noisy, clean, _ = recording
    marks = program(chance, clean.shape[1:])
    ink = (marks > np.quantile(marks, 0.85)) & ~_region(chance, marks.shape)
    colour = chance.rng.choice([clean.min(), clean.max()], (len(clean), *[1] * marks.ndim))
    return Recording(np.where(ink, colour, noisy), np.where(ink, colour, clean))


def remixed(chance: Chance, recording: Recording) -> Recording:
    """Channels that are nearly copies: a tint, false colours, or another colour space."""
    channels = len(recording.clean)
    if chance.happens(0.25):
        knots = np.linspace(recording.noisy[0].min(), recording.noisy[0].max(), chance.count(3, 6))
        palette = chance.rng.random((channels, len(knots))) * np.ptp(knots)
        noisy, clean = (
            np.array([np.interp(x[0], knots, along) for along in palette]) for x in recording[:2]
        )
        return Recording(noisy, clean)
    matrix = chance.log_uniform(0.003, 1) * chance.rng.normal(size=(channels, channels))
    matrix[:, 0] += chance.rng.uniform(0.5, 1, channels)
    noisy, clean = (np.tensordot(matrix, x, 1) for x in recording[:2])
    return Recording(noisy, clean)


Flaw = Callable[[Chance, Recording], Recording]
#: In the order in which they strike, each with its probability.
FLAWS: dict[Flaw, float] = {
    **{saturated: 0.1, clipped_at_black: 0.1, enlarged: 0.012, smoothed: 0.03, resampled: 0.02},
    **{rounded: 0.25, annotated: 0.025, masked: 0.1},
}
FLAWS_OF_CHANNELS: dict[Flaw, float] = {remixed: 0.07, **FLAWS}


def specks(chance: Chance, recording: Recording) -> Array:
    """Hot and dead pixels and cosmic rays. No weight removes them, so they are not scored."""
    shape = recording.noisy.shape
    struck = chance.rng.random(shape) < chance.log_uniform(1e-4, 1e-2)
    size = _noise_rms(recording) * chance.pick(
        {chance.log_uniform(10, 300): 1.5, chance.log_uniform(300, 1e6): 1}
    )
    heights = chance.rng.lognormal(0, chance.pick({0: 1, 1: 1}), shape)
    signs = np.where(chance.rng.random(shape) < chance.pick({0: 2, 0.4: 1}), -1, 1)
    return struck * size * heights * signs


def holes(chance: Chance, shape: tuple[int, ...]) -> Array:
    """Missing values: at random, in regions, in whole rows, or off a regular grid."""
    kind = chance.pick({"scattered": 4, "region": 3, "rows": 2, "grid": 1})
    if kind == "scattered":
        return chance.rng.random(shape) < chance.pick(
            {chance.log_uniform(0.01, 0.3): 1, chance.uniform(0.3, 0.9): 1}
        )
    if kind == "region":
        return _region(chance, shape)
    places, period = np.indices(shape), chance.count(2, 8)
    if kind == "grid":
        is_chequered = chance.happens(0.5)
        return places.sum(axis=0) % 2 == 0 if is_chequered else (places % min(period, 3)).sum(0) > 0
    row = places[chance.rng.integers(len(shape))]
    if chance.happens(0.5):
        return row % period < chance.rng.integers(1, period)
    return (chance.rng.random(row.max() + 1) < chance.uniform(0.05, 0.7))[row]
