"""Left vectors, Petermann factors and rates of listed modes, against dense solvers."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from support.models import dense, hidden, interval

import branchpoint as bp

from dolfinx import fem


def assert_left_and_dual(listing, matrix_at, slope_at):
    for value, x, y in zip(listing.eigenvalues, listing.vectors.T, listing.left_vectors.T, strict=True):
        matrix = matrix_at(value)
        assert np.linalg.norm(y.conj() @ matrix) < 1e-8 * np.linalg.norm(np.abs(y) @ np.abs(matrix))
        assert -y.conj() @ slope_at(value) @ x == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("size", [5, 150])
@pytest.mark.parametrize("kind", ["general", "symmetric", "hermitian"])
def test_against_a_dense_solver(size, kind):
    generator = np.random.default_rng(size)
    a, b = hidden(*(generator.standard_normal((2, 4, 4, 2)) @ [1, 1j]), size, 1)
    mirror = {"general": lambda each: 0, "symmetric": np.transpose, "hermitian": lambda each: each.conj().T}[kind]
    a, b = a + mirror(a), b + mirror(b)
    mass = np.diag(generator.uniform(1, 3, size))
    problem = bp.from_matrices([(a, "1"), (b, "nu^2"), (mass, "-lam")])
    values, left, right = scipy.linalg.eig(a + 0.25 * b, mass, left=True)
    for sensitivity in (None, ["nu"]):
        listing = bp.modes(problem, {"nu": 0.5}, count=4, sensitivity=sensitivity)
        order = np.abs(listing.eigenvalues[:, None] - values).argmin(axis=1)
        x, y = right[:, order].T, left[:, order].T
        products = np.vecdot(y, x @ mass)
        assert_left_and_dual(listing, lambda value: a + 0.25 * b - value * mass, lambda _: -mass)
        exact = np.vecdot(x, x @ mass).real * np.vecdot(y, y @ mass).real / np.abs(products) ** 2
        np.testing.assert_allclose(listing.petermann, exact, rtol=1e-6)
    np.testing.assert_allclose(listing.rates["nu"], np.vecdot(y, x @ b.T) / products, rtol=1e-6)


def test_a_problem_that_is_no_polynomial():
    a, b = np.random.default_rng(0).standard_normal((2, 3, 3))
    problem = bp.from_matrices([(a, "1"), (b, "exp(-tau*lam)"), (np.eye(3), "-lam")], parameters={"tau": 0.7})
    listing = bp.modes(problem, count=3, sensitivity=True)
    assert_left_and_dual(
        listing, lambda x: a + b * np.exp(-0.7 * x) - x * np.eye(3), lambda x: -0.7 * b * np.exp(-0.7 * x) - np.eye(3)
    )
    lower, higher = (bp.modes(problem, {"tau": 0.7 + step}, count=3).eigenvalues for step in (-1e-5, 1e-5))
    np.testing.assert_allclose(listing.rates["tau"], (higher - lower) / 2e-5, rtol=1e-6)
    assert np.isnan(listing.petermann).all()


def test_a_multiple_and_a_defective_eigenvalue():
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    problem = bp.from_matrices([(turn @ np.diag([1, 1, 4.0]) @ turn.T, "1"), (np.eye(3), "2*nu - lam")])
    for count in (1, 2):
        listing = bp.modes(problem, {"nu": 0}, count=count, sensitivity=["nu"])
        np.testing.assert_allclose([listing.petermann, listing.rates["nu"] / 2], 1, rtol=1e-9)
        np.testing.assert_allclose(listing.left_vectors.conj().T @ listing.vectors, np.eye(count), atol=1e-9)
    dimer = bp.from_matrices([(1 - np.eye(2), "1"), (np.diag([1j, -1j]), "g"), (np.eye(2), "-lam")])
    listing = bp.modes(dimer, {"g": 1}, sensitivity=["g"])
    assert np.isinf(listing.petermann).all() and np.isnan(listing.rates["g"]).all()
    np.testing.assert_allclose(listing.left_vectors.conj().T @ [[1j, 1], [1, -1j]], 0, atol=1e-6)


@pytest.mark.slow
def test_a_ducts_rates_and_its_backward_modes():
    duct = bp.forms.flow_duct(frequency=300, height=0.3, mach=0.2, impedance=700 - 100j, elements=8, degree=5)
    held = {"frequency": 300, "mach": 0.2, "height": 0.3}
    listing = bp.modes(duct, count=2, direction="both", sensitivity=list(held))
    for key, value in held.items():
        lower, higher = (bp.modes(duct, {key: value * (1 + e)}, count=2, direction="both") for e in (-1e-5, 1e-5))
        np.testing.assert_allclose(
            listing.rates[key], (higher.eigenvalues - lower.eigenvalues) / (2e-5 * value), rtol=1e-5
        )
    k0, k1, k2 = (dense(duct.matrix(power)) for power in range(3))
    assert_left_and_dual(listing, lambda x: k0 + x * k1 + x**2 * k2, lambda x: k1 + 2 * x * k2)
    against = bp.modes(duct, {"mach": -0.2}, count=2).eigenvalues
    np.testing.assert_allclose(listing.eigenvalues[2:], -against, rtol=1e-10)
    assert bp.plots.mode_shape(listing, 2).get_suptitle().startswith("Backward mode 1")
    with pytest.raises(bp.InputError, match="has 4 modes"):
        bp.plots.mode_shape(listing, 4)


@pytest.mark.slow
def test_the_modes_of_a_pml_are_told_by_their_rates():
    """A slab of index 3 on [0, 1], fixed at 0, has the resonances tan 3ω = −3i. A PML fills [1, 2]."""
    domain, space, u, v, x = interval(40, 6, 2.0)
    inside = fem.Function(fem.functionspace(domain, ("DG", 0)))
    inside.interpolate(lambda points: points[0] < 1)
    stretch = 1 + 1j * bp.parameter(domain, "strength")
    stiffness, mass = ufl.inner(u.dx(0), v.dx(0)), bp.eigenvalue(domain) * ufl.inner(u, v)
    form = (inside * (stiffness - 9 * mass) + (1 - inside) * (stiffness / stretch - stretch * mass)) * ufl.dx
    ends = fem.locate_dofs_geometrical(space, lambda points: np.isclose(np.abs(points[0] - 1), 1))
    problem = bp.from_form(form, bcs=[fem.dirichletbc(0j, ends, space)])
    listing = bp.modes(problem, {"strength": 4}, count=12, eigenvalues={"centre": 9}, sensitivity=["strength"])
    kept = listing.independent_of("strength")
    assert 2 <= len(kept.numbers) < 12 and "are left out" in str(kept)
    np.testing.assert_allclose(np.tan(3 * np.sqrt(kept.eigenvalues)), -3j, rtol=1e-2)
    assert (np.abs(np.tan(3 * np.sqrt(listing.eigenvalues)) + 3j) < 1e-3).sum() <= len(kept.numbers)
    with pytest.raises(bp.InputError, match="sensitivity="):
        bp.modes(problem, {"strength": 4}, count=1).independent_of("strength")


def test_plain_derivatives_of_a_vector():
    """The first mode has the vector (−ν²/4000, 1), and the eigenvalue 1 + ν³/10¹²."""
    problem = bp.from_matrices(
        [(np.eye(2, k=1) / 1000, "nu^2"), (np.diag([5, 1.0]), "1"), (np.eye(2), "nu^3/1e12 - lam")]
    )
    (series,) = bp.derivatives(problem, {"nu": 30}, order=3)
    np.testing.assert_allclose(series.vector_derivatives[0], np.array([900, 60, 2, 0]) / -4000, atol=1e-12)
    np.testing.assert_allclose(series.eigenvalue_derivatives, [1 + 27e-9, 27e-10, 18e-11, 6e-12], rtol=1e-8)


def test_modes_are_listed_where_a_weight_has_no_derivative():
    problem = bp.from_matrices([(np.array([[1, 1], [0, 5.0]]), "1"), (np.eye(2), "sqrt(nu) - lam")])
    listing = bp.modes(problem, {"nu": 0}, count=2)
    assert listing.complete and listing.eigenvalues == pytest.approx([1, 5])
    assert np.isfinite(listing.left_vectors).all() or "left vectors were not found" in listing.notes[-1]


@pytest.mark.slow
def test_one_mode_is_listed_on_an_exceptional_point_of_a_cell(coarse_cell):
    point = bp.locate(coarse_cell, {"porous_density": 1 + 0.1j}, pair=(1, 2), tolerance=1e-12).exceptional_points[0]
    listing = bp.modes(coarse_cell, point.parameters, count=1)
    assert listing.eigenvalues[0] == pytest.approx(point.eigenvalue, rel=1e-4)
    assert np.isnan(listing.left_vectors).any() == any("left vectors were not found" in each for each in listing.notes)
