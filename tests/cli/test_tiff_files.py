"""A denoised TIFF stands in for its original, as Pillow, GDAL and ome-types read it."""

import warnings
from pathlib import Path

import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
from command import denoised, expected, levels
from PIL import Image, ImageOps
from rasterio.enums import Resampling
from support import rms

import gpu_tvden as tv
from gpu_tvden.cli import main

RAMP = np.arange(256, dtype="u2") * 257
GREYS, REDS = np.stack([RAMP] * 3), np.stack([RAMP, 0 * RAMP, 0 * RAMP])
PLACES_OF_PIXELS = {273, 279, 324, 325}


def write(pixels, name="in.tif", **options):
    tifffile.imwrite(name, pixels, **{"metadata": None} | options)
    return name


def write_pages(*entries):
    with tifffile.TiffWriter("in.tif") as file:
        for pixels, options in entries:
            file.write(pixels, metadata=None, **options)
    return "in.tif"


def tags(name):
    with tifffile.TiffFile(name) as tif:
        pages = [page.aspage() for page in tif.pages]
        return [
            {t.code: repr(t.value) for t in p.tags if t.code not in PLACES_OF_PIXELS} for p in pages
        ]


def by_gdal(name):
    with warnings.catch_warnings(action="ignore"), rasterio.open(name) as file:
        return file.read()


def shown(name, mode="RGBA"):
    with Image.open(name) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert(mode))


@pytest.mark.parametrize("seed", range(60))
def test_any_layout_gets_new_pixels_and_keeps_every_tag(seed):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    dtype, samples = any_of("u1", "u2", "i2", "u4", "f4", "f8"), any_of(1, 1, 3, 5)
    options = {
        "byteorder": any_of("<", ">"),
        "bigtiff": any_of(False, True),
        "compression": any_of(None, None, "lzw", "zlib", "packbits", "zstd"),
        "photometric": "rgb" if samples == 3 else "minisblack",
        "planarconfig": any_of("contig", "separate") if samples > 1 else None,
        "description": any_of("a <b> & c", "0.1 µm".encode()),
        "extratags": [
            (34682, "s", 0, "[Scan]\r\nPixelWidth=3e-009\r\n"),
            (65000 + seed, "d", 3, rng.random(3)),
            (700, "B", 12, b"<x:xmpmeta/>"),
        ],
    } | any_of({"rowsperstrip": 7}, {"tile": (16, 32)}, {})
    if options["compression"] in ("lzw", "zlib"):
        options["predictor"] = any_of(False, True)
    f = levels(samples, 21, 37, dtype=dtype, seed=seed)
    write(
        f[0] if samples == 1 else np.moveaxis(f, 0, -1 * (options["planarconfig"] == "contig")),
        **options,
    )
    assert (
        Path(denoised("in.tif", "same.tif", "-w", "0")).read_bytes() == Path("in.tif").read_bytes()
    )
    assert tags(denoised("in.tif", "out.tif")) == tags("in.tif")
    assert np.array_equal(by_gdal("out.tif"), expected(f, channel_axis=0))


def test_exif_keeps_its_offsets_when_the_pixels_grow():
    taken = {0x9003: "2020:01:02 03:04:05"}
    Image.fromarray(levels(20, 30, 3)).quantize(16).save("in.tif", tiffinfo={0x8769: taken})
    with Image.open(denoised("in.tif", "out.tif")) as image:
        assert image.getexif().get_ifd(0x8769) == taken
        assert np.array_equal(image, expected(shown("in.tif", "RGB"), channel_axis=-1))


