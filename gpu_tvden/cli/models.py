"""From flags to a model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpu_tvden as tv
from gpu_tvden import io
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.inputs import UsageError, place_of
from gpu_tvden.cli.psfs import OPTICS
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.models.base import ModelSettings
from gpu_tvden.models.blend import Blend
from gpu_tvden.models.deconvolution import Deconvolution

# It stands in until a picture's own is known.
_ANY_PSF = np.ones(1)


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
        psf=_ANY_PSF if flags.command == "deblur" else None,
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


def _deconvolution(flags: Namespace, limits: Limits) -> ModelSettings:
    if flags.psf and (given := [name for name in OPTICS if getattr(flags, name)]):
        raise UsageError(
            f"--{given[0].replace('_', '-')} is for computing a PSF, so not with --psf"
        )
    return Deconvolution(
        _ANY_PSF,
        flags.weight,
        spacing=flags.spacing,
        background=flags.background,
        gain=flags.gain,
        offset=flags.offset,
        missing=flags.missing or "raise",
    )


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
    "deconvolution": _Offer(("spacing", "missing"), _deconvolution),
}


def model_from(flags: Namespace, limits: Limits) -> Any:
    every_flag = {flag for offer in _MODELS.values() for flag in offer.flags}
    for flag in sorted(every_flag - set(_MODELS[flags.model].flags)):
        if (value := getattr(flags, flag, None)) is not None and value is not False:
            raise UsageError(f"--{flag.replace('_', '-')} does not apply to --model {flags.model}")
    return _MODELS[flags.model].make(flags, limits)


def takes_spacing(flags: Namespace) -> bool:
    return "spacing" in _MODELS[flags.model].flags
