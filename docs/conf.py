"""Sphinx's settings. Build with ``sphinx-build -W docs docs/_build``."""

import dynrd

project = "dynrd"
author = "The dynrd developers"
release = dynrd.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"
highlight_language = "none"

add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"dynrd {release}"
html_show_copyright = False
