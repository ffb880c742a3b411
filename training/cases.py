"""One simulated call: a shape, a scene, an instrument, its flaws, and a kind of TV."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from gpu_tvden.noise.network import Objective
from training import flaws, instruments, scenes
from training.chance import Array, Chance, Shape

_WIDEST_SPACING = 16
#: The odds of each kind of scene, and the share of it that is left with no noise.
_SCENES = {scenes.scene: 70, scenes.programmed: 28, scenes.drawing: 2}
_NOISELESS = {scenes.scene: 0.015, scenes.programmed: 0.17, scenes.drawing: 1.0}


class Case(NamedTuple):
    #: (channel, *space). Missing values are NaN.
    noisy: Array
    clean: Array
    #: The values whose error counts: not holes, and not specks.
    scored: Array
    objective: Objective
    is_noiseless: bool


def _sides(chance: Chance, low: int, high: int) -> Shape:
    side, aspect = chance.count(low, high), chance.pick({1: 3, chance.log_uniform(0.6, 1.6): 2})
    return next_fast_len(side), next_fast_len(round(side * aspect))


def _layout(chance: Chance) -> tuple[int, Shape]:
    """The channels and the spatial shape. Small images are quick to label, so they are many."""
    depth = chance.count(8, 40)
    odds = {
        (1, (next_fast_len(chance.count(300, 40_000)),)): 13,
        (chance.pick({1: 3, 2: 1, 3: 1}), (chance.count(4, 1000),)): 2,
        (1, (chance.count(2, 24), chance.count(2, 300))): 1.5,
        (1, _sides(chance, 14, 48)): 6,
        (1, _sides(chance, 48, 90)): 24,
        (1, _sides(chance, 90, 160)): 21,
        (1, _sides(chance, 160, 300)): 7,
        (2, _sides(chance, 24, 128)): 2.5,
        (3, _sides(chance, 24, 90)): 16,
        (3, _sides(chance, 90, 180)): 10,
        (chance.count(4, 100), _sides(chance, 16, 40)): 4,
        (chance.count(4, 12), _sides(chance, 40, 90)): 1.5,
        (1, (depth, *_sides(chance, 14, 56))): 11,
        (1, (chance.count(2, 7), *_sides(chance, 24, 100))): 5,
        (chance.count(2, 4), (chance.count(2, 7), *_sides(chance, 20, 56))): 1,
        (chance.count(2, 4), (depth // 2 + 4, *_sides(chance, 14, 32))): 1,
        (1, (chance.count(2, 10), chance.count(6, 12), *_sides(chance, 12, 20))): 1,
    }
    return chance.pick(odds)


def _objective(chance: Chance, axes: int, is_counts: bool) -> Objective:
    spacing = np.ones(axes)
    if axes > 1 and chance.happens(0.55 if axes > 2 else 0.05):
        axis = 0 if axes > 2 and chance.happens(0.85) else chance.rng.integers(axes)
        spacing[axis] = chance.log_uniform(1 / _WIDEST_SPACING, _WIDEST_SPACING)
        if axes > 3 and chance.happens(0.5):  # depth has a spacing of its own, beside time
            spacing[1] = chance.log_uniform(1, 5)
    return Objective(
        spacing=tuple(np.minimum(spacing / spacing.min(), _WIDEST_SPACING).tolist()),
        isotropic=chance.happens(0.9),
        is_poisson=is_counts and axes < 4 and chance.happens(0.35),
    )


def _noiseless(chance: Chance, picture: Array) -> Case:
    picture = picture.astype(chance.pick({"f4": 1, "f8": 1}))
    if chance.happens(0.25):  # as it is stored
        picture = np.rint(255 * picture / (np.ptp(picture) + 1e-9))
    objective = _objective(chance, picture.ndim - 1, is_counts=False)
    return Case(picture, picture, np.ones(picture.shape, bool), objective, is_noiseless=True)


def draw_case(chance: Chance, scene_chance: Chance | None = None, instrument: str = "") -> Case:
    """Draw a case from `chance`, or only its noise if the scene has a `scene_chance`.

    An `instrument` that is named gets a picture of an ordinary scene.
    """
    of_scene = scene_chance or chance
    channels, shape = _layout(of_scene)
    kind = of_scene.pick(_SCENES)
    if instrument:
        channels = 3 if instrument == "camera" else 1
        kind, shape = scenes.scene, _sides(chance, 48, 150)
    scene = kind(of_scene, channels, shape)
    if chance.happens(_NOISELESS[kind]):
        return _noiseless(chance, scene)
    # Fine structure with little noise is where a mistake costs most.
    is_plain = kind is scenes.programmed and chance.happens(0.45)
    usual = instruments.added_noise if is_plain else instruments.record
    recording = (getattr(instruments, instrument) if instrument else usual)(chance, scene)
    for flaw, probability in (flaws.FLAWS_OF_CHANNELS if channels > 1 else flaws.FLAWS).items():
        if chance.happens(probability):
            recording = flaw(chance, recording)
    noisy, clean, is_counts = recording
    scored = np.ones(noisy.shape, bool)
    if chance.happens(0.08):
        specks = flaws.specks(chance, recording)
        noisy, scored, is_counts = noisy + specks, specks == 0, False
    if len(shape) < 4 and math.prod(shape) > 200 and chance.happens(0.07):
        missing = flaws.holes(chance, shape)
        noisy, scored = np.where(missing, np.nan, noisy), scored & ~missing

    order = chance.rng.permutation(len(shape)) if chance.happens(0.3) else range(len(shape))
    noisy, clean, scored = (
        np.ascontiguousarray(x.transpose(0, *(1 + axis for axis in order)))
        for x in (noisy.astype(np.float32), clean.astype(np.float32), scored)
    )
    return Case(noisy, clean, scored, _objective(chance, len(shape), is_counts), False)
