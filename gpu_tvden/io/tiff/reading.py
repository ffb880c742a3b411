"""From a TIFF, or a set of OME files, to its pictures and back."""

from __future__ import annotations

import math
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from gpu_tvden.arrays.types import HostArray
from gpu_tvden.io import ancillary, gdal
from gpu_tvden.io.axes import set_batch, set_voxel
from gpu_tvden.io.document import Copy, Document, Place
from gpu_tvden.io.limits import FileError, Limits, UnsupportedError
from gpu_tvden.io.overviews import shrunk
from gpu_tvden.io.picture import Picture
from gpu_tvden.io.raw import Block
from gpu_tvden.io.tiff import colours, contents, metadata, ome, patching
from gpu_tvden.io.tiff.encoding import Encoder, keeps_compression

_COMPLEX_INTEGER, _GDAL_METADATA = 5, 42112


def _path_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path).resolve()


def _check_type(page: Any) -> None:
    """tifffile widens complex integers and complex halves, and they cannot be written back."""
    is_complex = page.dtype is not None and page.dtype.kind == "c"
    if page.sampleformat == _COMPLEX_INTEGER or (is_complex and page.bitspersample < 64):
        kind = "integers" if page.sampleformat == _COMPLEX_INTEGER else "halves"
        raise UnsupportedError(
            f"its samples are complex {kind} (SampleFormat {int(page.sampleformat)}), which are "
            "unsupported; convert it with gdal_translate -ot CFloat32"
        )
    if page.dtype is None:
        raise UnsupportedError(
            f"its type of sample is unsupported: SampleFormat {np.ravel(page.sampleformat)[0]}, "
            f"with {page.bitspersample} bits"
        )
    is_subsampled = page.photometric == PHOTOMETRIC.YCBCR and page.subsampling != (1, 1)
    if is_subsampled and page.subsampling and not colours.is_decoded_to_rgb(page):
        raise UnsupportedError(
            "its YCbCr colours are subsampled, which is supported only with JPEG compression; "
            "convert it with tiff2rgba -n FILE out.tif"
        )
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise UnsupportedError(f"its compression, {name}, is unsupported")


def _check(pages: list[Any], limits: Limits) -> None:
    counts: dict[Path, int] = {}
    for page in pages:
        first, path = page.keyframe, _path_of(page)
        _check_type(first)
        counts[path] = counts.get(path, 0) + 1
        limits.check(path, (counts[path], *first.shape), first.dtype.itemsize)
        limits.check(path, first.chunks, first.dtype.itemsize)
        if len(page.dataoffsets) < math.prod(first.chunked) and not first.is_contiguous:
            raise FileError("it is damaged: some of its strips or tiles are not listed")
        if (
            max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
            > page.parent.filehandle.size
        ):
            raise FileError("it is truncated, or some of its pages are missing")


