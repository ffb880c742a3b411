"""TV denoising beside its peers at equal true error. Noise is 0.1 and float32 unless stated."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import peers
from common import alternating, main, photo, rms, row, table, timed, volume, with_noise
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import gpu_tvden as tv
from gpu_tvden.backends import cpu

COLUMNS = "Work", "Steps", "ms", "True error", "Peer", "Its steps", "Its ms", "Ratio"


def reference(f, weight, **options):
    """Proven 30 times closer than the default, and truly several times closer than that."""
    return tv.denoise(f.astype(float), weight, tol=3e-4, **options)


def compare(work, f, weight, rivals, longest=40.0, backends=("auto",), isotropic=True, **axes):
    exact = reference(f, weight, isotropic=isotropic, **axes)
    for backend in backends:
        solve = partial(tv.solve, f, tv.TV(weight, isotropic=isotropic), backend=backend, **axes)
        result, seconds = timed(solve, longest / 15)
        error = rms(result.image - exact)
        for name, run in rivals.items():
            if run:
                steps, theirs, reached = peers.to_error(run, exact, error, longest=longest)
                seconds = min(seconds, timed(solve, longest / 15)[1])
                ours = int(np.max(result.iterations)), 1e3 * seconds, f"{error:.1e}"
                label = name if reached else f"{name}, still short of it"
                row(
                    f"{work}, `{result.backend}`",
                    *ours,
                    label,
                    round(steps),
                    1e3 * theirs,
                    theirs / seconds,
                )


def chambolle(f, weight, batch=False):
    return {
        "scikit-image": peers.scikit_image(f, weight, batch),
        "cuCIM": None if batch else peers.cucim(f, weight),
    }


def headline():
    table("Weight 0.1, at equal true error", *COLUMNS)
    f = with_noise(photo())
    compare("Camera 512²", f, 0.1, chambolle(f, 0.1), backends=("auto", "numpy"))
    rivals = {f"prox_tv {method}": peers.prox_tv(f, 0.1, method) for method in ("dr", "kolmogorov")}
    compare("Anisotropic 512²", f, 0.1, rivals, isotropic=False)


def masked():
    """More kinds of work. A peer's run is cut off at 5 seconds."""
    table("Other work, at equal true error", *COLUMNS)
    for name, weight in ("astronaut", 0.03), ("coins", 0.1), ("brick", 0.3), ("camera", 1.0):
        f = with_noise(photo(name))
        compare(f"{name}, weight {weight}", f, weight, chambolle(f, weight), 5)
    f = with_noise(volume(128))
    compare("Volume 128³", f, 0.1, chambolle(f, 0.1), 5)
    colour = with_noise(np.moveaxis(data.chelsea() / 255, -1, 0))
    compare("chelsea, channels apart", colour, 0.1, chambolle(colour, 0.1, True), 5, batch_axis=0)
    batch = with_noise(photo().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64))
    compare("64 images of 64²", batch, 0.1, chambolle(batch, 0.1, True), 5, batch_axis=0)


def pace(f, **options):
    """Nanoseconds per value and step of a whole call, as a function that can be timed."""
    steps = tv.solve(f, tv.TV(0.1), **options).iterations
    return partial(tv.denoise, f, 0.1, **options), 1e9 / f.size / np.mean(steps)


def throughput():
    # Both are filled, since the first write to a page would be timed too.
    source, target = np.ones((2, 1 << 26), np.float32)
    with ThreadPoolExecutor(2) as pool:
        halves = np.split(target, 2), np.split(source, 2)
        bandwidth = 2 * source.nbytes / timed(lambda: list(pool.map(np.copyto, *halves)))[1] / 1e9
    title = f"Whole calls; two threads copy {bandwidth:.0f} GB/s, counting reads and writes"
    table(title, "Work", "ms", "ns per value and step", "ns to stream its state once")
    works = [(f"{n}²", with_noise(photo(size=n)), {}) for n in (512, 2048, 4096)]
    works += [("512² colour", with_noise(data.astronaut() / 255), {"channel_axis": -1})]
    works += [(f"{n}³", with_noise(volume(n)), {}) for n in (128, 256)]
    for name, f, options in works:
        call, unit = pace(f, **options)
        seconds, axes = timed(call, 3)[1], f.ndim - len(options)
        row(name, 1e3 * seconds, seconds * unit, 4 * (3 + 2 * axes) / bandwidth)


