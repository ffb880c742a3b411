"""`deconvolve`, against a convex solver and simulated scenes."""

import warnings

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal, sparse
from support import is_cut, placed, rms

import gpu_tvden as tv
from gpu_tvden.arrays.device import to_host
from gpu_tvden.backends.tables import Setting
from gpu_tvden.operators.psf_fitting import resampled, trimmed
from gpu_tvden.solvers.deconvolution import HessianAdmm

OIL = {"aperture": 1.3, "wavelength": 0.52, "refractive_index": 1.515}
PSF = tv.microscope_psf(**OIL, spacing=0.06, shape=(15, 15))
DEEP_PSF = tv.microscope_psf(**OIL, spacing=(0.25, 0.1, 0.1), shape=(9, 15, 15))


def filaments(shape, peak=600.0, floor=10.0, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5)
    return floor + peak * np.exp(-((field / field.std()) ** 2) / 0.04)


def observed(wide, psf=PSF, seed=1):
    """The scene within the frame, and its counts."""
    blurred = signal.fftconvolve(wide, psf, "valid").clip(0)
    frame = tuple(slice(m // 2, m // 2 + n) for m, n in zip(psf.shape, blurred.shape, strict=True))
    return wide[frame], np.float32(np.random.default_rng(seed).poisson(blurred))


SCENE, COUNTS = observed(filaments((110, 110)))


def gain_of(result, scene=SCENE, counts=COUNTS):
    return 20 * np.log10(rms(counts - scene) / rms(result - scene))


def test_it_ends_at_the_minimiser_that_a_convex_solver_finds(monkeypatch):
    psf, spacing, seen = np.outer([1, 3, 2], [1, 2, 1]) / 24, (1.5, 1.0), []
    counts = np.float64(observed(filaments((12, 15), floor=0), psf)[1])
    counts[4, 5] = np.nan
    reweight = HessianAdmm.reweight
    monkeypatch.setattr(HessianAdmm, "reweight", lambda self: seen.append(self) or reweight(self))
    camera = {"gain": 1, "offset": 0}
    u = tv.deconvolve(counts, psf, spacing=spacing, missing="fill", tol=1e-8, **camera)
    weights = seen[0]._settings[0, Setting.WEIGHT] * seen[0]._splits.weight_map[0, 1:11, 1:14]

    x, known = cp.Variable((12, 15), nonneg=True), np.isfinite(counts)
    basis = np.eye(180).reshape(180, 12, 15)
    blur = sparse.csr_array([signal.convolve2d(each, psf, "valid")[known] for each in basis]).T
    blurred, centre = blur @ cp.vec(x, order="C"), x[1:-1, 1:-1]
    entries = [
        (x[2:, 1:-1] - 2 * centre + x[:-2, 1:-1]) / spacing[0] ** 2,
        x[1:-1, 2:] - 2 * centre + x[1:-1, :-2],
        (x[2:, 2:] - x[2:, 1:-1] - x[1:-1, 2:] + centre) * 2**0.5 / spacing[0],
    ]
    norms = cp.norm(cp.vstack([cp.vec(entry, order="C") for entry in entries]), axis=0)
    loss = cp.sum(blurred) - counts[known] @ cp.log(blurred)
    cp.Problem(cp.Minimize(loss + weights.ravel() @ norms)).solve(cp.CLARABEL)
    assert np.ptp(weights) > weights.min()
    assert rms(u - x.value[1:-1, 1:-1]) < 2e-3 * rms((u - counts)[known])


@pytest.mark.parametrize("psf", [PSF[4:-4, 4:-4], DEEP_PSF[3:-3, 5:-5, 5:-5]], ids=["2-D", "3-D"])
def test_every_back_end_gives_the_same(backend, psf):
    counts = observed(filaments((8, 20, 26)[-psf.ndim :]), psf / psf.sum())[1]
    result = tv.deconvolve(placed(counts, backend), psf, backend=backend)
    assert type(result) is type(placed(counts, backend))
    other = tv.deconvolve(np.float64(counts), psf, backend="numpy")
    assert rms(to_host(result) - other) < 2e-3 * rms(other - counts)


def test_pixels_stay_on_the_device(emulated):
    counts, image = np.tile(COUNTS, (2, 2)), placed(np.tile(COUNTS, (2, 2)), "cuda")
    for _ in range(2):  # the first call also tests the GPU
        emulated.reset()
        with pytest.warns(tv.ConvergenceWarning, match="max_iter=2"):
            tv.deconvolve(image, PSF[5:-5, 5:-5], max_iter=2, backend="cuda")
    assert emulated.counts["download bytes"] < counts.nbytes / 2


@pytest.mark.parametrize(("psf", "shape"), [(PSF, (110, 110)), (DEEP_PSF, (24, 54, 54))])
def test_it_is_near_the_best_weight_and_beats_richardson_lucy(psf, shape):
    from skimage.restoration import richardson_lucy

    scene, counts = observed(filaments(shape), psf)
    gains = [gain_of(tv.deconvolve(counts, psf, w), scene, counts) for w in ("auto", 0.3, 3)]
    inner = tuple(slice(n // 2, -(n // 2)) for n in psf.shape)
    padded = np.pad(counts, [(n // 2,) * 2 for n in psf.shape], "edge")
    theirs = richardson_lucy(padded, psf, 30, clip=False)[inner]
    assert gains[0] > max(max(gains) - 1, gain_of(theirs, scene, counts), 3)


@pytest.mark.parametrize("photons", [30, 3000])
@pytest.mark.parametrize(("psf", "shape"), [(PSF, (80, 80)), (DEEP_PSF, (32, 54, 54))])
def test_an_object_inside_the_frame_keeps_its_light(psf, shape, photons):
    places = np.indices(shape) - np.reshape(shape, (-1, *[1] * len(shape))) / 2
    counts = observed(photons * ((places**2).sum(axis=0) < 30.0), psf)[1]
    result = tv.deconvolve(counts, psf)
    assert result.min() >= 0 and result.sum() == pytest.approx(counts.sum(), rel=0.03)


@pytest.mark.parametrize(
    ("gain", "offset", "is_told"), [(7.5, 500, False), (7.5, 500, True), (1e-4, 0, False)]
)
def test_a_cameras_values_do_as_well_as_photons(gain, offset, is_told):
    told = {"gain": gain, "offset": offset} if is_told else {}
    result = (tv.deconvolve(gain * COUNTS + offset, PSF, **told) - offset) / gain
    assert gain_of(result) > gain_of(tv.deconvolve(COUNTS, PSF)) - 0.2


def test_a_background_is_taken_out_and_nothing_is_negative():
    scene, counts = observed(filaments((110, 110), floor=200))
    result = tv.deconvolve(counts, PSF, background=200)
    assert result.min() == 0 and gain_of(result + 200, scene, counts) > 5
    assert tv.deconvolve(counts - 210, PSF).min() == 0


def test_saturated_peaks_rise_above_the_ceiling():
    # The frame cuts no spot, so the ceiling alone takes light away.
    points = np.isin(np.indices((78, 78)), (19, 39, 59)).all(axis=0)
    scene, counts = observed(20 + ndimage.gaussian_filter(4e4 * points, 1.5))
    ceiling = np.float32(int(0.5 * counts.max()))
    result = tv.deconvolve(counts.clip(0, ceiling), PSF)
    assert (counts > ceiling).sum() > 100
    assert abs(result.sum() - scene.sum()) < (counts - ceiling).clip(0).sum() / 5
    assert result.max() == pytest.approx(scene.max(), rel=0.1)


def test_holes_are_kept_or_filled():
    holed = np.where(np.random.default_rng(2).random(COUNTS.shape) < 0.1, np.nan, COUNTS)
    with pytest.raises(ValueError, match="missing"):
        tv.deconvolve(holed, PSF)
    np.testing.assert_array_equal(
        np.isnan(tv.deconvolve(holed, PSF, missing="keep")), np.isnan(holed)
    )
    assert (
        gain_of(tv.deconvolve(holed, PSF, missing="fill")) > gain_of(tv.deconvolve(COUNTS, PSF)) - 1
    )


def test_stains_and_images_are_solved_as_if_alone():
    psfs = [PSF, tv.microscope_psf(**OIL, spacing=0.04, shape=PSF.shape)]
    stains = [COUNTS, 100 * observed(filaments((110, 110), 40, seed=3), psfs[1])[1]]
    image = np.stack([stains, np.flip(stains, 1)])
    result = tv.deconvolve(image, np.stack(psfs), batch_axis=0, channel_axis=1)
    for index in np.ndindex(2, 2):
        alone = tv.deconvolve(image[index], psfs[index[1]])
        assert rms(result[index] - alone) < 1e-3 * rms(alone - image[index])


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_image_is_returned(value):
    np.testing.assert_array_equal(tv.deconvolve(np.full((20, 20), value), PSF), value)


def test_tiles_and_chunks_agree_with_the_whole(monkeypatch):
    counts = observed(filaments((270, 270)))[1]
    whole, shapes, start = tv.deconvolve(counts, PSF), [], HessianAdmm.__init__
    monkeypatch.setattr(
        HessianAdmm, "__init__", lambda self, p: shapes.append(p.grid.shape) or start(self, p)
    )
    tiled = tv.deconvolve(counts, PSF, memory=4e6)
    assert len(shapes) > 1 and counts.shape not in shapes
    lazy = tv.deconvolve(da.from_array(counts, 128), PSF, memory=6e6)
    assert is_cut(lazy)
    for parts in tiled, lazy.compute():
        assert rms(parts - whole) < 0.1 * rms(whole - counts)


def test_too_little_memory_names_an_amount_that_is_enough():
    with pytest.raises(MemoryError, match="needs about") as caught:
        tv.deconvolve(COUNTS[:20, :20], PSF, memory=2000)
    needed = float(str(caught.value).split()[-1].replace(",", ""))
    with warnings.catch_warnings(action="ignore"):
        assert tv.deconvolve(COUNTS[:20, :20], PSF, memory=needed + 1).shape == (20, 20)


@pytest.mark.parametrize(
    "verb", [tv.deconvolve, lambda *a, **k: tv.deblur(*a, boundary="free", **k)]
)
def test_progress_moves_in_small_steps_from_the_start(verb):
    seen = []
    verb(COUNTS, PSF, progress=seen.append)
    assert 0 < seen[0] < 0.05 and len(set(seen)) > 30 and seen == sorted(seen) and seen[-1] == 1


def test_a_psf_is_resampled_to_the_images_voxels():
    fine = tv.microscope_psf(**OIL, spacing=(0.04, 0.02), shape=(23, 45))
    fitted = trimmed(resampled(fine, (0.04, 0.02), 0.06))
    assert np.abs(fitted - PSF).max() < 0.01 * PSF.max()
    result = tv.deconvolve(COUNTS, fine, spacing=0.06, psf_spacing=(0.04, 0.02))
    assert gain_of(result) > gain_of(tv.deconvolve(COUNTS, PSF)) - 0.1


def test_empty_tails_change_nothing():
    np.testing.assert_array_equal(
        tv.deconvolve(COUNTS, np.pad(PSF, 60)), tv.deconvolve(COUNTS, PSF)
    )


@pytest.mark.parametrize(("stretch", "axis"), [((2.5, 1), "y"), ((1, 2.5), "x")])
def test_a_psf_that_is_too_wide_is_warned_of_by_its_axis(stretch, axis):
    with pytest.warns(UserWarning, match="too wide along") as caught:
        tv.deconvolve(COUNTS, resampled(PSF, stretch, 1))
    assert [f"along {axis} for" in str(each.message) for each in caught] == [True]


def test_a_psf_that_is_off_centre_is_warned_of():
    with pytest.warns(UserWarning, match="4 voxels from its centre along its axis 1"):
        tv.deconvolve(COUNTS, np.pad(PSF, [(0, 0), (8, 0)]))


def test_advice_on_borders_is_only_for_those_that_reflect():
    from skimage.data import camera

    image = ndimage.gaussian_filter(camera()[100:228, 180:308] / 255, 1)
    image += np.random.default_rng(1).normal(0, 0.003, image.shape)
    with pytest.warns(UserWarning, match="does not fit.*too wide$"):
        tv.deblur(image, tv.gaussian_psf(2.5), boundary="free")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"psf": -PSF}, "positive sum"),
        ({"psf": DEEP_PSF}, "psf has"),
        ({"gain": 0}, "gain"),
        ({"background": (1, 2)}, "one for each"),
        ({"offset": np.nan}, "finite"),
        ({"psf_spacing": 0.1}, "needs the image's spacing"),
        ({"psf_spacing": 60, "spacing": 0.06}, "same unit"),
        ({"weight": "ncp"}, "weight"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        tv.deconvolve(COUNTS, **{"psf": PSF} | settings)


def test_the_xarray_accessor_lines_up_the_psf():
    import xarray as xr

    import gpu_tvden.xarray  # noqa: F401

    psf = PSF[2:-2] / PSF[2:-2].sum()
    result = xr.DataArray(COUNTS, dims=["y", "x"]).tv.deconvolve(
        xr.DataArray(psf.T, dims=["x", "y"])
    )
    np.testing.assert_allclose(result, tv.deconvolve(COUNTS, psf), atol=1e-2)
