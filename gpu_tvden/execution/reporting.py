"""What a call tells the user, whichever way it ran: its progress, warnings and errors."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import TypeAlias

import numpy as np

from gpu_tvden.arrays.access import Destination
from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.messages import Notice, setting
from gpu_tvden.arrays.types import Flags, HostArray
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.solvers.stopping.driver import Outcome, Status
from gpu_tvden.tuning.doubts import messages_of

# Of the squared residual at the borders, over that inside.
_MOST_EXCESS = 1.4
_MOST_PHOTONS_LOST = 0.05
_Warner: TypeAlias = Callable[[Flags, str], None]
Progress: TypeAlias = bool | Callable[[float], object] | None


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met `tol`. The result is its best so far."""


def finish(
    setup: Setup,
    layout: Layout,
    out: Destination,
    outcome: Outcome,
    images: HostArray | None = None,
) -> None:
    """Raise or warn of whatever the user must know, and restore a mask.

    For a part of a batch, `images` are its places in the whole, which `layout` describes.
    """
    warn_of = partial(_warn_of, layout, images)
    if outcome.doubts is not None:
        for template, flags in messages_of(outcome.doubts):
            warn_of(flags, template)
    missing = setup.model.term.missing
    if missing != "raise":
        _check_known_values(layout, outcome, warn_of)
    if missing == "keep":
        out.mask_missing()
    warn_of_findings(setup, layout, outcome, images)


def warn_of_findings(
    setup: Setup, layout: Layout, outcome: Outcome, images: HostArray | None
) -> None:
    """Warn of what the result shows: ringing, lost photons, or that it has not converged."""
    warn_of = partial(_warn_of, layout, images)
    if outcome.border_excess is not None:
        warn_of(
            outcome.border_excess > _MOST_EXCESS,
            "{} fit the data far worse at the borders than inside, so the scene does not reflect "
            f"there and the result may ring. Pass {setting('boundary', 'free')}",
        )
    if outcome.photons_lost is not None and setup.model.term.high == np.inf:
        _warn_if_photons_are_lost(outcome.photons_lost, setup.model.psf is not None, warn_of)
    warn_if_unconverged(layout, outcome, setup.tol, images)


def _warn_of(
    layout: Layout,
    images: HostArray | None,
    flags: Flags,
    template: str,
    category: type[Warning] = UserWarning,
) -> None:
    """Warn of the flagged images, if there are any, and name them by their place in the batch."""
    if (places := np.flatnonzero(flags)).size:
        places = places if images is None else images[places]
        warn(Notice.about(template, places, layout.batch_shape), category)


def _check_known_values(layout: Layout, outcome: Outcome, warn_of: _Warner) -> None:
    is_empty = outcome.status == Status.EMPTY
    if is_empty.any() and not layout.batch_axes:
        what = "a channel with no known value" if layout.channels > 1 else "no known value"
        raise ValueError(f"image has {what}: all are NaN, infinite or masked")
    warn_of(is_empty, "{of all} have no known value in some channel, which stays NaN")


def _warn_if_photons_are_lost(shares: HostArray, is_deblurring: bool, warn_of: _Warner) -> None:
    if (has_lost := shares > _MOST_PHOTONS_LOST).any():
        remedy = "Use a lower weight, or" if is_deblurring else "To denoise counts, use"
        warn_of(
            has_lost,
            f"{setting('loss', 'poisson')} lost up to {shares[has_lost].max():.0%} of the photons "
            "in {}, since its minimiser has sum(f) - weight * TV(u) of them. "
            f"{remedy} {setting('loss', 'squared')}, which keeps the total",
        )


def warn_if_unconverged(
    layout: Layout, outcome: Outcome, tol: float, images: HostArray | None = None
) -> None:
    if not np.count_nonzero(outcome.status):
        return
    warn_of = partial(_warn_of, layout, images, category=ConvergenceWarning)
    warn_of(
        outcome.status == Status.SEAMS,
        "{} were solved in tiles whose overlap is too narrow: " + outcome.advice,
    )
    has_failed = (outcome.status > 0) & (outcome.status < Status.SEAMS)
    failed = np.flatnonzero(has_failed)
    if not failed.size:
        return
    worst = failed[np.argmax(outcome.residual[failed])]
    steps = outcome.iterations[worst]
    what, advice = {
        Status.OUT_OF_STEPS: (f"reached max_iter={steps}", "raise max_iter or tol"),
        Status.STALLED: (f"stalled after {steps} iterations", outcome.advice or "raise tol"),
        Status.DIVERGED: (
            f"diverged after {steps} iterations",
            outcome.advice or "try another solver",
        ),
    }[Status(outcome.status[worst])]
    distance = f"its relative residual is {outcome.residual[worst]:.2g}"
    if outcome.error_bound is not None and np.isfinite(bound := outcome.error_bound[worst]):
        distance = (
            f"it is within {bound:.2g} RMS of the exact answer, which is "
            f"{outcome.residual[worst]:.2g} of the change made"
        )
    who = "the solver"
    if len(outcome.status) > 1 or images is not None:
        place = worst if images is None else images[worst]
        who = f"{len(failed)} of {len(outcome.status)} images did not converge; the worst, {place},"
    warn_of(
        has_failed,
        f"{who} {what}. The best result so far is returned: {distance}, against tol={tol:g}. "
        f"To converge, {advice}",
    )


class ProgressTotal:
    """Adds up the progress of parts that may run in several threads. It never goes back."""

    def __init__(self, callback: Callable[[float], object]) -> None:
        self._callback, self._lock, self._done = callback, threading.Lock(), 0.0

    def part(self, share: float) -> Callable[[float], None]:
        reached = 0.0

        def report(fraction: float) -> None:
            nonlocal reached
            with self._lock:
                self._done += share * max(fraction - reached, 0)
                reached = max(reached, fraction)
                self._callback(min(self._done, 1.0))

        return report


def watching(progress: Progress) -> AbstractContextManager[ProgressTotal | None]:
    return _watching(progress) if progress else nullcontext()


@contextmanager
def _watching(progress: bool | Callable[[float], object]) -> Iterator[ProgressTotal]:
    if callable(progress):
        yield ProgressTotal(progress)
        progress(1.0)
        return
    from tqdm.auto import tqdm

    with tqdm(total=1000, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield ProgressTotal(lambda fraction: bar.update(int(1000 * fraction) - bar.n))
        bar.update(1000 - bar.n)
