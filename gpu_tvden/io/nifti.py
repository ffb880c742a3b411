"""NIfTI-1 and NIfTI-2, with their headers read by nibabel. Axes are as stored: (t, z, y, x)."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpu_tvden.io.document import Copy, Document, Format, Place, library
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError
from gpu_tvden.io.picture import Picture
from gpu_tvden.io.raw import Block, PlainFile, first_bytes, packed

_MICRONS = {1: 1e6, 2: 1e3, 3: 1.0}
_SPATIAL_AXES = 3
#: The intents for labels, matrices, vectors, meshes, values on a mesh, and FSL's warps.
_NOT_PICTURES = {*range(1002, 1011), *range(2001, 2010)}
_CIFTI = range(3000, 3100)


def _is_second_version(start: bytes) -> bool:
    return start[4:8] == b"n+2\0"


def _read(place: Place, limits: Limits) -> Document:
    nibabel, start = library("nibabel"), first_bytes(place.path)
    kind = nibabel.Nifti2Header if _is_second_version(start) else nibabel.Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    if (intent := int(header["intent_code"])) in _CIFTI:
        raise UnsupportedError(
            "it is CIFTI, which lists values on a surface and has no grid. Its volume can be taken "
            "out with wb_command -cifti-separate"
        )
    dtype, shape = header.get_data_dtype(), tuple(map(int, header.get_data_shape()[::-1]))
    colours = (len(dtype.names),) if dtype.names else ()
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    block = Block(offset, np.dtype(np.uint8) if colours else dtype, shape + colours)
    file = PlainFile(place.path, limits, lambda: block.end)

    picture = Picture(block.read(file.path, limits), len(shape) if colours else None)
    picture.split_alpha(3)
    if intent in _NOT_PICTURES:
        name = nibabel.nifti1.intent_codes.label.get(intent, intent)
        picture.doubt = f"its header declares the intent {name!r}"
    picture.batch_axes = tuple(range(len(shape) - _SPATIAL_AXES))
    picture.time_axis = picture.batch_axes[-1] if picture.batch_axes else None
    sizes = zip(reversed(range(len(shape))), np.abs(header["pixdim"][1:4]), strict=False)
    picture.voxel = {axis: float(size) for axis, size in sizes if 0 < size < np.inf}
    picture.microns = _MICRONS.get(int(header["xyzt_units"]) & 7)
    slope, intercept = header.get_slope_inter()
    if slope is not None and not colours:
        picture.slope, picture.intercept = float(slope), float(intercept or 0)

    def save(copy: Copy) -> None:
        with file.copied(copy):
            block.write(copy.partial, picture.with_alpha(copy.pixels[0]))

    return Document([picture], save, ["its NIfTI header and affine"])


def _check(picture: Picture) -> None:
    library("nibabel")
    dtype = picture.pixels.dtype
    if (
        picture.channel_axis is not None
        or dtype.name in ("bool", "float16")
        or picture.pixels.ndim > 7
    ):
        raise FileError("NIfTI takes no colour, bool or float16 pixels; write a .tif or .npy file")


def _export(picture: Picture, partial: Path, target: Path) -> None:
    nibabel, pixels = library("nibabel"), picture.pixels
    if picture.batch_axes and pixels.ndim - len(picture.batch_axes) == 2:
        pixels = pixels[..., None, :, :]  # frames lie along the fourth axis
    unit = (picture.microns or 1e3) / 1e3
    sizes = [unit * picture.voxel.get(picture.pixels.ndim - i, 1 / unit) for i in (1, 2, 3)]
    kind = nibabel.Nifti1Image if max(pixels.shape) < 1 << 15 else nibabel.Nifti2Image
    image = kind(pixels.T, np.diag([*sizes, 1]), dtype=pixels.dtype)
    image.header.set_xyzt_units("mm" if picture.microns else None)
    with packed(partial, target), partial.open("wb") as file:
        image.to_stream(file)


FORMAT = Format(
    name="NIfTI",
    suffixes=(".nii", ".nii.gz"),
    recognises=lambda path, start: start[344:348] == b"n+1\0" or _is_second_version(start),
    read=_read,
    export=_export,
    check=_check,
    carries=frozenset({"voxel"}),
)
