"""Sphinx settings. Neither the build nor the built site needs the internet."""

import gc

from sphinx_gallery.sorting import ExplicitOrder

import rieaa

# The gallery collects garbage after each example. This spares it a walk through all of torch.
gc.freeze()

project = "rieaa"
release = rieaa.__version__
copyright = "the rieaa developers"
html_theme = "furo"
# Curly quotes would misspell values such as "auto".
smartquotes = False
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
# Attributes are set in the style of parameters, because napoleon's own drops their underscores.
napoleon_custom_sections = [("Attributes", "params_style")]

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "subsection_order": [
        "examples/tutorials",
        "examples/tables",
        "examples/images_and_series",
        "examples/paper",
    ],
    # Within a topic, the examples come in this order. "*" stands for any other.
    "within_subsection_order": ExplicitOrder(
        [
            "plot_segmentation.py",
            "plot_n_archetypes.py",
            "plot_branching.py",
            "plot_moving_peaks.py",
            "demo_digits.py",
            "plot_paper_model.py",
            "plot_tree.py",
            "*",
        ]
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
