"""Price large batches on an A100. THIS IS A MODEL: nothing here has run on a GPU.

A few images are solved under the emulator, and what they download is recorded. The call is then
replayed on a batch that repeats them, with kernels that do nothing. That gives the real launches
and waits, and the host's own time between them, on this machine's processor. The kernels' times
come from ``gpu_tvden/backends/cuda/cost.py``. The floor is the steps alone, at the memory's limit.
"""

import math
import sys
import time
import warnings
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from common import main, photo, row, table, timed, volume, with_noise

import gpu_tvden as tv
from gpu_tvden.backends import bulk
from gpu_tvden.backends.cuda import cost
from gpu_tvden.solvers.multigrid.amg import VCycle

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import emulator

WAIT_SECONDS, BUS_BYTES_PER_SECOND = 12e-6, 25e9
CHUNKS, LANES, TURNS = 8, 2, 5


class Timeline:
    """The clocks of the host and the device. Its own bookkeeping is left out."""

    def __init__(self, scale=1):
        """Each kernel is priced for `scale` times as many images as it was launched for."""
        self._scale = scale
        self.host = self.device = self.python = self.kernels = 0.0
        self.launches = self.waits = 0
        self._since = time.perf_counter()

    @contextmanager
    def _paused(self):
        spent = time.perf_counter() - self._since
        self.host, self.python = self.host + spent, self.python + spent
        yield
        self._since = time.perf_counter()

    def launch(self, launch, blocks):
        self._queue(lambda: cost.work_of(launch, blocks))

    def of_cupy(self, function, shape, _):
        """CuPy's own kernels, such as casts and gathers, read and write a value in each thread."""
        if function.name.startswith("cupy"):
            self._queue(lambda: (8 * math.prod(shape), 0, 0))

    def zeros(self, shape, dtype):
        import cupy

        array = cupy.empty(shape, dtype)
        self._queue(lambda: (array.nbytes, 0, 0))
        return array

    @contextmanager
    def apart(self):
        """For work on the CPU that is timed by itself. The device waits for it."""
        with self._paused():
            self.host = max(self.host, self.device)
            kept = dict(vars(self))
            yield
            vars(self).update(kept)

    def _queue(self, work):
        with self._paused():
            moved, instructions, of_thread = work()
            seconds = cost.A100.seconds(self._scale * moved, self._scale * instructions, of_thread)
            self.host += cost.LAUNCH_SECONDS
            self.device = max(self.device, self.host) + seconds
            self.kernels, self.launches = self.kernels + seconds, self.launches + 1

    def wait(self, answer=lambda: None):
        with self._paused():
            self.host, self.waits = max(self.host, self.device) + WAIT_SECONDS, self.waits + 1
            return answer()


@contextmanager
def downloads_through(intercept):
    from gpu_tvden.backends.cuda.backend import CudaBackend

    with ExitStack() as stack:
        for owner, name in (CudaBackend, "totals"), (CudaBackend, "download"), (bulk, "to_host"):
            real = getattr(owner, name)
            patched = lambda *args, real=real, **named: intercept(real(*args, **named))  # noqa: E731
            stack.enter_context(mock.patch.object(owner, name, patched))
        yield


class Recording(NamedTuple):
    few: np.ndarray
    #: The model, and the solver if it is named.
    settings: tuple
    downloads: list
    steps: float

    @classmethod
    def of(cls, few, *settings):
        import cupy

        def solve(**options):
            return tv.solve(cupy.asarray(few), *settings, batch_axis=0, **options)

        downloads = []
        solve(tol=0.9)  # the first-use check
        with downloads_through(lambda values: downloads.append(values.copy()) or values):
            steps = solve().iterations.mean()
        return cls(few, settings, downloads, steps)

    def replayed(self, images, scale=1):
        """The quickest of several timelines, for a batch that is on the device."""
        import cupy

        from gpu_tvden.backends.cuda import launch
        from gpu_tvden.backends.cuda.backend import CudaBackend as backend

        answers, repeats, timelines = cycle(self.downloads), images // len(self.few), []

        def answer(_):
            return timelines[-1].wait(lambda: next(answers).repeat(repeats, axis=0))

        def rebuild(*arguments, real=VCycle._rebuild):
            with timelines[-1].apart():
                real(*arguments)

        with (
            mock.patch.object(VCycle, "_rebuild", rebuild),
            idle_kernels(lambda *launched: timelines[-1].of_cupy(*launched)),
            downloads_through(answer),
            mock.patch.object(launch, "watchers", []),
            mock.patch.object(backend, "zeros"),
        ):
            f = cupy.empty((images, *self.few.shape[1:]), np.float32)
            for _ in range(TURNS):
                timelines.append(Timeline(scale))
                launch.watchers[:], backend.zeros = [timelines[-1].launch], timelines[-1].zeros
                tv.solve(f, *self.settings, batch_axis=0)
                timelines[-1].wait()
        return min(timelines, key=lambda timeline: timeline.host)

    def floor(self, images):
        pixel_steps = images * self.few[0].size * self.steps
        return cost.A100.seconds(cost.least_bytes(pixel_steps, self.few.ndim - 1))


@contextmanager
def idle_kernels(instead=lambda *_: None):
    with (
        mock.patch.object(emulator.launching.Function, "bind", instead),
        mock.patch.object(emulator.streams.Stream, "submit", lambda *_: None),
    ):
        yield


def best_time(job):
    return timed(job, 0.2)[1]


