"""Nothing that a release offered is lost or changed. Additions pass."""

import copy
import inspect
import json
import pickle
import re
import typing
from pathlib import Path

import noises
import numpy as np
import pytest
from release import public_names, surface
from support import ROOT, rms

import gpu_tvden as tv
from gpu_tvden.cli import main

RELEASES = sorted((ROOT / "tests" / "releases").iterdir())
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
with_noise_fits = pytest.mark.parametrize("release", ["9aa5b28", "1e9e92e"])
NO_DEFAULT = "<class 'inspect._empty'>"


def parameter_breaks(then, now):
    def positional(parameters):
        return [p for p in parameters if p["kind"] != "KEYWORD_ONLY"]

    if positional(now)[: len(positional(then))] != positional(then):
        yield "positional parameters"
    yield from (p["name"] for p in then if p not in now)
    yield from (p["name"] for p in now if p not in then and p["default"] == NO_DEFAULT)


def flag_breaks(then, now):
    for flag, old in then.items():
        new = now.get(flag)
        kept = new and set(old["choices"]) <= set(new["choices"])
        if not kept or (old | {"choices": 0}) != (new | {"choices": 0}):
            yield flag
    yield from (flag for flag, new in now.items() if flag not in then and new["required"])


def breaks(then, now):
    found = []
    for name, old in then["names"].items():
        new = now["names"].get(name, {})
        lost = set(old.get("members", ())) - set(new.get("members", ()))
        changed = parameter_breaks(old.get("parameters", []), new.get("parameters", []))
        found += [f"{name}: {what}" for what in (*lost, *changed)]
    for command, old in then["flags"].items():
        found += [f"{command}: {flag}" for flag in flag_breaks(old, now["flags"].get(command, {}))]
    return found


@every_release
def test_names_signatures_defaults_and_flags(release):
    assert breaks(json.loads((release / "surface.json").read_text()), surface()) == []


@pytest.mark.parametrize(
    "spoil",
    [
        lambda now: now["names"].pop("deblur"),
        lambda now: now["names"]["denoise"]["parameters"][1].update(default="0.1"),
        lambda now: now["names"]["solve"]["parameters"].reverse(),
        lambda now: now["names"]["Result"]["members"].remove("plot"),
        lambda now: now["flags"]["denoise"].pop("-w"),
        lambda now: now["flags"]["denoise"]["--model"]["choices"].remove("tv"),
        lambda now: now["flags"]["deblur"]["--tol"].update(required=True),
    ],
)
def test_a_break_would_be_noticed(spoil):
    then = surface()
    spoil(now := copy.deepcopy(then))
    assert breaks(then, now)


@pytest.fixture
def scans(tmp_path, monkeypatch):
    """The files on which each release wrote its report, with b.npy mended."""
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    for name, pixels in {"a": np.tri(8), "b": np.tri(8), "c": np.stack([np.tri(8)] * 2)}.items():
        np.save(f"scans/{name}.npy", pixels)


@every_release
def test_a_released_report_resumes_and_keeps_its_keys(release, scans):
    before = (release / "report.jsonl").read_text()
    Path("report.jsonl").write_text(before)
    Path("out").mkdir()
    for name in "a", "c":
        Path(f"out/{name}.npy").write_text("done")
    command = "denoise scans -o out -w 0.1 --report report.jsonl --resume"
    assert main(command.split()) == 0
    after = Path("report.jsonl").read_text()
    assert after.startswith(before) and Path("out/a.npy").read_text() == "done"
    new = json.loads(after.removeprefix(before))
    (old,) = (entry for entry in map(json.loads, before.splitlines()) if "a.npy" in entry["file"])
    assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
    assert (new["file"], new["weight"]) == (str(Path("scans/b.npy")), old["weight"])
    # A better solver takes other steps, and proves another bound within the same tolerance.
    assert 0 < new["bound"] <= 0.01 * rms(np.load("out/b.npy") - np.tri(8))


