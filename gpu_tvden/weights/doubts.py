"""Warnings for a choice that the user should not rely on."""

from __future__ import annotations

from gpu_tvden.arrays.checks import warn
from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Flags
from gpu_tvden.backends import bulk
from gpu_tvden.noise.model import NoiseModel
from gpu_tvden.weights.descent import Descent
from gpu_tvden.weights.search import Found

_ADVICE = "Pass weight=, noise_sigma=, or noise= from fit_noise"
_FEWEST_KNOWN = 100


def warn_at_the_top(found: Found) -> None:
    """At the low end of a search, the image is simply left as it is."""
    if count := int((found.edge > 0).sum()):
        warn(
            f"the search for the weight ended on its highest value for {count} image(s), which "
            "look like noise alone; pass weight= to choose another"
        )


def warn_of_descent(descent: Descent) -> None:
    if count := int(descent.is_misfit.sum()):
        warn(
            f"the blur does not explain {count} image(s), so the result may be worse than the "
            "input. Check that the psf is not too wide, and try boundary='free'"
        )
    warn_at_the_top(descent.found._replace(edge=descent.found.edge * ~descent.is_misfit))
    if count := int((descent.found.edge < 0).sum()):
        warn(
            f"the search for the weight ended on its lowest value for {count} image(s), which "
            "seem to have no noise; pass weight= to choose another"
        )


def warn_if_mostly_missing(samples: Samples) -> None:
    if samples.known is None:
        return
    known = bulk.counts(samples.known.reshape(len(samples.known), -1))
    if count := int(((known > 0) & (known < _FEWEST_KNOWN)).sum()):
        warn(f"{count} image(s) have too few known values to show their noise. {_ADVICE}")


def warn_if_unsure(noise: NoiseModel, timid: Flags) -> None:
    """`timid` marks the images whose result will be close to the input."""
    if count := int((noise.too_small & (noise.unexplained > 0) & timid).sum()):
        warn(
            f"{count} image(s) have too few values to tell noise from detail, and are left almost "
            f"unchanged. {_ADVICE}; for a batch, try weight='shared'"
        )
    if count := int((noise.is_ambiguous & ~noise.too_small).sum()):
        warn(
            f"{count} image(s) have a grain that may be coarse noise or may be detail, and most of "
            f"it is left. {_ADVICE}"
        )
