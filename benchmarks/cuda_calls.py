"""Count what a call asks of a GPU, with the real CuPy over the emulator. Nothing here is a timing
of a GPU. The seconds are those of the real NVRTC, on this machine's processor.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from skimage import data

import gpu_tvden as tv

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import emulator


def photon_counts(images):
    photo = data.camera() / 255
    clean = np.stack([np.roll(photo, 8 * shift, 1) for shift in range(images)])
    return np.float32(np.random.default_rng(0).poisson(40 * clean) / 40)


def start_up(cache, weight):
    emulator.install(cache)
    emulator.settings.uses_nvrtc, emulator.settings.finds_races = True, False
    tv.denoise(photon_counts(1)[0], weight, backend="cuda")
    return emulator.counts


def default_call(images):
    emulator.install()
    emulator.settings.finds_races = False
    import cupy

    tv.denoise(np.eye(4, dtype=np.float32), 0.1, backend="cuda")  # the first-use check
    with emulator.pooled():
        f = cupy.asarray(photon_counts(images))
        emulator.reset()
        tv.denoise(f, batch_axis=0, backend="cuda")
    return emulator.counts, f.nbytes


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    print("| 512², float32 | Kernels compiled | NVRTC, seconds |\n|---|---|---|")
    for label, weight in ("given weight", 0.1), ("automatic weight", "auto"):
        with tempfile.TemporaryDirectory() as cache:
            for process in "first", "second":
                counts = in_a_new_process(start_up, cache, weight)
                cells = f"{counts['compile']} | {counts['nvrtc seconds']:.1f}"
                print(f"| {label}, {process} process | {cells} |", flush=True)

    print("\n| Default call | Downloaded, of the input | Launches | Waits |\n|---|---|---|---|")
    for images in 4, 64:
        counts, size = in_a_new_process(default_call, images)
        cells = f"{counts['download bytes'] / size:.1%} | {counts['launch']} | {counts['sync']}"
        print(f"| {images} images | {cells} |", flush=True)


if __name__ == "__main__":
    main()
