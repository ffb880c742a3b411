"""Zeiss's CZI, read by its pylibCZIrw, which also joins the tiles of a mosaic."""

from __future__ import annotations

from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.document import Document, Place, library
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError
from gpu_tvden.io.microscopes.scenes import Scene, document_of
from gpu_tvden.io.optics import IMMERSIONS, Stain, positive

# The type, and the number of colour samples.
_PIXELS = {"Gray8": ("u1", 1), "Gray16": ("u2", 1), "Gray32Float": ("f4", 1)}
_PIXELS |= {"Bgr24": ("u1", 3), "Bgr48": ("u2", 3), "Bgr96Float": ("f4", 3)}
_IMAGE = "Metadata/Information/Image/"


def _stains(root: ElementTree.Element) -> list[Stain]:
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    link = root.find(_IMAGE + "ObjectiveSettings/ObjectiveRef")
    linked = (x for x in lenses if link is not None and x.get("Id") == link.get("Id"))
    lens = next(linked, lenses[0] if len(lenses) == 1 else ElementTree.Element(""))
    index = positive(root.findtext(_IMAGE + "ObjectiveSettings/RefractiveIndex"))
    index = index or positive(lens.findtext("ImmersionRefractiveIndex"))
    index = index or IMMERSIONS.get(lens.findtext("Immersion", "").lower())
    return [
        Stain(
            name=channel.get("Name"),
            aperture=positive(lens.findtext("LensNA")),
            refractive_index=index,
            wavelength=positive(channel.findtext("EmissionWavelength")),
            excitation=positive(channel.findtext("ExcitationWavelength")),
            is_confocal="Confocal" in mode
            if (mode := channel.findtext("AcquisitionMode"))
            else None,
            pinhole=positive(channel.findtext("PinholeSizeAiry")),
        )
        for channel in root.iterfind(_IMAGE + "Dimensions/Channels/Channel")
    ]


def _metadata(file: Any) -> ElementTree.Element:
    if "<!DOCTYPE" in (text := file.raw_metadata):
        raise FileError("its XML declares entities, which are never expanded")
    return ElementTree.fromstring(text or "<none/>")


def _plane(file: Any, scene: int | None, box: Any, at: dict[str, int]) -> HostArray:
    bounds = file.total_bounding_box_no_pyramid
    place = {axis: bounds[axis][0] + index for axis, index in at.items()}
    # Its colours are stored from blue to red.
    return np.asarray(file.read(roi=tuple(box), plane=place, scene=scene)[..., ::-1])


def read(place: Place, limits: Limits) -> Document:
    with library("pylibCZIrw.czi", "microscope").open_czi(str(place.path)) as file:
        root, kinds = _metadata(file), set(file.pixel_types.values())
        if not kinds <= set(_PIXELS) or len({_PIXELS[kind][1] for kind in kinds}) != 1:
            raise UnsupportedError(f"its pixels, {' and '.join(sorted(kinds))}, are unsupported")
        dtype = np.result_type(*(_PIXELS[kind][0] for kind in kinds))
        voxel = {
            axis: 1e6 * metres
            for axis in "ZYX"
            if (metres := positive(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value")))
        }
        sizes = {axis: b - a for axis, (a, b) in file.total_bounding_box_no_pyramid.items()}
        sizes["S"] = _PIXELS[kinds.pop()][1]
        boxes = file.scenes_bounding_rectangle_no_pyramid
        scenes = []
        for index, box in (boxes or {None: file.total_bounding_rectangle_no_pyramid}).items():
            entry = root.find(_IMAGE + f"Dimensions/S/Scenes/Scene[@Index='{index}']")
            name = (entry is not None and entry.get("Name")) or f"scene {index or 0}"
            own, plane = sizes | {"Y": box.h, "X": box.w}, partial(_plane, file, index, box)
            scenes.append(Scene(name, own, dtype, plane, voxel, _stains(root)))
        return document_of(place.path, scenes, limits)