@pytest.mark.parametrize("bits", [2, 4, 10, 12, 14])
def test_odd_depths_keep_their_brightness(bits):
    top = 2**bits - 1
    f = np.rint(levels(20, 31) * (top / 220)).astype("u1" if bits < 8 else "u2")
    with warnings.catch_warnings(action="ignore"):
        settings = {"width": 31, "height": 20, "count": 1, "dtype": f.dtype, "nbits": bits}
        with rasterio.open("in.tif", "w", "GTiff", **settings) as file:
            file.write(f, 1)
    weight, wanted = ("-w", str(top / 4)), expected(f, top / 4)
    assert np.array_equal(by_gdal(denoised("in.tif", "out.tif", *weight))[0], wanted)
    assert tags("out.tif") == tags("in.tif")
    png = by_gdal(denoised("in.tif", "out.png", *weight))[0]
    assert abs(png / np.iinfo(png.dtype).max - wanted / top).max() < 0.003


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_palettes(suffix):
    f = levels(20, 30)
    with Image.open(
        denoised(write(255 - f, photometric="palette", colormap=GREYS[:, ::-1]), f"out.{suffix}")
    ) as out:
        assert out.mode == "L" and np.array_equal(out, expected(f))
    alpha = levels(20, 30, seed=1)
    write(
        np.dstack([f, alpha]),
        photometric="minisblack",
        extrasamples=[2],
        extratags=[(320, "H", 768, REDS.ravel())],
    )
    with tifffile.TiffFile("in.tif", mode="r+b") as file:
        file.pages[0].tags[262].overwrite(3)
    red = expected(np.dstack([f, 0 * f, 0 * f]), channel_axis=-1)
    assert np.array_equal(shown(denoised("in.tif", f"out.{suffix}")), np.dstack([red, alpha]))


@pytest.mark.parametrize(
    ("samples", "options", "suffix", "fits"),
    [
        ((), {"photometric": "miniswhite"}, "png", True),
        ((), {"extratags": [(274, "H", 1, 6)], "compression": "lzw"}, "png", True),
        ((3,), {"photometric": "rgb", "extratags": [(274, "H", 1, 7)]}, "jpg", True),
        ((3,), {"photometric": "rgb", "compression": "jpeg"}, "png", True),
        ((3,), {"photometric": "rgb", "compression": "jpeg"}, "tif", True),
        ((4,), {"photometric": "separated"}, "jpg", True),
        ((4,), {"photometric": "separated"}, "png", False),
        ((3,), {"photometric": "cielab"}, "png", False),
        ((3,), {"photometric": "ycbcr", "subsampling": (1, 1)}, "jpg", False),
    ],
)
def test_it_looks_the_same_or_is_refused(samples, options, suffix, fits, capsys):
    f = np.uint8(
        np.multiply.outer(
            np.add.outer(np.arange(32) * 5, np.arange(48)),
            np.linspace(1, 0.2, *samples) if samples else 1,
        )
    )
    denoised(write(f, **options), f"out.{suffix}", "-w", "3", status=int(not fits))
    if fits:
        assert rms(1.0 * shown(f"out.{suffix}") - shown("in.tif")) < 3
    else:
        assert "cannot hold" in capsys.readouterr().err


def test_lab_is_signed():
    f = np.int8(levels(20, 30, 3) // 4 - 30)
    f[..., 0] += 60
    u = tifffile.imread(denoised(write(f.view("u1"), photometric="cielab"), "out.tif"))
    assert abs(u.view("i1") - tv.denoise(f, 20.0, channel_axis=-1)).max() < 0.51


def test_a_mosaics_colours_are_kept_apart():
    f = np.tile(np.uint16([[1000, 2000], [2000, 1200]]), (11, 16))[:21, :31] + levels(21, 31)
    write(f, photometric="cfa", extratags=[(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))])
    u = tifffile.imread(denoised("in.tif", "out.tif"))
    assert np.array_equal(u[::2, ::2], expected(f[::2, ::2])) and tags("out.tif") == tags("in.tif")
    assert rms(1.0 * u[1::2, 1::2] - expected(f[1::2, 1::2])) < 3
    denoised("in.tif", "out.png", status=1)


