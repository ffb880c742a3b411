"""Checks of users' arguments. Each error names the argument and what it should be."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np

from gpu_tvden.arrays.device import host_argument
from gpu_tvden.arrays.messages import Notice
from gpu_tvden.arrays.types import Floats


def warn(message: str | Notice, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package. `notice_in` gets a `Notice` back."""
    warning = category(str(message))
    if isinstance(message, Notice):
        vars(warning)["_notice"] = message
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "gpu_tvden":
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def notice_in(warning: Warning | str) -> Notice | None:
    """Return the images that a caught warning is about, if it is about some."""
    return getattr(warning, "_notice", None)


def _unwrapped(value: Any, name: str) -> Any:
    """The number in an array or tensor with no axes."""
    has_no_axes = getattr(value, "shape", None) == () and not isinstance(value, np.generic)
    if has_no_axes and unit_of(value) is None:
        return np.asarray(host_argument(value, name)).item()
    return value


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if type(value) is not float:
        value = _unwrapped(value, name)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        least = "above 0" if positive else "0 or more"
        raise ValueError(f"{name} must be finite and {least}, not {value!r}")
    return float(value)


def real(name: str, value: Any) -> float:
    """Any number but NaN."""
    value = _unwrapped(value, name)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if math.isnan(value):
        raise ValueError(f"{name} must not be NaN")
    return float(value)


def numbers(name: str, value: Any, *, positive: bool = False) -> Floats:
    """A copy of an array of finite numbers that are not negative."""
    array = np.asarray(host_argument(magnitude(value), name))
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}")
    if array.size:
        number(name, float(array.min()), positive=positive)
        number(name, float(array.max()), positive=positive)
    return array.astype(np.float64)


def one_or_each(name: str, value: Any) -> Any:
    """A number above 0, or a read-only array with one for each image."""
    if not np.ndim(host_argument(magnitude(value), name)):
        return number(name, value, positive=True)
    array = numbers(name, value, positive=True)
    array.flags.writeable = False
    return array


def count(name: str, value: Any, least: int = 1) -> int:
    if type(value) is not int:
        value = _unwrapped(value, name)
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def optional_positive(name: str, value: Any) -> float | None:
    return None if value is None else number(name, value, positive=True)


def optional_count(name: str, value: Any) -> int | None:
    return None if value is None else count(name, value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def instance(name: str, value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        names = ("None" if kind is type(None) else f"{kind.__name__}()" for kind in kinds)
        raise TypeError(f"{name} must be {' or '.join(names)}, not {value!r}")


@contextmanager
def needing_extra(name: str) -> Iterator[None]:
    """For the import of a package that has an extra of its own name."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"gpu_tvden.{name} needs {name}; install it with pip install 'gpu_tvden[{name}]'",
            name=name,
        ) from None


def unit_of(value: Any) -> Any:
    """None for plain numbers and arrays."""
    unit = getattr(value, "unit", None)
    if unit is None:
        unit = getattr(value, "units", None)
    return unit if hasattr(unit, "__pow__") else None  # xarray's attribute is only a text


def magnitude(value: Any) -> Any:
    """Astropy's quantities are NumPy arrays already. Pint's would warn on conversion."""
    return value.magnitude if unit_of(value) is not None and hasattr(value, "magnitude") else value


def in_unit(name: str, quantity: Any, unit: Any, power: int) -> Any:
    """The plain value of a quantity in a power of the image's unit."""
    try:
        converted = quantity.to(unit**power)
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{name} is in {unit_of(quantity)}, which does not convert to '{unit**power}': {error}"
        ) from None
    return magnitude(converted)


def weight(value: Any) -> Any:
    """A rule, a float, or a read-only array with one value per image."""
    if isinstance(value, str):
        if value not in ("auto", "shared", "ncp"):
            raise ValueError(f"weight must be a number, 'auto', 'shared' or 'ncp', not {value!r}")
        return value
    if type(value) is float:
        return number("weight", value)
    array = numbers("weight", value)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def weight_field(fields: dict[str, Any]) -> None:
    """Check a model's weight in place. One that has a unit is also kept as it was given."""
    if unit_of(fields["weight"]) is not None:
        fields["_quantity"] = fields["weight"]
    fields["weight"] = weight(fields["weight"])
