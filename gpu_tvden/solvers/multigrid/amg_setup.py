"""The set-up of algebraic multigrid for one image, with SciPy and PyAMG."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from pyamg import strength
from pyamg.aggregation import standard_aggregation
from pyamg.classical import interpolate, split
from pyamg.graph import vertex_coloring
from scipy import sparse

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.backends.sparse import Hierarchy

Matrix: TypeAlias = Any  # a SciPy CSR matrix
#: Rows of a `Hierarchy`, with their targets and their scales.
_Part: TypeAlias = tuple[Matrix, HostArray, HostArray]

_MOST_LEVELS = 30


def compact(matrix: Matrix) -> Matrix:
    """CSR with the 32-bit indices that PyAMG and the kernels take."""
    matrix = sparse.csr_matrix(matrix)
    if max(matrix.nnz, *matrix.shape) >= 2**31:
        raise ValueError("the image is too large for AMG's 32-bit indices; use linear=RedBlack()")
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def assemble(coefficients: HostArray, shift: float) -> Matrix:
    """``shift I + D' c D`` for one image's coefficients."""
    shape, size = coefficients.shape[1:], coefficients[0].size
    diagonal, bands, offsets = np.full(size, float(shift)), [], []
    for axis, n in enumerate(shape):
        if n > 1:
            stride = math.prod(shape[axis + 1 :])
            band = coefficients[axis].ravel()[:-stride].astype(np.float64)
            diagonal[:-stride] += band
            diagonal[stride:] += band
            bands += [-band, -band]
            offsets += [stride, -stride]
    return compact(sparse.diags([diagonal, *bands], [0, *offsets], format="csr"))


def _rows(matrix: Matrix) -> HostArray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def _with_entries(pattern: Matrix, entries: HostArray) -> Matrix:
    parts = entries.astype(np.float64), pattern.indices.copy(), pattern.indptr.copy()
    matrix = sparse.csr_matrix(parts, pattern.shape)
    matrix.eliminate_zeros()
    return matrix


def aggregates(A: Matrix, threshold: float) -> Matrix:
    """Which aggregate each unknown joins. One with no strong connection joins none."""
    rows, root = _rows(A), np.sqrt(A.diagonal())
    strong = np.abs(A.data) >= threshold * root[rows] * root[A.indices]
    return compact(standard_aggregation(_with_entries(A, strong))[0]).astype(np.float64)


def aggregation(A: Matrix, threshold: float) -> Matrix:
    """Smoothed aggregation: constants on aggregates, after one damped Jacobi step."""
    tentative = aggregates(A, threshold)
    # Row sums bound the spectrum, so no random estimate of it is needed.
    damping = (4 / 3) / np.add.reduceat(np.abs(A.data), A.indptr[:-1])
    smoothing = A @ tentative
    smoothing.data *= damping[_rows(smoothing)]
    return tentative - smoothing


def _coarse_points(A: Matrix, threshold: float) -> tuple[Matrix, HostArray]:
    strong = strength.classical_strength_of_connection(A, threshold)
    return strong, split.RS(strong, second_pass=True)


def ruge_stuben(A: Matrix, threshold: float) -> Matrix:
    strong, coarse = _coarse_points(A, threshold)
    return interpolate.classical_interpolation(A, strong, coarse)


def chang(A: Matrix, threshold: float) -> Matrix:
    """Chang's interpolation: equations (3.6) and (3.7) of Chang and Chern.

    A fine point i interpolates from its strong coarse neighbours C_i. Each other neighbour j is
    replaced by ``own * e_i + average * sum(g_jk e_k)`` over the k in C_i that j touches.
    """
    strong_graph, splitting = _coarse_points(A, threshold)
    coarse, rows, a = splitting == 1, _rows(A), A.data
    off_diagonal = rows != A.indices

    def at_entries(matrix: Matrix, chosen: HostArray) -> HostArray:
        if not chosen.any():
            return np.zeros(0)
        return np.asarray(sparse.csr_matrix(matrix)[rows[chosen], A.indices[chosen]]).ravel()

    strong = np.zeros(A.nnz, bool)
    strong[off_diagonal] = at_entries(strong_graph, off_diagonal) != 0
    of_fine_row = off_diagonal & ~coarse[rows]
    direct = of_fine_row & strong & coarse[A.indices]
    other = of_fine_row & ~direct
    C = _with_entries(A, direct)

    def over_shared(entries: HostArray) -> HostArray:
        """For each pair (i, j): the sum of ``entries[j, k]`` over k in C_i."""
        return at_entries(C @ _with_entries(A, entries * off_diagonal).T, other)

    mass, count = over_shared(np.abs(a)), over_shared(a != 0)
    safe_mass, a_ij, is_strong = np.where(mass > 0, mass, 1), a[other], strong[other]
    smooth = (-over_shared(a) / safe_mass >= 0.5) & (a_ij < 0)
    eta = np.abs(a_ij) * count / safe_mass
    unreached = np.where(is_strong, mass == 0, over_shared(strong) == 0)
    cases = [unreached, smooth & (~is_strong | (eta < 0.75)), smooth & (eta > 2)]
    own = np.select(cases, [-np.sign(a_ij), -1.0, 0.5], 0.0)
    average = np.select(cases, [0.0, 2.0, 0.5], 1.0)

    spread = np.zeros(A.nnz)
    spread[other] = a_ij * average / safe_mass
    indirect = (_with_entries(A, spread) @ _with_entries(A, np.abs(a) * off_diagonal)).multiply(C)
    diagonal = A.diagonal() + np.bincount(rows[other], a_ij * own, A.shape[0])
    weights = sparse.diags(-1 / diagonal) @ (_with_entries(A, a * direct) + indirect)
    return sparse.csr_matrix(weights + sparse.diags(coarse.astype(float)))[:, coarse]


INTERPOLATIONS = {"aggregation": aggregation, "ruge-stuben": ruge_stuben, "chang": chang}


def _parts_of_level(P: Matrix, A: Matrix) -> Iterator[_Part]:
    """Yield the restriction, the prolongation, and each colour of the coarse matrix."""
    for transfer in compact(P.T), P:
        yield transfer, np.arange(transfer.shape[0]), np.zeros(transfer.shape[0])
    colours, scales = vertex_coloring(A, method="MIS"), 1 / A.diagonal()
    for colour in np.unique(colours):
        rows = np.flatnonzero(colours == colour)
        yield A[rows], rows, scales[rows]


def set_up(coarsening: str, coefficients: HostArray, shift: float, threshold: float) -> Hierarchy:
    """Return one image's levels. `threshold` is the strength of a connection on the finest."""
    A = assemble(coefficients, shift)
    levels: list[list[_Part]] = []
    while len(levels) < _MOST_LEVELS and A.shape[0] > 1:
        P = compact(INTERPOLATIONS[coarsening](A, threshold))
        # With no strong connections left, the smoother alone is a good solver.
        if P.nnz == 0 or P.shape[1] >= P.shape[0]:
            break
        A = compact(P.T @ (A @ P))
        A.sort_indices()
        levels.append(list(_parts_of_level(P, A)))
        threshold /= 2 if coarsening == "aggregation" else 1
    nothing = sparse.csr_matrix((0, 0)), np.zeros(0, int), np.zeros(0)
    matrices, targets, scales = zip(nothing, *chain.from_iterable(levels), strict=True)
    return Hierarchy(
        starts=np.concatenate([[0], *(np.diff(each.indptr) for each in matrices)]).cumsum(),
        columns=np.concatenate([each.indices for each in matrices]),
        entries=np.concatenate([each.data for each in matrices]),
        targets=np.concatenate(targets),
        scales=np.concatenate(scales),
        sizes=[[len(rows) for _, rows, _ in level] for level in levels],
    )
