"""The modes of the full problem, and their derivatives."""

import cross_modes
import numpy as np
import pytest
import scipy.sparse as sp
from support import exact
from support.models import hidden, pencil

import branchpoint as bp
from branchpoint.problem.sparse import local_rows


@pytest.mark.parametrize("scale", [1, 1e-6, 1e9])
def test_derivatives_to_order_forty_against_a_closed_form(scale):
    problem = pencil(*hidden(np.diag([1.0, -1]), np.fliplr(np.eye(2)), 50, 0), f"nu/{scale}")
    (found,) = bp.derivatives(problem, {"nu": 0}, modes=[1], order=40, eigenvalues={"centre": 0.9})
    expected = np.zeros(41)  # √(1 + ν²)
    expected[::2] = np.cumprod([1, *((0.5 - k) / (k + 1) for k in range(20))])
    np.testing.assert_allclose(
        found.eigenvalue.scaled * (scale / found.eigenvalue.step) ** np.arange(41), expected, atol=1e-10
    )


def test_eigenvector_series_solve_the_whole_system_with_its_multipliers(coarse_cell):
    (found,) = bp.derivatives(coarse_cell, {"porous_density": 1 + 0.1j}, order=12)
    value = 1.03 + 0.12j
    vector = found.vectors @ ((value - found.eigenvalue.centre) / found.eigenvalue.step) ** np.arange(13)
    parts = [coarse_cell.matrix(k, {"porous_density": value}) for k in range(3)]

    images = [found.eigenvalue(value) ** k * (local_rows(part) @ vector) for k, part in enumerate(parts)]
    assert np.linalg.norm(sum(images)) < 1e-9 * np.linalg.norm(images[1])


def test_a_left_eigenvector_that_vanishes_at_the_pivot():
    a, b = np.array([[2, 5, 0], [0, 1, 0], [0, 0, 4.0]]), np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1.0]])
    (found,) = bp.derivatives(pencil(a, b), {"nu": 0}, order=3)
    np.testing.assert_allclose(found.eigenvalue.coefficients, [1, -5, 25, -250], rtol=1e-9)  # (3 − √(1 + 20ν))/2


def test_modes_of_a_cubic_against_a_dense_solver():
    matrices = np.random.default_rng(0).standard_normal((4, 40, 40))
    problem = bp.from_matrices([(matrix, f"lam^{k}") for k, matrix in enumerate(matrices)])
    expected = sorted(exact.polynomial_eigenvalues(matrices), key=lambda value: abs(value - 0.2j))[:6]
    np.testing.assert_allclose(
        bp.modes(problem, count=6, eigenvalues={"centre": 0.2j}).eigenvalues, expected, rtol=1e-9
    )


def test_modes_when_the_shift_is_an_eigenvalue_and_the_mass_is_singular():
    problem = bp.from_matrices([(np.diag([0, 1, 2, 1.0]), "1"), (np.diag([1, 1, 1, 0.0]), "-lam")])
    np.testing.assert_allclose(bp.modes(problem).eigenvalues, [0, 1, 2], atol=1e-8)


