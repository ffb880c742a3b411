"""Linear systems and filters, in NumPy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpu_tvden.arrays.types import Native, inside
from gpu_tvden.backends.protocol import Filter
from gpu_tvden.backends.records import AxisMap, Grid, Move, System, Taps
from gpu_tvden.backends.reference import stencils
from gpu_tvden.backends.reference.stencils import axes_of, back, front, store
from gpu_tvden.backends.sparse import SparseRows


def _diagonal(grid: Grid, system: System) -> Native:
    coefficients = system.coefficients[:, :, None]
    return float(system.shift) + sum(  # type: ignore[return-value]
        stencils.both_faces(coefficients[:, i], axis) for i, axis, _ in axes_of(grid)
    )


def residual_of(grid: Grid, system: System, rhs: Native, u: Native) -> Native:
    unit = grid._replace(spacing=(1.0,) * len(grid.shape))
    flow = system.coefficients[:, :, None] * stencils.gradient(unit, u)
    return rhs - float(system.shift) * u + stencils.divergence(unit, flow)


def _move(grid: Grid, step: Native, move: Move) -> None:
    velocity: Native = move.velocity
    if move.mask is not None:
        step = step * move.mask[:, None]
    brake = np.where(step * np.sign(velocity) < 0, np.minimum(2 * abs(step), abs(velocity) / 2), 0)
    store(grid, velocity, move.momentum * (velocity - np.sign(velocity) * brake) + step)
    store(grid, move.u, move.u + velocity)


def _products(grid: Grid, rows: SparseRows, x: Native) -> Iterator[tuple[int, slice, Native]]:
    """Yield each active image that has some of these rows, those rows, and their product with x."""
    from scipy import sparse

    held = rows.matrices
    for image, (first, last) in enumerate(held.bounds[:, [rows.first, rows.last]].tolist()):
        if first < last and (grid.active is None or grid.active[image]):
            starts = held.starts[image, first : last + 1]
            own = slice(starts[0], starts[-1])
            parts = held.entries[image, own], held.columns[image, own], starts - starts[0]
            matrix = sparse.csr_array(parts, (last - first, x.shape[2]))
            yield image, slice(first, last), (matrix @ x[image].T).T


class LinearOperations:
    def residual(
        self, grid: Grid, system: System, rhs: Native, u: Native, out: Native, sums: Native = None
    ) -> None:
        left = residual_of(grid, system, rhs, u)
        if sums is not None:
            sums[...] = stencils.image_sums(left**2, rhs**2)
        store(grid, out, left)

    def divide_by_diagonal(
        self, grid: Grid, system: System, r: Native, out: Native, sums: Native
    ) -> None:
        scaled = r / _diagonal(grid, system)
        sums[...] = stencils.image_sums(scaled**2)
        store(grid, out, scaled)

    def relax(
        self,
        grid: Grid,
        system: System,
        rhs: Native,
        start: Native | None,
        colours: tuple[int, ...],
        out: Native | Move,
    ) -> None:
        u, diagonal, parity = start, _diagonal(grid, system), stencils.colours(grid)
        for colour in colours:
            total = rhs.copy()
            if u is not None:
                for i, axis, _ in axes_of(grid):
                    coefficient = system.coefficients[:, i, None][front(axis)]
                    total[front(axis)] += coefficient * u[back(axis)]
                    total[back(axis)] += coefficient * u[front(axis)]
            u = np.where(parity == colour, total / diagonal, 0 if u is None else u)
        if isinstance(out, Move):
            _move(grid, u, out)
        else:
            store(grid, out, u)

    def add_to_coefficients(
        self, grid: Grid, constant: Native, offset: float, coefficients: Native
    ) -> None:
        for i, axis, h in axes_of(grid):
            inner = coefficients[:, i][front(axis)]
            store(grid, inner, inner + stencils.per_image(constant / h**2 + offset, inner))

    def coarsen_coefficients(self, grid: Grid, factor: float, fine: Native, out: Native) -> None:
        for i, own, _ in axes_of(grid):
            faces = fine[:, i]
            for _, axis, _ in axes_of(grid):
                first = np.arange(0, faces.shape[axis], 2)
                second = faces.take(np.minimum(first + 1, faces.shape[axis] - 1), axis)
                faces = second if axis == own else (faces.take(first, axis) + second) / 2
            store(grid, out[:, i], factor * faces)

    def aggregator(self) -> None:
        return None

    def sparse_product(
        self, grid: Grid, rows: SparseRows, sign: float, x: Native, base: Native | None, out: Native
    ) -> None:
        for image, own, product in _products(grid, rows, x):
            targets = rows.matrices.targets[image, own]
            kept = 0 if base is None else base[image][:, targets]
            out[image][:, targets] = kept + sign * product

    def sparse_relax(self, grid: Grid, rows: SparseRows, rhs: Native, x: Native) -> None:
        for image, own, product in _products(grid, rows, x):
            targets, scales = rows.matrices.targets[image, own], rows.matrices.scales[image, own]
            x[image][:, targets] += (rhs[image][:, targets] - product) * scales

    def convolver(self, taps: Taps) -> Filter:
        reach = np.abs(taps.shifts).max(axis=0)

        def convolve(grid: Grid, u: Native, out: Native) -> None:
            padded = np.pad(u, [(0, 0), (0, 0), *((r, r) for r in reach)], mode="symmetric")
            total = np.zeros_like(u)
            for start, weight in zip(taps.shifts + reach, taps.weights, strict=True):
                window = (slice(a, a + n) for a, n in zip(start, grid.shape, strict=True))
                total += float(weight) * padded[inside(window)]
            store(grid, out, total)

        return convolve

    def resampler(self, maps: list[AxisMap]) -> Filter:
        def resample(grid: Grid, u: Native, out: Native) -> None:
            for axis, (sources, shares) in enumerate(maps, start=2):
                gathered = np.moveaxis(u, axis, -1)[..., sources] * shares.astype(u.dtype)
                u = np.moveaxis(gathered.sum(axis=-1), -1, axis)
            store(grid, out, u)

        return resample
