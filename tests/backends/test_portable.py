"""The CPU kernels on paths that this machine's own build does not take."""

import shutil
import subprocess

import numpy as np
import pytest
from support import ROOT

from gpu_tvden.backends import open_backend
from gpu_tvden.backends.records import Grid

BUILDS = {
    "registers as wide as AVX-512's": (["g++", "-DTV_PACK_BYTES=64"], []),
    "the plain lanes that MSVC gets": (["g++", "-DTV_PLAIN_LANES"], []),
    "clang": (["clang++"], []),
    "arm64": (["aarch64-linux-gnu-g++", "-static"], ["qemu-aarch64"]),
}


@pytest.mark.parametrize(("compiler", "runner"), BUILDS.values(), ids=list(BUILDS))
@pytest.mark.slow
def test_matches_numpy(compiler, runner, tmp_path):
    if missing := [tool for tool in (compiler[0], *runner) if not shutil.which(tool)]:
        pytest.skip(f"{missing[0]} is not installed")
    flags = ["-std=c++17", "-O0", "-pthread", "-Wno-psabi", f"-I{ROOT / 'kernels'}"]
    sources = "tests/backends/portable.cpp", "kernels/cpu/launch.cpp", "kernels/cpu/threads.cpp"
    subprocess.run([*compiler, *flags, *sources, "-o", tmp_path / "run"], check=True, cwd=ROOT)
    printed = subprocess.check_output([*runner, tmp_path / "run"]).split()
    u, halved, relaxed = np.array(printed, float).reshape(3, 40, 75)

    f = (np.arange(3000) ** 2 % 101 / 128).reshape(1, 1, 40, 75)
    grid = Grid(1, (40, 75), (1.0, 1.0))
    state = open_backend("numpy").bregman(grid, f, np.ones(1), np.array([0.5]), True)
    state.start(0.5)
    state.advance(np.array([[9, 0.5, 1, 0.25, 0.125, 4]]))
    np.testing.assert_allclose(u, state.finish(np.zeros(1), np.ones(1))[0, 0], atol=1e-5)
    np.testing.assert_allclose(halved, (u + f[0, 0]) / 2, atol=1e-6)
    np.testing.assert_allclose(
        relaxed, np.where(sum(np.indices(u.shape)) % 2, u / 2, f[0, 0]), atol=1e-6
    )
