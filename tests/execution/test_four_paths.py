"""One call in memory, in chunks, in tiles and through Dask: the same pixels and warnings."""

import re
import warnings
from functools import cache
from typing import NamedTuple

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from support import camera, is_cut, noisy, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.api.call import Options, restore
from gpu_tvden.backends import host
from gpu_tvden.execution import chunks, execute
from gpu_tvden.models.blend import Blend

SHAPE = 260, 140
SHAKE = tv.motion_psf(9, 30)


def plain():
    return noisy(*SHAPE)


def holed():
    return np.where(np.random.default_rng(0).random(SHAPE) < 0.05, np.nan, plain())


def one_nan():
    f = plain()
    f[200, 17] = np.nan
    return f


def counts(peak):
    cells = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 3) > 0.08
    return np.random.default_rng(1).poisson(peak * (cells + 0.05))


def dark_half():
    """On its own, the dark half would be warned of."""
    return np.where(np.arange(SHAPE[0])[:, None] < 130, counts(1), counts(300))


def shaken():
    return with_noise(ndimage.convolve(camera(), SHAKE)[60:320, 130:270], 0.003)


def softened():
    return with_noise(ndimage.convolve(camera()[60:320, 130:270], tv.gaussian_psf(1)), 0.01)


class Case(NamedTuple):
    make: object
    model: object
    #: What the warning or the error must say.
    says: str = ""
    #: Of the change made.
    tolerance: float = 0.03
    max_iter: int | None = None
    #: For the tiles, in images.
    room: float = 7


CASES = {
    "plain": Case(plain, tv.TV(0.1)),
    "auto": Case(plain, tv.TV()),
    "bounds": Case(plain, tv.TV(0.1, bounds=(0.3, 0.6))),
    "keep": Case(holed, tv.TV(0.1, missing="keep")),
    "fill": Case(holed, tv.TV(0.1, missing="fill")),
    "absolute": Case(plain, tv.TV(0.7, loss="absolute"), tolerance=0.05),
    "many photons": Case(lambda: counts(300), tv.TV(0.05, loss="poisson")),
    "few photons": Case(lambda: counts(2), tv.TV(1.0, loss="poisson"), "of the photons"),
    "a dark half": Case(dark_half, tv.TV(0.1, loss="poisson"), tolerance=0.05),
    "units": Case(lambda: np.uint8(100 + 50 * plain()), tv.TV(0.5), "less than one level"),
    "deblur": Case(softened, tv.TV(0.003, psf=tv.gaussian_psf(1)), tolerance=0.06, room=20),
    "ringing": Case(shaken, tv.TV(1e-3, psf=SHAKE), "boundary='free'", tolerance=0.1, room=25),
    "blend": Case(plain, Blend(), room=30),
    "too few steps": Case(plain, tv.TV(0.3), "max_iter=4", tolerance=0.2, max_iter=4),
    "no known value": Case(lambda: np.nan * plain(), tv.TV(0.1, missing="keep"), "no known value"),
    "a NaN": Case(one_nan, tv.TV(0.1), "200, 17)"),
}


class Run(NamedTuple):
    image: object
    result: object
    #: Of the warnings and the error: their type, and their text without its numbers.
    kinds: set
    text: str


def observed(call):
    image = result = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            image, result = call()
            raised = []
        except ValueError as error:
            raised = [error]
    told = [*(warning.message for warning in caught), *raised]
    words = r"NaN or infinite|no known value|max_iter|photons|borders|overlap|one level"
    kinds = {(type(x), *re.findall(words, str(x))[:1]) for x in told}
    return Run(image, result, kinds, " ".join(map(str, told)))


def inputs(name, is_batch):
    """In a batch, an image with nothing missing goes before the case's."""
    f = CASES[name].make()
    f = f if f.dtype == np.uint8 else np.float32(f)
    first = f[::-1, ::-1] if np.isfinite(f).all() else np.float32(plain())
    return np.stack([first, f]) if is_batch else f


def last_energies(history):
    rows = np.atleast_2d(history.energy)
    return [row[np.isfinite(row)][-1] for row in rows]


def eagerly(name, is_batch, memory=None):
    case, f = CASES[name], inputs(name, is_batch)
    axis = 0 if is_batch else None
    result = tv.solve(f, case.model, batch_axis=axis, max_iter=case.max_iter, memory=memory)
    return result.image, result


@cache
def in_memory(name, is_batch):
    return observed(lambda: eagerly(name, is_batch))


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or original(*args))
    return calls


def in_chunks(name, is_batch, monkeypatch):
    solved, need = spy(monkeypatch, chunks, "solve_chunk"), 1e9
    monkeypatch.setattr(execute, "_bytes_per_image", lambda *_: need)
    run = observed(lambda: eagerly(name, is_batch, 1.5 * need))
    assert [images for _, _, _, images, _ in solved] == [range(1), range(1, 2)]
    return run


def in_tiles(name, is_batch, monkeypatch):
    tiled = spy(monkeypatch, execute, "_solve_in_tiles")
    run = observed(lambda: eagerly(name, is_batch, CASES[name].room * 4 * np.prod(SHAPE)))
    assert tiled
    return run


