"""`Proximal` in loops, and the gradients of `gpu_tvden.torch`. Those need PyTorch."""

from functools import partial

import numpy as np
from common import alternating, main, photo, rms, row, table, with_noise
from scipy import fft, ndimage

import gpu_tvden as tv

CALLS = 30


def fista_inputs(normal, start, weight):
    """What FISTA hands to its proximal step, for the gradient ``normal(x) - start``."""
    x, lead, inputs = start, start, []
    for k in range(CALLS):
        inputs.append(np.float32(lead - normal(lead) + start))
        x, before = tv.denoise(inputs[-1], weight), x
        lead = x + k / (k + 3) * (x - before)
    return inputs, weight


def parallel_beams(n, views):
    """``A'A`` of a projector, scaled to a norm of about 1."""
    rows, columns = np.indices((n, n)).reshape(2, -1) - n // 2
    angles = np.linspace(0, np.pi, views, endpoint=False)
    bins = [np.rint(n + rows * np.sin(a) + columns * np.cos(a)).astype(int) for a in angles]

    def normal(x):
        smeared = sum(np.bincount(view, x.ravel())[view] for view in bins)
        return smeared.reshape(n, n) / (views * n)

    return normal


def sequences():
    clean, rng = photo(), np.random.default_rng(1)
    limit, detour = with_noise(clean), 0.1 * rng.normal(size=clean.shape)
    for rate in 0.7, 0.9:
        inputs = [np.float32(limit + rate**k * detour) for k in range(CALLS)]
        yield f"An error that shrinks by {rate} a call", (inputs, 0.1)

    known = rng.random(clean.shape) < 0.5
    yield "FISTA, half the pixels missing", fista_inputs(known.__mul__, known * limit, 0.07)

    waves = fft.fftfreq(len(clean))
    sampled = (rng.random(clean.shape) < 0.4) | (np.hypot(waves, waves[:, None]) < 0.05)

    def undersampled(x):
        return fft.ifft2(sampled * fft.fft2(x)).real

    start = undersampled(with_noise(clean, 0.05))
    yield "FISTA, 40% of the Fourier samples", fista_inputs(undersampled, start, 0.03)

    blur = partial(ndimage.gaussian_filter, sigma=1.5)
    start = blur(with_noise(blur(clean), 0.03))
    yield "FISTA, deblurring", fista_inputs(lambda x: blur(blur(x)), start, 0.01)

    normal = parallel_beams(len(clean), views=30)
    yield "FISTA, tomography from 30 views", fista_inputs(normal, normal(limit), 1e-3)


def afresh(inputs, weight):
    return sum(tv.solve(y, tv.TV(weight), backend="cpu").iterations for y in inputs)


def resumed(inputs, weight):
    prox, steps = tv.Proximal(backend="cpu"), 0
    for y in inputs:
        prox(y, weight)
        steps += prox.result.iterations
    return steps


def proximal():
    columns = "Steps afresh", "Steps resumed", "ms afresh", "ms resumed", "Ratio"
    table(f"{CALLS} calls at 512²", "Inputs", *columns)
    for name, arguments in sequences():
        loops = [partial(loop, *arguments) for loop in (afresh, resumed)]
        first, second = alternating(*loops, seconds=5)
        row(name, *(loop() for loop in loops), 1e3 * first, 1e3 * second, first / second)


def gradients():
    """The Jacobian is symmetric, so one central difference along g gives the whole gradient."""
    import torch

    from gpu_tvden.torch import denoise

    clean, step, tols = photo()[60:156, 150:246], 1e-5, (0.01, None, 1e-4)
    single = with_noise(clean)
    f = np.float64(single)
    title = "Error of the gradients in percent, for the image and for the weight"
    table(title, "TV", "Gradient at the result", "`tol=0.01`", "By default", "`tol=1e-4`")
    for isotropic in True, False:
        tight = partial(tv.denoise, isotropic=isotropic, tol=2e-6, max_iter=1_000_000)
        white = np.random.default_rng(1).normal(size=f.shape)
        for name, g in ("Squared error", tight(f, 0.1) - clean), ("White noise", white):
            g = g / rms(g)
            by_image = (tight(f + step * g, 0.1) - tight(f - step * g, 0.1)) / (2 * step)
            by_weight = np.vdot(g, tight(f, 0.1 + step) - tight(f, 0.1 - step)) / (2 * step)
            errors = []
            for tol in tols:
                leaves = [torch.tensor(x, requires_grad=True) for x in (single, 0.1)]
                denoise(*leaves, isotropic=isotropic, tol=tol).backward(torch.tensor(np.float32(g)))
                image, weight = (leaf.grad.numpy() for leaf in leaves)
                off = rms(image - by_image) / rms(by_image), abs(weight / by_weight - 1)
                errors.append(" and ".join(f"{100 * share:.1f}" for share in off))
            row("Isotropic" if isotropic else "Anisotropic", name, *errors)


def passes():
    import torch

    from gpu_tvden.torch import denoise

    columns = "Gradient at the result", "Forward, ms", "Backward, ms", "Ratio"
    table("The two passes at 512²", "TV", *columns)
    clean = torch.tensor(np.float32(photo()))
    leaves = [torch.tensor(x, requires_grad=True) for x in (with_noise(photo()), 0.1)]
    white = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    for isotropic in True, False:
        forward = partial(denoise, *leaves, isotropic=isotropic)
        u = forward()
        for name, g in ("Squared error", u.detach() - clean), ("White noise", white):
            backward = partial(torch.autograd.grad, u, leaves, g, retain_graph=True)
            first, second = alternating(forward, backward, seconds=4)
            kind = "Isotropic" if isotropic else "Anisotropic"
            row(kind, name, 1e3 * first, 1e3 * second, second / first)


def learning():
    import torch

    from gpu_tvden.torch import TVDenoise

    clean = np.stack([photo(name)[100:228, 100:228] for name in ("camera", "astronaut", "brick")])
    noisy, clean = (torch.tensor(np.float32(x[:, None])) for x in (with_noise(clean), clean))

    def psnr(layer):
        return -10 * torch.log10((layer(noisy) - clean).square().mean())

    columns = "Learned weight", "Its PSNR", "Best of 200 weights", "Its PSNR"
    table("60 steps of gradient descent from a weight of 0.02", "TV", *columns)
    for isotropic in True, False:
        layer = TVDenoise(0.02, isotropic=isotropic)
        optimiser = torch.optim.SGD(layer.parameters(), lr=0.05)
        for _ in range(60):
            optimiser.zero_grad()
            (-psnr(layer)).backward()
            optimiser.step()
        with torch.no_grad():
            grid = {
                w: float(psnr(TVDenoise(w, isotropic=isotropic)))
                for w in np.geomspace(0.03, 0.2, 200)
            }
            best = max(grid, key=grid.get)
            found = float(layer.weight), f"{psnr(layer):.3f}", float(best), f"{grid[best]:.3f}"
        row("Isotropic" if isotropic else "Anisotropic", *found)


if __name__ == "__main__":
    main(proximal, gradients, passes, learning)
