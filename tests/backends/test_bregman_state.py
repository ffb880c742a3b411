"""The result that a run of steps prepares on its way, against the one that `finish` works out."""

import numpy as np
import pytest
from support import noisy

from gpu_tvden.backends import open_backend
from gpu_tvden.backends.records import Grid, LossCode, Terms
from gpu_tvden.backends.tables import NEVER

LIMITS = np.array([0.1, -9.0]), np.array([9.0, 0.8])


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with open_backend("numpy").activate():
        yield


def plans(*steps):
    return np.array([[count, 0.5, 1, 0.25, 0, NEVER] for count in steps])


def started(name, shape, is_general=False):
    backend, rng = open_backend(name), np.random.default_rng(0)
    f, terms = noisy(2, *shape, dtype=np.float32), None
    if is_general:
        known = np.float32(rng.random(f.shape) > 0.1)
        weights = np.float32(rng.uniform(-0.2, 2, (2, *shape[1:])).clip(0))
        terms = Terms(known, weights, np.float32([[LossCode.SQUARED, 1, -9, 9]] * 2))
    grid = Grid(2, shape[1:], (1.0,) * (len(shape) - 1))
    state = backend.bregman(grid, f, np.array([4.0, 8.0]), np.array([0.6, 0.9]), True, terms)
    state.start(0.5)
    return state


# The gap takes a row in stretches, which are shorter where there are many channels.
@pytest.mark.parametrize("shape", [(1, 9, 21), (1, 3, 2100), (40, 5, 70), (2, 6, 5, 37)])
@pytest.mark.parametrize("is_general", [False, True])
def test_a_run_writes_the_result_of_the_images_that_it_moves(shape, is_general):
    ours, reference = (started(name, shape, is_general) for name in ("cpu", "numpy"))
    ours.advance(plans(3, 2))
    totals = ours.advance(plans(2, 0), limits=LIMITS)
    assert ours._result[1].tolist() == [1, 0]
    reference.advance(plans(3, 2))
    np.testing.assert_allclose(totals, reference.advance(plans(2, 0)), rtol=1e-4)
    np.testing.assert_allclose(ours.finish(*LIMITS), reference.finish(*LIMITS), atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state.advance(plans(2, 0)),
        lambda state: state.put(0, np.full((2, 1, 9, 21), 0.25, np.float32)),
        lambda state: state.reload(noisy(2, 1, 9, 21, seed=5, dtype="f"), np.ones(2), None, 0.5),
    ],
    ids=["steps", "put", "reload"],
)
def test_a_later_change_discards_what_was_written(change):
    results = []
    for name in "cpu", "numpy":
        state = started(name, (1, 9, 21))
        state.advance(plans(3, 3), limits=LIMITS)
        change(state)
        results.append(state.finish(*LIMITS))
    np.testing.assert_allclose(*results, atol=1e-5)


def test_a_result_that_was_handed_over_is_not_written_again():
    state = started("cpu", (1, 9, 21))
    state.advance(plans(3, 3), limits=LIMITS)
    first = state.finish(*LIMITS)
    kept = first.copy()
    state.advance(plans(3, 3), limits=LIMITS)
    assert not np.array_equal(state.finish(*LIMITS), kept) and np.array_equal(first, kept)
