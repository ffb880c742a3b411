"""Telling pictures from ancillary arrays: masks, labels, uncertainties, coordinates and text."""

from __future__ import annotations

import re

import numpy as np

from gpu_tvden.arrays.types import HostArray

_NAMES = re.compile(
    r"(.*[_. -])?"
    r"(.*DQ|.*MASKS?|BPM|FLAGS?|QUAL(ITY)?|QC|APERTURE|SEG(MAP|MENTATION)?|LABELS?"
    r"|ERR(OR)?S?|SIGMA|STAT|STD(DEV)?|RMS|UNC(ERT.*)?|(I|INV)?VAR(IANCES?|_.*)?|WHT|WEIGHTS?"
    r"|CON|CTX|SAMP|TIME|AREA|PSF|WCSDVARR|D2IMARR|WAVE(LENGTH)?|LAT(ITUDE)?|LON(GITUDE)?"
    r"|BNDS|BOUNDS|METADATA|THUMBNAIL)",
    re.IGNORECASE,
)
_START_OF_TEXT = re.compile(rb'\s*(\{\s*"|\[\s*[{"]|<[?a-zA-Z])[\t\n\r -~]{16}')
_MOST_LISTED = 8
# Transforms, covariances and lists of points or poses have up to 7 columns.
_WIDEST_TABLE = 7


def is_ancillary_name(name: str) -> bool:
    return bool(_NAMES.fullmatch(name))


def is_table(shape: tuple[int, ...]) -> bool:
    """Whether an array is as narrow as a matrix of parameters, or a list of them."""
    return sum(n > _WIDEST_TABLE for n in shape) < 2


def doubt_about_palette(table: HostArray) -> str:
    """For a table of (index, 3). Only a ramp of greys shows that the indices are amounts."""
    steps = np.diff(table[: np.flatnonzero(table.any(axis=1)).max(initial=0) + 1, 0].astype(int))
    is_ramp = not np.ptp(table, axis=1).any() and ((steps >= 0).all() or (steps <= 0).all())
    return "" if is_ramp else "it has a colour table, as a map of classes does, and codes are lost"


def is_text(values: HostArray) -> bool:
    """Whether bytes spell JSON or XML, along their first axis or their last."""
    if values.dtype.name not in ("uint8", "int8") or not values.size:
        return False
    corner = (0,) * (values.ndim - 1)
    starts = values.T[corner][:64], values[corner][:64]
    return any(_START_OF_TEXT.match(np.ascontiguousarray(start).tobytes()) for start in starts)


def listed(names: list[str]) -> str:
    rest = len(names) - _MOST_LISTED
    return ", ".join(map(repr, names[:_MOST_LISTED])) + (f" and {rest} more" if rest > 0 else "")


def account_of(changed: list[str], left: list[str]) -> str:
    """For a file with several arrays."""
    if len(changed) + len(left) < 2:
        return ""
    return f"changing {listed(changed)}" + (f", and leaving {listed(left)}" if left else "")
