"""The default call on real noise, beside the best weight and scikit-image's default call.

FOLDER holds ``noise/<set>/*.npz`` with the arrays `noisy` and `clean`, or `noisy` and `noisy2` for
two draws with no truth. It may also hold ``clean/*.png``. Values run from 0 to 255, and a last axis
of length 3 is colour.
"""

import argparse
from pathlib import Path

import numpy as np
from common import best_psnr, print_machine, psnr, row, table
from PIL import Image
from skimage.restoration import denoise_tv_chambolle

import gpu_tvden as tv


def scores(noisy, clean):
    """PSNR of the input, scikit-image, "auto", the best weight and the blend."""
    f, clean = np.float32(noisy) / 255, clean / 255
    axes = {"channel_axis": -1 if f.ndim == 3 and f.shape[-1] == 3 else None}
    auto = tv.solve(f, tv.TV(), **axes)
    results = f, denoise_tv_chambolle(f, **axes), auto.image, tv.denoise_blend(f, **axes)
    given, peer, ours, blend = (psnr(u, clean) for u in results)
    best = best_psnr(lambda weight: tv.denoise(f, weight, **axes), clean, auto.weight or 0.01)
    return given, peer, ours, max(best, ours), blend


def report(name, pairs):
    each = np.array([scores(*pair) for pair in pairs])
    given, peer, ours, best, blend = each.mean(axis=0)
    loss = f"{best - ours:.2f} / {np.max(each[:, 3] - each[:, 2]):.2f}"
    means = (f"{value:.2f}" for value in (given, peer, ours, best))
    row(name, len(each), *means, loss, f"{blend - ours:+.2f}")


def gain_from_two_draws(u, first, second):
    noise = np.mean((first - second) ** 2) / 2
    return float(10 * np.log10(noise / (np.mean((u - second) ** 2) - noise)))


def main(folder):
    files = {path: dict(np.load(path)) for path in sorted(folder.glob("noise/*/*.npz"))}
    photos = [np.asarray(Image.open(path), float) for path in sorted(folder.glob("clean/*.png"))]
    if not files and not photos:
        raise SystemExit(f"{folder} has no noise/<set>/*.npz and no clean/*.png")
    print_machine()
    columns = "Noisy", "scikit-image's default", '`"auto"`', "Best weight"
    table("Mean PSNR in dB", "Set", "Images", *columns, "Loss, mean / worst", 'Blend over `"auto"`')
    sets = {}
    for path, arrays in files.items():
        if "clean" in arrays:
            sets.setdefault(path.parent.name, []).append((arrays["noisy"], arrays["clean"]))
    for sigma in (25, 5) if photos else ():
        draw = np.random.default_rng(sigma)
        sets[f"photographs, white noise of {sigma}"] = [(draw.normal(c, sigma), c) for c in photos]
    for name, pairs in sets.items():
        report(name, pairs)

    table("With no noisy and clean pair, in dB", "Measure", "scikit-image's default", '`"auto"`')
    denoisers = denoise_tv_chambolle, tv.denoise
    if photos:
        kept = [[min(psnr(d(c / 255), c / 255), 99) for c in photos] for d in denoisers]
        row("Clean photographs: median PSNR against the input", *np.median(kept, axis=1))
    for path, arrays in files.items():
        if "noisy2" in arrays:
            draws = [arrays[name] / np.ptp(1.0 * arrays["noisy"]) for name in ("noisy", "noisy2")]
            gains = (gain_from_two_draws(denoise(draws[0]), *draws) for denoise in denoisers)
            row(f"{path.stem}: gain", *gains)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    main(parser.parse_args().folder)
