"""Modes along a path, on small matrices whose branches are known."""

import numpy as np
import paths
import pytest
import scipy.linalg
import scipy.special

import branchpoint as bp

ONE, X, Y, Z = np.eye(2), 1 - np.eye(2), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1.0])


def matrices(*terms):
    return bp.from_matrices([*terms, (np.eye(len(terms[0][0])), "-lam")])


def dimer():
    """Its eigenvalues are ±√(1 − g²)."""
    return matrices((X, "1"), (1j * Z, "g"))


def kinds(sweep):
    return [each.kind for each in sweep.meetings]


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
def test_an_avoided_crossing_turns_however_narrow(gap):
    values = np.array([-1, 0.7])
    sweep = bp.sweep(matrices((Z, "t - 0.123"), (X * gap / 2, "1")), {"t": values}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues, np.outer(np.hypot(values - 0.123, gap / 2), [1, -1]), atol=1e-14)
    (meeting,) = sweep.meetings
    assert (meeting.kind, meeting.columns, sweep.notes) == ("avoided crossing", (0, 1), [])
    assert gap * 0.999 <= meeting.gap <= 1.5 * gap and abs(meeting.parameters["t"] - 0.123) <= gap


@pytest.mark.parametrize("values", [[-1, 0.7], [-1, 0, 1], [-1, -1, 0, 0, 1]])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_crossing_or_a_touching_is_passed(values, power):
    turn = scipy.linalg.expm(0.3j * Y + 0.2 * X)
    sweep = bp.sweep(matrices((turn @ Z @ np.linalg.inv(turn), f"t^{power}"), (ONE, "2")), {"t": values}, count=2)
    signs = np.array([1, -1]) * (-1) ** (power + 1)
    np.testing.assert_allclose(sweep.eigenvalues, 2 + np.outer(np.power(values, power), signs), atol=1e-13)
    np.testing.assert_allclose(sweep.rates["t"], np.outer(power * np.power(values, power - 1.0), signs), atol=1e-9)
    assert kinds(sweep) == ["crossing"] and not sweep.notes
    np.testing.assert_allclose(sweep.vectors[-1], sweep.vectors[0], atol=1e-2)


def test_a_branch_turns_at_a_steep_mode_that_was_not_asked_for():
    problem = matrices((np.diag([0.0, 1, 2, 3, 900]) + 1e-6 * (1 - np.eye(5)), "1"), (np.diag([0, 0, 0, 0, -2e3]), "t"))
    sweep = bp.sweep(problem, {"t": [0, 1]}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues[-1], [-1100, 0], atol=1e-9)


def test_copies_that_part_at_the_start_leave_in_order_with_their_own_rates():
    sweep = bp.sweep(matrices((X, "t"), (ONE, "3")), {"t": [0, 0.5, 1]}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues, 3 + np.outer([0, 0.5, 1], [-1, 1]), atol=1e-13)
    np.testing.assert_allclose(sweep.rates["t"], [[-1, 1]] * 3, atol=1e-9)
    np.testing.assert_allclose(sweep.vectors[0], sweep.vectors[2], atol=1e-2)
    np.testing.assert_allclose(sweep.petermann, 1)


def test_modes_that_part_exponentially_slowly():
    sweep = bp.sweep(matrices((X, "exp(-60*t)"), (ONE, "3")), {"t": [1, 0]}, count=2)
    np.testing.assert_allclose(np.sort(sweep.eigenvalues[-1].real), [2, 4], atol=1e-13)


def test_a_corner_at_a_degeneracy_gets_a_note():
    sweep = bp.sweep(matrices((X, "x"), (Z, "z")), {"x": [1, 0, 0], "z": [0, 0, 1]}, count=2)
    assert sorted(sweep.eigenvalues[-1].real) == pytest.approx([-1, 1])
    assert "turns where eigenvalues are equal" in sweep.notes[0]


