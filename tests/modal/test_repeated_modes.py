"""Repeated eigenvalues of problems that are not polynomial in λ, against Lambert's function."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import branchpoint as bp
from branchpoint.problem.problem import definition_of
from branchpoint.reduced.model import ReducedModel
from branchpoint.search.numbering import Numbering
from branchpoint.search.rough_modes import have_new_neighbours

MASS = "-lam*exp(lam/50)"


def roots_of(stiffnesses):
    """The λ with λ exp(λ/50) equal to each."""
    return 50 * scipy.special.lambertw(np.asarray(stiffnesses) / 50)


def cube(nodes, weight):
    """Finite differences in a cubic room, most of whose eigenvalues occur three or six times."""
    second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes, nodes))
    second = second * ((nodes + 1) / np.pi) ** 2
    laplacian = scipy.sparse.kronsum(scipy.sparse.kronsum(second, second), second)
    of_a_line = (2 * (nodes + 1) / np.pi * np.sin(np.arange(1, nodes + 1) * np.pi / (2 * nodes + 2))) ** 2
    problem = bp.from_matrices([(laplacian, weight), (scipy.sparse.eye_array(nodes**3), MASS)])
    return problem, roots_of([sum(each) for each in itertools.product(of_a_line, repeat=3)])


def check(listing, exact, centre, count):
    assert listing.complete
    assert np.abs(listing.eigenvalues - centre) == pytest.approx(np.sort(np.abs(exact - centre))[:count], rel=1e-7)
    lengths = np.linalg.svd(listing.vectors / np.linalg.norm(listing.vectors, axis=0), compute_uv=False)
    assert lengths[-1] > 1e-3


@pytest.mark.parametrize(("centre", "count"), [(0, 4), (0, 7), (10.5, 3), (10.5, 8)])
@pytest.mark.parametrize("at", [{}, {"stiffness": 1}])
def test_a_cubic_room_has_all_its_copies_whether_a_parameter_moves_them_or_not(centre, count, at):
    problem, exact = cube(8, "stiffness" if at else "1")
    check(bp.modes(problem, at, count=count, eigenvalues={"centre": centre}), exact, centre, count)


@pytest.mark.parametrize("seed", range(3))
def test_copies_keep_independent_vectors_where_the_equations_are_shuffled(seed):
    generator = np.random.default_rng(seed)
    stiffnesses = np.repeat(np.cumsum(generator.uniform(0.2, 1, 50)), 5)
    size = len(stiffnesses)
    mixing = scipy.sparse.diags_array([1.0, 0.3], offsets=[0, 1], shape=(size, size), format="csr")
    rows = mixing[generator.permutation(size)]
    problem = bp.from_matrices(
        [(rows @ scipy.sparse.diags_array(stiffnesses) @ mixing.T, "1"), (rows @ mixing.T, MASS)]
    )
    check(bp.modes(problem, count=10), roots_of(stiffnesses), 0, 10)


def test_an_eigenvalue_with_more_copies_than_the_first_basis_has_vectors():
    stiffnesses = np.r_[np.ones(12), 2 + np.arange(200)]
    problem = bp.from_matrices([(scipy.sparse.diags_array(stiffnesses), "1"), (scipy.sparse.eye_array(212), MASS)])
    for count in (5, 14):
        check(bp.modes(problem, count=count), roots_of(stiffnesses), 0, count)


def test_a_null_space_fills_the_list_as_it_does_for_a_polynomial():
    stiffnesses = np.r_[np.zeros(100), 1 + np.arange(100)]
    problem = bp.from_matrices([(scipy.sparse.diags_array(stiffnesses), "1"), (scipy.sparse.eye_array(200), MASS)])
    check(bp.modes(problem, count=4, eigenvalues={"centre": 0.7}), roots_of(stiffnesses), 0.7, 4)


@pytest.mark.parametrize("centre", [0, 1e-3])
def test_a_null_space_on_the_centre(centre):
    stiffnesses = np.r_[np.zeros(400), np.repeat(0.3 + 0.2 * np.arange(200), 3)]
    problem = bp.from_matrices([(scipy.sparse.diags_array(stiffnesses), "1"), (scipy.sparse.eye_array(1000), MASS)])
    listing = bp.modes(problem, count=5, eigenvalues={"centre": centre})
    assert listing.complete and listing.eigenvalues == pytest.approx(np.zeros(5), abs=1e-9)
    assert np.linalg.matrix_rank(listing.vectors[:400], 1e-3) == 5


@pytest.mark.parametrize("gap", [2e-4, 1e-3])
def test_a_tight_cluster_with_more_members_than_the_first_basis_has_vectors(gap):
    stiffnesses = np.r_[1 + gap * np.arange(7), 4 + np.arange(10_100)]
    identity = scipy.sparse.eye_array(len(stiffnesses))
    problem = bp.from_matrices([(scipy.sparse.diags_array(stiffnesses), "1"), (identity, MASS)])
    check(bp.modes(problem, count=3), roots_of(stiffnesses), 0, 3)


@pytest.mark.parametrize(("third", "is_new"), [(1.002, True), (1.2, False)])
def test_a_member_of_a_cluster_that_the_count_lacked_is_noticed(third, is_new):
    stiffnesses = np.r_[1, 1.001, third, 2 + np.arange(9)]
    problem = bp.from_matrices([(np.diag(stiffnesses), "1"), (np.eye(12), MASS)])
    with definition_of(problem).bind([{}]) as operator:
        model = ReducedModel(
            operator.weights, np.array([np.diag(stiffnesses), np.eye(12)]) + 0j, np.zeros((2, 1, 12)), 1
        )
        rough = Numbering.at(operator, model.leading(2), np.zeros(0), 2)
    assert have_new_neighbours(model, rough, roots_of(stiffnesses[:2])) == is_new
