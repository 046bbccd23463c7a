"""Sphinx settings. Build the manual with ``make docs``."""

from functools import partial

from sphinxcontrib.bibtex.plugin import register_plugin
from sphinxcontrib.bibtex.style.referencing import BracketStyle
from sphinxcontrib.bibtex.style.referencing.author_year import AuthorYearReferenceStyle

import clpmodels

project = "clpmodels"
author = "The clpmodels developers"
copyright = "2026, the clpmodels developers"
release = clpmodels.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxcontrib.bibtex",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

bibtex_bibfiles = ["../clpmodels/references.bib"]
bibtex_reference_style = "round"
_round = BracketStyle(left="(", right=")")
register_plugin(
    "sphinxcontrib.bibtex.style.referencing",
    "round",
    partial(AuthorYearReferenceStyle, bracket_textual=_round, bracket_parenthetical=_round),
)

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

# Each picture needs a :filename-prefix:, since MyST restarts their numbering in every block.
plot_formats = [("png", 120)]
plot_include_source = True
plot_html_show_formats = False
plot_html_show_source_link = False

html_theme = "alabaster"
html_theme_options = {"page_width": "1160px", "body_max_width": "none", "code_font_size": "0.8em"}
