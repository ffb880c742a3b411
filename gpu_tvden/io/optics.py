"""What a microscope's file says of each of its channels."""

from __future__ import annotations

import math
from typing import Any, NamedTuple


class Stain(NamedTuple):
    """None stands for what the file does not say."""

    name: str | None = None
    aperture: float | None = None
    refractive_index: float | None = None
    #: Of the emission and of the laser, in nanometres.
    wavelength: float | None = None
    excitation: float | None = None
    is_confocal: bool | None = None
    #: In Airy units.
    pinhole: float | None = None


#: The refractive index of each kind of immersion, for files that give only its name.
IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "glycerol": 1.46, "oil": 1.515}


def positive(text: Any) -> float | None:
    """Files mark an unknown number with 0, -1, NaN or nothing."""
    try:
        number = float(text)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None
