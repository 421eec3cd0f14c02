"""`accuracy` for every kind of search, on the ducts and on users' forms."""

import csv

import mpmath
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import exact
from support.checks import assert_accurate, places
from support.commands import document_of, output_of
from support.exact import DUCT_IMPEDANCES as Z
from support.files import example, write
from support.models import box, interval, three_masses

import branchpoint as bp
from branchpoint.runtime import memory

START = {"impedance": 470 + 380j}
ACCURACIES = [1e-2, 1e-3, 1e-4, 1e-8]


@pytest.fixture(scope="module")
def rough_duct():
    return bp.forms.lined_duct(frequency=200, height=1.0, elements=3, degree=1)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", ACCURACIES)
def test_the_flat_duct_whatever_its_mesh(rough_duct, accuracy):
    result = bp.locate(rough_duct, START, accuracy=accuracy)
    assert_accurate(result, Z[:1], accuracy)
    assert not result.notes and "mesh error" in str(result) and "not included" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", ACCURACIES)
@pytest.mark.parametrize(("order", "guess"), [(0, 3 + 1.3j), (24, 30 + 2.7j), (300, 314 + 6j)])
def test_round_ducts_of_high_order(order, guess, accuracy):
    true = exact.round_duct_point(order, guess, 20_000)
    duct = bp.forms.circular_duct(frequency=20_000, radius=1.0, azimuthal_order=order)
    assert_accurate(bp.locate(duct, {"impedance": 1.05 * true}, accuracy=accuracy), [true], accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", ACCURACIES)
def test_the_duct_with_flow(accuracy):
    duct = bp.forms.flow_duct(frequency=200, height=1.0, mach=0.1)
    assert_accurate(bp.locate(duct, START, accuracy=accuracy), [388.803155581 + 285.895519563j], accuracy, 1e-11)


@pytest.mark.slow
def test_a_region_is_complete_on_the_finest_mesh(rough_duct):
    search = {"region": {"impedance": box((70, 500), (5, 400))}, "eigenvalues": {"centre": -100, "radius": 260}}
    result = bp.locate(rough_duct, **search, accuracy=1e-6)
    assert result.complete and len(result.exceptional_points) == len(Z)
    assert_accurate(result, Z, 1e-6)


def test_an_empty_region_is_searched_on_two_meshes(rough_duct):
    result = bp.locate(rough_duct, region={"impedance": box((600, 900), (5, 400))}, accuracy=1e-3)
    assert result.complete and not result.exceptional_points and result.factorizations >= 2


@pytest.mark.slow
def test_two_real_parameters():
    """Z* grows with the frequency times the height, and 1/Z* = a + ib/frequency has one solution in them."""

    def build(level):
        domain, _, u, v, x = interval(4 * 2**level, 2)
        wall = (bp.parameter(domain, "a") + 1j * bp.parameter(domain, "b")) * ufl.conditional(x < 0.5, 1, 0)
        inside = -ufl.inner(u.dx(0), v.dx(0)) - bp.eigenvalue(domain) * ufl.inner(u, v)
        return bp.from_form(inside * ufl.dx + wall * ufl.inner(u, v) * ufl.ds)

    true = 2.4j * np.pi * 200 / Z[0]
    result = bp.locate(bp.refinable(build), bounds={"a": (1, 2.5), "b": (1, 3)}, modes=3, accuracy=1e-5)
    (point,) = result.exceptional_points
    errors = np.abs(np.array([point.parameters["a"] / true.real, point.parameters["b"] / true.imag]) - 1)
    assert errors.max() <= 2 * point.discretisation_error <= 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(("edge", "count"), [(1 + 1e-6, 2), (1 - 1e-6, 1)])
def test_a_ducts_scan_that_starts_on_a_finer_level_lists_the_points_up_to_its_edge(edge, count):
    duct = bp.forms.lined_duct(frequency=200, height=1.0, wall="resistance + 1j*reactance")
    bounds = {"resistance": (0.9 * Z[1].real, edge * Z[0].real), "reactance": (0.9 * Z[1].imag, 500)}
    points = bp.locate(duct, bounds=bounds, modes=3, accuracy=1e-8).exceptional_points
    found = [complex(point.parameters["resistance"].real, point.parameters["reactance"].real) for point in points]
    np.testing.assert_allclose(found, Z[2 - count : 2], rtol=2e-8)
    assert all(point.settled and point.discretisation_error <= 1e-8 for point in points)


def test_a_triple_point(rough_duct):
    start = {"impedance": 240 + 200j, "upper_impedance": 225 + 155j}
    result = bp.locate(rough_duct, start, multiplicity=3, accuracy=1e-6)
    assert result.exceptional_points[0].multiplicity == 3
    assert_accurate(result, [241.107421612 + 205.449089866j], 1e-6, 1e-11)


@pytest.mark.slow
def test_tracking_keeps_the_values_that_the_problem_was_given(rough_duct):
    frequencies = np.geomspace(200, 3000, 11)
    result = bp.track(
        rough_duct.with_values({"height": 2}), {"impedance": 900 + 700j}, over={"frequency": frequencies}, accuracy=1e-7
    )
    assert [point.parameters["frequency"] for point in result.exceptional_points] == pytest.approx(frequencies)
    assert_accurate(result, 2 * Z[0] * frequencies / 200, 1e-7)


@pytest.mark.slow
def test_tracking_an_input_that_changes_the_mesh():
    def duct(height):
        return bp.forms.lined_duct(frequency=200, height=height, elements=2, degree=1)

    result = bp.track(duct, START, over={"height": [1, 1.01, 1.03]}, accuracy=1e-6)
    assert_accurate(result, Z[0] * np.array([1, 1.01, 1.03]), 1e-6)


def mathieu(level, first=6, degree=1):
    domain, _, u, v, x = interval(first * 2**level, degree, np.pi / 2)
    a, q = bp.eigenvalue(domain), bp.parameter(domain, "q")
    return bp.from_form(
        (-ufl.inner(u.dx(0), v.dx(0)) + (a - 2 * q * ufl.cos(2 * x)) * ufl.inner(u, v)) * ufl.dx(degree=8)
    )


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", ACCURACIES[:3])
def test_a_users_form_at_levels(accuracy):
    result = bp.locate(bp.refinable(mathieu), {"q": 0.2 + 1j}, accuracy=accuracy)
    assert_accurate(result, [exact.MATHIEU_POINT], accuracy)
    (field,) = result.functions(result.exceptional_points[0].eigenvector)
    assert len(field.x.array) == result.unknowns > 7


def test_points_that_the_first_meshes_lack_are_found():
    """Two linear elements have three modes, and this point is of the third and the fourth."""
    a, b = exact.mathieu_matrices(30)
    search = {"region": {"q": box((-1, 1), (14, 19))}, "eigenvalues": {"centre": 25, "radius": 15}}
    result = bp.locate(bp.refinable(lambda level: mathieu(level, 2)), **search, accuracy=1e-3)
    (point,) = result.exceptional_points
    true = exact.distance_to_merging(lambda q: np.linalg.eigvals(a + q * b), point.parameters["q"], point.eigenvalue)
    assert result.complete and true <= 2 * point.discretisation_error <= 2e-3


def test_a_slow_rate_is_measured():
    """A stiffness that vanishes as √x at a fixed end converges at order ½ only."""

    def build(level):
        domain, space, u, v, x = interval(8 * 4**level, 1)
        from dolfinx import fem

        fixed = fem.dirichletbc(0j, fem.locate_dofs_geometrical(space, lambda x: x[0] == 0), space)
        inside = -(x**0.5) * ufl.inner(u.dx(0), v.dx(0)) + bp.eigenvalue(domain) * ufl.inner(u, v)
        return bp.from_form(
            inside * ufl.dx(degree=6) + bp.parameter(domain, "s") * ufl.inner(u, v) * ufl.ds, bcs=[fixed]
        )

    def relation(eigenvalue, s):
        def mode(x):
            return x**0.25 * mpmath.besselj(mpmath.mpf(1) / 3, 4 * mpmath.sqrt(eigenvalue) * x**0.75 / 3)

        return mpmath.diff(mode, 1) - s * mode(1)

    result = bp.locate(bp.refinable(build), {"s": 1 + 2j}, accuracy=1e-2, modes=2)
    point = result.exceptional_points[0]
    assert_accurate(result, [exact.double_root(relation, point.eigenvalue, point.parameters["s"])[1]], 1e-2)


def drifting(level):
    """Mathieu's point is there at every level; another pair of modes meets where the level says, as a PML's do."""
    a, b = exact.mathieu_matrices(6 + level)
    own = np.array([[8 + 1j + 0.03 * level, 0.5], [0.5, 8 - 1j]]), np.diag([1, -1])
    parts = [
        np.block([[x, np.zeros((len(x), 2))], [np.zeros((2, len(x))), y]]) for x, y in zip((a, b), own, strict=True)
    ]
    return bp.from_matrices([(parts[0], "1"), (parts[1], "-q"), (np.eye(8 + level), "-lam")])


def test_a_point_that_does_not_settle_is_flagged_and_holds_nothing_up():
    search = {"region": {"q": box((-0.5, 0.5), (1.2, 1.7))}, "eigenvalues": {"centre": 4, "radius": 7}}
    result = bp.locate(bp.refinable(drifting), **search, accuracy=1e-4)
    assert_accurate(result.exceptional_points, [exact.MATHIEU_POINT], 1e-4)
    (restless,) = [point for point in result.exceptional_points if not point.settled]
    assert restless.settled is False and restless.discretisation_error is None
    assert restless.eigenvalue == pytest.approx(8, abs=0.2) and result.unknowns <= 12
    assert "does not settle" in " ".join(result.notes) and "unsettled" in str(result)


def test_too_little_memory_gives_the_best_answer_with_its_true_estimate(monkeypatch):
    monkeypatch.setattr("branchpoint.runtime.memory.spare_memory", lambda ranks: memory.memory_needed(70, 210, 1))
    result = bp.locate(bp.refinable(mathieu), {"q": 0.2 + 1j}, accuracy=1e-8)
    assert result.unknowns == 49 and "was not reached, as the next mesh would need about" in " ".join(result.notes)
    assert result.exceptional_points[0].discretisation_error > 1e-8
    assert_accurate(result, [exact.MATHIEU_POINT], 1e-2)


def test_the_time_limit_does_the_same(monkeypatch):
    """The clock is the test's own, and runs out while the fifth level is built."""
    from branchpoint.runtime import budget

    now = [0.0]
    monkeypatch.setattr(budget, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))

    def build(level):
        now[0] = 2000.0 * (level == 4)
        return mathieu(level)

    result = bp.locate(bp.refinable(build), {"q": 0.2 + 1j}, accuracy=1e-8, time_limit=1000)
    assert result.unknowns == 49 and "was not reached, as the time limit" in " ".join(result.notes)
    assert_accurate(result, [exact.MATHIEU_POINT], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "words"),
    [
        (lambda duct: bp.locate(duct, START, accuracy=0), "not a positive number"),
        (lambda duct: bp.locate(duct, START, accuracy=5), "out of range"),
        (lambda duct: bp.locate(duct, START, accuracy=1e-3, method="taylor"), "Leave `method` out"),
        (lambda _: bp.locate(three_masses().with_values({"mu": 1}), {"nu": 1j}, accuracy=1e-3), "no mesh to refine"),
        (lambda _: bp.locate(mathieu(0), {"q": 1j}, accuracy=1e-3), "refinable"),
        (lambda _: bp.locate(mathieu, {"q": 1j}, accuracy=1e-3), "refinable"),
        (lambda _: bp.locate(bp.refinable(lambda _: mathieu(0)), {"q": 1j}, accuracy=1e-3), "Build a finer mesh"),
        (lambda _: bp.refinable(lambda level: None), "must return a problem"),
        (
            lambda duct: duct.functions(bp.locate(duct, START, accuracy=1e-3).exceptional_points[0].eigenvector),
            "result's",
        ),
    ],
)
def test_what_cannot_be_refined_says_why(rough_duct, search, words):
    with pytest.raises(bp.InputError, match=words):
        search(rough_duct)


