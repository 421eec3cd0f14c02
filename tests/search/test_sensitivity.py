"""How points move with other parameters, against tracking and closed forms."""

import numpy as np
import pytest
from support.commands import document_of
from support.exact import DUCT_IMPEDANCES
from support.files import example, write
from support.models import CAVITY, SHEET, box, three_masses

import branchpoint as bp


def by_tracking(problem, start, name, value, **search):
    """The parameters' rates and then the eigenvalue's, by differences of the fourth order."""
    step = 1e-3 * abs(value)
    path = bp.track(problem, start, over={name: value + step * np.array([-2, -1, 1, 2])}, tolerance=1e-12, **search)
    rows = [[*(point.parameters[key] for key in start), point.eigenvalue] for point in path.exceptional_points]
    return np.array([1, -8, 8, -1]) @ rows / (12 * step)


def rates_of(point, name):
    rates = point.sensitivities[name]
    return [*rates.parameters.values(), rates.eigenvalue]


def test_against_tracking_in_a_duct_with_flow():
    duct, start = bp.forms.flow_duct(frequency=200, height=1.0, mach=0.1), {"impedance": 390 + 290j}
    point = bp.locate(duct, start, pair=(1, 2), sensitivity=["mach", "frequency"]).exceptional_points[0]
    for name, value in (("mach", 0.1), ("frequency", 200)):
        np.testing.assert_allclose(rates_of(point, name), by_tracking(duct, start, name, value, pair=(1, 2)), rtol=1e-6)


def test_every_point_of_a_region_afterwards(duct):
    """Z* is proportional to the frequency, and λ* − k² does not depend on it."""
    result = bp.locate(duct, region={"impedance": box((150, 500), (20, 400))})
    points = bp.sensitivity(duct, result, ["frequency"]).exceptional_points
    assert len(points) == 3
    for point in points:
        expected = [point.parameters["impedance"] / 200, 2 * 200 * (2 * np.pi / 340) ** 2]
        np.testing.assert_allclose(rates_of(point, "frequency"), expected, rtol=1e-8)


def test_a_triple_point_against_searches_beside_it(duct):
    start = {"impedance": 241 + 205j, "upper_impedance": 220 + 150j}
    point = bp.locate(duct, start, multiplicity=3, sensitivity=["frequency"]).exceptional_points[0]
    beside = [bp.locate(duct.with_values({"frequency": f}), start, multiplicity=3) for f in (199, 201)]
    rows = [[*p.parameters.values(), p.eigenvalue] for p in (each.exceptional_points[0] for each in beside)]
    expected = np.diff(rows, axis=0)[0] / 2
    np.testing.assert_allclose(rates_of(point, "frequency"), expected, rtol=1e-6)


@pytest.mark.slow
def test_real_parameters_stay_real():
    def duct(frequency):
        return bp.forms.lined_duct(frequency=frequency, height=0.0508, wall=[SHEET, CAVITY])

    start = {"sheet_porosity": 0.013, "cavity_thickness": 0.0172}
    search = {"start": start, "bounds": {key: (0.8 * value, 1.2 * value) for key, value in start.items()}}
    point = bp.locate(duct(1000), **search, sensitivity=["frequency"]).exceptional_points[0]
    before, after = (bp.locate(duct(1000 + step), **search).exceptional_points[0] for step in (-0.5, 0.5))
    expected = [
        *(after.parameters[key] - before.parameters[key] for key in start),
        after.eigenvalue - before.eigenvalue,
    ]
    np.testing.assert_allclose(rates_of(point, "frequency"), expected, rtol=1e-5)
    assert not np.imag(rates_of(point, "frequency")[:2]).any()


@pytest.mark.slow
def test_with_an_accuracy_from_a_case_file_on_two_ranks(tmp_path):
    case = write(tmp_path, example("lined-duct") + '\nsensitivity = ["frequency"]\naccuracy = 1e-7\n')
    rates = document_of("locate", case, ranks=2)["exceptional_points"][0]["sensitivities"]["frequency"]
    assert complex(*rates["parameters"]["impedance"]) == pytest.approx(DUCT_IMPEDANCES[0] / 200, rel=1e-6)


def test_an_unknown_parameter_is_refused_and_a_free_one_noted(duct):
    with pytest.raises(bp.InputError, match="frequency"):
        bp.locate(duct, {"impedance": 500 + 400j}, sensitivity=["frequncy"])
    assert "only free parameters" in str(bp.locate(duct, {"impedance": 500 + 400j}, sensitivity=["impedance"]))


def test_the_polynomials_jacobian_and_its_file(tmp_path):
    """Q = det(λ − A), so at a triple point Newton's method on Q and its two derivatives converges."""
    bp.characteristic_polynomial(three_masses(), {"mu": 1, "nu": 1}, modes=(1, 2, 3), order=3).save(tmp_path / "q.npz")
    polynomial, place = bp.load(tmp_path / "q.npz"), np.array([2.1, 1 + 1.3j, 1.1 - 1.5j])
    for _ in range(6):
        at = place[0], {"mu": place[1], "nu": place[2]}
        place = place - np.linalg.solve(polynomial.jacobian(*at), [polynomial(*at, derivative=k) for k in range(3)])
    np.testing.assert_allclose(place, [2, 1 + 2**0.5 * 1j, 1 - 2**0.5 * 1j], rtol=1e-10)
