"""The primitives that models and solvers are written against.

Arrays are contiguous, live on the back end, and have one of four shapes:

values        ``(image, channel, *space)``
faces         ``(image, axis, channel, *space)``
shared        ``(image, *space)``
coefficients  ``(image, axis, *space)``

Entry ``x`` of faces and coefficients lies between pixels ``x`` and ``x + 1``, and is 0 at the end.
Per-image parameters are float64 arrays on the back end. Results go to preallocated arrays, which
come last. Only a primitive that returns a host array waits for the device.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, Protocol

from numpy import dtype as DType

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Array, Box, Floats, HostArray
from gpu_tvden.backends.blocks import BlockFeatures, View
from gpu_tvden.backends.records import (
    AxisMap,
    BlockNoise,
    FilterBank,
    Grid,
    Limits,
    Linearised,
    Move,
    OnBoth,
    Program,
    System,
    Taps,
    Terms,
)
from gpu_tvden.backends.sparse import SetUp, SparseRows
from gpu_tvden.backends.tables import Splits


class Filter(Protocol):
    def __call__(self, grid: Grid, u: Array, out: Array) -> None: ...


class BregmanState(Protocol):
    """Split Bregman with red-black sweeps on ``f * scale``, in the back end's own layout."""

    def start(self, rho: float) -> None:
        """Set ``t = rho Df``, before anything else. A new state has ``e = t = 0``."""

    def put(self, component: int, values: Array) -> None:
        """Set the scaled ``e`` (component 0), or ``t`` along the axis ``component - 1``."""

    def advance(self, plans: Floats, is_rough: PerImage = False, limits: Limits = None) -> Floats:
        """Take each image's steps, and return its `Backend.duality_gap`.

        The columns of `plans` are those of `tables.Plan`. An image that `is_rough` allows quicker
        steps, which round relative to ``f + e`` and project within `ROUGH_PROJECTION`. The gap is
        as sure either way. `limits` tell that `finish` may come next, with these arguments, so a
        back end may prepare its result on the way.
        """

    def change(self) -> Array:
        """Return a copy of the scaled ``e``."""

    def pair(self, box: Box) -> tuple[Array, Array]:
        """Return copies of the scaled ``e`` and ``t`` inside `box`."""

    def finish(self, low: Floats, high: Floats) -> Array:
        """The `Backend.midpoint` in the units of ``f``, within limits. That spends ``f``."""

    def reload(self, f: Array, weight: Floats, terms: Terms | None, rho: float) -> None:
        """Go on with another image at the same scale, from ``t = project(t) + rho D(f + e)``."""


class Staging(Protocol):
    """Prepares a GPU's copies in the solver's thread. Another thread can then make them."""

    device: int

    def sender(self, sizes: list[int]) -> Callable[[list[HostArray]], list[Array]]:
        """For arrays of at most so many bytes. They keep their type, and their order in memory."""

    def fetcher(self, array: Array) -> Callable[[], HostArray]:
        """What a thread has fetched is valid until it fetches again."""


class Memory(Protocol):
    """Where a back end's arrays live."""

    #: Chunks with more values than this gain no speed.
    chunk_values: int
    #: A batch that has to cross a bus is cut into chunks of no fewer values, so that they overlap.
    least_chunk_values: int
    #: How many chunks can be on their way in, and how many on their way out, during a solve.
    lanes: int
    #: Whether a step in float64 can take several times as long as one in float32.
    is_slow_in_float64: bool
    #: The taut string is serial. A longer signal than this is solved sooner by iterating.
    longest_signal: float
    #: How many of the host's threads a solve may use.
    threads: int

    def activate(self) -> AbstractContextManager[object]:
        """Make this the calling thread's device, within a ``with`` block."""

    def place(self) -> Hashable:
        """Work can go on with arrays that were made under the same value of this."""

    def free_bytes(self) -> int: ...
    def release(self) -> None:
        """Give back the memory that is held for reuse."""

    def staging(self) -> Staging | None: ...
    def empty(self, shape: tuple[int, ...], dtype: DType[Any]) -> Array: ...
    def zeros(self, shape: tuple[int, ...], dtype: DType[Any]) -> Array: ...
    def upload(self, host: HostArray) -> Array: ...
    def download(self, array: Array) -> HostArray: ...
    def adopt(self, array: Array) -> Array:
        """An array from the host or from this back end, on this back end."""

    def in_pairs(self, like: Array) -> AbstractContextManager[OnBoth]:
        """The quickest way to transform two arrays of this size, within a ``with`` block."""

    def dct(self, u: Array, inverse: bool = False) -> Array:
        """The orthonormal DCT-II of values, over the spatial axes."""

    def fft(self, u: Array) -> Array:
        """The real FFT of values, over the spatial axes."""

    def inverse_fft(self, spectrum: Array, shape: tuple[int, ...]) -> Array:
        """Undo `fft`. This may overwrite `spectrum`."""


