"""From flags and a file's metadata to a call of `solve`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpu_tvden as tv
from gpu_tvden.api.call import Options, choose_shared, full_result
from gpu_tvden.arrays.source import Source
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli import formats
from gpu_tvden.cli.arguments import numbers
from gpu_tvden.cli.formats.picture import FileError, Limits, Picture
from gpu_tvden.cli.planning import UsageError
from gpu_tvden.cli.sharing import FilePool
from gpu_tvden.models.base import ModelSettings
from gpu_tvden.models.blend import Blend
from gpu_tvden.models.measured_psf import flaw_of
from gpu_tvden.models.parameters import Parameters

_PASSED_ON = ("noise_sigma", "tol", "max_iter", "backend", "threads", "memory", "devices")


class Roles(NamedTuple):
    """Files that agree in all of these can be solved as one batch."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    channel_axis: int | None
    batch_axes: tuple[int, ...]
    spacing: tuple[float, ...] | float | None

    def kind(self, source: Source) -> Hashable:
        """Files that agree in this can share a weight. Their sizes may differ."""
        layout = source.layout
        depth = self.dtype.kind, self.dtype.itemsize
        return depth, layout.channels, len(layout.space_axes), len(layout.space), self.spacing


def _psf_from(file: Path, limits: Limits, quiet: bool) -> HostArray:
    picture = formats.read(file, limits)
    psf, channel_axis = np.array(picture.pixels), picture.channel_axis
    channels = psf[None] if channel_axis is None else np.moveaxis(psf, channel_axis, 0)
    if flaw := next(filter(None, map(flaw_of, channels.astype(float))), ""):
        psf = tv.measured_psf(psf, channel_axis=channel_axis)
        if not quiet:
            print(
                f"{file} {flaw}. Its brightest spot was cut out, freed of background, centred "
                f"and scaled to a sum of 1, which gave a PSF of shape {psf.shape}"
            )
    elif psf.dtype.kind in "biu":
        space = tuple(axis for axis in range(psf.ndim) if axis != channel_axis)
        psf = psf / np.where(sums := psf.sum(space, keepdims=True), sums, 1)
    return psf


def _psf(text: str, limits: Limits, quiet: bool) -> HostArray:
    name, _, values = text.partition(":")
    try:
        if name == "gaussian":
            sigmas = numbers(values)
            return tv.gaussian_psf(sigmas if len(sigmas) > 1 else sigmas[0])
        if name in ("disc", "motion"):
            helper: Any = tv.disc_psf if name == "disc" else tv.motion_psf
            return helper(*numbers(values))
        return _psf_from(Path(text), limits, quiet)
    except (ValueError, TypeError, FileError) as error:
        raise UsageError(
            f"--psf {text}: {error}. Use gaussian:SIGMA, disc:RADIUS, motion:LENGTH,ANGLE or a file"
        ) from None


def _weight_map(name: str, limits: Limits) -> HostArray:
    try:
        picture = formats.read(Path(name), limits)
    except FileError as error:
        raise UsageError(f"--weight-map {name}: {error}") from None
    if picture.channel_axis is not None:
        raise UsageError(f"--weight-map {name} is in colour, but must have a single channel")
    return picture.pixels


def _total_variation(flags: Namespace, limits: Limits) -> ModelSettings:
    return tv.TV(
        flags.weight,
        isotropic=not flags.anisotropic,
        beta=flags.beta or 0.0,
        spacing=flags.spacing,
        psf=_psf(flags.psf, limits, flags.quiet) if flags.command == "deblur" else None,
        boundary=flags.boundary,
        missing=flags.missing or "raise",
        bounds=flags.bounds,
        loss=flags.loss or "squared",
        weight_map=flags.weight_map and _weight_map(flags.weight_map, limits),
    )


def _diffusion(flags: Namespace, limits: Limits) -> ModelSettings:
    smoothing = tv.Diffusion.smoothing if flags.smoothing is None else flags.smoothing
    return tv.Diffusion(flags.weight, contrast=flags.contrast, smoothing=smoothing)


class _Offer(NamedTuple):
    #: The flags that apply to this model and not to all.
    flags: tuple[str, ...]
    make: Callable[[Namespace, Limits], ModelSettings]


