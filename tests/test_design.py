"""Several parameters, real parameters, tracking, and the other ducts."""

import exact
import mpmath
import numpy as np
import pytest
from exact import DUCT_IMPEDANCES as Z
from support import assert_same_set, dense, hidden, places

import branchpoint as bp

WALLS = np.array([241.107421612 + 205.449089866j, 220.602028541 + 149.964073683j])
CHAIN = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1.0]])


def chain():
    return bp.from_matrices([(CHAIN, "1"), (np.diag([1, 0, 0]), "mu"), (np.diag([0, 0, 1]), "nu"), (np.eye(3), "-lam")])


def ten_percent_off(values, seed):
    return values * (1 + 0.1 * np.exp(2j * np.pi * np.random.default_rng(seed).random(len(values))))


@pytest.mark.parametrize("seed", range(4))
def test_both_triple_points(duct, seed):
    for problem, names, values, eigenvalue in [
        (duct, ("impedance", "upper_impedance"), WALLS, 2.85106680092 + 21.8966182025j),
        (chain(), ("mu", "nu"), 1 + np.sqrt(2) * np.array([1j, -1j]), 2),
    ]:
        start = dict(zip(names, ten_percent_off(values, seed), strict=True))
        point = bp.locate(problem, start, multiplicity=3).exceptional_points[0]
        assert_same_set(point.parameters.values(), values, 1e-8)
        assert point.eigenvalue == pytest.approx(eigenvalue, rel=1e-8)
        assert point.multiplicity == 3 and len(point.backward_errors) == 3 and max(point.backward_errors) < 1e-9


def test_the_chain_and_the_series_in_thirds_along_a_direction():
    direction = {"mu": 1, "nu": 0.5j}
    (point,) = bp.locate(
        chain(), {"mu": 1 + 1.3j, "nu": 1 - 1.3j}, multiplicity=3, direction=direction, terms=10
    ).exceptional_points

    def matrix(distance):
        mu, nu = (point.parameters[key] + distance * direction[key] for key in direction)
        return CHAIN + np.diag([mu, 0, nu])

    np.testing.assert_allclose((matrix(0) - 2 * np.eye(3)) @ point.vectors, point.vectors @ np.eye(3, k=1), atol=1e-12)
    assert_same_set(point.puiseux(1e-3), np.linalg.eigvals(matrix(1e-3)), 1e-9)


@pytest.mark.parametrize("size", [4, 60])
def test_a_quadruple_point(size):
    """A companion matrix whose polynomial is λ⁴ at the chosen values."""
    values, shift = np.array([1 + 1j, -2, 0.5j]), np.eye(4, k=1) + 0j
    shift[3, :3] = -values
    terms = [(hidden(shift, np.outer(np.eye(4)[3], np.eye(4)[k]), size, 7)[1], name) for k, name in enumerate("abc")]
    problem = bp.from_matrices([*terms, (hidden(shift, shift, size, 7)[0], "1"), (np.eye(size), "-lam")])
    point = bp.locate(
        problem, dict(zip("abc", ten_percent_off(values, 0), strict=True)), multiplicity=4
    ).exceptional_points[0]
    np.testing.assert_allclose(list(point.parameters.values()), values, rtol=1e-8)
    assert point.multiplicity == point.puiseux.branches == 4


def test_the_partial_characteristic_polynomial(linear_duct):
    at = {"impedance": 250 + 200j, "upper_impedance": 215 + 155j}
    polynomial = bp.characteristic_polynomial(linear_duct, at, modes=(1, 2, 3), order=10)
    values = {"impedance": np.array([240 + 210j, 265 + 190j]), "upper_impedance": 222 + 150j}
    found = polynomial.eigenvalues(values)
    for column, impedance in zip(found.T, values["impedance"], strict=True):
        spectrum = exact.polynomial_eigenvalues(
            [dense(linear_duct.matrix(k, values | {"impedance": impedance})) for k in (0, 1)]
        )
        a, b, c = expected = sorted(spectrum, key=abs)[:3]
        assert_same_set(column, expected, 1e-7)
    assert polynomial.discriminant(values)[1] == pytest.approx(((a - b) * (a - c) * (b - c)) ** 2, rel=1e-6)
    assert polynomial(1j, values)[1] == pytest.approx((1j - a) * (1j - b) * (1j - c), rel=1e-7)
    assert polynomial.error(values).max() < 1e-4 < polynomial.error({"impedance": 20})


def test_mixed_coefficients_of_the_whole_polynomial():
    polynomial = bp.characteristic_polynomial(chain(), {"mu": 0.3, "nu": 2j}, modes=(1, 2, 3), order=3)
    assert [polynomial.coefficient(k, {"mu": 1, "nu": 1}) for k in range(3)] == pytest.approx([-2, 1, 0], abs=1e-10)


def test_a_real_foam_sits_on_a_point_and_attenuates_best_there(coarse_cell):
    result = bp.locate(coarse_cell, bounds={"resistivity": (1000, 50000), "frequency": (1000, 3000)})
    point = result.exceptional_points[0]
    resistivity, frequency = point.parameters.values()
    assert point.verified and point.modes == (1, 2) and resistivity.imag == frequency.imag == 0

    def least_two(factor):
        return bp.modes(coarse_cell, {"resistivity": resistivity * factor, "frequency": frequency}, count=2).eigenvalues

    np.testing.assert_allclose(least_two(1), point.eigenvalue, rtol=1e-4)
    for factor in (0.7, 0.99, 1.01, 1.4):
        assert least_two(factor)[0].imag < point.eigenvalue.imag - 0.01
    none = bp.locate(coarse_cell, bounds={"resistivity": (30000, 50000), "frequency": (200, 400)})
    assert not none.exceptional_points and "None was found within the bounds" in str(none)


