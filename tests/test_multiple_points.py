"""Points where three or more modes meet, in several parameters."""

import exact
import numpy as np
import pytest
from support import assert_same_set, hidden, three_masses

import branchpoint as bp

WALLS = np.array([241.107421612 + 205.449089866j, 220.602028541 + 149.964073683j])


def ten_percent_off(values, seed):
    return values * (1 + 0.1 * np.exp(2j * np.pi * np.random.default_rng(seed).random(len(values))))


@pytest.mark.parametrize("seed", range(4))
def test_both_triple_points(duct, seed):
    for problem, names, values, eigenvalue in [
        (duct, ("impedance", "upper_impedance"), WALLS, 2.85106680092 + 21.8966182025j),
        (three_masses(), ("mu", "nu"), 1 + np.sqrt(2) * np.array([1j, -1j]), 2),
    ]:
        start = dict(zip(names, ten_percent_off(values, seed), strict=True))
        point = bp.locate(problem, start, multiplicity=3).exceptional_points[0]
        assert_same_set(point.parameters.values(), values, 1e-8)
        assert point.eigenvalue == pytest.approx(eigenvalue, rel=1e-8)
        assert point.multiplicity == 3 and len(point.backward_errors) == 3 and max(point.backward_errors) < 1e-9


def test_the_chain_and_the_series_in_thirds_along_a_direction():
    direction = {"mu": 1, "nu": 0.5j}
    (point,) = bp.locate(
        three_masses(), {"mu": 1 + 1.3j, "nu": 1 - 1.3j}, multiplicity=3, direction=direction, terms=10
    ).exceptional_points

    def matrix(distance):
        mu, nu = (point.parameters[key] + distance * direction[key] for key in direction)
        return exact.CHAIN + np.diag([mu, 0, nu])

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
