"""From a bead to a PSF, and the warnings for a PSF that is still a raw measurement."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import camera, noisy, psnr, with_noise

import gpu_tvden as tv
from gpu_tvden.cli import main


def bead(shape, centre, sigmas, photons):
    offsets = (np.moveaxis(np.indices(shape), 0, -1) - centre) / sigmas
    spot = np.exp(-0.5 * (offsets**2).sum(axis=-1))
    return photons * spot / spot.sum()


def distance(psf, sigmas):
    assert psf.sum() == pytest.approx(1) and psf.min() >= 0 and all(n % 2 for n in psf.shape)
    return abs(psf - bead(psf.shape, np.array(psf.shape) // 2, sigmas, 1)).sum()


@pytest.mark.parametrize(
    ("shape", "centre", "sigmas"),
    [
        ((90,), (30.4,), (3,)),
        ((50, 60), (14.3, 40.6), (2, 1.5)),
        ((30, 40, 40), (12.5, 20, 9), (2.5, 1.4, 1.4)),
    ],
)
def test_it_recovers_the_psf(shape, centre, sigmas):
    counts = np.random.default_rng(0).poisson(100 + bead(shape, centre, sigmas, 1e6))
    assert distance(tv.measured_psf(counts), sigmas) < 0.04


def test_other_beads_hot_pixels_and_a_sloping_background_are_left_out():
    shape, sigmas = (24, 60, 60), (2, 2, 2)
    image = bead(shape, (12, 30, 20), sigmas, 1e6) + bead(shape, (11, 33, 36), sigmas, 6e5)
    image += np.linspace(20, 200, 24)[:, None, None]
    image[3, 50, 50] = 30000
    assert distance(tv.measured_psf(np.random.default_rng(0).poisson(image)), sigmas) < 0.04


def test_corners_and_channels():
    wide, narrow = (bead((32, 32), (16, 16), (s, s), 1) for s in (2.5, 1.2))
    psfs = tv.measured_psf(np.stack([np.fft.ifftshift(wide), narrow], -1), channel_axis=-1)
    assert distance(psfs[..., 0], 2.5) < 0.01 and distance(psfs[..., 1], 1.2) < 0.01


@pytest.mark.parametrize("image", [np.ones((9, 9)), np.random.default_rng(0).random((40, 40))])
def test_an_image_with_no_spot_is_refused(image):
    with pytest.raises(ValueError, match="no bead or star"):
        tv.measured_psf(image)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.fft.ifftshift, "centred on its corner"),
        (lambda psf: (psf + 1 / psf.size) / 2, "background"),
    ],
)
def test_deblur_warns_of_a_raw_psf(spoil, message):
    with pytest.warns(UserWarning, match=f"{message}.*measured_psf"):
        tv.deblur(noisy(20, 20), spoil(np.pad(tv.gaussian_psf(1), 4)), 0.1)


def test_sound_psfs_get_no_warning():
    cropped, wings = tv.gaussian_psf(2)[5:-5, 5:-5], 1 / (1 + (np.mgrid[-8:9, -8:9] ** 2).sum(0))
    for psf in (
        cropped,
        wings,
        np.ones((9, 9)),
        tv.disc_psf(4),
        tv.motion_psf(15, 45),
        np.ones((1, 9)),
    ):
        assert tv.solve(noisy(12, 12), tv.TV(0.1, psf=psf / psf.sum())).converged


def test_the_command_prepares_a_bead_and_says_so(tmp_path, capsys):
    clean = camera(128)
    f = np.float32(with_noise(ndimage.convolve(clean, tv.gaussian_psf(1.5)), 0.003))
    tifffile.imwrite(tmp_path / "f.tif", f)
    tifffile.imwrite(tmp_path / "bead.tif", np.uint16(100 + bead((31, 31), (12, 17), 1.5, 1e5)))
    words = "deblur", tmp_path / "f.tif", "--psf", tmp_path / "bead.tif", "-o", tmp_path / "u.tif"
    assert main([*map(str, words), "--boundary", "free"]) == 0
    assert "bead.tif has a background" in capsys.readouterr().out
    assert psnr(tifffile.imread(tmp_path / "u.tif"), clean) > psnr(f, clean) + 3


def test_the_command_takes_pages_as_slices_for_a_psf_with_depth(tmp_path):
    f, psf = noisy(6, 12, 12, dtype=np.float32), tv.gaussian_psf(0.5, ndim=3)
    tifffile.imwrite(tmp_path / "f.tif", f, metadata=None)
    np.save(tmp_path / "psf.npy", psf)
    words = "deblur", tmp_path / "f.tif", "--psf", tmp_path / "psf.npy", "-o", tmp_path / "u.tif"
    assert main([*map(str, words), "-w", "0.05"]) == 0
    assert np.array_equal(tifffile.imread(tmp_path / "u.tif"), tv.deblur(f, psf, 0.05))
