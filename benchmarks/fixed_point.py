"""Our counterpart of Chang and Chern's Tables 6.1 to 6.4, and deblurring beside its peers."""

from functools import partial

import numpy as np
import pyamg
from common import main, photo, psnr, rms, row, shapes, table, timed, with_noise
from scipy import ndimage, sparse
from skimage import restoration

import gpu_tvden as tv

#: Grey levels, noise-to-signal ratio and tolerance of the paper's two models.
MODELS = {"I": ((10, 120, 120, 120), 0.21, 1e-4), "II": ((0, 230, 215, 140), 0.28, 1e-5)}
PAPERS_FACTORS = {"ruge-stuben": 0.058, "chang": 0.052}  # medians of its Table 6.1


def case(model="I", beta=0.01, size=256, ratio=None):
    levels, usual, tol = MODELS[model]
    clean = shapes(size, levels)
    sigma = (ratio or usual) * rms(clean)
    return partial(
        tv.solve, with_noise(clean, sigma, float), tv.TV(sigma, beta=beta, isotropic=False), tol=tol
    )


def tables():
    table("Table 6.1: median V-cycle factor", "Coarsening", "Ours", "Paper", "Steps", "With Krylov")
    for name in "aggregation", "ruge-stuben", "chang":
        plain, fast = (
            case()(tv.FixedPoint(linear=tv.AMG(name), krylov=k)) for k in (None, tv.Krylov())
        )
        factor = float(np.nanmedian(plain.history.linear_factor))
        row(name, factor, PAPERS_FACTORS.get(name, ""), plain.iterations, fast.iterations)

    columns = "Plain (6.2)", "Krylov 1 (6.3)", "Krylov 2 (6.3)", "With continuation (6.4)"
    table("Tables 6.2 to 6.4: steps, ours / the paper's", "Model", "beta", *columns)
    solvers = [tv.FixedPoint(krylov=k) for k in (None, tv.Krylov(4, 1), tv.Krylov(4, 2))]
    solvers.append(tv.FixedPoint(continuation=True))
    for model, beta, papers in [
        ("I", 0.01, (22, 12, 12, 9)),
        ("I", 0.001, (22, 12, 12, 9)),
        ("I", 1e-32, ("", "", "", 9)),
        ("II", 0.01, (48, 21, 21, 17)),
        ("II", 0.001, (49, 21, 20, 17)),
        ("II", 1e-32, ("", "", "", 17)),
    ]:
        pairs = zip(solvers, papers, strict=True)
        row(
            model,
            beta,
            *(n and f"{case(model, beta)(solver).iterations} / {n}" for solver, n in pairs),
        )

    table("Size and noise", "Size", "Noise-to-signal", "Steps", "Converged")
    for size, ratio in (256, 0.21), (1024, 0.21), (256, 2.0):
        result = case(size=size, ratio=ratio)(tv.FixedPoint())
        row(size, ratio, result.iterations, result.converged)


def plain_recipe(f, weight, beta):
    """Iterates of SciPy assembly, a fresh PyAMG solver each step, and Krylov (4, 2)."""
    n = len(f)
    along, same = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sparse.eye(n)
    D, f = sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)], "csr"), f.ravel()

    def linearised(u):
        A = (
            sparse.eye(n * n) + D.T @ sparse.diags(weight / np.sqrt((D @ u) ** 2 + beta)) @ D
        ).tocsr()
        return u, (f - A @ u) / A.diagonal(), A

    settings = {
        "strength": ("symmetric", {"theta": 0.08}),
        "smooth": ("jacobi", {"weighting": "local"}),
    }
    states = [linearised(f)]
    for step in range(1, 200):
        u, _, A = states[-1]
        cycled = pyamg.smoothed_aggregation_solver(A, **settings).solve(f, u, tol=1e-30, maxiter=1)
        states = [*states[-2:], linearised(cycled)]
        if step % 4 == 0:
            iterates, residuals = (np.array([state[i] for state in states]) for i in (0, 1))
            alpha = np.linalg.lstsq(np.diff(residuals, axis=0).T, -residuals[-1], rcond=None)[0]
            trial = linearised(iterates[-1] + alpha @ np.diff(iterates, axis=0))
            states[-1] = min(states[-1], trial, key=lambda state: rms(state[1]))
        yield states[-1][0].reshape(n, n)


def recipe():
    solve = case()
    f, model = solve.args
    exact = solve(tol=1e-9).image
    result, ours = timed(partial(solve, tv.FixedPoint(), backend="cpu"), 3)
    error = rms(result.image - exact)

    def plain():
        iterates = enumerate(plain_recipe(f, model.weight, model.beta), start=1)
        return next(step for step, u in iterates if rms(u - exact) <= error)

    steps, theirs = timed(plain, 6)
    table("To the same error", "Method", "Steps", "Seconds", "Ratio")
    row("`FixedPoint()`", result.iterations, ours, 1.0)
    row("SciPy and a fresh PyAMG solver each step", steps, theirs, theirs / ours)


def deblurring():
    clean, psf = photo(), tv.gaussian_psf(2)
    f = with_noise(ndimage.convolve(clean, psf), 0.01)
    padded, inner = np.pad(f, 64, "symmetric"), (slice(64, -64),) * 2
    table("Camera, Gaussian blur 2, noise 0.01", "Method", "Best setting", "PSNR")
    row("Blurred", "", f"{psnr(f, clean):.2f}")
    for name, restore, settings in [
        (
            "`wiener`",
            lambda b: restoration.wiener(padded, psf, b)[inner],
            np.geomspace(1e-4, 1, 25),
        ),
        (
            "`richardson_lucy`",
            lambda n: restoration.richardson_lucy(padded.clip(0), psf, n)[inner],
            (20, 40, 60, 80, 110, 150, 200),
        ),
        ("`deblur`", partial(tv.deblur, f, psf), np.geomspace(1e-4, 3e-3, 7)),
        ("`deblur`", partial(tv.deblur, f, psf), ["auto"]),
    ]:
        score, best = max((psnr(restore(setting), clean), setting) for setting in settings)
        row(name, best, f"{score:.2f}")


if __name__ == "__main__":
    main(tables, recipe, deblurring)
