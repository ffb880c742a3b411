"""Curvature, diffusion and smoothed TV by default: their solvers, their weights, and which wins."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import alternating, photo, rms, row, table, timed, with_noise
from scipy import ndimage
from skimage import data

import gpu_tvden as tv

SIDE = 256
FIXED, SWEEPS = tv.FixedPoint(linear=tv.AMG("fixed")), tv.FixedPoint(linear=tv.RedBlack())
BY_NAME = {
    tv.TV: {"AMG": tv.FixedPoint(), "Fixed": FIXED, "Sweeps": SWEEPS, "FAS": tv.FAS()},
    tv.Curvature: {"Sweeps": tv.StabilizedFixedPoint(), "FAS": tv.FAS()},
    tv.Diffusion: {"AMG": tv.FixedPoint(), "Fixed": FIXED, "Sweeps": SWEEPS},
}


def scenes():
    y, x = np.indices((SIDE, SIDE)) / SIDE
    ball = 0.05 - (x - 0.35) ** 2 - (y - 0.4) ** 2
    objects = np.where(ball > 0, 0.5 + np.sqrt(abs(ball)), 0.2 + 0.25 * y)
    objects = np.where((abs(x - 0.75) < 0.15) & (abs(y - 0.7) < 0.2), 0.9 - 0.3 * x * y, objects)
    stereo = data.stereo_motorcycle()[2][120 : 120 + SIDE, 300 : 300 + SIDE]
    nearest = ndimage.distance_transform_edt(~np.isfinite(stereo), return_indices=True)[1]
    hills = ndimage.gaussian_filter(np.random.default_rng(5).normal(size=x.shape), 16)
    return {
        "camera": photo(size=SIDE),
        "tissue": photo("immunohistochemistry")[:SIDE, :SIDE],
        "bump": 0.2 + 0.4 * x + 0.3 * np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.03),
        "hills": 0.5 + 0.15 * hills / hills.std(),
        "objects": objects,
        "stereo": stereo[tuple(nearest)] / 60,
    }


def solvers(folder):
    f = with_noise(scenes()["camera"], 0.082)
    columns = "AMG", "Fixed", "Sweeps", "FAS"
    table("Time over the default's, on one thread", "Model", "Default, ms", *columns)
    for name, model in {
        "`TV(0.07, beta=1e-4)`": tv.TV(0.07, beta=1e-4),
        "`TV(0.07, beta=1e-7)`": tv.TV(0.07, beta=1e-7),
        "`Curvature(0.005, beta=0.01)`": tv.Curvature(0.005, beta=0.01),
        "`Curvature(1, beta=0.01)`": tv.Curvature(1.0, beta=0.01),
        "`Diffusion(3, contrast=0.016)`": tv.Diffusion(3, contrast=0.016),
        "`Diffusion(100, contrast=0.016)`": tv.Diffusion(100, contrast=0.016),
    }.items():
        named = {"": None} | BY_NAME[type(model)]
        calls = [partial(tv.solve, f, model, solver, threads=1) for solver in named.values()]
        times = dict(zip(named, alternating(*calls, seconds=1), strict=True))
        ratios = (times[each] / times[""] if each in times else "" for each in columns)
        row(name, 1e3 * times[""], *ratios)


def accuracy(folder):
    """The reference is the same call in float64, at a `tol` of 1e-9."""
    sweeps = {
        "Smoothed TV": [tv.TV(w, beta=b) for w in (0.02, 0.1, 0.5, 3) for b in (1e-3, 1e-5, 1e-8)],
        "Curvature": [tv.Curvature(0.005 * 4.0**k, beta=0.005) for k in range(-1, 7)],
        "Diffusion": [tv.Diffusion(4.0**k, contrast=c) for k in range(6) for c in (0.008, 0.03)],
    }
    images = [with_noise(clean[::2, ::2], 0.06) for clean in scenes().values()]
    columns = "Solves", "Converged", "Median error", "Worst"
    table("True error at the default `tol`, in % of the change", "Model", *columns)
    for name, models in sweeps.items():
        errors = []
        for f, model in ((f, model) for f in images for model in models):
            if (result := tv.solve(f, model)).converged:
                exact = tv.solve(np.float64(f), model, tol=1e-9, max_iter=300).image
                errors.append(100 * rms(result.image - exact) / rms(exact - f))
        row(name, len(images) * len(models), len(errors), np.median(errors), max(errors))


def sets(folder):
    """Each pair is a noisy image, its reference, and that reference's own variance."""
    made = scenes()
    found = {
        name: [
            (with_noise(made[each], s), made[each], 0.0) for each in members for s in (0.005, 0.05)
        ]
        for name, members in {
            "Smooth surfaces": ("bump", "hills"),
            "Depth maps": ("objects", "stereo"),
        }.items()
    }
    photos = [made[each] for each in ("camera", "tissue")]
    found["Photographs"] = [(with_noise(c, s), c, 0.0) for c in photos for s in (0.02, 0.1)]
    for name in ("confocal", "twophoton", "widefield") if folder else ():
        files = map(np.load, sorted(folder.glob(f"noise/{name}/*.npz"))[::2])
        found[f"Real {name}"] = [
            (np.float32(x["noisy"]), x["clean"], float(x.get("clean_variance", 0))) for x in files
        ]
    return found


def gain(u, pair):
    f, clean, variance = pair
    return 10 * np.log10((rms(f - clean) ** 2 - variance) / (rms(u - clean) ** 2 - variance))


def loss_against_the_best(model, pair):
    """The best weight is found by steps of 2 from the automatic one, with the reference."""
    auto = tv.solve(pair[0], model())
    weight, best = auto.weight, gain(auto.image, pair)
    for step in 2, 0.5:
        for _ in range(10):
            found = gain(tv.solve(pair[0], model(weight * step), tol=1e-3).image, pair)
            if found < best + 0.003:
                break
            weight, best = weight * step, found
    return best - gain(auto.image, pair)


def weights(folder):
    table("dB lost against the best weight, mean / worst", "Set", "Curvature", "Diffusion")
    for name, pairs in sets(folder).items():
        losses = (
            [loss_against_the_best(m, p) for p in pairs] for m in (tv.Curvature, tv.Diffusion)
        )
        row(name, *(f"{np.mean(each):.2f} / {max(each):.2f}" for each in losses))


def models(folder):
    verbs = {
        "TV": tv.denoise,
        "Blend": tv.denoise_blend,
        "Curvature": tv.denoise_curvature,
        "Diffusion": tv.denoise_diffusion,
        "With `smoothing=0.7`": partial(tv.denoise_diffusion, smoothing=0.7),
    }
    table("dB gained by the default call, and its time over TV's", "Set", *verbs)
    for name, pairs in sets(folder).items():
        found = []
        for verb in verbs.values():
            runs = [(timed(partial(verb, pair[0]), 0.1), pair) for pair in pairs]
            found.append(np.mean([(gain(u, pair), time) for (u, time), pair in runs], axis=0))
        row(name, *(f"{dB:.1f} ({time / found[0][1]:.0f}x)" for dB, time in found))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (solvers, accuracy, weights, models)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder as for real_noise.py")
    parser.add_argument("--only", choices=sections)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [flags.only] if flags.only else sections:
        sections[name](flags.data)