def test_two_real_parameters_against_a_closed_form():
    duct = bp.forms.lined_duct(frequency=100, height=1.0, elements=20, degree=4)
    parts = [
        (duct.matrix(k, {"admittance": 0}, {"admittance": n}), text)
        for k, n, text in ((0, 0, "1"), (0, 1, "1/(r + i*x)"), (1, 0, "lam"))
    ]
    result = bp.locate(bp.from_matrices(parts), bounds={"r": (100, 400), "x": (0, 300)})
    assert_same_set(
        [point.parameters["r"] + 1j * point.parameters["x"] for point in result.exceptional_points],
        np.array(Z[:2]) / 2,
        1e-8,
    )


def test_the_best_impedance_from_50_to_5000_hz(duct):
    frequencies = np.geomspace(50, 5000, 25)
    result = bp.track(duct, {"impedance": 120 + 90j}, over={"frequency": frequencies})
    np.testing.assert_allclose(places(result), Z[0] * frequencies / 200, rtol=1e-8)
    assert [point.parameters["frequency"] for point in result.exceptional_points] == list(frequencies)


@pytest.mark.parametrize("gap", [0.1, 1e-3, 1e-5])
def test_tracking_keeps_its_branch_through_a_near_miss(gap):
    """The points are ν = 2 ± √(p² + gap²): a straight predictor would cross over at p = 0."""
    terms = [(np.eye(2, k=1), "1"), (np.eye(2, k=-1), f"(nu - 2)^2 - p^2 - {gap}^2"), (np.eye(2), "-lam")]
    result = bp.track(bp.from_matrices(terms), {"nu": 3.1}, over={"p": [-1, 0.7, 1]})
    np.testing.assert_allclose(places(result), 2 + np.hypot([-1, 0.7, 1], gap), rtol=1e-9)


def test_tracking_stops_and_says_so_where_the_point_runs_away():
    terms = [(np.eye(2, k=1), "1"), (np.eye(2, k=-1), "p*nu - 1"), (np.eye(2), "-lam")]
    result = bp.track(bp.from_matrices(terms), {"nu": 1.1}, over={"p": [1, 0.5, -1]})
    np.testing.assert_allclose(places(result), [1, 2])
    assert "could not be followed" in result.rejected[0].reason


def test_tracking_an_input_that_changes_the_mesh():
    def build(height):
        return bp.forms.lined_duct(frequency=200, height=height, elements=round(20 * height), degree=4)

    result = bp.track(build, {"impedance": 450 + 350j}, over={"height": [1, 1.3, 3]})
    np.testing.assert_allclose(places(result), Z[0] * np.array([1, 1.3, 3]), rtol=1e-8)


def test_tracking_the_cell_agrees_with_a_fresh_search(coarse_cell, monkeypatch):
    monkeypatch.setattr("branchpoint.search.tracking.continuation.BASIS_TO_RESTART", 70)
    last = bp.track(
        coarse_cell, {"porous_density": 1 + 0.3j}, over={"frequency": np.linspace(2000, 1500, 6)}
    ).exceptional_points[5]
    fresh = bp.locate(coarse_cell.with_values({"frequency": 1500}), {"porous_density": 1.7 + 0.9j}, pair=(1, 2))
    assert last.parameters["porous_density"] == pytest.approx(places(fresh)[0], rel=1e-8)


def test_frequency_and_height_are_parameters_too():
    duct = bp.forms.lined_duct(frequency=200, height=1.0, impedance=1.2 * Z[0], elements=20, degree=4)
    assert places(bp.locate(duct, {"frequency": 230}))[0] == pytest.approx(240, rel=1e-9)
    assert places(bp.locate(duct, {"height": 1.1}))[0] == pytest.approx(1.2, rel=1e-9)


@pytest.mark.parametrize(
    ("order", "expected"), [(0, 427.2133376983 + 183.4205132387j), (1, 308.9312650136 + 106.2913521861j)]
)
def test_the_circular_duct(order, expected):
    duct = bp.forms.circular_duct(frequency=100, radius=2, azimuthal_order=order, elements=40, degree=4)
    assert places(bp.locate(duct, {"impedance": 1.1 * expected}))[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("mach", [0.1, -0.1, -0.3])
def test_the_flow_duct(mach):
    k = 2 * np.pi * 200 / 340

    def relation(beta, impedance):
        alpha = mpmath.sqrt((k - mach * beta) ** 2 - beta**2)
        return impedance / 408 * alpha * mpmath.tan(alpha) + 1j * (k - mach * beta) ** 2 / k

    beta, impedance = exact.double_root(relation, (3.3 + 0.7j) / (1 + mach), Z[0] / (1 + mach) ** 2)
    if mach == 0.1:
        assert (beta, impedance) == pytest.approx(
            (3.01158083195 + 0.694519332465j, 388.803155581 + 285.895519563j), rel=1e-10
        )
    duct = bp.forms.flow_duct(frequency=200, height=1, mach=mach, elements=30, degree=4)
    point = bp.locate(duct, {"impedance": 1.1 * impedance}).exceptional_points[0]
    assert (point.eigenvalue, point.parameters["impedance"]) == pytest.approx((beta, impedance), rel=1e-8)
