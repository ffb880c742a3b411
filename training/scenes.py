"""What is in front of the instrument. A scene is at least 0, in any number of axes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.signal import lfilter

from training.chance import Array, Chance, Shape, filtered, gaussian
from training.movies import movie
from training.pictures import picture
from training.programs import program


def _stretch(chance: Chance, shape: Shape) -> Array:
    """How much longer structures are along each axis. The first of three is often depth or time."""
    stretch = np.exp(chance.rng.normal(0, 0.15, len(shape)))
    if len(shape) > 2:
        stretch[0] *= chance.pick(
            {1: 2, chance.log_uniform(0.15, 1): 2, chance.log_uniform(1, 30): 2}
        )
    return stretch


def _textured(chance: Chance, shape: Shape, stretch: Array, most: float) -> Array:
    texture = chance.fractal(shape, chance.uniform(0.8, 3.5), stretch)
    return np.exp(chance.uniform(0, most) * texture)


def photograph(chance: Chance, shape: Shape) -> Array:
    planes = picture(chance, shape)
    grey = planes.mean(axis=0) if chance.happens(0.6) else planes[chance.rng.integers(len(planes))]
    if chance.happens(0.2):  # as fluorescence: mostly dark, with a long tail
        return (grey / (grey.max() + 1e-6)) ** chance.uniform(2, 6)
    return grey


def cells(chance: Chance, shape: Shape) -> Array:
    """Textured bodies, from a few on a dark field to a packed tissue."""
    stretch = _stretch(chance, shape)
    field = chance.smooth(shape, chance.log_uniform(1.5, 16) * stretch)
    bodies = field > np.quantile(field, 1 - chance.log_uniform(0.005, 0.7))
    return bodies * _textured(chance, shape, stretch, 0.6)


def filaments(chance: Chance, shape: Shape) -> Array:
    """Fibres, membranes and vessels."""
    stretch, total = _stretch(chance, shape), np.zeros(shape, np.float32)
    for _ in range(chance.count(1, 4)):
        size = chance.log_uniform(2, 14)
        field = chance.smooth(shape, size * stretch * np.exp(chance.rng.normal(0, 0.4, len(shape))))
        total += np.exp(-np.square(field * size / chance.uniform(0.4, 2)))
    return total * np.exp(chance.uniform(0, 1.3) * chance.smooth(shape, 12 * stretch))


def points(chance: Chance, shape: Shape) -> Array:
    """Stars, beads and spikes, with a power law of brightness."""
    density = chance.log_uniform(2e-4, 5e-2) * np.exp(
        chance.smooth(shape, 20) * chance.uniform(0, 1.5)
    )
    sources = chance.rng.random(shape) < density
    brightness = (chance.rng.pareto(chance.uniform(0.8, 3), shape) + 0.2).clip(0, 2000)
    widths = chance.log_uniform(0.6, 3) * _stretch(chance, shape)
    return filtered((sources * brightness).astype(np.float32), gaussian(shape, widths)).clip(0)


def anatomy(chance: Chance, shape: Shape) -> Array:
    """Nested regions of a few materials, as in CT, MRI or a map of elements."""
    stretch = _stretch(chance, shape)
    field = chance.fractal(shape, chance.uniform(1.8, 4.5), stretch)
    borders = np.sort(chance.rng.normal(0, 1, chance.count(1, 8)))
    materials = chance.rng.random(len(borders) + 1) ** chance.uniform(0.3, 2)
    body = materials[np.digitize(field, borders)] * _textured(chance, shape, stretch, 0.25)
    if chance.happens(0.5):  # in air
        body *= chance.smooth(shape, max(shape) / 4) > chance.uniform(-1, 0.5)
    return body


def clouds(chance: Chance, shape: Shape) -> Array:
    """Terrain, tissue and turbulence: detail at every scale, and no flat place."""
    stretch = _stretch(chance, shape)
    field = chance.fractal(shape, chance.uniform(1, 4.5), stretch)
    field *= np.exp(chance.uniform(0, 0.7) * chance.smooth(shape, chance.log_uniform(3, 30)))
    return np.exp(chance.uniform(0.05, 0.8) * field.clip(-5, 5))


def tissue(chance: Chance, shape: Shape) -> Array:
    """A mottle that fills the frame, down to the resolution, and is stronger in some places."""
    stretch, size = _stretch(chance, shape), chance.log_uniform(0.6, 2)
    total = chance.uniform(0, 2) * chance.smooth(shape, chance.log_uniform(4, 20) * stretch)
    for octave in range(3):
        strength = np.exp(
            chance.uniform(0.1, 0.7)
            * (chance.smooth(shape, 4 * size * 2**octave) + 0.5 * np.tanh(total))
        )
        total = total + chance.uniform(0.3, 1) * strength * chance.smooth(
            shape, size * 2**octave * stretch
        )
    return 1 + chance.uniform(0.3, 1) * np.tanh(total / chance.uniform(2, 6))


def phantom(chance: Chance, shape: Shape) -> Array:
    """What people draw to try a denoiser out."""
    drawn = drawing(chance, 1, shape)[0]
    return drawn - drawn.min()


def lattice(chance: Chance, shape: Shape) -> Array:
    """Crystals, fabrics, fringes and oscillations."""
    total, pitch = np.zeros(shape), chance.log_uniform(3, 60)
    for _ in range(chance.count(1, 3)):
        direction = chance.rng.normal(size=len(shape))
        direction *= 2 * np.pi / pitch / np.linalg.norm(direction)
        phase = sum(k * x for k, x in zip(direction, np.indices(shape, sparse=True), strict=True))
        total += np.cos(phase + chance.log_uniform(0.05, 5) * chance.smooth(shape, 3 * pitch))
    return np.exp(chance.uniform(0.2, 1) * np.tanh(total * chance.log_uniform(0.3, 4)))


def steps(chance: Chance, shape: Shape) -> Array:
    """Boxes and terraces, as in a test chart, a building or a switching signal."""
    ramps = (chance.rng.normal(0, 0.15) * x / x.size for x in np.indices(shape, sparse=True))
    total = np.zeros(shape) + sum(ramps) * chance.happens(0.5)
    for _ in range(chance.count(1, 30)):
        ends = [np.sort(chance.rng.integers(-n // 3, n + n // 3 + 1, 2)).clip(0) for n in shape]
        total[tuple(slice(*pair) for pair in ends)] += chance.rng.normal(0, 0.3)
    return total - total.min()


def transients(chance: Chance, shape: Shape) -> Array:
    """Events that start at once and decay, along the first axis: spikes, pulses and flashes."""
    length = shape[0]
    events = np.zeros(length)
    events[chance.rng.integers(length, size=chance.count(1, length // 30 + 2))] = 1
    events *= chance.rng.lognormal(0, 0.5, length) * chance.rng.choice(
        [1, chance.pick({1: 2, -1: 1})], length
    )
    course = lfilter([1], [1, -np.exp(-1 / chance.log_uniform(1, 100))], events)
    course += chance.pick({0: 1, chance.log_uniform(0.01, 1): 1}) * events.cumsum()
    where = cells(chance, shape[1:]) if len(shape) > 1 else 1
    return np.multiply.outer(course - course.min(), where)


def glow(chance: Chance, shape: Shape) -> Array:
    """An empty frame, a sky or a background out of focus."""
    field = chance.smooth(shape, chance.log_uniform(4, 60) * _stretch(chance, shape))
    return np.exp(chance.log_uniform(0.003, 1) * field)


Scene = Callable[[Chance, Shape], Array]
IN_IMAGES: dict[Scene, float] = {
    **{photograph: 46, cells: 12, filaments: 6, points: 7, anatomy: 8, tissue: 6},
    **{clouds: 4, lattice: 3, steps: 6, phantom: 6, glow: 3, program: 9},
}
IN_VOLUMES = IN_IMAGES | {photograph: 15, steps: 10, transients: 4}
IN_SIGNALS = IN_IMAGES | {photograph: 15, steps: 18, lattice: 8, transients: 22}


def _grey(chance: Chance, shape: Shape) -> Array:
    if len(shape) > 2 and chance.happens(0.6 if shape[0] < 8 else 0.3):
        return movie(chance, shape, _grey)
    odds = {1: IN_SIGNALS, 2: IN_IMAGES}.get(len(shape), IN_VOLUMES)
    kind = chance.pick(odds)
    scene = kind(chance, shape).astype(np.float32)
    if kind is photograph:
        return scene
    if chance.happens(0.3):
        scene = scene / (scene.max() + 1e-9)
        other = chance.pick(odds)(chance, shape)
        scene += chance.log_uniform(0.03, 1) * other / (other.max() + 1e-9)
    # A pixel averages over its area, so few edges are perfectly sharp.
    if chance.happens(0.75):
        scene = ndimage.gaussian_filter(scene, chance.uniform(0.35, 0.8))
    scene /= scene.max() + 1e-9
    background = chance.pick({0: 1, chance.log_uniform(0.02, 3): 4}) * scene.mean()
    return (scene + background) / (1 + background)


def _colour(chance: Chance, shape: Shape) -> Array:
    planes = picture(chance, shape) if chance.happens(0.7) else _grey(chance, shape)[None]
    if len(planes) == 1:  # its light and dark parts differ in hue, and the light on it varies
        tints = [chance.uniform(0, 0.15) * chance.smooth(shape, 15) for _ in range(3)]
        planes = np.array([planes[0] ** chance.log_uniform(0.75, 1.3) for _ in tints]) * np.exp(
            tints
        )
    cast = np.exp(chance.rng.normal(0, 0.25, (3, *[1] * len(shape))))
    return (planes[chance.rng.permutation(3)] * cast).clip(0, 1)


def _mixture(chance: Chance, channels: int, shape: Shape, grey: Scene = _grey) -> Array:
    """A few materials or dyes, each with its own spectrum."""
    maps = np.array([grey(chance, shape) for _ in range(chance.count(1, 4))])
    width, contrast = chance.log_uniform(0.3, 8), chance.log_uniform(0.2, 2.5)
    spectra = np.exp([contrast * chance.smooth((channels,), width) for _ in maps])
    cube = np.tensordot(spectra.T, maps, 1)
    return cube / (cube.max() + 1e-9)


def scene(chance: Chance, channels: int, shape: Shape) -> Array:
    """(channel, *shape), within [0, 1], as the optics pass it on."""
    if channels == 1:
        planes = _grey(chance, shape)[None]
    elif channels == 3 and chance.happens(0.85):
        planes = _colour(chance, shape)
    else:
        planes = _mixture(chance, channels, shape)
    if chance.happens(0.4):  # diffraction or defocus, with the haze of what is out of focus
        sharp = gaussian(shape, chance.log_uniform(0.4, 3))
        haze = chance.pick({0: 2, chance.uniform(0, 0.8): 1})
        planes = filtered(planes, (1 - haze) * sharp + haze * gaussian(shape, 8)).clip(0)
    return planes.astype(np.float32)


def _program_or_movie(chance: Chance, shape: Shape) -> Array:
    is_movie = len(shape) > 2 and chance.happens(0.7 if shape[0] < 8 else 0.15)
    return movie(chance, shape, program) if is_movie else program(chance, shape)


def programmed(chance: Chance, channels: int, shape: Shape) -> Array:
    """(channel, *shape) within [0, 1], from random programs alone, with no optics to soften it."""
    if channels == 1:
        planes = _program_or_movie(chance, shape)[None]
    elif chance.happens(0.3):  # a colour for each level
        levels, knots = _program_or_movie(chance, shape), np.linspace(0, 1, chance.count(2, 16))
        palette = chance.rng.random((channels, len(knots)))
        planes = np.array([np.interp(levels, knots, along) for along in palette])
    elif chance.happens(0.4):  # a colour for each object, on a plain ground
        cover = _program_or_movie(chance, shape)
        objects, count = ndimage.label(cover > chance.uniform(0.05, 0.5))
        nearest = ndimage.grey_dilation(objects, 3)
        inks = chance.rng.random((channels, count + 1))[:, np.where(objects, objects, nearest)]
        paper = chance.pick({0.0: 1, 1.0: 1})
        planes = paper + cover * (inks - paper)
    else:
        planes = _mixture(chance, channels, shape, _program_or_movie)
    ground = chance.pick({0: 1, chance.log_uniform(0.01, 1): 2})
    return ((planes + ground) / (1 + ground)).astype(np.float32)


def drawing(chance: Chance, channels: int, shape: Shape) -> Array:
    """A picture that a program made, which has no noise: masks, charts and functions."""
    axes = [2 * x / x.size - 1 for x in np.indices(shape, sparse=True)]

    def plane() -> Array:
        return (
            np.zeros(shape) + sum(chance.rng.normal() * x for x in axes) + chance.rng.normal(0, 0.3)
        )

    def waves() -> Array:
        most = max(max(shape) / 4, 2)
        return np.prod(
            [np.sin(chance.log_uniform(1, most) * plane()) for _ in range(chance.count(1, 2))],
            axis=0,
        )

    def labels() -> Array:
        field = chance.smooth(shape, chance.log_uniform(1.5, 20))
        return np.digitize(field, np.sort(chance.rng.normal(0, 1, chance.count(1, 5))))

    kinds: dict[Callable[[], Array], float] = {
        plane: 1,
        waves: 2,
        labels: 3,
        lambda: plane() > 0: 2,
        lambda: waves() > 0: 1,
        lambda: plane() * plane() + plane() ** 2: 1,
        lambda: np.exp(-chance.log_uniform(1, 30) * (plane() ** 2 + plane() ** 2)): 1,
        lambda: steps(chance, shape): 3,
    }
    picture = 1.0 * chance.pick(kinds)()
    if chance.happens(0.25):
        picture = picture + chance.uniform(0, 1) * chance.pick(kinds)()
    if chance.happens(0.25):
        picture = ndimage.gaussian_filter(picture, chance.log_uniform(0.4, 3))
    return np.multiply.outer(chance.rng.uniform(0.3, 1, channels), picture)
