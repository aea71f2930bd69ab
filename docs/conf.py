"""Sphinx's settings for `make docs`."""

import re
from pathlib import Path

import nvsde
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError
from sphinx.writers.html5 import HTML5Translator

project, release = "nvsde", nvsde.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
default_role = "literal"  # docstrings quote code as Markdown does
html_theme = "furo"
html_title = "nvsde"
html_show_copyright = False
html_math_renderer = "mathml"  # browsers typeset it themselves, with no script to fetch
html_static_path, html_css_files = ["static"], ["math.css"]
exclude_patterns = ["README.md"]  # index.rst includes it

# What a browser fetches unasked: any src, the href of a <link>, and a style's url() or @import.
REMOTE = re.compile(
    r"""(?:<\w+\s[^>]*\bsrc=|<link\s[^>]*\bhref=|\burl\(|@import)\s*["']?((?:https?:)?//[^\s"')>]+)"""
)


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, and fail on a command that the converter does not know."""
    block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if block else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ExtensionError(f"{node.source}: {unknown[0]} has no MathML, in {node.astext()}")
    writer.body.append(f"<p>{mathml}</p>" if block else mathml)
    raise nodes.SkipNode


def check_offline(app: Sphinx, error: Exception | None) -> None:
    """Fail if a built page or style sheet loads anything from the network."""
    if error is None:
        for path in [*Path(app.outdir).rglob("*.html"), *Path(app.outdir).rglob("*.css")]:
            if remote := REMOTE.search(path.read_text("utf-8")):
                raise ExtensionError(f"{path} loads {remote[1]}, but the site must work offline")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("build-finished", check_offline)
