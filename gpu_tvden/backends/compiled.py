"""The primitives as calls to the operations in ``kernels/math``, for both compiled back ends."""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Any

import numpy as np

from gpu_tvden.arrays.per_image import as_array, per_image_columns
from gpu_tvden.arrays.types import FLOAT32, FLOAT64, Floats, HostArray, Native
from gpu_tvden.backends import blocks
from gpu_tvden.backends.blocks import HEADS, BlockFeatures, View
from gpu_tvden.backends.compiled_systems import CompiledSystems
from gpu_tvden.backends.launching import pack_grid
from gpu_tvden.backends.protocol import Filter
from gpu_tvden.backends.records import AxisMap, BlockNoise, FilterBank, Grid, Taps, Terms
from gpu_tvden.backends.tables import GapSums, Splits

_SIGNAL_SCRATCH = 6


class CompiledOperations(CompiledSystems):
    #: The threads that run in step: `kTeam` in ``team.cuh``.
    team = 1

    def fill(self, grid: Grid, constant: float, out: Native) -> None:
        self._run_flat("Fill", grid, out, float(constant), out)

    def combine(
        self, grid: Grid, a: float | Native, x: Native, b: float | Native, y: Native, out: Native
    ) -> None:
        if isinstance(a, int | float):
            self._run_flat("Combine", grid, out, float(a), x, float(b), y, out)
        else:
            self._run_flat("CombineEach", grid, out, a, x, b, y, out)

    def rescale(
        self, grid: Grid, x: Native, centre: Native, scale: Native, offset: Native, out: Native
    ) -> None:
        self._run_flat("Rescale", grid, out, x, centre, scale, offset, out)

    def products(self, grid: Grid, x: Native, y: Native) -> Floats:
        return self._run_flat("Products", grid, x, x, y, totals=3)

    def extent(self, grid: Grid, x: Native) -> Floats:
        return self._run_flat("Extent", grid, x, x, totals=3)

    def clamp(self, grid: Grid, scale: Native, low: Native, high: Native, x: Native) -> None:
        self._run_flat("Clamp", grid, x, scale, low, high, x)

    def split_known(
        self, grid: Grid, x: Native, fill: Native, known: Native, out: Native
    ) -> Floats:
        return self._run_flat("SplitKnown", grid, x, x, fill, known, out, totals=2)

    def split_distance(self, grid: Grid, x: Native, y: Native, known: Native) -> Floats:
        return self._run_flat("SplitDistance", grid, x, x, y, known, totals=2)

    def roughness(self, grid: Grid, x: Native, stride: int) -> Floats:
        length = x.size // grid.images
        line = Grid(grid.images, (len(range(0, length - 1, stride)),), (1.0,))
        totals = self.launch("Roughness", x.dtype, line, pack_grid(line, 1), 1, x, length, stride)
        return as_array(per_image_columns(totals)[0] / line.shape[0])

    def multiply(self, grid: Grid, factor: Native, x: Native) -> None:
        self._run("Multiply", grid, x, factor, x)

    def add_divergence(
        self, grid: Grid, keep: float, base: Native, faces: Native, out: Native
    ) -> None:
        self._run("AddDivergence", grid, out, float(keep), base, faces, out)

    def add_gradient(self, grid: Grid, factor: Native, u: Native, faces: Native) -> None:
        self._run("AddGradient", grid, u, factor, u, faces)

    def project(self, grid: Grid, t: Native, weight: Native, isotropic: bool, p: Native) -> None:
        packed = pack_grid(grid, t.shape[2])
        self.launch("Project", t.dtype, grid, packed, 0, t, weight, int(isotropic), p)

    def duality_gap(
        self, grid: Grid, f: Native, e: Native, t: Native, weight: Native, isotropic: bool
    ) -> Floats:
        return self._run("DualityGap", grid, f, f, e, t, weight, int(isotropic), totals=5)

    def midpoint(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        t: Native,
        weight: Native,
        isotropic: bool,
        out: Native,
    ) -> None:
        self._run("Midpoint", grid, f, f, e, t, weight, int(isotropic), out)

    def general_gap(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        t: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms,
    ) -> Floats:
        return self._run("GeneralGap", grid, f, f, e, t, weight, int(isotropic), *terms, totals=5)

    def general_midpoint(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        t: Native,
        weight: Native,
        isotropic: bool,
        terms: Terms,
        out: Native,
    ) -> None:
        self._run("GeneralMidpoint", grid, f, f, e, t, weight, int(isotropic), *terms, out)

    def dual_ascent(
        self,
        grid: Grid,
        f: Native,
        e: Native,
        weight: Native,
        isotropic: bool,
        step: float,
        momentum: float,
        p: Native,
        lead: Native,
    ) -> None:
        settings = int(isotropic), float(step), float(momentum)
        self._run("DualAscent", grid, f, f, e, weight, *settings, p, lead)

    def solve_signals(
        self, grid: Grid, f: Native, scale: Floats, weight: Floats, out: Native
    ) -> Floats:
        (length,), each = grid.shape, Grid(-(-grid.images // self.team), (self.team,), (1.0,))
        scratch = self.empty((grid.images, _SIGNAL_SCRATCH * length), FLOAT64)
        sums = self.empty((grid.images, len(GapSums._fields)), FLOAT64)
        arrays = f, grid.images, self.upload(scale), self.upload(weight), scratch, sums, out
        self.launch("SolveSignal", f.dtype, each, pack_grid(each, length), 0, *arrays)
        return self.download(sums)

    def tangent_direction(
        self,
        grid: Grid,
        edges: Native,
        isotropic: bool,
        beta: Native,
        z: Native,
        before: Native,
        d: Native,
        s: Native,
    ) -> Floats:
        arguments = edges, int(isotropic), beta, z, before, d, s
        return self._run("TangentDirection", grid, s, *arguments, totals=1)[:, 0]

    def tangent_step(
        self,
        grid: Grid,
        edges: Native,
        isotropic: bool,
        alpha: Native,
        s: Native,
        d: Native,
        z: Native,
        v: Native,
    ) -> Floats:
        arguments = edges, int(isotropic), alpha, s, d, z, v
        return self._run("TangentStep", grid, s, *arguments, totals=1)[:, 0]

    def split_sides(self, grid: Grid, s: Splits, blurred_side: Native, side: Native) -> None:
        state = s.x, s.misfit, s.v, s.v_multiplier, s.d, s.p, s.q, s.q_multiplier
        name = "SplitSides" if s.order == 1 else "HessianSides"
        packed = pack_grid(grid, s.x.shape[1], reach=s.order)
        self.launch(name, s.x.dtype, grid, packed, 0, s.table, *state, blurred_side, side)

    def split_solve(
        self, grid: Grid, s: Splits, blur: Native, laplacian: Native, blurred: Native, plain: Native
    ) -> None:
        parts = blur.itemsize // laplacian.itemsize
        blur, blurred, plain = (array.view(s.x.dtype) for array in (blur, blurred, plain))
        line = Grid(grid.images, (laplacian.size,), (1.0,), grid.active)
        self._run("SplitSolve", line, s.x, s.table, blur, laplacian, parts, blurred, plain)

    def split_data(self, grid: Grid, s: Splits, blurred_move: Native, move: Native) -> None:
        inputs = s.table, s.f, s.known, blurred_move, move, s.q
        self._run_flat(
            "SplitData", grid, s.x, *inputs, s.x, s.misfit, s.v, s.v_multiplier, s.q_multiplier
        )

    def split_constraint(self, grid: Grid, s: Splits, nearest: Native) -> None:
        self._run_flat("SplitConstraint", grid, s.x, s.table, nearest, s.q, s.q_multiplier)

    def split_gradient(self, grid: Grid, s: Splits, isotropic: bool) -> None:
        name, norm = ("SplitGradient", [int(isotropic)]) if s.order == 1 else ("SplitHessian", [])
        self._run(name, grid, s.x, s.table, s.weight_map, *norm, s.x, s.d, s.p)

    def split_sums(self, grid: Grid, s: Splits, isotropic: bool) -> Floats:
        name, norm = ("SplitSums", [int(isotropic)]) if s.order == 1 else ("HessianSums", [])
        problem = s.table, s.f, s.known, s.weight_map, *norm
        return self._run(name, grid, s.x, *problem, s.x, s.misfit, s.v, s.d, totals=5)

    def convolver(self, taps: Taps) -> Filter:
        count, axes = taps.shifts.shape
        shifts = self.upload(np.pad(taps.shifts, [(0, 0), (3 - axes, 0)]).astype(np.int32))
        weights = self.upload(taps.weights)
        reach = int(np.abs(taps.shifts[:, -1]).max())

        def convolve(grid: Grid, u: Native, out: Native) -> None:
            packed = pack_grid(grid, u.shape[1], reach)
            self.launch("Convolve", u.dtype, grid, packed, 0, shifts, weights, count, u, out)

        return convolve

    def resampler(self, maps: list[AxisMap]) -> Filter:
        missing = 3 - len(maps)
        maps = [AxisMap(np.zeros((1, 1), int), np.ones((1, 1)))] * missing + maps
        count = max(axis.sources.shape[1] for axis in maps)

        def table(parts: list[HostArray], dtype: np.dtype[Any]) -> Native:
            padded, start = np.zeros((count, sum(map(len, parts))), dtype), 0
            for part in parts:
                padded[: part.shape[1], start : start + len(part)] = part.T
                start += len(part)
            return self.upload(padded)

        sources = table([axis.sources for axis in maps], np.dtype(np.int32))
        shares = cache(partial(table, [axis.shares for axis in maps]))
        counts = count, maps[-1].sources.shape[1]

        def resample(grid: Grid, u: Native, out: Native) -> None:
            arguments = sources, shares(u.dtype), *counts, *(1,) * missing, *u.shape[2:], u, out
            self.launch("Resample", u.dtype, grid, pack_grid(grid, u.shape[1], 0), 0, *arguments)

        return resample

    def halved(self, u: Native) -> Native:
        shape = tuple((n + 1) // 2 for n in u.shape[1:])
        out = self.empty((len(u), *shape), u.dtype)
        self._run_on_sets("Halve", u.dtype, out.shape, 1, *(1, 1, *u.shape[1:])[-3:], u, out)
        return out

    def _run_on_sets(
        self, name: str, dtype: np.dtype[Any], shape: tuple[int, ...], work: int, *args: Any
    ) -> None:
        """`shape` starts with the sets. The values that one pixel reads stand as its channels."""
        grid = Grid(shape[0], shape[1:], (1.0,) * (len(shape) - 1))
        self.launch(name, dtype, grid, pack_grid(grid, work, reach=0), 0, *args)

    def compare_slices(self, values: Native) -> tuple[Native, Floats]:
        images, channels, *shape = values.shape
        sides = (1, 1, *shape)[-3:]
        line = Grid(images, (sum(sides),), (1.0,))
        flags = self.empty((images, sum(sides)), np.dtype(np.int32))
        arguments = values, channels, *sides, flags
        packed = pack_grid(line, 1, reach=0)
        totals = self.launch("CompareSlices", values.dtype, line, packed, 1, *arguments)
        return flags[:, 3 - len(shape) :], totals[:, 0]

    def block_features(self, views: list[View], known: Native, placement: Native) -> BlockFeatures:
        (planes, rows, _, width), count, run = known.shape, len(views), self._run_on_sets
        gathered = self.empty((planes, rows, count * blocks.VALUES, width), FLOAT32)
        extents = self.empty((planes, rows, 2 * count, width), FLOAT64)
        features = self.empty((planes, rows, blocks.feature_count(count), width), FLOAT32)
        summary, each_block = self.empty((planes, 3), FLOAT64), (planes, rows, 1, width)
        arguments: tuple[Any, ...]
        for index, (values, offsets, less_next) in enumerate(views):
            sizes = math.prod(values.shape[1:]), math.prod(values.shape[3:]), values.shape[2]
            arguments = values, *sizes, offsets, int(less_next), index, count, gathered, extents
            run("GatherBlocks", values.dtype, each_block, blocks.VALUES, *arguments)
        cosines = self.upload(blocks.cosines(blocks.SIDE).astype(FLOAT32))
        each_view = planes, rows, count, width
        run("DescribeBlocks", FLOAT32, each_view, blocks.VALUES, cosines, gathered, features)
        arguments = features, extents, known, rows, count, summary
        of_thread = -(-rows * width // self.team) * blocks.VALUES
        run("SummariseBlocks", FLOAT32, (planes, self.team), of_thread, *arguments)
        arguments = extents, summary, known, placement, count, features
        run("RelateBlocks", FLOAT32, each_block, blocks.VALUES, *arguments)
        return BlockFeatures(features, extents, summary)

    def dense(
        self, x: Native, weights: Native, bias: Native, rectify: bool, add_to: Native | None = None
    ) -> Native:
        (sets, rows, inputs, width), outputs = x.shape, weights.shape[1]
        out = self.empty((sets, rows, outputs, width), FLOAT32) if add_to is None else add_to
        options = outputs * (bias.ndim > 1), int(rectify), int(add_to is not None)
        shape = sets, rows, outputs // 8, width
        self._run_on_sets("Dense", FLOAT32, shape, inputs, x, weights, bias, *options, out)
        return out

    def softmax(self, scores: Native, prior: Native) -> tuple[Native, Native]:
        sets, rows, _, width = scores.shape
        shares = self.empty((sets, rows, HEADS, width), FLOAT32)
        means = self.empty((sets, HEADS), FLOAT32)
        arguments = scores, prior, rows, width, shares, means
        shape, of_thread = (sets, HEADS * self.team), 8 * -(-rows * width // self.team)
        self._run_on_sets("Softmax", FLOAT32, shape, of_thread, *arguments)
        return shares, means

    def pool(self, x: Native, shares: Native) -> Native:
        sets, rows, features, width = x.shape
        out = self.empty((sets, 1, HEADS * features, 1), FLOAT32)
        arguments = x, shares, rows, width, out
        self._run_on_sets("Pool", FLOAT32, (sets, features), rows * width, *arguments)
        return out

    def filter_bank(self, bank: FilterBank, x: Native) -> Native:
        (images, samples, others), groups, taps = x.shape, len(bank.starts), bank.weights.shape[1]
        out = self.empty((images, others, bank.outputs), x.dtype)
        tables = map(self.upload, (bank.starts, bank.places, bank.weights.astype(x.dtype)))
        arguments = *tables, len(bank.weights), samples, bank.outputs, x, out
        self._run_on_sets("FilterBank", x.dtype, (images, groups, others), taps, *arguments)
        return out

    def wiener_residual(
        self, data: Native, pilot: Native, noise: BlockNoise, shares: Native
    ) -> Native:
        images, tiles, channels, *shape = data.shape
        depth, height = (1, 1, *noise.strengths.shape[1:-1])[-2:]
        out = self.empty(data.shape, data.dtype)
        arguments = data, pilot, *noise, shares, tiles, depth, height, out
        grid = images * tiles, *shape
        self._run_on_sets("WienerResidual", data.dtype, grid, channels, *arguments)
        return out

    def total_variation(self, grid: Grid, u: Native, beta: Native, isotropic: bool) -> Floats:
        return self._run("TotalVariation", grid, u, u, beta, int(isotropic), totals=1)[:, 0]
