"""This build against another, such as the last release, on `cpu` at a given weight.

Install the other with ``pip install --no-deps --target BUILD path/to/its/checkout``. Each build
runs in a process of its own, and they take turns, so that a busy spell hits both alike.
"""

import argparse
import importlib.machinery
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import numpy as np

SECONDS_PER_ROW, SECONDS_PER_CELL = 3.0, 0.25


def serve(connection, build):
    """Answers each list of calls with their time and their steps. None repeats the last list."""
    if build:  # an editable installation has a finder of its own, which would come first
        sys.path.insert(0, str(build))
        sys.meta_path.insert(0, importlib.machinery.PathFinder)
    import gpu_tvden as tv

    warnings.simplefilter("ignore")
    assert not build or Path(tv.__file__).is_relative_to(build.resolve()), tv.__file__
    calls = []
    while True:
        calls = connection.recv() or calls
        if isinstance(calls, tuple):  # one call, whose image is wanted
            f, _, model, options = calls
            connection.send(tv.solve(f, model, backend="cpu", **options).image)
            continue
        start, steps = time.perf_counter(), 0
        for f, weight, model, options in calls:
            options = {"backend": "cpu", "batch_axis": ()} | options
            model = tv.TV(weight, **model) if isinstance(model, dict) else model
            result = tv.solve(f, model, **options)
            steps += np.mean(result.iterations) if np.all(result.converged) else np.inf
        connection.send((time.perf_counter() - start, steps / len(calls)))


class Builds:
    def __init__(self, other):
        context, self._connections = multiprocessing.get_context("spawn"), []
        for build in None, other.resolve():
            ours, theirs = context.Pipe()
            context.Process(target=serve, args=(theirs, build), daemon=True).start()
            self._connections.append(ours)

    def image(self, side, call):
        self._connections[side].send(call)
        return self._connections[side].recv()

    def cut_to_equal_error(self, call):
        """The call with just the iterations that this build needs to be as near its limit."""
        f, weight, model, options = call
        tight = np.float64(f), weight, model, options | {"tol": 1e-7}
        wanted, limit = np.std(self.image(1, call) - self.image(1, tight)), self.image(0, tight)
        for steps in range(1, 1000):
            cut = f, weight, model, options | {"max_iter": steps, "tol": 1e-6}
            if np.std(self.image(0, cut) - limit) <= wanted:
                return cut
        raise RuntimeError("this build does not reach the other's error")

    def compare(self, calls, seconds, turns=3, ours=None):
        """The best times and the mean steps, of this build and of the other."""
        found, end = [], time.perf_counter() + seconds
        while len(found) < turns or time.perf_counter() < end:
            turn = []
            for connection, own in zip(self._connections, (ours or calls, calls), strict=True):
                connection.send(None if found else own)
                turn.append(connection.recv())
            found.append(turn)
        return np.min(found, axis=0).T


def real_frames(folder, *sets):
    import gpu_tvden as tv

    for path in sorted(path for name in sets for path in folder.glob(f"noise/{name}/*.npz")):
        f = np.float32(np.load(path)["noisy"])
        axes = {"channel_axis": -1} if f.ndim == 3 else {}
        yield f, tv.solve(f, tv.TV(), **axes).weight, {}, axes


def work(builds, folder):
    from common import photo, row, table, volume, with_noise

    rows, camera = {}, with_noise(photo())
    if folder:
        microscopes = real_frames(folder, "confocal", "twophoton", "widefield")
        rows["Real microscope frames, at their automatic weights"] = [*microscopes]
        rows["Real phone images in colour, the same"] = [*real_frames(folder, "phone")]
    rows |= {f"Camera 512², weight {w}": [(camera, w, {}, {})] for w in (0.1, 0.3, 1.0)}
    rows["4096²"] = [(with_noise(photo(size=4096)), 0.1, {}, {})]
    rows["64 x 384²"] = [(with_noise(volume(384)[160:224]), 0.1, {}, {})]
    rows["256³"] = [(with_noise(volume(256)), 0.1, {}, {})]
    weights = np.linspace(0.5, 1.5, camera.size, dtype=np.float32).reshape(camera.shape)
    rows["Camera with a weight map"] = [(camera, 0.1, {"weight_map": weights}, {})]
    holed = np.where(np.random.default_rng(0).random(camera.shape) < 0.1, np.nan, camera)
    rows["Camera with 10% missing"] = [(holed, 0.1, {"missing": "fill"}, {})]
    crops = photo().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64)
    batch = with_noise(np.resize(crops, (1000, 64, 64)))
    rows["1,000 images of 64²"] = [(batch, 0.1, {}, {"batch_axis": 0})]
    rows["Camera 512² on `numpy`"] = [(camera, 0.1, {}, {"backend": "numpy"})]
    table("Against the other build", "Work", "Steps", "Its steps", "ms", "Times faster")
    for name, calls in rows.items():
        (ours, theirs), steps = builds.compare(calls, SECONDS_PER_ROW)
        row(name, *map(round, steps), 1e3 * ours / len(calls), f"{theirs / ours:.2f}")


