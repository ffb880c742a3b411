"""Flags, folders, conflicts and interrupted runs."""

import errno
import json
import os
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import noisy

import gpu_tvden as tv
from gpu_tvden import io
from gpu_tvden.cli import main, recipe


def save(name, *shape, seed=0):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.uint8(noisy(*shape, seed=seed).clip(0, 1) * 255)).save(name)


def contents(folder):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


def entries(name):
    return {Path(e["file"]).name: e for e in map(json.loads, Path(name).read_text().splitlines())}


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("denoise", tv.TV()),
        ("denoise -w 0.1 --anisotropic --spacing 1,2", tv.TV(0.1, isotropic=False, spacing=(1, 2))),
        ("denoise -w 0.1 --beta 0.01 --spacing 2", tv.TV(0.1, beta=0.01, spacing=2)),
        ("denoise --model curvature -w 0.01 --beta 0.02", tv.Curvature(0.01, beta=0.02)),
        ("denoise --model diffusion -w ncp --smoothing 1", tv.Diffusion("ncp", smoothing=1)),
        ("deblur --psf disc:1.5 -w 0.05", tv.TV(0.05, psf=tv.disc_psf(1.5))),
        ("deblur --psf motion:3,90 -w 0.05", tv.TV(0.05, psf=tv.motion_psf(3, 90))),
        ("deblur --psf psf.npy", tv.TV(psf=[[0.25, 0.5, 0.25]])),
    ],
)
@pytest.mark.slow_cases("cuda-*beta*", "cuda-*ncp*")
@pytest.mark.filterwarnings("ignore:the search for the weight ended")  # so few pixels mislead it
def test_flags_reach_the_model(backend, flags, model):
    f = noisy(12, 13)
    np.save("in.npy", f)
    np.save("psf.npy", [[1, 2, 1]])
    assert (
        main([*flags.split(), "in.npy", "-o", "out.npy", "--backend", backend, "--tol=0.02"]) == 0
    )
    assert np.array_equal(np.load("out.npy"), tv.solve(f, model, backend=backend, tol=0.02).image)


def test_a_mixed_folder(capsys):
    good = ["a b.PNG", "größe 画像.png", "deep/c.JPEG", "d.tif", "e.png"]
    for i, name in enumerate(good):
        save(f"scans/{name}", 16 + i % 2, 17, seed=i)
    for name in ".DS_Store", "Thumbs.db", "._e.png", "notes.txt":
        Path("scans", name).write_text("not an image")
    Path("scans/broken.png").write_bytes(Path("scans/e.png").read_bytes()[:90])
    np.save("scans/a_nan.npy", np.full((5, 5), np.nan))
    np.save("scans/fine.npy", noisy(5, 5))
    assert main(["denoise", "scans", "-o", "clean", "--report", "report.jsonl"]) == 1
    assert sorted(contents("clean")) == sorted([*good, "fine.npy"])
    printed, report = capsys.readouterr(), entries("report.jsonl")
    assert (
        "broken.png: it is truncated" in printed.err
        and "6 done, 0 skipped, 2 failed" in printed.out
    )
    assert len(report) == 8 and "NaN" in report["a_nan.npy"]["error"]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        alone = tv.solve(Image.open("scans/e.png"), tv.TV())
    assert len(report["e.png"].pop("warnings", [])) == len(doubts)
    figures = {"weight": alone.weight, "steps": alone.iterations, "bound": alone.error_bound}
    figures["noise_sigma"] = alone.noise_sigma
    assert report["e.png"] == {"file": str(Path("scans/e.png")), **figures, "error": None}


def test_images_of_one_shape_are_solved_together(monkeypatch):
    for i in range(6):
        save(f"in/{i}.png", 12 + i % 2, 13, seed=i)
    shapes, solve = [], recipe.full_result
    monkeypatch.setattr(recipe, "full_result", lambda f, *a: shapes.append(f.shape) or solve(f, *a))
    assert main(["denoise", "in/*.png", "-o", "out/", "-w", "20"]) == 0
    assert shapes[-2:] == [(3, 12, 13), (3, 13, 13)] and len(contents("out")) == 6


def test_an_output_folder_inside_the_input_is_not_read_back():
    save("scans/a.png", 9, 9)
    for _ in range(2):
        assert main(["denoise", "scans", "-o", "scans/clean", "--resume"]) == 0
    assert list(contents("scans/clean")) == ["a.png"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("x/a.png -o x/a.png", "also an input"),
        ("x -o x", "also an input"),
        ("x -o x --resume", "also an input"),
        ("x/a.png -o link.png", "also an input"),
        ("x/a.png -o y/a.png", "exists"),
        ("x y -o z --overwrite", "both be written"),
        ("x -o one.png", "must be a folder"),
        ("x/a.png -o a.gif", "must end in"),
        ("missing.png -o z", "does not exist"),
        ("x/*.tif -o z", "has no PNG"),
        ("x -o z -w -3", "weight"),
        ("x -o z --tol 0", "tol"),
        ("x -o z --contrast 3", "does not apply"),
        ("x -o z --report x/a.png --overwrite", "report"),
    ],
)
def test_conflicts_are_refused_before_any_work(flags, message, capsys):
    for name in "x/a.png", "x/b.png", "y/a.png":
        save(name, 9, 9)
    os.link("x/a.png", "link.png")
    before = contents(".")
    assert main(["denoise", *flags.split()]) == 2
    assert message in capsys.readouterr().err and contents(".") == before


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_overwrite_allows_working_in_place(name):
    save(name, 12, 13)
    assert main(["denoise", name, "-o", f"copy-{name}"]) == 0
    assert main(["denoise", name, "-o", name, "--overwrite"]) == 0
    assert Path(name).read_bytes() == Path(f"copy-{name}").read_bytes()


