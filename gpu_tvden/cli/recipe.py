"""From flags and a file's metadata to a call of `solve`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import gpu_tvden as tv
from gpu_tvden.api.call import Options, choose_shared, full_result
from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.nearest_fill import bridged
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.inputs import UsageError
from gpu_tvden.cli.journal import Journal
from gpu_tvden.cli.models import model_from, takes_spacing
from gpu_tvden.cli.opening import Holes, Opened, opened
from gpu_tvden.cli.planning import Work
from gpu_tvden.cli.sharing import FilePool, as_text, from_text
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.mosaic import sites_of
from gpu_tvden.io.picture import Picture
from gpu_tvden.solvers.problem import Parameters

_PASSED_ON = ("noise_sigma", "tol", "max_iter", "backend", "threads", "memory", "devices")


class Roles(NamedTuple):
    """Files that agree in all of these can be solved as one batch."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    channel_axis: int | None
    batch_axes: tuple[int, ...]
    spacing: tuple[float, ...] | float | None
    has_missing: bool
    stored_type: np.dtype[Any]
    mosaic: tuple[int, int] | None

    def kind(self, source: Source) -> Hashable:
        """Files that agree in this can share a weight. Their sizes may differ."""
        layout = source.layout
        depth = self.stored_type.kind, self.stored_type.itemsize
        return depth, layout.channels, len(layout.space_axes), len(layout.space), self.spacing


