"""Linear maps along one axis: grid transfers, padding, and their adjoints."""

from __future__ import annotations

import numpy as np

from gpu_tvden.arrays.caching import cached_tables
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.backends.records import AxisMap


def _from_entries(size: int, targets: HostArray, sources: HostArray, shares: HostArray) -> AxisMap:
    order = np.argsort(targets, kind="stable")
    targets = targets[order]
    place = np.arange(len(targets)) - np.searchsorted(targets, targets)
    shape = (size, int(place.max()) + 1)
    result = AxisMap(np.zeros(shape, np.intp), np.zeros(shape))
    result.sources[targets, place], result.shares[targets, place] = sources[order], shares[order]
    return result


def adjoint(forward: AxisMap, source_size: int) -> AxisMap:
    targets, place = np.nonzero(forward.shares)
    sources, shares = forward.sources[targets, place], forward.shares[targets, place]
    return _from_entries(source_size, sources, targets, shares)


def window(size: int, start: int, length: int) -> AxisMap:
    """`length` entries from `start` on, with the axis reflected beyond its ends."""
    position = np.arange(start, start + length) % (2 * size)
    return AxisMap(np.minimum(position, 2 * size - 1 - position)[:, None], np.ones((length, 1)))


def box(size: int, width: int) -> AxisMap:
    """The mean of an odd number of entries around each one, with the axis reflected."""
    reach = window(size, -(width // 2), size + width - 1).sources[:, 0]
    sources = reach[np.add.outer(np.arange(size), np.arange(width))]
    return AxisMap(sources, np.full(sources.shape, 1 / width))


@cached_tables
def restriction(fine: int) -> AxisMap:
    """Each coarse cell takes the mean of the children that it has."""
    parents = np.arange(fine) // 2
    return _from_entries(
        (fine + 1) // 2, parents, np.arange(fine), 1 / np.bincount(parents)[parents]
    )


@cached_tables
def prolongation(fine: int) -> AxisMap:
    """Linear interpolation between cell centres, constant beyond the outer ones."""
    cell = np.arange(fine)
    neighbour = np.clip(cell // 2 + 2 * (cell % 2) - 1, 0, (fine - 1) // 2)
    return AxisMap(np.stack([cell // 2, neighbour], axis=1), np.tile([0.75, 0.25], (fine, 1)))


@cached_tables
def repetition(fine: int) -> AxisMap:
    """Each cell takes its parent's value."""
    return AxisMap(np.arange(fine)[:, None] // 2, np.ones((fine, 1)))


@cached_tables
def flux(fine: int) -> AxisMap:
    """Linear interpolation between faces, of a flow that is 0 at both borders."""
    face = np.arange(fine)
    sources = np.stack([face // 2, np.maximum(face - 1, 0) // 2], axis=1)
    shares = np.full((fine, 2), 0.5)
    shares[0, 1] = shares[-1] = 0
    return AxisMap(sources, shares)
