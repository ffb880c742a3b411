"""Streaming, tiles and Dask."""

import os
import tracemalloc

import cloudpickle
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from support import convex_tv, is_cut, noisy, rms

import gpu_tvden as tv
from gpu_tvden.arrays.layout import Layout

VERBS = {
    "tv": tv.denoise,
    "deblur": lambda f, weight, **options: tv.deblur(f, tv.gaussian_psf(0.5), weight, **options),
    "curvature": tv.denoise_curvature,
    "diffusion": tv.denoise_diffusion,
}
every_verb = pytest.mark.parametrize("verb", VERBS.values(), ids=list(VERBS))


@pytest.fixture(params=["memmap", "hdf5", "zarr"])
def store(request, tmp_path):
    with h5py.File(tmp_path / "arrays.h5", "w") as file:

        def make(name, values):
            if request.param == "hdf5":
                return file.create_dataset(name, data=values)
            if request.param == "zarr":
                array = zarr.open(tmp_path / name, mode="w", shape=values.shape, dtype=values.dtype)
            else:
                array = np.memmap(tmp_path / name, values.dtype, "w+", shape=values.shape)
            array[...] = values
            return array

        yield make


@every_verb
def test_stored_arrays_stream_to_out(store, verb):
    f, weights = noisy(3, 20, 4, 21, dtype=np.float32), np.linspace(0.01, 0.03, 12).reshape(4, 3)
    image, out = store("image", f), store("out", 0 * f)
    assert verb(image, weights, batch_axis=(2, 0), out=out, memory=5e5) is out
    assert np.array_equal(out[...], verb(f, weights, batch_axis=(2, 0)))
    with pytest.raises(ValueError, match="overlaps"):
        verb(image, 0.1, batch_axis=(2, 0), out=image)


def test_a_second_map_of_the_input_is_refused(tmp_path):
    np.save(tmp_path / "f.npy", noisy(5, 6))
    image, out = (np.load(tmp_path / "f.npy", mmap_mode=mode) for mode in ("r", "r+"))
    with pytest.raises(ValueError, match="overlaps"):
        tv.denoise(image, 0.1, out=out)


def test_any_range_of_a_batch_is_covered_in_order():
    layout = Layout((3, 5, 2, 4), np.dtype(float), batch_axis=(3, 0, 2))
    labels = np.arange(120.0).reshape(layout.shape)
    for start in range(24):
        for stop in range(start + 1, 25):
            parts = [layout.pack(labels[where]) for where, _ in layout.blocks(range(start, stop))]
            assert np.array_equal(np.concatenate(parts), layout.pack(labels)[start:stop])


