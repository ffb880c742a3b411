"""TIFF, with the axes and voxel size of ImageJ and OME files."""

from __future__ import annotations

from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.formats.picture import FileError, Limits, Picture

# Pages with no stated meaning (I, Q) are independent frames, unless --batch-axis says otherwise.
_SPACE = "ZYX"
_MICRONS = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_IMAGEJ_COUNTS = ["ImageJ", "images", "channels", "slices", "frames", "hyperstack"]
_INCH, _CENTIMETRE = 2, 3


def _ome_voxel(pixels: dict[str, Any]) -> dict[str, float]:
    return {
        axis: float(size) * _MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0)
        for axis in _SPACE
        if (size := pixels.get(f"PhysicalSize{axis}"))
    }


def _decode(tif: Any, path: Path, limits: Limits) -> HostArray:
    series = tif.series[0]
    limits.check(path, series.shape, series.dtype.itemsize)
    size, stored = path.stat().st_size, series.dataoffset
    if stored is not None:
        if stored + series.nbytes > size:
            raise FileError("it is truncated")
        dtype = series.dtype.newbyteorder(tif.byteorder)
        if series.nbytes > limits.resident_bytes:
            return np.memmap(path, dtype, "r", stored, series.shape)
    else:
        for page in series.pages:
            if page is None or max(np.add(page.dataoffsets, page.databytecounts)) > size:
                raise FileError("it is truncated, or some of its pages are missing")
    return series.asarray(out=limits.array(series.shape, series.dtype)).reshape(series.shape)


def _check_last_page(tif: Any) -> None:
    """A file that is cut between pages would otherwise read as a shorter stack."""
    handle, layout = tif.filehandle, tif.tiff
    handle.seek(tif.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or any(link):
        raise FileError("it is truncated: its list of pages breaks off")


def read_tiff(path: Path, limits: Limits) -> Picture:
    with tifffile.TiffFile(path) as tif:
        _check_last_page(tif)
        if len(tif.series) > 1 and not _is_one_stack(tif):
            raise FileError(f"it holds {len(tif.series)} separate images; split it first")
        series, page = tif.series[0], tif.series[0].keyframe
        pixels, axes, photometric = _decode(tif, path, limits), series.axes, page.photometric
        if len(tif.series) > 1:
            pixels, axes = np.stack([each.asarray() for each in tif.series]), "I" + axes
        if photometric == tifffile.PHOTOMETRIC.PALETTE and not tif.is_imagej:
            colours = page.colormap.T
            colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
            pixels, axes, photometric = colours[pixels.astype(np.intp)], axes + "S", "rgb"
        elif photometric == tifffile.PHOTOMETRIC.PALETTE:  # ImageJ's is only a display table
            photometric = "minisblack"
        elif photometric == tifffile.PHOTOMETRIC.YCBCR and page.compression in (6, 7):
            photometric = "rgb"  # the JPEG codec has converted it

        picture = Picture(pixels, axes.index("S") if "S" in axes else None, kind="tiff")
        picture.batch_axes = tuple(i for i, axis in enumerate(axes) if axis not in _SPACE + "S")
        picture.has_plain_pages = axes.startswith(("I", "Q"))
        if page.extrasamples:
            picture.split_alpha(page.samplesperpixel - sum(s != 0 for s in page.extrasamples))
        picture.icc_profile = page.iccprofile
        if page.resolutionunit in (_INCH, _CENTIMETRE) and "XResolution" in page.tags:
            per_inch = 2.54 if page.resolutionunit == _CENTIMETRE else 1
            picture.dots_per_inch = page.resolution[0] * per_inch, page.resolution[1] * per_inch
        options, voxel = _options(tif, page, axes)
        picture.extras["tiff"] = options | {"photometric": photometric}
        picture.voxel = {axes.index(axis): size for axis, size in voxel.items() if axis in axes}
    return picture


def _is_one_stack(tif: Any) -> bool:
    """Pages that were appended one at a time read as many series of one page each."""
    first = tif.series[0]
    alike = (
        len(s.pages) == 1 and (s.shape, s.dtype) == (first.shape, first.dtype) for s in tif.series
    )
    return not tif.is_ome and all(alike)


def _options(tif: Any, page: Any, axes: str) -> tuple[dict[str, Any], dict[str, float]]:
    """The arguments that write the file as it was, and its voxel size."""
    options: dict[str, Any] = {"byteorder": tif.byteorder, "metadata": {"axes": axes}}
    voxel = {}
    if tif.is_bigtiff:
        options["bigtiff"] = True
    if page.compression != 1:
        options["compression"] = page.compression if page.compression in (5, 8, 32946) else "zlib"
    if page.is_tiled:
        options["tile"] = page.tilelength, page.tilewidth
    if "S" in axes:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        options["extrasamples"] = page.extrasamples or None
    if "XResolution" in page.tags and "YResolution" in page.tags and min(page.resolution) > 0:
        options["resolution"] = page.tags["XResolution"].value, page.tags["YResolution"].value
        options["resolutionunit"] = page.resolutionunit
        voxel = {"X": 1 / page.resolution[0], "Y": 1 / page.resolution[1]}
    if "Orientation" in page.tags:
        options["extratags"] = [(274, "H", 1, int(page.tags["Orientation"].value), False)]
    if tif.is_ome:
        image = tifffile.xml2dict(tif.ome_metadata)["OME"]["Image"]
        image = image[0] if isinstance(image, list) else image
        voxel = _ome_voxel(image["Pixels"])
        options |= {"ome": True, "metadata": _ome_metadata(image, axes)}
    elif tif.is_imagej:
        kept = {k: v for k, v in tif.imagej_metadata.items() if k not in _IMAGEJ_COUNTS}
        options |= {"imagej": True, "metadata": kept | {"axes": axes.replace("I", "T")}}
        if page.colormap is not None:
            options["colormap"] = page.colormap
        if kept.get("spacing"):
            voxel = {"X": 1.0, "Y": 1.0} | voxel | {"Z": abs(float(kept["spacing"]))}
    elif page.description and not tif.is_shaped and page.description.isascii():
        options |= {"description": page.description, "metadata": None}
    return options, voxel


def _ome_metadata(image: dict[str, Any], axes: str) -> dict[str, Any]:
    pixels = image["Pixels"]
    metadata = {k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    metadata |= {k: image[k] for k in ("Name", "AcquisitionDate", "Description") if image.get(k)}
    channels = pixels.get("Channel", [])
    channels = channels if isinstance(channels, list) else [channels]
    if channels:
        metadata["Channel"] = [
            {k: v for k, v in channel.items() if k == "Name" or k == "Color" or "Wavelength" in k}
            for channel in channels
        ]
    return metadata | {"axes": axes}


def write_tiff(file: IO[bytes], picture: Picture, pixels: HostArray) -> None:
    options = picture.extras.get("tiff")
    if options is None:
        options = {"photometric": "minisblack", "resolution": picture.dots_per_inch}
        if picture.channel_axis == pixels.ndim - 1 and 1 < pixels.shape[-1] <= 4 <= pixels.ndim + 1:
            options["planarconfig"] = "contig"
            if picture.extras.get("cmyk"):
                options["photometric"] = "separated"
            elif pixels.shape[-1] > 2:
                options["photometric"] = "rgb"
            if picture.alpha is not None:
                options["extrasamples"] = ["unassalpha"]
    tifffile.imwrite(file, pixels, iccprofile=picture.icc_profile, **options)
