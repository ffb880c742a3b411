"""A model of a GPU's time for our launches, from its published figures. It is not a measurement.

A kernel takes the longest of three times: to move its arrays, to issue all of its instructions, and
for one thread to run its own in a row. Each array counts once, and one that a general operation may
write counts twice. This needs no CuPy.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gpu_tvden.backends.cuda.tiling import PLANES, PLANES_OF_HALO

# The shares of the published rates that good kernels reach, and the least time for a launch.
_OF_BANDWIDTH, _OF_ISSUE_RATE, LAUNCH_SECONDS = 0.85, 0.7, 4e-6
# An instruction waits about four cycles for the one before it, at a clock of about 1.4 GHz.
_LATENCY_SECONDS = 4 / 1.4e9
#: For each thread and step of a grey float32 image. ``benchmarks/cuda_resources.py`` counts them.
STEP_INSTRUCTIONS = {
    "bregman_step_float_2d_aligned": 1400,
    "bregman_step_float_3d_aligned": 1050 * (PLANES + PLANES_OF_HALO),
    "bregman_resident_float_2d": 1140,
}
#: For each value that an operation visits. The others are taken to cost `_USUAL`.
VALUE_INSTRUCTIONS = {"DualityGap": 360, "Midpoint": 250, "SolveCoarse": 700, "Dense": 30}
VALUE_INSTRUCTIONS |= {"SummariseBlocks": 10, "Softmax": 8, "Pool": 15}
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


def work_of(launch: Any, blocks: int) -> tuple[float, float, float]:
    """The bytes of a `launch.Launch` on so many blocks, its instructions, and one thread's."""
    kernel, arguments = launch.kernel, launch.arguments
    is_operation = kernel.parameters[0] == "Grid"
    pairs = zip(kernel.parameters, arguments, strict=True)
    moved = sum(
        value.nbytes * (2 if "const" not in declared and "step" not in kernel.name else 1)
        for declared, value in pairs
        if "*" in declared
    )
    if launch.all_blocks:
        moved *= blocks / launch.all_blocks
    threads = blocks * launch.threads
    if is_operation:
        _, channels, _, *size = arguments[0]["integers"][0, :6].tolist()
        pixels = blocks / int(arguments[1]) * math.prod(size)
        of_pixel = channels * VALUE_INSTRUCTIONS.get(kernel.name.partition("_")[0], _USUAL)
        return moved, pixels * of_pixel, max(1, pixels / threads) * of_pixel
    of_thread = STEP_INSTRUCTIONS.get(kernel.name, _USUAL) * launch.steps
    if "resident" in kernel.name:
        of_thread += 16 * VALUE_INSTRUCTIONS["DualityGap"]
    return moved, threads * of_thread, of_thread
