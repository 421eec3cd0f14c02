"""Points at real values of two parameters."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.linalg import block_diag
from support.checks import assert_same_set, places
from support.exact import DUCT_IMPEDANCES as Z
from ufl import dx, grad, inner

import branchpoint as bp

from dolfinx import fem, mesh


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def perforated_duct():
    """A perforate over a cavity. Each Cremer point of the duct gives one porosity and depth."""
    line = mesh.create_interval(MPI.COMM_WORLD, 10, [0, 0.0508])
    space = fem.functionspace(line, ("Lagrange", 4))
    p, q, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]
    k = 2 * np.pi * 1000 / 340
    wall = (1.4697723445510373 - 14.92004094373657j) / bp.parameter(line, "porosity") + 408j / ufl.tan(
        k * bp.parameter(line, "depth")
    )
    form = ((k**2 - bp.eigenvalue(line)) * inner(p, q) - inner(grad(p), grad(q))) * dx
    form += 408j * k / wall * (1 - x / 0.0508) * inner(p, q) * ufl.ds
    return bp.from_form(form, guide=bp.Waveguide(wavenumber=str(k), squared=True))


POROSITIES = [0.012979939, 0.023516923, 0.035041303, 0.046793576]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("porosity", "depth", "expected"),
    [
        ((0.005, 0.3), (0.005, 0.08), POROSITIES),
        ((0.01, 0.025), (0.01, 0.04), POROSITIES[:2]),
        ((0.02, 0.9), (0.028, 0.045), POROSITIES[1:3]),
    ],
)
def test_the_same_points_in_any_bounds_that_hold_them(perforated_duct, porosity, depth, expected):
    result = bp.locate(perforated_duct, bounds={"porosity": porosity, "depth": depth}, modes=5)
    assert_same_set(places(result)[: len(expected)], expected, 1e-6)
    assert result.complete is None and "no proof" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("first", [1, 2, 3])
def test_a_pair_keeps_its_own_point_though_the_scan_passes_over_others(perforated_duct, first):
    bounds = {"porosity": (0.005, 0.3), "depth": (0.005, 0.08)}
    every = bp.locate(perforated_duct, bounds=bounds, modes=5).exceptional_points
    expected = [each.parameters["porosity"] for each in every if each.modes == (first, first + 1)]
    result = bp.locate(perforated_duct, bounds=bounds, modes=5, pair=(first, first + 1))
    assert expected
    assert_same_set(places(result), expected, 1e-6)


@pytest.mark.parametrize("steepness", [1, 30])
def test_a_pair_that_comes_first_only_near_its_point(steepness):
    """Two eigenvalues merge at zero for a = 0.3 and b = 0.6. Further off, three others lie nearer to zero."""
    coupling, back = np.zeros((2, 5, 5))
    coupling[0, 1] = back[1, 0] = 1
    offset = f"{steepness} * (a - 0.3 + i * (b - 0.6))"
    fixed = coupling + np.diag([0, 0, 1, 1.2j, -1.4])
    terms = [(fixed, "1"), (back, f"0.01 * {offset}"), (np.diag([1.0, 1, 0, 0, 0]), f"4 * {offset}")]
    problem = bp.from_matrices([*terms, (np.eye(5), "-lam")])
    result = bp.locate(problem, bounds={"a": (0, 1), "b": (0, 1)}, pair=(1, 2), eigenvalues={"centre": 0})
    (point,) = result.exceptional_points
    np.testing.assert_allclose(list(point.parameters.values()), [0.3, 0.6], rtol=1e-7)


def test_a_conical_intersection_is_a_crossing():
    terms = [
        (np.diag([1.0, -1, 0]), "a - 0.3"),
        (block_diag([[0, 1], [1, 0]], 0), "b + 0.2"),
        (np.diag([0, 0, 9.0]), "1"),
    ]
    terms += [(block_diag([[0, 1], [-1, 0]], 0), "(a - 0.3) * i / 2"), (np.diag([1j, -1j, 0]), "b + 0.2")]
    result = bp.locate(bp.from_matrices([*terms, (np.eye(3), "-lam")]), bounds={"a": (-1, 1), "b": (-1, 1)})
    assert not result.exceptional_points
    assert [list(point.parameters.values()) for point in result.crossings] == [pytest.approx([0.3, -0.2])]


def test_a_curve_of_points_is_the_headline():
    """A PT-symmetric dimer breaks wherever gain equals coupling."""
    terms = [(np.fliplr(np.eye(2)), "coupling"), (np.diag([1j, -1j]), "gain"), (np.eye(2), "-lam")]
    result = bp.locate(bp.from_matrices(terms), bounds={"coupling": (1, 2), "gain": (0.5, 3)})
    assert str(result).startswith("A whole curve") and "along curves" in str(result) and "None" not in str(result)
    assert len(result.exceptional_points) > 3 and result.to_dict()["exceptional_points"][0]["on_curve"]
    for point in result.exceptional_points:
        assert point.verified and point.parameters["gain"] == pytest.approx(point.parameters["coupling"], abs=1e-12)


def test_a_diabolical_point_of_a_real_symmetric_problem():
    terms = [(np.diag([1.0, -1]), "sin(a - 0.3)"), (1 - np.eye(2), "b + 0.2 + a/5"), (np.eye(2), "-lam")]
    result = bp.locate(bp.from_matrices(terms), bounds={"a": (-1, 1), "b": (-1, 1)})
    assert not result.exceptional_points and "curve" not in str(result)
    assert [list(point.parameters.values()) for point in result.crossings] == [pytest.approx([0.3, -0.26])]
