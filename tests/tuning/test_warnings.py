"""Every warning says which images it is about: in Python, on the terminal and in the report."""

import json
import pickle
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from support import blocks, noisy

import gpu_tvden as tv
from gpu_tvden.arrays.messages import Notice
from gpu_tvden.cli import main


def stack(count, odd):
    """Colour images, of which the `odd` ones have one channel with far more noise."""
    sigmas = np.full((count, 1, 1, 3), 0.01)
    sigmas[odd, ..., 0] = 0.5
    return np.float32(
        np.random.default_rng(0).normal(blocks(40, 40)[..., None], sigmas, (count, 40, 40, 3))
    )


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("options", [{}, {"memory": 3e6}], ids=["at once", "in chunks"])
def test_one_warning_lists_the_images_of_a_batch(backend, options):
    f = stack(9, [1, 5, 6, 7])
    options = options | {"batch_axis": 0, "channel_axis": -1, "backend": backend, "tol": 0.5}
    (said,) = heard(lambda: tv.denoise(f, **options))
    assert said.startswith("4 image(s) have channels") and said.endswith("(images 1, 5 to 7)")


def test_indices_follow_the_batch_axes_and_a_lone_image_has_none():
    f = stack(6, [1, 5]).reshape(2, 3, 40, 40, 3)
    (said,) = heard(lambda: tv.denoise(f, batch_axis=(0, 1), channel_axis=-1))
    assert said.endswith("(images (0, 1), (1, 2))")
    (said,) = heard(lambda: tv.denoise(f[0, 1], channel_axis=-1))
    assert said.endswith("gets its own")


@pytest.mark.parametrize("chunks", [(2, -1, -1, -1), (2, 200, -1, -1)], ids=["whole", "cut"])
def test_dask_gives_the_place_in_the_whole_batch_once(chunks):
    f = da.from_array(np.tile(stack(4, [3]), (1, 10, 1, 1)), chunks=chunks)
    lazy = tv.denoise(f, batch_axis=0, channel_axis=-1, tol=0.2)
    (said,) = heard(lambda: lazy.compute(scheduler="synchronous"))
    assert said.endswith("(image 3)")


def test_the_warnings_of_a_solve_name_their_images_too():
    counts = np.float32(np.random.default_rng(0).poisson(blocks(24, 24), (3, 24, 24)))
    (lost,) = heard(lambda: tv.denoise(counts, [0, 1, 0], loss="poisson", batch_axis=0))
    (late,) = heard(lambda: tv.denoise(counts, [1, 0, 1], max_iter=1, batch_axis=0))
    assert "photons" in lost and lost.endswith("(image 1)")
    assert "did not converge" in late and late.endswith("(images 0, 2)")


def test_a_warning_is_a_plain_user_warning_that_can_be_pickled():
    with pytest.warns(UserWarning) as caught:
        tv.denoise(stack(2, [1]), batch_axis=0, channel_axis=-1)
    (warning,) = caught
    assert warning.category is UserWarning and warning.filename == __file__
    assert str(pickle.loads(pickle.dumps(warning.message))) == str(warning.message)


def test_a_very_long_list_is_cut_short():
    said = str(Notice.about("{} are odd", np.arange(0, 9000, 3), (9000,)))
    assert said.startswith("3000 image(s) are odd (images 0, 3, 6,") and said.endswith("and more)")
    assert len(said) < 1200


def test_the_command_names_the_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name, frames in {"a": stack(3, []), "b": stack(3, [2]), "c": stack(3, [0, 1])}.items():
        np.save(f"in/{name}.npy", frames)
    command = "denoise in -o out --batch-axis 0 --channel-axis 3 --report report.jsonl"
    assert main(command.split()) == 0
    (line,) = capsys.readouterr().err.splitlines()
    names = f"{Path('in/b.npy')} (image 2), {Path('in/c.npy')} (images 0, 1): warning: 3 image(s)"
    assert names in line and "--batch-axis instead of --channel-axis" in line
    a, b, c = map(json.loads, Path("report.jsonl").read_text().splitlines())
    assert "warnings" not in a
    assert [text[:10] + text[-9:] for text in b["warnings"]] == ["1 image(s)(image 2)"]
    assert c["warnings"][0].endswith("(images 0, 1)")


def test_the_command_spells_its_errors_and_then_python_does_again(tmp_path, capsys):
    f = noisy(6, 7)
    f[2, 3] = np.nan
    np.save(tmp_path / "f.npy", f)
    flags = "-o", str(tmp_path / "u.npy"), "--missing", "raise"
    assert main(["denoise", str(tmp_path / "f.npy"), *flags]) == 1
    assert "(2, 3); fill them in first, or for TV pass --missing fill or" in capsys.readouterr().err
    with pytest.raises(ValueError, match="missing='fill' or 'keep'"):
        tv.denoise(f)
