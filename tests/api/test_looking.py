"""`Result.plot(noisy=)` and `explore`."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time

import dask.array as da
import imagecodecs
import ipywidgets
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import ndimage
from support import camera, noisy, placed, rms, with_noise

import gpu_tvden as tv
from gpu_tvden.api.views import Place
from gpu_tvden.arrays.access import Source
from gpu_tvden.execution.task import Task

CLEAN = camera(256)
F = with_noise(CLEAN, 0.05)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def lines_of(figure):
    return {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}


def test_the_figure_has_honest_scales_and_the_true_profile(backend):
    image = noisy(3, 10, 20, 24)
    given = placed(image, backend)
    result = tv.solve(given, tv.TV(0.1), batch_axis=0, backend=backend)
    figure, u = result.plot(noisy=given, at=(2, 7, 5, 6)), tv.denoise(image[2], 0.1)[7]
    lines = lines_of(figure)
    np.testing.assert_array_equal(lines["input"], image[2, 7, 5])
    np.testing.assert_allclose(lines["removed"], image[2, 7, 5] - u[5], atol=2e-3)
    for axes, values in zip(figure.axes, (image[2, 7], u, image[2, 7] - u), strict=False):
        black, white = (float(part.split()[1]) for part in axes.get_xlabel().split(","))
        shown = black + axes.images[0].get_array() / 255 * (white - black)
        np.testing.assert_allclose(shown, values.clip(black, white), atol=0.015)
    assert figure.axes[0].get_xlabel() == figure.axes[1].get_xlabel()


@pytest.mark.parametrize(
    ("image", "weight", "words"),
    [
        (F, "auto", "looks like noise"),
        (with_noise(CLEAN, 0.2), "auto", "looks like noise"),
        (F, 0.4, "holds detail"),
        (with_noise(CLEAN, 0.01), 0.1, "holds detail"),
        (ndimage.gaussian_filter(with_noise(0 * CLEAN), 1.5), 0.1, "correlated noise"),
        (F, 0, "is 0"),
        (with_noise(np.repeat([0.0, 1, 0.5, 2], 200)), 0.3, "looks like noise"),
    ],
)
def test_the_sentence_tells_noise_from_detail(image, weight, words):
    assert words in tv.solve(image, tv.TV(weight)).plot(noisy=image).get_suptitle()


@pytest.mark.parametrize("shape", [(40, 44), (9, 20, 24)])
def test_for_deblurring_it_is_the_residual_after_blurring_again(shape):
    psf = np.random.default_rng(0).random((3, 4, 5)[-len(shape) :]) + 1
    image, psf = noisy(*shape), psf / psf.sum()
    result = tv.solve(image, tv.TV(0.05, psf=psf, boundary="free"))
    at = (0,) * len(shape)
    residual = (image - ndimage.convolve(result.image, psf, mode="nearest"))[at[:-1]]
    shown = lines_of(result.plot(noisy=image, at=at))["residual"]
    np.testing.assert_allclose(shown, residual, atol=1e-9)


def test_colour_holes_and_bad_arguments():
    image = np.where(noisy(20, 24, 3) > 1.1, np.nan, noisy(20, 24, 3))
    result = tv.solve(image, tv.TV(0.1, missing="keep"), channel_axis=-1)
    assert result.plot(noisy=image).axes[2].images[0].get_array().shape == (20, 24, 3)
    with pytest.raises(ValueError, match="noisy has shape"):
        result.plot(noisy=image[1:])
    with pytest.raises(ValueError, match=r"at must be an index into the shape \(20, 24\)"):
        result.plot(noisy=image, at=(20, 0))
    assert Place.of(Source(image, None, 2).layout, (3, 4, 1)) == (1, (3, 4))


class Controls:
    def __init__(self, widget):
        self.all, waiting = [], [widget]
        while waiting:
            self.all.append(waiting.pop(0))
            waiting += getattr(self.all[-1], "children", ())

    def __getitem__(self, name):
        return next(each for each in self.all if getattr(each, "description", "") == name)

    def picture(self, panel):
        pictures = [each for each in self.all if isinstance(each, ipywidgets.Image)]
        return imagecodecs.png_decode(bytes(pictures[panel].value)).astype(float)

    @property
    def code(self):
        return self.all[0].children[-2].value.removeprefix("<code>").removesuffix("</code>")


def assert_shows(controls, image, view):
    """The line of code, run on the whole image, gives what is shown."""
    given, result = (
        np.asarray(image)[view],
        np.asarray(eval(controls.code, {"tv": tv, "image": image})),
    )
    low, high = np.quantile(given, [0.001, 0.999])
    before, after = (255 * ((x - low) / (high - low)).clip(0, 1) for x in (given, result[view]))
    assert abs(controls.picture(0) - before).max() < 0.51
    assert rms(controls.picture(1) - after) < 0.35 + 0.04 * rms(before - after)


@pytest.mark.parametrize("model", ["total variation", "blend", "curvature", "diffusion"])
def test_the_line_of_code_gives_the_view(model):
    image = with_noise(camera()[100:400, 100:420], dtype=np.float32)
    controls = Controls(tv.explore(image))
    assert controls["weight"].value == pytest.approx(tv.solve(image, tv.TV()).weight, rel=0.01)
    controls["model"].value = model
    controls["weight"].value *= 1.7
    controls["axis 1"].value = 0
    assert controls["weight"].disabled == (model == "blend")
    assert_shows(controls, image, np.s_[22:278, :256])


def test_it_works_on_every_back_end(backend):
    image = noisy(2, 24, 28, 3)
    widget = tv.explore(placed(image, backend), batch_axis=0, channel_axis=-1, backend=backend)
    controls = Controls(widget)
    controls["axis 0"].value = 1
    controls["weight"].value = 0.2
    assert controls.code == "tv.denoise(image, 0.2, channel_axis=-1, batch_axis=0)"
    assert_shows(controls, image, 1)


def test_only_the_view_of_a_lazy_volume_is_solved(monkeypatch):
    volume = da.from_array(noisy(40, 64, 400, dtype=np.float32), 32)
    controls, shapes, solve = Controls(tv.explore(volume, spacing=(2, 1, 1))), [], Task.solve
    assert controls["model"].options == ("total variation", "blend")
    with monkeypatch.context() as patch:
        patch.setattr(Task, "solve", lambda *a: shapes.append(a[2].shape[2:]) or solve(*a))
        controls["axis 0"].value = 12
    assert shapes == [(17, 64, 288)]
    assert_shows(controls, volume, np.s_[12, :, 72:328])


def test_a_clean_image_and_bad_input(monkeypatch):
    assert Controls(tv.explore(np.zeros((8, 8)))).picture(1).shape == (8, 8)
    with pytest.raises(ValueError, match="two spatial axes"):
        tv.explore(F[0])
    with pytest.raises(ValueError, match="missing"):
        tv.explore(np.where(F > 0.9, np.nan, F))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ImportError, match="pip install ipywidgets"):
        tv.explore(F)


@pytest.mark.slow
def test_in_a_browser_the_picture_follows_the_slider(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    source = (
        "import numpy as np, gpu_tvden as tv\nfrom skimage.data import camera\n"
        "tv.explore(camera() / 255 + np.random.default_rng(0).normal(0, 0.1, (512, 512)))"
    )
    cell = {"cell_type": "code", "id": "a", "source": source, "metadata": {}, "outputs": []}
    kernel = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
    cells = [cell | {"execution_count": None}]
    notebook = {"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 5}
    (tmp_path / "a.ipynb").write_text(json.dumps(notebook))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = "voila", "a.ipynb", "--no-browser", "--Voila.ip=127.0.0.1", f"--port={port}"
    server = subprocess.Popen([sys.executable, "-m", *words], cwd=tmp_path)
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.1)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1280, "height": 620})
            page.route(lambda url: "//127.0.0.1:" not in url, lambda route: route.abort())
            page.goto(f"http://127.0.0.1:{port}", timeout=120_000)
            code, result = (
                page.locator(".widget-html code"),
                page.locator("img.widget-image").nth(1),
            )
            expect(code).to_contain_text("tv.denoise(image, 0.0", timeout=120_000)

            def roughness():
                grey = imagecodecs.png_decode(result.screenshot())[..., 0].astype(float)
                return np.abs(np.diff(grey)).mean()

            line, address, before = code.inner_text(), result.get_attribute("src"), roughness()
            page.screenshot(path=os.environ.get("EXPLORE_PICTURE", tmp_path / "explore.png"))
            handle = page.locator(".noUi-handle").first.bounding_box()
            page.mouse.move(handle["x"] + 8, handle["y"] + 8)
            page.mouse.down()
            page.mouse.move(handle["x"] - 50, handle["y"] + 8)
            page.mouse.up()
            expect(code).not_to_have_text(line, timeout=60_000)
            expect(result).not_to_have_attribute("src", address)
            assert roughness() > 3 * before
    finally:
        server.terminate()
        server.wait()
