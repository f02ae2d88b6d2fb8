"""Sphinx's settings for the manual.

The source folder is the repository's root, so a relative link means the same on the site as on a git host.
"""

import re
import shutil
import textwrap
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import GoogleDocstring

import distributed_sa

project = html_title = "distributed-sa"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "build", "jobs", "runs", "tests"]
extensions = ["myst_parser", "sphinx.ext.autodoc"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes = False

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
maximum_signature_line_length = 100
toc_object_entries = False

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

HOMES_OF_PARTS = {
    "Intervals": "results.data",
    "NoisyConstraintResult": "results.data",
    "OutputEstimate": "methods.base",
    "Usage": "results.usage",
    "NodeUsage": "results.usage",
    "Timeline": "results.usage",
}


def navigation(readme):
    """Return a section of the sidebar for each table under the README's "Manual"."""
    trees = []
    for table in re.findall(r"(?:^\|.*\n)+", readme.partition("\n## Manual\n")[2], re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", table))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {table.split('|')[1].strip()}\n\n{pages}\n```\n")
    return "".join(trees)


def entry(name):
    """Return the directive that documents one public name, or one part of a result."""
    if name in HOMES_OF_PARTS:
        return f".. autoclass:: distributed_sa.{HOMES_OF_PARTS[name]}.{name}\n   :members:\n"
    public = getattr(distributed_sa, name)
    if not isinstance(public, type):
        return f".. autofunction:: distributed_sa.{name}\n"
    if issubclass(public, Exception):
        return f".. autoexception:: distributed_sa.{name}\n"
    inherited = "" if issubclass(public, str) else "   :inherited-members:\n"
    return f".. autoclass:: distributed_sa.{name}\n   :members:\n{inherited}"


def with_docstrings(table):
    """Return a table of the API page, followed by the docstring of the name in each row."""
    names = re.findall(r"^(?:\| `result\.\S+` )?\| `(\w+)` \|", table[0], re.MULTILINE)
    return table[0] + "\n```{eval-rst}\n" + "\n".join(map(entry, names)) + "```\n"


def extend(app, page, source):
    if page == root_doc:
        source[0] += navigation(source[0])
    elif page == "docs/api":
        source[0] = re.sub(r"(?:^\|.*\n)+", with_docstrings, source[0], flags=re.MULTILINE)


def code_block(fence):
    return f"{fence[1]}.. code-block:: {fence[2]}\n\n{textwrap.indent(fence[3], '   ')}"


def read_docstring(app, kind, name, value, options, lines):
    """Turn fenced code and Google-style sections into reStructuredText.

    Napoleon's own hook would also take the words before a colon in a field's docstring for its type.
    """
    if kind not in ("attribute", "property"):
        text = re.sub(r"^( *)```(\w*)\n(.*?)^ *```", code_block, "\n".join(lines), flags=re.S | re.M)
        lines[:] = GoogleDocstring(text).lines()


def typeset(writer, node):
    """Write a formula as MathML, which a browser draws without fetching a script."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def add_front_page(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", extend)
    app.connect("autodoc-process-docstring", read_docstring)
    app.connect("build-finished", add_front_page)
