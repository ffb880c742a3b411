"""The examples run, the public names are the documented ones, and the layers hold."""

import ast
import doctest
import graphlib
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, blocks, code_blocks, noisy

import gpu_tvden as tv
from gpu_tvden import compat, torch, xarray
from gpu_tvden.cli import main

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
PUBLIC = [getattr(tv, name) for name in tv.__all__] + [compat.denoise_tv_chambolle]
PUBLIC += [torch.denoise, torch.TVDenoise, xarray.Accessor]
MODULES = [tv, torch, xarray]
#: From the bottom up. Names in one entry may import each other.
LAYERS = [
    {"arrays", "_released_paths"},
    {"io"},
    {"backends"},
    {"noise"},
    {"operators"},
    {"models"},
    {"solvers"},
    {"tuning"},
    {"execution"},
    {"api"},
    {"__init__"},
    {"cli", "compat", "torch", "xarray", "__main__"},
]


def example_names():
    return {"np": np, "tv": tv, "clean": blocks(48, 48), "noisy": noisy(48, 48)}


@pytest.mark.parametrize("thing", [*MODULES, *PUBLIC], ids=lambda thing: thing.__name__)
def test_docstring_examples(thing):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder(recurse=thing not in MODULES).find(
        thing, module=False, globs=example_names()
    ):
        runner.run(test)
    is_exception = isinstance(thing, type) and issubclass(thing, Exception)
    assert runner.failures == 0 and (runner.tries or is_exception)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir(), Path("docs").mkdir()
    for name in "noisy.png", "docs/noisy.png", "scans/a.png", "scans/b.tif":
        Image.fromarray(np.uint8(noisy(30, 31).clip(0, 1) * 255)).save(name)
    names = {} if page.name == "README.md" else example_names()
    for code in code_blocks(page, "python"):
        if code.startswith("# Not run"):
            compile(code, page.name, "exec")
        else:
            exec(code, names)
    for line in "\n".join(code_blocks(page, "sh")).splitlines():
        if line.startswith("gpu-tvden") and "selftest" not in line:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.release
def test_notebooks_run(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, 4)
    assert "image/" in path.read_text("utf-8") and path.stat().st_size < 1_000_000
    assert not re.search(
        r"(from|import) gpu_tvden\.(?!xarray|torch|compat)", path.read_text("utf-8")
    )
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)


def test_the_public_names_are_the_documented_ones():
    documented = re.findall(r"^\| `tv\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert sorted(documented) == sorted(tv.__all__)


def test_every_flag_is_documented(capsys):
    for command in "denoise", "deblur", "deconvolve":
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    page = "".join(
        (ROOT / "docs" / x).read_text("utf-8") for x in ("command-line.md", "microscopy.md")
    )
    assert not [flag for flag in flags if flag not in page]


def test_a_layer_imports_only_those_below_it():
    def level(parts):
        name = parts[0] if parts else "__init__"
        return next(i for i, names in enumerate(LAYERS) if name in names)

    for path in (ROOT / "gpu_tvden").rglob("*.py"):
        own = path.relative_to(ROOT / "gpu_tvden").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                modules = [node.module]
            for package, *parts in (module.split(".") for module in modules):
                assert package != "gpu_tvden" or level(parts) <= level(own), (path, parts)
                assert package not in ("skimage", "emulator"), path


def test_no_import_cycle_even_for_types_or_inside_functions():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "gpu_tvden").rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                parts = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {part if part in paths else node.module for part in parts}
    graphlib.TopologicalSorter(graph).prepare()


def test_the_architecture_page_names_real_files_and_every_kernel():
    from gpu_tvden.backends.cuda import kernels

    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert not [name for name in kernels.operations() if f"`{name}`" not in page]
    files = {
        path.as_posix()
        for top in ("gpu_tvden", "kernels", "tests")
        for path in (ROOT / top).rglob("*")
    }
    for name in re.findall(r"`([\w/]+\.(?:py|cuh?|[ch]pp))`", page):
        assert any(path.endswith("/" + name) for path in files) or (ROOT / name).exists(), name
