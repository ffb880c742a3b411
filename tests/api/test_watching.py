"""`start`, `callback`, `History.seconds`, and the settings of multigrid."""

import time

import numpy as np
import pytest
from scipy import ndimage
from support import convex_tv, noisy, placed, rms

import gpu_tvden as tv
from gpu_tvden.arrays.device import to_host
from gpu_tvden.solvers.multigrid import amg_setup, fas

F, PSF = 100 + 50 * noisy(20, 24), tv.gaussian_psf(0.7)
CASES = {
    "fused": (tv.TV(5.0), None),
    "unfused": (tv.TV(5.0), tv.SplitBregman(linear=tv.DCT())),
    "absolute": (tv.TV(0.6, loss="absolute"), None),
    "admm": (tv.TV(1.0, psf=PSF), None),
    "named deblurring": (tv.TV(1.0, psf=PSF), tv.SplitBregman(linear=tv.DCT())),
    "fixed point": (tv.TV(5.0, beta=1.0), tv.FixedPoint()),
    "from rough tv": (tv.TV(5.0, beta=1e-2), None),
    "fas": (tv.Curvature(30.0, beta=25.0), tv.FAS()),
    "diffusion": (tv.Diffusion(3.0, contrast=5.0), None),
}
every_case = pytest.mark.parametrize(("model", "solver"), CASES.values(), ids=CASES)


def energy_of(u, weight=5.0):
    slopes = [np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in (0, 1)]
    return np.sum((u - F) ** 2) / 2 + weight * np.hypot(*slopes).sum()


@every_case
def test_a_callback_sees_the_history_and_changes_nothing(model, solver):
    seen = []

    def watch(iterate):
        seen.append(iterate._replace(image=iterate.image.copy()))
        iterate.image[:] = 0

    result, plain = tv.solve(F, model, solver, callback=watch), tv.solve(F, model, solver)
    np.testing.assert_array_equal(result.image, plain.image)
    for name in "iteration", "energy", "residual", "seconds":
        np.testing.assert_allclose([getattr(x, name) for x in seen], getattr(result.history, name))
    assert rms(seen[-1].image - result.image) < 0.03 * rms(F - result.image)


@pytest.mark.filterwarnings("ignore::gpu_tvden.ConvergenceWarning")
@every_case
def test_a_start_is_where_it_begins_and_not_where_it_ends(model, solver):
    answer = tv.solve(F, model, solver).image
    firsts = []
    for start in None, F, answer + 30 * np.sin(np.arange(24)):
        seen = []
        result = tv.solve(F, model, solver, start=start, callback=seen.append)
        assert result.converged and rms(result.image - answer) < 0.04 * rms(F - answer)
        firsts.append(seen[0].image)
    assert rms(firsts[2] - firsts[1]) > 1e-3 * rms(F - answer)


def test_on_every_back_end_it_reaches_the_convex_solvers_answer(backend):
    seen, start = [], placed(ndimage.gaussian_filter(F, 2), backend)
    result = tv.solve(
        placed(F, backend), tv.TV(5.0), start=start, callback=seen.append, backend=backend
    )
    assert rms(to_host(result.image) - convex_tv(F[None], 5.0)) <= result.error_bound
    assert type(seen[0].image) is type(start)
    for each in seen:
        assert each.energy == pytest.approx(energy_of(to_host(each.image)), rel=1e-3)


def test_a_good_start_saves_steps():
    model, solver = CASES["fixed point"]
    first = tv.solve(F, model, solver, tol=1e-6)
    assert tv.solve(F, model, solver, start=first.image).iterations == 1


def test_each_image_of_a_batch_has_its_start_and_its_calls():
    batch = np.stack([noisy(60, 8, 3, seed=i) for i in range(4)], axis=2).reshape(60, 8, 2, 2, 3)
    axes, seen = {"batch_axis": (2, 3), "channel_axis": -1}, []
    model = tv.TV(0.1, beta=1e-2)
    result = tv.solve(batch, model, start=batch / 2, callback=seen.append, **axes)
    firsts = [each for each in seen if each.iteration == 0]
    assert [each.place for each in firsts] == list(np.ndindex(2, 2))
    for each in firsts:
        np.testing.assert_allclose(each.image, batch[:, :, *each.place] / 2, atol=1e-12)
    assert result.history.seconds.shape == result.history.energy.shape
    seen.clear()  # TV takes the longest axis last
    result = tv.solve(batch, tv.TV(0.1), start=batch / 2, callback=seen.append, **axes)
    assert rms(seen[-1].image - result.image[:, :, 1, 1]) < 0.005


def test_a_result_with_holes_is_a_start():
    holed, model = np.where(np.quantile(F, 0.9) < F, np.nan, F), tv.TV(5.0, missing="keep")
    first = tv.solve(holed, model).image
    again = tv.solve(holed, model, start=first).image
    assert np.nanmax(abs(again - first)) < 1
    with pytest.raises(ValueError, match="start has NaN"):
        tv.solve(F, model, start=first)


