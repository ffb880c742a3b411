"""What a file, or ``--nodata``, says about its values is obeyed."""

import struct
from pathlib import Path

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command import denoised, expected, levels
from PIL import Image
from scipy.io import netcdf_file

from gpu_tvden.cli import main


def by_site(f, period, **options):
    u = np.empty_like(f)
    for y, x in np.ndindex(period, period):
        u[..., y::period, x::period] = expected(f[..., y::period, x::period], **options)
    return u


def with_holes(f, is_hole, **options):
    u = expected(np.where(is_hole, np.nan, np.float32(f)), missing="keep", **options)
    return np.where(is_hole, f, np.rint(u) if f.dtype.kind in "iu" else u).astype(f.dtype)


@pytest.mark.parametrize(("pattern", "period"), [("GBRG", 2), ("GGRGGB" * 6, 6)])
@pytest.mark.parametrize("frames", [(), (2,)])
def test_the_sites_of_a_fits_mosaic_are_solved_apart(pattern, period, frames):
    f = levels(*frames, 24, 36, dtype=np.int16)
    fits.writeto("a.fits", f, fits.Header({"BAYERPAT": pattern}))
    wanted = by_site(f, period, batch_axis=0 if frames else None)
    assert np.array_equal(fits.getdata(denoised("a.fits", "b.fits")), wanted)
    assert np.array_equal(np.rint(np.load(denoised("a.fits", "b.npy"))), wanted)


def test_a_mosaic_takes_a_stack_a_map_and_an_odd_size():
    f = levels(3, 12, 14, dtype=np.int16)
    Path("in").mkdir(), np.save("map.npy", np.full((11, 13), 0.5))
    for name, frame in {**{f"in/{i}": x for i, x in enumerate(f)}, "odd": f[0, 1:, 1:]}.items():
        fits.writeto(f"{name}.fits", frame, fits.Header({"BAYERPAT": "RGGB"}))
    assert np.array_equal(np.rint(np.load(denoised("in", "b.npy", "--stack"))), by_site(f, 2))
    mapped = np.load(denoised("odd.fits", "c.npy", "--weight-map", "map.npy"))
    np.testing.assert_allclose(mapped, np.load(denoised("odd.fits", "d.npy", "-w", "10")), atol=0.5)


def test_three_colour_planes_are_no_mosaic():
    fits.writeto("a.fits", f := levels(3, 12, 14), fits.Header({"BAYERPAT": "RGGB"}))
    assert np.array_equal(fits.getdata(denoised("a.fits", "b.fits")), expected(f, batch_axis=0))


@pytest.mark.parametrize("inner", ["", ":/entry/{}/data", ":/entry/instrument/counts"])
@pytest.mark.parametrize("group", ["data", "plot"])  # before and after the array's own group
@pytest.mark.parametrize("link", ["hard", "soft"])
def test_a_nexus_signal_behind_a_link(link, group, inner):
    f = levels(9, 12, 13)
    with h5py.File("a.nxs", "w") as file:
        file["entry/instrument/counts"], file["entry/instrument/flat"] = f, f[0]
        plot = file.create_group(f"entry/{group}")
        plot.attrs.update(signal="data", axes=["rotation_angle", ".", "."])
        path = "/entry/instrument/counts"
        plot["data"] = h5py.SoftLink(path) if link == "soft" else file[path]
    with h5py.File(denoised("a.nxs" + inner.format(group), "b.nxs")) as file:
        assert np.array_equal(file[path], expected(f, batch_axis=0))


def test_nexus_names_its_default_plot_and_no_other_array_stands_in_for_a_signal(capsys):
    with h5py.File("a.nxs", "w") as file:
        for name in "raw", "sum":
            file[f"entry/{name}/x"] = levels(12, 13)
            file[f"entry/{name}"].attrs["signal"] = "x"
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "sum"
    denoised("a.nxs", "b.nxs")
    assert "changing '/entry/sum/x'" in capsys.readouterr().err
    with h5py.File("c.nxs", "w") as file:
        file["plot/x"], file["flat"] = h5py.ExternalLink("a.nxs", "/entry/raw/x"), levels(12, 13)
        file["plot"].attrs["signal"] = "x"
    denoised("c.nxs", "d.nxs", status=1)
    assert "another file" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (500, 3), (40, 3, 4)])
def test_a_table_beside_a_picture_is_left(shape):
    with h5py.File("a.h5", "w") as file:
        file["x"], file["geometry"] = levels(1, 12, 13), levels(*shape)
    with h5py.File(denoised("a.h5", "b.h5")) as file:
        assert np.array_equal(file["x"], expected(levels(1, 12, 13)))
        assert np.array_equal(file["geometry"], levels(*shape))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("is_ramp", [False, True])
