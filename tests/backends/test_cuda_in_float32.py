"""On a GPU, float64 images are solved in float32 where the tolerance allows."""

import numpy as np
import pytest
from support import convex_tv, noisy, rms

import gpu_tvden as tv


def types_of_steps(emulated):
    launched = (name for kind, name in emulated.log if kind == "launch")
    return {name.split("_")[2] for name in launched if name.startswith("bregman_")}


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e9), (1e-12, 0)])
def test_the_result_is_float64_and_within_its_bound(emulated, scale, offset):
    f = noisy(20, 24)
    tv.denoise(f, 0.1, tol=5e-4, backend="cuda")  # the first-use check
    emulated.reset()
    result = tv.solve(scale * f + offset, tv.TV(0.1 * scale), backend="cuda")
    assert types_of_steps(emulated) == {"float"}
    assert result.converged and result.image.dtype == np.float64
    exact = convex_tv(f[None], 0.1)[0]
    assert rms((result.image - offset) / scale - exact) <= result.error_bound / scale
    assert result.error_bound / scale <= 0.0101 * rms(exact - f)


@pytest.mark.parametrize(("height", "tol"), [(1, 5e-4), (1e7, 0.01), (5e3, 0.01)])
def test_float64_takes_over_where_float32_would_not_do(emulated, height, tol):
    """The last step is low enough for float32 to try, and too high for it to succeed."""
    f = noisy(20, 24) + height * (np.arange(24) > 11)
    result = tv.solve(f, tv.TV(0.1), tol=tol, backend="cuda")
    assert "double" in types_of_steps(emulated) and result.converged
    tight = tv.solve(f, tv.TV(0.1), tol=1e-4)
    assert rms(result.image - tight.image) <= result.error_bound + tight.error_bound
    assert result.error_bound <= 1.01 * tol * rms(tight.image - f)


def test_each_image_of_a_batch_is_solved_as_if_alone():
    f = np.stack([noisy(20, 24) + height * (np.arange(24) > 11) for height in (1, 1e7, 5e3)])
    together = tv.denoise(f, 0.1, batch_axis=0, backend="cuda")
    assert np.array_equal(together, [tv.denoise(each, 0.1, backend="cuda") for each in f])