class _Image:
    """A picture, and the pages that it came from."""

    def __init__(self, tif: Any, stack: contents.Stack, limits: Limits) -> None:
        self._stack, self._limits, page, series = stack, limits, stack.first, stack.series
        _check_type(page)
        self._block = self._one_block()
        _check(
            [*stack.pages, *stack.masks.values(), *(small for _, small in stack.overviews)], limits
        )
        # In a microscope's file, a colour map only says how to display the values.
        is_display = tif.is_imagej or page.is_ome or (series and series.kind != "shaped")
        self._expands = page.photometric == PHOTOMETRIC.PALETTE and not is_display
        self._is_lab = (
            page.photometric == PHOTOMETRIC.CIELAB
            and page.samplesperpixel >= 3
            and page.dtype.kind == "u"
        )
        self._is_grey = False
        pixels, axes = self._expanded() if self._expands else self._decoded()
        self._page_shape = (
            pixels.shape[-len(page.shape) :]
            if not self._expands
            else pixels.shape[len(stack.pages) > 1 :]
        )
        self._overviews = [
            (index, small, self._overview(small)) for index, small in stack.overviews
        ]
        self.picture, self.notes = self._picture(tif, pixels, axes)
        if "ColorMap" in page.tags and not is_display:
            self.picture.doubt = ancillary.doubt_about_palette(colours.palette(page))
        self._gdal_tag = None if self._expands else page.tags.get(_GDAL_METADATA)
        if self._gdal_tag:
            self.notes += gdal.apply(str(self._gdal_tag.value), self.picture)

    def _one_block(self) -> Block | None:
        series, page = self._stack.series, self._stack.first
        if (
            series is None
            or series.dataoffset is None
            or page.bitspersample != 8 * page.dtype.itemsize
        ):
            return None
        if len({page.parent for page in self._stack.pages}) > 1:
            return None
        return Block(
            series.dataoffset, series.dtype.newbyteorder(page.parent.byteorder), series.shape
        )

    def _decoded(self) -> tuple[HostArray, str]:
        stack, page, series = self._stack, self._stack.first, self._stack.series
        if series is None:
            pixels = self._limits.array((len(stack.pages), *page.shape), page.dtype)
            for each, out in zip(stack.pages, pixels, strict=True):
                each.asarray(out=out)
            return (pixels, "I" + page.axes) if len(pixels) > 1 else (pixels[0], page.axes)
        axes = series.axes
        if page.samplesperpixel > 1 and "S" not in axes:  # ImageJ may call them channels
            at = page.axes.index("S") - len(page.axes)
            if series.shape[at:] == page.shape[at:]:
                axes = axes[:at] + "S" + axes[len(axes) + at + 1 :]
        if self._block:
            return self._block.read(_path_of(page), self._limits), axes
        if math.prod(series.shape) != len(stack.pages) * page.size:
            raise FileError("it is truncated, or some of its pages are missing")
        out = self._limits.array(series.shape, series.dtype)
        return series.asarray(out=out).reshape(series.shape), axes

    def _expanded(self) -> tuple[HostArray, str]:
        pages, self._block = self._stack.pages, None
        pixels = None
        self._is_grey = True
        for index, page in enumerate(pages):
            one = colours.expanded(page.asarray(), page.keyframe)
            pixels = (
                self._limits.array((len(pages), *one.shape), one.dtype)
                if pixels is None
                else pixels
            )
            pixels[index] = one
            self._is_grey &= not np.ptp(one[..., :3], axis=-1).any()
        assert pixels is not None
        axes = "I" + "ZYX"[4 - pixels.ndim + 1 :] + "S"
        if self._is_grey:
            pixels, axes = (
                (pixels[..., 2:], axes) if pixels.shape[-1] > 3 else (pixels[..., 0], axes[:-1])
            )
        return (pixels, axes) if len(pages) > 1 else (pixels[0], axes[1:])

    def _overview(self, page: Any) -> HostArray:
        out = self._limits.array(page.keyframe.shape, page.keyframe.dtype)
        pixels = page.asarray(out=out)
        if not self._expands:
            return pixels
        pixels = colours.expanded(pixels, page.keyframe)[..., 2 * self._is_grey :]
        return pixels if len(self._page_shape) == pixels.ndim else pixels[..., 0]

    def _picture(self, tif: Any, pixels: HostArray, axes: str) -> tuple[Picture, list[str]]:
        stack, page = self._stack, self._stack.first
        if self._is_lab:
            pixels = colours.flip_lab(pixels, axes.index("S"))
        picture = Picture(
            pixels,
            axes.index("S") if "S" in axes else None,
            appearance=metadata.appearance_of(page),
        )
        if page.photometric == PHOTOMETRIC.CFA and axes.endswith("YX"):
            picture.mosaic = colours.mosaic_period(page)
        # Pages with no stated meaning (I, Q) are separate frames, unless a flag says otherwise.
        set_batch(picture, axes)
        picture.has_plain_pages = axes.startswith(("I", "Q"))
        if page.extrasamples and picture.channel_axis is not None:
            alphas = sum(kind != 0 for kind in page.extrasamples)
            picture.split_alpha(pixels.shape[picture.channel_axis] - alphas)
        if not self._expands:
            picture.no_data = metadata.no_data(page)
            if pixels.dtype.kind in "iu" and page.bitspersample in range(8 * pixels.itemsize):
                picture.bits = page.bitspersample
        if stack.masks:
            shape = [1 if axis == "S" else n for axis, n in zip(axes, pixels.shape, strict=True)]
            known = self._limits.array((len(stack.pages), *page.shaped[1:4]), np.dtype(bool))
            for index, plane in enumerate(known):
                plane[...] = (
                    stack.masks[index].asarray().reshape(plane.shape)
                    if index in stack.masks
                    else True
                )
            picture.known = known.reshape(shape)
        if stack.series is not None and stack.series.kind == "ome":
            stains = ome.stains(tif, stack.series)
            count = 1 if picture.stain_axis is None else pixels.shape[picture.stain_axis]
            if len(stains) == count and any(map(any, stains)):
                picture.name, picture.stains = stack.series.name, stains
        sizes = metadata.voxel_sizes(tif, page, stack.series)
        return picture, set_voxel(
            picture, {axes.index(a): size for a, size in sizes.items() if a in axes}
        )

    def write(self, copy: Copy, pixels: HostArray) -> list[patching.Patch]:
        """What needs more than one plain write is returned, to be done together."""
        picture, first, own = self.picture, self._stack.first, copy.source.resolve()
        if (tag := self._gdal_tag) and _path_of(first) == own:
            with copy.partial.open("r+b") as file:
                file.seek(tag.valueoffset)
                xml = gdal.without_statistics(file.read(tag.count))
                file.seek(tag.valueoffset)
                file.write(xml)
        pixels = picture.with_alpha(pixels)
        samples, is_merged = None, self._stack.series is None and len(self._stack.pages) > 1
        if self._expands:
            samples = 1 if picture.channel_axis is None else pixels.shape[-1]
        in_order = pixels.reshape(-1, *self._page_shape) if self._overviews else pixels

        def as_stored(values: HostArray) -> HostArray:
            return (
                colours.flip_lab(values, first.axes.index("S") - len(first.axes))
                if self._is_lab
                else values
            )

        def overview(index: int, old: HostArray) -> HostArray:
            full = Picture(in_order[index], no_data=picture.no_data, markers=picture.markers)
            return as_stored(shrunk(full, as_stored(old), self._limits))

        sources = [(small, partial(overview, index, old)) for index, small, old in self._overviews]
        if self._block is None:
            rows = as_stored(pixels).reshape(len(self._stack.pages), -1)
            sources = [
                (page, partial(rows.__getitem__, i)) for i, page in enumerate(self._stack.pages)
            ] + sources
        elif _path_of(first) == own:
            self._block.write(copy.partial, as_stored(pixels))
        return [
            patching.Patch(page, Encoder(page.keyframe, pixels.dtype, samples, is_merged), source)
            for page, source in sources
            if _path_of(page) == own
        ]

    @property
    def save_notes(self) -> list[str]:
        page = self._stack.first
        name = getattr(page.compression, "name", page.compression)
        return [] if keeps_compression(page) else [f"its {name} compression becomes deflate"]