@pytest.mark.parametrize("gains", [np.linspace(0, 2, 5), np.linspace(0, 2, 4), np.linspace(2, 0, 6), [0, 2, 0.5]])
def test_a_path_through_a_point_says_so_and_passes_above_it(gains):
    sweep = bp.sweep(dimer(), {"g": gains}, count=2)
    above = np.sqrt(1 - (np.array(gains) + 1e-30j) ** 2)
    first = np.abs(sweep.eigenvalues[0] - above[0]).argmin()
    np.testing.assert_allclose(sweep.eigenvalues[:, [first, 1 - first]], np.outer(above, [1, -1]), atol=1e-7)
    assert set(kinds(sweep)) == {"exceptional point"} and "exceptional point: modes 1 and 2 at g = 1" in sweep.notes[0]


def test_a_start_on_a_point_and_a_triple_point():
    sweep = bp.sweep(dimer(), {"g": [1, 0]}, count=2)
    assert sorted(sweep.eigenvalues[1].real) == pytest.approx([-1, 1]) and "exceptional point" in sweep.notes[0]
    cycle = matrices((np.eye(3, k=1), "1"), (np.eye(3, k=-2), "t"))
    sweep = bp.sweep(cycle, {"t": [-1, 1]}, count=3)
    np.testing.assert_allclose(sweep.eigenvalues[1], sweep.eigenvalues[0] * np.exp(-1j * np.pi / 3), atol=1e-12)


@pytest.mark.parametrize("side", [1, -1])
def test_a_path_just_beside_a_point_takes_its_own_side(side):
    gains = np.array([0.2, 1.7]) + side * 1e-11j
    sweep = bp.sweep(dimer(), {"g": gains}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues[:, 0], np.sqrt(1 - gains**2), atol=1e-12)
    assert not sweep.notes


def test_a_dimer_swaps_after_one_turn_and_changes_sign_after_two():
    once, twice, beside = (
        bp.sweep(dimer(), {"g": centre + 0.3 * np.exp(2j * np.pi * np.linspace(0, turns, 4 * turns + 1))}, count=2)
        for centre, turns in ((1, 1), (1, 2), (0.2, 1))
    )
    assert (once.permutation, twice.permutation, beside.permutation) == ([1, 0], [0, 1], [0, 1])
    np.testing.assert_allclose([once.geometric_phase, twice.geometric_phase], np.pi, atol=1e-9)
    np.testing.assert_allclose(beside.geometric_phase, 0, atol=1e-9)
    np.testing.assert_allclose(twice.vectors[-1], -twice.vectors[0], atol=1e-9)
    alone = bp.sweep(dimer(), {"g": {"centre": 1, "radius": 0.3, "count": 8}}, count=1)
    assert alone.permutation == [None] and np.isnan(alone.geometric_phase).all() and "Raise `count`" in alone.notes[0]
    assert bp.sweep(dimer(), {"g": [0, 0.5]}).permutation is None


@pytest.mark.slow
def test_berrys_phase_of_a_spin_one_is_the_solid_angle():
    """The field runs round the edge of an octant, in three straight steps. Level m gains −m π/2."""
    raising = np.sqrt(2) * np.eye(3, k=1)
    spin = matrices(((raising + raising.T) / 2, "x"), ((raising - raising.T) / 2j, "y"), (np.diag([1.0, 0, -1]), "z"))
    corners = np.vstack([np.diag([1, 2, 0.5]), [1, 0, 0]])
    sweep = bp.sweep(spin, dict(zip("xyz", corners.T, strict=True)), count=3)
    np.testing.assert_allclose(sweep.geometric_phase, -sweep.eigenvalues[0].real * np.pi / 2, atol=1e-6)


