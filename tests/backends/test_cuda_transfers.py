"""What crosses the bus, and what is left on the device afterwards."""

import cupy
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from support import noisy

import gpu_tvden as tv
import gpu_tvden.xarray
from gpu_tvden.backends.cuda import memory
from gpu_tvden.backends.cuda.memory import DeviceMemory
from gpu_tvden.execution import chunks

LEVELS = (100 * noisy(6, 40, 44, 2)).clip(0, 120)
AXES = {"batch_axis": 0, "channel_axis": -1, "backend": "cuda"}
FORMS = {
    "uint8": np.uint8,
    "big-endian": lambda f: f.astype(">i2"),
    "Fortran order": lambda f: np.asfortranarray(np.uint8(f)),
    "every other, backwards": lambda f: np.uint8(f).repeat(2, axis=1)[:, ::-2],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))
@pytest.mark.parametrize("images", [1, 6])
def test_pixels_are_uploaded_in_the_users_own_type(emulated, form, images):
    f = form(LEVELS[:images])
    expected = tv.denoise(cupy.asarray(np.float32(f)), 10, **AXES).get()
    emulated.reset()
    assert np.array_equal(tv.denoise(f, 10, **AXES), expected)
    assert f.nbytes < emulated.counts["upload bytes"] < f.nbytes + 500 * images


def test_masks_a_map_and_long_doubles_also_arrive():
    f = np.ma.masked_greater(np.longdouble(LEVELS[:2]), 110)
    options = AXES | {"missing": "fill", "weight_map": np.linspace(0.5, 1, 44)}
    expected = tv.denoise(f, 10, **options | {"backend": "cpu"})
    np.testing.assert_allclose(tv.denoise(f, 10, **options), expected, atol=1e-6)


def test_a_host_batch_is_cut_so_that_its_chunks_overlap(monkeypatch):
    f, sizes, solve = noisy(32, 9, 10, dtype=np.float32), [], chunks.solve_chunk
    monkeypatch.setattr(DeviceMemory, "least_chunk_values", 200)
    monkeypatch.setattr(chunks, "solve_chunk", lambda *a: sizes.append(len(a[3])) or solve(*a))
    there = tv.denoise(cupy.asarray(f), 0.1, batch_axis=0, backend="cuda")
    assert np.array_equal(tv.denoise(f, 0.1, batch_axis=0, backend="cuda"), there.get())
    assert sizes == [32] + [4] * 8


@pytest.mark.parametrize("images", [1, 6])
@pytest.mark.parametrize("verb", [tv.denoise, lambda f, **x: tv.deblur(f, np.eye(3) / 3, 1, **x)])
def test_a_large_call_on_host_arrays_gives_its_memory_back(emulated, monkeypatch, images, verb):
    monkeypatch.setattr(memory, "KEPT_BYTES", LEVELS[0].size)
    with emulated.pooled() as pool:
        verb(np.float32(LEVELS[:images]), **AXES)
        assert pool.total_bytes() == 0 < emulated.peak[0]


def test_small_calls_reuse_their_memory(emulated):
    with emulated.pooled() as pool:
        sizes = []
        for _ in range(3):
            tv.denoise(np.float32(LEVELS[:1]), 10, **AXES)
            sizes.append(pool.total_bytes())
        assert 0 < sizes[1] == sizes[2] == pool.free_bytes()


def on_device(f, device, chunks):
    """Dask's own tasks would look for them on device 0."""
    blocks = da.from_array(f, chunks)
    with cupy.cuda.Device(device):
        places = np.ndindex(blocks.numblocks)
        graph = {("f", *place): cupy.asarray(blocks.blocks[place].compute()) for place in places}
    return da.Array(graph, "f", blocks.chunks, meta=cupy.empty((0,) * f.ndim, f.dtype))


@pytest.mark.parametrize("device", [0, 1])
def test_dask_chunks_may_be_on_any_gpu(emulated, device):
    f, options = np.float32(LEVELS[:4, ..., 0]), {"batch_axis": 0, "backend": "cuda"}
    stack, expected = on_device(f, device, (2, -1, -1)), tv.denoise(f, 10, **options)
    assert np.array_equal(tv.solve(stack, tv.TV(10), **options).image, expected)
    assert np.array_equal(tv.denoise(stack, 10, out=0 * f, **options), expected)
    assert tv.fit_noise(stack, batch_axis=0).sigma == tv.fit_noise(f, batch_axis=0).sigma
    lazy = tv.denoise(stack, 10, **options)
    lazy.to_delayed()[0, 0, 0].compute()  # the device's first-use check
    emulated.reset()
    chunk = lazy.to_delayed()[1, 0, 0].compute()
    assert chunk.device.id == device and emulated.counts["download bytes"] < f[0].nbytes
    with chunk.device:
        assert np.array_equal(chunk.get(), expected[2:])


@pytest.mark.parametrize("verb", ["denoise_curvature", "denoise_diffusion", "denoise_blend"])
@pytest.mark.parametrize("has_hole", [False, True])
@pytest.mark.slow_cases("*curvature")
def test_the_accessor_takes_dask_over_cupy(verb, has_hole):
    f = noisy(2, 24, 24, dtype=np.float32)
    f[0, 5, 6] = np.nan if has_hole else 0
    found, expected = (
        getattr(xr.DataArray(x, dims=["t", "y", "x"]).chunk(t=1).tv, verb)(
            dims=["y", "x"], noise_sigma=0.1, backend="cuda"
        )
        for x in (cupy.asarray(f), f)
    )
    np.testing.assert_allclose(found.data.compute().get(), expected, atol=1e-5)
