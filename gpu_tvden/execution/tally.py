"""Facts about a whole image that are added up from its tiles, or from its Dask chunks."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass

import numpy as np

from gpu_tvden.arrays.device import to_host
from gpu_tvden.arrays.types import Box, Flags, Floats, Native, Sides, inside
from gpu_tvden.backends import bulk
from gpu_tvden.solvers.stopping.driver import Outcome, Status

# The level in a wide hole depends on its whole rim, which no tile sees. The known values on the rim
# then differ from the unsplit result by about this share of the RMS change.
_ERROR_ON_A_RIM = 0.4


def _rim(holes: Flags, core: Box, cuts: Sides, halo: int) -> int:
    """Count the core's pixels beside holes that are wider than the halo and leave the window."""
    from scipy import ndimage

    side = halo | 1
    wide = ndimage.maximum_filter(ndimage.minimum_filter(holes, side), side)
    labels, _ = ndimage.label(wide)
    leaving = [
        labels.take(end, axis).ravel()
        for axis, sides in enumerate(cuts)
        for end, is_cut in zip((0, -1), sides, strict=True)
        if is_cut
    ]
    unseen = wide & np.isin(labels, np.concatenate([[0], *leaving]))
    return int(np.count_nonzero((ndimage.binary_dilation(unseen) & ~holes)[core]))


def _ratio(total: Floats, weight: Floats) -> Floats:
    return np.divide(total, weight, out=np.full(len(total), np.nan), where=weight > 0)


@dataclass
class Tally:
    """Sums, with an entry for each image. They come in pairs: a weighted sum, and its weight."""

    border_excess: Floats
    at_borders: Floats
    photons_lost: Floats
    photons: Floats
    on_rims: Floats
    known: Floats

    @classmethod
    def of(cls, outcome: Outcome, window: Native, core: Box, cuts: Sides, halo: int) -> Tally:
        """For one part. `window` is its input, as (image, channel, *space), and holds `core`."""
        images, is_known = len(window), np.isfinite(window)
        values = np.where(is_known, window, 0)[inside(core)].reshape(images, -1)
        known = bulk.counts(is_known[inside(core)].reshape(images, -1)).ravel() / window.shape[1]
        on_rims = np.zeros(images)
        counts = bulk.counts(is_known.reshape(images, -1)).ravel()
        for image in np.flatnonzero((counts < math.prod(window.shape[1:])) & (known > 0)):
            on_rims[image] = _rim(np.any(~to_host(is_known[image]), axis=0), core, cuts, halo)
        pairs: list[Floats] = []
        for share, weight in (
            (outcome.border_excess, known),
            (outcome.photons_lost, bulk.sums(values).ravel()),
        ):
            share = np.full(images, np.nan) if share is None else share
            weight = np.where(np.isfinite(share), weight, 0)
            pairs += np.nan_to_num(share) * weight, weight
        return cls(*pairs, on_rims, known)  # type: ignore[call-arg]

    def __add__(self, other: Tally) -> Tally:
        return Tally(*np.add(astuple(self), astuple(other)))

    def enter(self, outcome: Outcome, allowed: float, remedy: str) -> None:
        """Put the findings in the whole image's outcome. `allowed` is a share of the change."""
        outcome.border_excess = _ratio(self.border_excess, self.at_borders)
        outcome.photons_lost = _ratio(self.photons_lost, self.photons)
        error = _ERROR_ON_A_RIM * np.sqrt(_ratio(self.on_rims, self.known))
        if (is_off := (error > allowed) & (outcome.status == Status.CONVERGED)).any():
            outcome.status[is_off] = Status.SEAMS
            outcome.advice = (
                "none sees all of a wide hole, so the pixels on its rim may add an error of "
                f"{error[is_off].max():.2g} of the change made. Raise tol, or {remedy}"
            )
