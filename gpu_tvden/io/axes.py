"""The roles of named axes, and voxel sizes in their own units."""

from __future__ import annotations

import math
from collections.abc import Mapping

from gpu_tvden.io.picture import Picture

_PREFIXES = (
    "y yocto -24, z zepto -21, a atto -18, f femto -15, p pico -12, n nano -9, u micro -6, "
    "m milli -3, c centi -2, d deci -1, da deca 1, h hecto 2, k kilo 3, M mega 6, G giga 9, "
    "T tera 12, P peta 15, E exa 18, Z zetta 21, Y yotta 24"
)
_INCH = 25400.0
_MICRONS = {"m": 1e6, "meter": 1e6, "micron": 1.0, "Å": 1e-4, "angstrom": 1e-4}
_MICRONS |= {"in": _INCH, "inch": _INCH, "thou": _INCH / 1000, "li": _INCH / 12, "pt": _INCH / 72}
_MICRONS |= {"ft": 12 * _INCH, "foot": 12 * _INCH, "yd": 36 * _INCH, "yard": 36 * _INCH}
_MICRONS |= {"mi": 63360 * _INCH, "mile": 63360 * _INCH}
_MICRONS |= {"ua": 1.495978707e17, "ly": 9.4607304725808e21, "pc": 3.0856775814914e22}
for _symbol, _word, _power in map(str.split, _PREFIXES.split(",")):
    _MICRONS[_symbol + "m"] = _MICRONS[_word + "meter"] = 10.0 ** (6 + int(_power))
_SPELLINGS = {
    "\\u00B5": "u",
    "\u00b5": "u",
    "\u03bc": "u",
    "\\u00C5": "Å",
    "\u212b": "Å",
    "metre": "meter",
}


def microns_in(unit: str) -> float | None:
    for spelling, plain in _SPELLINGS.items():
        unit = unit.replace(spelling, plain)
    return _MICRONS.get(unit) or _MICRONS.get(
        unit.lower().removesuffix("s") if len(unit) > 3 else ""
    )


def set_voxel(picture: Picture, sizes: Mapping[int, tuple[float, str]]) -> list[str]:
    """From a size and a unit for each axis. It returns a note if they cannot be compared."""
    sizes = {
        axis: (abs(size), unit) for axis, (size, unit) in sizes.items() if 0 < abs(size) < math.inf
    }
    units = {unit: microns_in(unit) for _, unit in sizes.values()}
    if len(units) == 1:
        picture.voxel = {axis: size for axis, (size, _) in sizes.items()}
        (picture.microns,) = units.values()
    elif unknown := [unit for unit, microns in units.items() if microns is None]:
        return [
            f"its voxel size is not used, as the unit {unknown[0]!r} is unknown; pass --spacing"
        ]
    elif units:
        picture.voxel = {axis: size * (units[unit] or 0) for axis, (size, unit) in sizes.items()}
        picture.microns = 1.0
    return []


def set_batch(picture: Picture, letters: str) -> None:
    """Give the axes their roles, from OME's letter for each. "S" is for colour samples."""
    picture.batch_axes = tuple(i for i, letter in enumerate(letters) if letter not in "ZYXS")
    picture.time_axis = letters.index("T") if "T" in letters else None
    picture.stain_axis = letters.index("C") if "C" in letters else None


def axis_names(picture: Picture) -> list[str]:
    """One letter for each axis, as OME has them. "q" is an axis of no stated meaning."""
    space, names = list("zyx"), []
    for axis in reversed(range(picture.pixels.ndim)):
        if axis == picture.channel_axis:
            names.append("c")
        elif axis == picture.time_axis:
            names.append("t")
        elif axis == picture.stain_axis and picture.channel_axis is None:
            names.append("c")
        elif axis in picture.batch_axes:
            has_time = "t" in names or picture.time_axis is not None
            names.append("q" if has_time or picture.has_plain_pages else "t")
        else:
            names.append(space.pop() if space else "q")
    return names[::-1]
