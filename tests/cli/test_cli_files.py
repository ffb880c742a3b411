"""Each file format goes in and comes out in the same form."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from command import expected
from PIL import Image, ImageCms, ImageOps
from support import noisy, rms

from gpu_tvden.cli import main


def levels(*shape, dtype=np.uint8):
    return np.rint(noisy(*shape).clip(0, 1) * np.iinfo(dtype).max).astype(dtype)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(source, *flags, suffix=None, status=0):
        target = tmp_path / f"out.{suffix or source.rpartition('.')[2]}"
        assert main(["denoise", source, "-o", str(target), "-w", "20", *flags]) == status
        assert target.exists() == (status == 0)
        return target

    return run


def expected_where_visible(f, alpha, channel_axis=-1):
    """The colour under an alpha of 0 is missing, and comes out as it went in."""
    is_hidden = (alpha == 0).any(channel_axis, keepdims=True)
    holed = np.where(is_hidden, np.nan, np.float32(f))
    u = expected(holed, channel_axis=channel_axis, missing="keep")
    return np.where(is_hidden, f, np.rint(u)).astype(f.dtype)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
def test_png_keeps_its_depth_and_alpha(run, dtype, channels):
    f = levels(12, 13, *channels, dtype=dtype)
    imagecodecs.imwrite("in.png", f)
    u, wanted = imagecodecs.imread(run("in.png")), f.copy()
    if channels:
        colours = 3 if channels[0] > 2 else 1
        wanted[..., :colours] = expected_where_visible(f[..., :colours], f[..., colours:])
    assert u.dtype == dtype and np.array_equal(u, wanted if channels else expected(f))


@pytest.mark.parametrize("kind", ["palette", "transparent palette", "1 bit"])
def test_png_palettes_are_expanded(run, kind):
    image = Image.fromarray(levels(12, 13, 3))
    image = image.convert("1") if kind == "1 bit" else image.quantize(16)
    image.save("in.png", **{"transparency": 3} if "transparent" in kind else {})
    with Image.open("in.png") as saved:
        f = np.asarray(saved.convert("L" if kind == "1 bit" else "RGBA"))
    u = imagecodecs.imread(run("in.png"))
    if kind == "1 bit":
        assert np.array_equal(u, expected(f))
    else:
        assert np.array_equal(u[..., :3], expected_where_visible(f[..., :3], f[..., 3:]))
        assert kind == "palette" or np.array_equal(u[..., 3], f[..., 3])


def test_overshoot_is_clipped_and_not_wrapped(run):
    imagecodecs.imwrite("in.png", np.tile(np.uint8([0] * 6 + [255] * 6), (8, 1)))
    assert main(["deblur", "in.png", "-o", "out.png", "--psf", "gaussian:1", "-w", "1"]) == 0
    u = imagecodecs.imread("out.png")
    assert (u[:, 5] == 0).all() and (u[:, 6] == 255).all()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_jpeg_looks_the_same_way_up_in_the_same_colours(run, orientation, suffix):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x0112], exif[0x010F] = orientation, "maker"
    f = np.uint8(np.add.outer(np.arange(16) * 9, np.arange(24) * 4)[..., None] * [1, 0.5, 0.2])
    Image.fromarray(f).save("in.JPEG", exif=exif, icc_profile=profile, dpi=(300, 300))
    with (
        Image.open("in.JPEG") as before,
        Image.open(run("in.JPEG", "-w", "1", suffix=suffix)) as after,
    ):
        assert after.info["icc_profile"] == profile and round(after.info["dpi"][0]) == 300
        assert suffix == "tif" or after.getexif()[0x010F] == "maker"
        shown = [np.asarray(ImageOps.exif_transpose(image), float) for image in (before, after)]
    assert rms(shown[0] - shown[1]) < 2


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {}),
        ("f2", {}),
        ("i2", {"byteorder": ">"}),
        ("u2", {"compression": "lzw"}),
        ("f8", {"compression": "zlib", "tile": (16, 16)}),
        ("i4", {"bigtiff": True}),
        ("u1", {"compression": "packbits", "metadata": None, "description": "scan 7"}),
    ],
)
def test_tiff_keeps_its_type_and_resolution(run, dtype, options):
    f = (levels(20, 37) - (100.0 if dtype[0] != "u" else 0)).astype(dtype)
    tifffile.imwrite("in.TIF", f, resolution=(72.5, 72.5), resolutionunit="centimeter", **options)
    with tifffile.TiffFile(run("in.TIF")) as tif:
        page, u = tif.pages[0], tif.asarray()
        assert page.resolution == (72.5, 72.5) and page.resolutionunit == 3
        assert options.get("description", "") in page.description
    assert u.dtype == f.dtype and np.array_equal(u, expected(f))


def test_tiff_planar_colour_alpha_and_palette(run):
    f = levels(4, 12, 13)
    tifffile.imwrite("in.tif", f, photometric="rgb", planarconfig="separate", extrasamples=[2])
    u = tifffile.imread(run("in.tif"))
    assert np.array_equal(u[:3], expected_where_visible(f[:3], f[3:], 0))
    assert np.array_equal(u[3], f[3])
    image = Image.fromarray(levels(12, 13, 3)).quantize(16)
    image.save("palette.tif")
    u = tifffile.imread(run("palette.tif", "--overwrite"))
    assert np.array_equal(u, expected(np.asarray(image.convert("RGB")), channel_axis=-1))


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_hyperstacks_keep_their_axes_and_voxels(run, flavour):
    f = levels(2, 5, 3, 8, 9, dtype=np.uint16)
    if flavour == "imagej":
        voxel, options = {"spacing": 1.5, "unit": "um"}, {"resolution": (2, 2)}
    else:
        voxel, options = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 1.5}, {}
        options["photometric"] = "minisblack"
    tifffile.imwrite("in.tif", f, metadata={"axes": "TZCYX", **voxel}, **{flavour: True}, **options)
    with tifffile.TiffFile(run("in.tif")) as tif:
        assert tif.series[0].axes == "TZCYX"
        assert np.array_equal(tif.asarray(), expected(f, batch_axis=(0, 2), spacing=(3, 1, 1)))
        if flavour == "imagej":
            assert voxel.items() <= tif.imagej_metadata.items() and tif.pages[0].resolution == (
                2,
                2,
            )
        else:
            assert 'PhysicalSizeZ="1.5"' in tif.ome_metadata
    u = tifffile.imread(run("in.tif", "--overwrite", "--batch-axis=0,1", "--channel-axis=2"))
    assert np.array_equal(u, expected(f, batch_axis=(0, 1), channel_axis=2))


@pytest.mark.parametrize("appended", [False, True])
def test_plain_pages_are_frames_unless_told_otherwise(run, appended):
    f = levels(5, 8, 9)
    for part in f if appended else [f]:
        tifffile.imwrite("in.tif", part, append=True)
    assert np.array_equal(tifffile.imread(run("in.tif")), expected(f, batch_axis=0))
    assert np.array_equal(
        tifffile.imread(run("in.tif", "--overwrite", "--batch-axis=none")), expected(f)
    )


def test_npy_of_any_layout(run, capsys):
    f = noisy(8, 9, 3) * 200
    np.save("in.npy", np.asfortranarray(f.astype(">f4")))
    assert np.array_equal(
        np.load(run("in.npy", "--channel-axis=-1")), expected(f.astype("f4"), channel_axis=-1)
    )
    run("in.npy", "--overwrite")
    assert "--channel-axis" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["in.npy", "in.tif", "deflate.tif"])
def test_a_file_larger_than_the_budget(run, name):
    f = levels(60, 40, 64, dtype=np.uint16)
    np.save("in.npy", f)
    tifffile.imwrite("in.tif", f)
    tifffile.imwrite("deflate.tif", f, compression="zlib")
    u = tifffile.imread(run(name, "--memory=500k", "--batch-axis=0", suffix="tif"))
    assert np.array_equal(u, expected(f, batch_axis=0))


def test_pickles_and_unfit_outputs_are_refused(run, capsys):
    np.save("pickle.npy", np.array([{}], object))
    np.save("float.npy", noisy(5, 6))
    np.save("nan.npy", np.where(np.eye(3, 4, 2), np.nan, 0))
    for name, suffix, message in [
        ("pickle.npy", "npy", "pickled"),
        ("float.npy", "png", "cannot hold float64"),
        ("nan.npy", "npy", "index (0, 2)"),
    ]:
        run(name, "--missing=raise", suffix=suffix, status=1)
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "a.npy", "a.tif", "pages.tif", "imagej.tif", "lzw.tif"]
)
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.8])
def test_truncated_files_are_refused(run, name, kept, tmp_path, capsys):
    f = levels(6, 40, 50)
    if name.endswith("tif"):
        options = {
            "pages": {"metadata": None},
            "imagej": {"imagej": True},
            "lzw": {"compression": "lzw"},
        }
        tifffile.imwrite(name, f, **options.get(name[:-4], {}))
    else:
        np.save(name, f) if name.endswith("npy") else Image.fromarray(f[0]).save(name)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(kept * len(data))])
    run(name, status=1)
    assert name in capsys.readouterr().err


def test_headers_that_claim_too_much(run, tmp_path, capsys):
    png = bytearray(imagecodecs.png_encode(levels(8, 8)))
    png[16:24] = struct.pack(">II", 90_000, 90_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "huge.png").write_bytes(png)
    tifffile.imwrite("huge.tif", levels(8, 8), compression="zlib", metadata=None)
    with tifffile.TiffFile("huge.tif", mode="r+") as tif:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            tif.pages[0].tags[tag].overwrite(60_000)
    for name in "huge.png", "huge.tif":
        run(name, status=1)
        assert (
            "2000 times the file's size; raise it with --max-expansion" in capsys.readouterr().err
        )
