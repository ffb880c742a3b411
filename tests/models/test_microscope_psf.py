"""`microscope_psf`, against closed forms and the psfmodels package."""

import numpy as np
import psfmodels
import pytest
from scipy import signal, special

import gpu_tvden as tv
from gpu_tvden.operators.measured_psf import flaw_of

AIR = {"aperture": 0.1, "wavelength": 0.5, "refractive_index": 1.0}
OIL = {"aperture": 1.35, "wavelength": 0.52, "refractive_index": 1.515}


def test_a_low_aperture_gives_the_airy_pattern_integrated_over_each_pixel():
    places = (np.arange(15 * 40) + 0.5) / 40 * 1.5 - 7.5 * 1.5
    v = 2 * np.pi * 0.1 / 0.5 * np.hypot.outer(places, places)
    airy = ((2 * special.j1(v) / v) ** 2).reshape(15, 40, 15, 40).mean(axis=(1, 3))
    ours = tv.microscope_psf(**AIR, spacing=1.5, shape=(15, 15))
    np.testing.assert_allclose(ours, airy / airy.sum(), atol=3e-3 * ours.max())


def test_along_the_axis_it_is_a_squared_sinc():
    line = tv.microscope_psf(**AIR, spacing=(4, 0.1, 0.1), shape=(101, 1, 1)).ravel()
    z = 4 * np.arange(-50, 51)
    np.testing.assert_allclose(line / line.max(), np.sinc(z * 0.1**2 / (2 * 0.5)) ** 2, atol=4e-3)


@pytest.mark.parametrize("pinhole", [None, 0.5, 1.5])
def test_a_high_aperture_agrees_with_an_independent_package(pinhole):
    def theirs(wavelength):
        optics = {"NA": 1.35, "ni": 1.515, "ni0": 1.515, "ns": 1.515}
        return psfmodels.vectorial_psf(
            0.05 * np.arange(-20, 21), nx=101, dxy=0.02, wvl=wavelength, params=optics
        )

    wanted, laser = theirs(0.52), {}
    if pinhole:
        disc = tv.disc_psf(pinhole * 0.61 * 0.52 / 1.35 / 0.02)
        wanted = theirs(0.488) * signal.fftconvolve(wanted, disc[None], "same")
        laser = {"pinhole": pinhole, "excitation": 0.488}
    ours = tv.microscope_psf(**OIL, spacing=(0.05, 0.02, 0.02), shape=wanted.shape, **laser)
    np.testing.assert_allclose(ours / ours.max(), wanted / wanted.max(), atol=0.01)


def test_coarse_voxels_hold_the_light_of_the_fine_ones_within_them():
    fine = tv.microscope_psf(**OIL, spacing=(0.2, 0.1, 0.1), shape=(9, 15, 15))
    coarse = tv.microscope_psf(**OIL, spacing=(0.6, 0.3, 0.3), shape=(3, 5, 5))
    binned = fine.reshape(3, 3, 5, 3, 5, 3).sum(axis=(1, 3, 5))
    np.testing.assert_allclose(coarse, binned, atol=1e-3 * coarse.max())


@pytest.mark.parametrize("seed", range(12))
def test_the_default_is_centred_and_never_taken_for_a_raw_bead(seed):
    random = np.random.default_rng(seed)
    pixel, aperture = random.uniform(0.1, 0.7), random.uniform(0.4, 1.4)
    voxel = pixel * random.uniform(2, 20), pixel, pixel
    psf = tv.microscope_psf(**OIL | {"aperture": aperture}, spacing=voxel)
    assert psf.sum() == pytest.approx(1) and psf.argmax() == psf.size // 2 and not flaw_of(psf)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"refractive_index": 1.0}, "must be below"),
        ({"wavelength": 520}, "unit of the wavelength"),
        ({"spacing": (300, 100, 100)}, "unit of the wavelength"),
        ({"excitation": 0.488}, "needs a pinhole"),
        ({"shape": (8, 8)}, "odd"),
        ({"spacing": (1, 1, 1, 1)}, "spacing must be"),
    ],
)
def test_bad_optics_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        tv.microscope_psf(**OIL | {"spacing": 0.1} | settings)
