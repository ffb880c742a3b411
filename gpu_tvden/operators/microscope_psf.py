"""The PSF of an ideal fluorescence microscope, from its optics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_tvden.arrays import checks
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.types import Floats
from gpu_tvden.operators.psf_fitting import trimmed

# Samples from the centre to the first minimum, along any axis.
_SAMPLES = 24
# The default reach, in those distances. Beyond it, a widefield PSF is an even haze.
_DEPTHS, _RINGS = 4, 8
# The cone of light is followed no wider than this slope, since its rim is faint.
_WIDEST_CONE = 1.2
# Beyond this ratio of a pixel to the resolution, either way, their units must differ.
_MOST_RATIO = 60.0


class _Objective(NamedTuple):
    aperture: float
    refractive_index: float

    @property
    def half_angle(self) -> float:
        return math.asin(self.aperture / self.refractive_index)

    def airy_radius(self, wavelength: float) -> float:
        return 0.61 * wavelength / self.aperture

    def depth(self, wavelength: float) -> float:
        """From the focus to the first minimum along the axis."""
        return wavelength / (self.refractive_index * (1 - math.cos(self.half_angle)))

    def intensity(self, wavelength: float, z: Floats, radii: Floats) -> Floats:
        """(z, radius), by the three integrals of Richards and Wolf."""
        from scipy import special

        k, top = 2 * np.pi * self.refractive_index / wavelength, self.half_angle
        phase = k * (radii.max() * math.sin(top) + abs(z).max() * (1 - math.cos(top)))
        nodes, shares = special.roots_legendre(16 + math.ceil(phase))
        sine, cosine = np.sin((nodes + 1) * top / 2), np.cos((nodes + 1) * top / 2)
        waves = np.exp(1j * k * np.outer(z, cosine)) * (shares * np.sqrt(cosine) * sine)
        across = k * np.outer(sine, radii)
        factors = 1 + cosine, math.sqrt(2) * sine, 1 - cosine
        fields = [(waves * x) @ special.jv(order, across) for order, x in enumerate(factors)]
        return np.asarray(np.square(np.abs(fields)).sum(axis=0))


def _through_pinhole(intensity: Floats, radii: Floats, pinhole: float) -> Floats:
    """The light within a disc of this radius, centred at each of the evenly spaced radii."""
    if pinhole < 3 * (radii[1] - radii[0]):
        return intensity
    ring, centre = radii[:, None], radii
    cosine = (ring**2 + centre**2 - pinhole**2) / (2 * ring * centre)
    return intensity @ (ring * np.arccos(cosine.clip(-1, 1)))


def _within_voxels(count: int, size: float, finest: float) -> Floats:
    """(voxel, sample): the distances from the centre of the voxels from the central one on."""
    samples = math.ceil(size / finest)
    return size * abs(np.add.outer(np.arange(count), (np.arange(samples) + 0.5) / samples - 0.5))


def _checked_voxel(spacing: float | Sequence[float], resolution: float) -> Floats:
    sizes = checks.numbers(named("spacing"), spacing, positive=True)
    if sizes.shape not in ((), (2,), (3,)):
        raise ValueError(f"{named('spacing')} must be a pixel's size, (y, x) or (z, y, x)")
    sizes = np.broadcast_to(sizes, sizes.shape or 2)
    if max(sizes[-2:].max() / resolution, resolution / sizes.min()) > _MOST_RATIO:
        raise ValueError(
            f"the voxel size, {spacing}, is too far from the resolution, {resolution:.3g}; give it "
            f"in the unit of the {named('wavelength')}"
        )
    return sizes


def _checked_reach(shape: Sequence[int], axes: int) -> list[int]:
    sizes = [checks.count("shape", size) for size in np.atleast_1d(shape).tolist()]
    if len(sizes) != axes or not all(size % 2 for size in sizes):
        raise ValueError(f"shape must be {axes} odd numbers, so that it has a centre, not {shape}")
    return [size // 2 for size in sizes]


def _default_reach(lens: _Objective, wavelength: float, voxel: Floats) -> list[int]:
    depth = _DEPTHS * lens.depth(wavelength) * (len(voxel) == 3)
    cone = depth * min(math.tan(lens.half_angle), _WIDEST_CONE)
    radius = max(cone, _RINGS * lens.airy_radius(wavelength))
    return np.ceil([depth, radius, radius][-len(voxel) :] / voxel).astype(int).tolist()


def microscope_psf(
    *,
    aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: float | Sequence[float],
    pinhole: float | None = None,
    excitation: float | None = None,
    shape: Sequence[int] | None = None,
) -> Floats:
    """The PSF of a widefield or confocal microscope without aberrations.

    For unpolarised light, the intensity near the focus of an aplanatic objective is

    .. math:: h = |I_0|^2 + 2 |I_1|^2 + |I_2|^2, \\quad I_m = \\int_0^\\alpha \\sqrt{\\cos t} \\,
        \\sin t \\; g_m(t) \\, J_m(k r \\sin t) \\, e^{i k z \\cos t} dt

    with ``g = (1 + cos t, sin t, 1 - cos t)``. A confocal PSF is that of the excitation, times that
    of the emission convolved with the pinhole. Either is integrated over each voxel. The sample is
    taken to have the immersion's index; if it does not, `measured_psf` is better.

    Parameters
    ----------
    aperture : float
        The objective's numerical aperture.
    wavelength : float
        Of the emission, in the unit of `spacing`.
    refractive_index : float
        Of the immersion: 1 for air, 1.33 for water, and 1.515 for oil.
    spacing : float or sequence of float
        The voxel size as (z, y, x). A number, or (y, x), gives the plane of focus.
    pinhole : float, optional
        Its diameter in Airy units, for a confocal microscope. The default is widefield.
    excitation : float, optional
        The laser's wavelength, with a pinhole. The default is `wavelength`.
    shape : sequence of int, optional
        Odd sizes. The default reaches four axial minima and eight Airy radii, at least.

    Returns
    -------
    array
        It has its peak in the centre, and sums to 1.

    References
    ----------
    - Richards and Wolf, Proceedings of the Royal Society A 253 (1959), 358-379.

    Examples
    --------
    >>> oil = {"aperture": 1.4, "wavelength": 0.52, "refractive_index": 1.515}
    >>> tv.microscope_psf(**oil, spacing=(0.2, 0.08, 0.08), shape=(15, 33, 33)).shape
    (15, 33, 33)
    """
    lens = _Objective(
        checks.number(named("aperture"), aperture, positive=True),
        checks.number(named("refractive_index"), refractive_index, positive=True),
    )
    if lens.aperture >= lens.refractive_index:
        raise ValueError(
            f"{named('aperture')} must be below the immersion's {named('refractive_index')}, but "
            f"they are {aperture:g} and {refractive_index:g}"
        )
    laser = wavelength = checks.number(named("wavelength"), wavelength, positive=True)
    if excitation is not None:
        laser = checks.number(named("excitation"), excitation, positive=True)
        if pinhole is None or not 0.3 < laser / wavelength < 3:
            raise ValueError(
                f"{named('excitation')} needs a {named('pinhole')}, and the unit of the "
                + named("wavelength")
            )
    airy_radius = lens.airy_radius(wavelength)
    opening = 0.0 if pinhole is None else airy_radius * checks.number(named("pinhole"), pinhole)
    voxel = _checked_voxel(spacing, airy_radius)
    reach = _default_reach(lens, wavelength, voxel)
    if shape is not None:
        reach = _checked_reach(shape, len(voxel))

    finest = airy_radius / _SAMPLES
    y, x = (_within_voxels(reach[axis] + 1, voxel[axis], finest) for axis in (-2, -1))
    z = np.zeros((1, 1))
    if len(voxel) == 3:
        z = _within_voxels(reach[0] + 1, voxel[0], lens.depth(wavelength) / _SAMPLES)
    distances = np.hypot.outer(y, x)
    radii = np.arange(finest / 4, distances.max() + opening + finest, finest / 2)
    light = lens.intensity(wavelength, z.ravel(), radii)
    if pinhole is not None:
        light = _through_pinhole(light, radii, opening) * lens.intensity(laser, z.ravel(), radii)
    profiles = light.reshape(*z.shape, -1).mean(axis=1)
    octant = np.stack([np.interp(distances, radii, each).mean(axis=(1, 3)) for each in profiles])
    psf = np.pad(octant if len(voxel) == 3 else octant[0], [(n, 0) for n in reach], "reflect")
    if shape is None:
        psf = trimmed(psf)
    return np.asarray(psf / psf.sum())