@pytest.mark.slow
def test_the_phase_of_a_skewed_problem_is_the_integral_of_its_connection():
    terms = np.random.default_rng(3).standard_normal((3, 3, 3, 2)) @ [0.3, 0.3j]
    terms[0] += np.diag([-2, 0.1, 2.2])
    corners = np.array([[0, 0], [1, 0], [0.3, 1], [0, 0]])
    sweep = bp.sweep(matrices(*zip(terms, ("1", "a", "b"), strict=True)), {"a": corners[:, 0], "b": corners[:, 1]})
    places = np.linspace(0, 3, 3001)
    rows = np.column_stack([np.ones(len(places)), *(np.interp(places, range(4), each) for each in corners.T)])
    values, vectors = np.linalg.eig(np.tensordot(rows, terms, 1))
    order = np.abs(values[:, None] - sweep.eigenvalues[0, :, None]).argmin(axis=2)
    vectors = np.take_along_axis(vectors, order[:, None], axis=2)
    duals = np.linalg.inv(vectors)
    ahead, behind = (np.einsum("sij,sji->si", *each) for each in ((duals[1:], vectors[:-1]), (duals[:-1], vectors[1:])))
    factors = (ahead / np.sqrt(ahead * behind)).prod(axis=0)
    np.testing.assert_allclose(np.exp(1j * sweep.geometric_phase), factors, atol=1e-6)
    assert np.abs(factors - 1).min() > 0.01


def test_the_petermann_factor_of_a_dimer_in_the_norm_of_its_mass():
    gains = np.array([0, 0.6, 0.99, 1, 1.5])
    change = np.array([[1e3, 2e-2j], [0, 1e-2]])
    terms = [(change.conj().T @ matrix @ change, weight) for matrix, weight in ((X, "1"), (1j * Z, "g"), (ONE, "-lam"))]
    with np.errstate(divide="ignore"):
        exact = np.where(gains <= 1, 1 / (1 - gains**2), gains**2 / (gains**2 - 1))
    np.testing.assert_allclose(bp.sweep(dimer(), {"g": gains}).petermann, np.outer(exact, [1, 1]), rtol=1e-9)
    skewed = bp.sweep(bp.from_matrices(terms), {"g": gains[:3]}).petermann
    np.testing.assert_allclose(skewed, np.outer(exact[:3], [1, 1]), rtol=1e-9)
    for mass in ((Z, "-lam"), (ONE, "-lam^2"), (ONE + 0.5j * X, "-lam")):
        assert np.isnan(bp.sweep(bp.from_matrices([(X + 3 * Z, "1"), (Z, "g"), mass]), {"g": [0, 1]}).petermann).all()


def test_the_roots_of_a_delay_equation_are_lamberts_branches():
    problem = bp.from_matrices([(np.eye(1), "lam - a*exp(-lam)")])
    factors = np.exp(2j * np.pi * np.linspace(0, 1, 7)) * 2
    sweep = bp.sweep(problem, {"a": factors}, count=3)
    np.testing.assert_allclose(sweep.eigenvalues[0], scipy.special.lambertw(2, [0, 1, -1]), atol=1e-12)
    np.testing.assert_allclose(sweep.eigenvalues[-1], scipy.special.lambertw(2, [1, 2, 0]), atol=1e-12)
    exact = sweep.eigenvalues / (1 + sweep.eigenvalues) / factors[:, None]
    np.testing.assert_allclose(sweep.rates["a"], exact, rtol=1e-10)
    assert sweep.permutation == [1, None, 0]


def test_a_narrow_resonance_of_a_weight_between_two_values_is_seen():
    """The weight runs once round a circle, which holds the dimer's exceptional point."""
    sweep = bp.sweep(matrices((X, "1"), (1j * Z, "2e-4j/(t - 0.37 + 1e-4j)")), {"t": [0, 1]}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues, [[1, -1], [-1, 1]], atol=1e-6)


def test_a_branch_that_runs_off_is_nan_and_the_others_go_on():
    problem = bp.from_matrices([(np.diag([1.0, 2]), "1"), (np.diag([1.0, 0]), "-lam"), (np.diag([0, 1.0]), "-t*lam")])
    sweep = bp.sweep(problem, {"t": [1, 0.5, -1]}, count=2)
    np.testing.assert_allclose(sweep.eigenvalues, [[1, 2], [1, 4], [1, np.nan]])
    assert not sweep.complete and "run off to infinity" in sweep.notes[0] and np.isnan(sweep.vectors[2][:, 1]).all()