def by_dask(name, is_batch, rows):
    case, f = CASES[name], inputs(name, is_batch)
    chunked = da.from_array(f, (1, rows, -1)[-f.ndim :])
    options = Options(batch_axis=0 if is_batch else None, max_iter=case.max_iter)
    lazy = restore(chunked, case.model, options)
    assert is_cut(lazy) == (rows < SHAPE[0])
    return observed(lambda: (lazy.compute(scheduler="sync"), None))


PATHS = {
    "chunks": in_chunks,
    "tiles": in_tiles,
    "dask": lambda name, is_batch, _: by_dask(name, is_batch, SHAPE[0]),
    "cut dask": lambda name, is_batch, _: by_dask(name, is_batch, SHAPE[0] // 2),
}
GRID = [
    pytest.param(name, path, is_batch, id=f"{name}-{path}-{'batch' if is_batch else 'single'}")
    for name in CASES
    for path in PATHS
    for is_batch in (False, True)
    if is_batch or path != "chunks"
]


def assert_results_agree(found, wanted, is_exact):
    for field in "converged", "weight", "noise_sigma", *["iterations", "error_bound"] * is_exact:
        np.testing.assert_equal(getattr(found, field), getattr(wanted, field))
    bounds = (np.array(result.error_bound, float) for result in (found, wanted))
    np.testing.assert_equal(*(np.sign(bound) for bound in bounds))  # 0, positive, or unproven
    if np.all(wanted.converged) and wanted.history.energy.size:
        energies = [last_energies(result.history) for result in (found, wanted)]
        assert energies[0] == pytest.approx(energies[1], rel=0.1)
        assert np.array_equal(np.nanmax(found.history.iteration, axis=-1), found.iterations)


@pytest.mark.parametrize(("name", "path", "is_batch"), GRID)
def test_every_path_ends_alike(name, path, is_batch, monkeypatch):
    case, wanted = CASES[name], in_memory(name, is_batch)
    found = PATHS[path](name, is_batch, monkeypatch)
    assert found.kinds == wanted.kinds
    assert all(case.says in run.text for run in (found, wanted))
    assert is_batch or bool(wanted.text) == bool(case.says)
    assert (found.image is None) == (wanted.image is None)
    if wanted.image is None:
        return
    is_exact = path in ("chunks", "dask")
    assert np.array_equal(np.isnan(found.image), np.isnan(wanted.image))
    apart, change = (np.nan_to_num(u - wanted.image) for u in (found.image, inputs(name, is_batch)))
    assert rms(apart) <= (0 if is_exact else case.tolerance) * rms(change)
    if found.result:
        assert_results_agree(found.result, wanted.result, is_exact)


def test_dask_names_an_image_by_its_place_in_the_whole_batch():
    f = noisy(6, 20, 20)
    f[4] = np.nan
    with pytest.warns(UserWarning, match=r"1 of 6 images have no known value .*\(image 4\)"):
        tv.denoise(da.from_array(f, (2, -1, -1)), 0.1, batch_axis=0, missing="keep").compute()
    for weight in 0.1, "shared":
        with pytest.raises(ValueError, match=r"index \(4, 0, 0\)"):
            tv.denoise(da.from_array(f, (2, -1, -1)), weight, batch_axis=0).compute()


def test_a_preview_of_one_chunk_reads_only_its_neighbours():
    f, reads = noisy(130 * 6, 20), []
    image = da.from_array(f, (130, 20)).map_blocks(lambda b: reads.append(1) or b, meta=f[:0])
    tv.denoise(image, 0.1, missing="keep")[:50].compute()
    assert len(reads) == 2


@pytest.mark.parametrize("prefix", ["", "total_"])
def test_a_container_has_its_limit_less_what_is_in_use(tmp_path, monkeypatch, prefix):
    (tmp_path / "limit").write_text("1000000\n")
    (tmp_path / "usage").write_text("900000\n")
    (tmp_path / "memory.stat").write_text(f"anon 700000\n{prefix}inactive_file 200000\n")
    monkeypatch.setattr(host, "_CGROUPS", [(tmp_path / "limit", tmp_path / "usage", prefix)])
    assert host.free_host_bytes() == 300_000
    (tmp_path / "limit").write_text("max\n")
    assert host.free_host_bytes() > 1e7


@pytest.mark.parametrize("name", ["few photons", "ringing", "units"])
def test_dask_warns_of_a_whole_image_once(name):
    assert by_dask(name, False, SHAPE[0] // 2).text.count(CASES[name].says) == 1


@pytest.mark.parametrize("path", ["tiles", "dask"])
@pytest.mark.parametrize("width", [6, 170])
def test_tiles_beside_a_hole_are_within_tol_or_say_so(path, width):
    f = noisy(320, 320)
    f[: max(width, 170), 170 - width : 170] = np.nan
    exact = tv.denoise(f, 0.05, missing="keep", tol=0.002)
    image, memory = (f, 1.6e6) if path == "tiles" else (da.from_array(f, 160), None)
    run = observed(lambda: (np.asarray(tv.denoise(image, 0.05, missing="keep", memory=memory)), 0))
    apart, change = (rms(np.nan_to_num(u - exact)) for u in (run.image, f))
    assert ("wide hole" in run.text) == (width > 100)
    assert apart < (0.04 if run.text else 0.01) * change
