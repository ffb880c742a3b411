"""`deconvolve` on simulated fluorescence, beside Richardson-Lucy.

    python benchmarks/deconvolution.py            # gains, light and time, with nothing given
    python benchmarks/deconvolution.py --weights  # what each weight loses against the best

Scenes go on beyond the frame. Each example draws its optics, sampling, dose, background and camera.
Richardson-Lucy is given the true photon counts and free borders.
"""

import argparse
import itertools
import time
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

import gpu_tvden as tv

SHAPES = {2: (192, 192), 3: (20, 48, 48)}
WEIGHTS = 2.0 ** np.arange(-2, 3)


def field(random, shape, voxel, size):
    """Smooth noise with features of this size, in micrometres."""
    values = ndimage.gaussian_filter(random.normal(size=shape), size / voxel, mode="wrap")
    return values / values.std()


def spots(random, shape, voxel):
    points = (random.random(shape) < 0.002) * random.lognormal(0, 0.6, shape)
    return ndimage.gaussian_filter(points, random.uniform(0.04, 0.15) / voxel)


def filaments(random, shape, voxel):
    """Where all of several fields are near 0."""
    squares = sum(field(random, shape, voxel, 0.5) ** 2 for _ in shape[1:])
    return np.exp(-squares / random.uniform(0.02, 0.08) + 0.5 * field(random, shape, voxel, 1))


def membranes(random, shape, voxel):
    level = field(random, shape, voxel, 0.8)
    return np.exp(-(level**2) / 0.02) + 0.2 * (level > 0)


def nuclei(random, shape, voxel):
    texture = sum(size**0.5 * field(random, shape, voxel, size) for size in (0.06, 0.15, 0.4))
    inside = 1 / (1 + np.exp(-12 * (field(random, shape, voxel, 1.0) - 0.4)))
    return inside * np.exp(0.4 * texture)


def tissue(random, shape, voxel):
    return np.exp(sum(size**0.5 * field(random, shape, voxel, size) for size in (0.07, 0.2, 0.7)))


class Example(NamedTuple):
    name: str
    #: In photons.
    scene: np.ndarray
    counts: np.ndarray
    psf: np.ndarray
    spacing: tuple | None
    gain: float
    offset: float

    def deconvolved(self, weight="auto"):
        image = np.float32(self.gain * self.counts + self.offset)
        result = tv.deconvolve(image, self.psf, weight, spacing=self.spacing, threads=1)
        return (result - self.offset) / self.gain

    def db(self, result):
        errors = [np.mean((each - self.scene) ** 2) for each in (self.counts, result)]
        return 10 * np.log10(errors[0] / errors[1])


def examples(axes, seed=0):
    kinds = spots, filaments, membranes, nuclei, tissue
    for number, (kind, photons) in enumerate(itertools.product(kinds, (30, 200, 1000, 5000))):
        random, shape = np.random.default_rng([seed, axes, number]), SHAPES[axes]
        pixel = random.uniform(0.04, 0.1) if axes == 2 else random.uniform(0.07, 0.13)
        voxel = np.array([pixel * random.uniform(1.5, 3.5), pixel, pixel][-axes:])
        psf = tv.microscope_psf(
            aperture=random.uniform(1.0, 1.4),
            wavelength=random.uniform(0.45, 0.65),
            refractive_index=1.515,
            spacing=voxel,
            pinhole=random.choice([None, None, 1.0]),
            shape=(13, 25, 25)[-axes:],
        )
        wide = kind(random, tuple(np.add(shape, psf.shape) - 1), voxel)
        wide += random.choice([0, 0.03, 0.2]) * np.quantile(wide, 0.995)
        blurred = signal.fftconvolve(wide, psf, "valid").clip(0)
        frame = tuple(slice(m // 2, m // 2 + n) for m, n in zip(psf.shape, shape, strict=True))
        scale = photons / blurred.max()
        gain, offset, read = [(1, 0, 0), (2.2, 100, 1.5), (8, 600, 3)][random.integers(3)]
        counts = random.poisson(scale * blurred) + random.normal(0, read, shape)
        spacing = tuple(voxel) if random.random() < 0.5 else None
        name = f"{kind.__name__} {axes}-D {photons}"
        yield Example(name, scale * wide[frame], counts, psf, spacing, gain, offset)


def richardson_lucy(counts, psf):
    """Yield its iterates, for a scene that goes on beyond the frame."""
    shape = [fft.next_fast_len(int(n), real=True) for n in np.add(counts.shape, psf.shape) - 1]
    frame = tuple(slice(m // 2, m // 2 + n) for m, n in zip(psf.shape, counts.shape, strict=True))
    otf = fft.rfftn(np.float32(psf), shape)

    def spread_back(values):
        padded = np.zeros(shape, np.float32)
        padded[observed] = values
        return fft.irfftn(fft.rfftn(padded) * otf.conj(), shape)

    observed = tuple(slice(m - 1, m - 1 + n) for m, n in zip(psf.shape, counts.shape, strict=True))
    counts, seen = np.float32(counts.clip(0)), spread_back(1).clip(1e-3)
    scene = np.full(shape, counts.mean(), np.float32)
    while True:
        blurred = fft.irfftn(fft.rfftn(scene) * otf, shape)[observed]
        scene = scene * spread_back(counts / blurred.clip(1e-6)).clip(0) / seen
        yield scene[frame]


def race(axes):
    rows = []
    for example in examples(axes, seed=1):  # the weights were fitted with another seed
        start = time.process_time()
        result = example.deconvolved()
        middle = time.process_time()
        iterates = richardson_lucy(example.counts, example.psf)
        gains = [example.db(each) for each in itertools.islice(iterates, 50)]
        ratio = (middle - start) / (time.process_time() - middle)
        gains += map(example.db, itertools.islice(iterates, 350))
        light = 100 * (result.sum() / example.scene.sum() - 1)
        rows.append([example.db(result), gains[49], max(gains), light, ratio])
        print(f"{example.name:20}", *(f"{value:7.2f}" for value in rows[-1]), flush=True)
    print(f"{'mean':20}", *(f"{value:7.2f}" for value in np.mean(rows, axis=0)))


def weights(axes):
    table = np.array([[x.db(x.deconvolved(w)) for w in WEIGHTS] for x in examples(axes)])
    losses = table.max(axis=1, keepdims=True) - table
    for weight, loss in zip(WEIGHTS, losses.T, strict=True):
        print(f"{axes}-D, weight {weight:.3f}: mean {loss.mean():.2f} dB, worst {loss.max():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", action="store_true")
    task = weights if parser.parse_args().weights else race
    if task is race:
        print(f"{'dB gained':20}    ours   RL 50 RL best light %  time/RL")
    for axes in SHAPES:
        task(axes)
