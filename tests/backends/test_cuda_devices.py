"""Streams, several devices, and other libraries' arrays, with CuPy's pool and late streams."""

import threading

import cupy
import numpy as np
import pytest
from support import noisy

import gpu_tvden as tv
from gpu_tvden.backends import cuda
from gpu_tvden.compat import denoise_tv_chambolle

BATCH = noisy(12, 9, 10, dtype=np.float32)
#: This budget holds two images at a time.
IN_CHUNKS = {"batch_axis": 0, "backend": "cuda", "memory": 12_000}
BOX = np.ones((3, 3)) / 9


@pytest.fixture(params=[("other",), ("default",), ("default", "other")], ids="+".join)
def late(request, emulated):
    """These kinds of stream run only when they must."""
    emulated.settings.deferred = request.param
    with emulated.pooled():
        yield emulated


@pytest.fixture(scope="module")
def expected():
    return tv.denoise(BATCH, 0.1, batch_axis=0, backend="cuda")


class Tensor:
    """What PyTorch shows of an array on a GPU."""

    dtype = object()

    def __init__(self, array):
        self.shape = array.shape
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def __array__(self, *args, **kwargs):
        raise TypeError("it is on a GPU")


def tensor(values):
    return Tensor(cupy.asarray(values))


def on(device, values):
    with cupy.cuda.Device(device):
        return cupy.asarray(values)


def fetched(array):
    if isinstance(array, np.ndarray):
        return array
    with array.device:
        return array.get()


@pytest.mark.parametrize("source", [None, 0, 1])
@pytest.mark.parametrize("target", [None, 0, 1])
@pytest.mark.parametrize("backend", ["cuda", "cpu"])
def test_chunks_go_from_anywhere_to_anywhere(late, backend, source, target):
    f, options = BATCH.T.copy(), {"batch_axis": -1, "backend": backend}
    out = np.zeros_like(f) if target is None else on(target, np.zeros_like(f))
    tv.denoise(f if source is None else on(source, f), 0.1, out=out, memory=12_000, **options)
    assert np.array_equal(fetched(out), tv.denoise(f, 0.1, **options))
    assert cupy.cuda.runtime.getDevice() == 0


@pytest.mark.parametrize("target", [0, 1])
def test_one_image_or_its_tiles_go_to_another_device(late, target):
    f = noisy(60, 64, 2, dtype=np.float32)
    for memory in None, 250_000:
        out, options = on(target, 0 * f), {"channel_axis": -1, "backend": "cuda", "memory": memory}
        tv.denoise(on(1, f), 0.05, out=out, **options)
        assert np.array_equal(fetched(out), tv.denoise(f, 0.05, **options))


@pytest.mark.parametrize("target", [None, 0, 1])
def test_two_devices_write_one_out_on_the_callers_stream(late, expected, target):
    with cupy.cuda.Device(target or 0), cupy.cuda.Stream(non_blocking=True):
        # These zeros are still queued, and would wipe out a write that did not wait for them.
        out = (np if target is None else cupy).zeros(BATCH.shape, np.float32)
        tv.denoise(BATCH, 0.1, out=out, devices=[0, 1], **IN_CHUNKS)
        assert np.array_equal(fetched(out), expected)


def test_each_device_keeps_to_the_budget(emulated, expected):
    tv.denoise(BATCH[0], 0.1, backend="cuda", devices=1)  # the first-use check is not part of it
    emulated.reset()
    assert np.array_equal(tv.denoise(BATCH, 0.1, devices=[0, 1], **IN_CHUNKS), expected)
    assert all(0 < emulated.peak[device] <= 12_000 for device in (0, 1))
    with pytest.raises(ValueError, match="only 2"):
        tv.denoise(BATCH, 0.1, devices=[0, 2], **IN_CHUNKS)


READERS = {
    "denoise": lambda f: tv.denoise(f, 0.1, batch_axis=0, backend="cuda"),
    "auto": lambda f: tv.denoise(f, batch_axis=0, backend="cuda"),
    "shared": lambda f: tv.denoise(f, "shared", batch_axis=0, backend="cuda"),
    "chunks": lambda f: tv.denoise(f, 0.1, **IN_CHUNKS),
    "numpy": lambda f: tv.denoise(f, 0.1, channel_axis=0, backend="numpy"),
    "estimate_noise": lambda f: tv.estimate_noise(f[:, :, ::2], batch_axis=0),
    "fit_noise": lambda f: np.array(tv.fit_noise(f, batch_axis=0).sigma),
    "choose_weight": lambda f: tv.choose_weight(f[0], tv.denoise, bounds=(0.01, 1)).scores,
    "drop-in": lambda f: denoise_tv_chambolle(f, channel_axis=0),
    "weights": lambda f: tv.denoise(BATCH, f[:, 4, 4], batch_axis=0),
}


@pytest.mark.parametrize("read", READERS.values(), ids=list(READERS))
@pytest.mark.filterwarnings("ignore:.*may be detail")  # these images are tiny
@pytest.mark.filterwarnings("ignore:.*too few values")
def test_an_array_is_read_on_its_own_device_and_stream(late, read):
    wanted = fetched(read(cupy.asarray(BATCH)))
    with cupy.cuda.Device(1):
        f = cupy.zeros(BATCH.shape, np.float32)
        cupy.cuda.Device().synchronize()
        with cupy.cuda.Stream(non_blocking=True):
            f[...] = cupy.asarray(BATCH)  # only work on this stream sees these values
            with cupy.cuda.Device(0), cupy.cuda.Stream():
                assert np.array_equal(fetched(read(f)), wanted)


