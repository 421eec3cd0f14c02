"""What a notebook shows for a result, a figure and long work, with no line of set-up."""

import nbclient
import nbformat
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from support.files import ROOT

import branchpoint as bp

DIMER = [(1 - np.eye(2), "1"), (np.diag([1j, -1j]), "gain"), (np.eye(2), "-lam")]


def shown(value):
    return DisplayFormatter().format(value)[0]


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda dimer: bp.locate(dimer, {"gain": 0.8}), "eigenvalue"),
        (lambda dimer: bp.modes(dimer, {"gain": 0.6}, count=2), "0.8"),
        (lambda dimer: bp.sweep(dimer, over={"gain": [0, 0.6]}), "0.8"),
        (lambda dimer: bp.derivatives(dimer, {"gain": 0.6}, order=2)[0], "0.75"),
        (lambda dimer: bp.characteristic_polynomial(dimer, {"gain": 0.6}, modes=(1, 2), order=2), "of 2 modes"),
        (lambda _: bp.load(ROOT / "tests/data/format-2-design.npz"), "reflected"),
    ],
)
def test_a_result_shows_as_its_table(make, word):
    result = make(bp.from_matrices(DIMER))
    assert word in shown(result)["text/plain"] == str(result)


def test_a_figure_shows_as_a_picture():
    figure = bp.plots.branches(bp.sweep(bp.from_matrices(DIMER), over={"gain": [0, 0.6]}))
    assert shown(figure)["image/png"][:4] in (b"\x89PNG", "iVBO")


@pytest.mark.slow
def test_long_work_shows_its_progress_in_the_cell(tmp_path):
    code = (
        "import branchpoint as bp\n"
        "from branchpoint.runtime import parallel\n"
        "parallel._PATIENCE = 0\n"
        "duct = bp.forms.lined_duct(frequency=200, height=1.0)\n"
        "bp.track(duct, {'impedance': 450 + 360j}, over={'frequency': [200, 250]})"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.execute(notebook, cwd=tmp_path, timeout=120)
    *streams, value = notebook.cells[0].outputs
    assert any("tracking:" in each.text for each in streams) and "445.80" in value.data["text/plain"]
