"""Scenes that change along their first axis, from still ones to a new one in each frame."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from training.chance import Array, Chance, Shape

Still = Callable[[Chance, Shape], Array]


def _course(chance: Chance, frames: int) -> Array:
    """A brightness for each frame: steady, fading, wandering, flashing or cut."""
    time = np.arange(frames)
    since = time - chance.rng.integers(frames)
    kinds: dict[Callable[[], Array], float] = {
        lambda: np.ones(frames): 4,
        lambda: np.exp(-time / (frames * chance.log_uniform(0.1, 5))): 2,
        lambda: np.exp(chance.log_uniform(0.02, 0.7) * chance.smooth((frames,), frames / 6)): 2,
        lambda: (since >= 0) * np.exp(-abs(since) / chance.log_uniform(0.3, 8)): 1.5,
        lambda: 1.0 * (since * chance.pick({1: 1, -1: 1}) >= 0): 0.7,
    }
    return chance.pick(kinds)()


def _moving(chance: Chance, picture: Array, frames: int) -> Array:
    """It drifts or shakes, by whole pixels or by parts of one."""
    speed = chance.pick({0: 3, chance.log_uniform(0.03, 4): 3})
    if not speed:
        return picture[None]
    steps = chance.rng.normal(0, speed, (chance.pick({1: 2, frames: 1}), picture.ndim))
    path = np.broadcast_to(steps, (frames, picture.ndim)).cumsum(axis=0)
    order = chance.pick({0: 1, 1: 2})
    return np.array([ndimage.shift(picture, at, order=order, mode="reflect") for at in path])


def movie(chance: Chance, shape: Shape, still: Still) -> Array:
    """A sum of a few stills, each with its own motion and its own course."""
    frames, *space = shape
    total = np.zeros(shape, np.float32)
    for layer in range(chance.pick({1: 3, 2: 3, 3: 1})):
        picture = still(chance, tuple(space)) * (chance.log_uniform(0.05, 1) if layer else 1)
        course = _course(chance, frames).reshape(-1, *[1] * len(space))
        total += course * _moving(chance, picture, frames)
    return total / (total.max() + 1e-9)
