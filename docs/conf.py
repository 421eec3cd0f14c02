"""How Sphinx builds the manual as a site: ./run sphinx-build -W docs site"""

import sys
from pathlib import Path

import branchpoint

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "branchpoint"
release = branchpoint.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "reference"]
exclude_patterns = ["site"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"branchpoint {release}"
html_show_copyright = False
html_show_search_summary = False  # it would fetch the pages, which a browser refuses for local files
html_math_renderer = "mathml"
html_static_path = ["site/manual.css", "site/manual.js"]
html_css_files = ["manual.css"]
html_js_files = ["manual.js"]
