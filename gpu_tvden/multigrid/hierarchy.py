"""The coarse levels of one image: built on the host, uploaded once, cycled on the back end."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from pyamg.graph import vertex_coloring

from gpu_tvden.arrays.types import Array
from gpu_tvden.backends.protocol import Backend, Grid
from gpu_tvden.multigrid.coarsening import INTERPOLATIONS, Matrix, compact

MOST_DIRECT_UNKNOWNS = 120
_MOST_LEVELS = 30


class CoarseCorrection:
    """Adds ``P A_coarse^-1 R residual`` to a solution, with one V-cycle for the inverse."""

    def __init__(
        self,
        backend: Backend,
        fine: Matrix,
        coarsening: str,
        channels: int,
        dtype: np.dtype[Any],
        depth: int = 1,
    ) -> None:
        def upload(matrix: Matrix) -> Any:
            return backend.upload_sparse(compact(matrix).astype(dtype))

        self._backend, self._inverse, self._P = backend, None, None
        if fine.shape[0] <= MOST_DIRECT_UNKNOWNS:
            self._inverse = upload(np.linalg.inv(fine.toarray()))
            return
        P = compact(INTERPOLATIONS[coarsening](fine))
        # With no strong connections left, the smoother alone is a good solver.
        if P.nnz == 0 or P.shape[1] >= P.shape[0] or depth == _MOST_LEVELS:
            return
        R = compact(P.T)
        A = compact(R @ (fine @ P))
        self._P, self._R, self._A = upload(P), upload(R), upload(A)
        colours = vertex_coloring(A, method="MIS")
        self._order = backend.upload(np.argsort(colours, kind="stable").astype(np.int32))
        ends = np.cumsum(np.bincount(colours)).tolist()
        self._colours = [slice(a, b) for a, b in pairwise([0, *ends]) if a < b]
        self._line = Grid(1, (A.shape[0],), (1.0,))
        self._rhs, self._x, self._residual = (
            backend.zeros((1, channels, A.shape[0]), dtype) for _ in range(3)
        )
        self._coarser = CoarseCorrection(backend, A, coarsening, channels, dtype, depth + 1)

    def add(self, residual: Array, solution: Array) -> None:
        backend = self._backend
        if self._inverse is not None:
            backend.sparse_product(self._inverse, 1.0, residual, solution, solution)
        if self._P is None:
            return
        backend.sparse_product(self._R, 1.0, residual, None, self._rhs)
        backend.fill(self._line, 0.0, self._x)
        self._smooth()
        backend.sparse_product(self._A, -1.0, self._x, self._rhs, self._residual)
        self._coarser.add(self._residual, self._x)
        self._smooth()
        backend.sparse_product(self._P, 1.0, self._x, solution, solution)

    def _smooth(self) -> None:
        """Symmetric multicolour Gauss-Seidel."""
        for rows in self._colours + self._colours[-2::-1]:
            self._backend.sparse_relax(self._A, self._order, rows, self._rhs, self._x)
