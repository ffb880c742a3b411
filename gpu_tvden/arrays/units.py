"""Quantities of Astropy and Pint. Neither is imported."""

from __future__ import annotations

from typing import Any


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
