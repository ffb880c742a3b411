"""The drop-in against scikit-image run to convergence."""

import inspect

import numpy as np
import pytest
from skimage import restoration
from support import noisy, rms

from gpu_tvden.compat import denoise_tv_chambolle


def test_the_signature_is_the_same():
    def described(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert described(denoise_tv_chambolle) == described(restoration.denoise_tv_chambolle)


@pytest.mark.parametrize(
    ("shape", "axis", "dtype"),
    [
        ((40,), None, "f8"),
        ((12, 13), None, "u1"),
        ((12, 13), None, "i2"),
        ((12, 13), None, "i8"),
        ((12, 13), None, "?"),
        ((12, 13), None, "f2"),
        ((9, 10, 3), -1, "f4"),
        ((9, 10, 3), -1, "u1"),
        ((9, 10, 3), -1, "f2"),
        ((9, 10, 3), None, "u2"),
        ((4, 5, 3, 4), None, "f8"),
    ],
)
@pytest.mark.slow_cases("cuda-shape[5-9]*", "numpy-shape[5-9]*")
def test_matches_the_converged_original(backend, monkeypatch, shape, axis, dtype):
    monkeypatch.setenv("GPU_TVDEN_BACKEND", backend)
    f, kind = noisy(*shape).clip(0, 0.99), np.dtype(dtype).kind
    f = (f > 0.5 if kind == "b" else f * (np.iinfo(dtype).max if kind in "iu" else 1)).astype(dtype)
    ours = denoise_tv_chambolle(f, 0.1, 1e-5, channel_axis=axis)
    theirs = restoration.denoise_tv_chambolle(f, 0.1, 0, 5000, channel_axis=axis)
    assert ours.dtype == theirs.dtype and rms(ours - theirs) < 2e-4


def test_device_arrays_stay_on_the_device():
    import cupy

    f = np.uint8(noisy(8, 9).clip(0, 1) * 255)
    assert np.array_equal(denoise_tv_chambolle(cupy.asarray(f)).get(), denoise_tv_chambolle(f))
