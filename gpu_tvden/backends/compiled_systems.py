"""The primitives for linear systems and the models' equations, on both compiled back ends."""

from __future__ import annotations

from typing import Any

from gpu_tvden.arrays.types import Native
from gpu_tvden.backends.launching import Call, Launcher, pack_grid
from gpu_tvden.backends.records import Grid, Linearised, Move, System
from gpu_tvden.backends.sparse import SparseRows


class CompiledSystems(Launcher):
    def _on_tiles(
        self, name: str, grid: Grid, like: Native, halo: int, *args: Any, sums: Native = None
    ) -> None:
        packed = pack_grid(grid, like.shape[1], halo)
        self.submit(Call(name, like.dtype, grid, packed, args, sums))

    def mark_worse(
        self, among: Native, before: Native, after: Native, margin: float, dtype: Any, out: Native
    ) -> None:
        each = Grid(len(among), (1,), (1.0,))
        arguments = among, before, after, before.shape[1], float(margin), out
        self.launch("MarkWorse", dtype, each, pack_grid(each, 1, reach=0), 0, *arguments)

    def residual(
        self, grid: Grid, system: System, rhs: Native, u: Native, out: Native, sums: Native = None
    ) -> None:
        matrix = system.coefficients, float(system.shift)
        self._on_tiles("Residual", grid, u, 1, *matrix, rhs, u, out, sums=sums)

    def divide_by_diagonal(
        self, grid: Grid, system: System, r: Native, out: Native, sums: Native
    ) -> None:
        matrix = system.coefficients, float(system.shift)
        self._on_tiles("DivideByDiagonal", grid, r, 1, *matrix, r, out, sums=sums)

    def relax(
        self,
        grid: Grid,
        system: System,
        rhs: Native,
        start: Native | None,
        colours: tuple[int, ...],
        out: Native | Move,
    ) -> None:
        origin = (rhs, 1) if start is None else (start, 0)
        sweeps = system.coefficients, float(system.shift), rhs, *origin, colours[0], len(colours)
        if not isinstance(out, Move):
            self._on_tiles("Relax", grid, rhs, len(colours), *sweeps, out)
            return
        mask = (0, rhs) if out.mask is None else (1, out.mask)
        move = *mask, float(out.momentum), out.velocity, out.u
        self._on_tiles("RelaxAndMove", grid, rhs, len(colours), *sweeps, *move)

    def add_to_coefficients(
        self, grid: Grid, constant: Native, offset: float, coefficients: Native
    ) -> None:
        arguments = constant, float(offset), coefficients
        self.launch(
            "AddToCoefficients", coefficients.dtype, grid, pack_grid(grid, 1), 0, *arguments
        )

    def coarsen_coefficients(self, grid: Grid, factor: float, fine: Native, out: Native) -> None:
        arguments = *(1, 1, *fine.shape[2:])[-3:], float(factor), fine, out
        self.launch("CoarsenCoefficients", out.dtype, grid, pack_grid(grid, 1), 0, *arguments)

    def _on_rows(self, name: str, grid: Grid, rows: SparseRows, like: Native, *args: Any) -> None:
        line = Grid(grid.images, (rows.most,), (1.0,), grid.active)
        held = rows.matrices
        parts = held.room, held.bounds, rows.first, rows.last
        self._run(
            name, line, like, *parts, held.starts, held.columns, held.entries, held.targets, *args
        )

    def sparse_product(
        self, grid: Grid, rows: SparseRows, sign: float, x: Native, base: Native | None, out: Native
    ) -> None:
        kept = (0.0, x) if base is None else (1.0, base)
        lengths = x.shape[2], out.shape[2]
        self._on_rows("SparseProduct", grid, rows, out, *lengths, float(sign), x, *kept, out)

    def sparse_relax(self, grid: Grid, rows: SparseRows, rhs: Native, x: Native) -> None:
        self._on_rows("SparseRelax", grid, rows, x, rows.matrices.scales, x.shape[2], rhs, x)

    def linearise_tv(
        self,
        grid: Grid,
        u: Native,
        rhs: Native,
        weight: Native,
        beta: Native,
        isotropic: bool,
        shift: float,
        out: Linearised,
    ) -> None:
        arguments = (
            u,
            rhs,
            weight,
            beta,
            int(isotropic),
            float(shift),
            out.residual,
            out.coefficients,
        )
        self._on_tiles("LineariseTv", grid, u, 1, *arguments, sums=out.sums)

    def linearise_diffusion(
        self,
        grid: Grid,
        u: Native,
        rhs: Native,
        weight: Native,
        contrast: Native,
        guide: Native,
        bell: Native,
        out: Linearised,
    ) -> None:
        radius = len(bell) - 1
        arguments = u, rhs, weight, contrast, guide, bell, radius, out.residual, out.coefficients
        self._on_tiles("LineariseDiffusion", grid, u, 2 + radius, *arguments, sums=out.sums)

    def linearise_curvature(
        self,
        grid: Grid,
        u: Native,
        rhs: Native,
        weight: Native,
        beta: Native,
        gamma: Native,
        minmod: bool,
        out: Linearised,
    ) -> None:
        name = "LineariseMinmod" if minmod else "LineariseCentral"
        arguments = u, rhs, weight, beta, gamma, out.residual, out.coefficients
        self._on_tiles(name, grid, u, 3, *arguments, sums=out.sums)
