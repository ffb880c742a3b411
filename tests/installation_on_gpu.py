"""Install each cuda extra afresh, with each series of CuPy, and check that it brings all we call.

`make install-test` runs this. There need be no GPU: the real NVRTC compiles every kernel of some
calls that run on the emulator. No library or header may come from outside the new environment.
"""

import os
import subprocess
import tempfile
import venv
from pathlib import Path

from support import ROOT

UNWANTED = "cublas", "cusparse", "cusolver", "curand", "nccl"

FINDS_ITS_PARTS = """
import re, sys
from gpu_tvden.backends.cuda import libraries
assert not libraries.faults(), libraries.faults()
loaded = set(re.findall(r"\\S*lib(?:nvrtc|cufft)\\S*", open("/proc/self/maps").read()))
assert len(loaded) >= 2 and all(path.startswith(sys.prefix) for path in loaded), loaded
"""

COMPILES = """
import sys, tempfile, emulator
emulator.install(tempfile.mkdtemp(dir="."))
emulator.settings.uses_nvrtc = True
import cupy, numpy as np, gpu_tvden as tv
f = np.random.default_rng(0).random((24, 26), np.float32)
assert tv.solve(f, tv.TV(0.1)).backend == "cuda"
tv.denoise(cupy.asarray(f.astype(np.float16)))
tv.deblur(f, np.ones((3, 3)) / 9, 0.01)
tv.solve(f, tv.TV(0.1, beta=1e-3), tv.FixedPoint(linear=tv.AMG()))
folders = {option[2:] for kind, options in emulator.log if kind == "options" for option in options
           if option.startswith("-I")}
assert any("nvidia" in folder and folder.startswith(sys.prefix) for folder in folders), folders
print("CuPy", cupy.__version__, "compiled", emulator.counts["compile"], "kernels")
"""


def try_out(extra, series, scratch):
    print(f"\n== {extra}, CuPy {series}", flush=True)
    venv.create(scratch / "env", with_pip=True)
    scripts = scratch / "env" / "bin"
    hidden = {name: value for name, value in os.environ.items() if not name.startswith("CUDA")}
    hidden |= {"PATH": "/usr/bin:/bin", "LD_LIBRARY_PATH": "", "PYTHONPATH": str(ROOT / "tests")}

    def run(program, *arguments, **more):
        options = {"cwd": scratch, "env": hidden | more, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([scripts / program, *arguments], check=True, **options).stdout

    wanted = f"{ROOT}[{extra}]", f"cupy-{extra}x=={series}.*"
    run("pip", "install", "-q", *wanted, CXX="/missing/c++")  # the cpu back end is not needed
    assert not [name for name in UNWANTED if name in run("pip", "freeze")]
    run("python", "-c", FINDS_ITS_PARTS)
    print(run("python", "-W", "error::RuntimeWarning", "-c", COMPILES), end="")

    run("pip", "uninstall", "-qy", *(f"nvidia-cufft{end}" for end in ("", "-cu12")))
    assert "cuFFT is missing" in run("gpu-tvden", "info")


def main():
    for extra in "cuda12", "cuda13":
        for series in 13, 14:
            with tempfile.TemporaryDirectory() as scratch:
                try_out(extra, series, Path(scratch))
    print("\nBoth extras work.")


if __name__ == "__main__":
    main()
