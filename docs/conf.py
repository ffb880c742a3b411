"""The site: the README, these pages, the docstrings and the notebooks. `make docs` builds it."""

import json
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import gpu_tvden

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
CONTENTS = {
    "Use": "docs/choosing notebooks/README docs/weights docs/microscopy docs/large-data "
    "docs/command-line docs/gpu",
    "With other code": "docs/loops docs/pytorch docs/xarray docs/switching",
    "Look up": "docs/api docs/reference docs/models docs/performance docs/papers docs/references",
    "Develop": "CONTRIBUTING docs/architecture CHANGELOG",
}

project, release = "gpu_tvden", gpu_tvden.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*", "notebooks/*"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # 100 characters fit
html_math_renderer = "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
# `make notebooks` stores their outputs, and `make test-release` runs them.
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False


def toctree(names, option):
    return "\n```{toctree}\n:hidden:\n" + option + "\n\n" + "\n".join(names) + "\n```\n"


def gallery_entry(path):
    """A link that shows the notebook's first picture."""
    outputs = (o for cell in json.loads(path.read_text())["cells"] for o in cell.get("outputs", ()))
    picture = next(o["data"]["image/jpeg"] for o in outputs if "image/jpeg" in o.get("data", ()))
    image = f'<img alt="" src="data:image/jpeg;base64,{"".join(picture).strip()}">'
    return f'<a href="{path.stem}.html">{image}</a>'


def add_navigation(app, name, source):
    """These would only clutter the pages as plain Markdown."""
    if name == "README":
        for caption, names in CONTENTS.items():
            source[0] += toctree(names.split(), f":caption: {caption}")
    if name == "notebooks/README":
        for path in NOTEBOOKS:
            source[0] = source[0].replace(
                f"({path.name})", f"({path.name})\n\n{gallery_entry(path)}"
            )
        source[0] += toctree([path.stem for path in NOTEBOOKS], "")


def write_mathml(translator, node):
    """Browsers typeset this themselves, so the site loads no script for it."""
    is_block = isinstance(node, nodes.math_block)
    for line in node.astext().strip().split("\n\n"):
        translator.body.append(convert(line, display="block" if is_block else "inline"))
    raise nodes.SkipNode


def write_index(app, error):
    if not error:
        page = Path(app.outdir, "README.html").read_text("utf-8")
        Path(app.outdir, "index.html").write_text(page, "utf-8")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_index)
