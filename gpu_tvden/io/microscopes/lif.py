"""Leica's LIF, read by liffile."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.document import Document, Place, library
from gpu_tvden.io.limits import Limits
from gpu_tvden.io.microscopes.scenes import Scene, document_of
from gpu_tvden.io.optics import Stain, positive

# The axes of a sweep of the emission, and of the excitation.
_EMISSION, _EXCITATION = "\u03bb", "\u039b"
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"
# Most of a dye's light is within twice so many nanometres of the short end of its band.
_INTO_THE_BAND = 25.0


def recognises(path: Path, start: bytes) -> bool:
    return start[:4] == b"\x70\0\0\0" and start[8:9] == b"\x2a"


def _bands(setting: ElementTree.Element, whole: ElementTree.Element) -> list[float | None]:
    """The emission that each active detector takes."""
    wavelengths = []
    for detector in setting.iterfind("DetectorList/Detector[@IsActive='1']"):
        path = f"Spectro/MultiBand[@Channel='{detector.get('Channel')}']"
        band: Any = next((x for each in (setting, whole) for x in each.iterfind(path)), {})
        short, long = (positive(band.get(end)) for end in ("LeftWorld", "RightWorld"))
        wavelengths.append(short and long and short + min((long - short) / 2, _INTO_THE_BAND))
    return wavelengths


def _stains(image: Any, axis: str) -> list[Stain]:
    count, root = image.sizes.get(axis, 1), image.xml_element
    hardware = ".//Attachment[@Name='HardwareSetting']/"
    settings = [x for tag in (_CONFOCAL, _CAMERA) for x in root.iterfind(hardware + tag)]
    if not settings:
        return []
    setting = settings[0]
    shared = Stain(
        aperture=positive(setting.get("NumericalAperture")),
        refractive_index=positive(setting.get("RefractionIndex")),
        is_confocal=setting.tag == _CONFOCAL,
        pinhole=positive(setting.get("PinholeAiry")),
    )
    scans = root.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [setting]
    wavelengths = [wavelength for scan in scans for wavelength in _bands(scan, setting)]
    wavelengths += [
        positive(each.get("EmissionWavelength")) for each in setting.iter("WideFieldChannelInfo")
    ]
    if axis in (_EMISSION, _EXCITATION):
        swept = [round(1e9 * metres, 3) for metres in image.coords[axis].tolist()]
        if axis == _EMISSION:
            return [shared._replace(name=f"{x:g} nm", wavelength=x) for x in swept]
        emission = wavelengths[0] if wavelengths else None
        return [shared._replace(name=f"{x:g} nm", wavelength=emission, excitation=x) for x in swept]
    if len(wavelengths) != count:
        return [shared] * count
    return [shared._replace(wavelength=wavelength) for wavelength in wavelengths]


def _scene(image: Any) -> Scene:
    """A sweep of wavelengths takes the place of the channels, if there is only one of those."""
    stains = next((axis for axis in ("C", _EMISSION, _EXCITATION) if axis in image.sizes), "C")
    sizes = {"C" if axis == stains else axis: n for axis, n in image.sizes.items()}
    for axis in "YX":  # a line scan lacks one
        sizes.setdefault(axis, 1)
    stored = image.asarray(out="memmap")

    def plane(at: dict[str, int]) -> HostArray:
        place = (at.get("C" if axis == stains else axis, slice(None)) for axis in image.sizes)
        return stored[tuple(place)]

    voxel = {
        axis: positive(1e6 * abs(places[-1] - places[0]) / (len(places) - 1))
        for axis, places in image.coords.items()
        if axis in "ZYX" and len(places) > 1
    }
    return Scene(image.name, sizes, image.dtype, plane, voxel, _stains(image, stains))


def read(place: Place, limits: Limits) -> Document:
    with library("liffile", "microscope").LifFile(place.path) as file:
        images = [image for image in file.images if not image.is_flim]
        for image in images:
            limits.check(place.path, image.shape, image.dtype.itemsize)
        document = document_of(place.path, list(map(_scene, images)), limits)
        if len(images) < len(file.images):
            document.notes.append("its raw lifetime data is unsupported, and is left out")
        return document
