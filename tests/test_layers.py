import ast
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rieaa

TOOLS = {"plot", "inspection", "model_selection", "datasets"}
LAYERS = [
    {"_private_apis", "_version"},
    {"_runtime"},
    {"_numerics", "_files"},
    {"_parts"},
    {"geometry", "radial", "flows"},
    {"ram"},
    {"_inputs"},
    {"_fitted"},
    {"_learning"},
    {"_hulls"},
    {"_likelihood", "_parameters", "_projector", "_recipes"},
    {"_legacy", "_density", "_model"},
    {"_storage"},
    {"_estimator"},
    {"_view"},
    TOOLS,
    {"__init__"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(rieaa.__file__).parent
FILES = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
# The tools reach these layers only through rieaa._view.
BEHIND_THE_VIEW = {
    "_fitted",
    "_learning",
    "_hulls",
    "_likelihood",
    "_projector",
    "_recipes",
    "_legacy",
    "_storage",
}
# These functions of _inputs read private attributes of the estimator that they are given.
READ_THE_ESTIMATOR = {"check_data", "check_point", "column_names", "validation"}


def layer_of(file):
    return file.split("/")[0].removesuffix(".py")


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_only_point_down():
    for file in FILES:
        level = LEVELS[layer_of(file)]
        for package, *rest in imports((PACKAGE / file).read_text("utf-8")):
            if package == "rieaa":
                assert LEVELS[rest[0]] <= level, f"{file} imports {rest[0]}"
            # The solvers' warnings have scikit-learn's class, which users filter on.
            if package == "sklearn" and rest != ["exceptions", "ConvergenceWarning"]:
                allowed = level > LEVELS["ram"] or file == "_private_apis.py"
                assert allowed, f"{file} imports scikit-learn"


def is_private(name):
    # Names that also end in an underscore belong to protocols, such as IPython's _repr_html_.
    return name.startswith("_") and not name.endswith("_")


def forbidden_imports(source):
    for package, *path in imports(source):
        if package != "rieaa" or not path:
            continue
        layer, *names = path
        is_private_solver = layer == "ram" and any(map(is_private, names))
        reads_the_estimator = layer == "_inputs" and READ_THE_ESTIMATOR.intersection(names)
        if layer in BEHIND_THE_VIEW or is_private_solver or reads_the_estimator:
            yield ".".join(path)


def class_members(tree):
    """Yield the names of the methods and fields of the classes that a module defines."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield member.name
                elif isinstance(member, ast.AnnAssign):
                    yield member.target.id


def attributes_used(tree):
    """Yield each attribute name that a module uses, with a dot or through a built-in function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id == "vars":
                yield "__dict__"
            elif node.func.id in ("getattr", "hasattr", "setattr"):
                name = node.args[1]
                if isinstance(name, ast.Constant):
                    yield name.value


def foreign_private_attributes(source):
    tree = ast.parse(source)
    foreign = set(attributes_used(tree)) - set(class_members(tree))
    return sorted(name for name in foreign if is_private(name) or name == "__dict__")


def ways_around_the_view(source):
    return [*forbidden_imports(source), *foreign_private_attributes(source)]


def test_the_tools_use_only_the_view_and_public_attributes():
    tool_files = [file for file in FILES if layer_of(file) in TOOLS]
    assert {layer_of(file) for file in tool_files} == TOOLS
    for file in tool_files:
        assert ways_around_the_view((PACKAGE / file).read_text("utf-8")) == [], file


@pytest.mark.parametrize(
    "source",
    [
        "from rieaa._fitted.model import Model",
        "from rieaa import _learning",
        "import rieaa.ram._hull",
        "from rieaa._inputs.validation import column_names",
        "located.estimator._projector()",
        "located.view._estimator",
        "stability._ranges",
        "getattr(model, '_channels_last', False)",
        "vars(model)",
    ],
)
def test_each_way_around_the_view_is_noticed(source):
    assert ways_around_the_view(source)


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
