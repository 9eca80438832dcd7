"""The code in the manual runs, and gives the results that the text around it claims."""

import re
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.helpers import quick, simplex

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

# What the recipes expect a reader to have.
READERS_DATA = """
import anndata, numpy, pandas
from rieaa.datasets import make_curved_tree
branches = make_curved_tree(120, n_arms=3, random_state=0)
answers = pandas.DataFrame(branches.data).mask(numpy.eye(120, 10, dtype=bool))
people = pandas.DataFrame({"arm": pandas.Categorical(branches.target)})
places = {"X_pca": branches.data, "X_umap": branches.data[:, :2]}
adata = anndata.AnnData(branches.data, obsm=places)
adata.obs["cell_type"] = pandas.Categorical.from_codes(branches.target, ["alpha", "beta", "delta"])
adata.obs["donor"] = numpy.arange(120) % 8
adata.obs["diagnosis"] = numpy.where(adata.obs["donor"] < 4, "ill", "healthy")
proportions = numpy.random.default_rng(0).dirichlet([3] * 3, 100)
spectra = proportions @ branches.archetypes
known_proportions, known_spectra = proportions[:15], spectra[:15]
"""


def python_blocks(path):
    return re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


@pytest.fixture
def run_page(tmp_path, monkeypatch, capsys):
    """Run a page's code as a script. Return its variables, and the lines that it printed."""

    def run(page, setup=""):
        code = "\n".join([setup, *python_blocks(ROOT / page)])
        monkeypatch.chdir(tmp_path)
        variables = {"__name__": "__main__"}
        exec(compile(code, page, "exec"), variables)
        return variables, capsys.readouterr().out.splitlines()

    return run


@pytest.fixture
def short_training(monkeypatch):
    """Keep a page's many fits of tables quick. Other tests show what the full training gives."""
    monkeypatch.setattr("rieaa._recipes.defaults._MAX_REFINEMENT_STEPS", 10)
    monkeypatch.setattr("rieaa._recipes.defaults._STRAIGHTENING_STEPS", 100)
    monkeypatch.setattr("rieaa._recipes.hull_selection._MAX_FOLDS", 1)
    monkeypatch.setattr("rieaa._recipes.n_archetypes._MAX_FOLDS", 1)
    monkeypatch.setattr("rieaa._recipes.defaults._FINAL_RESTART_FACTOR", 1)


@pytest.fixture
def token_training(monkeypatch):
    """Train the flows of images and series for a few steps only."""
    monkeypatch.setattr("rieaa._learning.flow.STEPS_PER_EPOCH", 1)
    monkeypatch.setattr("rieaa._recipes.flow_defaults._IMAGE_EPOCHS", 4)
    monkeypatch.setattr("rieaa._recipes.defaults._SERIES_REFINEMENT_STEPS", 2)
    monkeypatch.setattr("rieaa._recipes.defaults._FINAL_RESTART_FACTOR", 1)


