"""Sphinx's settings for `make docs`."""

import nvsde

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
exclude_patterns = ["README.md"]  # index.rst includes it
