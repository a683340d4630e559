"""Sphinx's settings for `make docs`. The site's navigation is the list of pages in the README."""

import re
import shutil
from pathlib import Path

project = html_title = "rbdo"
extensions = ["myst_parser", "sphinxcontrib.katex"]
html_theme = "furo"
html_show_copyright = html_copy_source = html_use_index = False

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so $RBDO_STORE starts no formula
myst_heading_anchors = 4
smartquotes = False  # It would turn the -- of a flag into a dash.
suppress_warnings = ["misc.highlighting_failure"]  # Pygments does not know CSV, for example.

# Browsers draw MathML themselves, so the site needs no fonts or styles from the network.
katex_options = "output: 'mathml',"
html_static_path = ["math.css"]
katex_css_path = "math.css"


def add_navigation(app, name, source):
    """Add a table of contents for each heading in the README's section "Manual"."""
    if name != root_doc:
        return
    for section in source[0].partition("\n## Manual\n")[2].split("\n### ")[1:]:
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", section))
        caption = section.partition("\n")[0]
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
