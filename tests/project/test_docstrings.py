"""Every public call explains its arguments and its result, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from support.public_names import CALLS, NAMES, RETURNED, parameters

import branchpoint as bp

DOCUMENTED = {**{name: item for name, item in NAMES.items() if item in RETURNED.values()}, **CALLS}


def section(item, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(item) or "", re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def explained(item, title):
    """The names that head an entry with some text below it."""
    heads = re.findall(r"^(\w+(?:, \w+)*)\n    \S", section(item, title), re.MULTILINE)
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", CALLS)
def test_the_docstring_lists_the_arguments_and_no_others(name):
    assert explained(CALLS[name], "Parameters") == {each.name for each in parameters(CALLS[name])}


def test_an_argument_without_its_text_is_noticed():
    def call(first, second):
        """Do something.

        Parameters
        ----------
        first
        second
            In m.
        """

    assert explained(call, "Parameters") == {"second"}


@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if inspect.isfunction(call)])
def test_a_result_is_explained(name):
    returns_nothing = inspect.signature(CALLS[name]).return_annotation is None
    assert bool(section(CALLS[name], "Returns")) != returns_nothing


@pytest.mark.parametrize("kind", RETURNED.values())
def test_the_fields_of_a_returned_record_are_explained(kind):
    fields = {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    assert set().union(*(explained(each, "Attributes") for each in kind.__mro__)) == fields


@pytest.fixture(scope="module")
def given():
    """What the examples may use without making it."""
    wool = {"name": "wool", "kind": "miki", "thickness": 0.1, "resistivity": 10000}
    lined = bp.forms.lined_duct(frequency=500, height=0.1, lining=[wool])
    walled = bp.forms.lined_duct(frequency=500, height=0.1, wall=[{**wool, "thickness": 0.05}], elements=8)
    pair = bp.from_matrices([(np.diag([1.0, -1.0]), "1"), (1 - np.eye(2), "nu"), (np.eye(2), "-lam")])
    duct = bp.forms.lined_duct(frequency=200, height=1.0)
    circle = [(np.diag([1j, -1j]), "a"), (np.array([[0, 1], [-1, 0]]), "b")]
    return {
        "bp": bp,
        "np": np,
        "Path": Path,
        "duct_result": bp.locate(duct, {"impedance": 500 + 400j}, pair=(1, 2)),
        "duct_loss": bp.loss(lined, length=1.0, frequency=[250, 500]),
        "duct_design": bp.design(walled, bounds={"wool_resistivity": (2000, 50000)}, length=0.5),
        "duct_sweep": bp.sweep(duct, {"frequency": [200, 300, 400]}, at={"impedance": 1e9}, count=2),
        "traced": bp.trace(
            bp.from_matrices([*circle, (1 - np.eye(2), "1"), (np.eye(2), "-lam")]), {"a": (-2, 2), "b": (-2, 2)}
        ),
        "polynomial": bp.characteristic_polynomial(pair, {"nu": 0}, modes=[1, 2], order=4),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs_and_gives_what_it_shows(name, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(section(DOCUMENTED[name], "Examples"), dict(given), name, None, None)
    report = []
    failed, tried = doctest.DocTestRunner().run(example, out=report.append)
    assert tried and not failed, "".join(report)
