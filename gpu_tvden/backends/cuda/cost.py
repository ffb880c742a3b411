"""A model of a GPU's time for our launches, from its published figures. It is not a measurement.

A kernel takes the longest of three times: to move its arrays, to issue all of its instructions, and
for one thread to run its own in a row. Each array counts once, and one that a per-pixel operation
may write counts twice. This needs no CuPy.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gpu_tvden.backends.cuda.tiling import PLANES, PLANES_OF_HALO
from gpu_tvden.backends.launching import channels_in

# The shares of the published rates that good kernels reach, and the least time for a launch.
_OF_BANDWIDTH, _OF_ISSUE_RATE, LAUNCH_SECONDS = 0.85, 0.7, 4e-6
# An instruction waits about four cycles for the one before it, at a clock of about 1.4 GHz.
_LATENCY_SECONDS = 4 / 1.4e9
#: For each thread and step of a grey float32 image. ``benchmarks/cuda_resources.py`` counts them.
STEP_INSTRUCTIONS = {
    "bregman_step_float_2d_aligned": 1720,
    "bregman_step_float_3d_aligned": 1050 * (PLANES + PLANES_OF_HALO),
    "bregman_resident_float_2d": 1450,
}
#: For each value that an operation visits. The others are taken to cost `_USUAL`.
VALUE_INSTRUCTIONS = {"DualityGap": 360, "Midpoint": 250, "SolveCoarse": 700, "Dense": 30}
VALUE_INSTRUCTIONS |= {"SummariseBlocks": 10, "Softmax": 8, "Pool": 15}
#: The same for the operations on tiles, in grey images: the length of their loop over the tiles.
TILE_INSTRUCTIONS = {"LineariseCentral": 710, "LineariseMinmod": 670, "LineariseTv": 570}
TILE_INSTRUCTIONS |= {"LineariseDiffusion": 800, "Relax": 780, "RelaxAndMove": 780}
TILE_INSTRUCTIONS |= {"Residual": 480, "DivideByDiagonal": 360}
#: A row of a sparse matrix has about so many entries, each with a column, a number and an operand.
_ROW_BYTES = 8 * 12
_USUAL = 100


class Device(NamedTuple):
    bytes_per_second: float
    instructions_per_second: float

    def seconds(self, moved: float, instructions: float = 0, of_thread: float = 0) -> float:
        return max(
            moved / (_OF_BANDWIDTH * self.bytes_per_second),
            instructions / (_OF_ISSUE_RATE * self.instructions_per_second),
            of_thread * _LATENCY_SECONDS,
            LAUNCH_SECONDS,
        )


A100 = Device(bytes_per_second=1555e9, instructions_per_second=19.5e12)


def least_bytes(pixel_steps: float, axes: int) -> float:
    """A float32 step must read f, e and t, and write e and t."""
    return pixel_steps * 4 * (3 + 2 * axes)


def _of_value(name: str) -> float:
    return TILE_INSTRUCTIONS.get(name) or VALUE_INSTRUCTIONS.get(name, _USUAL)


def _work_of_program(launch: Any, images: int) -> tuple[float, float, float]:
    """Take the arrays to stay in the cache, and price masked operations as if they ran."""
    instructions = of_thread = 0.0
    for call in launch.calls:
        pixels = math.prod(call.grid.shape)
        of_pixel = channels_in(call.packed) * _of_value(call.name)
        instructions += images * pixels * of_pixel
        of_thread += max(1, pixels / launch.threads) * of_pixel
    return 0, instructions, of_thread


def work_of(launch: Any, blocks: int) -> tuple[float, float, float]:
    """The bytes of a `launch.Launch` on so many blocks, its instructions, and one thread's."""
    if launch.calls:
        return _work_of_program(launch, blocks)
    kernel, arguments = launch.kernel, launch.arguments
    name, is_operation = kernel.name.partition("_")[0], kernel.parameters[0] == "Grid"
    may_update = "step" not in kernel.name and name not in TILE_INSTRUCTIONS
    arrays = {
        id(value): value.nbytes * (2 if may_update and "const" not in declared else 1)
        for declared, value in zip(kernel.parameters, arguments, strict=True)
        if "*" in declared
    }
    moved: float = sum(arrays.values())
    if launch.all_blocks:
        moved *= blocks / launch.all_blocks
    threads = blocks * launch.threads
    if is_operation:
        _, channels, _, *size = arguments[0]["integers"][0, :6].tolist()
        pixels = blocks / int(arguments[1]) * math.prod(size)
        of_pixel = channels * _of_value(name)
        if name.startswith("Sparse"):  # it reads only its own part of the matrices
            moved = pixels * _ROW_BYTES
        return moved, pixels * of_pixel, max(1, pixels / threads) * of_pixel
    of_thread = STEP_INSTRUCTIONS.get(kernel.name, _USUAL) * launch.steps
    if "resident" in kernel.name:
        of_thread += 16 * VALUE_INSTRUCTIONS["DualityGap"]
    return moved, threads * of_thread, of_thread
