"""The code in the manual runs, and gives the results that the text around it claims."""

import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).parent.parent


# What the recipes expect a reader to have.
READERS_DATA = """
import anndata, numpy, pandas
from rieaa.datasets import make_curved_tree
tree = make_curved_tree(120, n_arms=6, random_state=0)
answers = pandas.DataFrame(tree.data).mask(numpy.eye(120, 10, dtype=bool))
people = pandas.DataFrame({"arm": pandas.Categorical(tree.target)})
adata = anndata.AnnData(obs=people.rename(index=str), obsm={"X_pca": tree.data})
proportions = numpy.random.default_rng(0).dirichlet([3] * 3, 100)
spectra = proportions @ tree.archetypes[:3]
known_proportions, known_rows = proportions[:15], spectra[:15]
"""


@pytest.fixture
def run_page(tmp_path, monkeypatch, capsys):
    """Run a page's code. Return its variables, and the lines that it printed."""

    def run(page, setup=""):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
        monkeypatch.chdir(tmp_path)
        variables = {}
        exec(compile("\n".join([setup, *blocks]), page, "exec"), variables)
        return variables, capsys.readouterr().out.splitlines()

    return run


@pytest.mark.slow
def test_the_readme_finds_three_kinds_of_wine_and_classifies_them(run_page):
    _, (*_, best_params, our_accuracy, their_accuracy) = run_page("README.md")
    assert best_params.endswith("n_archetypes': 3}")
    assert float(our_accuracy) > float(their_accuracy) - 0.06


@pytest.mark.slow
def test_getting_started_finds_the_three_arms(run_page, monkeypatch):
    # Shorter training keeps the page's many fits quick.
    monkeypatch.setattr("rieaa._recipes.defaults._MAX_REFINEMENT_STEPS", 20)
    monkeypatch.setattr("rieaa._recipes.defaults._STRAIGHTENING_STEPS", 100)
    variables, printed = run_page("docs/getting_started.md")
    hull, variance_explained, automatic_choice, *_ = printed
    assert hull.startswith("arms")
    assert float(variance_explained) > 0.9
    assert automatic_choice.startswith("3 ")
    assert variables["search"].best_params_ == {"n_archetypes": 3}


@pytest.mark.slow
def test_the_page_on_series_classifies_padded_series(run_page, monkeypatch):
    # The tests of series show what the full training gives.
    monkeypatch.setattr("rieaa._recipes.flow_defaults._SERIES_EPOCHS", 1)
    monkeypatch.setattr("rieaa._recipes.flow_defaults._SERIES_BATCH_SIZE", 4)
    monkeypatch.setattr("rieaa._recipes.defaults._SERIES_REFINEMENT_STEPS", 2)
    variables, printed = run_page("docs/series.md")
    assert variables["weights"].shape == (300, 5)
    assert float(printed[-1]) > 0.85


@pytest.mark.slow
def test_the_answers_name_the_columns_that_made_the_labels(run_page):
    variables, _ = run_page("docs/answers.md")
    importances = dict(zip(variables["loans"], variables["found"].importances_mean, strict=True))
    assert min(importances["debt"], importances["record"]) > importances["home"] + 0.05
    assert next(iter(variables["why"].columns)) in ("debt", "income", "record")


@pytest.mark.slow
def test_the_recipes_for_real_tables_recover_the_truth(run_page):
    variables, _ = run_page("docs/real_tables.md", READERS_DATA)
    unmixed = variables["model"].transform(variables["spectra"])
    assert_allclose(unmixed, variables["proportions"], atol=1e-6)
    # The cells on the root's own arm come before those on the others.
    cells = variables["adata"].obs
    mean_times = cells.groupby("arm", observed=True).time.mean().sort_values()
    assert mean_times.iloc[0] < mean_times.iloc[1] - 0.1
