"""Nikon's ND2, read by the nd2 package."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io.document import Document, Place, library
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.microscopes.scenes import Scene, document_of
from gpu_tvden.io.optics import Stain, positive

_CONFOCAL = {"laserScanConfocal", "spinningDiskConfocal", "sweptFieldConfocalPinhole"}


def recognises(path: Path, start: bytes) -> bool:
    """The oldest kind is a JPEG 2000 file."""
    is_old = start[4:8] == b"jP  " and path.suffix.lower() == ".nd2"
    return start.startswith(b"\xda\xce\xbe\x0a") or is_old


def _stain(entry: Any) -> Stain:
    """Its pinhole is in micrometres, behind a magnification that the file does not give."""
    channel, microscope = entry.channel, entry.microscope
    return Stain(
        name=channel.name or None,
        aperture=positive(microscope.objectiveNumericalAperture),
        refractive_index=positive(microscope.immersionRefractiveIndex),
        wavelength=positive(channel.emissionLambdaNm),
        excitation=positive(channel.excitationLambdaNm),
        is_confocal=not _CONFOCAL.isdisjoint(microscope.modalityFlags),
    )


def read(place: Place, limits: Limits) -> Document:
    with library("nd2", "microscope").ND2File(place.path) as file:
        sizes, entries = dict(file.sizes), getattr(file.metadata, "channels", None) or []
        loops = [axis for axis in sizes if axis not in "CYXS"]
        shape = [sizes[axis] for axis in loops]
        if np.prod(shape) > file.attributes.sequenceCount:
            raise FileError("it is truncated, or its acquisition was stopped early")

        def plane(at: dict[str, int]) -> HostArray:
            index = np.ravel_multi_index([at[axis] for axis in loops], shape) if loops else 0
            frame = file.read_frame(int(index))
            return np.array(frame[at["C"]] if "C" in at else frame)

        voxel = dict(zip("XYZ", map(positive, file.voxel_size()), strict=True))
        if entries:
            known = zip("XYZ", entries[0].volume.axesCalibrated, strict=True)
            voxel = {axis: voxel[axis] for axis, is_calibrated in known if is_calibrated}
        scene = Scene("", sizes, file.dtype, plane, voxel, list(map(_stain, entries)))
        return document_of(place.path, [scene], limits)
