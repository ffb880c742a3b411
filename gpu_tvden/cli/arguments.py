"""The command's flags."""

from __future__ import annotations

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence

from gpu_tvden import __version__

_UNIT, _FEWEST_BYTES = "(?:([kmgt])(i)?)?b?", 1024


def weight(text: str) -> float | str:
    if "," in text:
        raise argparse.ArgumentTypeError(f"{text} has a comma; write one number, such as 0.1")
    return text if text in ("auto", "shared", "ncp") else float(text)


def integers(text: str) -> tuple[int, ...]:
    return () if text == "none" else tuple(map(int, text.split(",")))


def axis_or_auto(text: str) -> int | str:
    return text if text == "auto" else int(text)


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def markers(text: str) -> tuple[float, ...]:
    """Integers stay integers, since a float cannot hold every one of 64 bits."""
    values = (int(x) if re.fullmatch(r"[+-]?\d+", x) else float(x) for x in text.split(","))
    return tuple(value for value in values if math.isfinite(value))  # the rest are always missing


def bounds(text: str) -> tuple[float | None, ...]:
    return tuple(None if end in ("", "none") else float(end) for end in text.split(","))


def size(text: str) -> float:
    found = re.fullmatch(rf"(.*?)\s*{_UNIT}", text.strip(), re.IGNORECASE)
    assert found
    number, prefix, is_binary = found.groups()
    power = "kmgt".find(prefix.lower()) + 1 if prefix else 0
    try:
        count = float(number) * (1024 if is_binary else 1000) ** power
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 500M or 8GiB") from None
    if 0 < count < _FEWEST_BYTES:
        raise argparse.ArgumentTypeError(f"{text} is only {count:g} bytes; give a unit, as in 8G")
    return count


def with_values_joined(words: Sequence[str]) -> list[str]:
    """``--memory 8 GB`` reaches us as three words, and argparse takes ``-1,-2`` for a flag."""
    joined: list[str] = []
    for word in words:
        follows_a_number = joined[-2:-1] == ["--memory"] and joined[-1][-1:].isdigit()
        is_unit = re.fullmatch(r"[kmgt]i?b?", word, re.IGNORECASE) and not os.path.exists(word)
        if follows_a_number and is_unit:
            joined[-1] += word
        elif joined[-1:] in (["--nodata"], ["--bounds"]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="files, folders or globs: PNG, JPEG, TIFF, NPY, MRC, NIfTI, FITS, "
        "HDF5 (file.h5:/path), netCDF, Zarr, CZI, ND2 or LIF",
    )
    add("-o", "--output", required=True, help="a file for one input, or else a folder")


def _add_holes(add: Callable[..., object]) -> None:
    add(
        "--missing",
        choices=("raise", "keep", "fill"),
        help="for NaN, infinite, no-data and masked values (default: keep)",
    )
    add(
        "--nodata",
        type=markers,
        default=(),
        metavar="VALUES",
        help="values in the file's units that mark holes, such as 0 or -1,-2, for any model",
    )


def _add_total_variation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-w",
        "--weight",
        type=weight,
        default="auto",
        help="larger is smoother; for TV it is in the file's units, such as 25 for 8 bits. "
        "'auto' (the default) and 'ncp' choose it for each image, and 'shared' once for each stain",
    )
    add("--noise-sigma", type=float, help="the level of white noise, if it is known")
    add("--anisotropic", action="store_true", help="TV with one norm per axis")
    add(
        "--spacing",
        type=numbers,
        metavar="Z,Y,X",
        help="the voxel size for TV, used as typed: at 0.1,0.1 a weight acts tenfold. "
        "The default is the file's, divided by its smallest side",
    )

    add = parser.add_argument_group("the data term of TV").add_argument
    _add_holes(add)
    add("--bounds", type=bounds, metavar="LOW,HIGH", help="limits on the result, such as 0,none")
    add(
        "--loss",
        choices=("squared", "absolute", "poisson"),
        help="absolute is for impulse noise, and poisson for counts (default: squared)",
    )
    add("--weight-map", metavar="FILE", help="an image or NPY file that multiplies the weight")


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("axes (default: from the file)").add_argument
    add("--stack", action="store_true", help="the inputs are the slices of one volume")
    add("--channel-axis", type=integers, metavar="AXIS", help="a colour axis, or 'none'")
    add("--batch-axis", type=integers, metavar="AXES", help="axes of separate images, or 'none'")

    add = parser.add_argument_group("solving").add_argument
    add(
        "--tol",
        type=float,
        help="default: 0.01 for TV denoising and free borders, 0.03 for deconvolve, or else 1e-4",
    )
    add("--max-iter", type=int)
    add("--backend", choices=("auto", "cuda", "cpu", "numpy"), default="auto")
    add("--threads", type=int, help="for the solver, and for decoding and encoding files")
    add("--memory", type=size, metavar="BYTES", help="the working memory, such as 500M or 8GiB")
    add("--devices", type=integers, metavar="0,1", help="the GPUs to use")

    files = parser.add_argument_group("files")
    existing = files.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    existing.add_argument("--resume", action="store_true", help="skip outputs that are done")
    add = files.add_argument
    add("--report", metavar="FILE", help="write one line of JSON for each file")
    add(
        "--max-expansion",
        type=float,
        default=2000,
        metavar="RATIO",
        help="refuse a file that decodes to more than this many times its size (default: 2000)",
    )
    add("-q", "--quiet", action="store_true", help="print only problems")


