"""Curves of exceptional points, against closed forms and against counts of complex eigenvalues."""

import numpy as np
import pytest
import shapely
import ufl
from support.commands import document_of, output_of
from support.files import write
from support.models import hidden, interval

import branchpoint as bp

pytestmark = pytest.mark.slow

X, Z, TURN = 1 - np.eye(2), np.diag([1.0, -1.0]), np.array([[0, 1.0], [-1, 0]])


def matrices(*terms):
    return bp.from_matrices([*terms, (np.eye(len(terms[0][0])), "-lam")])


def points(curve):
    return np.column_stack(list(curve.parameters.values()))


@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (1e7, 1e-5)])
def test_a_circle_is_one_closed_curve_in_order(unit, scale):
    problem = matrices((unit * 1j * Z, f"a/{scale}"), (unit * TURN, "b"), (unit * X, "1"))
    traced = bp.trace(problem, bounds={"a": (-2 * scale, 2 * scale), "b": (-1.5, 2)})
    (circle,) = traced.curves
    places = points(circle) @ [1 / scale, 1j]
    turns = np.angle(np.roll(places, -1) / places)
    assert circle.closed and abs(turns.sum()) == pytest.approx(2 * np.pi) and (turns * turns[0] > 0).all()
    np.testing.assert_allclose(np.abs(places), 1, rtol=1e-9)
    assert np.abs(circle.eigenvalues).max() < 1e-7 * unit and np.abs(turns).max() < 0.2 and len(traced.notes) == 1


def test_lines_end_on_the_bounds_and_pass_where_they_cross():
    traced = bp.trace(matrices((1j * Z, "g"), (X, "c")), bounds={"g": (-1, 2), "c": (-1.5, 2)})
    ends = sorted(sorted(points(each)[[0, -1]].round(7).tolist()) for each in traced.curves)
    assert ends == [[[-1, -1], [2, 2]], [[-1, 1], [1.5, -1.5]]] and not any(each.closed for each in traced.curves)


def test_a_cusp_is_a_triple_point():
    """λ³ = pλ + q has a double root where 4p³ = 27q²."""
    problem = matrices((np.eye(3, k=1), "1"), (np.diag([0, 1.0], -1), "p - 0.3"), (np.eye(3, k=-2), "q - 0.1"))
    traced = bp.trace(problem, bounds={"p": (-1, 2), "q": (-1, 1.3)})
    (curve,), (cusp,) = traced.curves, traced.triple_points
    p, q = (points(curve) - [0.3, 0.1]).T
    np.testing.assert_allclose(4 * p**3, 27 * q**2, atol=1e-9)
    assert list(cusp.parameters.values()) == pytest.approx([0.3, 0.1]) and cusp.multiplicity == 3
    assert curve.multiplicities.tolist().count(3) == 1 and q[0] * q[-1] < 0
    assert "triple point" in [each.get_label() for each in bp.plots.phase_diagram(traced).axes[0].lines]


def test_a_whole_curve_of_triple_points():
    trimer = matrices((np.diag([1j, 0, -1j]), "g"), (np.eye(3, k=1) + np.eye(3, k=-1), "c"))
    (curve,) = bp.trace(trimer, bounds={"g": (0.5, 2), "c": (0.5, 2)}).curves
    np.testing.assert_allclose(curve.parameters["g"], np.sqrt(2) * curve.parameters["c"], rtol=1e-9)
    assert set(curve.multiplicities) == {3}


def test_both_sides_of_a_thin_band():
    traced = bp.trace(matrices((Z, "a - b^2"), (TURN, "1e-4")), bounds={"a": (0, 2), "b": (0.3, 1.2)})
    offsets = sorted((each.parameters["a"] - each.parameters["b"] ** 2 for each in traced.curves), key=np.mean)
    for offset, exact in zip(offsets, (-1e-4, 1e-4), strict=True):
        np.testing.assert_allclose(offset, exact, atol=1e-9)