@pytest.mark.parametrize("model", ["tv", "diffusion"])
@pytest.mark.parametrize(("dtype", "marker"), [("f4", -9999), ("f4", np.nan), ("u2", 65535)])
def test_no_data_does_not_bleed_and_the_map_position_stays(dtype, marker, model):
    f = levels(40, 48, dtype=dtype)
    f[:, :9] = marker
    place = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open(
        "in.tif", "w", "GTiff", 48, 40, 1, dtype=f.dtype, nodata=marker, compress="lzw", **place
    ) as file:
        file.write(f, 1)
        file.build_overviews([2], Resampling.nearest)
    with (
        rasterio.open("in.tif") as old,
        rasterio.open(denoised("in.tif", "out.tif", "--model", model)) as new,
    ):
        assert (new.crs, new.transform, new.overviews(1)) == (old.crs, old.transform, [2])
        u, small = new.read(1), new.read(1, out_shape=(20, 24))
    assert (
        np.array_equal(u[:, :9], f[:, :9], equal_nan=True)
        and 20 <= u[:, 9:].min() < u[:, 9:].max() <= 220
    )
    assert model != "tv" or rms(u[:, 9:] - 1.0 * expected(f[:, 9:])) < 2
    assert abs(small[:, 5:] - u[:, 10:].reshape(20, 2, 19, 2).mean(axis=(1, 3))).max() <= 0.5


def test_masks_thumbnails_and_unlike_images():
    f, thumbnail, other = levels(20, 30, 3), levels(8, 8), levels(9, 11, dtype="u2")
    mask = np.arange(30) + np.zeros((20, 1)) > 7
    pages = (
        (f, {}),
        (mask, {"subfiletype": 4, "photometric": "mask"}),
        (thumbnail, {"subfiletype": 1}),
        (other, {"compression": "lzw"}),
    )
    with tifffile.TiffFile(denoised(write_pages(*pages), "out.tif", "--report", "r.jsonl")) as tif:
        u, *rest = (page.asarray() for page in tif.pages)
    wanted = expected(
        np.where(mask[..., None], np.float32(f), np.nan), channel_axis=-1, missing="keep"
    )
    assert np.array_equal(u, np.where(mask[..., None], np.rint(wanted), f))
    assert all(map(np.array_equal, rest, (mask, thumbnail, expected(other))))
    assert '"weight": [20.0, 20.0]' in Path("r.jsonl").read_text()
    denoised("in.tif", "out.npy", status=1)


@pytest.mark.parametrize("description", ["state.acq.frames=8", "ImageJ=1.48v\n", None])
def test_every_page_is_denoised_once(description):
    f = levels(8, 12, 13)
    write_pages(
        *(
            (
                page,
                {
                    "description": description,
                    "compression": "lzw" if i == 7 and not description else None,
                },
            )
            for i, page in enumerate(f)
        )
    )
    with Image.open(denoised("in.tif", "out.tif")) as image:
        for index, wanted in enumerate(expected(f, batch_axis=0)):
            image.seek(index)
            assert np.array_equal(image, wanted)


def test_imagej_keeps_its_tables_and_its_channels_stay_grey():
    f, extras = (
        levels(2, 12, 13),
        {"LUTs": [np.uint8(REDS >> 8)] * 2, "Ranges": (1.0, 9.0, 2.0, 8.0), "Labels": ["a", "b"]},
    )
    tifffile.imwrite(
        "in.tif",
        f,
        imagej=True,
        colormap=REDS,
        metadata={"axes": "CYX", "mode": "composite", **extras},
    )
    assert np.array_equal(tifffile.imread(denoised("in.tif", "out.tif")), expected(f, batch_axis=0))
    assert tags("out.tif") == tags("in.tif")
    rgb = levels(12, 13, 3, dtype="u2")
    denoised(write(rgb, photometric="rgb", description="ImageJ=1.53f\n"), "out.tif")
    assert np.array_equal(tifffile.imread("out.tif"), expected(rgb, channel_axis=-1))


