import re
from pathlib import Path

import pytest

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


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page", ["README.md", "docs/getting_started.md", "docs/answers.md", "docs/real_tables.md"]
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    blocks = [READERS_DATA, *blocks] if "real_tables" in page else blocks
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks), page, "exec"), {})
    assert capsys.readouterr().out