def _opened(path: Path) -> tuple[Any, list[Path]]:
    """With the files of its set. There are none if that is out of reach."""
    # tifffile's shortcut for ScanImage counts pages from the file's size, and can miss the last.
    tif = tifffile.TiffFile(path, is_scanimage=False)
    if not tif.is_ome:
        return tif, [path]
    tif.close()
    if files := ome.members(path):
        return tifffile.TiffFile(files[0], is_scanimage=False), files
    return tifffile.TiffFile(path, is_scanimage=False, is_ome=False), []


def read(place: Place, limits: Limits) -> Document:
    tif, files = _opened(place.path)
    with tif:
        contents.check_last_page(tif)
        images = [_Image(tif, stack, limits) for stack in contents.stacks(tif)]
        others = metadata.other_metadata(tif, tif.pages.first)

    def save(copy: Copy) -> None:
        shutil.copyfile(copy.source, copy.partial)
        changed = (
            (x, new)
            for x, new in zip(images, copy.pixels, strict=True)
            if new is not x.picture.pixels
        )
        patching.apply(copy.partial, [patch for x, new in changed for patch in x.write(copy, new)])

    notes = [note for image in images for note in image.notes]
    if not files:
        notes.append("the rest of its OME set is not beside it, so its pages are separate frames")
    save_notes = [note for image in images for note in image.save_notes]
    return Document(
        [image.picture for image in images],
        save,
        others,
        notes,
        save_notes,
        [file.name for file in files],
        ancillary.account_of([f"image {n + 1}" for n in range(len(images))], []),
    )