class Primitives(Memory, Protocol):
    """The operations that keep no state of a solve."""

    name: str

    def overhead(self, shape: tuple[int, ...]) -> float:
        """Bytes really used per byte of a solver's arrays: padding, temporaries and buffers."""

    def record(self, work: Callable[[], object]) -> Program:
        """Return a quicker way to call `work` many times. Recording does not yet run it.

        `work` must call the same primitives each time, and do nothing else. None may wait. Their
        grids must have the same images, and can differ in `Grid.active`, which is read as they run.
        """

    def mark_worse(
        self, among: Array, before: Array, after: Array, margin: float, dtype: Any, out: Array
    ) -> None:
        """Flag the images `among` whose energy is over ``1 + margin`` times the one before, or NaN.

        The flags are as `Grid.active`, and the others are `Linearised.sums` of values of `dtype`.
        """

    # Element-wise, on arrays of any of the four shapes.

    def fill(self, grid: Grid, constant: float, out: Array) -> None: ...
    def combine(
        self, grid: Grid, a: float | Array, x: Array, b: float | Array, y: Array, out: Array
    ) -> None:
        """``out = a x + b y``, where `a` and `b` are both numbers or both per image."""

    def rescale(
        self, grid: Grid, x: Array, centre: Array, scale: Array, offset: Array, out: Array
    ) -> None:
        """``out = (x - centre) scale + offset``."""

    def products(self, grid: Grid, x: Array, y: Array) -> Floats:
        """Per image, as `tables.Products`: the sums of ``x y``, ``x`` and ``(x - y)**2``."""

    def extent(self, grid: Grid, x: Array) -> Floats:
        """Per image, as `tables.Extremes`. With no finite value, the first two are far below 0."""

    def clamp(self, grid: Grid, scale: Array, low: Array, high: Array, x: Array) -> None:
        """``x = clip(scale x, low, high)``."""

    def split_known(self, grid: Grid, x: Array, fill: Array, known: Array, out: Array) -> Floats:
        """Mark the finite values by 1, and fill the others. Per image: their count and sum."""

    def split_distance(self, grid: Grid, x: Array, y: Array, known: Array) -> Floats:
        """Per image: the sum of ``(known (x - y))**2``, and what that leaves of ``(x - y)**2``."""

    def roughness(self, grid: Grid, x: Array, stride: int) -> Floats:
        """Per image: the mean of ``|x[i + 1] - x[i]|``, for every `stride`-th i in memory."""

    # Differences, and total variation through its dual.

    def multiply(self, grid: Grid, factor: Array, x: Array) -> None:
        """Multiply values by a shared factor, in place."""

    def add_divergence(
        self, grid: Grid, keep: float, base: Array, faces: Array, out: Array
    ) -> None:
        """``out = keep base + div faces``."""

    def add_gradient(self, grid: Grid, factor: Array, u: Array, faces: Array) -> None:
        """``faces += factor D u``."""

    def project(self, grid: Grid, t: Array, weight: Array, isotropic: bool, p: Array) -> None:
        """Project faces onto the ball of radius `weight`."""

    def duality_gap(
        self, grid: Grid, f: Array, e: Array, t: Array, weight: Array, isotropic: bool
    ) -> Floats:
        """Per image: the `tables.GapSums`, with ``p = project(t)``."""

    def midpoint(
        self, grid: Grid, f: Array, e: Array, t: Array, weight: Array, isotropic: bool, out: Array
    ) -> None:
        """``out = f + (e + div project(t)) / 2``."""

    def general_gap(
        self, grid: Grid, f: Array, e: Array, t: Array, weight: Array, isotropic: bool, terms: Terms
    ) -> Floats:
        """`duality_gap` for any data term, as ``terms.cuh`` defines it."""

    def general_midpoint(
        self,
        grid: Grid,
        f: Array,
        e: Array,
        t: Array,
        weight: Array,
        isotropic: bool,
        terms: Terms,
        out: Array,
    ) -> None:
        """The image that `general_gap` vouches for."""

    def dual_ascent(
        self,
        grid: Grid,
        f: Array,
        e: Array,
        weight: Array,
        isotropic: bool,
        step: float,
        momentum: float,
        p: Array,
        lead: Array,
    ) -> None:
        """``p = project(lead + step D(f + e))``, and `lead` goes on past it by `momentum`."""

    def solve_signals(
        self, grid: Grid, f: Array, scale: Floats, weight: Floats, out: Array
    ) -> Floats:
        """The exact answer for one axis, one channel and a spacing of 1. `weight` is scaled.

        It returns the `tables.GapSums` of ``out * scale`` itself, from before its rounding.
        """

    # The derivative of TV denoising, as ``tangent.cuh`` defines it.

    def tangent_direction(
        self,
        grid: Grid,
        edges: Array,
        isotropic: bool,
        beta: Array,
        z: Array,
        before: Array,
        d: Array,
        s: Array,
    ) -> Floats:
        """``d = z + beta before`` and ``s = div d``. Per image: the curvature along `d`."""

    def tangent_step(
        self,
        grid: Grid,
        edges: Array,
        isotropic: bool,
        alpha: Array,
        s: Array,
        d: Array,
        z: Array,
        v: Array,
    ) -> Floats:
        """Move `v` and `z` along `d`. Per image: the residual times `z`."""

    # Deblurring by splitting. A step is the first five, as ``deblurring.cuh`` defines them.

    def split_sides(self, grid: Grid, s: Splits, blurred_side: Array, side: Array) -> None: ...
    def split_solve(
        self, grid: Grid, s: Splits, blur: Array, laplacian: Array, blurred: Array, plain: Array
    ) -> None:
        """On transforms. `blur` is (channel, *frequencies), and `laplacian` is (*frequencies)."""

    def split_data(self, grid: Grid, s: Splits, blurred_move: Array, move: Array) -> None: ...
    def split_constraint(self, grid: Grid, s: Splits, nearest: Array) -> None: ...
    def split_gradient(self, grid: Grid, s: Splits, isotropic: bool) -> None: ...
    def split_sums(self, grid: Grid, s: Splits, isotropic: bool) -> Floats:
        """Per image: the `tables.SplitSums`."""

    # Linear systems.

    def residual(
        self,
        grid: Grid,
        system: System,
        rhs: Array,
        u: Array,
        out: Array,
        sums: Array | None = None,
    ) -> None:
        """``out = rhs - A u``. `sums` gets each image's sums of ``out**2`` and of ``rhs**2``."""

    def divide_by_diagonal(
        self, grid: Grid, system: System, r: Array, out: Array, sums: Array
    ) -> None:
        """``out = r / diag(A)``. `sums` gets each image's sum of ``out**2``."""

    def relax(
        self,
        grid: Grid,
        system: System,
        rhs: Array,
        start: Array | None,
        colours: tuple[int, ...],
        out: Array | Move,
    ) -> None:
        """Gauss-Seidel on up to `most_colours` alternating colours, from `start` or from 0.

        The result goes to an array other than `start`, or is the step of a `Move`.
        """

    def add_to_coefficients(
        self, grid: Grid, constant: Array, offset: float, coefficients: Array
    ) -> None:
        """Add ``constant / spacing**2 + offset`` on the faces that exist."""

    def coarsen_coefficients(self, grid: Grid, factor: float, fine: Array, out: Array) -> None:
        """For cells of two pixels a side: `factor` times the mean of those that cross each face."""

    # Algebraic multigrid. Its vectors are (image, channel, unknown).

    def aggregator(self) -> SetUp | None:
        """Return a compiled set-up by smoothed aggregation, if there is one. It frees the GIL."""

    def sparse_product(
        self, grid: Grid, rows: SparseRows, sign: float, x: Array, base: Array | None, out: Array
    ) -> None:
        """``out = base + sign A x``, in the entries that the rows give."""

    def sparse_relax(self, grid: Grid, rows: SparseRows, rhs: Array, x: Array) -> None:
        """Gauss-Seidel in place, on rows of one colour."""

    # Filters. Their tables are uploaded once.

    def convolver(self, taps: Taps) -> Filter:
        """A convolution with reflecting borders."""

    def resampler(self, maps: list[AxisMap]) -> Filter:
        """A separable map. It is called with the grid of its output."""

    def halved(self, u: Array) -> Array:
        """Return (plane, *space) at half resolution. A cell is the mean of the children it has."""

    def compare_slices(self, values: Array) -> tuple[Array, Floats]:
        """Return a flag for each slice across each axis, and each image's total of them.

        ``slices.cuh`` defines both. The flags are (image, slice), with one axis after another.
        """

    # The noise network, in float32. Its arrays are (set, row, feature, member), and are returned.

    def block_features(self, views: list[View], known: Array, placement: Array) -> BlockFeatures:
        """As ``block_features.cuh`` defines them. Each channel of each image is a set of blocks."""

    def dense(
        self, x: Array, weights: Array, bias: Array, rectify: bool, add_to: Array | None = None
    ) -> Array:
        """``bias + weights' x``, for a multiple of 8 outputs. Each set may have its own `bias`."""

    def softmax(self, scores: Array, prior: Array) -> tuple[Array, Array]:
        """For each head: shares in proportion to ``prior exp(score)``, and the log of its mean."""

    def pool(self, x: Array, shares: Array) -> Array:
        """The sums under each head's shares, as a set of one member."""

    # The Wiener filter.

    def filter_bank(self, bank: FilterBank, x: Array) -> Array:
        """From (image, sample, other) to (image, other, output)."""

    def wiener_residual(self, data: Array, pilot: Array, noise: BlockNoise, shares: Array) -> Array:
        """``data sum(shares N / (pilot**2 + N))``, with `shares` of shape (image, channel, 3)."""

    # The models' equations.

    def total_variation(self, grid: Grid, u: Array, beta: Array, isotropic: bool) -> Floats:
        """Per image: the sum of ``sqrt(|Du|**2 + beta)``."""

    def linearise_tv(
        self,
        grid: Grid,
        u: Array,
        rhs: Array,
        weight: Array,
        beta: Array,
        isotropic: bool,
        shift: float,
        out: Linearised,
    ) -> None:
        """``N(u) = shift u + D' c D u``, with ``c = weight / sqrt(|Du|**2 + beta)``.

        The energy's data term is ``shift |u - rhs|**2 / 2``.
        """

    def linearise_diffusion(
        self,
        grid: Grid,
        u: Array,
        rhs: Array,
        weight: Array,
        contrast: Array,
        guide: Array,
        bell: Array,
        out: Linearised,
    ) -> None:
        """``N(u) = u + D' c D u``, with ``c = weight / (1 + |grad blurred|**2 / contrast**2)``.

        `guide` is blurred along each axis by `bell`, which has the weights at distances from 0 up
        to at most `widest_bell`, and keeps the mean. The energy is that of the linear system.
        """

    def linearise_curvature(
        self,
        grid: Grid,
        u: Array,
        rhs: Array,
        weight: Array,
        beta: Array,
        gamma: Array,
        minmod: bool,
        out: Linearised,
    ) -> None:
        """``N(u) = u + weight div V``, with coefficients that `gamma` stabilises."""


class Backend(Primitives, Protocol):
    def bregman(
        self,
        grid: Grid,
        f: Array,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
        terms: Terms | None = None,
    ) -> BregmanState:
        """`scale` is a power of two. `weight` and `terms` are already scaled."""