@pytest.mark.parametrize(("unit", "copies"), [(1, 1), (1e8, 1), (1, 2)])
def test_many_modes_of_a_cavity_that_radiates(unit, copies):
    """Each mode solves d − λ + ic√λ = 0, and plane rotations mix them. Copies cannot be followed one by one."""
    generator = np.random.default_rng(0)
    squares = np.repeat(np.linspace(1, 40, 300) ** 2, copies) * unit
    leaks = np.repeat(generator.uniform(0, 0.05, 300), copies) * np.sqrt(unit)
    rotations = sp.kron(sp.eye_array(len(squares) // 2), [[0.6, 0.8], [-0.8, 0.6]], format="csr")
    mixing = rotations[generator.permutation(len(squares))][:, generator.permutation(len(squares))] @ rotations
    stiffness, port = (mixing.T @ sp.diags_array(each) @ mixing for each in (squares, leaks))
    problem = bp.from_matrices([(stiffness, "1"), (sp.eye_array(len(squares)), "-lam"), (port, "1j*sqrt(lam)")])

    listing = bp.modes(problem, {}, count=12, eigenvalues={"centre": 400 * unit})
    every = (0.5j * leaks + np.sqrt(squares - leaks**2 / 4)) ** 2
    np.testing.assert_allclose(listing.eigenvalues, every[np.argsort(np.abs(every - 400 * unit))[:12]], rtol=1e-10)
    assert listing.complete


def test_petsc_options_pass_through_and_do_not_stay(linear_duct, capfd):
    bp.modes(linear_duct, {"impedance": 400}, petsc_options={"eps_type": "arnoldi", "eps_view": None})
    shown = capfd.readouterr().out
    assert "type: arnoldi" in shown and "sinvert" in shown and "mumps" in shown
    bp.modes(linear_duct, {"impedance": 400})
    assert not capfd.readouterr().out


@pytest.mark.parametrize("centre", [2000j, 3000j])
def test_modes_of_a_piston_on_an_air_column_in_si_units(centre):
    n, step, area = 20, 0.02, 0.01
    difference, (stiffness, mass) = np.diff(np.eye(n), axis=0), np.zeros((2, n + 1, n + 1))
    stiffness[1:, 1:] = difference.T @ np.diag(area / step * (1 + 0.1 * np.sin(np.arange(n - 1)))) @ difference / 1.2
    mass[1:, 1:] = np.eye(n) * area * step / (1.2 * 340**2)
    stiffness[0, 0], mass[0, 0], stiffness[0, 1], mass[1, 0] = 1e6, 0.1, area, -area
    problem = bp.from_matrices([(stiffness, "1"), (mass, "lam^2 + nu*lam")])
    found = bp.modes(problem, {"nu": 0}, count=2, eigenvalues={"centre": centre}).eigenvalues
    np.testing.assert_allclose(sorted(found, key=abs), [2631.771419j, 3192.513654j], rtol=1e-8)


@pytest.mark.slow
def test_a_second_factorisation_that_needs_more_workspace():
    """KSPSetUp returns at once on a solver that is set up, so the status read after it is the old one."""
    n = 40
    chain = sp.diags([1.0, 1.0], [-1, 1], (n, n))
    links = sp.csr_array(sp.kron(chain, sp.eye(n)) + sp.kron(sp.eye(n), chain))
    links.data = np.random.default_rng(0).standard_normal(links.nnz)
    a = sp.block_diag([[[0.01]], sp.eye(n * n) + 1j * (links + links.T)])
    series = bp.derivatives(pencil(a, sp.diags(np.linspace(1, 2, n * n + 1))), {"nu": 0}, modes=[1, 2], order=2)
    np.testing.assert_allclose(series[0].eigenvalue.coefficients, [0.01, 1, 0], atol=1e-9)


def test_modes_that_fail_their_check_are_refused():
    problem = pencil(*np.random.default_rng(0).standard_normal((2, 300, 300)))
    with pytest.raises(bp.NumericalError, match="backward error"):
        bp.modes(problem, {"nu": 1}, petsc_options={"eps_tol": 1e-2})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frequency", "mach", "order", "impedance"),
    [(3200, -0.5, 24, 2 + 0.5j), (2500, 0, None, 0.6 - 1j), (1500, 0.4, 0, 1 + 1j), (200, 0, None, 0.001 + 0.06j)],
)
def test_a_ducts_modes_are_the_least_attenuated_whatever_the_count(frequency, mach, order, impedance):
    """Against the flow, with dozens of modes that propagate, and with a slow surface wave."""
    keys = {"frequency": frequency, "impedance": 408 * impedance, "elements": 40, "degree": 5}
    if order is None:
        duct = bp.forms.lined_duct(height=1, **keys)
    else:
        duct = bp.forms.circular_duct(radius=1, azimuthal_order=order, mach=mach, **keys)
    expected = cross_modes.walled(frequency, 1, 408 * impedance, mach, order, n=140)
    for count in (1, 3, 9):
        found = [mode["wavenumber"] for mode in bp.modes(duct, count=count).acoustics]
        assert found == pytest.approx(expected[:count], 1e-4)


@pytest.mark.slow
def test_a_pair_counts_the_modes_as_the_listing_does():
    keys = {"frequency": 1600, "radius": 1, "azimuthal_order": 10, "mach": -0.4, "elements": 16, "degree": 4}
    start = {"impedance": 1300 + 300j}
    result = bp.locate(duct := bp.forms.circular_duct(**keys), start, modes=2, time_limit=3)
    assert result.taylor(1)(start["impedance"]) == pytest.approx(bp.modes(duct, start, count=1).eigenvalues[0], 1e-6)
