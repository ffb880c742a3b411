"""A bank of natural and nature-like pictures, each as (channel, y, x) in [0, 1]."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from PIL import Image, ImageDraw

from training.chance import Array, Chance, Shape, filtered, gaussian

#: scikit-image's samples that are CC0, in the public domain, or free of known restrictions. The
#: tests use `camera`, `cell` and `immunohistochemistry`, so those are left out.
PHOTOGRAPHS = (
    *("astronaut", "brick", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("hubble_deep_field", "retina", "rocket", "text"),
)
# Shrinking takes away a photograph's own noise, which would otherwise count as detail.
_ZOOMS = 0.75, 0.6, 0.45, 0.33
_CANVAS = 640
_LEAF_PICTURES, _LITTER_PICTURES = 96, 48


def _shrunk(picture: Array, zoom: float) -> Array:
    size = round(picture.shape[2] * zoom), round(picture.shape[1] * zoom)
    planes = [Image.fromarray(plane).resize(size, Image.Resampling.LANCZOS) for plane in picture]
    return np.array(planes).clip(0, 1)


@cache
def photographs() -> list[Array]:
    from skimage import data

    found = []
    for name in PHOTOGRAPHS:
        pixels = np.atleast_3d(getattr(data, name)()).astype(np.float32) / 255
        found += [_shrunk(np.moveaxis(pixels, -1, 0).copy(), zoom) for zoom in _ZOOMS]
    return found


@cache
def dead_leaves(number: int) -> Array:
    """Shaded and textured shapes that hide each other, with sizes of a power law.

    That gives the edges and the spectrum of a photograph.
    """
    chance, shape = Chance(1 << 20, number), (_CANVAS, _CANVAS)
    stretches = np.exp(chance.rng.normal(0, 0.5, (8, 2)))
    textures = [chance.fractal(shape, chance.uniform(-0.3, 2), each) for each in stretches]
    textures += [np.tanh(3 * texture) for texture in textures[:2]]
    textures += [np.sinh(texture.clip(-3, 3)) / 1.7 for texture in textures[2:5]]
    roughness, saturation = chance.log_uniform(0.04, 0.5), chance.uniform(0.05, 0.5)
    smallest, elongation = chance.log_uniform(3, 70), chance.uniform(0.1, 1.6)
    canvas = np.full((3, *shape), 0.4, np.float32)
    for _ in range(min(int(2.5e5 / smallest**2), 7000)):
        radius = min(smallest / np.sqrt(chance.uniform(1e-4, 1)), 260)
        centre = chance.rng.uniform(0, _CANVAS, 2)
        box = [slice(max(int(c - radius), 0), min(int(c + radius) + 1, _CANVAS)) for c in centre]
        y, x = np.ix_(*(np.arange(s.start, s.stop) - c for s, c in zip(box, centre, strict=True)))
        angle = chance.uniform(0, np.pi) * chance.happens(0.8)
        along = (y * np.cos(angle) + x * np.sin(angle)) / radius
        across = (x * np.cos(angle) - y * np.sin(angle)) / radius
        across = across * np.exp(abs(chance.rng.normal(0, elongation)))
        is_round = chance.happens(0.7)
        inside = along**2 + across**2 < 1 if is_round else np.maximum(abs(along), abs(across)) < 0.7
        texture = textures[chance.rng.integers(len(textures))][*box][inside]
        shading = chance.rng.normal(0, 0.2) * along[inside]
        shading = shading + roughness * chance.rng.lognormal(-0.5, 1) * texture
        colour = chance.uniform(0.05, 0.9) * np.exp(chance.rng.normal(0, saturation, (3, 1)))
        canvas[:, *box][:, inside] = colour * np.exp(shading)
    return _shrunk(canvas.clip(0, 1), chance.uniform(0.42, 0.7))


@cache
def litter(number: int) -> Array:
    """Straw, gravel, leaves or fur: small things with highlights and shadows, and no gaps."""
    chance = Chance(1 << 21, number)
    picture = Image.new("F", (_CANVAS, _CANVAS), 0.3)
    pen, contrast = ImageDraw.Draw(picture), chance.uniform(0.1, 0.7)
    width, length = chance.log_uniform(1.5, 9), chance.log_uniform(1, 14)
    heading, disorder = chance.uniform(0, np.pi), chance.log_uniform(0.2, 5)
    for _ in range(
        min(int(chance.log_uniform(0.1, 1.5) * _CANVAS**2 / (length * width**2)), 20_000)
    ):
        thickness, angle = (
            width * chance.rng.lognormal(0, 0.4),
            chance.rng.normal(heading, disorder),
        )
        start = chance.rng.uniform(0, _CANVAS, 2)
        end = start + length * thickness * np.array([np.cos(angle), np.sin(angle)])
        for shift, tone in (0.5 * thickness, 0.15), (0, 0.4):  # its shadow, and then itself
            shade = tone * chance.rng.lognormal(0, contrast)
            pen.line([*(start + shift), *(end + shift)], shade, max(round(thickness), 1))
    light = np.exp(chance.uniform(0, 0.4) * chance.fractal((_CANVAS, _CANVAS), 2))
    return _shrunk((np.array(picture) * light).clip(0, 1)[None], chance.uniform(0.35, 0.6))


def picture(chance: Chance, shape: Shape) -> Array:
    """(channel, *shape). A signal runs along its rows, and a volume is a picture that drifts."""
    bank, number = photographs(), int(chance.rng.integers(1 << 30))
    kinds: dict[Callable[[], Array], float] = {
        lambda: bank[number % len(bank)]: 42,
        lambda: dead_leaves(number % _LEAF_PICTURES): 43,
        lambda: litter(number % _LITTER_PICTURES): 15,
    }
    source = np.rot90(chance.pick(kinds)(), int(chance.rng.integers(4)), (1, 2))
    if len(shape) == 1:
        source = source.reshape(len(source), 1, -1)
    height, width = (1, *shape)[-2:]
    places = [np.arange(height)[:, None], np.arange(width)]
    for axis, length in enumerate(shape[:-2]):
        frame = np.arange(length).reshape(-1, *[1] * (len(shape) - axis - 1))
        speed = chance.log_uniform(0.05, 2)
        places = [p + np.rint(frame * chance.rng.normal(0, speed)).astype(int) for p in places]
    for axis, (side, size) in enumerate(zip((height, width), source.shape[1:], strict=True)):
        moved = (places[axis] + chance.rng.integers(max(size - side, 0) + 1)) % (2 * size)
        places[axis] = np.minimum(moved, 2 * size - 1 - moved)
    planes = np.array([plane[tuple(places)] for plane in source]).reshape(-1, *shape)
    if len(shape) == 2 and chance.happens(0.3):  # most published pictures have been sharpened
        edges = 1 - gaussian(shape, chance.uniform(0.6, 1.5))
        planes = filtered(planes, 1 + chance.uniform(0.2, 1) * edges).clip(0, 1)
    return planes
