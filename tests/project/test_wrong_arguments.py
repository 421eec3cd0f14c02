"""Every argument of every public call, given an object of the wrong kind."""

import inspect
import warnings

import numpy as np
import pytest

import branchpoint as bp

DIMER = [(1 - np.eye(2), "c"), (np.diag([1j, -1j]), "g"), (np.eye(2), "-lam")]
WRONG = [object(), np.ones((40, 3)), {1: {2: 3}}, "text", [[None]], 1.5j]
WOOL = {"kind": "miki", "thickness": 0.02, "resistivity": 1e4}


@pytest.fixture(scope="module")
def calls():
    """Each with arguments that work."""
    dimer = bp.from_matrices(DIMER, parameters={"c": 1, "g": 0.5})
    duct = bp.forms.lined_duct(frequency=500, height=0.1, wall=[WOOL], elements=2)
    result = bp.locate(dimer, {"g": 0.9})
    polynomial = bp.characteristic_polynomial(dimer, {"g": 0.5}, modes=(1, 2), order=2)
    return {
        "locate": (bp.locate, {"problem": dimer, "start": {"g": 0.9}}),
        "track": (bp.track, {"problem": dimer, "start": {"g": 0.9}, "over": {"c": [1]}}),
        "sensitivity": (bp.sensitivity, {"problem": dimer, "result": result}),
        "modes": (bp.modes, {"problem": dimer}),
        "sweep": (bp.sweep, {"problem": dimer, "over": {"g": [0.5]}}),
        "trace": (bp.trace, {"problem": dimer, "bounds": {"g": (0, 0.1), "c": (1, 2)}, "time_limit": 0.01}),
        "independent_of": (bp.modes(dimer, sensitivity=["g"]).independent_of, {"parameter": "g"}),
        "derivatives": (bp.derivatives, {"problem": dimer, "at": {"g": 0.5}}),
        "polynomial": (bp.characteristic_polynomial, {"problem": dimer, "at": {"g": 0.5}, "modes": (1, 2)}),
        "from_matrices": (bp.from_matrices, {"terms": DIMER}),
        "lined_duct": (bp.forms.lined_duct, {"frequency": 500, "height": 0.1, "elements": 2}),
        "loss": (bp.loss, {"problem": duct, "length": 0.1}),
        "design": (bp.design, {"problem": duct, "length": 0.1, "bounds": {"miki_thickness": (0.01, 0.02)}}),
        "absorption": (bp.absorption, {"layers": [WOOL], "frequency": 500}),
        "ratings": (bp.absorption_ratings, {"layers": "400"}),
        "rectangle": (bp.forms.rectangular_duct, {"frequency": 500, "width": 0.1, "height": 0.1, "elements": 1}),
        "flow_duct": (bp.forms.flow_duct, {"frequency": 500, "height": 0.1, "mach": 0.1, "elements": 2}),
        "matrix": (dimer.matrix, {"power": 0}),
        "with_values": (dimer.with_values, {"values": {"g": 1}}),
        "functions": (duct.functions, {"vector": np.ones(duct.unknowns)}),
        "taylor": (result.taylor, {"mode": 1}),
        "pair": (result.pair, {"first": 1, "second": 2}),
        "save": (result.save, {"path": "a.npz"}),
        "load": (bp.load, {"path": "absent.npz"}),
        "run_case": (bp.run_case, {"path": "absent.toml"}),
        "coefficient": (polynomial.coefficient, {"power": 0}),
        "discriminant": (polynomial.discriminant, {"values": {"g": 0.5}}),
        "roots": (bp.plots.roots, {"result": result}),
        "sheets": (bp.plots.sheets, {"result": result}),
    }


def test_it_works_or_gets_a_short_input_error(calls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = {}
    for name, (call, sound) in calls.items():
        for key in inspect.signature(call).parameters.keys() - {"overwrite"}:
            for wrong in WRONG:
                try:
                    with warnings.catch_warnings(action="ignore"):
                        call(**{**sound, key: wrong})
                except Exception as error:
                    if not isinstance(error, bp.InputError) or len(str(error)) > 400:
                        faults[name, key] = f"{type(wrong).__name__}: {type(error).__name__}: {str(error)[:70]}"
    assert not faults, "\n".join(f"{key} {fault}" for key, fault in faults.items())
