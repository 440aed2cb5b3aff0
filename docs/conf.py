"""Sphinx's settings for `make docs`. The README is the front page, and lists the other pages."""

import re

import mvrs_sim

project = "mvrs_sim"
release = mvrs_sim.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "outputs/*/tables/*.md"]
suppress_warnings = ["toc.not_included"]  # the tables of results are linked to, and not listed
myst_heading_anchors = 3
default_role = "code"
smartquotes = False  # most quotes in docstrings are Python's
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = html_copy_source = False


def list_pages(app, page, source):
    if page == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", source[0], re.MULTILINE)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "```"])


def describe_arguments(app, what, name, value, options, lines):
    """Our docstrings follow `name :` with a description, where numpydoc expects a type."""
    text = re.sub(r"^(\w+(?:, \w+)*) : ", r"\1\n    ", "\n".join(lines), flags=re.MULTILINE)
    lines[:] = text.split("\n")


def setup(app):
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-docstring", describe_arguments, priority=100)
