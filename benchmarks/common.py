"""Images, timing and tables for the benchmarks."""

import platform
import time
from pathlib import Path
from timeit import timeit

import numpy as np
from scipy.optimize import minimize_scalar
from skimage import color, data, transform

import gpu_tvden as tv
from gpu_tvden.backends import resolve_name
from gpu_tvden.backends.host import usable_cores
from gpu_tvden.cli.diagnostics import describe


def photo(name="camera", size=None):
    """One of scikit-image's pictures, grey and in [0, 1]."""
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / (255 if image.max() > 1 else 1)
    if size is None:
        return image[:512, :512]
    if size > len(image):  # mirrored copies keep the detail per pixel, which enlarging would not
        return np.pad(image, [(0, max(size - n, 0)) for n in image.shape], "symmetric")[
            :size, :size
        ]
    return transform.resize(image, (size, size))


def volume(size, name="camera"):
    """A photograph drifting sideways from slice to slice."""
    image = photo(name, max(256, size))
    return np.stack([np.roll(image, z // 2, 1)[:size, -size:] for z in range(size)])


def shapes(size, levels=(10, 120, 120, 120)):
    """A disc, a box and a triangle on a flat ground."""
    y, x = np.mgrid[:size, :size] / size
    disc, box = np.hypot(x - 0.3, y - 0.3) < 0.2, (abs(x - 0.7) < 0.18) & (abs(y - 0.7) < 0.2)
    triangle = (y < 0.9) & (abs(x - 0.25) < 0.6 * (y - 0.6))
    return np.select([disc, box, triangle], levels[1:], levels[0]).astype(float)


def with_noise(clean, sigma=0.1, dtype=np.float32, seed=0):
    noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    return (clean + sigma * noise).astype(dtype)


def rms(x):
    return float(np.sqrt(np.mean(np.square(x, dtype=float))))


def psnr(u, clean):
    return -20 * np.log10(rms(u - clean))


def best_psnr(denoise, clean, near):
    """The PSNR at the best weight, found with the clean image."""
    found = minimize_scalar(
        lambda x: -psnr(denoise(near * np.exp(x)), clean), bounds=(-3, 3), options={"xatol": 0.05}
    )
    return -found.fun


def timed(function, seconds=1.0):
    """The result, and the best time of as many calls as fit in `seconds`: at least one."""
    best, end = np.inf, time.perf_counter() + seconds
    while best == np.inf or time.perf_counter() + best < end:
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best


def alternating(*functions, seconds=4.0):
    """Best times of functions that take turns, so that a busy spell hits them all alike.

    A quick function is repeated to fill as long a turn as the slowest. Otherwise it alone would
    fit into a shared machine's quiet moments.
    """
    best = np.array([timed(function, seconds / 40)[1] for function in functions])
    repeats, turns = np.round(best.max() / best).astype(int), []
    end = time.perf_counter() + seconds
    while len(turns) < 3 or time.perf_counter() < end:
        turns.append([timeit(f, number=n) / n for f, n in zip(functions, repeats, strict=True)])
    return np.min(turns, axis=0)


def problem_of(f, model):
    """The library's internal problem for one grey image, on `cpu`."""
    from gpu_tvden.api.call import Options, make_task, open_source
    from gpu_tvden.backends import open_backend

    task = make_task(model, None, open_source(f, None, None), Options(), "cpu")
    return task.setup.problem(open_backend("cpu"), f[None, None], task.given)


def print_machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.processor()
    )
    default = resolve_name("auto")
    print(f"{name}, {usable_cores()} cores")
    print(f"gpu_tvden {tv.__version__} on {default}: {describe(default)}")


def table(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    def text(cell):
        return (
            f"{cell:.{0 if cell >= 100 else 3}{'f' if cell >= 100 else 'g'}}"
            if isinstance(cell, float)
            else str(cell)
        )

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def main(*sections):
    """Run the sections named on the command line, or all of them."""
    import argparse

    names = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().sections or names
    if unknown := set(chosen) - set(names):
        parser.error(f"there is no section {unknown.pop()}")
    print_machine()
    for name in chosen:
        names[name]()
