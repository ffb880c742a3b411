"""``--weight shared``: one choice for each stain in all files of a kind, from a sample of them.

The sample depends only on the inputs, skipped ones included, so a resumed run chooses the same.
"""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Hashable, Iterator
from itertools import islice

import numpy as np

from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.sampling import Samples, SampleSize, batch_places, tile_shape
from gpu_tvden.cli.planning import Work
from gpu_tvden.io.limits import FileError
from gpu_tvden.solvers.problem import Parameters

_MOST_FILES = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


def as_text(shared: Parameters) -> str:
    packed = io.BytesIO()
    np.savez(packed, **{name: x for name, x in vars(shared).items() if x is not None})
    return base64.b64encode(packed.getvalue()).decode()


def from_text(text: str) -> Parameters:
    with np.load(io.BytesIO(base64.b64decode(text))) as arrays:
        return Parameters(**arrays)


class FilePool:
    def __init__(
        self, files: list[Work], load: Callable[[Work, int], tuple[Hashable, Source]]
    ) -> None:
        """`load` gives a file's kind, and one stain's pixels with the role of each axis."""
        # However many files are taken from the front of this order, they span the whole list.
        order = np.argsort(np.arange(len(files)) * _GOLDEN % 1)
        self._files = [files[place] for place in np.argsort(order)]
        self._load = load
        self._seen: dict[tuple[Work, int], tuple[Hashable, tuple[int, ...]] | None] = {}

    def _look_at(self, file: Work, stain: int) -> tuple[Hashable, tuple[int, ...]] | None:
        """The kind and shape of a file. One that will fail is reported in its turn, not here."""
        try:
            kind, source = self._load(file, stain)
            is_empty = source.layout.images * source.layout.values == 0
            if not is_empty and source.is_sound(source.read_pooled().values[0]):
                return kind, source.layout.space
        except (FileError, ValueError, TypeError):
            pass
        return None

    def _of_kind(self, kind: Hashable, stain: int) -> Iterator[tuple[Work, tuple[int, ...]]]:
        for file in self._files:
            if (file, stain) not in self._seen:
                self._seen[file, stain] = self._look_at(file, stain)
            if (seen := self._seen[file, stain]) and seen[0] == kind:
                yield file, seen[1]

    def samples(self, kind: Hashable, stain: int, size: SampleSize) -> Samples | None:
        """Tiles from several files, as those of one image. None if no file of the kind is sound."""
        spaces = dict(islice(self._of_kind(kind, stain), _MOST_FILES))
        if len(spaces) <= 1:
            return (
                self._load(next(iter(spaces)), stain)[1].read_pooled(size=size) if spaces else None
            )
        # Tiles suit a file of middling size. A stray thumbnail is left out, and shrinks nothing.
        typical = sorted(spaces.values(), key=math.prod)[len(spaces) // 2]
        parts: list[Samples] = []
        for file, space in spaces.items():
            source = self._load(file, stain)[1]
            pixels = size.pixels // len(spaces)
            sides = tile_shape(typical, pixels, size.tile)
            if any(side > n for side, n in zip(sides, space, strict=True)):
                continue
            places = batch_places(
                source.layout.images, space, pixels, sides=sides, start=len(parts)
            )
            part = Samples.of_places([source.read(*place) for place in places], places, space)
            if source.is_sound(part.values[0]):
                parts.append(part)
        if not parts:
            return None
        return Samples(
            values=np.concatenate([part.values for part in parts], axis=1),
            corners=np.concatenate([part.corners for part in parts]),
            space=typical if len(set(spaces.values())) == 1 else None,
        )
