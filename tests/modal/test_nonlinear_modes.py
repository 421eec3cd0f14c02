"""Many modes of large problems that are not polynomial in λ, against dense solvers and Lambert's function."""

import cmath
import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from support.commands import output_of
from support.files import write

import branchpoint as bp
from branchpoint.modal import adjoints
from branchpoint.problem.problem import definition_of
from branchpoint.reduced.contour import squares
from branchpoint.runtime.stack import MPI
from branchpoint.search import listing as listing_module
from branchpoint.solvers import nonlinear

DELAY, GAIN = 0.2, 2.0


def second_difference(nodes, length=np.pi):
    step = length / (nodes + 1)
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes, nodes)) / step**2


def check(listing, exact, centre, count):
    nearest = exact[np.argsort(np.abs(exact - centre))[:count]]
    assert listing.complete and not listing.notes
    assert np.abs(listing.eigenvalues - centre) == pytest.approx(np.abs(nearest - centre), rel=1e-8)
    assert np.abs(listing.eigenvalues[:, None] / exact - 1).min(axis=1).max() < 1e-8


def room_with_a_port(width, unit=1.0):
    """One side of a rectangle radiates, as in NLEVP's `gun`. Each mode across leaves a quadratic problem in √λ."""
    along, across = second_difference(75), second_difference(70, width)
    port = scipy.sparse.diags_array(30.0 * (np.arange(75) == 0))
    terms = [
        (scipy.sparse.kronsum(along, across), "1"),
        (scipy.sparse.eye_array(75 * 70), f"-lam/{unit}"),
        (scipy.sparse.kron(scipy.sparse.eye_array(70), port), f"1j*sqrt(lam/{unit})"),
    ]
    roots = []
    for square in scipy.linalg.eigvalsh(across.toarray())[:14]:
        constant = along.toarray() + square * np.eye(75)
        roots += list(scipy.linalg.eigvals(np.block([[1j * port.toarray(), constant], [np.eye(75), 0 * constant]])))
    roots = np.array(roots)
    return bp.from_matrices(terms), unit * roots[roots.real > 1e-6] ** 2


@pytest.mark.parametrize(("width", "unit"), [(2.3, 1.0), (np.pi, 1e-9), (2.9, 1e7)])
def test_many_modes_beside_a_branch_point_are_counted_at_most_twice(monkeypatch, width, unit):
    """In the square room, they come in close pairs."""
    counted = set()
    integrate = squares.integrate
    monkeypatch.setattr(squares, "integrate", lambda model, *rest: counted.add(model.size) or integrate(model, *rest))
    problem, exact = room_with_a_port(width, unit)
    check(bp.modes(problem, count=21, eigenvalues={"centre": 30 * unit}), exact, 30 * unit, 21)
    assert len(counted - {21}) <= 2  # the first basis only shows the scale


def convected_with_a_delay(comm=MPI.COMM_SELF, nodes=24):
    """λx = −Ax − GAIN x exp(−DELAY λ), where A convects and diffuses. Each eigenvalue of A gives a chain of roots."""
    drift = scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(nodes, nodes)) * (nodes + 1) / np.pi
    matrix = scipy.sparse.kronsum(second_difference(nodes) + drift, second_difference(nodes, 2.0), format="csr")
    identity = scipy.sparse.eye_array(nodes**2)
    problem = bp.from_matrices([(matrix, "1"), (identity, f"lam + {GAIN}*exp(-{DELAY}*lam)")], comm=comm)
    rates = np.sort(scipy.linalg.eigvals(matrix.toarray()).real)[:100]
    arguments = -GAIN * DELAY * np.exp(DELAY * rates) + 0j
    exact = np.concatenate([scipy.special.lambertw(arguments, branch) / DELAY - rates for branch in range(-2, 2)])
    return problem, matrix, exact


def check_left_vectors(comm, centre, count):
    problem, matrix, exact = convected_with_a_delay(comm)
    listing = bp.modes(problem, count=count, eigenvalues={"centre": centre})
    check(listing, exact, centre, count)
    for value, x, y in zip(listing.eigenvalues, listing.vectors.T, listing.left_vectors.T, strict=True):
        delayed = GAIN * np.exp(-DELAY * value)
        residual = y.conj() @ matrix + (value + delayed) * y.conj()
        assert np.linalg.norm(residual) < 1e-7 * abs(value) * np.linalg.norm(y)
        assert -(1 - DELAY * delayed) * y.conj() @ x == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("centre", "count"), [(-6 + 7j, 6), (-5, 3), (-5, 8)])
def test_left_vectors_come_from_the_transpose(monkeypatch, centre, count):
    """Seen from the real axis, the third mode is as far as its conjugate."""
    monkeypatch.setattr(adjoints, "follow", None)
    check_left_vectors(MPI.COMM_SELF, centre, count)


def test_left_vectors_come_from_a_two_sided_model_if_that_fails(monkeypatch):
    monkeypatch.setattr(adjoints, "_by_transposing", lambda *_: None)
    check_left_vectors(MPI.COMM_SELF, -6 + 7j, 3)


def test_slepc_refines_the_modes_if_newtons_method_loses_one(monkeypatch):
    monkeypatch.setattr(listing_module, "followed", lambda *_: None)
    problem, _, exact = convected_with_a_delay()
    check(bp.modes(problem, count=4, eigenvalues={"centre": -6 + 7j}), exact, -6 + 7j, 4)


