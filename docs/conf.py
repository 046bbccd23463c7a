"""Sphinx settings. Build the manual with ``make docs``."""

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
bibtex_reference_style = "author_year"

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