def test_without_it_the_mesh_stays_and_the_table_says_so(rough_duct):
    result = bp.locate(rough_duct, START)
    assert result.unknowns == 4 and abs(places(result)[0] / Z[0] - 1) > 1e-3
    assert result.to_dict()["exceptional_points"][0]["discretisation_error"] is None
    assert sum("`accuracy`" in line for line in str(result).splitlines()) == 1
    assert "accuracy" not in str(bp.locate(three_masses().with_values({"mu": 1}), {"nu": 1j}))


FORMS = """
import ufl, branchpoint as bp
from dolfinx import fem, mesh

def problem(comm, level=0):
    line = mesh.create_interval(comm, 8 * 2**level, [0, 1.5707963267948966])
    space = fem.functionspace(line, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]
    potential = bp.eigenvalue(line) - 2 * bp.parameter(line, "q") * ufl.cos(2 * x)
    return bp.from_form((-ufl.inner(u.dx(0), v.dx(0)) + potential * ufl.inner(u, v)) * ufl.dx(degree=8))
"""


@pytest.mark.slow
def test_a_forms_file_with_levels_on_two_ranks(tmp_path):
    write(tmp_path, FORMS, "mathieu.py")
    case = write(
        tmp_path, '[model]\nkind = "forms"\nfile = "mathieu.py"\n[search]\nstart = { q = "1j" }\naccuracy = 1e-3'
    )
    point = document_of("locate", case, ranks=2)["exceptional_points"][0]
    error = abs(complex(*point["parameters"]["q"]) / exact.MATHIEU_POINT - 1)
    assert point["settled"] and error <= 2 * point["discretisation_error"] <= 2e-3


@pytest.mark.slow
def test_a_study_on_two_ranks_tabulates_the_estimates_and_saves_them(tmp_path):
    text = example("lined-duct", "[search]", "[search]\naccuracy = 1e-6") + "[study.grid]\nheight = [0.9, 1.1]\n"
    output_of("branchpoint", "study", write(tmp_path, text), ranks=2)
    with (tmp_path / "case-results/table.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["point"] == "1"]
    assert len(rows) == 2
    for row in rows:
        saved = bp.load(tmp_path / "case-results" / row["result"], comm=MPI.COMM_SELF)
        assert saved.exceptional_points[0].discretisation_error == float(row["discretisation_error"])
        assert_accurate(saved, [Z[0] * float(row["height"])], 1e-6)
