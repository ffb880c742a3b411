"""Microscopes' files, and the commands that take a PSF."""

import json
import struct
import sys
from pathlib import Path
from types import SimpleNamespace

import nd2
import numpy as np
import ome_types
import pytest
import tifffile
from command import expected, levels
from pylibCZIrw import czi
from scipy import ndimage

import gpu_tvden as tv
from gpu_tvden import io
from gpu_tvden.cli import main
from gpu_tvden.io.document import Place
from gpu_tvden.io.limits import Limits
from gpu_tvden.operators.psf_fitting import resampled

#: (scene, channel, z, y, x)
SCENES = levels(2 * 2 * 5, 20, 24, dtype=np.uint16).reshape(2, 2, 5, 20, 24)
VOXEL = 0.3, 0.1, 0.1
GAUSSIANS = [tv.gaussian_psf((0.5, 1, 1)), tv.gaussian_psf((0.5, 1.1, 1.1))]


def write_czi(name):
    with czi.create_czi(name) as file:
        for scene, channel, z in np.ndindex(SCENES.shape[:3]):
            plane = SCENES[scene, channel, z, ..., None]
            file.write(plane, (100 * scene, 0), {"C": channel, "Z": z}, scene=scene)
        sizes = {f"scale_{axis}": size * 1e-6 for axis, size in zip("zyx", VOXEL, strict=True)}
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **sizes)
    return name


