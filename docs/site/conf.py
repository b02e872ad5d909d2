"""Sphinx's settings for the manual. `make docs` builds it.

The source folder is the whole checkout, so that a relative link means the same on the site as on a
git host, and so that the links of README.md and CONTRIBUTING.md are checked too.
"""

import runpy
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

project = "lipflight"
author = "The lipflight contributors"
release = runpy.run_path(str(ROOT / "flight/version.py"))["__version__"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "docs.site.links",
    "docs.site.reference",
]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "benchmarks/**.md", "examples/**.md"]
exclude_patterns = [".*", "build", "flight-data", "flights", "mlartifacts", "mlruns"]

myst_heading_anchors = 6
myst_enable_extensions = ["html_image"]
# It would turn the two hyphens of a flag into a dash.
smartquotes = False
highlight_language = "none"

# A docstring's backticks mark code, as in Markdown.
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
# The reference builds without this extra, which is large and slow to import.
autodoc_mock_imports = ["torch"]
# The docstrings give shapes and units. Written out, numpy's types would fill the page.
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"lipflight {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_extra_path = ["index.html"]
html_copy_source = False
# A page that is opened as a file may not fetch the excerpts.
html_show_search_summary = False
html_show_copyright = False
