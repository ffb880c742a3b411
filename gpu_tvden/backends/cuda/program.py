"""A recorded program on a GPU. Each run of operations on small grids takes a single launch."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import groupby

import numpy as np

from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.backends.cuda import kernels
from gpu_tvden.backends.cuda.kernels import Kernel
from gpu_tvden.backends.cuda.launch import Launch, as_word, whole_warps
from gpu_tvden.backends.launching import Call
from gpu_tvden.backends.records import Program

#: One block takes about as long over a grid of this many pixels as the host takes over a launch.
MOST_RESIDENT_PIXELS = 64 * 64
#: ``struct Instruction`` in ``program.cu``.
_INSTRUCTION = np.dtype(
    [("grid", "V128"), ("operation", "i8"), ("active", "u8"), ("totals", "u8"), ("words", "V8", 16)]
)


def _is_small(call: Call) -> bool:
    return math.prod(call.grid.shape) <= MOST_RESIDENT_PIXELS


def _address(array: Native | None) -> int:
    return 0 if array is None else int(array.data.ptr)


def _instructions(calls: list[Call], members: list[Kernel], device: int) -> HostArray:
    table = np.zeros(len(calls), _INSTRUCTION)
    for row, call in zip(table, calls, strict=True):
        kernel = kernels.operation_for(call)
        row["grid"], row["operation"] = call.packed, members.index(kernel)
        row["active"], row["totals"] = _address(call.grid.active), _address(call.sums)
        pairs = zip(kernel.own_parameters, call.arguments, strict=True)
        row["words"][: len(call.arguments)] = [as_word(*pair, device) for pair in pairs]
    return table.view(np.uint8)


def bound_program(
    calls: list[Call],
    launches: Callable[[Call], list[Program]],
    upload: Callable[[HostArray], Native],
    device: int,
) -> Program:
    """Check and pack every argument once. `launches` binds an operation that runs on its own."""
    runs = [(is_small, list(run)) for is_small, run in groupby(calls, _is_small)]
    resident = [call for is_small, run in runs if is_small and len(run) > 1 for call in run]
    members = sorted(set(map(kernels.operation_for, resident)))
    steps: list[Program] = []
    for is_small, run in runs:
        if not is_small or len(run) == 1:
            steps += [launch for call in run for launch in launches(call)]
            continue
        kernel = kernels.resident(run[0].dtype.itemsize, tuple(members))
        threads = whole_warps(max(math.prod(call.grid.shape) for call in run))
        launch = Launch(
            kernel, device, threads, upload(_instructions(run, members, device)), len(run)
        )
        launch.calls = run
        steps.append(partial(launch, run[0].grid.images))

    def run_all() -> None:
        for step in steps:
            step()

    return run_all
