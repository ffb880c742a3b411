"""The real NVRTC and the real CuPy, each in a process that has no emulator."""

import json
import re
import subprocess
import sys

import pytest
from support import ROOT, run_python

from gpu_tvden.backends.cuda import kernels

PTX_SIZES = {"Grid": 128, "int": 4, "float": 4}


@pytest.mark.slow
def test_nvrtc_builds_every_kernel_within_the_limits():
    command = [sys.executable, ROOT / "benchmarks" / "cuda_resources.py", "--json"]
    rows = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    declared = {kernel.expression: kernel.parameters for kernel in kernels.every_kernel()}
    assert len(rows) == 3 * len(declared)
    for row in rows:
        assert row["registers"] > 0 and row["shared"] <= 48 * 1024 and not row["warnings"], row
        assert "<float" not in row["kernel"] or not row["spilled"], row
        numbers = [list(map(int, re.findall(r"\d+", text))) for text in row["parameters"]]
        sizes = [bits // 8 * (count[0] if count else 1) for bits, *count in numbers]
        assert sizes == [PTX_SIZES.get(name, 8) for name in declared[row["kernel"]]], row


def test_both_launchers_know_the_same_operations():
    listed = (kernels.source_folder() / "math" / "operations.cuh").read_text()
    assert sorted(re.findall(r"X\((\w+)\)", listed)) == sorted(kernels.operations())


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    code = r"""
import importlib, inspect, re
import cupy, emulator

def keywords(thing):
    try:
        return set(inspect.signature(thing).parameters) - {"self", "args", "kwargs"}
    except (TypeError, ValueError):
        return set()

def accepted(real):
    # Compiled functions state their signature, or their arguments, only in their docstring.
    return keywords(real) | set(re.findall(r"\w+", inspect.getdoc(real) or ""))

INTERNAL = {"host", "block", "drain", "on_current_device"}
for module, members in emulator.MODULES.items():
    for name, ours in members.items():
        real = getattr(importlib.import_module(module), name)
        if callable(ours) and name not in ("ndarray", "csr_matrix"):
            assert keywords(ours) <= accepted(real), (name, keywords(ours))
        for member, value in vars(ours).items() if inspect.isclass(ours) else ():
            if member[0] != "_" and member not in INTERNAL:
                wanted = keywords(value) - {"shape", "axes"}
                assert wanted <= accepted(getattr(real, member)), (name, member, wanted)
assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
assert hasattr(cupy.cuda.MemoryPool, "free_bytes") and hasattr(cupy.ndarray, "__array_function__")
assert cupy.concatenate and cupy.may_share_memory
print("checked", cupy.__version__)
"""
    assert "checked 1" in run_python(code, PYTHONPATH=str(ROOT / "tests"))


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
