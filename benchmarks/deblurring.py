"""Deblurring beside scikit-image's Richardson-Lucy.

FOLDER holds ``shake_*.npz`` with the arrays `blurred`, `psf` and `sharp`, from 0 to 255. Without it
only the simulations run.
"""

import argparse
import io
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import alternating, photo, print_machine, psnr, row, table, timed, with_noise
from PIL import Image
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import gpu_tvden as tv

INNER = np.s_[24:-24, 24:-24]


def peer(f, psf, steps=50, margin=40):
    inner = (slice(margin, -margin),) * f.ndim
    return richardson_lucy(np.pad(f, margin, "edge"), psf, steps, clip=False)[inner]


def best_weight(restore, score, near):
    return max((score(restore(w)), w) for w in near * 2 ** np.arange(-3, 3.5, 0.5))


def shake_scores(f, psf, sharp):
    def score(u):
        return psnr(u[INNER] / 255, sharp[INNER] / 255)

    free = partial(tv.deblur, f, psf, boundary="free", backend="cpu")
    calls = (
        lambda: 255 * peer(f / 255, psf),
        lambda: peer(np.float32(f), psf),
        partial(free, 0.1),
        free,
    )
    seconds = alternating(*calls, seconds=1)
    mirrored = tv.solve(f, tv.TV(0.1, psf=psf))
    scores = score(f), score(calls[0]()), score(free()), best_weight(free, score, 0.1)[0]
    return *scores, score(mirrored.image), *seconds, mirrored.iterations


def shake(folder):
    pairs = map(np.load, sorted(folder.glob("shake_*.npz")))
    found = np.array([shake_scores(p["blurred"], p["psf"], np.float32(p["sharp"])) for p in pairs])
    names = "Blurred", "Richardson-Lucy", '`"free"`, `"auto"`', "Best weight", '`"reflect"`, 0.1'
    table(f"Real camera shake, mean PSNR of {len(found)} pairs", *names)
    row(*(f"{score:.2f}" for score in found[:, :5].mean(axis=0)))
    double, single, given, auto = found[:, 5:9].mean(axis=0)
    table("Its time", "Call", "ms", "Of the peer's", "Of the peer's in float32")
    for name, seconds in ("Weight 0.1", given), ('`"auto"`', auto):
        row(name, 1e3 * seconds, seconds / double, seconds / single)
    print(f'\n`"reflect"` takes {found[:, -1].min():.0f} to {found[:, -1].max():.0f} steps.')


def troubles(clean, psf_of, rng):
    """Each gives the data, the PSF that is assumed, and the loss."""
    psf = psf_of(1)
    blurred = ndimage.convolve(clean, psf)

    def noisy(sigma):
        return blurred + rng.normal(0, sigma, clean.shape)

    def struck(share):
        return np.where(rng.random(clean.shape) < share, 1, noisy(0.005))

    stored = io.BytesIO()
    Image.fromarray(np.uint8(255 * noisy(0.005).clip(0, 1) + 0.5)).save(stored, "jpeg", quality=75)
    grain = ndimage.gaussian_filter(rng.normal(0, 0.04, clean.shape), 1)
    yield from ((f"White noise of {s}", noisy(s), psf, "squared") for s in (0.002, 0.01, 0.05))
    yield "Correlated noise", blurred + grain, psf, "squared"
    yield "JPEG", np.asarray(Image.open(stored)) / 255, psf, "squared"
    yield "Hot pixels", struck(0.001), psf, "squared"
    yield "200 photons", rng.poisson(200 * blurred) / 200, psf, "squared"
    yield "20 photons, Poisson loss", rng.poisson(20 * blurred) / 20, psf, "poisson"
    yield "10% impulses, absolute loss", struck(0.1), psf, "absolute"
    for k in 0.8, 1.15, 1.5:
        yield f"A PSF {k} times as wide", noisy(0.005), psf_of(k), "squared"