def two_coupled_levels(comm=MPI.COMM_SELF, mass="-lam*exp(lam/50)"):
    """The stiffnesses are 1.5 ± √(0.25 − ν²), 3, 4, …, so the first two modes merge at ν = 0.5."""
    coupling = scipy.sparse.csr_array(([1.0, -1.0], ([0, 1], [1, 0])), shape=(100, 100))
    terms = [
        (scipy.sparse.diags_array(np.arange(1.0, 101)), "1"),
        (coupling, "nu"),
        (scipy.sparse.eye_array(100), mass),
    ]
    return bp.from_matrices(terms, comm=comm)


def levels_at(nu):
    stiffnesses = np.r_[1.5 + np.array([-1, 1]) * np.sqrt(0.25 - nu**2 + 0j), np.arange(3, 101)]
    return 50 * scipy.special.lambertw(stiffnesses / 50)


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-6, 1e-8])
def test_two_modes_that_are_about_to_merge(distance):
    listing = bp.modes(two_coupled_levels(), {"nu": 0.5 - distance}, count=5)
    assert listing.complete
    assert listing.eigenvalues == pytest.approx(levels_at(0.5 - distance)[:5], abs=1e-10 / np.sqrt(distance))


def close_pairs(gap):
    """Sixty pairs of stiffnesses, this gap apart, in equations that are mixed. Returns the problem and its modes."""
    stiffnesses = (np.arange(60)[:, None] * (-1 + 0.05j) + [5, 5 - gap]).ravel() + 0.1j
    mixing = scipy.sparse.diags_array([0.2, 1.0, 0.4], offsets=[-3, 0, 1], shape=(120, 120))
    terms = [(mixing @ scipy.sparse.diags_array(stiffnesses) @ mixing, "1"), (mixing @ mixing, "-lam*exp(lam/500)")]
    return bp.from_matrices(terms), 500 * scipy.special.lambertw(stiffnesses / 500)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("is_a_guide", [False, True])
def test_modes_in_close_pairs_are_told_apart(gap, is_a_guide):
    problem, exact = close_pairs(gap)
    if is_a_guide:
        problem = bp.Problem(replace(definition_of(problem), spectrum=bp.Waveguide(wavenumber="2.3", squared=True)))
    listing = bp.modes(problem, count=5, eigenvalues=None if is_a_guide else {"centre": 5.3})
    assert listing.complete and listing.eigenvalues == pytest.approx(exact[:5], abs=1e-9)


def test_slepc_says_which_mode_it_could_not_refine(monkeypatch):
    monkeypatch.setattr(listing_module, "followed", lambda *_: None)
    monkeypatch.setattr(nonlinear, "_MOST_STEPS", 1)
    with pytest.raises(bp.NumericalError, match=r"The mode near .* did not converge"):
        bp.modes(convected_with_a_delay()[0], count=4, eigenvalues={"centre": -6 + 7j})


def test_no_neighbour_takes_the_place_of_a_mode_beside_a_pole():
    """(d − λ)(λ − pole) + ε = 0 has one root that ε moves away from the pole. Near it, the root cannot be followed."""
    pole = 4.5 - 1j
    stiffnesses = np.arange(1.0, 81)
    first = scipy.sparse.diags_array(1.0 * (stiffnesses == 1))
    terms = [(scipy.sparse.diags_array(stiffnesses), "1"), (scipy.sparse.eye_array(80), "-lam")]
    problem = bp.from_matrices([*terms, (first, "epsilon/(lam - 4.5 + 1j)")])
    lost = 0
    for epsilon in np.geomspace(1e-3, 2e-2, 9):
        listing = bp.modes(problem, {"epsilon": epsilon}, count=6, eigenvalues={"centre": 4.4}, sensitivity=True)
        sweep = bp.sweep(problem, over={"epsilon": [epsilon, 1.01 * epsilon]}, count=6, eigenvalues={"centre": 4.4})
        is_lost = np.isnan(sweep.eigenvalues[0])
        assert sweep.eigenvalues[0, ~is_lost] == pytest.approx(listing.eigenvalues[~is_lost], rel=1e-8)
        assert is_lost.any() == any("meet a singularity" in note for note in sweep.notes)
        lost += is_lost.sum()
        for value, rate in zip(listing.eigenvalues, listing.rates["epsilon"], strict=True):
            exact = 1 / (2 * value - pole - 1) if abs(value - pole) < 0.1 else 0
            assert np.isnan(rate) and exact or rate == pytest.approx(exact, abs=1e-7)
    assert lost


def check_a_python_function(comm):
    """`cmath` cannot be traced, and a lambda cannot be pickled."""
    problem = two_coupled_levels(comm, lambda lam: -lam * cmath.exp(lam / 50))
    assert bp.modes(problem, {"nu": 0.1}, count=2).eigenvalues == pytest.approx(levels_at(0.1)[:2], rel=1e-9)
    sweep = bp.sweep(problem, over={"nu": [0.1, 0.3]}, count=2)
    assert sweep.eigenvalues[-1] == pytest.approx(levels_at(0.3)[:2], rel=1e-8)
    result = bp.locate(problem, {"nu": 0.4}, pair=(1, 2))
    assert result.exceptional_points[0].parameters["nu"] == pytest.approx(0.5, rel=1e-8)
    assert copy.deepcopy(result.model)({"nu": 0.4})[:2] == pytest.approx(levels_at(0.4)[:2], rel=1e-3)


ON_SEVERAL = f"""
import runpy, sys
sys.path.append({__file__!r}.rpartition("modal")[0])
tests = runpy.run_path({__file__!r})
tests["check_a_python_function"](tests["MPI"].COMM_WORLD)
tests["check_left_vectors"](tests["MPI"].COMM_WORLD, -6 + 7j, 6)
print("checked")
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_python_functions_and_left_vectors_on_several_ranks(tmp_path, ranks):
    assert output_of("python", write(tmp_path, ON_SEVERAL, "several.py"), ranks=ranks).count("checked") == ranks
