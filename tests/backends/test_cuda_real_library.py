"""The real NVRTC, and CuPy with no driver, each in a process that has no emulator."""

import json
import re
import subprocess
import sys

import pytest
from support import ROOT, run_python

from gpu_tvden.backends.cuda import kernels

PTX_SIZES = {"Grid": 128, "int": 4, "float": 4}


@pytest.mark.release
def test_nvrtc_builds_every_kernel_within_the_limits():
    command = [sys.executable, ROOT / "benchmarks" / "cuda_resources.py", "--json"]
    rows = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    declared = {kernel.name: kernel.parameters for kernel in kernels.every_kernel()}
    assert len(declared) == len(kernels.every_kernel())
    assert len(rows) == sum(3 if "bregman" in name else 2 for name in declared)
    for row in rows:
        assert row["registers"] > 0 and row["shared"] <= 48 * 1024 and not row["warnings"], row
        if "_float" in row["kernel"]:
            is_general_volume = re.fullmatch(r"bregman_step_float_3d\w+_general", row["kernel"])
            # A wide store needs its four values in adjacent registers, which sm_75 runs short of.
            is_short = row["kernel"].endswith("_aligned") and row["architecture"] == "sm_75"
            may_spill = is_short or "channels" in row["kernel"]
            assert is_general_volume or row["spilled"] <= 32 * may_spill, row
        assert row["wide_stores"] >= 12 or not row["kernel"].endswith("_aligned"), row
        assert row["parameters"] == [PTX_SIZES.get(name, 8) for name in declared[row["kernel"]]]


@pytest.mark.slow
def test_the_cost_model_has_the_steps_instruction_counts():
    code = f"""
import sys
sys.path.insert(0, {str(ROOT / "benchmarks")!r})
from cuda_resources import CASES, compile_kernel, disassembled
from gpu_tvden.backends.cuda.cost import STEP_INSTRUCTIONS
for case in CASES:
    if assumed := STEP_INSTRUCTIONS.get(case.kernel.name):
        sass = disassembled(compile_kernel(case.kernel, "sm_89")[1])
        print(case.instructions_per_thread(sass) / assumed)
"""
    ratios = [float(line) for line in run_python(code).split()]
    assert ratios == pytest.approx([1, 1, 1], abs=0.2)


def test_both_launchers_know_the_same_operations():
    listed = (kernels.source_folder() / "math" / "operations.cuh").read_text()
    assert sorted(re.findall(r"X\((\w+)\)", listed)) == sorted(kernels.operations())


@pytest.mark.usefixtures("emulated")
def test_real_cupy_with_no_driver_falls_back_quietly():
    code = """
import warnings, cupy, gpu_tvden as tv
warnings.simplefilter("error")
print(tv.solve([0.0, 1.0], tv.TV(0.1)).backend)
try:
    tv.denoise([0.0, 1.0], 0.1, backend="cuda")
except tv.BackendUnavailableError as error:
    print(error)
"""
    default, message = run_python(code).splitlines()
    assert default == "cpu" and "driver" in message