def _add_deconvolution(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-w",
        "--weight",
        type=weight,
        default="auto",
        help="a factor on the automatic strength: 2 is smoother, and 0.5 sharper. "
        "'shared' measures the noise and brightness once for each stain in all files",
    )
    add("--psf", help="a file, or as for deblur. The default is computed from the optics")
    add("--spacing", type=numbers, metavar="Z,Y,X", help="the voxel size in micrometres")
    _add_holes(add)

    add = parser.add_argument_group(
        "optics (default: from the file). A list has one entry for each stain"
    ).add_argument
    add("--aperture", type=numbers, metavar="NA", help="the objective's numerical aperture")
    add("--refractive-index", type=numbers, metavar="N", help="of the immersion: 1.515 for oil")
    add("--wavelength", type=numbers, metavar="NM", help="of the emission, such as 460,520")
    add("--excitation", type=numbers, metavar="NM", help="of the laser, for a confocal microscope")
    add("--pinhole", type=numbers, metavar="AU", help="in Airy units; 'inf' is widefield")

    add = parser.add_argument_group("camera (default: from the noise)").add_argument
    add("--background", type=numbers, metavar="VALUE", help="the level with no sample, to take out")
    add("--gain", type=numbers, metavar="VALUE", help="the file's units for each photon")
    add("--offset", type=numbers, metavar="VALUE", help="the value with no light")
    add("--noise-sigma", type=float, help="the level of white noise, if it is known")
    parser.set_defaults(model="deconvolution", time_axis=None)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gpu-tvden", description="Remove noise and blur from images while keeping their edges."
    )
    parser.add_argument("--version", action="version", version=f"gpu-tvden {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    # Abbreviations are off, since a new flag would break the scripts that use them.
    denoise = commands.add_parser("denoise", help="remove noise", allow_abbrev=False)
    _add_files(denoise)
    _add_total_variation(denoise)
    _add_shared(denoise)
    add = denoise.add_argument_group("model").add_argument
    add("--model", choices=("tv", "curvature", "diffusion", "blend"), default="tv")
    add("--beta", type=float, help="for tv and curvature: the squared slope that counts as an edge")
    add("--contrast", type=float, help="for diffusion: the slope that counts as an edge")
    add("--smoothing", type=float, help="for diffusion: the Gaussian's sigma (default: 1.5)")
    add(
        "--time-axis",
        type=axis_or_auto,
        metavar="AXIS",
        help="for tv and blend: smooth along this axis too, with a strength that is chosen for it. "
        "'auto' is the file's own time axis, its plain pages, or the files of --stack",
    )
    denoise.set_defaults(boundary="reflect")

    deblur = commands.add_parser("deblur", help="undo a known blur", allow_abbrev=False)
    _add_files(deblur)
    _add_total_variation(deblur)
    _add_shared(deblur)
    deblur.add_argument(
        "--psf",
        required=True,
        help="gaussian:SIGMA, disc:RADIUS, motion:LENGTH,ANGLE, or an image or NPY file. "
        "One of integers is scaled to sum to 1, and a raw bead loses its background and is centred",
    )
    deblur.add_argument(
        "--boundary",
        choices=("reflect", "free"),
        default="reflect",
        help="free lets the scene go on beyond the frame, as a real one does (default: reflect)",
    )
    deblur.set_defaults(model="tv", beta=None, contrast=None, smoothing=None, time_axis=None)

    deconvolve = commands.add_parser(
        "deconvolve", help="deconvolve fluorescence, with nothing to tune", allow_abbrev=False
    )
    _add_files(deconvolve)
    _add_deconvolution(deconvolve)
    _add_shared(deconvolve)

    commands.add_parser("info", help="list the back ends, instruction set and threads")
    selftest = commands.add_parser("selftest", help="compare every kernel with NumPy, time a GPU")
    selftest.add_argument("--backend", choices=("cuda", "cpu"), help="default: all that are here")
    return parser
