"""Compile the CUDA kernels with NVRTC, and print what they use. This needs CuPy, but no GPU.

Instructions are counted in the sm_89 SASS: each as often as its loops run, for every thread of a
block, over the values that the block writes, on 512², 256³, or 64² for the kernel that keeps an
image on the chip. Every branch counts as taken, except the calls to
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

from gpu_tvden.backends.cuda import kernels, libraries, tiling

ARCHITECTURES = ("sm_75", "sm_90", "sm_120")
REGISTERS, SHARED_BYTES, RESERVED_BYTES, RESIDENT_THREADS = 65536, 102400, 1024, 1536
COLOURS, PIXELS_PER_THREAD = 3, 8
SHAPES = {1: (1 << 18,), 2: (512, 512), 3: (256, 256, 256)}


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
        "wide_stores": len(re.findall(r"st\.global\S*\.v4\.", ptx)),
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


def _loops(sass):
    """The first and last instruction of each, and how many there are up to the last exit."""
    labels, loops, count, last_exit = {}, {}, 0, 0
    for line in sass.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = count
        elif re.match(r"\s+/\*[0-9a-f]{4,}\*/", line):
            branch = re.search(r"\bBRA\b.*`\((\.L\w+)\)", line)
            if branch and labels.get(branch[1], count) < count:
                loops[labels[branch[1]]] = count
            count += 1
            last_exit = count if "EXIT" in line else last_exit
    return loops.items(), last_exit


def instructions(sass, trips):
    """Those that a thread runs, if a loop inside i others goes round ``trips[i]`` times."""
    loops, count = _loops(sass)
    depths = (sum(a <= i <= b for a, b in loops) for i in range(count))
    return sum(math.prod(trips[:depth]) for depth in depths)


def occupancy(figures, threads):
    registers = -(-figures["registers"] // 8) * 8 * threads
    limits = REGISTERS // registers, SHARED_BYTES // (figures["shared"] + RESERVED_BYTES)
    return min(*limits, RESIDENT_THREADS // threads) * threads / RESIDENT_THREADS


class Case(NamedTuple):
    #: "step", "step on the chip" or "gap".
    kind: str
    shape: tuple[int, ...]
    size: int = 4
    channels: int = 1

    def __str__(self):
        colour = ", colour" if self.channels > 1 else ""
        odd = ", odd width" * (self.shape[-1] % 2)
        return f"{self.kind}, {len(self.shape)}-D float{8 * self.size}{colour}{odd}"

    @property
    def kernel(self):
        axes, is_grey = len(self.shape), self.channels == 1
        if self.kind == "gap":
            return kernels.operation("DualityGap", self.size, axes, True, is_grey)
        if self.kind != "step":
            return kernels.bregman_resident(self.size, True, is_grey)
        is_aligned = tiling.is_aligned(self.shape)
        return kernels.bregman_step(self.size, axes, True, is_grey, False, is_aligned)

    def instructions_per_thread(self, sass):
        """For one step. A march through a volume takes two planes in a turn."""
        if self.kind == "step":
            return instructions(sass, [(tiling.PLANES + tiling.PLANES_OF_HALO) // 2])
        return max(last - first + 1 for first, last in _loops(sass)[0])

    def instructions_per_value(self, sass):
        if self.kind == "gap":
            trips = 1, PIXELS_PER_THREAD, self.channels
            return instructions(sass, trips) / PIXELS_PER_THREAD / self.channels
        tiles = tiling.tiling_for(self.shape, self.channels)
        values = math.prod(self.shape) * self.channels
        return self.instructions_per_thread(sass) * tiles.blocks * tiles.threads / values


CASES = [
    *(Case("step", shape, size) for size in (4, 8) for shape in SHAPES.values()),
    *(Case("step", SHAPES[axes], channels=COLOURS) for axes in (2, 3)),
    *(Case("step", tuple(n - 1 for n in SHAPES[axes])) for axes in (2, 3)),
    Case("step on the chip", (64, 64)),
    Case("step on the chip", (32, 32), channels=COLOURS),
    *(Case("gap", SHAPES[axes], 4, channels) for channels in (1, COLOURS) for axes in (2, 3)),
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
            name = "duality_gap isotropic" if case.kind == "gap" else "bregman isotropic"
            shape = case.shape
            if not tiling.is_resident(shape, case.channels):
                shape = tiling.stand_in(shape, case.channels)[0]
            selftest.difference(backend, name, shape, case.channels, np.dtype(f"f{case.size}"))
            requests, needed = emulator.launching.bank_conflicts()
            passes.append(needed / requests)
    return passes


def builds():
    """Each kernel for the oldest and the newest architecture, and the steps for all of them."""
    return [
        (kernel, architecture)
        for kernel in kernels.every_kernel()
        for architecture in ARCHITECTURES[:: 1 if "bregman" in kernel.name else 2]
    ]


def figures_of(build):
    return compile_kernel(*build)[0]


def print_table():
    with ProcessPoolExecutor(1) as pool:
        passes = pool.submit(bank_passes).result()
    columns = "Instructions a value", "Registers", "Spilled bytes", "Occupancy", "Bank passes"
    print(f"| Kernel | {' | '.join(columns)} |\n|---{'|---' * len(columns)}|")
    for case, bank in zip(CASES, passes, strict=True):
        figures, cubin = compile_kernel(case.kernel, "sm_89")
        count = case.instructions_per_value(disassembled(cubin))
        share = occupancy(figures, kernels.THREADS)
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
        print(json.dumps(list(pool.map(figures_of, builds()))))


if __name__ == "__main__":
    main()