def test_a_stack_with_only_its_first_page():
    f = levels(5, 12, 13)
    tifffile.imwrite("in.tif", f, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    assert np.array_equal(tifffile.imread(denoised("in.tif", "out.tif")), expected(f))


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        (
            {
                "ome": True,
                "metadata": {
                    "PhysicalSizeX": 1000,
                    "PhysicalSizeXUnit": "Å",
                    "PhysicalSizeY": 0.1,
                    "PhysicalSizeZ": 200,
                    "PhysicalSizeZUnit": "nm",
                },
            },
            (2, 1, 1),
        ),
        (
            {
                "imagej": True,
                "resolution": (0.01, 0.01),
                "metadata": {"unit": "nm", "zunit": "\\u00B5m", "spacing": 0.2},
            },
            (2, 1, 1),
        ),
        (
            {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "cubit", "spacing": 1}},
            (2, 1, 1),
        ),
        (
            {
                "imagej": True,
                "resolution": (2, 2),
                "metadata": {"unit": "nm", "zunit": "cubit", "spacing": 1},
            },
            None,
        ),
    ],
)
def test_voxel_sizes_are_read_in_their_own_units(options, spacing, capsys):
    f = levels(5, 12, 13, dtype="f4")
    write(f, **options | {"metadata": options["metadata"] | {"axes": "ZYX"}})
    assert rms(tifffile.imread(denoised("in.tif", "out.tif")) - expected(f, spacing=spacing)) < 1e-3
    assert ("'cubit' is unknown" in capsys.readouterr().err) == (spacing is None)


def test_ome_with_several_positions_and_a_pyramid():
    first, second = levels(3, 16, 20), levels(2, 9, 11, seed=1)
    with tifffile.TiffWriter("in.ome.tif") as file:
        options = {"photometric": "minisblack", "compression": "zlib"}
        file.write(first, subifds=1, metadata={"axes": "ZYX", "Name": "<one> & µ"}, **options)
        file.write(first[:, ::2, ::2], subfiletype=1, **options)
        file.write(second, metadata={"axes": "CYX"}, **options)
    assert ome_types.from_tiff(denoised("in.ome.tif", "out.ome.tif")) == ome_types.from_tiff(
        "in.ome.tif"
    )
    with tifffile.TiffFile("out.ome.tif") as tif:
        u, small, v = (x.asarray() for x in (*tif.series[0].levels, tif.series[1]))
    assert np.array_equal(u, expected(first)) and np.array_equal(v, expected(second, batch_axis=0))
    assert abs(small - u.reshape(3, 8, 2, 10, 2).mean(axis=(2, 4))).max() <= 0.5


def write_set(f, names):
    Path("set").mkdir()
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    sizes = f'SizeX="13" SizeY="12" SizeZ="{len(f)}" SizeC="1" SizeT="1"'
    whole = '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" '
    whole += f"{sizes}>{planes}</Pixels></Image>"
    for z, name in enumerate(names):
        body = f'<BinaryOnly MetadataFile="{names[0]}" UUID="urn:uuid:0"/>' if z else whole
        write(f[z], f"set/{name}", description=f'{start} UUID="urn:uuid:{z}">{body}</OME>')


def test_an_ome_set_is_one_volume():
    f, names = levels(3, 12, 13), [f"z{z}.ome.tif" for z in range(3)]
    write_set(f, names)
    denoised("set", "out")
    assert np.array_equal([shown(f"out/{name}", "L") for name in names], expected(f))
    Path("out", names[1]).unlink()
    assert main(["denoise", "set", "-o", "out", "-w", "20", "--resume"]) == 0
    assert np.array_equal(tifffile.imread(f"out/{names[0]}"), expected(f))


def test_a_name_inside_a_file_leads_nowhere_else(capsys):
    f = levels(2, 12, 13)
    write_set(f, ["a.ome.tif", "../b.ome.tif"])
    before = Path("b.ome.tif").read_bytes()
    assert np.array_equal(shown(denoised("set", "deep/out") + "/a.ome.tif", "L"), expected(f[0]))
    assert "not beside it" in capsys.readouterr().err and Path("b.ome.tif").read_bytes() == before
    assert [path.name for path in Path("deep").rglob("*")] == ["out", "a.ome.tif"]


def test_what_another_format_cannot_carry_is_named(capsys):
    denoised(write(levels(12, 13), extratags=[(33550, "d", 3, (30, 30, 0))]), "out.png")
    assert "PNG does not carry the tag ModelPixelScaleTag" in capsys.readouterr().err