@pytest.mark.parametrize("kind", [MemoryError, StopIteration, KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("image", [F, np.stack([F, F])], ids=["one", "batch"])
def test_an_exception_in_a_callback_is_passed_on_and_nothing_is_lost(backend, kind, image):
    error, calls = kind("mine"), []
    given, start, out = image.copy(), image + 1, np.zeros_like(image)

    def stop(iterate):
        calls.append(iterate)
        raise error

    options = {"batch_axis": tuple(range(image.ndim - 2)), "backend": backend}
    with pytest.raises(kind) as caught:
        tv.solve(given, tv.TV(5.0), start=start, callback=stop, out=out, **options)
    assert caught.value is error and len(calls) == 1
    assert (given == image).all() and (start == image + 1).all() and not out.any()


def test_seconds_leave_out_the_callback(monkeypatch):
    clock, real = [0.0], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + clock[0])
    history = tv.solve(
        F, tv.TV(5.0), tol=1e-4, callback=lambda _: clock.append(clock.pop() + 1e4)
    ).history
    assert len(history.seconds) > 1 and (np.diff(history.seconds, prepend=0) > 0).all()
    assert history.seconds[-1] < 1e4


@pytest.mark.parametrize(
    ("solver", "visits"),
    [
        (tv.FAS(), [1, 1, 1, 1]),
        (tv.FAS(cycle="W"), [1, 2, 4, 8]),
        (tv.FAS(cycle="F"), [1, 2, 3, 4]),
        (tv.FAS(levels=2, sweeps=(0, 6)), [1, 1, 0, 0]),
        (tv.FAS(levels=1, sweeps=3), [1, 0, 0, 0]),
    ],
)
def test_a_cycle_visits_each_grid_as_often_as_its_name_says(solver, visits, monkeypatch):
    seen, smooth = [], fas.Smoother.smooth

    def counted(self, grid, u, rhs, steps, ready):
        seen.append((grid.shape[0], steps))
        smooth(self, grid, u, rhs, steps, ready)

    monkeypatch.setattr(fas.Smoother, "smooth", counted)
    with pytest.warns(tv.ConvergenceWarning):
        tv.solve(noisy(64, 64), tv.TV(1.0, beta=1e-4), solver, max_iter=1, backend="numpy")
    per_visit = np.broadcast_to(solver.sweeps, 2).sum()
    steps = [sum(count for size, count in seen if size == 64 >> level) for level in range(4)]
    assert steps == [per_visit * count for count in visits]


@pytest.mark.parametrize(
    "solver",
    [
        tv.FAS(cycle="W", sweeps=(2, 3), levels=3),
        tv.FixedPoint(linear=tv.AMG(sweeps=1, strength=0.3)),
        tv.FixedPoint(linear=tv.AMG("fixed", sweeps=5)),
    ],
)
def test_every_variant_finds_the_convex_solvers_answer(backend, solver):
    exact = convex_tv(F[None], 5.0, beta=4.0)
    result = tv.solve(F, tv.TV(5.0, beta=4.0), solver, backend=backend)
    assert rms(result.image - exact) < 0.02 * rms(F - exact)


def test_amgs_settings_reach_its_cycle(monkeypatch):
    def factor(**settings):
        solver = tv.FixedPoint(linear=tv.AMG("ruge-stuben", **settings))
        return tv.solve(F, tv.TV(20.0, beta=1.0), solver).history.linear_factor[1]

    assert factor(sweeps=8) < factor() < factor(sweeps=1)
    seen, set_up = set(), amg_setup.set_up
    monkeypatch.setattr(amg_setup, "set_up", lambda *given: seen.add(given[-1]) or set_up(*given))
    factor(strength=0.6)
    assert seen == {0.6}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.FAS(cycle="X"), "cycle"),
        (lambda: tv.FAS(sweeps=(0, 0)), "sweeps"),
        (lambda: tv.FAS(sweeps=1.5), "sweeps"),
        (lambda: tv.FAS(levels=0), "levels"),
        (lambda: tv.AMG(strength=1), "strength"),
        (lambda: tv.AMG(sweeps=0), "sweeps"),
        (lambda: tv.solve(F, tv.TV(), start=F.T), "start has shape"),
        (lambda: tv.solve(F, tv.TV(), start=F + 1j), "complex"),
        (lambda: tv.solve(F, tv.TV(), callback=1), "callback"),
        (lambda: tv.solve(F, tv.TV(), tv.DualProjection(), start=F), "takes no start"),
        (lambda: tv.solve(noisy(200, 200), tv.TV(0.1), callback=print, memory=4e5), "whole"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()