def from_the_host(recording, images, dtype):
    """The seconds for a pipeline of chunks, and those of the bus alone. The copies are timed."""
    chunk = np.resize(recording.few, (images // CHUNKS, *recording.few.shape[1:]))
    given, pinned = chunk.astype(dtype), chunk.astype(dtype)
    bus_in, bus_out = (x.nbytes / BUS_BYTES_PER_SECOND for x in (given, chunk))
    way_in = best_time(lambda: np.copyto(pinned, given)) + bus_in
    way_out = best_time(lambda: np.copyto(np.empty_like(chunk), chunk)) + bus_out
    slowest = max(recording.replayed(len(chunk)).host, way_in / LANES, way_out / LANES)
    return way_in + CHUNKS * slowest + way_out, CHUNKS * max(bus_in, bus_out)


def step_launch_seconds(image):
    import cupy

    from gpu_tvden.backends import open_backend
    from gpu_tvden.backends.records import Grid

    grid, ones = Grid(1, image.shape, (1.0, 1.0)), np.ones(1)
    state = open_backend("cuda").bregman(grid, cupy.asarray(image[None, None]), ones, ones, True)
    with idle_kernels():
        few, many = (
            best_time(lambda n=n: state.advance(np.array([[n, 1, 1, 0, 0, 1e9]])))
            for n in (2, 1002)
        )
    return (many - few) / 1000


def total_variation():
    crops = photo().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64)[3::7]
    large, small = with_noise(photo())[None], with_noise(crops[:5])
    cases = {"256 x 512²": (large, 256), "10,000 x 64²": (small, 10_000)}
    columns = "Launches", "Waits", "Host, ms", "Kernels, ms", "Total, ms", "Over the floor"
    with emulator.pooled():
        table("A model of an A100, for arrays on the device", "Work", *columns)
        recordings = {}
        for name, (few, images) in cases.items():
            for weight in 0.1, "auto":
                recordings[name] = recording = Recording.of(few, tv.TV(weight))
                x = recording.replayed(images)
                times = 1e3 * x.python, 1e3 * x.kernels, 1e3 * x.host
                ratio = x.host / recording.floor(images)
                row(f"{name}, {weight!r}", x.launches, x.waits, *times, ratio)
        recording = Recording.of(with_noise(volume(96))[None], tv.TV(0.1))
        x = recording.replayed(16)
        times = 1e3 * x.python, 1e3 * x.kernels, 1e3 * x.host
        row("16 x 96³, 0.1", x.launches, x.waits, *times, x.host / recording.floor(16))

        table("The same for host arrays", "Default call", "Total, ms", "Over the floor or the bus")
        for name, (_, images) in cases.items():
            total, bus = from_the_host(recordings[name], images, np.float32)
            row(name, 1e3 * total, total / max(bus, recordings[name].floor(images)))
        print(
            f"\nA launch of the step takes the host {1e6 * step_launch_seconds(large[0]):.1f} us."
        )


def multigrid():
    """256 images in four chunks, which an A100's memory needs for AMG. Two stand for a chunk."""
    few, chunks, replayed = with_noise(photo(), 0.082)[None], 4, 2
    smoothed = tv.TV(0.07, beta=1e-4)
    cases = {
        "`Curvature(0.005, beta=0.01)`": (tv.Curvature(0.005, beta=0.01),),
        "The same by `FAS()`": (tv.Curvature(0.005, beta=0.01), tv.FAS()),
        "`TV(0.07, beta=1e-4)`": (smoothed,),
        "The same on fixed aggregates": (smoothed, tv.FixedPoint(linear=tv.AMG("fixed"))),
        "The same by `FixedPoint()`, without AMG's set-up": (smoothed, tv.FixedPoint()),
    }
    columns = "Iterations", "Launches", "Waits", "Host, ms", "Kernels, ms", "Total, ms"
    table("A model of an A100, for 256 x 512² on the device", "Model", *columns)
    with emulator.pooled():
        for name, settings in cases.items():
            recording = Recording.of(few, *settings)
            x = recording.replayed(replayed, scale=256 / chunks / replayed)
            host = x.python + x.launches * cost.LAUNCH_SECONDS
            times = (1e3 * chunks * seconds for seconds in (host, x.kernels, x.host))
            row(name, round(recording.steps), chunks * x.launches, chunks * x.waits, *times)


def launches():
    """Each count is that of one more iteration, with CuPy's own launches."""

    def counted(f, *settings):
        totals = []
        for steps in 1, 1, 2:
            emulator.reset()
            with warnings.catch_warnings(action="ignore"):
                tv.solve(f, *settings, batch_axis=0, max_iter=steps, backend="cuda")
            totals.append([emulator.counts[kind] for kind in ("launch", "download")])
        return np.subtract(totals[2], totals[1])

    table("One iteration", "Work", "Launches", "Waits")
    curvature = tv.Curvature(0.005, beta=0.01)
    row("A FAS cycle at 512²", *counted(with_noise(photo())[None], curvature, tv.FAS()))
    for coarsening, images in ("aggregation", 1), ("aggregation", 8), ("fixed", 8):
        f = with_noise(np.stack([photo(size=256)] * images))
        solver = tv.FixedPoint(linear=tv.AMG(coarsening))
        name = f'`AMG("{coarsening}")`, {images} x 256²'
        row(name, *counted(f, tv.TV(0.07, beta=1e-4), solver))


if __name__ == "__main__":
    emulator.install()
    emulator.settings.finds_races, emulator.settings.capacity = False, 40 << 30
    main(total_variation, multigrid, launches)