def write_lif(name):
    """Version 2: a block of XML, and then a block of pixels for each image."""
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="{at}" '
        'BitInc="0"/>'
        for at in (0, SCENES.strides[1])
    )
    axes = "".join(
        f'<DimensionDescription DimID="{i}" NumberOfElements="{SCENES.shape[-i]}" Origin="0" '
        f'Unit="m" Length="{(SCENES.shape[-i] - 1) * VOXEL[-i] * 1e-6}" BitInc="0" '
        f'BytesInc="{SCENES.strides[-i]}"/>'
        for i in (1, 2, 3)
    )
    hardware = (
        '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition PinholeAiry="0.9" '
        'NumericalAperture="1.3" RefractionIndex="1.46"><Spectro>'
        '<MultiBand Channel="1" LeftWorld="440" RightWorld="480"/>'
        '<MultiBand Channel="3" LeftWorld="500" RightWorld="700"/></Spectro><DetectorList>'
        '<Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>'
        '<Detector Channel="3" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition>'
        "</Attachment>"
    )
    images = "".join(
        f'<Element Name="Zelle &#181;{i}"><Data><Image><ImageDescription><Channels>{channels}'
        f"</Channels><Dimensions>{axes}</Dimensions></ImageDescription>{hardware}</Image></Data>"
        f'<Memory Size="{SCENES[i].nbytes}" MemoryBlockID="MemBlock_{i}"/><Children/></Element>'
        for i in range(2)
    )
    xml = (
        f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{images}</Children>'
        "</Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for i, pixels in enumerate(SCENES):
        content += struct.pack("<IIBQBI", 0x70, 34, 0x2A, pixels.nbytes, 0x2A, 10)
        content += f"MemBlock_{i}".encode("utf-16-le") + pixels.tobytes()
    Path(name).write_bytes(content)
    return name


class Nd2StandIn:
    """No library writes ND2, so this stands in for an open file of two stage positions."""

    sizes, dtype = dict(zip("PZCYX", (2, 5, 2, 20, 24), strict=True)), SCENES.dtype
    attributes = SimpleNamespace(sequenceCount=10)

    def __init__(self, path):
        lens = nd2.structures.Microscope(40.0, "", 0.95, 1.0, 1.0, None, None, ["camera"])
        volume = SimpleNamespace(axesCalibrated=(True, True, True))
        channels = (
            nd2.structures.ChannelMeta(name, 0, None, emission, None)
            for name, emission in [("DAPI", 460.0), ("GFP", 525.0)]
        )
        entries = [SimpleNamespace(channel=x, microscope=lens, volume=volume) for x in channels]
        self.metadata = SimpleNamespace(channels=entries)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def voxel_size(self):
        return VOXEL[::-1]

    def read_frame(self, index):
        return SCENES[index // 5, :, index % 5]


@pytest.fixture(params=["czi", "lif", "nd2"])
def vendor_file(request, monkeypatch):
    if request.param != "nd2":
        return {"czi": write_czi, "lif": write_lif}[request.param](f"in.{request.param}")
    monkeypatch.setattr(nd2, "ND2File", Nd2StandIn)
    Path("in.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(100))
    return "in.nd2"


def series_of(name):
    with tifffile.TiffFile(name) as tif:
        return [(each.axes, each.asarray()) for each in tif.series]


@pytest.mark.parametrize("resident", [1e9, 1e3])
def test_each_scene_becomes_an_image_of_a_valid_ome_tiff(vendor_file, resident, monkeypatch):
    monkeypatch.setattr("gpu_tvden.cli.restore._RESIDENT_BYTES", resident)
    pixels = io.read(Place(Path(vendor_file)), Limits(2000, resident, Path())).pictures[0].pixels
    assert isinstance(pixels, np.memmap) == (resident < SCENES.nbytes)
    assert main(["denoise", vendor_file, "-o", "out/", "-w", "20"]) == 0
    for (axes, pixels), scene in zip(series_of("out/in.ome.tif"), SCENES, strict=True):
        wanted = expected(scene, batch_axis=0, spacing=(3, 1, 1))
        assert axes == "CZYX" and np.abs(pixels - np.float32(wanted)).max() <= 1
    image = ome_types.from_tiff("out/in.ome.tif", validate=True).images[1]
    assert (image.pixels.physical_size_z, image.pixels.physical_size_x) == pytest.approx((0.3, 0.1))
    if vendor_file != "in.lif":
        assert [channel.name for channel in image.pixels.channels] == ["DAPI", "GFP"]
    if vendor_file != "in.czi":
        assert [channel.emission_wavelength for channel in image.pixels.channels] == [460, 525]


@pytest.mark.filterwarnings("ignore:the psf is too wide")
def test_the_files_optics_give_each_stain_its_psf_and_survive_in_ome(capsys):
    assert main(["denoise", write_lif("in.lif"), "-o", "copy.ome.tif", "-w", "0"]) == 0
    for source in "in.lif", "copy.ome.tif":
        flags = "--overwrite", "--background", "5,10", "--report", "r.jsonl"
        assert main(["deconvolve", source, "-o", "out.tif", *flags]) == 0
        assert "confocal with a pinhole of 0.9 AU" in capsys.readouterr().err
        assert json.loads(Path("r.jsonl").read_text())["weight"] == [[1, 1], [1, 1]]
        for stain, (wavelength, background) in enumerate([(0.46, 5), (0.525, 10)]):
            optics = {"aperture": 1.3, "refractive_index": 1.46, "pinhole": 0.9}
            psf = tv.microscope_psf(**optics, wavelength=wavelength, spacing=VOXEL)
            wanted = tv.deconvolve(SCENES[1, stain], psf, spacing=VOXEL, background=background)
            np.testing.assert_allclose(series_of("out.tif")[1][1][stain], wanted, atol=0.6)


def test_missing_optics_are_named_and_flags_supply_them(capsys):
    words = ["deconvolve", write_czi("in.czi"), "-o", "out.tif", "--aperture", "0.9"]
    assert main(words) == 1
    assert "pass --refractive-index, --wavelength, or --psf" in capsys.readouterr().err
    assert main([*words, "--refractive-index", "1", "--wavelength", "1,2,3"]) == 1
    assert "--wavelength is for 3 stains, but it has 2" in capsys.readouterr().err
    assert (
        main([*words, "--refractive-index", "1", "--wavelength", "460,520", "--pinhole", "1"]) == 0
    )
    assert main([*words, "--psf", "gaussian:1", "--overwrite"]) == 2


def save(name, array, axes, step=0.3):
    metadata = {"axes": axes, "spacing": step, "unit": "um"}
    tifffile.imwrite(name, array, imagej=True, resolution=(10, 10), metadata=metadata)
    return name


@pytest.mark.parametrize("weight", ["1", "shared"])
def test_deblur_takes_a_psf_for_each_stain_and_fits_it_to_the_voxels(weight, capsys):
    stains = np.float32([*map(ndimage.convolve, np.float32(SCENES[0]), GAUSSIANS)])
    stains = np.float32(np.random.default_rng(0).poisson(stains))
    save("in.tif", stains.swapaxes(0, 1), "ZCYX")
    save("psf.tif", np.float32(np.stack(GAUSSIANS, 1)), "ZCYX", step=0.2)
    assert main(["deblur", "in.tif", "-o", "out.tif", "--psf", "psf.tif", "-w", weight]) == 0
    assert "0.2 x 0.1 x 0.1 um, to the image's, 0.3 x" in capsys.readouterr().err
    result = tifffile.imread("out.tif")[:, 1]
    psf = resampled(np.float64(np.float32(GAUSSIANS[1])), (0.2, 0.1, 0.1), VOXEL)
    wanted = tv.deblur(stains[1], psf, 1 if weight == "1" else weight, spacing=(3, 1, 1))
    np.testing.assert_allclose(result, wanted, atol=0.1)


def test_peaks_that_outgrow_the_integers_are_not_clipped(capsys):
    spots = ndimage.gaussian_filter(2500.0 * (np.indices((48, 48)) % 16 == 8).all(axis=0), 1.5)
    counts = np.uint8(np.random.default_rng(0).poisson(spots + 3))
    save("in.tif", counts, "YX")
    assert main(["deconvolve", "in.tif", "-o", "out.tif", "--psf", "gaussian:1.5"]) == 0
    assert "written in floats" in capsys.readouterr().err
    np.testing.assert_allclose(
        tifffile.imread("out.tif"), tv.deconvolve(counts, tv.gaussian_psf(1.5)), atol=1e-3
    )
    assert main(["deconvolve", "in.tif", "-o", "out.png", "--psf", "gaussian:1.5"]) == 0
    assert "are clipped" in capsys.readouterr().err


@pytest.mark.parametrize("write", [write_czi, write_lif])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_truncated_file_is_refused(write, share, capsys):
    path = Path(write("in." + write.__name__[-3:]))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert main(["denoise", str(path), "-o", "out.tif"]) == 1
    assert "it cannot be read" in capsys.readouterr().err and not Path("out.tif").exists()


def test_a_header_that_claims_too_much_is_refused(capsys):
    path = Path(write_lif("in.lif"))
    old, new = (text.encode("utf-16-le") for text in ('"20" Origin="0"', '"200000000"    '))
    path.write_bytes(path.read_bytes().replace(old, new))
    assert main(["denoise", "in.lif", "-o", "out.tif"]) == 1
    assert not Path("out.tif").exists() and "in.lif: it" in capsys.readouterr().err


def test_they_are_not_written_and_a_missing_reader_is_named(monkeypatch, capsys):
    assert main(["denoise", write_lif("in.lif"), "-o", "out.lif"]) == 2
    assert main(["denoise", "in.lif", "-o", "out.npy"]) == 1
    assert "2 separate images; write it as .ome.tif" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "liffile", None)
    assert main(["denoise", "in.lif", "-o", "out.tif"]) == 1
    assert "gpu_tvden[microscope]" in capsys.readouterr().err
