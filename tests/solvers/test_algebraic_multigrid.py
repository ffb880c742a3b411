"""AMG on batches: its compiled set-up, its fixed aggregates, and its launches."""

import numpy as np
import pytest
from scipy import sparse
from support import convex_tv, differences, noisy, placed, problem_of, random_coefficients, rms

import gpu_tvden as tv
from gpu_tvden.backends import open_backend
from gpu_tvden.backends.records import Grid
from gpu_tvden.solvers.multigrid import amg_setup
from gpu_tvden.solvers.multigrid.amg import VCycle


@pytest.fixture
def rebuilt(monkeypatch):
    """Which images each set-up on the CPU was for."""
    seen, rebuild = [], VCycle._rebuild

    def spy(self, chosen):
        seen.append(np.flatnonzero(chosen).tolist())
        rebuild(self, chosen)

    monkeypatch.setattr(VCycle, "_rebuild", spy)
    return seen


@pytest.mark.parametrize("shape", [(23, 29), (6, 7, 8), (90,), (1, 40), (1, 1)])
def test_the_compiled_set_up_is_pyamgs(shape):
    coefficients = random_coefficients(*shape)
    ours = open_backend("cpu").aggregator()(coefficients, 0.5, 0.08)
    theirs = amg_setup.set_up("aggregation", coefficients, 0.5, 0.08)
    assert ours.sizes == theirs.sizes and len(ours.sizes) >= min(coefficients[0].size - 1, 2)
    np.testing.assert_array_equal(ours.targets, theirs.targets)
    np.testing.assert_allclose(ours.scales, theirs.scales, rtol=1e-9)
    size = len(ours.targets), coefficients[0].size
    first, second = (
        sparse.csr_array((each.entries, each.columns, each.starts), size).toarray()
        for each in (ours, theirs)
    )
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_fixed_aggregates_give_galerkins_matrix(backend):
    fine, opened = random_coefficients(6, 8), open_backend(backend)
    coarse = opened.zeros((1, 2, 3, 4), fine.dtype)
    opened.coarsen_coefficients(Grid(1, (3, 4), (1.0, 1.0)), 0.5, opened.upload(fine[None]), coarse)

    def matrix(coefficients):
        faces = zip(differences(coefficients.shape[1:]), coefficients, strict=True)
        flow = sum(D.T @ sparse.diags(c.ravel()) @ D for D, c in faces)
        return flow.toarray() + np.eye(coefficients[0].size)

    P = np.kron(np.eye(3).repeat(2, axis=0), np.eye(4).repeat(2, axis=0))
    np.testing.assert_allclose(matrix(opened.download(coarse)[0]), P.T @ matrix(fine) @ P / 4)


@pytest.mark.parametrize("coarsening", ["aggregation", "ruge-stuben"])
def test_images_with_unlike_levels_are_each_as_if_alone(backend, coarsening, rebuilt):
    f, weights = np.stack([noisy(15, 17, seed=seed) for seed in range(3)]), [1e-4, 0.1, 2.0]
    solver, options = tv.FixedPoint(linear=tv.AMG(coarsening)), {"backend": backend}
    together = tv.solve(f, tv.TV(weights, beta=1e-6), solver, batch_axis=0, **options)
    assert rebuilt[0] == [0, 1, 2] and any(len(images) < 3 for images in rebuilt)
    for image, weight, found in zip(f, weights, together.image, strict=True):
        alone = tv.solve(image, tv.TV(weight, beta=1e-6), solver, threads=1, **options)
        np.testing.assert_array_equal(found, alone.image)


def test_moderate_contrast_keeps_its_fixed_aggregates(backend, rebuilt):
    f = noisy(19, 21)
    result = tv.solve(
        f, tv.TV(0.1, beta=1e-3), tv.FixedPoint(linear=tv.AMG("fixed")), backend=backend
    )
    assert result.converged and not rebuilt and np.nanmax(result.history.linear_factor) < 0.2


def test_only_the_image_of_high_contrast_falls_back_on_aggregation(backend, rebuilt):
    f, solver = (
        np.stack([1e-4 * noisy(14, 15), noisy(14, 15)]),
        tv.FixedPoint(linear=tv.AMG("fixed")),
    )
    model = tv.TV([1e-5, 0.1], beta=1e-11, isotropic=False)
    result = tv.solve(f, model, solver, batch_axis=0, backend=backend)
    assert rebuilt and all(images == [1] for images in rebuilt) and result.converged.all()
    exact = convex_tv(f[1:], 0.1, isotropic=False, beta=1e-11)[0]
    assert rms(result.image[1] - exact) < 0.01 * rms(exact - f[1])


@pytest.mark.filterwarnings("ignore::gpu_tvden.ConvergenceWarning")
def test_fixed_aggregates_download_no_pixels(emulated):
    f = placed(noisy(30, 34, dtype=np.float32), "cuda")
    for _ in range(2):  # the first call checks the device
        emulated.reset()
        tv.solve(f, tv.Diffusion(40, contrast=0.05), max_iter=2, backend="cuda")
    assert 0 < emulated.counts["download bytes"] < f.nbytes / 10


@pytest.mark.parametrize("coarsening", ["aggregation", "fixed"])
def test_a_cycles_launches_do_not_grow_with_the_batch(launches_of, coarsening):
    def count(images):
        f = np.stack([noisy(256, 256, dtype=np.float32, seed=seed) for seed in range(images)])
        problem = problem_of(f, tv.TV(0.1, beta=1e-4), "cuda", is_batch=True)
        on_host = problem_of(f, tv.TV(0.1, beta=1e-4), "cpu", is_batch=True)
        equation = on_host.model.equation(on_host, None)
        equation.linearise(on_host.grid, on_host.f, on_host.f)
        coefficients = problem.backend.upload(equation.system.coefficients)
        cycle = VCycle(
            problem, equation.system._replace(coefficients=coefficients), tv.AMG(coarsening)
        )
        everyone = np.ones(images, bool)
        if coarsening != "fixed":
            cycle._rebuild(everyone)
        out = problem.like_f()
        return launches_of(lambda: cycle._cycle(problem.grid, everyone, ~everyone, problem.f, out))

    (one, _), (eight, waits) = count(1), count(8)
    assert one == eight <= 40 and waits == 1