@pytest.mark.filterwarnings("ignore:.*may be detail")  # these images are tiny
def test_chunks_change_no_result(backend):
    f = noisy(7, 10, 11)
    whole, chunked = (
        tv.solve(f, tv.TV(), batch_axis=0, backend=backend, memory=m) for m in (None, 2e5)
    )
    for field in "image", "weight", "iterations", "error_bound":
        assert np.array_equal(getattr(whole, field), getattr(chunked, field))
    assert np.array_equal(whole.history.energy, chunked.history.energy, equal_nan=True)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize(
    ("model", "shape", "batch_axis"),
    [
        (tv.TV(0.1), (150, 64, 64), 0),
        (tv.TV(), (30, 64, 64), 0),
        (tv.TV(0.1), (700, 800), None),
        (tv.Curvature(0.01), (40, 40, 40), 0),
        (tv.TV(0.1, beta=1e-3), (40, 20, 20), 0),
    ],
)
@pytest.mark.slow_cases("*-numpy")
def test_allocations_stay_near_the_budget(backend, model, shape, batch_axis):
    f, budget = noisy(*shape, dtype=np.float32), 4e6
    out = np.empty_like(f)
    tv.solve(noisy(16, 16), model, backend=backend)  # imports are not working memory
    tracemalloc.start()
    tv.solve(f, model, batch_axis=batch_axis, out=out, memory=budget, backend=backend, tol=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 1.5 * budget


def bright_slice(*shape):
    f = noisy(*shape, dtype=np.float32)
    f[shape[0] // 2] += 3
    return f


@pytest.mark.parametrize(
    ("shape", "options", "share"),
    [
        ((1, 80, 90), {}, 0.7),
        ((2, 70, 80), {"isotropic": False}, 0.8),
        ((1, 60, 12, 50), {"spacing": (1, 1, 2)}, 0.9),
        ((1, 900), {}, 0.3),
    ],
)
@pytest.mark.slow_cases("cuda-shape2*")
def test_tiles_have_no_seams_and_keep_the_bound(backend, shape, options, share):
    from gpu_tvden.backends import open_backend

    f, model = np.stack([bright_slice(*shape[1:])] * shape[0]), tv.TV(0.08, **options)
    budget = share * f.nbytes * (2.5 + f.ndim) * open_backend(backend).overhead(shape[1:])
    tiled = tv.solve(f, model, channel_axis=0, memory=budget, backend=backend)
    exact = tv.denoise(f.astype(float), 0.08, channel_axis=0, tol=2e-4, **options)
    assert tiled.converged
    assert rms(tiled.image - exact) <= tiled.error_bound <= 0.01 * rms(tiled.image - f)


@pytest.mark.filterwarnings("ignore::gpu_tvden.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(23, 25), (9, 10, 11)])
def test_the_tiles_gap_is_that_of_one_stitched_pair(shape, monkeypatch):
    """With a halo far too small the seams are bad, and the bound has to say so."""
    from gpu_tvden.execution import certified_tiles

    kept, keep = [], certified_tiles.CertifiedTiles._keep

    def spy(self, scaled, tile, e, t):
        kept.append((e.copy(), t.copy(), tile.core, tile.rim))
        return keep(self, scaled, tile, e, t)

    monkeypatch.setattr(certified_tiles.CertifiedTiles, "_keep", spy)
    monkeypatch.setattr(
        certified_tiles.CertifiedTiles,
        "_tiling",
        lambda *_: certified_tiles.Tiling(shape, (3,) * len(shape), 1),
    )
    f = noisy(*shape)
    result = tv.solve(f, tv.TV(0.5), memory=1000, max_iter=40)
    e, t = np.zeros((1, 1, *shape)), np.zeros((1, len(shape), 1, *shape))
    for tile_e, tile_t, core, rim in kept:
        inner = (..., *certified_tiles.within(core, rim))
        e[(..., *core)], t[(..., *core)] = tile_e[inner], tile_t[inner]
    from gpu_tvden.backends import open_backend
    from gpu_tvden.backends.records import Grid

    grid = Grid(1, shape, (1.0,) * len(shape))
    gap, mismatch, *_ = open_backend("numpy").duality_gap(
        grid, f[None, None], e, t, np.array([0.5]), True
    )[0]
    assert not result.converged
    assert result.error_bound == pytest.approx(np.sqrt((gap + mismatch / 4) / f.size), rel=1e-4)
    assert 0.01 < rms(result.image - convex_tv(f[None], 0.5)[0]) <= result.error_bound


def test_tiles_widen_for_a_large_weight_and_choose_weights():
    f = noisy(400, 420, dtype=np.float32)
    for weight in 0.6, "auto", 0:
        whole, tiled = (tv.solve(f, tv.TV(weight), memory=memory) for memory in (None, 3e6))
        assert tiled.converged and tiled.weight == whole.weight
        assert rms(tiled.image - whole.image) <= 0.01 * rms(whole.image - f)


@pytest.mark.slow_cases("cuda")
def test_a_tight_budget_repeats_the_unsplit_iteration(backend, monkeypatch):
    """That is the one with sweeps alone, whose steps have a short reach."""
    from gpu_tvden.backends import open_backend

    monkeypatch.setattr("gpu_tvden.solvers.split_bregman.fused.can_correct", lambda problem: False)
    f = noisy(2, 40, 41)
    budget = 30 * 30 * 16 * 4 * (1 + open_backend(backend).overhead((30, 30)))
    options = {"channel_axis": 0, "backend": backend, "tol": 1e-5, "max_iter": 61}
    with pytest.warns(tv.ConvergenceWarning):
        whole, tiled = (tv.solve(f, tv.TV(0.5), memory=m, **options) for m in (None, budget))
    assert len(tiled.history.residual) > 10
    np.testing.assert_allclose(tiled.image, whole.image, atol=1e-12)
    assert tiled.error_bound == pytest.approx(whole.error_bound)


def test_other_models_state_their_need():
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ bytes, but the budget is 100,000"):
        tv.denoise_curvature(noisy(100, 100), 0.01, memory=1e5)
    with pytest.raises(MemoryError, match="single tile"):
        tv.denoise(noisy(100, 100), 0.1, memory=100)


@every_verb
def test_dask_along_the_batch_is_lazy_and_exact(verb):
    f, weights, reads = noisy(5, 12, 13, 2), np.linspace(0.01, 0.03, 5), []
    image = da.from_array(f, (2, 12, 13, 1)).map_blocks(lambda b: reads.append(1) or b, meta=f[:0])
    lazy = verb(image, weights, batch_axis=0, channel_axis=-1)
    assert isinstance(lazy, da.Array) and lazy.chunks == image.chunks and not reads
    assert np.array_equal(lazy.compute(), verb(f, weights, batch_axis=0, channel_axis=-1))


@pytest.mark.filterwarnings("ignore:.*may be detail")  # these images are tiny
def test_dask_blocks_run_on_every_back_end(backend):
    f = (noisy(4, 9, 10).clip(0, 1) * 255).astype(np.uint8)
    lazy = tv.denoise(da.from_array(f, (1, 9, 10)), batch_axis=0, backend=backend)
    assert lazy.dtype == np.float32
    assert np.array_equal(lazy.compute(), tv.denoise(f, batch_axis=0, backend=backend))


@pytest.mark.parametrize(
    ("verb", "weight", "shape", "chunks"),
    [
        (tv.denoise, 0.1, (96, 70, 40), (48, 35, 40)),
        (tv.denoise, 0.3, (420, 300), (105, 150)),
        (tv.denoise, "auto", (400, 300), (200, 150)),
        (tv.denoise, 0.1, (270, 50), (7, 9)),
        (tv.denoise_curvature, 0.01, (400, 60), (200, 60)),
    ],
)
def test_dask_through_space_has_no_seams(verb, weight, shape, chunks):
    f = bright_slice(*shape)
    whole = verb(f, weight)
    lazy = verb(da.from_array(f, chunks), weight)
    assert is_cut(lazy) and lazy.chunks == da.from_array(f, chunks).chunks
    assert rms(lazy.compute() - whole) <= 0.01 * rms(whole - f)


def test_dask_says_when_its_halo_is_too_small():
    f = np.linspace(0, 1, 1600)
    with pytest.warns(tv.ConvergenceWarning, match="seams"):
        tv.denoise(da.from_array(f, 400), 30.0).compute()


def test_solve_computes_a_dask_array():
    f = noisy(4, 9, 10)
    result = tv.solve(da.from_array(f, 3), tv.TV(0.1), batch_axis=0)
    assert np.array_equal(result.image, tv.denoise(f, 0.1, batch_axis=0))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_cluster_survives_a_dying_worker(tmp_path):
    from distributed import Client, LocalCluster

    f, marker = noisy(8, 40, 41, dtype=np.float32), tmp_path / "died"

    def die_once(block, block_id=None):
        if block_id[0] == 5 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        image = da.from_array(f, (1, 40, 41)).map_blocks(die_once, meta=f[:0])
        assert np.array_equal(
            tv.denoise(image, batch_axis=0).compute(), tv.denoise(f, batch_axis=0)
        )
        large = bright_slice(300, 140)
        split, whole = tv.denoise(da.from_array(large, (150, 140))).compute(), tv.denoise(large)
        assert marker.exists() and rms(split - whole) <= 0.01 * rms(whole - large)


@pytest.mark.parametrize("weight", [0.1, "each", "auto", "shared"])
@pytest.mark.parametrize("chunks", [(100, -1, -1), (100, 128, -1)], ids=["whole", "cut"])
def test_a_dask_task_does_not_grow_with_the_batch(weight, chunks):
    def largest_task(images):
        stack = da.zeros((images, 256, 4), chunks=chunks, dtype=np.float32)
        weights = np.linspace(0.1, 0.2, images) if weight == "each" else weight
        graph = dict(tv.denoise(stack, weights, batch_axis=(0,)).dask)
        ours = [task for key, task in graph.items() if "gpu_tvden" in key[0]]
        return max(len(cloudpickle.dumps(task)) for task in ours)

    assert largest_task(10_000) < 1.1 * largest_task(2000) < 1e5
