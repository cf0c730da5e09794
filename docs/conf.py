"""The manual as a site: `make site`. Its root is the repository's, so that links work here and there."""

project = html_title = "concave-ham"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = (
    "docs/index",
    ["README.md", "docs/*.md", "datasets/README.md", "tests/reference/README.md"],
)
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["html_image"], 3
autodoc_typehints, autodoc_member_order, default_role = "none", "bysource", "code"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_extra_path = ["index.html"]  # at the site's root, which leads to the manual's first page
toc_object_entries_show_parents = "hide"
