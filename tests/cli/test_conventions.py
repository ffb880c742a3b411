"""Only what is known to be a picture changes, and it is read as its file declares it."""

import base64
import gzip
import json
import os
import re
import stat
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from command import denoised, expected, levels

from gpu_tvden.cli import main
from gpu_tvden.io import staging

IMAGE, FRAMES = levels(16, 18, dtype="f4"), levels(4, 16, 18, dtype="f4")
HOLES = np.eye(16, 18, dtype=bool)
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def expected_with_holes(marker=np.nan):
    return np.where(HOLES, marker, expected(np.where(HOLES, np.nan, IMAGE), missing="keep"))


def hdf5(name, data, inner="data", **attributes):
    with h5py.File(name, "a") as file:
        file[inner] = data
        file[inner].attrs.update(attributes)
    return name


def read(name, inner="data"):
    with h5py.File(name) as file:
        return file[inner][:]


def refusal(capsys, source, target="out.h5"):
    denoised(source, target, status=1)
    return capsys.readouterr().err


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_complex_integers_are_refused(capsys, compression):
    tifffile.imwrite("a.tif", np.int32(IMAGE), compression=compression, metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["SampleFormat"].overwrite(5)
    assert "complex integers" in refusal(capsys, "a.tif", "b.tif")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_what_xarray_writes_to_zarr(version):
    holed = np.stack([np.where(HOLES, np.nan, IMAGE), IMAGE + 90])
    days = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    data = xr.Dataset(
        {"heat": (("obs", "y", "x"), holed)}, {"obs": days, "xy": (("y", "x"), IMAGE)}
    )
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 150.0, "_FillValue": -32000}
    for name, encoding in ("a.zarr", packing), ("b.zarr", {"_FillValue": -9999.0}):
        data.to_zarr(name, zarr_format=version, encoding={"heat": encoding})
        new = xr.open_zarr(denoised(name, "out.zarr"), chunks=None)
        np.testing.assert_allclose(
            new.heat, expected(holed, batch_axis=0, missing="keep"), atol=0.05
        )
        assert np.array_equal(new.xy, IMAGE)


def test_a_plain_fill_value_marks_nothing_and_a_packed_one_does():
    marked = np.where(HOLES, -9999, IMAGE)
    zarr.create_array("a.zarr", data=marked, fill_value=-9999, zarr_format=2)
    assert np.array_equal(zarr.open(denoised("a.zarr", "out.zarr"))[:], expected(marked))
    packed = base64.b64encode(struct.pack("<d", -9999)).decode()
    zarr.create_array("b.zspy", data=marked, attributes={"_FillValue": packed})
    assert np.array_equal(zarr.open(denoised("b.zspy", "out.zspy"))[:], expected_with_holes(-9999))


@pytest.mark.parametrize(
    ("marker", "attributes"),
    [
        (-2, {"_FillValue": -1.0, "missing_value": -2.0}),
        (999, {"valid_range": np.float32([0, 300])}),
        (-5, {"nodata": "-5"}),
    ],
)
def test_missing_values_by_any_attribute(marker, attributes):
    hdf5("a.nc", np.where(HOLES, marker, IMAGE), **attributes)
    assert np.array_equal(read(denoised("a.nc", "b.nc")), expected_with_holes(marker))


def test_bytes_that_are_declared_unsigned():
    stored = np.where(HOLES, 255, IMAGE).astype("u1").view("i1")
    hdf5("a.nc", stored, _Unsigned="true", _FillValue=np.int8(-1))
    assert np.array_equal(
        read(denoised("a.nc", "b.nc")).view("u1"), expected_with_holes(255).round()
    )


def test_a_scaling_that_we_cannot_follow_is_refused(capsys):
    assert "scale_factor" in refusal(capsys, hdf5("a.h5", IMAGE, scale_factor=[1.0, 2.0]))
    assert "_FillValue" in refusal(capsys, hdf5("b.h5", IMAGE, _FillValue="none"))


def by_a_scale(file):
    file["time"] = np.arange(4.0)
    file["time"].make_scale()
    file["g/data"].dims[0].attach_scale(file["time"])


