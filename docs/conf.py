"""Sphinx settings. Neither the build nor the built site needs the internet."""

from sphinx_gallery.sorting import ExplicitOrder

import rieaa

project = "rieaa"
release = rieaa.__version__
copyright = "the rieaa developers"
html_theme = "furo"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    # This copies MathJax into the site, which would otherwise load it from a CDN.
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "_templates", "examples"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
# These classes would share a file with their functions where file names ignore case.
autosummary_filename_map = {
    "rieaa.inspection.Enrichment": "rieaa.inspection.Enrichment-class",
    "rieaa.inspection.Significance": "rieaa.inspection.Significance-class",
}
napoleon_use_ivar = True
# The estimator's docstring groups its other parameters under these headings.
napoleon_custom_sections = [
    (f"Other Parameters ({topic})", "params_style")
    for topic in ["flow", "training", "archetype search", "star", "solver", "resources"]
]

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "subsection_order": [
        "examples/tutorials",
        "examples/tables",
        "examples/images_and_series",
        "examples/paper",
    ],
    # The example to read first in each topic. "*" stands for the others.
    "within_subsection_order": ExplicitOrder(
        ["plot_segmentation.py", "plot_n_archetypes.py", "plot_paper_model.py", "*"]
    ),
    "doc_module": ("rieaa",),
    "backreferences_dir": "generated/backreferences",
    # An example shows what it prints and draws, and not the value of its last line.
    "capture_repr": (),
    "remove_config_comments": True,
    "download_all_examples": False,
    "abort_on_example_error": True,
    "write_computation_times": False,
}
