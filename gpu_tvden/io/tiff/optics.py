"""The channels' names and optics in OME-XML."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from gpu_tvden.io.axes import microns_in
from gpu_tvden.io.optics import IMMERSIONS, Stain, positive

_CONFOCAL, _WIDEFIELD = "LaserScanningConfocalMicroscopy", "WideField"
# OME's own PinholeSize is a length, and does not say on which side of the objective.
_PINHOLE = "PinholeAiryUnits"
_NOT_IN_XML = re.compile("[\x00-\x1f\ufffe\uffff]")


def _by_id(root: Element, path: str, link: Element | None) -> Element:
    found = (x for x in root.iterfind(path) if link is not None and x.get("ID") == link.get("ID"))
    return next(found, Element(""))


def _nanometres(channel: Element, name: str) -> float | None:
    length, unit = positive(channel.get(name)), microns_in(channel.get(f"{name}Unit", "nm"))
    return length and unit and round(1000 * length * unit, 6)


def stains_of(root: Element, image: Element) -> tuple[Stain, ...]:
    settings = image.find("{*}ObjectiveSettings")
    lens = _by_id(root, "{*}Instrument/{*}Objective", settings)
    index = positive(settings.get("RefractiveIndex")) if settings is not None else None
    stains = []
    for channel in image.iterfind("{*}Pixels/{*}Channel"):
        notes = _by_id(root, ".//{*}MapAnnotation", channel.find("{*}AnnotationRef"))
        mode = channel.get("AcquisitionMode")
        stains.append(
            Stain(
                name=channel.get("Name"),
                aperture=positive(lens.get("LensNA")),
                refractive_index=index or IMMERSIONS.get(lens.get("Immersion", "").lower()),
                wavelength=_nanometres(channel, "EmissionWavelength"),
                excitation=_nanometres(channel, "ExcitationWavelength"),
                is_confocal="Confocal" in mode if mode else None,
                pinhole=positive(notes.findtext(f"{{*}}Value/{{*}}M[@K='{_PINHOLE}']")),
            )
        )
    return tuple(stains)


def _known(**attributes: Any) -> dict[str, str]:
    return {key: _NOT_IN_XML.sub("", str(x)) for key, x in attributes.items() if x is not None}


def _describe(channel: Element, stain: Stain, annotations: Element) -> None:
    mode = {True: _CONFOCAL, False: _WIDEFIELD, None: None}[stain.is_confocal]
    channel.attrib |= _known(
        Name=stain.name,
        EmissionWavelength=stain.wavelength,
        ExcitationWavelength=stain.excitation,
        AcquisitionMode=mode,
    )
    if stain.pinhole:
        name = f"Annotation:{len(annotations)}"
        values = SubElement(SubElement(annotations, "MapAnnotation", ID=name), "Value")
        SubElement(values, "M", K=_PINHOLE).text = str(stain.pinhole)
        channel.insert(0, Element("AnnotationRef", ID=name))


def with_optics(xml: str, of_images: Sequence[Sequence[Stain]]) -> bytes:
    """Add them to the XML that tifffile has written. The schema fixes the order of elements."""
    root = ElementTree.fromstring(xml)
    root.set("xmlns", root.tag[1:].partition("}")[0])
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    instrument, annotations = (
        Element("Instrument", ID="Instrument:0"),
        Element("StructuredAnnotations"),
    )
    for image, stains in zip(root.findall("Image"), of_images, strict=True):
        for channel, stain in zip(image.iterfind("Pixels/Channel"), stains, strict=False):
            _describe(channel, stain, annotations)
        if stains and (stains[0].aperture or stains[0].refractive_index):
            lens = f"Objective:{len(instrument)}"
            SubElement(instrument, "Objective", _known(ID=lens, LensNA=stains[0].aperture))
            settings = _known(ID=lens, RefractiveIndex=stains[0].refractive_index)
            image[:0] = (
                Element("InstrumentRef", instrument.attrib),
                Element("ObjectiveSettings", settings),
            )
    if len(instrument):
        root.insert(0, instrument)
    if len(annotations):
        root.append(annotations)
    # A TIFF's description is ASCII, so other characters become references.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")
