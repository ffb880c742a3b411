"""What missing pixels, bounds, the other losses and a weight map cost, and what they gain."""

from functools import partial

import numpy as np
from common import alternating, main, photo, psnr, row, table, with_noise
from scipy.ndimage import median_filter

import gpu_tvden as tv


def salted(clean, share, rng):
    struck = rng.random(clean.shape) < share
    return np.float32(np.where(struck, rng.integers(0, 2, clean.shape), clean))


def cost():
    clean, rng = photo(), np.random.default_rng(0)
    noisy = with_noise(clean)
    scattered = np.where(rng.random(noisy.shape) < 0.1, np.nan, noisy)
    holed = noisy.copy()
    holed[200:240, 200:240] = np.nan
    ramp = np.linspace(0.5, 1.5, 512, dtype=np.float32)
    cases = {
        "`bounds=(0, 1)`": (noisy, tv.TV(0.1, bounds=(0, 1))),
        "`weight_map` from 0.5 to 1.5": (noisy, tv.TV(0.1, weight_map=ramp)),
        "10% missing": (scattered, tv.TV(0.1, missing="fill")),
        "A hole 40 pixels wide": (holed, tv.TV(0.1, missing="fill")),
        '`"absolute"`, 20% salt and pepper': (salted(clean, 0.2, rng), tv.TV(0.8, loss="absolute")),
        '`"poisson"`, 30 photons': (
            np.float32(rng.poisson(30 * clean)),
            tv.TV(0.25, loss="poisson"),
        ),
    }
    table("The cost of each term at 512², on `cpu`", "Term", "Steps", "Times the plain call")
    plain = partial(tv.denoise, noisy, 0.1, backend="cpu")
    for name, (f, model) in cases.items():
        call = partial(tv.solve, f, model, backend="cpu")
        ours, usual = alternating(call, plain, seconds=2)
        row(name, call().iterations, ours / usual)


def impulses():
    table("20% salt and pepper, PSNR in dB", "Picture", "Best median filter", '`loss="absolute"`')
    for name in "camera", "astronaut", "coffee", "moon":
        clean = photo(name)
        f = salted(clean, 0.2, np.random.default_rng(0))
        median = max(psnr(median_filter(f, size), clean) for size in (3, 5, 7))
        row(name, median, psnr(tv.denoise(f, loss="absolute"), clean))


if __name__ == "__main__":
    main(cost, impulses)
