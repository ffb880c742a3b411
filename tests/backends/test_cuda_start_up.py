"""What a new process compiles, with CuPy's own disk cache."""

import json
import shutil

import pytest
from support import ROOT, run_python

pytestmark = pytest.mark.usefixtures("emulated")


def compiled(cache, call, sources=ROOT / "kernels"):
    """The kernels that a call compiles in a new process."""
    code = f"""
import json, pathlib, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import emulator
emulator.install({str(cache)!r})
import numpy as np, gpu_tvden as tv
from gpu_tvden.backends.cuda import kernels
kernels.source_folder = lambda: pathlib.Path({str(sources)!r})
f = np.random.default_rng(0).random((130, 130), np.float32)
assert {call}.backend == "cuda"
print(json.dumps([name for kind, name in emulator.log if kind == "compile"]))
"""
    return json.loads(run_python(code))


def test_a_plain_call_compiles_only_its_own_kernels(tmp_path):
    names = compiled(tmp_path, "tv.solve(f, tv.TV(0.1))")
    assert {name.split("_")[0] for name in names} == {
        *("Extent", "Roughness", "CombineEach", "AddGradient"),
        *("bregman", "DualityGap", "Midpoint", "Clamp", "merge"),
        *("SolveCoarse", "AddCorrection", "CompleteSplit"),
    }
    assert len(names) == 13  # there are two kinds of merge
    volume = compiled(
        tmp_path / "other", "tv.solve(np.float64(f[:8].reshape(8, 5, -1)), tv.TV(.1), tol=9e-4)"
    )
    assert not [name for name in volume if "float" in name or "2d" in name]


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    assert compiled(tmp_path, "tv.solve(f, tv.TV())")
    assert not compiled(tmp_path, "tv.solve(f, tv.TV())")


def test_an_edited_header_is_compiled_afresh(tmp_path):
    sources, call = tmp_path / "another place", "tv.solve(f[:9, :9], tv.TV(0.1))"
    shutil.copytree(ROOT / "kernels", sources)
    assert compiled(tmp_path, call) and not compiled(tmp_path, call, sources)
    with (sources / "math" / "bregman.cuh").open("a") as header:
        header.write("// a new release\n")
    assert compiled(tmp_path, call, sources) == ["bregman_resident_float_2d"]