def test_an_unconverged_file_says_so(capsys):
    save("a.png", 12, 13)
    assert main(["denoise", "a.png", "-o", "b.png", "-w", "30", "--max-iter", "2"]) == 1
    assert "did not converge" in capsys.readouterr().err and Path("b.png").exists()


def test_a_full_disk_leaves_no_partial_file(monkeypatch, capsys):
    for name in "ab":
        save(f"in/{name}.png", 9, 9)

    def fill_up(path, pixels, chunks):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(io.png, "_write", fill_up)
        assert main(["denoise", "in", "-o", "out"]) == 1
    assert "No space left" in capsys.readouterr().err and not contents("out")
    assert main(["denoise", "in", "-o", "out", "--resume"]) == 0 and len(contents("out")) == 2


def test_a_killed_run_resumes_to_the_same_files():
    for i in range(40):
        save(f"in/{i:02}.{'png' if i % 3 else 'tif'}", 120 + i % 2, 130, seed=i)
    flags = ["denoise", "in", "--memory", "8M"]
    command = [sys.executable, "-m", "gpu_tvden", *flags, "-o", "broken", "--report", "r.jsonl"]
    with subprocess.Popen(command) as process:
        while len(list(Path("broken").glob("[0-9]*"))) < 3 and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    assert 3 <= len(list(Path("broken").glob("[0-9]*"))) < 40
    assert main([*flags, "-o", "broken", "--resume", "--report", "r.jsonl"]) == 0
    assert main([*flags, "-o", "whole"]) == 0
    assert contents("broken") == contents("whole") and len(entries("r.jsonl")) == 40


@pytest.mark.parametrize("death", ["os._exit(9)", "(rename(*paths), os._exit(9))"])
def test_the_report_is_whole_after_a_kill_on_either_side_of_the_rename(death):
    save("in/a.png", 9, 9)
    flags = ["denoise", "in", "-o", "out", "--report", "r.jsonl", "--resume"]
    program = (
        "import os, pathlib; from gpu_tvden.cli import main; rename = pathlib.Path.replace; "
        f"pathlib.Path.replace = lambda *paths: {death}; main({flags})"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 9
    assert main(flags) == 0
    assert list(contents("out")) == ["a.png"] and entries("r.jsonl")["a.png"]["steps"] > 0


def test_a_failed_rename_is_the_last_word_in_the_report(monkeypatch):
    def refuse(*paths):
        raise PermissionError("in use")

    save("a.png", 9, 9)
    monkeypatch.setattr(Path, "replace", refuse)
    assert main(["denoise", "a.png", "-o", "out/", "--report", "r.jsonl"]) == 1
    assert "in use" in entries("r.jsonl")["a.png"]["error"] and not contents("out")


def test_info_lists_the_back_ends(capsys):
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("cuda", "instruction set", "threads", "numpy"))


def test_files_are_decoded_and_encoded_side_by_side_and_reported_in_order(tmp_path, monkeypatch):
    names = [f"{number}.npy" for number in range(7)]
    for name in names:
        np.save(tmp_path / name, noisy(8, 9))

    def meeting(function):
        """Files 1 and 2 can only pass through together."""
        barrier = threading.Barrier(2, timeout=20)

        def wait(path, *arguments):
            if Path(str(path)).name in names[1:3]:
                barrier.wait()
            return function(path, *arguments)

        return wait

    for module, name in (io, "read"), (io.staging, "staged"):
        monkeypatch.setattr(module, name, meeting(getattr(module, name)))
    report = tmp_path / "out" / "report.jsonl"
    flags = "-o", tmp_path / "out", "-w", 0.1, "--threads", 3, "--report", report
    assert main(["denoise", *map(str, (tmp_path, *flags))]) == 0
    assert [
        Path(json.loads(line)["file"]).name for line in report.read_text().splitlines()
    ] == names


@pytest.mark.parametrize("weight", ["0.6", "shared"])
def test_the_data_term_has_flags(tmp_path, capsys, weight):
    f, weights = noisy(20, 22), np.linspace(0.5, 2, 22)
    f[3, 4] = np.nan
    np.save("a.npy", f), np.save("empty.npy", np.nan * f), np.save("map.npy", weights)
    assert main(["denoise", "a.npy", "-o", "refused.npy", "--missing", "raise"]) == 1
    assert "--missing fill or keep" in capsys.readouterr().err
    flags = "--missing keep --bounds 0.3,none --loss absolute --weight-map map.npy --report r.jsonl"
    assert main(["denoise", "a.npy", "empty.npy", "-o", "out", "-w", weight, *flags.split()]) == 1
    sound, empty = map(json.loads, Path("r.jsonl").read_text().splitlines())
    assert sound["bound"] is sound["error"] is None and "no known value" in empty["error"]
    options = {"missing": "keep", "bounds": (0.3, None), "loss": "absolute", "weight_map": weights}
    expected = tv.denoise(f, sound["weight"], **options)
    assert np.array_equal(np.load("out/a.npy"), expected, equal_nan=True)
    assert main(["denoise", "a.npy", "-o", "b.npy", "--model", "blend", "--loss", "poisson"]) == 2
