"""The patterns that a random program starts from. `size` is that of their detail, in pixels."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from training import pictures
from training.chance import Array, Chance, Shape, filtered, gaussian, squared_frequency

Pattern = Callable[[Chance, Shape, float], Array]


def _places(shape: Shape) -> list[Array]:
    return list(np.indices(shape, np.float32, sparse=True))


def _plane(chance: Chance, shape: Shape) -> Array:
    """The distance along a direction, which is often that of an axis."""
    direction = chance.rng.normal(size=len(shape)).astype(np.float32)
    if chance.happens(0.25):
        direction = direction * (abs(direction) == abs(direction).max())
    direction /= np.linalg.norm(direction)
    return np.zeros(shape, np.float32) + sum(map(np.multiply, direction, _places(shape)))


def _radius(chance: Chance, shape: Shape) -> Array:
    offsets = (x - chance.uniform(-0.2, 1.2) * x.size for x in _places(shape))
    return np.sqrt(sum(map(np.square, offsets)))


def _values(chance: Chance, shape: Shape) -> Array:
    """One for each piece of a mosaic: of two levels, of a few, or of any."""
    kinds: dict[Callable[[], Array], float] = {
        lambda: chance.rng.random(shape) < chance.pick({0.5: 1, chance.uniform(0.15, 0.85): 1}): 3,
        lambda: chance.rng.integers(0, chance.count(3, 12), shape): 1.5,
        lambda: chance.rng.random(shape): 1.5,
        lambda: chance.rng.lognormal(0, 0.8, shape): 0.4,
    }
    return chance.pick(kinds)().astype(np.float32)


def _centres(chance: Chance, shape: Shape, distance: float) -> Array:
    """Impulses about so far apart: at random, kept apart as in a packing, or on a lattice."""
    share = min(distance ** -len(shape), 0.25)
    kind = chance.pick({"random": 5, "packed": 2, "lattice": 2})
    if kind == "random":
        clustering = np.exp(chance.pick({0: 2, 0.8: 1}) * chance.smooth(shape, 4 * distance))
        return chance.rng.random(shape) < share * clustering
    if kind == "packed":
        field = chance.smooth(shape, distance / 4)
        return field == ndimage.maximum_filter(field, 3)
    pitches = np.maximum(distance * chance.rng.uniform(0.8, 1.3, len(shape)), 2)
    pitches = pitches.round() if chance.happens(0.5) else pitches
    shear = chance.pick({0: 1, chance.uniform(-1, 1): 1}) * _places(shape)[0] * (len(shape) > 1)
    *others, last = _places(shape)
    along = (x % p < 1 for x, p in zip([*others, last + shear], pitches, strict=True))
    occupied = chance.rng.random(shape) < chance.pick({1: 2, chance.uniform(0.4, 1): 1})
    return math.prod(along, start=occupied)


def _heights(chance: Chance, shape: Shape) -> Array | float:
    kinds: dict[Callable[[], Array | float], float] = {
        lambda: 1.0: 3,
        lambda: np.exp(chance.uniform(0.2, 1.8) * chance.white(shape)): 4,
        lambda: chance.rng.exponential(size=shape): 1.5,
        lambda: chance.white(shape): 0.7,
    }
    return chance.pick(kinds)()


def peaks(chance: Chance, shape: Shape, size: float) -> Array:
    """Atoms, stars, spots and spectral lines, from far apart to overlapping."""
    width = max(size / 2, 0.6)
    closest = {1: 3, 2: 3}.get(len(shape), 2.5)
    impulses = _centres(chance, shape, width * chance.log_uniform(closest, 14))
    impulses = (impulses * _heights(chance, shape)).astype(np.float32)
    widths = width * np.exp(chance.rng.normal(0, chance.pick({0: 2, 0.3: 1}), len(shape)))
    if chance.happens(0.75):
        return ndimage.gaussian_filter(impulses, np.minimum(widths, 12))
    return filtered(impulses, np.exp(-np.sqrt(squared_frequency(shape, 1.5 * widths))))


def _paths(chance: Chance, axes: int, count: int, length: int) -> Array:
    """(axis, path, step) from 0 on: straight, curved, or along the axes."""
    bends = chance.pick({0: 1, chance.log_uniform(0.03, 0.8): 3})
    heading = chance.pick({0: 3, 3: 1}) * chance.rng.normal(size=(axes, 1, 1))
    heading = heading + chance.rng.normal(size=(axes, count, 1))
    turns = heading + bends * chance.rng.normal(size=(axes, count, length)).cumsum(axis=-1)
    if chance.happens(0.3):
        turns = turns * (abs(turns) == abs(turns).max(axis=0))
    return (turns / abs(turns).max(axis=0)).cumsum(axis=-1)


def strokes(chance: Chance, shape: Shape, size: float) -> Array:
    """Hair, cracks, tracks, hatching and line art."""
    page, length = np.zeros(shape, np.float32), chance.count(3, 120)
    thickness = max(round(size * chance.uniform(0.2, 0.8)), 1)
    covered = chance.log_uniform(0.02, 0.5) / thickness ** (len(shape) - 1)
    count = int(covered * page.size / length) + 1
    starts = chance.rng.uniform(0, max(shape), (len(shape), count, 1))
    paths = (starts + _paths(chance, len(shape), count, length)).astype(int)
    tones = chance.pick({0: 2, 0.6: 1}) * chance.rng.normal(size=(count, 1))
    page[tuple(x % n for x, n in zip(paths, shape, strict=True))] = np.exp(tones)
    return ndimage.maximum_filter(page, thickness)


def _motif(chance: Chance, sides: Shape, kind: str) -> Array:
    offsets = [2 * (x + 0.5) / x.size - 1 for x in _places(sides)]
    if kind == "shape":
        power = chance.pick({1: 1, 2: 4, 8: 2})
        radius = sum(abs(x / chance.uniform(0.6, 1)) ** power for x in offsets) ** (1 / power)
        return 1.0 * (radius < 1) * (radius > chance.pick({0: 2, chance.uniform(0.4, 0.8): 1}))
    if kind == "blot":
        return 1.0 * (chance.smooth(sides, max(sides) / 8) > 0.2)
    motif, count = np.zeros(sides), chance.count(2, 4)
    starts = chance.rng.random((len(sides), count, 1)) * np.reshape(sides, (-1, 1, 1))
    paths = (starts + _paths(chance, len(sides), count, max(sides))).astype(int)
    motif[tuple(x.clip(0, n - 1) for x, n in zip(paths, sides, strict=True))] = 1
    return motif


def _motifs(chance: Chance, sides: Shape) -> Array:
    """(motif, *sides). They may be drawn larger and shrunk, which gives them soft edges."""
    kind, zoom = chance.pick({"shape": 2, "blot": 1, "glyph": 4}), chance.pick({1: 1, 3: 2})
    zoom = 1 if len(sides) > 2 else zoom
    thickness = max(round(zoom * chance.log_uniform(0.06, 0.22) * max(sides)), 1)
    motifs = []
    for _ in range(chance.count(1, 16)):
        large = _motif(chance, tuple(zoom * n for n in sides), kind)
        large = ndimage.maximum_filter(large, thickness) if kind == "glyph" else large
        split = large.reshape([n for side in sides for n in (side, zoom)])
        motifs.append(split.mean(axis=tuple(range(1, split.ndim, 2))))
    return np.array(motifs, np.float32)


def tiling(chance: Chance, shape: Shape, size: float) -> Array:
    """A few motifs in rows: script, weaves, masonry, circuits and arrays of wells."""
    sides = tuple(min(max(round(size * chance.uniform(2.5, 6)), 3), 28) for _ in shape)
    motifs = _motifs(chance, sides)
    motifs = np.concatenate([motifs, 0 * motifs[: chance.pick({0: 1, len(motifs) // 4: 1})]])
    motifs = np.pad(motifs, [(0, 0), *((0, chance.count(1, n) - 1) for n in sides)])
    cell = motifs.shape[1:]
    places = [x.astype(int) + chance.rng.integers(9) for x in _places(shape)]
    if len(shape) > 1 and chance.happens(0.7):  # each row starts at a place of its own
        places[-1] = places[-1] + chance.rng.integers(0, 30, shape[-2] + 9)[places[-2] // cell[-2]]
    cells, within = zip(*map(np.divmod, places, cell), strict=True)
    chosen = chance.rng.integers(0, len(motifs), [x.max() + 1 for x in cells])
    return motifs[(chosen[cells], *within)]


def scattered(chance: Chance, shape: Shape, size: float) -> Array:
    """Copies of one motif anywhere: particles, pores, rings and marks on a chart."""
    side = min(max(round(size * chance.uniform(2, 5)), 3), 28)
    motif = _motifs(chance, (side,) * len(shape))[0]
    impulses = _centres(chance, shape, side * chance.log_uniform(0.7, 3)) * _heights(chance, shape)
    spectrum = fft.rfftn(impulses.astype(np.float32)) * fft.rfftn(motif, shape)
    copies = fft.irfftn(spectrum, shape).round(4)
    return np.minimum(copies, 1) if chance.happens(0.5) else copies


def periodic(chance: Chance, shape: Shape, size: float) -> Array:
    """One small tile of pixels over and over: a screen, a weave, or a grating at the very limit."""
    sides = tuple(chance.count(2, max(round(2 * size), 3)) for _ in shape)
    tile = _values(chance, sides)
    tile.flat[0] = tile.max() + 0.3 * (np.ptp(tile) == 0)
    return tile[np.ix_(*(np.arange(n) % side for n, side in zip(shape, sides, strict=True)))]


def blocks(chance: Chance, shape: Shape, size: float) -> Array:
    """Boxes on a grid, even or not: codes, heat maps, plaids and telegraph signals."""
    unevenness, cells = chance.pick({0: 3, 1: 1}), []
    side = round(1.5 * size) if chance.happens(0.7) else 1.5 * size
    for x in _places(shape):
        widths = max(side, 1) * (1 + unevenness * chance.rng.integers(0, 4, x.size + 1))
        widths = widths * (chance.log_uniform(1, 60) if chance.happens(0.15) else 1)
        cells.append(np.searchsorted(widths.cumsum(), x + 0.5 + chance.rng.integers(9)))
    counts = tuple(x.max() + 1 for x in cells)
    if chance.happens(0.12):
        return sum(cells) % 2 * np.ones(shape, np.float32)
    if side < 1.5:  # single pixels of more than two levels are white noise
        return 1.0 * (chance.rng.random(counts) < chance.uniform(0.3, 0.7))[tuple(cells)]
    return _values(chance, counts)[tuple(cells)]


def mosaic(chance: Chance, shape: Shape, size: float) -> Array:
    """Voronoi cells: grains, fields, foam and maps of labels."""
    seeds = _centres(chance, shape, 2 + 2.5 * size).astype(bool)
    seeds.flat[0] = True
    distance, nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)
    return distance if chance.happens(0.2) else _values(chance, shape)[tuple(nearest)]


def waves(chance: Chance, shape: Shape, size: float) -> Array:
    """Gratings, chirps, rings, fringes and their beats."""
    total = np.zeros(shape, np.float32)
    for _ in range(chance.count(1, 4)):
        distance = chance.pick({_plane: 3, _radius: 1})(chance, shape)
        if chance.happens(0.25):
            distance = distance**2 / (2 * abs(distance).max() + 1)
        phase = distance * min(chance.uniform(1.2, 2.8) / size, 3.1) + chance.uniform(0, 7)
        if chance.happens(0.6):
            phase += chance.log_uniform(0.1, 15) * chance.smooth(shape, 4 * size + 4)
        total += chance.uniform(0.3, 1) * np.sin(phase)
    return total


def labyrinth(chance: Chance, shape: Shape, size: float) -> Array:
    """Stripes and spots that have grown from a random start: ridges, domains and skins."""
    radius = np.sqrt(squared_frequency(shape, [max(size, 1)] * len(shape)))
    band, bias = np.exp(-np.square((radius - 1.3) / 0.5)), chance.pick({0: 1, 0.5: 1})
    state = chance.white(shape)
    for _ in range(chance.count(1, 4)):
        state = filtered(state, band)
        state = np.tanh(2 * (state / (state.std() + 1e-9) + bias))
    return state


def formula(chance: Chance, shape: Shape, size: float) -> Array:
    """Arithmetic on the coordinates, as in a test chart or a table."""
    first, second = (chance.pick({_plane: 2, _radius: 1})(chance, shape) / size for _ in range(2))
    kinds: dict[Callable[[], Array], float] = {
        lambda: first % 5 + chance.uniform(0, 1) * (second % 7): 2,
        lambda: (first.astype(int) ^ second.astype(int)) % chance.count(4, 256): 1,
        lambda: (first % 5 < 1 / size + 0.5) | (second % 6 < 1 / size + 0.5): 2,
        lambda: np.sin(chance.count(4, 60) * np.arctan2(first - first.mean(), second)): 1,
        lambda: np.sinc(first / 3): 1,
        lambda: first * second: 1,
    }
    return chance.pick(kinds)().astype(np.float32)


def relief(chance: Chance, shape: Shape, size: float) -> Array:
    """A random surface. One that is any finer could not be told from correlated noise."""
    if chance.happens(0.5):
        return chance.smooth(shape, 1.5 + 1.5 * size)
    surface = chance.fractal(shape, chance.uniform(1.5, 4))
    return filtered(surface, gaussian(shape, chance.pick({0: 1, size / 2: 1})))


def photograph(chance: Chance, shape: Shape, size: float) -> Array:
    return pictures.picture(chance, shape).mean(axis=0)


PATTERNS: dict[Pattern, float] = {
    **{peaks: 18, strokes: 12, tiling: 13, scattered: 7, blocks: 9, mosaic: 6},
    **{waves: 9, labyrinth: 4, formula: 4, relief: 9, photograph: 9, periodic: 3},
}
PATTERNS_IN_SIGNALS = PATTERNS | {peaks: 35, strokes: 0, waves: 16, relief: 14}
PATTERNS_IN_VOLUMES = PATTERNS | {peaks: 32, tiling: 5, photograph: 4}