def test_exit_statuses(scans, monkeypatch):
    def status(command):
        try:
            return main(command.split())
        except SystemExit as stop:
            return stop.code

    Path("scans/broken.png").write_text("")
    assert status("denoise scans/a.npy -o a.npy") == status("info") == status("--version") == 0
    assert status("denoise scans -o out") == 1
    assert status("denoise scans/a.npy -o late.npy -w 0.1 --max-iter 1") == 1
    assert status("denoise scans/a.npy -o a.npy") == status("denoise --no-such-flag") == 2

    def interrupt(flags):
        raise KeyboardInterrupt

    monkeypatch.setattr("gpu_tvden.cli.restore.restore", interrupt)
    assert status("denoise scans -o other") == 130


@every_release
def test_pickled_settings_and_results_open(release):
    *settings, result = pickle.loads((release / "objects.pickle").read_bytes())
    variation, curvature, diffusion, fixed_point, cycles, splitting, dual = settings
    pairs = (variation, splitting), (variation, dual), (curvature, cycles), (diffusion, fixed_point)
    assert all(tv.solve(np.tri(9), *pair).converged for pair in pairs)
    np.testing.assert_allclose(result.image, [0.1, 0.1, 0.9, 0.9], atol=1e-3)
    assert result.noise_sigma is None and "converged" in repr(result)


def stored(release, name):
    return pickle.loads((ROOT / "tests" / "releases" / release / name).read_bytes())


@with_noise_fits
def test_pickled_data_terms_and_an_automatic_result_open(release):
    found = stored(release, "models.pickle")
    mapped, absolute, blurred, shared = found["models"]
    assert all(tv.solve(np.tri(9), model).converged for model in (mapped, absolute, blurred))
    assert (mapped.bounds, absolute.loss, blurred.boundary) == ((0, 1), "absolute", "free")
    assert (shared.weight, shared.spacing) == ("shared", (1, 2))
    assert found["automatic"].noise_sigma == 0.05 and found["automatic"].image.shape == (12, 40)


@pytest.mark.parametrize("kind", ["counts", "colour", "coarse"])
@with_noise_fits
def test_a_pickled_noise_opens_whole(release, kind):
    then = stored(release, "noises.pickle")[kind]
    for noise in then["noise"], pickle.loads(pickle.dumps(then["noise"])):
        assert (noise.sigma, str(noise)) == (then["sigma"], then["text"])


@with_noise_fits
def test_a_pickled_noise_still_denoises(release):
    f, clean = noises.counts(noises.terraces(96, 96), 100)
    result = tv.solve(f, tv.TV(), noise=stored(release, "noises.pickle")["counts"]["noise"])
    assert result.noise_sigma == pytest.approx(rms(f - clean), rel=0.1)
    assert rms(result.image - clean) < 0.3 * rms(f - clean)


@every_release
def test_a_pickle_of_every_public_name_opens(release):
    now = public_names()
    for name, module in json.loads((release / "modules.json").read_text()).items():
        pickled = f"c{module}\n{name.rpartition('.')[2]}\n.".encode()
        assert pickle.loads(pickled) is now[name]


@pytest.mark.parametrize("name", tv.__all__)
def test_public_names_can_be_inspected(name):
    thing = getattr(tv, name)
    assert re.search(f"(class|def) {name}\\b", inspect.getsource(thing))
    assert isinstance(typing.get_type_hints(thing), dict)


@with_noise_fits
def test_a_pickled_proximal_and_the_errors_open(release):
    found = stored(release, "others.pickle")
    assert found["proximal"](np.tri(9), 0.1).max() <= 0.5
    assert found["linear"] == tv.RedBlack() and found["choice"].weight > 0
    assert list(map(type, found["errors"])) == [tv.ConvergenceWarning, tv.BackendUnavailableError]


def test_pickled_functions_and_classes_open():
    found = stored("1e9e92e", "names.pickle")
    assert "denoise" in found and all(thing is getattr(tv, name) for name, thing in found.items())
