"""The compiled CPU back end: ``kernels/cpu``, built when the package is installed."""

from __future__ import annotations

import os
from functools import cache, partial
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np

from gpu_tvden.arrays.per_image import PerImage
from gpu_tvden.arrays.types import Box, Floats, HostArray, Native
from gpu_tvden.backends.compiled import CompiledOperations
from gpu_tvden.backends.errors import BackendUnavailableError
from gpu_tvden.backends.host import HostMemory
from gpu_tvden.backends.launching import Call, pack_grid
from gpu_tvden.backends.records import Grid, Limits, Program, Terms
from gpu_tvden.backends.sparse import Hierarchy, SetUp
from gpu_tvden.backends.tables import GapSums

INSTRUCTION_SETS = ("avx512", "avx2", "baseline")


@cache
def load_kernels() -> tuple[str, Any]:
    """The best instruction set that runs here, and the module of its kernels."""
    try:
        best = import_module("gpu_tvden.backends._cpu_features").BEST
    except ImportError as error:
        raise BackendUnavailableError(
            "the cpu back end was not built, because the installation found no working C++17 "
            "compiler or no Python headers. Install them and reinstall gpu_tvden "
            f"(pip install --no-cache-dir --force-reinstall). Import failed with: {error}"
        ) from error
    limit = os.environ.get("GPU_TVDEN_INSTRUCTION_SET") or best
    if limit not in INSTRUCTION_SETS:
        raise ValueError(f"GPU_TVDEN_INSTRUCTION_SET is {limit!r}; use one of {INSTRUCTION_SETS}")
    failure = None
    for name in INSTRUCTION_SETS[max(map(INSTRUCTION_SETS.index, (best, limit))) :]:
        try:
            module = import_module(f"gpu_tvden.backends._cpu_{name}")
        except ImportError as error:
            failure = error
        else:
            return name, module
    raise BackendUnavailableError(f"no cpu kernels could be loaded: {failure}")


def _words(call: Call, sums: Native | None) -> tuple[Any, ...]:
    return call.dtype.itemsize, call.name, call.packed, call.grid.active, sums, *call.arguments


def compiled_aggregation(coefficients: HostArray, shift: float, strength: float) -> Hierarchy:
    """Set up smoothed aggregation for one image, in ``kernels/cpu/aggregation.cpp``."""
    shape = coefficients.shape[1:]
    packed = pack_grid(Grid(1, shape, (1.0,) * len(shape)), 1)
    found = load_kernels()[1].aggregate(packed, shift, strength, coefficients.astype(np.float64))
    starts, columns, entries, targets, scales, counts = map(np.frombuffer, found, "iididi")
    numbers = iter(counts.tolist())
    sizes = [list(islice(numbers, parts)) for parts in numbers]
    return Hierarchy(starts, columns, entries, targets, scales, sizes)


class CpuBackend(HostMemory, CompiledOperations):
    name = "cpu"

    def __init__(self, threads: int) -> None:
        self.threads, self.kernels = threads, load_kernels()[1]

    def overhead(self, shape: tuple[int, ...]) -> float:
        # Rows are padded to two registers and a guard. A signal also has rows of scratch.
        padded = (-(-shape[-1] // 32) * 32 + 16) / shape[-1]
        return padded * (4 if len(shape) == 1 else 1)

    def run(self, call: Call) -> None:
        self.kernels.run_operation(self.threads, *_words(call, call.sums))

    def measure(self, call: Call, totals: int) -> Floats:
        results = np.empty((call.grid.images, totals))
        self.kernels.run_operation(self.threads, *_words(call, results))
        return results

    def program(self, calls: list[Call]) -> Program:
        encoded = b"".join([self.kernels.encode(*_words(call, call.sums)) for call in calls])
        # The bytes point into the calls' arrays, so the program holds on to those.
        return partial(lambda _: self.kernels.run_encoded(self.threads, encoded), calls)

    def aggregator(self) -> SetUp:
        return compiled_aggregation

    def bregman(
        self,
        grid: Grid,
        f: Native,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
        terms: Terms | None = None,
    ) -> _Bregman:
        return _Bregman(self, grid, f, scale, weight, isotropic, terms)


class _Bregman:
    def __init__(
        self,
        backend: CpuBackend,
        grid: Grid,
        f: Native,
        scale: Floats,
        weight: Floats,
        isotropic: bool,
        terms: Terms | None,
    ) -> None:
        self._grid, self._scale, self._weight = grid, scale, weight
        self._shape, self._dtype = f.shape, f.dtype
        kernels, packed = backend.kernels, pack_grid(grid, f.shape[1])
        self._run = partial(kernels.run_on_state, f.itemsize)
        is_general = int(terms is not None)
        storage = np.empty(kernels.storage_size(f.itemsize, packed, is_general), f.dtype)
        self._state = packed, int(isotropic), is_general, backend.threads, storage
        # The first run of steps loads the image on its way, which saves a pass over memory.
        self._unloaded, self._first_rho, self._terms = f, 0.0, terms
        # A run can also write the result. This holds it, and a flag for each image that it has.
        self._result: tuple[Native, HostArray] | None = None

    def _loaded(self) -> tuple[Any, ...]:
        """The arguments with which every function of the state starts, once it holds the image."""
        f, self._unloaded = self._unloaded, None
        if f is not None:
            self._run("load", *self._state, f, self._scale, self._first_rho)
        if terms := self._terms:
            self._terms = None
            self._run("load_terms", *self._state, *terms)
        return self._state

    def reload(self, f: Native, weight: Floats, terms: Terms | None, rho: float) -> None:
        self._run("reload", *self._loaded(), f, self._scale)
        self._weight, self._terms, self._result = weight, terms, None
        self._run("resplit", *self._loaded(), weight, rho)

    def start(self, rho: float) -> None:
        self._first_rho = rho

    def put(self, component: int, values: Native) -> None:
        self._run("put", *self._loaded(), component, values)
        self._result = None

    def _begun_result(self) -> tuple[Native, HostArray]:
        return self._result or (np.empty(self._shape, self._dtype), np.zeros(self._shape[0], "i"))

    def advance(self, plans: Floats, is_rough: PerImage = False, limits: Limits = None) -> Floats:
        totals, rough = np.zeros((len(plans), len(GapSums._fields))), np.empty(len(plans), np.int32)
        rough[:] = is_rough
        fresh = self._unloaded, self._scale, self._first_rho, *(self._terms or (None,) * 3)
        self._unloaded = self._terms = None
        self._result = self._begun_result() if limits else None
        ending = *(limits or (None, None)), *(self._result or (None, None))
        self._run("advance", *self._state, *fresh, plans, self._weight, rough, totals, *ending)
        return totals

    def change(self) -> Native:
        if self._unloaded is not None:  # this leaves the loading to the first run of steps
            return np.zeros(self._shape, self._dtype)
        e = np.empty(self._shape, self._dtype)
        self._run("read", *self._loaded(), 0, e, e)
        return e

    def pair(self, box: Box) -> tuple[Native, Native]:
        images, channels = self._shape[:2]
        size = tuple(part.stop - part.start for part in box)
        e = np.empty((images, channels, *size), self._dtype)
        t = np.empty((images, len(size), channels, *size), self._dtype)
        packed = pack_grid(self._grid._replace(box=box), channels)
        self._run("read", packed, *self._loaded()[1:], len(size), e, t)
        return e, t

    def finish(self, low: Floats, high: Floats) -> Native:
        (out, is_written), self._result = self._begun_result(), None
        self._run("finish", *self._loaded(), self._weight, self._scale, low, high, out, is_written)
        return out
