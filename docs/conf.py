"""The site: this folder's Markdown, a page for each public name, and a gallery of examples/."""

import re
from pathlib import Path
from types import ModuleType

import bcd

project, release = "block-cholesky", bcd.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
templates_path, exclude_patterns = ["_templates"], ["_templates"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_static_path, html_css_files = ["_static"], ["wide.css"]
smartquotes = False  # the quotes in a docstring are Python's
myst_heading_anchors = 3
default_role = "code"  # so that backticks mean in a docstring what they do in Markdown
autodoc_typehints, autodoc_member_order = "none", "groupwise"
napoleon_use_rtype, napoleon_use_ivar = False, True
toc_object_entries_show_parents = "hide"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"covid\.py|paper_study\.py",
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
}


def write_list_of_names() -> None:
    """Write the page from which autosummary makes one for each public name."""
    modules = [bcd, *(x for name in bcd.__all__ if isinstance(x := getattr(bcd, name), ModuleType))]
    lines = ["Classes and functions", "====================="]
    for module in modules:
        lines += ["", module.__name__, "-" * len(module.__name__), ""]
        lines += [f".. currentmodule:: {module.__name__}", "", ".. autosummary::", "   :toctree:"]
        names = [name for name in module.__all__ if getattr(module, name) not in modules]
        lines += ["   :nosignatures:", "", *(f"   {name}" for name in names)]
    (folder := Path(__file__).with_name("api")).mkdir(exist_ok=True)
    (folder / "index.rst").write_text("\n".join(lines), "utf-8")


def link_to_gallery(_app: object, _page: str, source: list[str]) -> None:
    """In the repository a link leads to an example's script, and on the site to its page."""
    source[0] = re.sub(r"\(\.\./examples/(\w+)\.py\)", r"(gallery/\1.rst)", source[0])


def setup(app) -> None:
    app.connect("source-read", link_to_gallery)


write_list_of_names()
