"""Compile the CUDA kernels with NVRTC, and print what they use. This needs CuPy, but no GPU.

Instructions are counted in the sm_89 SASS: each as often as its loops run, for every thread of a
block, over the values that the block writes. Every branch counts as taken, except the calls to
the slow paths of division and square roots. Occupancy is the share of the 1,536 threads of an
sm_89 multiprocessor that its registers and shared memory allow. Bank conflicts are counted from
the addresses in a run on the emulator: 1 pass for a request means none.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_tvden.backends.cuda import kernels, libraries

ARCHITECTURES = ("sm_75", "sm_90", "sm_120")
REGISTERS, SHARED_BYTES, RESERVED_BYTES, RESIDENT_THREADS = 65536, 102400, 1024, 1536
COLOURS, PIXELS_PER_THREAD, PLANES_OF_HALO = 3, 8, 7


def compile_kernel(kernel, architecture):
    """Its figures, and its cubin."""
    assert not libraries.nvrtc_fault(), libraries.nvrtc_fault()
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(kernels.source(kernel), f"{kernel.name}.cu", [], [])
    # CuPy adds the first three of these to the production options.
    added = f"-arch={architecture}", "-ftz=true", "--device-as-default-execution-space"
    try:
        nvrtc.compileProgram(program, [*kernels.OPTIONS, *added, "--ptxas-options=-v"])
    except nvrtc.NVRTCError as error:
        raise RuntimeError(f"{kernel.name}\n{nvrtc.getProgramLog(program)}") from error
    log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
    cubin = nvrtc.getCUBIN(program) + b"\0"  # CuPy drops the last byte
    nvrtc.destroyProgram(program)

    def figure(pattern):
        return sum(map(int, re.findall(pattern, log)))

    entry = ptx.split(f".entry {kernel.name}(")[1].split(")")[0]
    parameters = re.findall(r"\.param (?:\.align \d+ )?\.\D+(\d+)[^,\[]*(?:\[(\d+)\])?", entry)
    figures = {
        "kernel": kernel.name,
        "architecture": architecture,
        "registers": figure(r"Used (\d+) registers"),
        "shared": figure(r"(\d+) bytes smem"),
        "spilled": figure(r"(\d+) bytes spill stores"),
        "warnings": log.count("warning"),
        "parameters": [int(bits) // 8 * int(count or 1) for bits, count in parameters],
    }
    return figures, cubin


def disassembled(cubin):
    from cuda.pathfinder import find_nvidia_binary_utility

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [find_nvidia_binary_utility("nvdisasm"), "-c", file.name]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def instructions(sass, trips):
    """Those that a thread runs, if a loop inside i others goes round ``trips[i]`` times."""
    labels, loops, count, last_exit = {}, {}, 0, 0
    for line in sass.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = count
        elif re.match(r"\s+/\*[0-9a-f]{4}\*/", line):
            branch = re.search(r"\bBRA\b.*`\((\.L\w+)\)", line)
            if branch and branch[1] in labels:
                loops[labels[branch[1]]] = count
            count += 1
            last_exit = count if "EXIT" in line else last_exit
    depths = (sum(a <= i <= b for a, b in loops.items()) for i in range(last_exit))
    return sum(math.prod(trips[:depth]) for depth in depths)


def occupancy(figures, threads):
    registers = -(-figures["registers"] // 8) * 8 * threads
    limits = REGISTERS // registers, SHARED_BYTES // (figures["shared"] + RESERVED_BYTES)
    return min(*limits, RESIDENT_THREADS // threads) * threads / RESIDENT_THREADS


class Case(NamedTuple):
    is_step: bool
    axes: int
    size: int
    channels: int

    def __str__(self):
        colour = ", colour" if self.channels > 1 else ""
        return f"{'step' if self.is_step else 'gap'}, {self.axes}-D float{8 * self.size}{colour}"

    @property
    def kernel(self):
        if self.is_step:
            return kernels.bregman_step(self.size, self.axes, True, self.channels == 1)
        return kernels.operation("DualityGap", self.size, self.axes, True, self.channels == 1)

    def instructions_per_value(self, sass):
        if not self.is_step:
            trips = 1, PIXELS_PER_THREAD, self.channels
            return instructions(sass, trips) / PIXELS_PER_THREAD / self.channels
        tile = kernels.tile(self.axes, self.size)
        trips = [self.channels] * (self.channels > 1) + [tile.depth + PLANES_OF_HALO]
        values = math.prod(tile.core) * self.channels
        return instructions(sass, trips) * self.kernel.threads / values


CASES = [
    *(Case(True, axes, size, 1) for size in (4, 8) for axes in (1, 2, 3)),
    *(Case(True, axes, 4, COLOURS) for axes in (2, 3)),
    *(Case(False, axes, 4, channels) for channels in (1, COLOURS) for axes in (2, 3)),
]


def bank_passes():
    """For each case. This puts the emulator under CuPy, so it needs a process of its own."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import emulator

    with tempfile.TemporaryDirectory() as cache:
        emulator.install(cache)
        emulator.settings.traces_banks = True
        from gpu_tvden.backends import cuda, selftest

        backend, passes = cuda.open_unchecked(0), []
        for case in CASES:
            name = "bregman isotropic" if case.is_step else "duality_gap isotropic"
            shape = kernels.tile(case.axes, case.size).core
            selftest.difference(backend, name, shape, case.channels, np.dtype(f"f{case.size}"))
            requests, needed = emulator.launching.bank_conflicts()
            passes.append(needed / requests)
    return passes


def figures_on(architecture):
    return [compile_kernel(kernel, architecture)[0] for kernel in kernels.every_kernel()]


def print_table():
    with ProcessPoolExecutor(1) as pool:
        passes = pool.submit(bank_passes).result()
    columns = "Instructions a value", "Registers", "Spilled bytes", "Occupancy", "Bank passes"
    print(f"| Kernel | {' | '.join(columns)} |\n|---{'|---' * len(columns)}|")
    for case, bank in zip(CASES, passes, strict=True):
        figures, cubin = compile_kernel(case.kernel, "sm_89")
        count = case.instructions_per_value(disassembled(cubin))
        share = occupancy(figures, case.kernel.threads)
        used = f"{figures['registers']} | {figures['spilled']} | {share:.0%}"
        print(f"| {case} | {count:.0f} | {used} | {bank:.2f} |")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--json", action="store_true", help="print every kernel's figures")
    if not parser.parse_args().json:
        return print_table()
    with ProcessPoolExecutor() as pool:
        print(json.dumps([row for part in pool.map(figures_on, ARCHITECTURES) for row in part]))


if __name__ == "__main__":
    main()
