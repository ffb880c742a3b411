"""Recorded programs and one-pass kernels, and FAS as it runs on them."""

import numpy as np
import pytest
from support import noisy, problem_of

import gpu_tvden as tv
from gpu_tvden.backends import open_backend, selftest
from gpu_tvden.backends.helpers import norms
from gpu_tvden.backends.records import Grid
from gpu_tvden.solvers.multigrid import fas

ON_TILES = [name for name in selftest.cases(2) if name.startswith(("linearise", "residual"))]
ON_TILES += ["relax", "divide_by_diagonal", "program"]
#: Each has several tiles along every axis, and a last one that is not full.
SEVERAL_TILES = {
    "cpu": [(2100,), (90, 270), (41, 43, 70)],
    "cuda": [(5200,), (61, 70), (13, 14, 17)],
}


@pytest.mark.parametrize("backend", SEVERAL_TILES)
@pytest.mark.parametrize("name", ON_TILES)
def test_tiles_meet_without_seams(backend, name):
    for shape in SEVERAL_TILES[backend]:
        if name in selftest.cases(len(shape)):
            found = selftest.difference(open_backend(backend), name, shape, 2, np.dtype("f8"))
            assert found <= selftest.LIMITS[8], shape


@pytest.mark.filterwarnings("ignore::gpu_tvden.ConvergenceWarning")
@pytest.mark.parametrize(
    "model", [tv.Curvature(0.5, beta=0.01), tv.TV(0.1, beta=1e-4), tv.Diffusion(40, contrast=0.02)]
)
def test_threads_and_batches_change_no_bit(model):
    f = np.stack([noisy(130, 270, dtype=np.float32, seed=seed) for seed in range(2)])
    together = tv.solve(f, model, batch_axis=0, max_iter=2, threads=2)
    for threads in 1, 3:
        alone = tv.solve(f[1], model, max_iter=2, threads=threads)
        np.testing.assert_array_equal(alone.image, together.image[1])
        np.testing.assert_array_equal(alone.history.energy, together.history.energy[1])


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_a_program_runs_only_when_called_and_cannot_wait(backend):
    opened, grid = open_backend(backend), Grid(1, (5,), (1.0,))
    u = opened.upload(np.ones((1, 1, 5)))
    program = opened.record(lambda: [opened.combine(grid, 1.0, u, 1.0, u, u) for _ in range(2)])
    assert norms(opened, grid, u) ** 2 == pytest.approx(5)
    program(), program()
    assert opened.download(u).ravel().tolist() == [16] * 5
    with pytest.raises(AssertionError, match="cannot wait"):
        opened.record(lambda: norms(opened, grid, u))


def test_each_image_takes_the_first_damping_that_lowers_its_energy(backend):
    """With a huge beta the energy is about |u - f|^2 / 2, so the best correction is f - u."""
    f, overshoots = np.stack([noisy(12, 13)] * 5), np.array([1.5, 3, 6, 12, np.nan])
    problem = problem_of(f, tv.Curvature(1e-6, beta=1e3), backend, is_batch=True)
    cycles, opened = fas._Cycles(tv.FAS(), problem), problem.backend
    level, grid = cycles._finest, cycles._live.grid
    cycles.u[...] = opened.upload(f[:, None] + 1)
    level._correction[...] = opened.upload(-overshoots[:, None, None, None] + 0 * f[:, None])
    cycles._equation.linearise(grid, cycles.u, problem.f, level._before)
    opened.record(lambda: level._add_guarded(grid))()
    left = (opened.download(cycles.u)[:, 0] - f).mean(axis=(1, 2))
    np.testing.assert_allclose(left, [-0.5, -0.5, -0.5, 1, 1], atol=1e-12)
    residual = opened.download(cycles._equation.residual).mean(axis=(1, 2, 3))
    np.testing.assert_allclose(residual, -left, atol=1e-6)


@pytest.mark.parametrize(("side", "most"), [(64, 5), (512, 250)])
def test_a_cycle_takes_few_launches_and_one_wait(launches_of, side, most):
    problem = problem_of(noisy(side, side, dtype=np.float32), tv.Curvature(0.5, beta=0.01), "cuda")
    cycles = fas._Cycles(tv.FAS(), problem)

    def cycle():
        cycles.advance(problem.grid, np.ones(1, bool), 1)
        cycles.evaluate(problem.grid)

    launches, waits = launches_of(cycle)
    assert 0 < launches <= most and waits == 1