class Recipe:
    def __init__(
        self, flags: Namespace, limits: Limits, inputs: list[Work], journal: Journal
    ) -> None:
        self._limits, self._journal, self._pool = limits, journal, FilePool(inputs, self._load)
        self._shared: dict[Hashable, Parameters | None] = {}
        self._flags, self._options = flags, {name: getattr(flags, name) for name in _PASSED_ON}
        if len(flags.channel_axis or ()) > 1:
            raise UsageError("--channel-axis takes one axis")
        try:
            self._model = model_from(flags, limits)
            # A call with nothing to solve checks the flags, and that the back end exists.
            tv.solve(np.zeros(2), tv.TV(0.0), **self._options)
        except (ValueError, TypeError, tv.BackendUnavailableError) as error:
            raise UsageError(str(error)) from None

    @property
    def is_told_of_missing(self) -> bool:
        return self._flags.missing is not None

    @property
    def _bridges_holes(self) -> bool:
        """Whether the model has no way of leaving values out."""
        return self._flags.model not in ("tv", "blend") or bool(self._flags.beta)

    def _leaving_out(self, model: Any) -> Any:
        is_needless = self.is_told_of_missing or self._bridges_holes
        return model if is_needless else replace(model, missing="keep")

    def open(self, work: Work) -> Opened:
        return opened(work, self._limits, Holes(self._flags.missing, self._flags.nodata))

    def roles(self, picture: Picture) -> Roles:
        flags, pixels = self._flags, picture.pixels

        def positive(axes: tuple[int, ...]) -> tuple[int, ...]:
            if any(not -pixels.ndim <= axis < pixels.ndim for axis in axes):
                raise FileError(f"it has {pixels.ndim} axes, so {axes} is out of range")
            return tuple(axis % pixels.ndim for axis in axes)

        channel: tuple[int, ...] = () if picture.channel_axis is None else (picture.channel_axis,)
        batch = picture.batch_axes
        if flags.batch_axis is not None:
            batch = positive(flags.batch_axis)
            channel = tuple(axis for axis in channel if axis not in batch)
        if flags.channel_axis is not None:
            channel = positive(flags.channel_axis)
            if flags.batch_axis is None:
                batch = tuple(axis for axis in batch if axis not in channel)
            if picture.channel_axis is None and channel:
                picture.channel_axis = channel[0]

        if (
            flags.batch_axis is None
            and picture.has_plain_pages
            and self._needs_more_axes(pixels.ndim - len(batch))
        ):
            batch = ()
        if picture.mosaic:
            sites = {pixels.ndim - 4, pixels.ndim - 3}
            batch = tuple(sorted(sites.union(batch) - set(channel)))

        spacing = flags.spacing[0] if len(flags.spacing or ()) == 1 else flags.spacing
        space = [axis for axis in range(pixels.ndim) if axis not in batch + channel]
        if spacing is None and space and all(axis in picture.voxel for axis in space):
            # Relative to the finest axis, so that the weight stays in the file's units.
            finest = min(picture.voxel[axis] for axis in space)
            spacing = tuple(picture.voxel[axis] / finest for axis in space)
            spacing = spacing if max(spacing) > 1 else None
        return Roles(
            shape=pixels.shape,
            dtype=pixels.dtype,
            channel_axis=channel[0] if channel else None,
            batch_axes=batch,
            spacing=spacing,
            has_missing=picture.has_missing,
            stored_type=pixels.dtype if picture.stored_type is None else picture.stored_type,
            mosaic=picture.mosaic,
        )

    def _needs_more_axes(self, axes: int) -> bool:
        """A PSF with a depth shows that pages are slices."""
        return self._flags.command == "deblur" and self._model.psf.ndim > axes

    def _map_for(self, roles: Roles) -> Any:
        """A weight map for a whole mosaic is split as that is."""
        weights = self._model.weight_map
        if roles.mosaic and np.ndim(weights) == 2 and weights.shape != roles.shape[-2:]:
            return sites_of(weights, roles.mosaic)
        return weights

    def solve(self, stack: HostArray, roles: Roles, out: HostArray, progress: Any) -> tv.Result:
        """`stack` has one file for each entry of its first axis."""
        model = self._model
        if roles.mosaic and model.weight_map is not None:
            model = replace(model, weight_map=self._map_for(roles))
        if takes_spacing(self._flags) and roles.spacing is not None:
            model = replace(model, spacing=roles.spacing)
        options = Options(
            channel_axis=None if roles.channel_axis is None else roles.channel_axis + 1,
            batch_axis=(0, *(axis + 1 for axis in roles.batch_axes)),
            noise=None,
            out=out,
            progress=progress,
            **self._options,
        )
        holes = None
        if roles.has_missing and self._bridges_holes and not self.is_told_of_missing:
            holes = ~np.isfinite(stack)
            stack = bridged(stack, options.channel_axis, options.batch_axis)
        shared = None
        if self._flags.weight == "shared":
            source = self._source(stack, options.channel_axis, options.batch_axis, roles)
            kind = roles.kind(source)
            if kind not in self._shared:
                self._shared[kind] = self._choose_shared(kind, source, model, options)
            shared = self._shared[kind]
        model = self._leaving_out(model) if roles.has_missing else model
        result = full_result(stack, model, None, options, shared)
        if holes is not None:
            out[holes] = np.nan
        return result

    def _choose_shared(
        self, kind: Hashable, source: Source, model: Any, options: Options
    ) -> Parameters | None:
        if earlier := self._journal.choice(kind):
            return from_text(earlier)
        size = model._resolve(source.layout).sample_size(source.layout.channels)
        if not (pooled := self._pool.samples(kind, size)):
            return None
        has_holes = not np.isfinite(pooled.values).all()
        shared = choose_shared(
            source, pooled, self._leaving_out(model) if has_holes else model, options
        )
        self._journal.keep_choice(kind, as_text(shared))
        return shared

    def _source(
        self, pixels: HostArray, channel_axis: int | None, batch_axis: Any, roles: Roles
    ) -> Source:
        reading = {
            "allows_missing": self._flags.missing != "raise",
            "weight_map": self._map_for(roles),
        }
        return Source(pixels, channel_axis, batch_axis, **reading)

    def _load(self, work: Work) -> tuple[Hashable, Source]:
        picture = self.open(work).pictures[0]
        roles, pixels = self.roles(picture), picture.pixels
        if roles.has_missing and self._bridges_holes:
            pixels = bridged(pixels, roles.channel_axis, roles.batch_axes)
        source = self._source(pixels, roles.channel_axis, roles.batch_axes, roles)
        return roles.kind(source), source

    def doubts(self, file: Opened) -> list[str]:
        """Where the flags are probably not what the user meant."""
        flags, picture, doubts = self._flags, file.pictures[0], []
        unlabelled = flags.channel_axis is None and flags.batch_axis is None
        if unlabelled and file.kind == "NPY" and picture.pixels.shape[2:] in ((3,), (4,)):
            doubts.append("it is treated as a volume; for colour, pass --channel-axis=-1")
        if picture.mosaic and flags.command == "deblur":
            doubts.append("it is a colour mosaic, so the PSF counts the pixels of one site")
        roles = self.roles(picture)
        others = *roles.batch_axes, roles.channel_axis
        if all(n == 1 for axis, n in enumerate(roles.shape) if axis not in others):
            doubts.append("its images have one pixel each, so nothing changes; see --batch-axis")
        finest = min(flags.spacing or (1,))
        if (
            finest != 1
            and isinstance(flags.weight, float)
            and len(set(picture.voxel.values()) - {1})
        ):
            relative = ",".join(f"{size / finest:.4g}" for size in flags.spacing)
            doubts.append(
                f"--spacing is used as typed, so the weight acts like {flags.weight / finest:.4g} "
                f"would with the file's own voxel size; for the same meaning, pass {relative}"
            )
        return doubts