def test_every_page_with_code_is_run():
    tested = re.findall(r'run_page\("([^"]+)"', Path(__file__).read_text("utf-8"))
    assert {ROOT / page for page in tested} == {page for page in PAGES if python_blocks(page)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_formulas_survive_a_plain_markdown_viewer(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    formulas = re.findall(r"\$\$?([^$]+)\$\$?", prose)
    # Markdown takes these for escapes, emphasis, tags or the borders of a table's cells.
    assert [formula for formula in formulas if re.search(r"\\[^a-zA-Z]|[*|<]", formula)] == []
    assert {line for line in prose.splitlines() if "$$" in line} <= {"$$"}


@pytest.mark.slow
@pytest.mark.usefixtures("short_training")
def test_the_readme_follows_the_branches_counts_them_and_classifies(run_page):
    variables, (flat, default, _, our_accuracy, their_accuracy) = run_page("README.md")
    flat_gap, default_gap = (float(re.search(r"\d\.\d", line)[0]) for line in (flat, default))
    assert default.startswith("arms")
    assert default_gap < flat_gap / 2
    assert variables["search"].best_params_ == {"n_archetypes": 4}
    assert float(our_accuracy) > float(their_accuracy) - 0.06


@pytest.mark.slow
@pytest.mark.usefixtures("short_training")
def test_getting_started_finds_the_three_arms(run_page):
    variables, printed = run_page("docs/getting_started.md")
    assert variables["weights"].shape == (300, 3)
    assert variables["model"].hull_ == "arms"
    assert float(printed[-1]) > 0.9


@pytest.mark.slow
@pytest.mark.usefixtures("short_training")
def test_both_ways_to_choose_find_three_archetypes(run_page):
    variables, _ = run_page("docs/n_archetypes.md")
    assert variables["automatic"].n_archetypes_ == 3
    assert variables["search"].best_params_ == {"archetypes__n_archetypes": 3}
    assert variables["result"].p_value == pytest.approx(0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("short_training")
def test_the_segments_deserve_their_names(run_page, monkeypatch):
    # On one fold, the refits would choose their hulls by chance.
    monkeypatch.setattr("rieaa._recipes.hull_selection._MAX_FOLDS", 3)
    variables, _ = run_page("docs/segmentation.md")
    segments = variables["segments"]
    assert segments["age"].idxmin() == "starting out"
    assert segments["income"].idxmax() == "well off"
    assert segments["defaulted"].idxmax() == "in debt"
    assert variables["assigned"]["segment"].value_counts().to_dict() == segments["size"].to_dict()
    assert variables["stability"].mean > 0.8


@pytest.mark.slow
def test_the_explanation_names_a_feature_that_matters(run_page):
    variables, (accuracy, *_) = run_page("docs/classification.md")
    assert float(accuracy) > 0.9
    assert "".join(variables["estimator"].archetype_classes_) == "AABBCC"
    importances = variables["importances"]
    strongest = next(iter(variables["explanation"].columns))
    assert importances[strongest] >= np.median(list(importances.values()))


@pytest.mark.slow
@pytest.mark.usefixtures("token_training")
def test_the_page_on_series_classifies_padded_series(run_page):
    variables, printed = run_page("docs/series.md")
    assert variables["weights"].shape == (300, 5)
    assert np.isfinite(variables["completed"]).all()
    assert float(printed[-1]) > 0.85


@pytest.mark.slow
@pytest.mark.usefixtures("token_training")
def test_the_page_on_images_fits_a_stack(run_page):
    variables, _ = run_page("docs/images.md")
    assert variables["images"].shape == (183, 16, 16)
    assert variables["model"].archetypes_.shape == (4, 256)
    assert variables["model"].hull_ == "curved"


@pytest.mark.slow
@pytest.mark.usefixtures("short_training")
def test_the_recipes_do_what_they_promise(run_page):
    variables, _ = run_page("docs/recipes.md", READERS_DATA)

    # Logarithms cure the tiny segments.
    clients = variables["clients"]
    assert np.bincount(variables["skewed"].predict(clients)).min() < 10
    assert np.bincount(variables["model"].predict(clients)).min() > 20

    # The path and the imputed values are in the clients' own units.
    amounts = variables["amounts"]
    assert_allclose(variables["path"][amounts].iloc[[0, -1]], clients[amounts][:2], rtol=1e-6)
    completed = variables["completed"]
    assert_allclose(completed["debt"], clients["debt"][:3])
    assert_array_equal(completed["home"], clients["home"][:3])
    assert completed["savings"].between(*clients["savings"].quantile([0.01, 0.99])).all()

    # The model's curve runs through the means of the bins of pseudotime.
    observed = variables["observed"]
    smooth = variables["smooth"]
    middles = [interval.mid for interval in observed.index]
    for gene in observed:
        assert_allclose(np.interp(middles, smooth.index, smooth[gene]), observed[gene], atol=0.25)

    # The cells on the root's own arm come before those on the others.
    cells = variables["adata"].obs
    mean_times = cells.groupby("cell_type", observed=True).time.mean().sort_values()
    assert mean_times.iloc[0] < mean_times.iloc[1] - 0.1
    assert variables["by_donor"].shape == (8, 3)
    is_delta = variables["guided"].predict(variables["components"]) == 0
    assert (cells["cell_type"][is_delta] == "delta").mean() > 0.8

    assert_allclose(variables["estimates"], variables["proportions"], atol=1e-6)


def block_with(page, text):
    return next(block for block in python_blocks(ROOT / page) if text in block)


def test_the_recipes_hold_with_pandas_output_an_index_and_nested_names():
    rows = pd.DataFrame(simplex(60)[0][:, :2], np.arange(60)[::-1], ["pay", "savings"])
    scale = make_column_transformer((StandardScaler(), ["pay", "savings"]))
    model = make_pipeline(scale, quick(hull="flat")).set_output(transform="pandas").fit(rows)
    order = pd.DataFrame(
        {"time": rows["pay"], "branch": ["fate A", "late fate A", "fate A, B"] * 20}
    )
    given = {"np": np, "pd": pd, "model": model, "names": list("abc"), "order": order}
    given |= {"loans": rows, "clients": rows, "cells": rows.set_axis(["gene 0", "gene 1"], axis=1)}
    exec(block_with("docs/segmentation.md", "assigned ="), given)
    exec(block_with("docs/recipes.md", "completed ="), given)
    exec(block_with("docs/recipes.md", "on_the_way ="), given)
    assert_array_equal(given["assigned"][list("abc")], model.transform(rows))
    assert_allclose(given["completed"]["pay"], rows["pay"].iloc[:3])
    assert given["completed"].index.tolist() == [59, 58, 57]
    assert given["on_the_way"].tolist() == [True, False, True] * 20


@pytest.mark.slow
def test_a_model_is_saved_and_a_search_runs_on_dask(run_page, monkeypatch):
    from distributed import Client

    # Workers in this process start at once. The tests of the back ends use real processes.
    address = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    local = partial(Client, n_workers=2, processes=False, **address)
    monkeypatch.setattr("distributed.Client", local)
    submit = mock.Mock(side_effect=Client.submit)
    monkeypatch.setattr(Client, "submit", lambda *args, **kwargs: submit(*args, **kwargs))
    variables, _ = run_page("docs/large_data.md")
    assert submit.called
    irises = variables["irises"]
    assert_array_equal(variables["loaded"].transform(irises), variables["saved"].transform(irises))
    assert variables["weights"].shape == (400, 4)
