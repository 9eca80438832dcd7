import ast
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rieaa

LAYERS = [
    {"_private_apis", "_version"},
    {"_numerics"},
    {"geometry", "radial", "flows"},
    {"ram"},
    {"_inputs"},
    {"_fitted"},
    {"_legacy"},
    {"_storage"},
    {"_learning"},
    {"_estimator"},
    {"plot", "inspection", "model_selection", "datasets"},
    {"__init__"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(rieaa.__file__).parent
FILES = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_only_point_down():
    for file in FILES:
        level = LEVELS[file.split("/")[0].removesuffix(".py")]
        for package, *rest in imports((PACKAGE / file).read_text("utf-8")):
            if package == "rieaa":
                assert LEVELS[rest[0]] <= level, f"{file} imports {rest[0]}"
            # The solvers' warnings have scikit-learn's class, which users filter on.
            if package == "sklearn" and rest != ["exceptions", "ConvergenceWarning"]:
                allowed = level > LEVELS["ram"] or file == "_private_apis.py"
                assert allowed, f"{file} imports scikit-learn"


@pytest.mark.slow
def test_nothing_is_imported_before_it_is_needed(tmp_path):
    script = f"""
import pickle, sys, rieaa
assert "numba" not in sys.modules
assert "matplotlib" not in sys.modules
from tests.helpers import blobs, quick
X, y = blobs()
pickle.loads(pickle.dumps(quick().fit(X, y))).save({str(tmp_path / "model")!r})
rieaa.load({str(tmp_path / "model")!r}).predict(X)
assert "rieaa._legacy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_map_of_the_paper_names_code_that_cites_it():
    page = (PACKAGE.parent / "docs/contributing.md").read_text("utf-8")
    table = page.partition("## From the paper")[2].partition("## Words")[0]
    names = re.findall(r"`([\w]+\.[\w.]+)`", table[table.index("|") :])
    assert len(names) > 15
    for name in names:
        assert re.search("Section|Appendix", pkgutil.resolve_name(f"rieaa.{name}").__doc__), name
