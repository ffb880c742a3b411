"""Comparing every primitive of a back end with NumPy's, on random inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import FLOAT32, FLOAT64, HostArray, Native
from gpu_tvden.backends.blocks import PER_ROW, SIDE, View
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.backends.records import (
    BLACK,
    RED,
    AxisMap,
    BlockNoise,
    FilterBank,
    Grid,
    Linearised,
    LossCode,
    Move,
    System,
    Taps,
    Terms,
    most_colours,
    widest_bell,
)
from gpu_tvden.backends.reference import NumpyBackend
from gpu_tvden.backends.sparse import SparseMatrices, SparseRows
from gpu_tvden.backends.tables import NEVER, Splits

#: The largest difference allowed, relative to the largest value, by the size of a value.
LIMITS = {4: 1e-4, 8: 1e-11}
SHAPES = ((1800,), (27, 59), (35, 26, 27))
#: On a GPU the fused step cuts these into tiles, and has a variant for rows of whole patches.
TILED_SHAPES = ((66, 68), (67, 69), (6, 45, 52))


class Inputs:
    """The same random arrays on any back end. It remembers them, so that they can be compared."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], channels: int, dtype: np.dtype[Any]
    ) -> None:
        self.backend, self.channels, self.dtype = backend, channels, dtype
        self.grid = Grid(2, shape, (1.5, 1.25, 1.0)[-len(shape) :])
        self.rng, self.arrays = np.random.default_rng(7), list[Native]()

    def keep(self, host: HostArray) -> Native:
        self.arrays.append(self.backend.upload(host.astype(self.dtype)))
        return self.arrays[-1]

    def values(self) -> Native:
        return self.keep(self.rng.standard_normal((2, self.channels, *self.grid.shape)))

    def shared(self) -> Native:
        return self.keep(self.rng.random((2, *self.grid.shape)))

    def _bordered(self, host: HostArray) -> Native:
        for i in range(axes := len(self.grid.shape)):
            np.moveaxis(host[:, i], i - axes, 0)[-1] = 0
        return self.keep(host)

    def faces(self) -> Native:
        return self._bordered(self.rng.standard_normal(self.grid.faces(self.channels)))

    def coefficients(self) -> Native:
        return self._bordered(self.rng.random(self.grid.coefficients()))

    def system(self) -> System:
        return System(self.coefficients(), 0.7)

    def _sums(self, count: int) -> Native:
        self.arrays.append(self.backend.upload(np.zeros((2, count))))
        return self.arrays[-1]

    def one_sum(self) -> Native:
        return self._sums(1)

    def two_sums(self) -> Native:
        return self._sums(2)

    def linearised(self) -> Linearised:
        return Linearised(self.values(), self.coefficients(), self.two_sums())

    def bell(self) -> Native:
        weights = self.rng.random(widest_bell(len(self.grid.shape)) + 1)
        return self.keep(weights / (2 * weights.sum() - weights[0]))

    def counts(self) -> Native:
        return self.keep(self.rng.poisson(2, (2, self.channels, *self.grid.shape)))

    def terms(self, loss: LossCode = LossCode.SQUARED) -> Terms:
        """With missing pixels, and pixels whose weight is 0."""
        known = self.keep(self.rng.random((2, self.channels, *self.grid.shape)) > 0.2)
        weights = self.keep(self.rng.uniform(-0.2, 1.5, (2, *self.grid.shape)).clip(0))
        return Terms(known, weights, self.keep(np.array([[loss, 1, 0.5, 7], [loss, 2, 0.25, 2]])))

    def each(self) -> Native:
        return self.backend.upload(self.rng.uniform(0.5, 1.5, 2))

    def ceiling(self) -> Native:
        return self.backend.upload(np.array([1.5, 2.0]))

    def make(self, word: Any) -> Any:
        return getattr(self, word)() if isinstance(word, str) else word


Case = Callable[[Inputs], Any]


def _call(primitive: str, *words: Any) -> Case:
    """Call a primitive, with an array of the named shape for each string."""
    return lambda x: getattr(x.backend, primitive)(x.grid, *map(x.make, words))


