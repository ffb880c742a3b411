"""How the CPU's threads share a wavefront, on stages that only check their own order."""

import subprocess

import pytest
from support import ROOT

SHARINGS = pytest.mark.parametrize("sharing", ["groups", "bands"])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    program = tmp_path_factory.mktemp("pipeline") / "run"
    flags = ["-std=c++17", "-pthread", "-Wno-psabi", "-Ikernels"]
    sources = "tests/backends/pipeline.cpp", "kernels/cpu/threads.cpp"
    subprocess.run(["g++", *flags, *sources, "-o", program], check=True, cwd=ROOT)

    def run(sharing, threads, depth, failing_stage=-1):
        command = [program, sharing, *map(str, (threads, depth, failing_stage))]
        return subprocess.check_output(command, text=True, timeout=60).strip()

    return run


@SHARINGS
@pytest.mark.parametrize(("threads", "depth"), [(1, 4), (2, 1), (2, 3), (3, 2), (7, 3)])
def test_each_stage_takes_every_turn_behind_the_one_before(run, sharing, threads, depth):
    unfinished, out_of_order, changes_of_thread = map(int, run(sharing, threads, depth).split())
    assert (unfinished, out_of_order) == (0, 0)
    assert (changes_of_thread > 0) == (sharing == "bands" and threads > 1)


@SHARINGS
@pytest.mark.parametrize("stage", [0, 6, 13])
def test_a_stage_with_no_memory_leaves_no_thread_waiting(run, sharing, stage):
    assert run(sharing, 3, 2, failing_stage=stage) == "out of memory"
