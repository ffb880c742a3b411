"""Scenes from random programs: a pattern, and a few operations on it.

A function for each kind of scene always misses the next kind. Compositions do not name any, so the
network has to learn what structure is, and not what a few scenes look like.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from training import patterns
from training.chance import Array, Chance, Shape

Operation = Callable[[Chance, Array], Array]


def _standard(x: Array) -> Array:
    x = np.asarray(x, np.float32)
    return (x - x.mean()) / (x.std() + np.float32(1e-12))


def _pattern(chance: Chance, shape: Shape) -> Array:
    by_axes = {1: patterns.PATTERNS_IN_SIGNALS, 2: patterns.PATTERNS}
    odds = by_axes.get(len(shape), patterns.PATTERNS_IN_VOLUMES)
    size = chance.log_uniform(0.8, 8 if len(shape) < 3 else 4.5)
    return _standard(chance.pick(odds)(chance, shape, size))


def _any_axis(chance: Chance, x: Array) -> int:
    return int(chance.rng.integers(x.ndim))


def blurred(chance: Chance, x: Array) -> Array:
    return ndimage.gaussian_filter(x, chance.log_uniform(0.35, 2))


def band_passed(chance: Chance, x: Array) -> Array:
    """Phase contrast, a defocused electron beam, or an unsharp mask."""
    width = chance.log_uniform(0.4, 2)
    surround = ndimage.gaussian_filter(x, 2 * width)
    return ndimage.gaussian_filter(x, width) - chance.uniform(0.5, 1) * surround


def shaded(chance: Chance, x: Array) -> Array:
    """Lit from one side."""
    return ndimage.gaussian_filter1d(x, chance.uniform(0.5, 1.2), _any_axis(chance, x), order=1)


def thresholded(chance: Chance, x: Array) -> Array:
    return x > np.quantile(x, chance.uniform(0.15, 0.9))


def toned(chance: Chance, x: Array) -> Array:
    curves: dict[Callable[[], Array], float] = {
        lambda: np.tanh(x * chance.log_uniform(1, 5)): 3,
        lambda: np.exp(chance.uniform(0.3, 1.2) * x.clip(-5, 5)): 1.5,
        lambda: np.log(x - x.min() + chance.log_uniform(0.03, 1)): 1,
        lambda: abs(x - chance.uniform(-0.5, 0.5)): 1,
        lambda: np.rint(x * chance.log_uniform(0.7, 8)): 1.5,
    }
    return chance.pick(curves)()


def outlined(chance: Chance, x: Array) -> Array:
    """Edges, or contour lines."""
    if chance.happens(0.35):
        return ndimage.gaussian_gradient_magnitude(x, chance.uniform(0.5, 1.5))
    smooth = ndimage.gaussian_filter(x, chance.log_uniform(0.5, 3))
    levels = np.floor(_standard(smooth) * chance.log_uniform(0.2, 2))
    return ndimage.morphological_gradient(levels, chance.pick({2: 3, 3: 1})) > 0


def wrapped(chance: Chance, x: Array) -> Array:
    """A phase, or its fringes."""
    smooth = ndimage.gaussian_filter(x, chance.log_uniform(1.5, 6))
    phase = _standard(smooth) * chance.log_uniform(0.3, 3)
    return phase % 1 if chance.happens(0.5) else np.sin(2 * np.pi * phase)


def grown(chance: Chance, x: Array) -> Array:
    extreme = chance.pick({ndimage.maximum_filter: 1, ndimage.minimum_filter: 1})
    return extreme(x, chance.count(2, 3))


def warped(chance: Chance, x: Array) -> Array:
    """Turned, stretched, shrunk and bent."""
    axes, reach = x.ndim, chance.pick({0: 1, chance.log_uniform(0.5, 6): 1})
    matrix = np.eye(axes) + chance.log_uniform(0.02, 0.6) * chance.rng.normal(size=(axes, axes))
    places = np.tensordot(matrix * chance.log_uniform(0.6, 1.5), np.indices(x.shape), 1)
    if reach:
        places += [reach * chance.smooth(x.shape, 3 + 3 * reach) for _ in places]
    return ndimage.map_coordinates(x, places, order=chance.pick({0: 1, 1: 3}), mode="reflect")


def smeared(chance: Chance, x: Array) -> Array:
    """Layers, fibres and traces over time."""
    return ndimage.uniform_filter1d(x, chance.count(3, 30), _any_axis(chance, x))


def _fine_screen(chance: Chance, shape: Shape) -> Array:
    kind = chance.pick({patterns.waves: 1, patterns.periodic: 1})
    return _standard(kind(chance, shape, chance.log_uniform(0.7, 2.5)))


def screened(chance: Chance, x: Array) -> Array:
    """A halftone, an ordered dither or an engraving."""
    tone = _standard(ndimage.gaussian_filter(x, chance.log_uniform(0.5, 4)))
    return np.tanh(chance.log_uniform(2, 500) * (tone + _fine_screen(chance, x.shape)))


def modulated(chance: Chance, x: Array) -> Array:
    """On a fine carrier: fringes, hatching, or the harmonics of a voice."""
    screen = _fine_screen(chance, x.shape)
    floor = chance.pick({0: 2, chance.log_uniform(0.3, 5): 1})
    return (x - x.min()) * (screen - screen.min() + floor)


def cut_out(chance: Chance, x: Array) -> Array:
    """Only in some regions, beside a plain ground or another pattern."""
    inside = chance.smooth(x.shape, chance.log_uniform(2, 25)) > chance.uniform(-1, 0.6)
    if chance.happens(0.6):
        return np.where(inside, x, chance.pick({float(x.min()): 2, float(x.max()): 1, 0.0: 1}))
    return np.where(inside, x, chance.log_uniform(0.1, 1) * _pattern(chance, x.shape))


def lit_unevenly(chance: Chance, x: Array) -> Array:
    light = chance.smooth(x.shape, chance.log_uniform(5, 50))
    gain = np.exp(chance.uniform(0, 0.6) * light)
    return (x - x.min()) * gain + chance.pick({0: 1, chance.log_uniform(0.1, 3): 1}) * light


def combined(chance: Chance, x: Array) -> Array:
    other = chance.log_uniform(0.1, 2) * _pattern(chance, x.shape)
    if chance.happens(0.25):
        return (x - x.min()) * (other - other.min() + 0.3)
    return chance.pick({np.add: 3, np.maximum: 1})(x, other)


OPERATIONS: dict[Operation, float] = {
    **{blurred: 20, band_passed: 5, shaded: 3, thresholded: 7, toned: 11, outlined: 9},
    **{wrapped: 3, grown: 3, warped: 9, smeared: 2, screened: 5, modulated: 4},
    **{cut_out: 8, lit_unevenly: 7, combined: 11},
}


def program(chance: Chance, shape: Shape) -> Array:
    """A grey scene within [0, 1]."""
    x = _pattern(chance, shape)
    for _ in range(chance.pick({0: 30, 1: 32, 2: 22, 3: 11, 4: 5})):
        changed = _standard(chance.pick(OPERATIONS)(chance, x))
        x = changed if np.ptp(changed) > 0 else x
    x = x * chance.pick({1: 3, -1: 1})
    return (x - x.min()) / (np.ptp(x) + np.float32(1e-12))