def _bregman(
    isotropic: bool, warm: bool = False, loss: LossCode | None = None, corrects: bool = True
) -> Case:
    def case(x: Inputs) -> Any:
        scale, weight = np.array([2.0, 0.5]), np.array([0.6, 0.9])
        f, terms = (x.values(), None) if loss is None else (x.counts(), x.terms(loss))
        state = x.backend.bregman(x.grid, f, scale, weight, isotropic, terms)
        state.start(0.5)
        # Only the squared loss on two or three axes has the correction.
        soon = 1 if corrects and len(x.grid.shape) > 1 else 2 * NEVER
        late = 99 * soon
        if warm:
            state.put(0, x.values())
            state.put(1, x.faces()[:, 0].copy())
            state.advance(np.array([[3, 1, 1, 0.25, 0, late], [2, 1, 1.5, 0.5, 0, late]]))
            state.advance(np.array([[3, 1, 9, 2, 1, soon - 1], [4, 3, 4, 1, 0.5, 2 * soon]]))
        totals = state.advance(np.array([[2, 1.5, 2, 0.25, 0.5, soon - 1], [0, 1, 1, 0, 0, soon]]))
        if warm:
            x.arrays += state.pair(tuple(slice(n // 3, n) for n in x.grid.shape))
        if terms is not None:
            x.arrays.append(state.change())
        x.arrays.append(state.finish(np.array([-1.0, -9.0]), np.array([9.0, 1.0])))
        if warm:
            state.reload(x.values(), weight[::-1].copy(), terms, 0.75)
            totals = state.advance(
                np.array([[2, 0.75, 1, 0.25, 0, late], [2, 0.75, 1, 0.25, 0, soon]])
            )
        return totals[:1]

    return case


def _deblurring(isotropic: bool, loss: LossCode) -> Case:
    def case(x: Inputs) -> Any:
        backend, grid, nu = x.backend, x.grid, 0.3 * (loss != LossCode.ABSOLUTE)
        rows = [[loss, 1, -0.5, 1, 0.4, 0.2, 1.5, nu, 1.8], [loss, 1, 0, 2, 0.7, 3, 0.5, 2 * nu, 1]]
        known, weights, _ = x.terms()
        fields = {
            name: x.values() for name in ("x", "misfit", "v", "v_multiplier", "q", "q_multiplier")
        }
        fields |= {"d": x.faces(), "p": x.faces(), "f": x.keep(x.rng.uniform(5, 9, known.shape))}
        s = Splits(table=x.keep(np.array(rows)), known=known, weight_map=weights, **fields)
        backend.split_sides(grid, s, x.values(), x.values())
        for dtype in x.dtype, np.result_type(x.dtype, np.complex64):
            host = x.rng.standard_normal((5, *s.x.shape[1:], 2)).astype(x.dtype).view(dtype)
            spectra: Native = backend.upload(host[..., 0])
            laplacian = x.keep(x.rng.random(grid.shape) + 0.1)
            backend.split_solve(grid, s, spectra[0], laplacian, spectra[1:3], spectra[3:])
            x.arrays.append(spectra)
        backend.split_gradient(grid, s, isotropic)
        backend.split_data(grid, s, x.values(), x.values())
        backend.split_constraint(grid, s, x.values())
        return backend.split_sums(grid, s, isotropic)

    return case


def _deconvolution(x: Inputs) -> Any:
    """The steps that the Hessian changes. They take one channel."""
    backend, grid, axes = x.backend, x.grid, len(x.grid.shape)

    def values(*entries: int) -> Native:
        return x.keep(x.rng.standard_normal((2, *entries, 1, *grid.shape)))

    rows = [[LossCode.POISSON, 1, 0, 9, weight, 0.2, 1.5, 0.3, 1.8] for weight in (0.4, 9)]
    names = "x", "misfit", "v", "v_multiplier", "q", "q_multiplier"
    fields = {name: values() for name in names}
    fields |= {name: values(axes * (axes + 1) // 2) for name in ("d", "p")}
    fields["f"] = x.keep(x.rng.uniform(6, 9, fields["x"].shape))
    fields["known"] = x.keep(x.rng.random(fields["x"].shape) > 0.2)
    s = Splits(table=x.keep(np.array(rows)), weight_map=x.shared(), order=2, **fields)
    backend.split_sides(grid, s, values(), values())
    backend.split_gradient(grid, s, True)
    return backend.split_sums(grid, s, True)


def _signals(x: Inputs) -> Any:
    f, out = (x.keep(x.rng.standard_normal((2, 1, 700)).cumsum(axis=2)) for _ in range(2))
    line = Grid(2, (700,), (1.0,))
    return x.backend.solve_signals(line, f, np.array([2.0, 0.125]), np.array([0.6, 0.9]), out)[
        :, 2:
    ]


def _convolve(x: Inputs) -> None:
    taps = Taps(x.rng.integers(-3, 4, (5, len(x.grid.shape))), x.rng.random(5))
    x.backend.convolver(taps)(x.grid, x.values(), x.values())


def _resample(x: Inputs) -> None:
    maps = [AxisMap(x.rng.integers(0, n + 1, (n, 2)), x.rng.random((n, 2))) for n in x.grid.shape]
    larger = x.keep(x.rng.random((2, x.channels, *(n + 1 for n in x.grid.shape))))
    x.backend.resampler(maps)(x.grid, larger, x.values())


def _halved(x: Inputs) -> None:
    x.arrays.append(x.backend.halved(x.shared()))


def _sparse(x: Inputs) -> None:
    """Row i has entries in columns i and i + 1. The second image has fewer rows in each part."""
    upload, count = x.backend.upload, 300
    rows = np.argsort(np.arange(count + 1) % 2, kind="stable")
    rows = np.tile(np.append(rows[rows < count], 0), (2, 1)).astype(np.int32)
    columns = np.stack([rows, rows + 1], axis=-1).reshape(2, -1)
    starts = np.tile(2 * np.arange(count + 1, dtype=np.int32), (2, 1))
    matrices = SparseMatrices(
        starts=upload(starts),
        columns=upload(columns),
        entries=x.keep(x.rng.random(columns.shape)),
        targets=upload(rows),
        scales=x.keep(x.rng.random(rows.shape)),
        bounds=upload(np.array([[0, 150, 300], [20, 150, 200]], np.int32)),
        room=upload(np.array([3, count + 1, 2 * count + 2], np.int32)),
    )
    u, rhs, out = (x.keep(x.rng.random((2, x.channels, count + 1))) for _ in range(3))
    x.backend.sparse_relax(x.grid, SparseRows(matrices, 1, 2, 150), rhs, u)
    x.backend.sparse_product(x.grid, SparseRows(matrices, 0, 2, 300), -1.0, u, rhs, out)
    x.backend.sparse_product(x.grid, SparseRows(matrices, 0, 1, 150), 1.0, u, None, rhs)


def _relax(x: Inputs) -> None:
    most = most_colours(len(x.grid.shape))
    for colours in (BLACK,), ((RED, BLACK) * 2)[:most]:
        for start in None, x.values():
            x.backend.relax(x.grid, x.system(), x.values(), start, colours, x.values())
            move = Move(x.values(), x.values(), 0.7, None if start is None else x.shared())
            x.backend.relax(x.grid, x.system(), x.values(), start, colours, move)


def _coarsen_coefficients(x: Inputs) -> None:
    coarse = x.grid._replace(shape=tuple((n + 1) // 2 for n in x.grid.shape))
    out = x.keep(np.ones(coarse.coefficients()))
    x.backend.coarsen_coefficients(coarse, 0.3, x.coefficients(), out)


def _program(x: Inputs) -> None:
    """Call by call, and recorded. Only the image that gets worse takes the last step."""
    backend, grid = x.backend, x.grid
    u, rhs, system = x.values(), x.values(), x.system()
    model, before, after = (x.each(), x.each(), True, 1.0), x.linearised(), x.linearised()
    everyone, worse = (backend.upload(np.ones(2, np.uint8)) for _ in range(2))
    factors = backend.upload(np.array([0.1, 9.0])), backend.upload(np.zeros(2))
    assert before.sums is not None and after.sums is not None
    energies = before.sums, after.sums

    def work() -> None:
        backend.linearise_tv(grid, u, rhs, *model, before)
        backend.combine(grid, factors[0], u, factors[1], u, u)
        backend.linearise_tv(grid, u, rhs, *model, after)
        backend.mark_worse(everyone, *energies, 0.0, x.dtype, worse)
        backend.relax(grid.only(worse), system, rhs, None, (RED, BLACK), u)

    work()
    backend.combine(grid, 1.0, rhs, 0.0, rhs, u)
    backend.record(work)()
    x.arrays.append(worse)


def _transforms(x: Inputs) -> None:
    x.arrays.append(x.backend.fft(x.values()))
    x.arrays.append(x.backend.inverse_fft(x.arrays[-1].copy(), x.grid.shape))
    x.arrays += [x.backend.dct(x.values(), inverse) for inverse in (False, True)]


def _slices(x: Inputs) -> Any:
    """With repeated and constant slices, NaN, and a slice that differs only in its last value."""
    host = x.rng.standard_normal((2, x.channels, *x.grid.shape))
    for axis in range(2, host.ndim):
        slices = np.moveaxis(host[1], axis - 1, 0)
        slices[7:10] = slices[min(6, len(slices) - 1)]
        slices[:2], slices[-1] = np.nan, 3
    host.flat[-1] = 4
    flags, totals = x.backend.compare_slices(x.backend.upload(host.astype(x.dtype)))
    x.arrays.append(flags.copy())
    return totals


def _block_features(x: Inputs) -> None:
    """With a flat block, and one that is missing."""
    backend, size, rows = x.backend, math.prod(x.grid.shape), 2
    values = x.values().reshape(2, 1, x.channels, *x.grid.shape)
    host = x.rng.integers(0, size // 2, (rows * PER_ROW, 2, SIDE), np.int32)
    host[3] = 0
    offsets = backend.upload(host)
    known = x.rng.random((2 * x.channels, rows, 1, PER_ROW), np.float32)
    known[..., 5] = 0
    views = [View(values, offsets, False), View(values, offsets, x.channels > 1)]
    placement = backend.upload(x.rng.random((rows, 5, PER_ROW), np.float32))
    x.arrays += backend.block_features(views, backend.upload(known), placement)


def _network(x: Inputs) -> None:
    def drawn(*shape: int) -> Native:
        return x.backend.upload(x.rng.random(shape, np.float32) - np.float32(0.3))

    for rows, width in (3, PER_ROW), (x.channels, 1):
        state = x.backend.dense(drawn(2, rows, 5, width), drawn(5, 16), drawn(16), rectify=True)
        x.backend.dense(drawn(2, rows, 7, width), drawn(7, 16), drawn(2, 1, 16, 1), False, state)
        prior = x.backend.upload(x.rng.integers(0, 3, (2, rows, 1, width)).astype(np.float32))
        shares, means = x.backend.softmax(drawn(2, rows, 8, width), prior)
        x.arrays += [state, shares, means, x.backend.pool(state, shares)]


def _wiener(x: Inputs) -> None:
    def drawn(*shape: int) -> Native:
        return x.keep(x.rng.random(shape))

    for others in 1, 37:
        starts, places = (x.rng.integers(0, 9, size, np.int32) for size in (5, 14))
        bank = FilterBank(starts, places, x.rng.random((2, 6, 8)), 35)
        x.arrays.append(x.backend.filter_bank(bank, drawn(2, 9, others)))
    axes = len(x.grid.shape)
    block, blocks, whole = (shape[-axes:] for shape in ((2, 3, 37), (3, 2, 37), (6, 6, 37)))
    level, data, pilot = (drawn(2, 3, x.channels, *shape) for shape in (blocks, whole, whole))
    noise = BlockNoise(level, drawn(2, 1, x.channels, *block), drawn(3, *block))
    x.arrays.append(x.backend.wiener_residual(data, pilot, noise, drawn(2, x.channels, 3)))


def _not_finite(x: Inputs) -> Any:
    host = x.rng.standard_normal((2, x.channels, *x.grid.shape)).astype(x.dtype)
    host.flat[::4], host.flat[6::8] = np.nan, np.inf
    values = x.backend.upload(host)
    totals = x.backend.split_known(x.grid, values, x.each(), x.values(), x.values())
    return np.hstack([totals, x.backend.extent(x.grid, values)])


def _masked(x: Inputs) -> None:
    grid = x.grid.only(x.backend.upload(np.array([0, 1], np.uint8)))
    x.backend.add_divergence(grid, 1.0, x.values(), x.faces(), x.values())


def _boxed_gap(x: Inputs) -> Any:
    grid = x.grid._replace(box=tuple(slice(n // 3, n - n // 4) for n in x.grid.shape))
    return x.backend.duality_gap(grid, x.values(), x.values(), x.faces(), x.each(), True)


def cases(axes: int) -> dict[str, Case]:
    V, F, S, L, E = "values", "faces", "shared", "coefficients", "each"
    calls: dict[str, tuple[Any, ...]] = {
        "fill": (0.5, V),
        "combine": (0.5, F, -2.0, F, F),
        "combine per image": (E, V, E, V, V),
        "rescale": (V, E, E, E, V),
        "products": (S, S),
        "split_distance": (V, V, V),
        "extent": (V,),
        "clamp": (E, E, "ceiling", V),
        "roughness": (V, 3),
        "multiply": (S, V),
        "add_divergence": (0.5, V, F, V),
        "add_gradient": (E, V, F),
        "residual": ("system", V, V, V, "two_sums"),
        "divide_by_diagonal": ("system", V, V, "one_sum"),
        "add_to_coefficients": (E, -0.1, L),
        "linearise_diffusion": (V, V, E, E, V, "bell", "linearised"),
    }
    found: dict[str, Case] = {}
    for label, flag in ("isotropic", True), ("anisotropic", False):
        found[f"bregman {label}"] = _bregman(flag)
        found[f"bregman {label}, warm"] = _bregman(flag, warm=True)
        found[f"bregman {label}, warm with a map"] = _bregman(
            flag, warm=True, loss=LossCode.SQUARED
        )
        found[f"bregman {label}, warm with bounds"] = _bregman(flag, True, LossCode.SQUARED, False)
        for loss in LossCode:
            found[f"{loss.name.lower()} loss {label}"] = _bregman(flag, loss=loss, corrects=False)
            found[f"deblurring {loss.name.lower()} {label}"] = _deblurring(flag, loss)
        calls[f"tangent_direction {label}"] = F, flag, E, F, F, F, V
        calls[f"tangent_step {label}"] = F, flag, E, V, F, F, V
        calls[f"general_gap {label}"] = V, V, F, E, flag, "terms"
        calls[f"general_midpoint {label}"] = V, V, F, E, flag, "terms", V
        calls[f"project {label}"] = F, E, flag, F
        calls[f"duality_gap {label}"] = V, V, F, E, flag
        calls[f"midpoint {label}"] = V, V, F, E, flag, V
        calls[f"dual_ascent {label}"] = V, V, E, flag, 0.1, 0.5, F, F
        calls[f"linearise_tv {label}"] = V, V, E, E, flag, 0.7, "linearised"
        calls[f"total_variation {label}"] = V, E, flag
    if axes == 2:
        for label, flag in ("minmod", True), ("central", False):
            calls[f"linearise_curvature {label}"] = V, V, E, E, E, flag, "linearised"
    found |= {name: _call(name.split()[0], *words) for name, words in calls.items()}
    others: tuple[Case, ...] = (
        _deconvolution,
        _signals,
        _convolve,
        _resample,
        _halved,
        _sparse,
        _transforms,
        _not_finite,
        _masked,
        _boxed_gap,
    )
    others += _relax, _coarsen_coefficients, _program
    others += _slices, _block_features, _network, _wiener
    return found | {case.__name__[1:]: case for case in others}


def difference(
    backend: Backend, name: str, shape: tuple[int, ...], channels: int, dtype: np.dtype[Any]
) -> float:
    """The largest relative difference from NumPy in anything that a case touches."""
    results = []
    for each in backend, NumpyBackend():
        with each.activate():
            inputs = Inputs(each, shape, channels, dtype)
            if "curvature" in name:  # its cells are square
                inputs.grid = inputs.grid._replace(spacing=(1.25, 1.25))
            totals = cases(len(shape))[name](inputs)
            arrays = [each.download(array) for array in inputs.arrays]
        results.append(arrays + ([] if totals is None else list(np.atleast_2d(totals.T))))
    worst = max(
        np.nan_to_num(np.abs(ours - theirs).max(), nan=np.inf) / max(np.abs(theirs).max(), 1)
        for ours, theirs in zip(*results, strict=True)
    )
    return float(worst)


def limit(name: str, dtype: np.dtype[Any]) -> float:
    """The noise network works in float32, whatever the image's type."""
    return LIMITS[4 if name in ("block_features", "network") else dtype.itemsize]


def compare_all(backend: Backend) -> dict[str, str]:
    """A verdict on each case, over shapes, channel counts and types. Failures start with FAILED."""
    verdicts = {}
    for name in cases(2):
        shapes = [shape for shape in SHAPES if name in cases(len(shape))]
        sizes = list(product(shapes, (1, 2)))
        if name.startswith("bregman"):
            sizes += product(TILED_SHAPES, (1, 3, 5))
        try:
            single, double = (
                max(difference(backend, name, *size, dtype) for size in sizes)
                for dtype in (FLOAT32, FLOAT64)
            )
        except Exception as error:
            verdicts[name] = f"FAILED  {type(error).__name__}: {error}"
        else:
            is_right = single <= limit(name, FLOAT32) and double <= limit(name, FLOAT64)
            state = "ok    " if is_right else "FAILED"
            verdicts[name] = f"{state}  float32 {single:.0e}  float64 {double:.0e}"
    return verdicts