@pytest.mark.parametrize(("seed", "size"), [(0, 4), (1, 4), (2, 4), (3, 120)])
def test_the_curves_part_the_regions_of_a_real_matrix(seed, size):
    """Between two nodes of a grid, the number of complex eigenvalues changes only across a curve."""
    terms = np.random.default_rng(seed).standard_normal((3, 4, 4))
    given = terms
    if size > 4:
        first, second = hidden(terms[0], terms[1], size, seed)
        given = first, second, hidden(terms[0], terms[2], size, seed)[1] - hidden(terms[0], 0 * terms[2], size, seed)[1]
    traced = bp.trace(matrices(*zip(given, ("1", "a", "b"), strict=True)), bounds={"a": (-1, 1), "b": (-1, 1)}, modes=4)
    lines = [shapely.LineString(np.vstack([points(each), points(each)[: int(each.closed)]])) for each in traced.curves]
    nodes = np.stack(np.meshgrid(*[np.linspace(-0.99, 0.99, 25)] * 2), axis=-1)
    counts = (np.linalg.eigvals(terms[0] + np.tensordot(nodes, terms[1:], 1)).imag > 0).sum(axis=-1)
    changes = 0
    for own, numbers in ((nodes, counts), (nodes.swapaxes(0, 1), counts.T)):
        for row, column in np.argwhere(np.diff(numbers)):
            changes += 1
            assert min(shapely.distance(shapely.LineString(own[row, column : column + 2]), lines)) < 2e-3
    assert changes and not any("could" in note for note in traced.notes[1:])
    for curve in traced.curves:
        values = np.linalg.eigvals(terms[0] + np.tensordot(points(curve), terms[1:], 1))
        gaps = np.sort(np.abs(values - curve.eigenvalues[:, None]))[:, 1]
        assert (gaps < np.where(curve.multiplicities == 2, 1e-4, 1e-2)).all()


def test_a_form_with_balanced_gain_and_loss():
    domain, _, u, v, x = interval(10, 5, 2.0)
    potential = 1j * bp.parameter(domain, "gain") * (x - 1) + bp.parameter(domain, "barrier") * (x - 1) ** 2
    problem = bp.from_form(
        (ufl.inner(u.dx(0), v.dx(0)) + (potential - bp.eigenvalue(domain)) * ufl.inner(u, v)) * ufl.dx
    )
    (curve,) = bp.trace(problem, bounds={"gain": (0, 5), "barrier": (0, 3)}, modes=3).curves
    assert sorted(curve.parameters["barrier"][[0, -1]]) == pytest.approx([0, 3], abs=1e-8)
    index = curve.parameters["barrier"].argmin()
    # The Bloch–Torrey operator has its first point at 18.065 for a unit length, and so at an eighth of that for 2.
    assert curve.parameters["gain"][index] == pytest.approx(2.258, abs=1e-3)


def test_without_a_symmetry_there_is_no_curve():
    traced = bp.trace(matrices((Z, "a + 1j*b"), (X, "1")), bounds={"a": (-1, 2), "b": (-2, 2)})
    assert not traced.curves and "`locate`" in traced.notes[-1]
    with pytest.raises(bp.InputError, match="two real parameters"):
        bp.trace(matrices((Z, "a"), (X, "1")), bounds={"a": (0, 1)})


def test_track_names_a_fold():
    path = bp.track(matrices((1j * Z, "a"), (TURN, "b"), (X, "1")), {"a": 0.9}, over={"b": [0, 0.5, 1.2]})
    assert len(path.exceptional_points) == 2 and "folds back in b" in path.rejected[0].reason
    assert path.rejected[0].parameters["b"] == pytest.approx(1, abs=1e-6)


def test_the_command_on_two_ranks(tmp_path):
    for name, matrix in {"Z": 1j * Z, "T": TURN, "X": X, "I": np.eye(2)}.items():
        np.save(tmp_path / name, matrix)
    terms = ", ".join(
        f'{{ matrix = "{m}.npy", coefficient = "{c}" }}' for m, c in zip("ZTXI", ("a", "b", "1", "-lam"), strict=True)
    )
    case = write(
        tmp_path, f'model = {{ kind = "matrices", terms = [{terms}] }}\nsearch.bounds = {{ a = [0, 2], b = [0, 2] }}'
    )
    saved = tmp_path / "curves.npz"
    (curve,) = document_of("trace", case, "--out", saved, "--csv", tmp_path / "curves.csv", ranks=2)["curves"]
    np.testing.assert_allclose(np.hypot(*curve["parameters"].values()), 1, rtol=1e-9)
    assert bp.load(saved).to_dict()["curves"] == [curve]
    assert len((tmp_path / "curves.csv").read_text().splitlines()) == len(curve["errors"]) + 1
    assert "found 1 curve in a and b" in (tmp_path / output_of("branchpoint", "report", saved).strip()).read_text()