def test_a_colour_table_is_warned_of_unless_it_is_a_ramp_of_greys(name, is_ramp, capsys):
    image = Image.fromarray(levels(12, 13) // 32).convert("P")
    table = np.arange(8).repeat(3) * 30 if is_ramp else np.arange(24) * 77 % 256
    image.putpalette(table.tolist()), image.save(name)
    denoised(name, "b" + name)
    assert ("map of classes" in capsys.readouterr().err) != is_ramp


@pytest.mark.parametrize("suffix", [".png", ".tif", ".h5"])
@pytest.mark.parametrize("hidden", [0, 255])
def test_the_colour_under_alpha_0_is_missing(suffix, hidden):
    f = levels(12, 13, 4)
    f[:5] = hidden, hidden, hidden, 0
    if suffix == ".h5":
        with h5py.File("a.h5", "w") as file:
            file.create_dataset("x", data=f).attrs["interpretation"] = "rgba-image"
        with h5py.File(denoised("a.h5", "b.h5")) as file:
            u = file["x"][:]
    else:
        Image.fromarray(f).save("a" + suffix)
        u = imagecodecs.imread(denoised("a" + suffix, "b" + suffix))
    assert np.array_equal(u[..., :3], with_holes(f[..., :3], f[..., 3:] == 0, channel_axis=-1))
    assert np.array_equal(u[..., 3], f[..., 3])
    denoised("a" + suffix, "c" + suffix, "--missing", "raise")


@pytest.mark.parametrize("planar", ["separate", "contig"])
def test_a_mask_with_a_band_for_each_band(planar):
    f, mask = levels(12, 13, 3), np.full((12, 13, 3), 255, np.uint8)
    mask[:5, :, 1] = 0
    tifffile.imwrite("a.tif", f, photometric="rgb")
    bands = mask if planar == "contig" else np.moveaxis(mask, 2, 0)
    tifffile.imwrite("a.tif.msk", bands, photometric="minisblack", planarconfig=planar)
    u = tifffile.imread(denoised("a.tif", "b.tif"))
    assert np.array_equal(u, with_holes(f, mask == 0, channel_axis=-1))


def test_nodata_marks_holes_in_the_files_units(capsys):
    f = levels(12, 13, dtype=np.int16)
    f[3], f[7, 7] = -1, -2
    tifffile.imwrite("a.tif", f), fits.writeto("a.fits", np.uint16(f.clip(0)))
    u = tifffile.imread(denoised("a.tif", "b.tif", "--nodata", "-1,-2"))
    assert np.array_equal(u, with_holes(f, f < 0))
    u = fits.getdata(denoised("a.fits", "b.fits", "--nodata", "0"))  # it is stored as -32768
    assert np.array_equal(u, with_holes(f.clip(0), f < 0))
    u = tifffile.imread(denoised("a.tif", "c.tif", "--nodata", "-1,-2", "--missing", "fill"))
    assert u.min() >= 20
    u = tifffile.imread(denoised("a.tif", "d.tif", "--nodata", "-1,-2", "--model", "curvature"))
    assert np.array_equal(u[f < 0], f[f < 0]) and u[f > 0].min() >= 20
    denoised("a.fits", "c.fits", "--nodata", "-1")
    assert "--nodata -1 marks nothing" in capsys.readouterr().err


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("frames", [None, 3])  # None is the unlimited dimension
def test_classic_netcdf(version, frames):
    f = levels(3, 12, 13, dtype=np.int16)
    f[1, 4] = -999
    with netcdf_file("a.nc", "w", version=version) as file:
        for name, size in {"time": frames, "y": 12, "x": 13}.items():
            file.createDimension(name, size)
        file.createVariable("time", "d", ("time",))[:] = [0, 1, 2]
        rain = file.createVariable("rain", "h", ("time", "y", "x"))
        rain[:], rain._FillValue, rain.scale_factor = f, np.int16(-999), 0.5
    denoised("a.nc", "b.nc", "-w", "10")
    with netcdf_file("b.nc", mmap=False) as file:
        assert np.array_equal(file.variables["rain"][:], with_holes(f, f < 0, batch_axis=0))
        assert file.variables["time"][:].tolist() == [0, 1, 2]
    assert Path(denoised("a.nc:rain", "c.nc", "-w", "0")).read_bytes() == Path("a.nc").read_bytes()
    Path("cut.nc").write_bytes(Path("a.nc").read_bytes()[:-200])
    denoised("cut.nc", "d.nc", status=1)


def test_files_with_no_grid_say_so(capsys):
    image = nibabel.Nifti2Image(np.float32(levels(1, 1, 1, 1, 2, 50)), np.eye(4))
    nibabel.save(image, "a.nii")
    denoised("a.nii", "b.nii")
    assert "one pixel each" in capsys.readouterr().err
    image.header["intent_code"] = 3002
    nibabel.save(image, "a.dtseries.nii")
    denoised("a.dtseries.nii", "b.dtseries.nii", status=1)
    assert "CIFTI" in capsys.readouterr().err


def test_subsampled_colours_are_named(capsys):
    start = 8 + 2 + 9 * 12 + 4
    tags = [(256, 3, 1, 4), (257, 3, 1, 4), (258, 3, 3, start), (259, 3, 1, 1), (262, 3, 1, 6)]
    tags += [(273, 4, 1, start + 6), (277, 3, 1, 3), (279, 4, 1, 24), (530, 3, 2, 2 | 2 << 16)]
    head = b"II*\0" + struct.pack("<IH", 8, 9) + b"".join(struct.pack("<HHII", *x) for x in tags)
    Path("a.tif").write_bytes(head + struct.pack("<I3H", 0, 8, 8, 8) + bytes(24))
    assert main(["denoise", "a.tif", "-o", "b.tif"]) == 1
    assert "subsampled" in capsys.readouterr().err
