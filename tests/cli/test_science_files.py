"""MRC, NIfTI, FITS, HDF5 and Zarr, stacks of slices, and damaged files of every format."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from command import denoised, expected, levels
from PIL import Image, PngImagePlugin
from support import rms

from gpu_tvden.cli import main
from gpu_tvden.cli.arguments import size

VOLUME = levels(5, 12, 13, dtype="f4")


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
@pytest.mark.parametrize("is_stack", [False, True])
def test_mrc(name, is_stack):
    with mrcfile.new(name, VOLUME, "gzip" if name.endswith("gz") else None) as mrc:
        mrc.set_image_stack() if is_stack else None
        mrc.voxel_size, mrc.header.origin = (2, 2, 6), (1, 2, 3)
        mrc.set_extended_header(np.arange(24, dtype="u1"))
    with mrcfile.open(denoised(name, f"out-{name}")) as mrc:
        assert np.array_equal(
            mrc.data, expected(VOLUME, **{"batch_axis": 0} if is_stack else {"spacing": (3, 1, 1)})
        )
        assert mrc.header.origin.item() == (1, 2, 3) and mrc.extended_header.tobytes() == bytes(
            range(24)
        )
        assert mrc.header.dmax == mrc.data.max() and mrc.header.rms == pytest.approx(mrc.data.std())


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti(name, kind):
    affine = np.array([[0, -1, 0, 5], [1, 0, 0, 6], [0, 0, 2.5, 7], [0, 0, 0, 1]])
    image = kind(levels(2, 5, 12, 13, dtype="f4").T + 1000, affine, dtype="i2")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"mine"))
    image.to_filename(name)
    old, new = nibabel.load(name), nibabel.load(denoised(name, f"out-{name}"))
    assert (
        old.dataobj.slope != 1
        and new.header == old.header
        and new.header.extensions == old.header.extensions
    )
    wanted = expected(old.get_fdata().T, batch_axis=0, spacing=(2.5, 1, 1))
    assert abs(new.get_fdata().T - wanted).max() < 0.02


def test_fits():
    counts, table = levels(12, 13, dtype="u2") + 40000, fits.BinTableHDU(np.ones(3, [("x", "f4")]))
    holed = np.where(np.eye(12, 13), np.nan, VOLUME[0])
    extensions = fits.ImageHDU(holed, name="SCI"), fits.ImageHDU(counts, name="DQ"), table
    packed = fits.CompImageHDU(np.int16(VOLUME))
    hdus = fits.HDUList(
        [fits.PrimaryHDU(counts, fits.Header({"OBJECT": "M 31"})), *extensions, packed]
    )
    hdus.writeto("a.fits", checksum=True)
    with fits.open(denoised("a.fits", "b.fits"), checksum=True) as new:
        assert new[0].header["OBJECT"] == "M 31" and np.array_equal(new[0].data, expected(counts))
        assert np.array_equal(new["SCI"].data, expected(holed, missing="keep"), equal_nan=True)
        assert np.array_equal(new["DQ"].data, counts) and list(new[3].data["x"]) == [1] * 3
        assert np.array_equal(new[4].data, expected(np.int16(VOLUME), batch_axis=0))


def test_hdf5(capsys):
    with h5py.File("a.h5", "w") as file:
        raw = file.create_dataset("scan/raw", data=VOLUME, chunks=(2, 5, 5), compression="gzip")
        raw.attrs["element_size_um"] = 0.4, 0.2, 0.2
        file["projections"], file["alias"] = VOLUME, h5py.SoftLink("/scan/raw")
        file["projections"].attrs["axes"] = "theta:y:x"
    with h5py.File(denoised("a.h5:/alias", "b.h5")) as file:
        assert np.array_equal(file["scan/raw"], expected(VOLUME, spacing=(2, 1, 1)))
        assert (
            np.array_equal(file["projections"], VOLUME) and file["scan/raw"].compression == "gzip"
        )
    assert np.array_equal(
        np.load(denoised("a.h5:projections", "b.npy")), expected(VOLUME, batch_axis=0)
    )
    for name in "a.h5", "a.h5:/nothing":
        denoised(name, "c.h5", status=1)
        assert "'/projections', '/scan/raw'" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["link", "soft", "virtual", "raw"])
def test_hdf5_never_writes_through_a_link(name, capsys):
    with h5py.File("other.h5", "w") as file:
        file["data"] = VOLUME
    VOLUME.tofile("other.bin")
    with h5py.File("a.h5", "w") as file:
        file["link"], file["soft"] = (
            h5py.ExternalLink(os.path.abspath("other.h5"), "/data"),
            h5py.SoftLink("/link"),
        )
        layout = h5py.VirtualLayout(VOLUME.shape, "f4")
        layout[...] = h5py.VirtualSource("other.h5", "data", VOLUME.shape)
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", VOLUME.shape, "f4", external=[("other.bin", 0, VOLUME.nbytes)])
    denoised(f"a.h5:/{name}", "b.h5", status=1)
    assert "stored in another file" in capsys.readouterr().err


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(version):
    f, root = levels(2, 4, 12, 16), zarr.open_group("in/a.zarr", mode="w", zarr_format=version)
    for path, pixels in ("0", f), ("1", f[..., ::2, ::2]), ("labels/cells/0", f[0]):
        root.create_array(path, data=pixels)
    axes = [{"name": "c", "type": "channel"}, {"name": "z", "type": "space", "unit": "micrometer"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    scales = ([{"type": "scale", "scale": [1, 0.3, side, side]}] for side in (100, 200))
    datasets = [{"path": str(i), "coordinateTransformations": x} for i, x in enumerate(scales)]
    described = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    root.attrs.update({"ome": described} if version == 3 else described)
    for _ in range(2):  # the second time it replaces a folder
        new = zarr.open_group(denoised("in", "out") + "/a.zarr", mode="r")
    u = new["0"][:]
    assert rms(1.0 * u - expected(f, batch_axis=0, spacing=(3, 1, 1))) < 0.05 and os.listdir(
        "out"
    ) == ["a.zarr"]
    assert abs(new["1"][:] - u.reshape(2, 4, 6, 2, 8, 2).mean(axis=(3, 5))).max() <= 0.5
    assert np.array_equal(new["labels/cells/0"], f[0]) and dict(new.attrs) == dict(root.attrs)


def test_a_zarr_array_streams_resumes_and_is_guarded(capsys):
    f = levels(60, 40, 64, dtype="u2")
    zarr.create_array("a.zarr", data=f, chunks=(7, 40, 64), dimension_names=("t", "y", "x"))
    assert np.array_equal(
        zarr.open(denoised("a.zarr", "b.zarr", "--memory=500k"))[:], expected(f, batch_axis=0)
    )
    assert main(["denoise", "a.zarr", "-o", "b.zarr", "--resume"]) == 0
    assert "1 skipped" in capsys.readouterr().out
    assert main(["denoise", "a.zarr", "-o", "a.zarr/inner.zarr"]) == 2
    zarr.create_array("huge.zarr", shape=(10**5, 10**5), dtype="f4")
    denoised("huge.zarr", "c.zarr", status=1)
    assert "--max-expansion" in capsys.readouterr().err
    Path("a.zarr/c/3/0/0").write_bytes(b"damaged")
    denoised("a.zarr", "c.zarr", status=1)
    assert "a.zarr: it cannot be read" in capsys.readouterr().err


READERS = {
    "tif": tifffile.imread,
    "npy": np.load,
    "mrc": mrcfile.read,
    "nii.gz": lambda name: np.asarray(nibabel.load(name).dataobj).T,
    "fits": fits.getdata,
    "h5": lambda name: h5py.File(name)["data"][:],
    "zarr": lambda name: zarr.open(name)[:],
}


def write_slices(f, numbers):
    Path("slices").mkdir()
    for number, plane in zip(numbers, f, strict=True):
        tifffile.imwrite(
            f"slices/s{number}.tif", plane, description=f"slice {number}", metadata=None
        )


@pytest.mark.parametrize("suffix", READERS)
def test_a_stack_as_one_file_of_any_format(suffix):
    write_slices(VOLUME, range(8, 13))
    name = denoised("slices", f"volume.{suffix}", "--stack")
    assert np.array_equal(READERS[suffix](name), expected(VOLUME))
    again = denoised(name, "again.npy", *["--batch-axis=none"] * (suffix == "fits"))
    assert np.array_equal(np.load(again), expected(expected(VOLUME)))


def test_a_stack_as_slices_within_a_budget(capsys):
    f, numbers = levels(30, 48, 48, dtype="u2"), [*range(1, 15), *range(16, 32)]
    write_slices(f, numbers)
    denoised("slices/s*.tif", "out", "--stack", "--memory", "1", "MB")
    assert "gap between s14.tif and s16.tif" in capsys.readouterr().err
    u = np.array([tifffile.imread(f"out/s{n}.tif") for n in numbers])
    assert rms(1.0 * u - expected(f)) < 0.4 and Image.open("out/s9.tif").tag_v2[270] == "slice 9"
    tifffile.imwrite("slices/s15.tif", f[0, :9])
    denoised("slices", "other", "--stack", status=1)
    assert "s15.tif is uint16 of shape (9, 48)" in capsys.readouterr().err


def test_jpeg_and_png_keep_their_text():
    image, words = Image.fromarray(levels(16, 24, 3)), PngImagePlugin.PngInfo()
    image.save("a.jpg", xmp=b"<x:xmpmeta/>", comment="mine", extra=b"\xff\xed\x00\x06IPTC")
    with Image.open("a.jpg") as old, Image.open(denoised("a.jpg", "b.jpg")) as new:
        assert new.applist == old.applist and not np.array_equal(new, old)
    with Image.open(denoised("a.jpg", "b.png")) as new:
        assert new.info["Comment"] == "mine" and new.info["XML:com.adobe.xmp"] == "<x:xmpmeta/>"
    words.add_itxt("Title", "größe"), words.add(b"prVt", b"private")
    image.convert("L").convert("P").save("a.png", pnginfo=words)
    with Image.open(denoised("a.png", "c.png")) as new:
        assert (
            new.mode == "L"
            and new.info["Title"] == "größe"
            and new.private_chunks == [(b"prVt", b"private")]
        )


def test_unknown_files_are_named(capsys):
    Path("in").mkdir()
    np.save("in/a.npy", VOLUME)
    (
        Path("in/b.gif").write_bytes(b"GIF89a" * 9),
        Path("in/site.map").write_text("a map of a web site"),
    )
    assert (
        main(["denoise", "in/a.npy", "in/b.gif", "-o", "out"])
        == main(["denoise", "in", "-o", "again"])
        == 0
    )
    printed = capsys.readouterr().err
    assert "b.gif is skipped" in printed and "site.map is skipped" in printed
    denoised("in/b.gif", "b.png", status=1)
    assert "unsupported" in capsys.readouterr().err


def test_a_missing_library_names_the_extra(monkeypatch, capsys):
    fits.writeto("a.fits", VOLUME)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    denoised("a.fits", "b.fits", status=1)
    assert "gpu_tvden[formats]" in capsys.readouterr().err


def test_flags_as_people_type_them(capsys):
    assert [size(text) for text in ("8GiB", "8 GB", "500k", "2e6")] == [2**33, 8e9, 5e5, 2e6]
    for flags, message in (["--memory", "8"], "give a unit"), (["-w", "0,1"], "comma"):
        with pytest.raises(SystemExit, match="2"):
            main(["denoise", "a.npy", "-o", "b.npy", *flags])
        assert message in capsys.readouterr().err
    with mrcfile.new("a.mrc", VOLUME) as mrc:
        mrc.voxel_size = 2, 2, 6
    denoised("a.mrc", "b.mrc", "--spacing", "6,2,2")
    assert "pass 3,1,1" in capsys.readouterr().err


def sound_files():
    f = levels(4, 40, 50)
    Image.fromarray(f[0]).save("a.png"), Image.fromarray(f[0]).save("a.jpg"), np.save("a.npy", f)
    tifffile.imwrite(
        "a.tif", f, compression="lzw", tile=(16, 16), photometric="minisblack", metadata=None
    )
    tifffile.imwrite("a.ome.tif", f, photometric="minisblack", metadata={"axes": "ZYX"})
    mrcfile.write("a.mrc", np.int16(f)), fits.writeto("a.fits", f)
    nibabel.Nifti1Image(f, np.eye(4)).to_filename("a.nii")
    Path("a.nii.gz").write_bytes(gzip.compress(Path("a.nii").read_bytes()))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=f, compression="gzip")
    return {path.name: path.read_bytes() for path in Path().glob("a.*")}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_damaged_files_fail_quickly_and_by_name():
    rng, files = np.random.default_rng(0), sound_files()
    Path("in").mkdir()
    for name, data in files.items():
        Path("in", name).write_bytes(data)
        for share in 2, 30, 60:
            Path("in", f"cut{share}-{name}").write_bytes(data[: len(data) * share // 100])
        for number in range(25):
            spoilt = np.frombuffer(data, np.uint8).copy()
            spoilt[rng.integers(4, 500, 4)] = rng.choice([0, 0x7F, 0xFF, 0x39], 4)
            Path("in", f"spoilt{number}-{name}").write_bytes(spoilt.tobytes())
    cap = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))"
    words = [
        "denoise",
        *map(str, Path("in").iterdir()),
        "-o",
        "out",
        "-w",
        "20",
        "--max-iter=200",
        "--threads=1",
    ]
    program = f"{cap}; from gpu_tvden.cli import main; raise SystemExit(main({words}))"
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=120, check=False
    )
    assert run.returncode == 1 and "Traceback" not in run.stderr, run.stderr[-2000:]
    written = set(os.listdir("out"))
    assert set(files) <= written and not any(name.startswith((".", "cut")) for name in written)
    assert all(f"{name}: " in run.stderr for name in set(os.listdir("in")) - written)


def test_another_format_gets_the_voxel_size_and_the_same_bytes_each_time(capsys):
    with mrcfile.new("a.mrc", VOLUME) as mrc:
        mrc.voxel_size = 20, 20, 60
    first, second = (Path(denoised("a.mrc", name)).read_bytes() for name in ("b.tif", "c.tif"))
    pixels = ome_types.from_tiff("b.tif").images[0].pixels
    assert first == second and pixels.physical_size_z == pytest.approx(0.006)
    assert nibabel.load(denoised("b.tif", "d.nii")).header.get_zooms()[2] == pytest.approx(6e-6)
    tifffile.imwrite("e.tif", VOLUME[0], photometric="miniswhite")
    denoised("e.tif", "e.mrc")
    assert "does not carry the min-is-white colours" in capsys.readouterr().err