def test_a_permanent_jordan_block_is_followed_beside_the_others():
    problem = matrices((np.diag([0, 0, 2.0]) + np.diag([1.0, 0], 1), "1"), (np.diag([0.2, 0.2, 1]), "t"))
    sweep = bp.sweep(problem, {"t": [0, 1, 2]}, count=3)
    np.testing.assert_allclose(sweep.eigenvalues, [[0, 0, 2], [0.2, 0.2, 3], [0.4, 0.4, 4]], atol=1e-7)


def test_chosen_modes_held_values_and_one_value():
    problem = matrices((np.diag([1.0, 2, 3]), "a"), (np.diag([0, 0, -3.0]), "t"))
    sweep = bp.sweep(problem, {"t": [0, 1]}, modes=[3, 1], at={"a": 2})
    assert sweep.modes == (3, 1)
    np.testing.assert_allclose(sweep.eigenvalues, [[6, 2], [3, 2]])
    np.testing.assert_allclose(bp.sweep(problem, {"t": [0], "a": [1]}).rates["a"], [[1, 2, 3]])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"over": {"g": [0, 1], "c": [1]}}, "2 of g, 1 of c"),
        ({"over": {"g": []}}, "needs a list"),
        ({"over": {"gain": [0, 1]}}, "gain"),
        ({"over": {"g": [0, np.nan]}, "at": {"c": 1}}, "over.g"),
        ({"over": {"g": [0, 1]}}, "'c' has no value"),
        ({"over": {"g": [0, 1]}, "at": {"g": 1}}, "both `over` and `at`"),
        ({"over": {"g": [0, 1], "c": [1, 0]}}, "pole at g = 1, c = 0"),
        ({"over": {"g": [0, 1]}, "at": {"c": 1}, "modes": [3]}, "only 2"),
        ({"over": {"g": [0, 1]}, "modes": [1], "count": 1}, "Keep one"),
        ({"over": {"g": [0, 1]}, "direction": "backward"}, "Only a guide"),
        ({"over": {"g": [0, 1]}, "at": {"c": 1}, "accuracy": 1e-3}, "no mesh"),
        ({"over": {"lam": [0, 1]}}, "unknown="),
        ({"over": {"c": [1, 2]}, "unknown": "g"}, "own eigenvalue"),
        ({"over": {"bloch_phase": [1, 2]}, "unknown": "g"}, "no period"),
    ],
)
def test_bad_input_is_named(keys, words):
    with pytest.raises(bp.InputError, match=words):
        bp.sweep(matrices((X, "1/c"), (1j * Z, "g")), **keys)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(40), 229])
def test_a_slice_of_the_trial_of_paths(seed):
    verdict, excess, label = paths.trial(seed)
    assert verdict == "right" and excess <= 1, label


@pytest.mark.parametrize("eigenvalue", ["lam", "sinh(lam)"])
def test_a_fast_mode_that_comes_from_afar_and_is_gone_within_a_step_turns_the_branch(eigenvalue):
    """The branch stays the lowest eigenvalue of a real symmetric matrix, and so leaves with the fast mode."""
    fixed = np.diag([0, 3.0, *np.linspace(0.05, 0.3, 40 if eigenvalue == "lam" else 1)])
    fixed[0, 1] = fixed[1, 0] = 1e-3
    moving = np.diag(np.arange(len(fixed)) == 1) * -1.0
    problem = bp.from_matrices([(fixed, "1"), (moving, "6/(1 + exp(-20*t))"), (np.eye(len(fixed)), f"-{eigenvalue}")])
    found = bp.sweep(problem, {"t": [-3, 3]}, count=1).eigenvalues[-1, 0]
    lowest = np.linalg.eigvalsh(fixed + 6 * moving)[0]
    assert found == pytest.approx(lowest if eigenvalue == "lam" else np.arcsinh(lowest))