_MODELS = {
    "tv": _Offer(
        ("anisotropic", "spacing", "beta", "missing", "bounds", "loss", "weight_map"),
        _total_variation,
    ),
    "curvature": _Offer(("beta",), lambda flags, _: tv.Curvature(flags.weight, beta=flags.beta)),
    "diffusion": _Offer(("contrast", "smoothing"), _diffusion),
    "blend": _Offer((), lambda flags, _: Blend(flags.weight)),
}


def _model(flags: Namespace, limits: Limits) -> Any:
    every_flag = {flag for offer in _MODELS.values() for flag in offer.flags}
    for flag in sorted(every_flag - set(_MODELS[flags.model].flags)):
        if (value := getattr(flags, flag)) is not None and value is not False:
            raise UsageError(f"--{flag.replace('_', '-')} does not apply to --model {flags.model}")
    return _MODELS[flags.model].make(flags, limits)


class Recipe:
    def __init__(self, flags: Namespace, limits: Limits, inputs: list[Path]) -> None:
        self._limits, self._pool = limits, FilePool(inputs, self._load)
        self._shared: dict[Hashable, Parameters | None] = {}
        self._flags, self._options = flags, {name: getattr(flags, name) for name in _PASSED_ON}
        if len(flags.channel_axis or ()) > 1:
            raise UsageError("--channel-axis takes one axis")
        try:
            self._model = _model(flags, limits)
            # A call with nothing to solve checks the flags, and that the back end exists.
            tv.solve(np.zeros(2), tv.TV(0.0), **self._options)
        except (ValueError, TypeError, tv.BackendUnavailableError) as error:
            raise UsageError(str(error)) from None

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

        spacing = flags.spacing[0] if len(flags.spacing or ()) == 1 else flags.spacing
        space = [axis for axis in range(pixels.ndim) if axis not in batch + channel]
        if spacing is None and space and all(axis in picture.voxel for axis in space):
            # Relative to the finest axis, so that the weight stays in the file's units.
            finest = min(picture.voxel[axis] for axis in space)
            spacing = tuple(picture.voxel[axis] / finest for axis in space)
            spacing = spacing if max(spacing) > 1 else None
        return Roles(pixels.shape, pixels.dtype, channel[0] if channel else None, batch, spacing)

    def _needs_more_axes(self, axes: int) -> bool:
        """A PSF with a depth shows that pages are slices."""
        return self._flags.command == "deblur" and self._model.psf.ndim > axes

    def solve(self, stack: HostArray, roles: Roles, out: HostArray, progress: Any) -> tv.Result:
        """`stack` has one file for each entry of its first axis."""
        model = self._model
        if "spacing" in _MODELS[self._flags.model].flags and roles.spacing is not None:
            model = replace(model, spacing=roles.spacing)
        options = Options(
            channel_axis=None if roles.channel_axis is None else roles.channel_axis + 1,
            batch_axis=(0, *(axis + 1 for axis in roles.batch_axes)),
            noise=None,
            out=out,
            progress=progress,
            **self._options,
        )
        shared = None
        if self._flags.weight == "shared":
            source = self._source(stack, options.channel_axis, options.batch_axis)
            kind = roles.kind(source)
            if kind not in self._shared:
                pooled = self._pool.samples(
                    kind, model._resolve(source.layout).sample_size(source.layout.channels)
                )
                self._shared[kind] = pooled and choose_shared(source, pooled, model, options)
            shared = self._shared[kind]
        return full_result(stack, model, None, options, shared)

    def _source(self, pixels: HostArray, channel_axis: int | None, batch_axis: Any) -> Source:
        reading = {
            "allows_missing": self._model.missing != "raise",
            "weight_map": self._model.weight_map,
        }
        return Source(pixels, channel_axis, batch_axis, **reading)

    def _load(self, file: Path) -> tuple[Hashable, Source]:
        picture = formats.read(file, self._limits)
        roles = self.roles(picture)
        source = self._source(picture.pixels, roles.channel_axis, roles.batch_axes)
        return roles.kind(source), source

    def looks_like_colour(self, picture: Picture) -> bool:
        """Whether an array with no metadata is about to be treated as a volume by mistake."""
        unlabelled = self._flags.channel_axis is None and self._flags.batch_axis is None
        return unlabelled and picture.kind == "npy" and picture.pixels.shape[2:] in ((3,), (4,))
