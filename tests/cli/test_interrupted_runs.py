"""A run that stops anywhere can be finished, and each file is then restored once."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from support import noisy

from gpu_tvden.cli import main, pipeline
from gpu_tvden.io import staging


class Killed(BaseException):
    pass


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def run(command):
    return main(["denoise", *command.split(), "--threads", "1"])


def killed(monkeypatch, command, renames):
    """After so many renames. Nothing is cleaned up or renamed from then on, as after SIGKILL."""
    done = []

    def unless_dead(act, counts):
        def guarded(*paths):
            if counts and paths[0].name.startswith("."):  # Zarr renames files of its own too
                done.append(paths)
            if len(done) > renames:
                raise Killed
            return act(*paths)

        return guarded

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", unless_dead(Path.replace, True))
        patch.setattr(staging, "_remove", unless_dead(staging._remove, False))
        with pytest.raises(Killed):
            run(command)


@pytest.fixture(autouse=True)
def _inputs(_work_in):
    Path("in").mkdir()
    for i in range(4):
        np.save(f"in/{i}.npy", (1 + i) * noisy(40, 41, seed=i))


@pytest.mark.parametrize("renames", [1, 2, 4])
@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
@pytest.mark.parametrize("flags", ["-w 0.3", "-w shared", "-w 0.3 --stack"])
@pytest.mark.parametrize("output", ["in", "out"])
def test_a_killed_overwrite_is_finished(monkeypatch, output, flags, flag, renames):
    assert run(f"in -o whole {flags}") == 0
    shutil.copytree("in", "out")
    killed(monkeypatch, f"in -o {output} {flags} --overwrite", renames)
    assert not contents("whole").items() <= contents(output).items()
    assert run(f"in -o {output} {flags} {flag}") == 0
    assert contents(output) == contents("whole")


def test_a_store_that_was_moved_away_comes_back(monkeypatch):
    zarr.save_array("a.zarr", noisy(20, 21))
    assert run("a.zarr -o b.zarr -w 0.3") == 0
    killed(monkeypatch, "a.zarr -o a.zarr -w 0.3 --overwrite", 1)
    assert not Path("a.zarr").exists()
    assert run("a.zarr -o a.zarr -w 0.3 --resume") == 0
    assert contents("a.zarr") == contents("b.zarr") and not list(Path().glob(".*"))


def test_a_copy_of_the_folder_resumes_and_restored_originals_are_done_again(monkeypatch):
    assert run("in -o whole -w 0.3") == 0
    original = Path("in/0.npy").read_bytes()
    killed(monkeypatch, "in -o in -w 0.3 --overwrite", 3)
    shutil.copytree("in", "copy", copy_function=shutil.copyfile)
    Path("copy/0.npy").write_bytes(original)
    assert run("copy -o copy -w 0.3 --resume") == 0
    assert contents("copy") == contents("whole")


def test_a_failure_in_place_does_not_spoil_the_rest_or_bar_a_further_pass(capsys):
    Path("in/broken.npy").write_text("?")
    assert run("in -o in -w 0.3 --overwrite") == 1
    once = contents("in")["0.npy"]
    assert run("in -o in -w 0.3 --overwrite") == 1
    assert contents("in")["0.npy"] == once and "4 of the files were" in capsys.readouterr().err
    assert run("in -o in -w 0.5 --overwrite") == 1
    assert contents("in")["0.npy"] != once


def test_unconverged_outputs_are_not_done():
    assert run("in -o whole -w 0.3") == 0
    for _ in range(2):
        assert run("in -o out -w 0.3 --max-iter 2 --resume") == 1
    assert run("in -o out -w 0.3 --resume") == 0
    assert contents("out") == contents("whole")


def test_an_unconverged_result_in_place_stays_a_failure(capsys):
    assert run("in -o in -w 0.3 --max-iter 2 --overwrite") == 1
    once = contents("in")["0.npy"]
    for flag in "--resume", "--overwrite":
        assert run(f"in -o in -w 0.3 {flag}") == 1
    assert contents("in")["0.npy"] == once and "not solved again" in capsys.readouterr().err


def test_a_report_from_before_the_journal_shows_what_is_not_done():
    shutil.copytree("in", "out")
    Path("r.jsonl").write_text(json.dumps({"file": "in/1.npy", "error": "did not converge"}) + "\n")
    assert run("in -o out -w 0.3 --resume --report r.jsonl") == 0
    assert [name for name, x in contents("out").items() if x != contents("in")[name]] == ["1.npy"]


def test_ctrl_c_gives_advice_that_works(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    assert run("in -o whole -w 0.3") == 0
    with monkeypatch.context() as patch:
        patch.setattr(pipeline.Pipeline, "run", interrupt)
        assert run("in -o in -w 0.3 --overwrite") == 130
    assert "--resume in place of --overwrite" in capsys.readouterr().err
    assert run("in -o in -w 0.3 --resume") == 0 and contents("in") == contents("whole")
    assert run("in -o in -w 0.3 --resume") == 2
