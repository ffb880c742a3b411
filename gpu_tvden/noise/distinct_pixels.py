"""A sample without its constant padding, repeated planes and enlarged pixels.

None of them holds any noise of its own, so the noise is measured on what is left. An image whose
pixels were repeated k times along an axis is the smaller one at k times the spacing.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Flags, Floats, HostArray, Native
from gpu_tvden.backends import bulk
from gpu_tvden.backends.blocks import IS_CONSTANT, REPEATS
from gpu_tvden.backends.protocol import Backend

# Slices also repeat by chance, and drawings have wide bars. Beyond these, it is no enlargement.
_LEAST_PITCH, _MOST_PITCH = 1.2, 16
# Below this total of `Backend.compare_slices`, there is no such pitch and nothing at any end.
_LEAST_TOTAL = 0.1
# Each round takes off one layer, such as padding around a frame around an enlarged picture.
_MOST_ROUNDS = 6


class Selection(NamedTuple):
    """Some tiles of some images, and in each the same number of slices across each axis."""

    images: HostArray
    #: (image, tile), and for each axis (image, tile, slice).
    tiles: HostArray
    slices: list[HostArray]
    #: For each axis, how many slices each one stands for.
    pitch: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(along.shape[-1] for along in self.slices)

    @property
    def axes(self) -> list[int]:
        """The axes that are left with more than one slice, or else the last."""
        return [axis for axis, n in enumerate(self.shape) if n > 1] or [len(self.shape) - 1]

    def of(self, values: Native) -> Native:
        """The selected part of (image, tile, channel, *space), without the axes that are gone."""
        images, tiles, channels, *shape = values.shape
        if (self.tiles.shape[1], *self.shape) == (tiles, *shape):
            some = (
                values if len(self.images) == images else values[bulk.beside(values, self.images)]
            )
            return some.reshape(*some.shape[:3], *(shape[axis] for axis in self.axes))
        planes = (self.images[:, None] * tiles + self.tiles)[..., None] * channels
        index = bulk.beside(values, planes + np.arange(channels))
        for length, along in zip(shape, self.slices, strict=True):
            offsets = along.reshape(*along.shape[:2], *[1] * (index.ndim - 2), -1)
            index = index[..., None] * length + bulk.beside(values, offsets)
        return values.take(index).reshape(*index.shape[:3], *(self.shape[a] for a in self.axes))

    def of_images(self, chosen: HostArray) -> Selection:
        """The images that an index or a mask picks."""
        if chosen.dtype == bool and chosen.all():
            return self
        slices = [along[chosen] for along in self.slices]
        return Selection(self.images[chosen], self.tiles[chosen], slices, self.pitch)


def _everything(images: int, tiles: int, shape: tuple[int, ...]) -> Selection:
    slices = [np.broadcast_to(np.arange(n), (images, tiles, n)) for n in shape]
    each_tile = np.broadcast_to(np.arange(tiles), (images, tiles))
    return Selection(np.arange(images), each_tile, slices, (1.0,) * len(shape))


def _between_the_ends(is_spare: Flags) -> Flags:
    """Mark all of each row but the runs of spare slices at its two ends."""
    from_the_start = np.logical_and.accumulate(is_spare, axis=1)
    from_the_end = np.logical_and.accumulate(is_spare[:, ::-1], axis=1)[:, ::-1]
    return ~(from_the_start | from_the_end)


def _without_repeats(repeats: Flags) -> tuple[Flags, Floats]:
    """Mark one slice for each that was enlarged, and give the pitch. Rows are tiles.

    A run of equal slices at an end may be cut short or be padding, so it counts once.
    """
    places, starts = np.arange(repeats.shape[1]), ~repeats
    changes = starts & (places > 0)
    first = changes.argmax(axis=1)[:, None]
    last = (changes * places).max(axis=1, keepdims=True)
    is_inner = (places >= first) & (places < last)
    # The length of each inner run, at the place where the next one starts.
    previous = np.roll(np.maximum.accumulate(starts * places, axis=1), 1, axis=1)
    runs = (places - previous) * (changes & (places > first))
    mean = runs.sum(axis=1) / np.maximum(np.count_nonzero(runs, axis=1), 1)

    # A whole pitch divides every run. Any other gives runs of just two lengths.
    divisor = np.gcd.reduce(runs, axis=1)
    is_whole = (divisor > 1) & (divisor <= _MOST_PITCH)
    is_even = runs.max(axis=1) - np.where(runs > 0, runs, len(places)).min(axis=1) == 1
    is_even &= (mean >= _LEAST_PITCH) & (mean <= _MOST_PITCH)
    step = np.where(is_whole, divisor, 1)
    on_the_grid = is_inner & ((places - first) % step[:, None] == 0)
    return starts | (on_the_grid & ~is_even[:, None]), np.where(is_even, mean, step)


def _outermost_layer(flags: list[HostArray]) -> tuple[list[Flags], HostArray]:
    """Mark the slices to keep across each axis, and give the pitch as (tile, axis)."""
    repeats = [(along & REPEATS) > 0 for along in flags]
    kept, pitches = zip(*map(_without_repeats, repeats), strict=True)
    pitch = np.column_stack(pitches)
    if len(flags) == 1:
        # Each sample of a signal is constant on its own. Padding is a run of them.
        unpadded = [_between_the_ends(repeats[0] | np.roll(repeats[0], -1, axis=1))]
        unpadded[0][:, 0] |= ~unpadded[0].any(axis=1)
        is_padded: HostArray = pitch[:, 0] == 1
    else:
        unpadded = [_between_the_ends((along & IS_CONSTANT) > 0) for along in flags]
        is_padded = np.count_nonzero(~np.hstack(unpadded), axis=1) > 0
        # Where all planes are one, the slices across them are constant too, and are no padding.
        for along in repeats:
            is_padded &= ~along[:, 1:].all(axis=1)
    pitch[is_padded] = 1
    return [np.where(is_padded[:, None], *pair) for pair in zip(unpadded, kept, strict=True)], pitch


def _common_shape(counts: HostArray) -> tuple[HostArray, HostArray]:
    """From (tile, axis): the shape that keeps the most pixels, and the tiles that can fill it."""
    if len(counts) == 1:
        return counts[0], np.zeros(1, np.intp)
    shapes = np.unique(counts, axis=0)
    fills = (counts - shapes[:, None]).min(axis=-1) >= 0
    best = (fills.sum(axis=1) * shapes.prod(axis=1)).argmax()
    return shapes[best], np.flatnonzero(fills[best])


def _narrowed(whole: Selection, flags: HostArray) -> Iterator[Selection]:
    """Take off one layer, and group the images by what is left. `flags` is (tile, slice)."""
    images, tiles = whole.tiles.shape
    ends = np.cumsum([whole.shape[axis] for axis in whole.axes])[:-1]
    kept, pitches = _outermost_layer(np.split(flags, ends, axis=1))
    counts = np.column_stack([along.sum(axis=1) for along in kept]).reshape(images, tiles, -1)
    pitches = pitches.reshape(counts.shape)

    groups = defaultdict(list)
    for image in range(images):
        shape, chosen = _common_shape(counts[image])
        pitch = np.sort(pitches[image, chosen], axis=0)[len(chosen) // 2]
        groups[len(chosen), tuple(shape), tuple(pitch.round(2))].append((image, chosen))

    for (_, sides, steps), members in groups.items():
        rows, chosen = (np.array(column) for column in zip(*members, strict=True))
        slices = [along[rows[:, None], chosen] for along in whole.slices]
        pitch = np.array(whole.pitch)
        pitch[whole.axes] *= steps
        for axis, marks, side in zip(whole.axes, kept, sides, strict=True):
            order = np.argsort(~marks[rows[:, None] * tiles + chosen], axis=-1, kind="stable")
            slices[axis] = np.take_along_axis(slices[axis], order[..., :side], axis=-1)
        picked = whole.tiles[rows[:, None], chosen]
        yield Selection(whole.images[rows], picked, slices, tuple(pitch.tolist()))


def _size(selection: Selection) -> int:
    return selection.tiles.shape[1] * math.prod(selection.shape)


def distinct_pixels(backend: Backend, values: Native) -> list[Selection]:
    """Group the images of (image, tile, channel, *space) by the shape that is left of them."""
    images, tiles, _, *shape = values.shape
    waiting, done = [_everything(images, tiles, tuple(shape))], []
    for _ in range(_MOST_ROUNDS):
        current, waiting = waiting, []
        for selection in current:
            some = selection.of(values)
            flags, totals = backend.compare_slices(some.reshape(-1, *some.shape[2:]))
            is_suspect = totals.reshape(selection.tiles.shape).max(axis=1) >= _LEAST_TOTAL
            if not is_suspect.all():
                done.append(selection.of_images(~is_suspect))
            if is_suspect.any():
                rows = np.flatnonzero(is_suspect.repeat(selection.tiles.shape[1]))
                found = backend.download(flags[bulk.beside(flags, rows)])
                for part in _narrowed(selection.of_images(is_suspect), found):
                    (waiting if _size(part) < _size(selection) else done).append(part)
    return _joined(done + waiting)


def _joined(selections: list[Selection]) -> list[Selection]:
    """One for each shape and pitch, with its images in order."""
    groups = defaultdict(list)
    for selection in selections:
        groups[selection.tiles.shape[1], selection.shape, selection.pitch].append(selection)
    joined = []
    for first, *others in groups.values():
        if others:
            images, tiles, slices, _ = zip(first, *others, strict=True)
            along = [np.concatenate(each) for each in zip(*slices, strict=True)]
            first = Selection(np.concatenate(images), np.concatenate(tiles), along, first.pitch)
            first = first.of_images(np.argsort(first.images))
        joined.append(first)
    return joined
