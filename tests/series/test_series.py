"""The series algebra, against mpmath and against identities."""

import cmath
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import polynomial

from branchpoint.series.approximants import Taylor
from branchpoint.series.characteristic import characteristic
from branchpoint.series.jet import Jet, monomials
from branchpoint.series.puiseux import cycle_coefficients, pair_coefficients, recentre, sum_and_squared_gap
from branchpoint.series.roots import analyse_roots
from branchpoint.series.sampled import Sampled
from branchpoint.series.zeros import enclose, fit_zeros

seeds = st.integers(0, 2**32 - 1)


def random_complex(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def random_jet(seed, variables, order):
    basis = monomials(variables, order)
    coefficients = 0.3 * random_complex(seed, len(basis)) * 0.5**basis.degrees
    coefficients[0] = 1 + 0.2j
    return Jet(basis, coefficients)


@pytest.mark.parametrize(
    "name", ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "arcsin", "arccos"]
)
def test_functions_match_mpmath(name):
    z = Jet.variable(monomials(1, 12), 0.3 + 0.2j, 1)
    function = getattr(mpmath, name.replace("arc", "a"))
    with mpmath.workdps(40):
        expected = mpmath.taylor(lambda x: function(x + x * x), mpmath.mpc(0.3, 0.2), 12)
    np.testing.assert_allclose(getattr(z + z * z, name)().coefficients, np.array(expected, complex), rtol=1e-10)


def test_mixed_derivatives_of_a_power():
    basis = monomials(2, 6)
    series = Jet.variable(basis, 2, [1, 0]) ** Jet.variable(basis, 0.5j, [0, 1])
    expected = mpmath.diff(lambda x, y: x**y, (2, 0.5j), (2, 3)) / (2 * 6)
    assert series.coefficients[basis.index([2, 3])] == pytest.approx(complex(expected), rel=1e-12)


@given(seeds, st.integers(1, 3), st.integers(0, 7))
def test_identities(seed, variables, order):
    a, b = random_jet(seed, variables, order), random_jet(seed + 1, variables, order)
    for left, right in [
        (a * b / b, a),
        (a.log().exp(), a),
        (a.sqrt() ** 2, a),
        (a**-3, 1 / (a * a * a)),
        (a.tan(), a.sin() / a.cos()),
    ]:
        np.testing.assert_allclose(left.coefficients, right.coefficients, atol=1e-11)


@given(seeds, st.integers(1, 15))
def test_recentring_keeps_the_values(seed, length):
    *coefficients, offset, z = random_complex(seed, length + 2) / 2
    assert polynomial.polyval(z, recentre(coefficients, offset)) == pytest.approx(
        polynomial.polyval(z + offset, coefficients), abs=1e-9
    )


@given(seeds, st.integers(1, 12))
def test_puiseux_coefficients_come_back_from_g_and_h(seed, order):
    plus = random_complex(seed, 2 * order + 2) * 0.5 ** np.arange(2 * order + 2)
    plus[1] = 1 + 0.3j
    g, h = sum_and_squared_gap(plus, plus * (-1) ** np.arange(len(plus)))
    np.testing.assert_allclose(pair_coefficients(g[::2], h[::2]), plus[:-1], atol=1e-10)


@given(seeds, st.integers(3, 5))
def test_a_cycle_solves_its_polynomial(seed, size):
    centred = 0.3 * random_complex(seed, size + 1, 7)
    centred[:2], centred[:, 0], centred[0, 0], centred[-1, 1] = 0, 0, 1, 1
    z = 1e-3 + 2e-3j
    value = polynomial.polyval(z ** (1 / size), cycle_coefficients(np.zeros(7), centred))
    assert np.abs(np.roots(polynomial.polyval(z, centred.T)) - value).min() < 1e-12


