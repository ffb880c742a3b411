"""GDAL's XML, in a TIFF's tag or in an ``.aux.xml`` file."""

from __future__ import annotations

import math
import re

from gpu_tvden.io.limits import UnsupportedError
from gpu_tvden.io.picture import Picture

_STALE = re.compile(
    rb'<(Item|MDI) (name|key)="STATISTICS_[^>]*>[^<]*</\1>|<Histograms>.*?</Histograms>', re.DOTALL
)
_OF_CLASSES = re.compile(r'LAYER_TYPE"[^>]*>thematic|<CategoryNames>|<ColorTable>|Type="thematic"')


def without_statistics(xml: bytes) -> bytes:
    """At the same length, so that it can take the old text's place."""
    return _STALE.sub(lambda found: b" " * len(found[0]), xml)


def _numbers(xml: str, element: str) -> set[float]:
    """Of all bands. A tag has the element's name as a role."""
    pattern = rf'<(?:{element}\b[^>]*|Item [^>]*role="{element.lower()}"[^>]*)>([^<]+)<'
    try:
        return {float(text) for text in re.findall(pattern, xml)}
    except ValueError:
        raise UnsupportedError(f"GDAL's {element} for it is not a number") from None


def apply(xml: str, picture: Picture) -> list[str]:
    """Set what it says of the values. It returns notes."""
    if _OF_CLASSES.search(xml):
        picture.doubt = "it is declared to hold classes"
    markers = {value for value in _numbers(xml, "NoDataValue") if not math.isnan(value)}
    if len(markers) > 1:
        raise UnsupportedError("its bands have different no-data values")
    picture.no_data = min(markers, default=picture.no_data)
    slopes, intercepts = _numbers(xml, "Scale") or {1.0}, _numbers(xml, "Offset") or {0.0}
    if len(slopes) > 1 or len(intercepts) > 1 or 0 in slopes:
        return ["its bands have different scales, so the weight is in stored values"]
    if (slopes, intercepts) != ({1}, {0}):
        (picture.slope,), (picture.intercept,) = slopes, intercepts
    return []