def by_nexus(file):
    file["g"].attrs.update(NX_class="NXdata", signal="data", axes=["rotation_angle", ".", "."])
    file["g/dark"] = FRAMES


def by_hyperspy(file):
    for axis in range(3):
        file.create_group(f"g/axis-{axis}").attrs["navigate"] = axis == 0


def by_emd(file):
    for axis, name in enumerate(["frame", "y", "x"], 1):
        file.create_dataset(f"g/dim{axis}", data=[0, 1]).attrs["name"] = np.bytes_(name)


@pytest.mark.parametrize("label", [by_a_scale, by_nexus, by_hyperspy, by_emd])
def test_time_is_a_batch_axis(label):
    with h5py.File(hdf5("a.emd", FRAMES, "g/data"), "a") as file:
        label(file)
    new = read(denoised("a.emd", "out") + "/a.emd", "g/data")
    assert np.array_equal(new, expected(FRAMES, batch_axis=0))


@pytest.mark.parametrize(("mode", "axis"), [("PIXEL", 2), ("PLANE", 0)])
def test_true_colour_is_a_channel_axis(mode, axis):
    f = np.moveaxis(FRAMES[:3], 0, axis)
    marks = {"IMAGE_SUBCLASS": "IMAGE_TRUECOLOR", "INTERLACE_MODE": "INTERLACE_" + mode}
    hdf5("a.h5", f, **{key: np.bytes_(value) for key, value in marks.items()})
    assert np.array_equal(read(denoised("a.h5", "b.h5")), expected(f, channel_axis=axis))


def test_ancillary_arrays_are_left_and_the_choice_is_told(capsys):
    hdf5("a.h5", IMAGE), hdf5("a.h5", IMAGE, "errors"), hdf5("a.h5", IMAGE, "q", flag_masks=[1])
    assert np.array_equal(read(denoised("a.h5", "b.h5"), "errors"), IMAGE)
    assert "changing '/data', and leaving '/errors', '/q'" in capsys.readouterr().err
    denoised("a.h5:/q", "b.h5")
    assert "may be no picture: it is declared to hold flags" in capsys.readouterr().err


@pytest.mark.parametrize("columns", [1, 3])
def test_text_is_no_picture(capsys, columns):
    text = json.dumps({f"key {i}": i for i in range(50)}).encode()
    hdf5("a.h5", np.frombuffer(text, "u1")[:, None].repeat(columns, 1))
    assert "text" in refusal(capsys, "a.h5")


def test_fits_changes_only_its_pictures(capsys):
    names = ["SCI", "PIXELDQ", "SEGMAP", "INVVAR", "SOMETHING"]
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(IMAGE, name=x) for x in names)]).writeto(
        "a.fits"
    )
    for source, wanted in ("a.fits", "SCI"), ("a.fits:something", "SOMETHING"):
        with fits.open(denoised(source, "b.fits")) as new:
            assert [x for x in names if not np.array_equal(new[x].data, IMAGE)] == [wanted]
        assert f"changing '{wanted}', and leaving" in capsys.readouterr().err


def test_declared_labels_and_fields_get_a_warning_each(capsys):
    for name, intent in ("a.nii", "label"), ("b.nii", "label"), ("c.nii", "displacement vector"):
        image = nibabel.Nifti1Image(FRAMES, np.eye(4))
        image.header.set_intent(intent)
        image.to_filename(name)
    with rasterio.open("d.tif", "w", "GTiff", 18, 16, 1, dtype="uint8") as file:
        file.write(np.uint8(IMAGE), 1)
        file.write_colormap(1, {0: (255, 0, 0, 255)})
    assert main(["denoise", "a.nii", "b.nii", "c.nii", "d.tif", "-o", "out", "-w", "9"]) == 0
    assert capsys.readouterr().err.count("may be no picture") == 4


