"""Every compiled primitive against NumPy, on awkward shapes."""

import numpy as np
import pytest
from support import differences, noisy, run_python

import gpu_tvden as tv
from gpu_tvden.backends import open_backend, selftest
from gpu_tvden.backends.cuda.tiling import tiling_for

COMPILED = ["cpu", "cuda"]
TYPES = [np.dtype(np.float32), np.dtype(np.float64)]
SHAPES = [(2,), (67,), (1, 5), (2, 3), (19, 37), (3, 2, 2), (5, 6, 35)]


@pytest.mark.parametrize("backend", COMPILED)
@pytest.mark.parametrize("name", selftest.cases(2))
def test_primitive_matches_numpy(backend, name):
    for shape in SHAPES:
        if name in selftest.cases(len(shape)):
            for channels, dtype in [(1, TYPES[0]), (3, TYPES[0]), (1, TYPES[1]), (2, TYPES[1])]:
                found = selftest.difference(open_backend(backend), name, shape, channels, dtype)
                assert found <= selftest.limit(name, dtype), (shape, channels, dtype)


@pytest.mark.parametrize("backend", COMPILED)
@pytest.mark.parametrize("dtype", TYPES, ids=str)
@pytest.mark.parametrize("shape", [(1024,), (64, 64), (32, 32, 56)], ids=str)
@pytest.mark.parametrize("excess", [-1, 0, 1, 4, 9])
def test_fused_step_around_the_size_of_a_block(backend, dtype, shape, excess):
    shape = tuple(side + excess for side in shape)
    assert (tiling_for(shape, 1).blocks > 1) == (excess > 0)
    norm, channels = ("isotropic", 1) if excess % 2 else ("anisotropic", 2)
    name = f"bregman {norm}, warm"
    found = selftest.difference(open_backend(backend), name, shape, channels, dtype)
    assert found <= selftest.LIMITS[dtype.itemsize]


@pytest.mark.parametrize("name", ["isotropic, warm", "anisotropic, warm with a map"])
@pytest.mark.parametrize("channels", [1, 3, 4, 5])
@pytest.mark.parametrize("shape", [(1100,), (30, 32), (68, 72), (7, 46, 52)], ids=str)
def test_fused_step_with_its_channels_in_one_block_or_in_several(shape, channels, name):
    found = selftest.difference(open_backend("cuda"), f"bregman {name}", shape, channels, TYPES[0])
    assert found <= selftest.LIMITS[4]


@pytest.mark.parametrize("dtype", TYPES, ids=str)
@pytest.mark.parametrize("norm", ["isotropic", "anisotropic"])
@pytest.mark.parametrize("width", [31, 32, 33, 97])
def test_fused_step_with_three_channels_in_one_loop(width, norm, dtype):
    name = f"bregman {norm}, warm"
    found = selftest.difference(open_backend("cpu"), name, (21, width), 3, dtype)
    assert found <= selftest.LIMITS[dtype.itemsize]


@pytest.mark.parametrize("shape", [(530, 130), (3, 300, 70), (70, 20, 33), (130, 9, 40), (40000,)])
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_threads_and_several_steps_per_pass_change_no_bit(shape, channels):
    f = noisy(channels, *shape, dtype=np.float32)
    options = {"channel_axis": 0, "tol": 1e-9, "max_iter": 13}
    with pytest.warns(tv.ConvergenceWarning):
        one, *others = (tv.solve(f, tv.TV(0.1), threads=n, **options) for n in (1, 2, 5))
        reference = tv.solve(f, tv.TV(0.1), backend="numpy", **options)
    for other in others:
        assert np.array_equal(other.image, one.image) and other.error_bound == one.error_bound
    np.testing.assert_allclose(one.image, reference.image, atol=1e-6)


@pytest.mark.parametrize("isotropic", [True, False])
def test_the_duality_gap_is_its_textbook_formula(backend, isotropic):
    x = selftest.Inputs(open_backend(backend), (6, 21), 2, TYPES[1])
    inputs = x.values(), x.values(), x.faces(), x.each()
    with x.backend.activate():
        found = x.backend.duality_gap(x.grid, *inputs, isotropic)[0, 0]
    f, e, t, w = (x.backend.download(array)[0] for array in inputs)
    slopes = np.array([(f + e).reshape(2, -1) @ D.T for D in differences((6, 21), x.grid.spacing)])
    t, axes = t.reshape(slopes.shape), (0, 1) if isotropic else 1
    p = t * w / np.maximum(w, np.sqrt((t**2).sum(axes, keepdims=True)))
    assert found == pytest.approx(w * np.sqrt((slopes**2).sum(axes)).sum() - (slopes * p).sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["avx2", "baseline"])
def test_an_older_instruction_set_agrees_too(name):
    from gpu_tvden.backends.cpu import INSTRUCTION_SETS, load_kernels

    if INSTRUCTION_SETS.index(name) < INSTRUCTION_SETS.index(load_kernels()[0]):
        pytest.skip(f"this processor lacks {name}")
    code = "from gpu_tvden.cli import main; raise SystemExit(main(['selftest', '--backend=cpu']))"
    assert f"instruction set {name}" in run_python(code, GPU_TVDEN_INSTRUCTION_SET=name)


def test_cpu_bindings_refuse_a_wrong_type():
    from gpu_tvden.backends.records import Grid

    single, double = np.zeros((1, 1, 4), np.float32), np.zeros((1, 1, 4))
    with pytest.raises(TypeError):
        open_backend("cpu").combine(Grid(1, (4,), (1.0,)), 1.0, double, 1.0, single, single)
