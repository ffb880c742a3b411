"""The coarse levels of algebraic multigrid for a whole batch, and the V-cycle on them.

Each image has its own matrices, but one call of a primitive takes the same part of them all.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.types import Array, HostArray, Native
from gpu_tvden.backends.records import Grid
from gpu_tvden.backends.sparse import Hierarchy, SparseMatrices, SparseRows
from gpu_tvden.models.batch import Batch

_INDEX = np.dtype(np.int32)
_RESTRICTION, _PROLONGATION, _FIRST_COLOUR = 0, 1, 2
# Room for an image's next hierarchy to be this much larger than any so far.
_GROWTH = 1.1


class _Level(NamedTuple):
    restriction: SparseRows
    prolongation: SparseRows
    matrix: SparseRows
    colours: list[SparseRows]
    rhs: Array
    x: Array
    residual: Array


class AlgebraicLevels:
    """An image has no levels until it is given a hierarchy."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._backend, self._images = batch, batch.backend, batch.grid.images
        self._arrays: dict[str, Native] = {}
        #: (image, level, part): how many rows that has.
        self._sizes = np.zeros((self._images, 0, 0), _INDEX)
        self._levels: list[_Level] = []

    def replace(self, images: HostArray, hierarchies: list[Hierarchy]) -> None:
        """Upload new hierarchies for some images. Those of the others stay where they are."""
        self._levels = []
        real = self._batch.f.dtype
        for fields in (
            {"starts": _INDEX, "targets": _INDEX, "scales": real},
            {"columns": _INDEX, "entries": real},
        ):
            longest = max(len(getattr(each, name)) for each in hierarchies for name in fields)
            for name, dtype in fields.items():
                self._store(name, dtype, longest, images, hierarchies)
        self._note_sizes(images, hierarchies)
        self._levels = self._bound_levels()

    def _store(
        self,
        name: str,
        dtype: np.dtype[Any],
        longest: int,
        images: HostArray,
        hierarchies: list[Hierarchy],
    ) -> None:
        old = self._arrays.pop(name, None)
        fits = old is not None and old.shape[1] >= longest
        room = old.shape[1] if fits else int(_GROWTH * longest) + 1
        block = np.zeros((len(images), room), dtype)
        for row, hierarchy in zip(block, hierarchies, strict=True):
            row[: len(getattr(hierarchy, name))] = getattr(hierarchy, name)
        if len(images) == self._images:
            self._arrays[name] = self._backend.upload(block)
            return
        array = self._arrays[name] = (
            old if fits else self._backend.zeros((self._images, room), dtype)
        )
        if old is not None and not fits:
            array[:, : old.shape[1]] = old
        array[self._backend.upload(images)] = self._backend.upload(block)

    def _note_sizes(self, images: HostArray, hierarchies: list[Hierarchy]) -> None:
        depth = max(len(each.sizes) for each in hierarchies)
        parts = max((len(level) for each in hierarchies for level in each.sizes), default=0)
        lacking = np.maximum(np.array([0, depth, parts]) - self._sizes.shape, 0)
        self._sizes = np.pad(self._sizes, [(0, count) for count in lacking])
        self._sizes[images] = 0
        for image, hierarchy in zip(images, hierarchies, strict=True):
            for level, sizes in enumerate(hierarchy.sizes):
                self._sizes[image, level, : len(sizes)] = sizes

    def _bound_levels(self) -> list[_Level]:
        backend, f, (_, depth, parts) = self._backend, self._batch.f, self._sizes.shape
        sizes = self._sizes.reshape(self._images, -1)
        bounds = np.pad(sizes.cumsum(axis=1, dtype=_INDEX), [(0, 0), (1, 0)])
        room = [
            array.shape[1] for array in (bounds, self._arrays["starts"], self._arrays["entries"])
        ]
        matrices = SparseMatrices(
            **self._arrays,
            bounds=backend.upload(bounds),
            room=backend.upload(np.array(room, _INDEX)),
        )

        def rows(first: int, count: int = 1) -> SparseRows:
            most = int((bounds[:, first + count] - bounds[:, first]).max())
            return SparseRows(matrices, first, first + count, most)

        levels = []
        for first in (parts * level for level in range(depth)):
            if not (restriction := rows(first + _RESTRICTION)).most:
                break
            colours = [rows(first + part) for part in range(_FIRST_COLOUR, parts)]
            levels.append(
                _Level(
                    restriction,
                    rows(first + _PROLONGATION),
                    rows(first + _FIRST_COLOUR, parts - _FIRST_COLOUR),
                    [colour for colour in colours if colour.most],
                    *(backend.zeros((*f.shape[:2], restriction.most), f.dtype) for _ in range(3)),
                )
            )
        return levels

    def correct(self, grid: Grid, residual: Array, solution: Array, depth: int = 0) -> None:
        """Add ``P A_coarse^-1 R residual`` to a solution, with one V-cycle for the inverse."""
        if depth == len(self._levels):
            return
        backend, level = self._backend, self._levels[depth]
        residual, solution = (x.reshape((*x.shape[:2], -1)) for x in (residual, solution))
        backend.sparse_product(grid, level.restriction, 1.0, residual, None, level.rhs)
        backend.fill(grid, 0.0, level.x)
        self._smooth(grid, level)
        if depth + 1 < len(self._levels):
            backend.sparse_product(grid, level.matrix, -1.0, level.x, level.rhs, level.residual)
            self.correct(grid, level.residual, level.x, depth + 1)
        self._smooth(grid, level)
        backend.sparse_product(grid, level.prolongation, 1.0, level.x, solution, solution)

    def _smooth(self, grid: Grid, level: _Level) -> None:
        """Symmetric multicolour Gauss-Seidel."""
        for colour in level.colours + level.colours[::-1]:
            self._backend.sparse_relax(grid, colour, level.rhs, level.x)