def test_nothing_touches_a_device_that_is_not_used(emulated, monkeypatch):
    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    cuda._first_use_fault.cache_clear()
    emulated.settings.full = (0,)
    result = tv.solve(on(1, BATCH[0]), tv.TV())
    assert (result.backend, result.image.device.id) == ("cuda", 1)
    assert tv.solve(BATCH[0], tv.TV(0.1), devices=1).backend == "cuda"


@pytest.mark.parametrize("is_checked", [False, True])
def test_a_full_device_leaves_the_work_to_others(emulated, monkeypatch, expected, is_checked):
    monkeypatch.delenv("GPU_TVDEN_BACKEND")
    if not is_checked:
        cuda._first_use_fault.cache_clear()
    emulated.settings.full = (0,)
    with pytest.warns(RuntimeWarning, match="falling back from the cuda"):
        assert tv.solve(BATCH, tv.TV(0.1), batch_axis=0).backend == "cpu"
    with pytest.raises(MemoryError):
        tv.denoise(BATCH, 0.1, **IN_CHUNKS)
    with pytest.warns(RuntimeWarning, match="GPU 0 .* other devices"):
        assert np.array_equal(tv.denoise(BATCH, 0.1, devices=[0, 1], **IN_CHUNKS), expected)
    emulated.settings.full = ()
    assert tv.solve(BATCH[0], tv.TV(0.1)).backend == "cuda"


def test_overlap_is_found_by_the_bytes(emulated, expected):
    both = cupy.asarray(BATCH.repeat(2, axis=0))
    with pytest.raises(ValueError, match="overlaps"):
        tv.denoise(Tensor(both[1:13]), 0.1, out=both[2:14], **IN_CHUNKS)
    tv.denoise(Tensor(both[::2]), 0.1, out=both[1::2], **IN_CHUNKS)
    assert np.array_equal(both[1::2].get(), expected)


def test_foreign_arrays_are_taken_without_a_copy(expected):
    from gpu_tvden.arrays.access import Source

    array = cupy.asarray(BATCH)

    class OfNumba:
        __cuda_array_interface__ = array.__cuda_array_interface__

    for foreign in Tensor(array), OfNumba():
        assert Source(foreign, None, 0).read(range(12), on_host=False).data.ptr == array.data.ptr
    strided = Tensor(cupy.asarray(BATCH.T.copy()).T)
    assert np.array_equal(tv.denoise(strided, 0.1, **IN_CHUNKS).get(), expected)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f2", "f4"])
def test_the_drop_in_takes_tensors(dtype):
    f = (50 * BATCH[0] + 20).astype(dtype)
    u = denoise_tv_chambolle(tensor(f), cupy.asarray(0.1))
    assert np.array_equal(u.get(), denoise_tv_chambolle(f, 0.1))


@pytest.mark.parametrize("wrap", [cupy.asarray, tensor, np.asarray])
def test_any_argument_can_be_an_array_anywhere(wrap):
    def calls(wrap):
        f, options = BATCH[:2], {"batch_axis": 0}
        yield tv.denoise(f, wrap([0.1, 0.2]), spacing=wrap([1.0, 2.0]), **options)
        yield tv.denoise(f, [wrap(0.1), wrap(0.2)], tol=wrap(0.02), max_iter=wrap(500), **options)
        yield tv.denoise(f, noise_sigma=wrap(0.1), **options)
        yield tv.deblur(f, wrap(BOX), wrap(0.01), **options)
        yield tv.denoise_curvature(f, wrap(0.01), beta=wrap(0.01), tol=0.01, **options)

    for found, wanted in zip(calls(wrap), calls(lambda value: value), strict=True):
        assert np.array_equal(found, wanted)


class Store:
    """An array on a slow disk. Each access waits until a solve has been seen to run beside it."""

    chunks, dtype, shape = (), BATCH.dtype, BATCH.shape

    def __init__(self, values):
        self.values, self.accesses = values, 0
        self.is_waiting, self.was_seen = threading.Event(), threading.Event()

    def _access(self):
        self.accesses += 1
        if self.accesses == 2:
            self.is_waiting.set()
            assert self.was_seen.wait(20)

    def __getitem__(self, selection):
        self._access()
        return self.values[selection]

    def __setitem__(self, selection, values):
        self._access()
        self.values[selection] = values


@pytest.mark.parametrize("backend", ["cuda", "cpu"])
def test_reading_and_writing_go_on_during_a_solve(backend):
    source, out, solved = Store(BATCH), Store(0 * BATCH), set()

    def watch(fraction):
        solved.add(fraction)
        # The second chunk is read during the first solve, and written during the third.
        for store, has_begun in (source, True), (out, fraction > 2.01 / 12):
            if has_begun and not store.was_seen.is_set():
                assert store.is_waiting.wait(20)
                store.was_seen.set()

    options = {"batch_axis": 0, "backend": backend}
    one_image = 6_000 if backend == "cuda" else 1.5 * BATCH[0].nbytes * 5.5 * 5
    tv.denoise(source, 0.1, out=out, memory=one_image, progress=watch, **options)
    assert source.accesses == out.accesses == 12
    assert np.array_equal(out.values, tv.denoise(BATCH, 0.1, **options))
