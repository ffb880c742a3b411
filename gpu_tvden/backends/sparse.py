"""The matrices of algebraic multigrid, as ``kernels/math/sparse.cuh`` reads them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpu_tvden.arrays.types import HostArray, Native


class Hierarchy(NamedTuple):
    """One image's matrices on the host, one below the other in compressed sparse rows.

    Each level has these parts: its restriction, its prolongation, and each colour of its matrix.
    """

    starts: HostArray
    columns: HostArray
    entries: HostArray
    #: For each row: the entry of the result that it gives, and the inverse of its diagonal.
    targets: HostArray
    scales: HostArray
    #: For each level, the rows of each part.
    sizes: list[list[int]]


#: Makes a hierarchy from one image's coefficients, the shift, and the strength of a connection.
SetUp: TypeAlias = Callable[[HostArray, float, float], Hierarchy]


class SparseMatrices(NamedTuple):
    """The hierarchies of a batch on a back end. All but `room` have a row for each image."""

    starts: Native
    columns: Native
    entries: Native
    targets: Native
    scales: Native
    #: Where each part starts among the image's rows. A part that an image lacks is empty.
    bounds: Native
    #: The lengths of a row of `bounds`, of `starts` and of `entries`.
    room: Native


class SparseRows(NamedTuple):
    """The parts from `first` up to `last`, in which no image has more than `most` rows."""

    matrices: SparseMatrices
    first: int
    last: int
    most: int
