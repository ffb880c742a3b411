"""What each axis of a picture is for, from its file and from the flags."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.arrays.access import Source
from gpu_tvden.io.limits import FileError
from gpu_tvden.io.optics import Stain
from gpu_tvden.io.picture import Picture


class Roles(NamedTuple):
    """Files that agree in all of these can be solved as one batch."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    channel_axis: int | None
    batch_axes: tuple[int, ...]
    #: It is smoothed along, and so is no batch axis.
    time_axis: int | None
    #: The batch axis whose entries never share a weight.
    stain_axis: int | None
    spacing: tuple[float, ...] | float | None
    has_missing: bool
    stored_type: np.dtype[Any]
    mosaic: tuple[int, int] | None
    #: For a command with a PSF: the voxel size, and what the file says of each stain.
    microns: tuple[float, ...] | None = None
    optics: tuple[Stain, ...] = ()

    @property
    def stains(self) -> int:
        return 1 if self.stain_axis is None else self.shape[self.stain_axis]

    @property
    def space_axes(self) -> list[int]:
        others = *self.batch_axes, self.channel_axis, self.time_axis
        return [axis for axis in range(len(self.shape)) if axis not in others]

    def kind(self, source: Source) -> Hashable:
        """Files that agree in this can share their weights. Their sizes may differ."""
        layout = source.layout
        depth = self.stored_type.kind, self.stored_type.itemsize
        axes = len(layout.space_axes), len(layout.space), self.time_axis
        return depth, layout.channels, self.stains, axes, self.spacing, *self.optics


def _positive(axes: tuple[int, ...], picture: Picture) -> tuple[int, ...]:
    count = picture.pixels.ndim
    if any(not -count <= axis < count for axis in axes):
        raise FileError(f"it has {count} axes, so {axes} is out of range")
    return tuple(axis % count for axis in axes)


def _time_axis(picture: Picture, asked: int | str | None) -> int | None:
    if isinstance(asked, int):
        return _positive((asked,), picture)[0]
    if asked is None:
        return None
    if picture.time_axis is None and (picture.has_plain_pages or picture.is_stacked):
        return 0
    return picture.time_axis


def microns_along(picture: Picture, space: list[int]) -> tuple[float, ...] | None:
    if not picture.microns or any(axis not in picture.voxel for axis in space):
        return None
    return tuple(picture.voxel[axis] * picture.microns for axis in space)


def _relative_voxel(picture: Picture, space: list[int]) -> tuple[float, ...] | None:
    """Return it over its finest side, so that the weight stays in the file's units."""
    if not space or any(axis not in picture.voxel for axis in space):
        return None
    finest = min(picture.voxel[axis] for axis in space)
    spacing = tuple(picture.voxel[axis] / finest for axis in space)
    return spacing if max(spacing) > 1 else None


def roles_of(picture: Picture, flags: Namespace, psf_axes: int) -> Roles:
    """`psf_axes` is the number of spatial axes that a PSF has, and otherwise 0."""
    pixels, batch = picture.pixels, picture.batch_axes
    channel: tuple[int, ...] = () if picture.channel_axis is None else (picture.channel_axis,)
    time = _time_axis(picture, flags.time_axis)
    if flags.batch_axis is not None:
        batch = _positive(flags.batch_axis, picture)
        channel = tuple(axis for axis in channel if axis not in batch)
    else:
        batch = tuple(axis for axis in batch if axis != time)
    if flags.channel_axis is not None:
        channel = _positive(flags.channel_axis, picture)
        if flags.batch_axis is None:
            batch = tuple(axis for axis in batch if axis not in channel)
        if picture.channel_axis is None and channel:
            picture.channel_axis = channel[0]
    # A PSF with a depth shows that pages are slices.
    if flags.batch_axis is None and picture.has_plain_pages and psf_axes > pixels.ndim - len(batch):
        batch = ()
    if picture.mosaic:
        sites = {pixels.ndim - 4, pixels.ndim - 3}
        batch = tuple(sorted(sites.union(batch) - set(channel)))
    roles = Roles(
        shape=pixels.shape,
        dtype=pixels.dtype,
        channel_axis=channel[0] if channel else None,
        batch_axes=batch,
        time_axis=time,
        stain_axis=picture.stain_axis if picture.stain_axis in batch else None,
        spacing=flags.spacing[0] if len(flags.spacing or ()) == 1 else flags.spacing,
        has_missing=picture.has_missing,
        stored_type=pixels.dtype if picture.stored_type is None else picture.stored_type,
        mosaic=picture.mosaic,
    )
    if flags.command != "denoise":
        microns = microns_along(picture, roles.space_axes)
        if flags.command == "deconvolve" and flags.spacing:
            microns = flags.spacing * (len(roles.space_axes) if len(flags.spacing) == 1 else 1)
        roles = roles._replace(microns=microns, optics=picture.stains)
    return roles._replace(spacing=roles.spacing or _relative_voxel(picture, roles.space_axes))
