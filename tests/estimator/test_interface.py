"""The docstrings and the fitted attributes say what really happens."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_iris

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from tests.helpers import blobs, quick

MODULES = [module.name for module in pkgutil.iter_modules(rieaa.__path__) if module.name[0] != "_"]


def public_functions():
    for module in map(importlib.import_module, ["rieaa", *(f"rieaa.{m}" for m in MODULES)]):
        for value in (getattr(module, name) for name in module.__all__):
            members = vars(value) if inspect.isclass(value) else {}
            found = [
                value,
                *(getattr(value, n) for n in members if n[0] != "_" and n[:4] != "set_"),
            ]
            yield from filter(inspect.isfunction, found)


def documented_parameters(documented):
    section = inspect.getdoc(documented).partition("Parameters\n----------\n")[2]
    section = re.split(r"^(?!Other)[\w ]+\n-{3,}$", section, flags=re.MULTILINE)[0]
    entries = re.findall(r"^([\w, ]+) : .*\n((?: .*\n?)+)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


@pytest.mark.parametrize("function", [*public_functions()], ids=lambda f: f.__qualname__)
def test_a_public_function_documents_its_parameters_and_its_result(function):
    signature = inspect.signature(function)
    assert documented_parameters(function).keys() == signature.parameters.keys() - {"self"}
    assert ("Returns\n" in function.__doc__) == (signature.return_annotation != "None")


def test_the_reference_lists_each_public_object():
    text = (Path(__file__).parents[2] / "docs" / "reference.md").read_text("utf-8")
    _, *parts = re.split(r"^\.\. (?:auto|current)module:: (\S+)$", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    for name in ["rieaa", *(f"rieaa.{m}" for m in MODULES)]:
        module = importlib.import_module(name)
        public = {n for n in module.__all__ if not inspect.ismodule(getattr(module, n))}
        assert set(re.findall(r"^   (\w+)$", sections[name], re.MULTILINE)) == public


def test_the_estimator_documents_each_parameter_with_its_default():
    defaults = RiemannianArchetypalAnalysis().get_params()
    assert documented_parameters(RiemannianArchetypalAnalysis).keys() == defaults.keys()
    docstring = inspect.getdoc(RiemannianArchetypalAnalysis)
    documented = re.findall(r"^(\w+) : .*, default=(.*)$", docstring, re.MULTILINE)
    assert {name: ast.literal_eval(value) for name, value in documented} == defaults


@pytest.mark.slow
def test_parameters_that_a_labelled_table_is_said_not_to_use_change_nothing():
    X, y = load_iris(return_X_y=True)
    idle = {"star_margin": 3.0, "star_floor": 2.0, "star_rank": 1, "star_steps": 3, "n_scales": 1}
    idle |= {"n_iter_no_change": 1, "validation_fraction": 0.5}
    usual, changed = (
        RiemannianArchetypalAnalysis(2, random_state=0, **params).fit(X, y) for params in ({}, idle)
    )
    assert_array_equal(usual.transform(X), changed.transform(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "n_epochs"),
    [({"hull": "curved"}, 3), ({"hull": "curved", "max_iter": 2}, 5), ({"hull": "arms"}, 5)],
    ids=str,
)
def test_the_loss_curve_has_each_epoch_that_trained_the_flow(params, n_epochs):
    model = quick(**{"max_iter": "auto", "refine_steps": 150} | params).fit(blobs()[0])
    assert model.n_iter_ == len(model.loss_curve_) == n_epochs
    # Each epoch has its own loss. The tests of quality show that training lowers the error.
    assert len(set(model.loss_curve_)) == n_epochs


def test_a_notebook_displays_the_estimator_without_a_warning():
    assert "n_archetypes" in RiemannianArchetypalAnalysis()._repr_html_()