def test_gdal_reads_the_same_map_with_no_stale_statistics(capsys):
    with rasterio.open("a.tif", "w", "GTiff", 18, 16, 1, dtype="int16") as file:
        file.write(np.int16(100 * IMAGE), 1)
        file.scales = [0.01]
        file.update_tags(1, STATISTICS_STDDEV=10, SENSOR="mine")
    Path("a.tfw").write_text("30\n0\n0\n-30\n500015\n3999985\n")
    Path("a.tif.ovr").write_bytes(b"")
    tifffile.imwrite("a.tif.msk", np.uint8(255 * ~HOLES))
    statistics = '<Metadata><MDI key="STATISTICS_MEAN">3</MDI></Metadata>'
    band = f'<PAMRasterBand band="1">{statistics}</PAMRasterBand>'
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    with rasterio.open(denoised("a.tif", "out/b.tif")) as new:
        assert new.tags(1) == {"SENSOR": "mine"} and new.bounds.left == 500000
        assert abs(0.01 * new.read(1) - expected_with_holes(IMAGE)).max() < 0.01
    assert sorted(os.listdir("out")) == ["b.tfw", "b.tif", "b.tif.aux.xml", "b.tif.msk"]
    assert "a.tif.ovr is not carried" in capsys.readouterr().err
    denoised("a.tif", "b.npy")
    assert "a.tfw is not carried" in capsys.readouterr().err


def test_a_file_in_a_sidecars_place_is_kept(capsys):
    tifffile.imwrite("a.tif", IMAGE), Path("a.prj").write_text("a"), Path("b.prj").write_text("b")
    denoised("a.tif", "b.tif")
    assert Path("b.prj").read_text() == "b" and "a.prj is not carried" in capsys.readouterr().err


def test_subsampling_goes_with_the_jpeg_compression():
    tifffile.imwrite("a.tif", levels(32, 32, 3), photometric="rgb", compression="jpeg")
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(2)
    wanted = expected(tifffile.imread("a.tif"), channel_axis=-1)
    assert np.array_equal(tifffile.imread(denoised("a.tif", "b.tif")), wanted)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_checksums_are_right_and_have_no_new_time(kind):
    fits.HDUList([fits.PrimaryHDU(), kind(np.int16(IMAGE))]).writeto("a.fits", checksum=True)
    data = Path("a.fits").read_bytes()
    Path("a.fits").write_bytes(re.sub(rb"updated \d{4}", b"updated 1999", data))
    with fits.open(denoised("a.fits", "b.fits"), disable_image_compression=True) as new:
        assert new[1].verify_checksum() == new[1].verify_datasum() == 1
    assert b"updated 2" not in Path("b.fits").read_bytes()


def test_weight_zero_copies_a_file_with_holes():
    fits.writeto("a.fits", np.where(HOLES, np.nan, IMAGE * 10.0 ** -np.arange(18)).astype("f4"))
    assert main(["denoise", "a.fits", "-o", "b.fits", "-w", "0", "--report", "r"]) == 0
    assert Path("a.fits").read_bytes() == Path("b.fits").read_bytes()
    assert json.loads(Path("r").read_text())["steps"] == 0


def test_an_overwritten_file_keeps_its_permissions():
    np.save("a.npy", IMAGE), os.chmod("a.npy", 0o440)
    assert stat.S_IMODE(os.stat(denoised("a.npy", "a.npy")).st_mode) == 0o440


def test_a_user_block_and_a_plugins_filter(capsys):
    with h5py.File("a.h5", "w", userblock_size=32768) as file:
        file.create_dataset("data", data=IMAGE, **hdf5plugin.Bitshuffle())
    command = [sys.executable, "-m", "gpu_tvden", "denoise", "a.h5", "-o", "b.h5", "-w", "20"]
    subprocess.run(command, check=True)  # where nothing has imported the plugin
    assert np.array_equal(read("b.h5"), expected(IMAGE))
    with h5py.File("c.h5", "w") as file:
        file.create_dataset("data", (8, 8), "u2", compression=54321, allow_unknown_filter=True)
    assert "needs the HDF5 filter 54321" in refusal(capsys, "c.h5")


@pytest.mark.parametrize("name", ["in/two.nc", "in/two.dat"])
@pytest.mark.parametrize("data", [IMAGE, IMAGE[0]], ids=["images", "signals"])
def test_the_advice_to_name_an_array_works(capsys, name, data):
    Path("in").mkdir(), hdf5(name, data, "blue"), hdf5(name, data, "green")
    advised = refusal(capsys, name).split("as in ")[1].strip()
    assert np.array_equal(read(denoised(advised, "out.nc"), "blue"), expected(data))


