"""Storage, masks and units that hide inside other libraries' objects."""

import os
import tracemalloc

import astropy.units as units
import dask.array as da
import h5py
import nibabel
import numpy as np
import pint
import pytest
import skimage
import xarray
import zarr
from astropy.nddata import CCDData, NDData
from astropy.utils.masked import Masked
from support import noisy

import gpu_tvden as tv
from gpu_tvden.compat import denoise_tv_chambolle

STACK = noisy(3, 12, 14, dtype=np.float32)


def maps(folder, *modes):
    np.save(folder / "stack.npy", STACK)
    os.link(folder / "stack.npy", folder / "link.npy")
    return [
        np.load(folder / name, mmap_mode=m)
        for name, m in zip(("stack.npy", "link.npy"), modes, strict=True)
    ]


def two_maps(folder):
    image, out = maps(folder, "r", "r+")
    return image[:2], out[1:]


def zarr_twice(folder):
    zarr.create_array(folder / "z", data=STACK)
    return zarr.open_array(folder / "z", mode="r"), zarr.open_array(f"{folder}/../{folder.name}/z")


def hdf5_twice(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["a"] = STACK
    return [h5py.File(folder / "a.h5", "r+")["a"] for _ in range(2)]


def hdf5_and_a_map(folder):
    image = hdf5_twice(folder)[0]
    return image, np.memmap(folder / "a.h5", "f4", "r+", image.id.get_offset(), STACK.shape)


def nifti_and_a_map(folder):
    nibabel.Nifti1Image(STACK, np.eye(4)).to_filename(folder / "a.nii")
    proxy = nibabel.load(folder / "a.nii").dataobj
    return proxy, np.memmap(folder / "a.nii", "f4", "r+", proxy.offset, STACK.shape, "F")


def wrapped(wrap_image, wrap_out=lambda out: out, pair=lambda _: [STACK.copy()] * 2):
    def make(folder):
        image, out = pair(folder)
        return wrap_image(image), wrap_out(out)

    return make


ALIASES = {
    "two maps": two_maps,
    "two Zarr handles": zarr_twice,
    "two HDF5 handles": hdf5_twice,
    "HDF5 and a map": hdf5_and_a_map,
    "NIfTI and a map": nifti_and_a_map,
    "DataArrays": wrapped(xarray.DataArray, xarray.DataArray),
    "out in a DataArray": wrapped(np.asarray, xarray.DataArray),
    "CCDData": wrapped(lambda array: CCDData(array, unit="adu")),
    "Dask over Zarr": wrapped(lambda array: da.from_zarr(array)[::-1] + 0, pair=zarr_twice),
    "Dask over HDF5": wrapped(lambda a: da.from_array(a, inline_array=True), pair=hdf5_twice),
    "xarray over Dask over Zarr": wrapped(
        lambda a: xarray.DataArray(da.from_zarr(a)), pair=zarr_twice
    ),
}


@pytest.mark.parametrize("case", ALIASES)
def test_an_out_that_shares_storage_is_refused_before_any_write(case, tmp_path):
    image, out = ALIASES[case](tmp_path)
    before = np.array(out)
    with pytest.raises(ValueError, match="overlaps"):
        tv.denoise(image, 0.1, batch_axis=0, out=out)
    assert np.array_equal(out, before)


def test_other_parts_of_the_same_storage_are_fine(tmp_path):
    image, out = maps(tmp_path, "r", "r+")
    expected = tv.denoise(STACK[0], 0.1)
    assert np.array_equal(tv.denoise(image[0], 0.1, out=out[1]), expected)
    private = np.load(tmp_path / "stack.npy", mmap_mode="c")
    assert np.array_equal(tv.denoise(image[0], 0.1, out=private[0]), expected)
    group = zarr.open_group(tmp_path / "group")
    a, b = (group.create_array(name, data=STACK[0]) for name in "ab")
    assert np.array_equal(tv.denoise(da.from_zarr(a), 0.1, out=b), expected)
    labelled = xarray.DataArray(STACK[0], {"y": np.arange(12), "x": np.arange(14)})
    assert np.array_equal(tv.denoise(labelled, 0.1, out=labelled.copy(data=0 * STACK[0])), expected)


MASKED = np.ma.masked_equal(np.where(np.arange(168).reshape(12, 14) == 33, -9999, STACK[0]), -9999)
HIDDEN_MASKS = {
    "Dask": lambda: da.from_array(MASKED, 6),
    "list": lambda: list(MASKED),
    "nested lists": lambda: [list(row) for row in MASKED],
    "CCDData": lambda: CCDData(MASKED.data, mask=MASKED.mask, unit="adu"),
    "NDData": lambda: NDData(MASKED.data, mask=MASKED.mask),
    "Astropy's Masked": lambda: Masked(MASKED.data, MASKED.mask),
    "xarray over Dask": lambda: xarray.DataArray(da.from_array(MASKED, 6)),
}


@pytest.mark.parametrize("case", HIDDEN_MASKS)
def test_a_mask_is_never_dropped(case):
    for weight in 0.1, "auto":
        with pytest.raises(ValueError, match=r"1 (masked|NaN).* \(2, 5\).*missing="):
            tv.solve(HIDDEN_MASKS[case](), tv.TV(weight))
    filled = tv.solve(HIDDEN_MASKS[case](), tv.TV(0.1, missing="fill")).image
    np.testing.assert_allclose(filled, tv.denoise(MASKED, 0.1, missing="fill"), atol=1e-3)


def test_a_coordinate_named_mask_is_no_mask():
    labelled = xarray.DataArray(STACK[0], {"mask": (("y", "x"), MASKED.mask)}, ("y", "x"))
    assert np.array_equal(tv.denoise(labelled, 0.1), tv.denoise(STACK[0], 0.1))


def white_page():
    page = np.full((64, 64), 255, np.uint8)
    page[np.random.default_rng(0).random(page.shape) > 0.99] = 0
    return page


WITHIN_RANGE = {
    "fused": lambda f, **o: tv.denoise(f, 5.0, **o),
    "tiles": lambda f, **o: tv.denoise(f, 5.0, memory=1.5e5, **o),
    "dual": lambda f, **o: tv.solve(f, tv.TV(5.0), tv.DualProjection(), **o).image,
    "smoothed": lambda f, **o: tv.solve(f, tv.TV(5.0, beta=1.0), tol=0.01, **o).image,
    "diffusion": lambda f, **o: tv.denoise_diffusion(f, 3.0, contrast=9.0, tol=0.01, **o),
    "blend": lambda f, **o: tv.denoise_blend(f, noise_sigma=20.0, **o),
}


@pytest.mark.parametrize("case", WITHIN_RANGE)
def test_the_result_stays_within_the_inputs_range(backend, case):
    u = WITHIN_RANGE[case](white_page(), backend=backend)
    assert u.min() >= 0 and u.max() <= 255


def test_the_drop_ins_result_converts_back_to_bytes():
    assert skimage.img_as_ubyte(denoise_tv_chambolle(white_page(), np.array(0.02))).max() == 255


@pytest.mark.parametrize("kind", ["xarray", "NIfTI"])
def test_lazy_wrappers_keep_to_the_budget(kind, tmp_path):
    f = np.random.default_rng(0).integers(0, 99, (64, 64, 200), np.int16)
    if kind == "xarray":
        image, expected = xarray.DataArray(da.from_array(f, (-1, -1, 4)) / 2), f / 2
    else:
        file = nibabel.Nifti1Image(f, np.eye(4))
        file.header.set_slope_inter(0.5, 0)
        file.to_filename(tmp_path / "a.nii.gz")
        image, expected = nibabel.load(tmp_path / "a.nii.gz").dataobj, f / 2
    out = tv.denoise(image, 2.0, batch_axis=2)
    assert type(out) is np.ndarray and np.array_equal(out, tv.denoise(expected, 2.0, batch_axis=2))
    tracemalloc.start()
    tv.denoise(image, 2.0, batch_axis=2, out=out, memory=1.5e6, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5e6 < expected.nbytes / 2


def test_unknown_chunk_sizes_are_named():
    rows = da.from_array(STACK[0])
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tv.denoise(rows[rows[:, 0] > 0], 0.1)


@pytest.mark.parametrize("registry", [units, pint.UnitRegistry()], ids=["astropy", "pint"])
def test_a_weight_is_converted_to_the_images_unit(registry):
    f, m, mm = np.float64(STACK[0]), registry.m, registry.mm
    np.testing.assert_allclose(tv.denoise(f * m, 100 * mm), tv.denoise(f, 0.1))
    np.testing.assert_allclose(
        tv.denoise(f * m, noise_sigma=100 * mm), tv.denoise(f, noise_sigma=0.1)
    )
    curved = tv.denoise_curvature(f * m, 1e4 * mm**2, beta=0.01)
    np.testing.assert_allclose(curved, tv.denoise_curvature(f, 0.01, beta=0.01), atol=1e-6)
    with pytest.raises(ValueError, match="does not convert"):
        tv.denoise(f * m, 0.1 * registry.s)
    with pytest.raises(TypeError, match="bounds must be a number"):
        tv.denoise(f * m, bounds=(0 * mm, 500 * mm))
    with pytest.warns(UserWarning, match="no unit"):
        tv.denoise(f, 0.1 * m)