def solvers(builds, folder):
    """All but the first row on six pictures of 256²."""
    from common import photo, row, table, with_noise
    from defaults import scenes

    import gpu_tvden as tv

    made = {name: with_noise(clean, 0.06) for name, clean in scenes().items()}
    crops = with_noise(photo().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64), 0.06)
    by_amg = {"solver": tv.FixedPoint(), "batch_axis": 0}
    rows = {"`FixedPoint()` with AMG, 64 images of 64²": ([crops], tv.TV(0.06, beta=1e-4), by_amg)}
    for name, model in {
        "`TV(0.06, beta=1e-4)`": tv.TV(0.06, beta=1e-4),
        "`Curvature(0.003, beta=0.005)`": tv.Curvature(0.003, beta=0.005),
        "`Curvature(0.5, beta=0.005)`": tv.Curvature(0.5, beta=0.005),
        "`Diffusion(5, contrast=0.015)`": tv.Diffusion(5, contrast=0.015),
    }.items():
        rows[name] = made.values(), model, {}
    columns = "ms", "Times faster at the default `tol`", "At equal error"
    table("The papers' models against the other build", "Work", *columns)
    for name, (images, model, options) in rows.items():
        calls = [(f, None, model, options) for f in images]
        (ours, theirs), _ = builds.compare(calls, SECONDS_PER_ROW)
        cut = [*map(builds.cut_to_equal_error, calls)]
        (equal, again), _ = builds.compare(calls, SECONDS_PER_ROW, ours=cut)
        row(name, 1e3 * ours / len(calls), f"{theirs / ours:.1f}", f"{again / equal:.1f}")


def cliffs(builds, folder):
    from cliffs import cells
    from common import row, table

    found = {}
    for name, f, weight, options in cells():
        model = {key: value for key, value in options.items() if key != "channel_axis"}
        axes = {key: value for key, value in options.items() if key not in model}
        (ours, theirs), _ = builds.compare([(f, weight, model, axes)], SECONDS_PER_CELL)
        found[name] = theirs / ours
    table(f"The slowest of {len(found)} cells, beside the other build", "Cell", "Times faster")
    for name in sorted(found, key=found.get)[:10]:
        row(name, f"{found[name]:.2f}")
    row("Geometric mean of all", f"{np.exp(np.log([*found.values()]).mean()):.2f}")


def sweep(builds, folder):
    """Steps on seeded shapes, norms, offsets, scales, ranges, and weights from 0.001 to 100."""
    from cliffs import scene
    from common import row, table

    found = {}
    for seed in range(200):
        rng, axes = np.random.default_rng(seed), 2 + (seed % 3 == 0)
        shape = tuple(np.exp(rng.uniform(1, 5.3 if axes == 2 else 3.9, axes)).astype(int).tolist())
        scale, weight = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 2)
        f = scene(shape, np.float64) + rng.choice([0, 3, 300])
        if seed % 5 < 2:  # a bright corner, at up to a million times the noise
            f[tuple(slice(n // 3 + 1) for n in shape)] += 0.1 * 10 ** rng.uniform(2, 6)
        f = np.float32(scale * f)
        model = {"isotropic": seed % 4 > 0}
        _, (ours, theirs) = builds.compare([(f, scale * weight, model, {})], 0, turns=1)
        if theirs:
            found[f"{shape}, weight {weight:.2g}, {model}"] = ours / theirs, ours
    table(f"The worst of {len(found)} seeded cases", "Case", "Steps over the other's", "Steps")
    for name in sorted(found, key=found.get, reverse=True)[:6]:
        row(name, *found[name])
    row("Geometric mean of all", *np.exp(np.log([*found.values()]).mean(axis=0)))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (work, solvers, cliffs, sweep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, metavar="BUILD")
    parser.add_argument("--data", type=Path, help="a folder as for real_noise.py")
    parser.add_argument("--only", choices=sections)
    flags = parser.parse_args()
    builds = Builds(flags.build)
    for name in [flags.only] if flags.only else sections:
        sections[name](builds, flags.data)
