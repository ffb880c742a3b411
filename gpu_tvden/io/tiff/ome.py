"""OME-XML: voxel sizes, and images that are spread over several files."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from gpu_tvden.io.limits import FileError
from gpu_tvden.io.optics import Stain
from gpu_tvden.io.tiff.optics import stains_of

_MOST_PLANES = 1 << 22


def _sibling(path: Path, name: str) -> Path | None:
    """A name inside a file is only ever looked up in that file's own folder."""
    is_plain = name == Path(name).name and "\\" not in name
    return path.with_name(name) if name and is_plain and (path.parent / name).is_file() else None


def parsed(text: str) -> ElementTree.Element:
    if "<!DOCTYPE" in text:
        raise FileError("its OME-XML declares entities, which are never expanded")
    root = ElementTree.fromstring(text)
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        counts = (int(data.get("PlaneCount", 1)) for data in pixels.iterfind("{*}TiffData"))
        if max(planes, *counts, 0) > _MOST_PLANES:
            raise FileError("its OME-XML is damaged: it claims millions of planes")
    return root


def _root_of(path: Path) -> ElementTree.Element | None:
    with tifffile.TiffFile(path) as tif:
        return parsed(tif.ome_metadata or "") if tif.is_ome else None


def members(path: Path) -> list[Path] | None:
    """The files of its set, led by one that describes it. None if any is out of reach."""
    root = _root_of(path)
    assert root is not None
    leader: Path | None = path
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        leader = _sibling(path, pointer.get("MetadataFile", ""))
        if leader is None or leader.suffix.lower() not in (".tif", ".tiff"):
            return None
        if (root := _root_of(leader)) is None:
            return None
    assert leader
    links = root.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID")
    names = {link.get("FileName", "") for link in links if link.text != root.get("UUID")}
    others = [_sibling(leader, name) for name in sorted(names - {leader.name})]
    files = [leader, *(file for file in others if file)]
    return files if all(others) and path in files else None


def set_of(path: Path) -> Path | None:
    if ".ome." not in path.name.lower():
        return None
    try:
        files = members(path)
    except Exception:  # a damaged file is reported in its turn
        return None
    return min(files) if files and len(files) > 1 else None


def _image_of(root: ElementTree.Element, tif: Any, series: Any) -> ElementTree.Element:
    images = root.findall("{*}Image")
    named = [image for image in images if image.get("Name") == series.name]
    return named[0] if len(named) == 1 else images[min(tif.series.index(series), len(images) - 1)]


def stains(tif: Any, series: Any) -> tuple[Stain, ...]:
    root = parsed(tif.ome_metadata)
    return stains_of(root, _image_of(root, tif, series))


def voxel_sizes(tif: Any, series: Any) -> dict[str, tuple[float, str]]:
    pixels = _image_of(parsed(tif.ome_metadata), tif, series).find("{*}Pixels")
    assert pixels is not None
    return {
        axis: (float(size), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
        if (size := pixels.get(f"PhysicalSize{axis}"))
    }
