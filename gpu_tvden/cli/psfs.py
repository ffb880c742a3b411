"""The PSF for each stain of a picture: from ``--psf``, or from the optics."""

from __future__ import annotations

import math
from argparse import Namespace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

import gpu_tvden as tv
from gpu_tvden import io
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.arguments import numbers
from gpu_tvden.cli.inputs import UsageError, place_of
from gpu_tvden.cli.roles import Roles, microns_along
from gpu_tvden.io.document import Place
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.optics import Stain
from gpu_tvden.operators.measured_psf import flaw_of
from gpu_tvden.operators.psf_fitting import resampled

OPTICS = "aperture", "refractive_index", "wavelength", "excitation", "pinhole"
# No light has a wavelength of fewer nanometres, so a smaller number is in micrometres.
_LEAST_NANOMETRES = 10.0


class GivenPsf(NamedTuple):
    #: One for each stain, or one for all.
    arrays: list[HostArray]
    #: Of colours, if each has its own.
    channel_axis: int | None = None
    #: The voxel size along each spatial axis, if the file gives it.
    microns: tuple[float, ...] | None = None

    def _voxels(self, roles: Roles) -> tuple[Any, Any] | None:
        """Its own and the picture's, if they differ. A single plane takes a deep PSF's focus."""
        own, other = self.microns, roles.microns
        if not (own and other) or len(own) < len(other):
            return None
        other = own[: len(own) - len(other)] + other
        return None if np.allclose(own, other, rtol=1e-3) else (own, other)

    def for_stain(self, roles: Roles, stain: int) -> HostArray:
        psf = of_stain("psf", self.arrays, roles, stain)
        if not (voxels := self._voxels(roles)):
            return psf
        if self.channel_axis is None:
            return resampled(psf, *voxels)
        colours = [resampled(each, *voxels) for each in np.moveaxis(psf, self.channel_axis, 0)]
        return np.stack(colours, self.channel_axis)

    def remark(self, roles: Roles) -> str:
        if not (voxels := self._voxels(roles)):
            return ""
        own, other = (" x ".join(f"{size:.4g}" for size in voxel) for voxel in voxels)
        return f"the PSF is resampled from its voxel size, {own} um, to the image's, {other}"


def of_stain(flag: str, values: Any, roles: Roles, stain: int) -> Any:
    """Pick from a flag's list, which has one entry for each stain, or one for all."""
    if len(values) not in (1, roles.stains):
        name = flag.replace("_", "-")
        raise FileError(f"--{name} is for {len(values)} stains, but it has {roles.stains}")
    return values[stain % len(values)]


def _corrected(psf: HostArray, channel_axis: int | None, file: Place, quiet: bool) -> HostArray:
    channels = psf[None] if channel_axis is None else np.moveaxis(psf, channel_axis, 0)
    if flaw := next(filter(None, map(flaw_of, channels.astype(float))), ""):
        psf = tv.measured_psf(psf, channel_axis=channel_axis)
        if not quiet:
            print(
                f"{file} {flaw}. Its brightest spot was cut out, freed of background, centred "
                f"and scaled to a sum of 1, which gave a PSF of shape {psf.shape}"
            )
    return psf


def _from_file(file: Place, limits: Limits, quiet: bool) -> GivenPsf:
    picture = io.read_one(file, limits)
    values, colours, stains = (
        np.array(picture.values(limits)),
        picture.channel_axis,
        picture.stain_axis,
    )
    space = [axis for axis in range(values.ndim) if axis not in (colours, stains)]
    arrays = [values] if stains is None else list(np.moveaxis(values, stains, 0))
    if colours is not None and stains is not None:
        colours -= stains < colours
    arrays = [_corrected(psf, colours, file, quiet) for psf in arrays]
    if picture.pixels.dtype.kind in "biu":
        within = tuple(axis for axis in range(arrays[0].ndim) if axis != colours)
        arrays = [psf / np.where(sums := psf.sum(within, keepdims=True), sums, 1) for psf in arrays]
    return GivenPsf(arrays, colours, microns_along(picture, space))


def given_psf(text: str, limits: Limits, quiet: bool) -> GivenPsf:
    name, _, values = text.partition(":")
    try:
        if name == "gaussian":
            sigmas = numbers(values)
            return GivenPsf([tv.gaussian_psf(sigmas if len(sigmas) > 1 else sigmas[0])])
        if name in ("disc", "motion"):
            helper: Any = tv.disc_psf if name == "disc" else tv.motion_psf
            return GivenPsf([helper(*numbers(values))])
        return _from_file(place_of(text), limits, quiet)
    except (ValueError, TypeError, FileError) as error:
        raise UsageError(
            f"--psf {text}: {error}. Use gaussian:SIGMA, disc:RADIUS, motion:LENGTH,ANGLE or a file"
        ) from None


def optics_of(flags: Namespace, roles: Roles, stain: int) -> Stain:
    """The file's, overruled by the flags. It names all that neither gives."""
    optics = roles.optics[stain] if len(roles.optics) == roles.stains else Stain()
    lists = {name: values for name in OPTICS if (values := getattr(flags, name))}
    given = {name: of_stain(name, values, roles, stain) for name, values in lists.items()}
    for name in given.keys() & {"wavelength", "excitation"}:
        given[name] *= 1000 if given[name] < _LEAST_NANOMETRES else 1
    if "pinhole" in given:
        given["is_confocal"] = given["pinhole"] != math.inf
    optics = optics._replace(**given)
    needed = ["aperture", "refractive_index", "wavelength"] + ["pinhole"] * bool(optics.is_confocal)
    missing = [f"--{name.replace('_', '-')}" for name in needed if getattr(optics, name) is None]
    missing += ["--spacing"] * (roles.microns is None)
    if missing:
        raise FileError(f"it does not give all its optics; pass {', '.join(missing)}, or --psf")
    return optics if optics.is_confocal else optics._replace(pinhole=None, excitation=None)


@lru_cache(16)
def computed_psf(optics: Stain, microns: tuple[float, ...]) -> HostArray:
    assert optics.aperture is not None and optics.refractive_index is not None
    return tv.microscope_psf(
        aperture=optics.aperture,
        wavelength=(optics.wavelength or 0) / 1000,
        refractive_index=optics.refractive_index,
        spacing=microns,
        pinhole=optics.pinhole,
        excitation=optics.excitation and optics.excitation / 1000,
    )


def described(every: list[Stain]) -> str:
    """Say which PSF was computed, so that wrong metadata can be seen."""

    def listed(name: str) -> str:
        values = list(dict.fromkeys(f"{getattr(x, name):.4g}" for x in every if getattr(x, name)))
        return ",".join(values) if len(values) < 5 else f"{values[0]} to {values[-1]}"

    kind = f"confocal with a pinhole of {size} AU" if (size := listed("pinhole")) else "widefield"
    return (
        f"the PSF is {kind}, for an aperture of {listed('aperture')}, an index of "
        f"{listed('refractive_index')} and {listed('wavelength')} nm"
    )
