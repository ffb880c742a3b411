"""Time and stains in the command."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from command import levels
from support import blocks, with_noise

import gpu_tvden as tv
from gpu_tvden.cli import main

MOVIE = with_noise(np.repeat(blocks(24, 24)[None], 6, axis=0), dtype=np.float32)


def save(name, array, axes):
    tifffile.imwrite(name, array, imagej=True, metadata={"axes": axes})


@pytest.mark.parametrize("axis", ["auto", "0"])
def test_time_is_smoothed_when_asked_and_the_report_has_the_choice(axis, capsys):
    save("in.tif", np.stack([MOVIE, 9 * MOVIE], axis=1), "TCYX")
    words = "denoise", "in.tif", "-o", "out.tif", "--report", "r.jsonl"
    assert main([*words, "--time-axis", axis]) == 0
    result = tv.solve(MOVIE, tv.TV(), time_axis=0)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[:, 0], result.image)
    with open("r.jsonl") as report:
        assert tuple(json.load(report)["spacing"][0]) == result.model.spacing
    assert "--time-axis" not in capsys.readouterr().err


def test_without_the_flag_frames_stay_apart_and_it_is_named_once(capsys):
    for name in "ab":
        save(f"{name}.tif", MOVIE, "TYX")
    assert main(["denoise", "a.tif", "b.tif", "-o", "out/"]) == 0
    np.testing.assert_array_equal(tifffile.imread("out/b.tif"), tv.denoise(MOVIE, batch_axis=0))
    assert capsys.readouterr().err.count("--time-axis") == 1


def test_auto_finds_time_by_name_and_in_a_stack_of_files(capsys):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("movie", data=np.moveaxis(MOVIE, 0, -1)).attrs["axes"] = "y:x:time"
    for index, frame in enumerate(MOVIE):
        tifffile.imwrite(f"f{index}.tif", frame)
    wanted = tv.denoise(MOVIE, time_axis=0)
    assert main(["denoise", "in.h5", "-o", "a.npy", "--time-axis", "auto"]) == 0
    last = tv.denoise(np.moveaxis(MOVIE, 0, -1), time_axis=-1)
    np.testing.assert_array_equal(np.load("a.npy"), last)
    assert main(["denoise", "f*.tif", "--stack", "-o", "b.npy", "--time-axis", "auto"]) == 0
    np.testing.assert_array_equal(np.load("b.npy"), wanted)
    assert main(["denoise", "f0.tif", "-o", "c.npy", "--time-axis", "auto"]) == 0
    assert "declares no time axis" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["tv", "blend"])
def test_a_weight_is_shared_within_a_stain(model):
    dim = np.float32([levels(32, 32, seed=seed) for seed in range(4)])
    save("in.tif", np.stack([dim, 1000 * dim.swapaxes(1, 2)], axis=1), "TCYX")
    assert main(["denoise", "in.tif", "-o", "out.tif", "-w", "shared", "--model", model]) == 0
    verb = tv.denoise if model == "tv" else tv.denoise_blend
    stains = zip(*(tifffile.imread(x).swapaxes(0, 1) for x in ("in.tif", "out.tif")), strict=True)
    for f, u in stains:
        np.testing.assert_array_equal(u, verb(f, "shared", batch_axis=0))
