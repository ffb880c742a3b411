"""The parts of ``selftest`` that try whole calls on a GPU, and time the main job."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator

import cupy
import numpy as np

import gpu_tvden as tv
from gpu_tvden.arrays.types import HostArray

#: Of the batches that are checked, and timed.
CHECKED_SHAPE, TIMED_SHAPE = (6, 64, 72), (64, 512, 512)
_WEIGHT, _SIGMA = 0.1, 0.1
# Each result is within a hundredth of its change, which is about the noise.
_LIMIT = 0.02 * _SIGMA
_REPEATS = 3
# A 2-D float32 step reads f, e and two t, and writes e and two t.
_BYTES_PER_PIXEL_STEP = 28


def _noisy_batch(shape: tuple[int, int, int]) -> HostArray:
    rows, columns = np.indices(shape[1:])
    squares = (rows // 24 + columns // 24) % 2 / 2
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)
    return (squares + _SIGMA * noise).astype(np.float32)


def _default_call(f: HostArray) -> HostArray:
    return tv.denoise(cupy.asarray(f), batch_axis=0, backend="cuda").get()


def _on_a_stream(f: HostArray) -> HostArray:
    with cupy.cuda.Stream(non_blocking=True):
        # Only work on this stream is sure to see these values.
        late = cupy.asarray(f / 2) * 2
        return tv.denoise(late, _WEIGHT, batch_axis=0, backend="cuda").get()


def _in_chunks(f: HostArray) -> HostArray:
    return tv.denoise(f, _WEIGHT, batch_axis=0, backend="cuda", memory=20 * f[0].nbytes)


def _on_two_devices(f: HostArray) -> HostArray:
    with cupy.cuda.Device(1):
        out = cupy.empty(f.shape, f.dtype)
    memory = 20 * f[0].nbytes
    tv.denoise(f, _WEIGHT, batch_axis=0, backend="cuda", devices=[0, 1], memory=memory, out=out)
    with out.device:
        return out.get()


def whole_calls(devices: int) -> dict[str, str]:
    """A verdict on each call. Failures start with FAILED."""
    f, verdicts = _noisy_batch(CHECKED_SHAPE), {}
    calls = {"default call": _default_call, "a stream": _on_a_stream, "chunks": _in_chunks}
    if devices > 1:
        calls["two devices, one out"] = _on_two_devices
    for name, call in calls.items():
        weight = "auto" if call is _default_call else _WEIGHT
        expected = tv.denoise(f, weight, batch_axis=0, backend="numpy")
        try:
            difference = np.sqrt(np.mean(np.square(call(f) - expected)))
        except Exception as error:
            verdicts[name] = f"FAILED  {type(error).__name__}: {error}"
        else:
            verdicts[name] = f"{'ok    ' if difference <= _LIMIT else 'FAILED'}  {difference:.0e}"
    return verdicts


def _seconds(job: Callable[[], object]) -> float:
    """The best of a few runs. The first also compiles."""
    times = []
    for _ in range(1 + _REPEATS):
        cupy.cuda.Device().synchronize()
        start = time.perf_counter()
        job()
        cupy.cuda.Device().synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def timings() -> Iterator[str]:
    """Lines that give the main job's speed on the current device, beside a plain copy's."""
    host = _noisy_batch(TIMED_SHAPE)
    f = cupy.asarray(host)
    spare = cupy.empty_like(f)
    bandwidth = 2 * f.nbytes / _seconds(lambda: cupy.copyto(spare, f))
    yield f"{'copy on the device':30}{bandwidth / 1e9:.3g} GB/s, read and written"

    def solve() -> tv.Result:
        return tv.solve(f, tv.TV(_WEIGHT), batch_axis=0, backend="cuda")

    seconds, pixel_steps = _seconds(solve), np.sum(solve().iterations) * f[0].size
    share = pixel_steps * _BYTES_PER_PIXEL_STEP / seconds / bandwidth
    speed = (
        f"{pixel_steps / seconds / 1e9:.3g} G pixel steps/s, {share:.0%} of the copy's bandwidth"
    )
    yield f"{'given weight':30}{seconds * 1e3:.3g} ms: {speed}"
    seconds = _seconds(lambda: tv.denoise(f, batch_axis=0, backend="cuda"))
    yield f"{'automatic weight':30}{seconds * 1e3:.3g} ms"
    seconds = _seconds(lambda: tv.denoise(host, _WEIGHT, batch_axis=0, backend="cuda"))
    yield f"{'given weight, from the host':30}{seconds * 1e3:.3g} ms"