def test_a_layout_that_we_do_not_write_is_refused(capsys):
    np.save("a.npy", IMAGE)
    assert "write .h5" in refusal(capsys, "a.npy", "b.hspy")


def test_nonstandard_fits_is_named(capsys):
    fits.writeto("a.fits", IMAGE)
    Path("b.fits").write_bytes(Path("a.fits").read_bytes().replace(b"  T /", b"  F /", 1))
    assert "SIMPLE = F" in refusal(capsys, "b.fits")


@pytest.mark.parametrize(
    ("name", "start", "advice"),
    [
        ("IM0001", bytes(128) + b"DICM", "DICOM.*dcm2niix"),
        ("a.dm4", b"\0\0\0\4", "DM4.*bfconvert"),
        ("a.dm4", b"\0\0\0\4", "DM4.*bfconvert"),
        ("a.nc", b"CDF\5", "CDF-5.*nccopy"),
        ("a.mp4", b"\0\0\0\x18ftypisom", "video.*ffmpeg"),
    ],
)
def test_a_format_that_we_do_not_read_is_named(capsys, name, start, advice):
    Path("in").mkdir(), Path("in", name).write_bytes(start + bytes(200))
    for source, target in (f"in/{name}", "b.npy"), (f"in/{name}", "out"), ("in", "out"):
        main(["denoise", source, "-o", target])
        assert re.search(advice, capsys.readouterr().err)


def test_a_folder_run_counts_what_it_skips(capsys):
    Path("in").mkdir(), tifffile.imwrite("in/a.tif", IMAGE)
    for name in "a.tfw", "notes.txt", "b.dm3", "Thumbs.db", ".hidden":
        Path("in", name).write_text("1")
    denoised("in", "out")
    printed = capsys.readouterr()
    assert "2 files of other types skipped" in printed.out and "Gatan DM3" in printed.err


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_the_guards_refuse_quickly_under_a_cap():
    Path("in").mkdir()
    zarr.create_array("in/a.zarr", shape=(3000, 3000), dtype="u1", chunks=(1, 1))
    with h5py.File("in/a.h5", "w") as file:
        file.create_dataset("data", (3000, 3000), "u1", chunks=(1, 1))
    fits.writeto("a.fits", IMAGE), mrcfile.write("a.mrc", IMAGE)
    nibabel.Nifti1Image(FRAMES, np.eye(4)).to_filename("a.nii")
    zeros = gzip.compress(bytes(1 << 24))
    for name in "a.fits", "a.mrc", "a.nii":
        Path("in", name + ".gz").write_bytes(gzip.compress(Path(name).read_bytes()) + 64 * zeros)
    caps = "r.setrlimit(r.RLIMIT_DATA, (1 << 30,) * 2); r.setrlimit(r.RLIMIT_FSIZE, (1 << 24,) * 2)"
    call = "raise SystemExit(main(['denoise', 'in', '-o', 'out', '--threads=1']))"
    program = f"import resource as r; {caps}; from gpu_tvden.cli import main; {call}"
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=60
    )
    assert run.returncode == 1 and run.stderr.count("9,000,000 chunks") == 2
    assert run.stderr.count("that its header gives") == 3 and not list(Path().glob(".*"))


def test_gzipped_fits_is_unpacked_to_its_last_extension():
    fits.HDUList([fits.PrimaryHDU(IMAGE), fits.ImageHDU(np.zeros((600, 600)))]).writeto("a.fits.gz")
    assert np.array_equal(fits.getdata(denoised("a.fits.gz", "b.fits.gz")), expected(IMAGE))


def test_resume_clears_what_a_killed_run_left():
    np.save("a.npy", IMAGE), denoised("a.npy", "out")
    ours, theirs = (
        staging.hidden_name(os.path.abspath(x)) + "x.unpacked" for x in ("out", "other")
    )
    for name in ours, theirs, "out/.x.unpacked", f"out/{staging.hidden_name('a.npy')}.partial":
        Path(name).touch()
    assert main(["denoise", "a.npy", "-o", "out", "--resume"]) == 0
    assert os.listdir("out") == ["a.npy"] and [x.name for x in Path().glob(".*")] == [theirs]
