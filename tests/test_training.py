"""The simulator, and the script that makes the noise network's parameters."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import ROOT, noisy, rms

import gpu_tvden as tv
from gpu_tvden.backends import open_backend
from gpu_tvden.backends.blocks import feature_count
from gpu_tvden.noise import network
from gpu_tvden.noise.network import Objective
from training import __main__ as script
from training import (
    camera,
    examples,
    fitting,
    instruments,
    labels,
    losses,
    patterns,
    pictures,
    programs,
    sources,
    transfers,
    worst_cases,
)
from training.cases import Case
from training.chance import Chance
from training.model import Model


@pytest.fixture
def parameters_from(tmp_path, monkeypatch):
    """The package reads its parameters from this folder."""
    monkeypatch.setattr(network, "files", lambda package: tmp_path)
    network._parameters.cache_clear()
    yield tmp_path
    network._parameters.cache_clear()


def case_of(channels, shape, **objective):
    clean = np.float32([(1 + c) * noisy(*shape, sigma=0) for c in range(channels)])
    f = np.float32(np.random.default_rng(0).poisson(20 * clean) / 20)
    objective = Objective(**{"spacing": (1.0,) * len(shape)} | objective)
    return Case(f, clean, np.ones(f.shape, bool), objective, False)


@pytest.mark.parametrize("source", sources.SOURCES, ids=lambda source: source.__name__)
def test_sources_are_seeded_and_unbiased(source):
    clean = np.float32(noisy(1, 200, 200, sigma=0) + 0.3)
    first, again, other = (source(Chance(seed), clean, 0.05) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert abs(np.mean(first - clean)) < 0.002 < 0.01 < np.std(first - clean) < 0.12


@pytest.mark.parametrize("transfer", transfers.TRANSFERS_OF_SIGNALS, ids=lambda t: t.__name__)
@pytest.mark.parametrize("shape", [(50,), (20, 30), (8, 9, 10)])
def test_transfers_are_finite_and_pass_the_mean(transfer, shape):
    found = transfer(Chance(0), shape)
    assert found.shape == shape and np.isfinite(found).all() and found.flat[0] > 0


@pytest.mark.parametrize(
    ("channels", "shape", "objective"),
    [
        (1, (900,), {}),
        (1, (40, 44), {}),
        (2, (30, 30), {"isotropic": False}),
        (1, (40, 40), {"is_poisson": True}),
        (1, (4, 24, 24), {"spacing": (1.0, 16.0, 16.0)}),
        (1, (10, 20, 20), {"spacing": (16.0, 1.0, 1.0)}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*of the photons")
def test_labels_match_the_public_solver(channels, shape, objective):
    case = case_of(channels, shape, **objective)
    sigma = float(np.sqrt(np.mean((case.noisy - case.clean) ** 2)))
    gains = labels.gains(case, labels.squared_errors(open_backend("cpu"), case, case.noisy, sigma))
    weight = 2 ** labels.OCTAVES[gains.argmax()] * sigma * channels**0.5
    options = {"isotropic": case.objective.isotropic, "channel_axis": 0}
    options["spacing"] = case.objective.spacing
    if case.objective.is_poisson:
        weight, options["loss"] = weight / case.noisy.mean(), "poisson"
    errors = [
        rms(tv.denoise(case.noisy, k * weight, **options) - case.clean) for k in (1, 0.4, 2.5)
    ]
    assert errors[0] == min(errors)
    assert gains.max() == pytest.approx(20 * np.log10(sigma / errors[0]), abs=0.5)


@pytest.mark.filterwarnings("ignore:1 image.s. have")
@pytest.mark.parametrize(
    ("channels", "shape", "objective"),
    [
        (1, (2048,), {}),
        (3, (64, 64), {"isotropic": False}),
        (1, (16, 16, 16), {"is_poisson": True}),
        (1, (3, 32, 32), {"spacing": (1.0, 8.0, 8.0)}),
        (2, (5, 24, 24), {}),
    ],
)
def test_the_package_runs_the_network_as_pytorch_does(
    backend, parameters_from, monkeypatch, channels, shape, objective
):
    monkeypatch.setattr(examples, "_TILED_SHARE", 0)
    case = case_of(channels, shape, **objective)
    example = {k: v[None] for k, v in examples.labelled(case, Chance(0)).items()}
    batch = fitting._Part(example, np.arange(1)).tensors()
    torch.manual_seed(0)
    model = Model(torch.randn(500, feature_count(5)) + 3)
    with torch.no_grad():
        model.layers["embed"].weight *= 0.1
        model.layers["verdict"].bias[network.Output.NOISELESS] = -9
        answer = model(batch)
    np.savez(parameters_from / "parameters.npz", **model.arrays())

    loss = "poisson" if case.objective.is_poisson else "squared"
    settings = tv.TV(isotropic=case.objective.isotropic, loss=loss, spacing=case.objective.spacing)
    result = tv.solve(case.noisy, settings, channel_axis=0, tol=0.5, backend=backend)
    sigma = np.sqrt(np.mean((case.noisy - case.clean) ** 2))
    weight = sigma * channels**0.5 * 2 ** losses.chosen_octaves(answer).item()
    weight /= case.noisy.mean() if case.objective.is_poisson else 1
    # The examples hold their features in float16.
    assert result.noise_sigma == pytest.approx(sigma * answer.sigma.item(), rel=2e-3)
    assert result.weight == pytest.approx(weight, rel=2e-3)


@pytest.mark.parametrize(
    "shape", [(5,), (300,), (2, 9), (33, 40), (3, 20, 18), (3, 7, 12, 13)], ids=str
)
def test_every_pattern_and_operation_takes_any_shape(shape, monkeypatch):
    monkeypatch.setattr(pictures, "_LEAF_PICTURES", 1)  # each takes a while to paint
    monkeypatch.setattr(pictures, "_LITTER_PICTURES", 1)
    for seed, pattern in enumerate(patterns.PATTERNS):
        x = np.float32(pattern(Chance(seed), shape, 2.0))
        for operation in programs.OPERATIONS:
            changed = operation(Chance(seed), programs._standard(x))
            assert changed.shape == shape and np.isfinite(changed).all(), (pattern, operation)
    first, again, other = (programs.program(Chance(seed), shape) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_search_keeps_the_cases_that_the_network_misjudges():
    case = case_of(1, (48, 48))
    assert not worst_cases.is_misjudged(case, network._parameters())
    # To the network these are the same image, but in one the grain is the scene.
    assert worst_cases.is_misjudged(
        case._replace(clean=case.noisy, is_noiseless=True), network._parameters()
    )
    assert worst_cases.is_misjudged(case._replace(clean=case.noisy + 5), network._parameters())


def record_in(folder):
    with np.load(folder / "parameters.npz") as stored:
        return json.loads(stored[network.RECORD].item())


def test_the_shipped_parameters_say_how_they_were_made(monkeypatch):
    record = record_in(ROOT / "gpu_tvden" / "noise")
    monkeypatch.setattr(sys, "argv", ["training"])
    defaults = vars(script._flags())
    first = record.get("start", record)
    assert all(defaults[name] == value for name, value in first["flags"].items())
    for stage in first, record:
        assert stage["seed"] == defaults["seed"] and re.fullmatch("[0-9a-f]{7,}", stage["commit"])
    assert record["held_out"]["median_loss"] < 0.1 and record["held_out"]["harmed"] < 0.02


def test_a_model_goes_on_from_its_stored_arrays():
    torch.manual_seed(0)
    first, second = (Model(torch.randn(400, feature_count(5))) for _ in range(2))
    second.load(stored := first.arrays())
    assert all(np.array_equal(x, second.arrays()[name]) for name, x in stored.items())


def test_demosaicing_along_edges_leaves_no_fringe_at_one():
    edge = np.float32(np.indices((12, 12))[1] > 5)
    assert np.allclose(camera.demosaiced_along_edges(edge), edge, atol=1e-6)
    assert not np.allclose(camera.demosaiced(edge, 0), edge, atol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_photomultipliers_clean_image_is_its_mean(seed):
    f, clean, _ = instruments.photomultiplier(Chance(seed), np.float32(noisy(1, 150, 150, sigma=0)))
    assert abs(np.mean(f - clean)) < 0.06 * rms(f - clean)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:1 image.s. have")
def test_a_tiny_model_is_trained_end_to_end(parameters_from):
    flags = "--examples 600 --searched 40 --passes 12 --workers 1 --seed 3"
    flags += f" --output {parameters_from}/parameters.npz"
    command = [sys.executable, "-m", "training", *flags.split()]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    record = record_in(parameters_from)
    assert (record["seed"], record["flags"]) == (3, {"examples": 600, "searched": 40, "passes": 12})
    f, clean = noisy(96, 96), noisy(96, 96, sigma=0)
    result = tv.solve(f, tv.TV())
    assert result.noise_sigma == pytest.approx(0.1, rel=0.4)
    assert np.std(result.image - clean) < 0.05