def ratios():
    table("Ratios within one run", "This / that", "This, ms", "That, ms", "Ratio")

    def report(name, first, second, units=(1, 1)):
        a, b = alternating(first, second, seconds=6)
        row(name, 1e3 * a, 1e3 * b, a * units[0] / (b * units[1]))

    f = with_noise(photo())
    ours = partial(tv.denoise, f, 0.1)
    report("512² / scikit-image's default call", ours, partial(denoise_tv_chambolle, f, 0.1))
    large, small = pace(with_noise(photo(size=4096))), pace(f)
    report("4096² / 512², per pixel and step", large[0], small[0], (large[1], small[1]))
    large = pace(with_noise(volume(256)))
    report("256³ / 512², per value and step", large[0], small[0], (large[1], small[1]))
    report("Weight 1.0 / weight 0.1", partial(tv.denoise, f, 1.0), ours)
    one = partial(tv.denoise, with_noise(photo(size=2048)), 0.1, backend="cpu", threads=1)
    report("2048²: one thread / two threads", one, partial(one, threads=2))
    with ThreadPoolExecutor(2) as pool:
        report(
            "2048²: two solves in turn / at once",
            one,
            lambda: list(pool.map(lambda _: one(), "ab")),
            (2, 1),
        )
    tiny = with_noise(photo(size=32))
    report(
        "32² / scikit-image's default call",
        partial(tv.denoise, tiny, 0.1),
        partial(denoise_tv_chambolle, tiny, 0.1),
    )

    def import_time(module):
        code = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        # An installed package has its bytecode cached, so this one must too.
        return float(subprocess.check_output([sys.executable, "-E", "-c", code]))

    a, b = np.min([[import_time("gpu_tvden"), import_time("numpy")] for _ in range(15)], axis=0)
    row("`import gpu_tvden` / `import numpy`", 1e3 * a, 1e3 * b, a / b)


def profile():
    """The share of the compiled solver in the fastest of many calls on `cpu`."""
    advance, spent = cpu._Bregman.advance, []

    def clocked(*arguments):
        start = time.perf_counter()
        totals = advance(*arguments)
        spent.append(time.perf_counter() - start)
        return totals

    def call(f):
        spent.clear()
        whole = timed(partial(tv.denoise, f, 0.1, backend="cpu"), 0)[1]
        return whole, sum(spent)

    table("Share of a call, in percent", "Work", "The pipeline", "The rest, mostly Python")
    works = ("32²", photo(size=32), 2000), ("512²", photo(), 100), ("128³", volume(128), 5)
    with patch.object(cpu._Bregman, "advance", clocked):
        for name, clean, calls in works:
            whole, in_pipeline = min(map(call, [with_noise(clean)] * calls))
            share = round(100 * in_pipeline / whole)
            row(name, share, 100 - share)


def plot():
    from matplotlib import pyplot

    f = with_noise(photo())
    exact, (figure, axes) = (
        reference(f, 0.1),
        pyplot.subplots(figsize=(6, 3.6), layout="constrained"),
    )
    warnings.simplefilter("ignore", tv.ConvergenceWarning)

    def ours(backend):
        return lambda steps: tv.denoise(f, 0.1, tol=2e-3, max_iter=steps, backend=backend)

    for label, run, counts in [
        ("gpu_tvden, cpu", ours("cpu"), (4, 8, 16, 32, 64, 100)),
        ("gpu_tvden, numpy", ours("numpy"), (4, 8, 16, 32, 64, 100)),
        ("scikit-image", peers.scikit_image(f, 0.1), (8, 32, 128, 512, 2048)),
    ]:
        points = [timed(partial(run, steps), 0.3) for steps in counts]
        axes.loglog([t for _, t in points], [rms(u - exact) for u, _ in points], "o-", label=label)
    axes.set(xlabel="seconds", ylabel="true RMS error", title="Camera 512², noise 0.1, weight 0.1")
    axes.legend()
    axes.grid(alpha=0.3)
    figure.savefig(Path(__file__).parents[1] / "docs" / "error_against_time.png", dpi=110)


if __name__ == "__main__":
    main(headline, ratios, throughput, profile, masked, plot)