@given(seeds, st.integers(1, 5))
def test_the_characteristic_polynomial_of_a_matrix_series(seed, size):
    basis, z = monomials(2, size), np.array([0.3, -0.2j])
    matrix = random_complex(seed, len(basis), size, size) * (basis.degrees <= 1)[:, None, None]
    np.testing.assert_allclose(
        basis.evaluate(characteristic(basis, matrix).T, z), np.poly(basis.evaluate(matrix, z)), atol=1e-9
    )


@given(seeds, st.sampled_from([1e-4, 1, 1e4]))
def test_only_the_true_root_is_certain(seed, scale):
    root = 0.5 * np.exp(2j * np.pi * np.random.default_rng(seed).random())
    z = Jet.variable(monomials(1, 24), 0, 1 / scale)
    analysis = analyse_roots(((z - root) / (1 - z).sqrt()).coefficients)
    assert analysis.roots[analysis.certain] == pytest.approx([root * scale], rel=1e-6)
    assert analysis.radius == pytest.approx(scale, rel=0.2)


@pytest.mark.parametrize("period", [2, 3, 4])
def test_vanishing_last_terms_make_no_root_genuine(period):
    z = Jet.variable(monomials(1, 5 * period + 1), 0, 1)
    assert not analyse_roots((1 / (1 - z**period)).coefficients).genuine.any()


def test_pade_reaches_beyond_the_disc_and_each_knows_its_range():
    series = Taylor(0j, 1.0, np.array([0] + [-((-1) ** n) / n for n in range(1, 21)], complex), np.zeros(21))
    assert 0.3 < series.radius() < 0.7
    assert not series.trusted(1.5) and series.pade().trusted(1.5)
    assert series.pade()(1.5) == pytest.approx(math.log(2.5), rel=1e-9)


def test_zeros_are_enclosed_one_by_one_only_where_the_doubt_tells_them_apart():
    series = np.append(np.polynomial.polynomial.polyfromroots([0, 1e-4, 3]), 0)
    sharp, blurred = (enclose(series, np.array([uncertainty, 0, 0, 0, 0]), 10) for uncertainty in (1e-12, 1e-6))
    assert sharp.count == 1 and 1e-12 / 3e-4 < sharp.inner < 1.3 * 1e-12 / 3e-4 and sharp.outer < 1e-4
    assert blurred.count == 2 and blurred.inner > np.sqrt(1e-6 / 3) and 2 < blurred.outer < 3
    assert enclose(series * 1e-20, np.full(5, 1e-16), 10) is None


def test_zeros_and_their_orders_from_a_logarithmic_derivative():
    places, orders = np.array([0.3j, -0.5, 0.9 + 0.2j, 1.05]), np.array([1, 780, 2, 1])
    units = np.exp(2j * np.pi * np.arange(32) / 32)
    fitted = fit_zeros((units[:, None] / (units[:, None] - places)) @ orders + units**2)
    nearest = np.abs(fitted.places - places[:, None]).argmin(axis=1)
    np.testing.assert_allclose(fitted.places[nearest], places, atol=1e-8)
    np.testing.assert_allclose(fitted.orders[nearest], orders, rtol=1e-6)


def doubled_in_place(z):
    z *= 2
    return np.sqrt(z / 2)


@pytest.mark.parametrize(
    "function",
    [
        np.sqrt,
        cmath.sqrt,
        doubled_in_place,
        lambda z: np.sqrt(z) if z.real > -100 else 0,
        lambda z: np.sum(np.sqrt(z)),
        lambda z: np.sqrt(z) / np.size(z),
    ],
)
def test_a_sampled_function_gives_each_entry_its_own_value_whether_or_not_it_takes_arrays(function):
    places = np.linspace(-3, 3, 20_000).reshape(2, -1) + 0.5j
    given = places.copy()
    np.testing.assert_allclose(Sampled(function).at(given) ** 2, places, rtol=1e-14)
    assert (given == places).all()


def test_a_function_that_takes_arrays_is_not_called_for_each_entry():
    calls = []
    Sampled(lambda z: calls.append(z) or np.exp(z)).at(np.linspace(0, 1, 5000))
    assert len(calls) < 10
