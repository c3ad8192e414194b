"""Sphinx's settings. Build with ``sphinx-build -W docs docs/_build``."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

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
html_math_renderer = "mathml"


def _inline_math(writer, node):
    writer.body.append(tex2mathml(node.astext(), as_block=False))
    raise nodes.SkipNode


def _display_math(writer, node):
    formula = tex2mathml(node.astext(), as_block=True)
    writer.body.append(f'<div style="overflow-x: auto; padding: 0.6em 0">{formula}</div>')
    raise nodes.SkipNode


def setup(app):
    """Typeset formulas as MathML, which browsers show without scripts or a network."""
    app.add_html_math_renderer("mathml", (_inline_math, None), (_display_math, None))
