"""Write every table of docs/papers.md again. Each is found on the page by its title."""

import contextlib
import io
import re
import warnings
from functools import partial
from pathlib import Path

import curvature
import fixed_point
import numpy as np
import weights
from common import photo, rms, row, table, timed, with_noise
from scipy import ndimage

import gpu_tvden as tv

PAGE = Path(__file__).parents[1] / "docs" / "papers.md"
_TABLE = r"\n\n((?:\|.*\n)+)"


def denoising_solvers():
    """Shi and Chang's Algorithms 2 to 4. Times are ratios, so that they mean more elsewhere."""
    f = with_noise(photo(size=256))
    solvers = {
        "2: split Bregman, Gauss-Seidel": tv.SplitBregman(),
        "3: split Bregman, AMG": tv.SplitBregman(linear=tv.AMG()),
        "3, with Krylov": tv.SplitBregman(linear=tv.AMG(), krylov=tv.Krylov()),
        "4: dual projection": tv.DualProjection(),
    }
    title = "Denoising to the proven bound: steps, and time over the first row's"
    table(title, "Algorithm", "Isotropic", "Anisotropic")
    models = tv.TV(0.1), tv.TV(0.1, isotropic=False)
    found = [[timed(partial(tv.solve, f, m, each)) for m in models] for each in solvers.values()]
    for name, runs in zip(solvers, found, strict=True):
        pairs = zip(runs, found[0], strict=True)
        row(name, *(f"{run.iterations}, {time / first:.0f}x" for (run, time), (_, first) in pairs))


def stabilisers():
    y, x = np.ogrid[-3:4, -3:4]
    blurs = {
        "3 x 3 mask": np.outer([1, 2, 1], [1, 2, 1]) / 16,
        "Disc of radius 3": (np.hypot(y, x) <= 3) / 29,
        "Gaussian of 1.5": tv.gaussian_psf(1.5),
        "Streak of 7": tv.motion_psf(7, 30),
    }
    named = "diagonal", "five-point"
    settings = [(1e-3, tv.FixedPoint(stabilizer=each)) for each in named]
    settings += [(0.0, tv.SplitBregman(linear=tv.AMG(), stabilizer=each)) for each in named]
    columns = [f"{solver}, {each}" for solver in ("Fixed point", "Split Bregman") for each in named]
    table("Deblurring: steps with each stabiliser", "Blur", *columns)
    for name, psf in blurs.items():
        f = with_noise(ndimage.convolve(photo(size=128), psf), 0.01)
        results = [
            tv.solve(f, tv.TV(0.002, beta=beta, psf=psf), solver) for beta, solver in settings
        ]
        for first, second in results[:2], results[2:]:
            assert rms(first.image - second.image) < 0.03 * rms(first.image - f)
        row(name, *map(curvature.count, results))


SOURCES = (
    fixed_point.tables,
    denoising_solvers,
    stabilisers,
    fixed_point.deblurring,
    curvature.cycles,
    curvature.tables,
    weights.tables,
)


def with_tables(page, printed):
    """The page, with the table under each bold title replaced by the one printed under it."""
    fresh = dict(re.findall(r"^### (.+)" + _TABLE, printed, re.MULTILINE))
    pattern = re.compile(r"^\*\*(.+)\*\*" + _TABLE, re.MULTILINE)
    if unmatched := {title for title, _ in pattern.findall(page)} ^ set(fresh):
        raise SystemExit(f"these titles are only on the page, or only printed: {sorted(unmatched)}")
    return pattern.sub(lambda found: f"**{found[1]}**\n\n{fresh[found[1]]}", page)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        for source in SOURCES:
            source()
    PAGE.write_text(with_tables(PAGE.read_text("utf-8"), output.getvalue()), "utf-8")
