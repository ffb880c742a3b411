"""Compile every CUDA kernel with NVRTC, and print what it uses. This needs CuPy, but no GPU."""

import argparse
import json
import math
import re
from concurrent.futures import ProcessPoolExecutor

from gpu_tvden.backends.cuda import kernels

ARCHITECTURES = ("sm_75", "sm_90", "sm_120")
HALO = 7


def compile_all(architecture):
    import cupy  # noqa: F401  (it finds the NVRTC library)
    from cupy_backends.cuda.libs import nvrtc

    rows = []
    for kernel in kernels.every_kernel():
        program = nvrtc.createProgram(kernels.source(kernel.file), kernel.file, [], [])
        nvrtc.addNameExpression(program, kernel.expression)
        # CuPy adds the first three of these to the production options.
        added = f"-arch={architecture}", "-ftz=true", "--device-as-default-execution-space"
        try:
            nvrtc.compileProgram(program, [*kernels.options(), *added, "--ptxas-options=-v"])
        except nvrtc.NVRTCError as error:
            raise RuntimeError(f"{kernel.expression}\n{nvrtc.getProgramLog(program)}") from error
        log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
        entry = ptx.split(f".entry {nvrtc.getLoweredName(program, kernel.expression)}(")[1]
        parameters = re.findall(
            r"\.param (?:\.align \d+ )?\.(\w+)[^,\[]*(\[\d+\])?", entry.split(")")[0]
        )
        nvrtc.destroyProgram(program)

        def figure(pattern, log=log):
            return sum(map(int, re.findall(pattern, log)))

        rows.append(
            {
                "kernel": kernel.expression,
                "architecture": architecture,
                "registers": figure(r"Used (\d+) registers"),
                "shared": figure(r"(\d+) bytes smem"),
                "spilled": figure(r"(\d+) bytes spill"),
                "warnings": log.count("warning"),
                "parameters": ["".join(parameter) for parameter in parameters],
            }
        )
    return rows


def traffic(axes, value_size):
    """Bytes per pixel and step: without the halo, and if no halo read ever hit a cache."""
    tile = kernels.TILES[axes, value_size][-axes:]
    read, written = (2 + axes) * value_size, (1 + axes) * value_size
    return read + written, read * math.prod(1 + HALO / side for side in tile) + written


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print every kernel's figures")
    with ProcessPoolExecutor() as pool:
        rows = [row for part in pool.map(compile_all, ARCHITECTURES) for row in part]
    if parser.parse_args().json:
        print(json.dumps(rows))
        return
    names = " / ".join(ARCHITECTURES)
    print(f"| Fused step | Bytes a pixel | With halo | Shared bytes | Registers, {names} |")
    print("|---|---|---|---|---|")
    for axes, size in kernels.TILES:
        mine = [r for r in rows if r["kernel"] == kernels.bregman_step(size, axes, True).expression]
        least, most = traffic(axes, size)
        registers = " / ".join(str(row["registers"]) for row in mine)
        name, shared = f"{axes}-D float{8 * size}", mine[0]["shared"]
        print(f"| {name} | {least} | {most:.0f} | {shared} | {registers} |")
    spilling = {row["kernel"] for row in rows if row["spilled"]}
    print(f"\n{len(kernels.every_kernel())} kernels compiled; these spill: {spilling or 'none'}")


if __name__ == "__main__":
    main()