def sweep():
    """These pictures and blurs are not those on which the rule was developed."""
    blurs = {
        "coffee": lambda k: tv.gaussian_psf(2 * k),
        "chelsea": lambda k: tv.motion_psf(11 * k, 60),
        "rocket": lambda k: tv.disc_psf(2.5 * k),
        "immunohistochemistry": lambda k: tv.gaussian_psf((1.8 * k, k)),
    }
    found, view = {}, np.s_[16:-16, 16:-16]
    for seed, (name, psf_of) in enumerate(blurs.items()):
        clean = photo(name)[:300, :300][::2, ::2]
        for trouble, f, psf, loss in troubles(clean, psf_of, np.random.default_rng(seed)):
            f, truth = np.float32(f[view]), clean[view]
            restore = partial(tv.deblur, f, psf, boundary="free", loss=loss)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                auto = tv.solve(f, tv.TV(psf=psf, boundary="free", loss=loss))
            ours = psnr(auto.image, truth)
            best = best_weight(restore, partial(psnr, clean=truth), auto.weight)[0]
            gain = np.inf if caught else ours - psnr(f, truth)
            found.setdefault(trouble, []).append((best - ours, gain, bool(caught)))
    columns = "dB lost, mean", "Worst", "Least gain with no warning", "Warnings"
    table('`"auto"` against the best weight, on 4 pictures', "Trouble", *columns)
    for trouble, results in found.items():
        lost, gains, warned = np.transpose(results)
        least = f"{gains.min():.1f}" if np.isfinite(gains.min()) else ""
        row(trouble, f"{lost.mean():.1f}", f"{lost.max():.1f}", least, int(warned.sum()))


def fluorescence():
    """Balls and shells of up to 200 photons, under a tilted PSF."""
    rng, (z, y, x) = np.random.default_rng(5), np.mgrid[-7:8, -5:6, -5:6]
    psf = np.exp(-0.5 * (((z - 0.3) / 2.5) ** 2 + ((y - 0.15 * z) / 1.3) ** 2 + (x / 1.3) ** 2))
    psf /= psf.sum()
    scene = np.full((62, 106, 106), 2.0)
    places = np.moveaxis(np.indices(scene.shape), 0, -1)
    for _ in range(120):
        distance = np.linalg.norm(places - rng.uniform(0, scene.shape), axis=-1)
        radius, wall = rng.uniform(2, 7), rng.choice([2, 9])
        scene += rng.uniform(60, 200) * ((distance < radius) & (distance > radius - wall))
    f = np.float32(rng.poisson(signal.fftconvolve(scene, psf, "valid")))
    score = partial(lambda u: psnr(u / 200, scene[7:-7, 5:-5, 5:-5] / 200))
    steps = max((20, 30, 45, 70, 100, 150, 220), key=lambda n: score(peer(f, psf, n, 8)))
    ours = partial(tv.deblur, f, psf, boundary="free", loss="poisson", backend="cpu")
    weight = best_weight(ours, score, 0.004)[1]
    table("A simulated stack of 48 x 96 x 96", "Method", "PSNR", "Seconds")
    for name, call in (
        (f"Richardson-Lucy, {steps} steps", partial(peer, f, psf, steps)),
        ("The same, padded by only 8", partial(peer, f, psf, steps, 8)),
        (f"The best weight, {weight:.2g}", partial(ours, weight)),
        ('`"auto"`', ours),
    ):
        u, seconds = timed(call)
        row(name, f"{score(u):.2f}", seconds)


def scaling():
    psf = tv.motion_psf(15, 30)
    images = (with_noise(ndimage.convolve(photo(size=n), psf), 0.005) for n in (512, 1619))
    small, large = alternating(*(partial(tv.deblur, f, psf, 3e-4, boundary="free") for f in images))
    print(f"\nTen times the pixels of 512² take {large / small:.1f} times as long.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER", nargs="?")
    folder = parser.parse_args().folder
    print_machine()
    warnings.simplefilter("ignore")
    if folder and not any(folder.glob("shake_*.npz")):
        raise SystemExit(f"{folder} has no shake_*.npz")
    if folder:
        shake(folder)
    sweep()
    fluorescence()
    scaling()
