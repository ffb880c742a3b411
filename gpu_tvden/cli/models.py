"""From flags to a model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpu_tvden as tv
from gpu_tvden import io
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.arguments import numbers
from gpu_tvden.cli.inputs import UsageError, place_of
from gpu_tvden.io.document import Place
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.models.base import ModelSettings
from gpu_tvden.models.blend import Blend
from gpu_tvden.operators.measured_psf import flaw_of


def _psf_from(file: Place, limits: Limits, quiet: bool) -> HostArray:
    picture = io.read_one(file, limits)
    psf, channel_axis = np.array(picture.values(limits)), picture.channel_axis
    channels = psf[None] if channel_axis is None else np.moveaxis(psf, channel_axis, 0)
    if flaw := next(filter(None, map(flaw_of, channels.astype(float))), ""):
        psf = tv.measured_psf(psf, channel_axis=channel_axis)
        if not quiet:
            print(
                f"{file} {flaw}. Its brightest spot was cut out, freed of background, centred "
                f"and scaled to a sum of 1, which gave a PSF of shape {psf.shape}"
            )
    elif picture.pixels.dtype.kind in "biu":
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
        return _psf_from(place_of(text), limits, quiet)
    except (ValueError, TypeError, FileError) as error:
        raise UsageError(
            f"--psf {text}: {error}. Use gaussian:SIGMA, disc:RADIUS, motion:LENGTH,ANGLE or a file"
        ) from None


def _weight_map(name: str, limits: Limits) -> HostArray:
    try:
        picture = io.read_one(place_of(name), limits)
        values = picture.values(limits)
    except FileError as error:
        raise UsageError(f"--weight-map {name}: {error}") from None
    if picture.channel_axis is not None:
        raise UsageError(f"--weight-map {name} is in colour, but must have a single channel")
    return values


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


def _blend(flags: Namespace, limits: Limits) -> ModelSettings:
    return Blend(flags.weight, spacing=flags.spacing, missing=flags.missing or "raise")


class _Offer(NamedTuple):
    #: The flags that apply to this model and not to all.
    flags: tuple[str, ...]
    make: Callable[[Namespace, Limits], ModelSettings]


_MODELS = {
    "tv": _Offer(
        ("anisotropic", "spacing", "beta", "missing", "bounds", "loss", "weight_map", "time_axis"),
        _total_variation,
    ),
    "curvature": _Offer(("beta",), lambda flags, _: tv.Curvature(flags.weight, beta=flags.beta)),
    "diffusion": _Offer(("contrast", "smoothing"), _diffusion),
    "blend": _Offer(("spacing", "missing", "time_axis"), _blend),
}


def model_from(flags: Namespace, limits: Limits) -> Any:
    every_flag = {flag for offer in _MODELS.values() for flag in offer.flags}
    for flag in sorted(every_flag - set(_MODELS[flags.model].flags)):
        if (value := getattr(flags, flag)) is not None and value is not False:
            raise UsageError(f"--{flag.replace('_', '-')} does not apply to --model {flags.model}")
    return _MODELS[flags.model].make(flags, limits)


def takes_spacing(flags: Namespace) -> bool:
    return "spacing" in _MODELS[flags.model].flags
