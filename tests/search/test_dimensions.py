"""The built-in cell's dimensions as parameters, against the dispersion relation of its two layers and against meshes
that were made for each value.
"""

import itertools
import json
from dataclasses import replace
from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from scipy.optimize import fsolve
from support.commands import output_of, run
from support.files import EXAMPLES, write
from support.models import CUP, FOAM, reference_cell

import branchpoint as bp
from branchpoint.problem.hierarchy import RefinementGoal, Size
from branchpoint.problem.problem import Problem, definition_of, refinement_of
from branchpoint.search.box import Box
from branchpoint.search.dimensions.confirming import _OnePoint
from branchpoint.search.dimensions.pieces import Partition
from branchpoint.search.refinement.levels import LevelSolver

pytestmark = pytest.mark.slow

DENSITY, MODULUS = 1.213, 141855.0
# The paper's foam at 2000 Hz, with the density at which the layers of 135 and 25 mm have a point.
FOAM_MODULUS = 131294.93686 - 9730.35036j
POINT_DENSITY, POINT_WAVENUMBER = 1.285927964265 + 0.8757548315959j, 34.6831164704 + 2.888878185082j
LAYERS = {"air_height": 0.135, "porous_height": 0.025}


def relation(k, air_height=0.135, porous_height=0.025, porous_density=POINT_DENSITY, frequency=2000):
    squared = (2 * np.pi * frequency) ** 2
    a = np.sqrt(squared * DENSITY / MODULUS - k**2 + 0j)
    p = np.sqrt(squared * porous_density / FOAM_MODULUS - k**2 + 0j)
    in_air, in_foam = a * air_height, p * porous_height
    return a / DENSITY * np.sin(in_air) * np.cos(in_foam) + p / porous_density * np.sin(in_foam) * np.cos(in_air)


def complex_root(function, guess):
    def parts(x):
        return np.array(function(*x.view(complex)), complex).ravel().view(float)

    return fsolve(parts, np.array(guess, complex).view(float), xtol=1e-12).view(complex)


def exact_point(key, guess, **held):
    """The value of one input at which the relation has a double root, with that root."""

    def conditions(value, k):
        circle = 0.05 * np.exp(2j * np.pi * np.arange(16) / 16)
        samples = relation(k + circle, **held, **{key: value})
        return samples.mean(), (samples / circle).mean()

    return complex_root(conditions, [guess, POINT_WAVENUMBER])


def exact_pair(**held):
    """Both roots near the point, by the moments of a contour."""
    circle = 1.5 * np.exp(2j * np.pi * np.arange(128) / 128)
    moments = [(circle ** (n + 1) / relation(POINT_WAVENUMBER + circle, **held)).mean() for n in range(4)]
    hankel = np.array([moments[:2], moments[1:3], moments[2:]])
    return POINT_WAVENUMBER + np.linalg.eigvals(np.linalg.solve(hankel[:2], hankel[1:]))


def two_layers(mesh_size=0.012, **changes):
    keys = {"frequency": 2000, "period": 0.024, "air_height": 0.12, "porous_height": 0.02, "foam": FOAM}
    materials = {"porous_density": POINT_DENSITY, "porous_bulk_modulus": FOAM_MODULUS}
    return bp.forms.bloch_cell(**{**keys, **materials, **changes}, mesh_size=mesh_size)


@pytest.fixture(scope="module")
def heights():
    bounds = {"air_height": (0.1, 0.17), "porous_height": (0.015, 0.04)}
    return bp.locate(two_layers(), bounds=bounds, pair=(1, 2), accuracy=1e-5)


def test_the_heights_of_two_layers(heights):
    (point,) = heights.exceptional_points
    errors = [abs(point.parameters[key] / value - 1) for key, value in LAYERS.items()]
    assert max(errors) < point.discretisation_error < 1e-5
    assert point.dimensions == pytest.approx(LAYERS, rel=1e-5) and abs(point.eigenvalue / POINT_WAVENUMBER - 1) < 1e-5


@pytest.mark.parametrize("key", LAYERS)
def test_tolerances_against_the_relation(heights, key):
    tolerance = heights.exceptional_points[0].tolerances[key]
    off = np.concatenate([exact_pair(**{key: LAYERS[key] + step}) for step in (1e-4, -1e-4)])
    lost = 20 / np.log(10) * (POINT_WAVENUMBER.imag - off.imag.min())
    assert (
        abs(tolerance.attenuation_db_per_m - 20 / np.log(10) * off.imag.min()) < tolerance.attenuation_error < lost / 4
    )
    assert tolerance.eigenvalue_shift == pytest.approx(np.abs(off - POINT_WAVENUMBER).max(), rel=0.03)


def test_a_point_that_one_mesh_hides_is_looked_for_on_the_next(monkeypatch):
    sizes = []

    def transfer(self, definition, points, *options):
        """The level after the first finds nothing."""
        transferred = LevelSolver.transfer(self, definition, points, *options)
        if definition.unknowns > max(sizes, default=0):
            sizes.append(definition.unknowns)
        is_hidden = sizes[1:2] == [definition.unknowns]
        return replace(transferred, found=[None] * len(points)) if is_hidden else transferred

    monkeypatch.setattr(_OnePoint, "transfer", transfer)
    bounds = {"air_height": (0.12, 0.15), "porous_height": (0.02, 0.03)}
    (point,) = bp.locate(two_layers(), bounds=bounds, pair=(1, 2), accuracy=1e-5).exceptional_points
    assert len(sizes) > 2 and point.dimensions == pytest.approx(LAYERS, rel=1e-5)


def test_the_memory_of_a_moving_mesh_is_counted(monkeypatch):
    size = Size(108811, 3.3e7, 3)  # 10 GB as a fixed cell
    monkeypatch.setattr("branchpoint.search.refinement.levels.available_memory", lambda comm: 24e9)
    comm = SimpleNamespace(bcast=bool)
    task = SimpleNamespace(settings=SimpleNamespace(budget=SimpleNamespace(is_late=lambda ahead: False)))
    levels = _OnePoint(comm, task, {}, None, None)
    assert not levels.obstacle(size, 1)
    levels.is_moving = True
    assert "GB of memory" in levels.obstacle(size, 1)


def test_the_series_of_a_point_runs_in_its_first_dimension(heights):
    (point,) = heights.exceptional_points
    found = point.puiseux(point.parameters["air_height"] + 1e-3)
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(exact_pair(air_height=0.136)), atol=2e-3)


def test_a_dimension_beside_the_frequency_in_bounds_that_one_mesh_cannot_serve():
    cell = two_layers(air_height=0.135)
    bounds = {"frequency": (1800, 2300), "porous_height": (0.004, 0.04)}
    result = bp.locate(cell, bounds=bounds, pair=(1, 2), accuracy=1e-4)
    (point,) = result.exceptional_points
    assert point.parameters == pytest.approx({"frequency": 2000, "porous_height": 0.025}, rel=1e-4)
    assert any("pieces" in note for note in result.notes)


@pytest.mark.parametrize(
    "search",
    [
        {"start": {"porous_height": 0.024}, "pair": (1, 2)},
        {"region": {"porous_height": {"re": (0.02, 0.03), "im": (-0.004, 0.004)}}},
    ],
    ids=["start", "region"],
)
def test_a_complex_dimension(search):
    exact = exact_point("porous_height", 0.025, air_height=0.13)[0]
    result = bp.locate(two_layers(air_height=0.13), **search, accuracy=1e-4)
    point = result.exceptional_points[0]
    assert abs(point.parameters["porous_height"] / exact - 1) < point.discretisation_error < 1e-4
    assert point.tolerances is None and result.complete is (True if "region" in search else None)


def test_without_accuracy_a_point_is_that_of_a_mesh_made_for_it():
    result = bp.locate(two_layers(0.008, air_height=0.135), {"porous_height": 0.02}, pair=(1, 2))
    point = result.exceptional_points[0]
    assert point.error < 1e-9 and abs(point.parameters["porous_height"] / 0.025 - 1) < 3e-3
    _, foam = result.functions(point.eigenvector)
    height = point.dimensions["porous_height"]
    assert foam.function_space.mesh.geometry.x[:, 2].max() == pytest.approx(height, rel=3e-3)


def test_sensitivities_to_the_heights():
    cell = two_layers(**LAYERS)
    result = bp.locate(cell, {"porous_density": 1.3 + 0.9j}, pair=(1, 2), accuracy=1e-5, sensitivity=list(LAYERS))
    point = result.exceptional_points[0]
    for key, value in LAYERS.items():
        above, below = (exact_point("porous_density", POINT_DENSITY, **{key: value + h}) for h in (1e-6, -1e-6))
        rates = point.sensitivities[key]
        np.testing.assert_allclose([rates.parameters["porous_density"], rates.eigenvalue], (above - below) / 2e-6, 1e-4)
        tolerance = point.tolerances[key]
        exact = 1e-4 * (above - below)[0] / 2e-6
        assert abs(tolerance.shifts["porous_density"] - exact) < tolerance.shift_errors["porous_density"] < abs(exact)


@pytest.mark.parametrize(
    ("unknown", "tracked", "path"),
    [("porous_density", "porous_height", [0.025, 0.018, 0.008]), ("porous_height", "frequency", [2000, 2100, 2300])],
)
def test_tracking(unknown, tracked, path):
    guess = {"porous_density": POINT_DENSITY, "porous_height": 0.025}[unknown]
    result = bp.track(two_layers(**LAYERS), {unknown: 1.01 * guess}, over={tracked: path}, pair=(1, 2), accuracy=1e-4)
    assert [point.parameters[tracked] for point in result.exceptional_points] == path
    for point in result.exceptional_points:

        def conditions(value, k, point=point):
            circle = 0.05 * np.exp(2j * np.pi * np.arange(16) / 16)
            samples = relation(k + circle, **{**point.parameters, unknown: value})
            return samples.mean(), (samples / circle).mean()

        exact = complex_root(conditions, [point.parameters[unknown], point.eigenvalue])[0]
        assert abs(point.parameters[unknown] / exact - 1) < 1e-4 and point.modes == (1, 2)


def test_shape_derivatives_up_to_order_four_converge_at_twice_the_degree():
    density = 2 + 0.8j
    cell = two_layers(porous_density=density, period=0.002, **LAYERS)
    wavenumber = bp.modes(cell, count=1).eigenvalues[0]
    offsets = 1e-3 * np.exp(2j * np.pi * np.arange(32) / 32)
    on_a_circle = [
        complex_root(lambda k, h=h: relation(k, porous_height=0.025 + h, porous_density=density), [wavenumber])[0]
        for h in offsets
    ]
    exact = [np.mean(on_a_circle / offsets**n) for n in range(5)]

    def errors(size):
        """On hexahedra of degree 2."""
        hierarchy = refinement_of(cell).hierarchy(RefinementGoal(1e-3, [{}]))
        hierarchy._blocks = replace(hierarchy._blocks, largest=(size, size))
        level = Problem(hierarchy.build(1))
        level = level.with_values({"porous_density": density, "porous_bulk_modulus": FOAM_MODULUS})
        (series,) = bp.derivatives(level, {"porous_height": 0.025}, order=4)
        return np.abs(series.eigenvalue.coefficients / exact - 1)

    rates = np.log2(errors(0.005) / errors(0.0025))
    np.testing.assert_allclose(rates, 4, atol=0.1)


@pytest.mark.parametrize("opening", ["down", "up", "sideways"])
def test_a_moved_cup_is_the_cup_of_those_dimensions(opening):
    """Two meshes of one geometry have the same volume and the same first modes."""
    changes = {"outer_radius": 0.0102, "wall": 0.0012, "height": 0.0142, "centre_height": 0.0127}
    at = {"air_height": 0.13, "porous_height": 0.0255} | {f"inclusion_{key}": value for key, value in changes.items()}
    cell = reference_cell(0.004, inclusion={**CUP, "opening": opening})
    ones = np.ones(cell.unknowns)
    mass = cell.matrix(2, {**at, "porous_density": 1, "density": 1})
    volume = -ones @ mass.getRowSum().array
    solid = np.pi * (0.0102**2 * 0.0142 - 0.009**2 * 0.013)
    assert volume == pytest.approx(0.024**2 * 0.1555 - solid, abs=2e-3 * solid)
    moved, remeshed, before = (
        bp.modes(*arguments, count=2) for arguments in ((cell, at), (cell.with_values(at),), (cell,))
    )
    assert len(moved.vectors) == cell.unknowns != len(remeshed.vectors)
    change = np.abs(before.eigenvalues - remeshed.eigenvalues).max()
    assert np.abs(moved.eigenvalues - remeshed.eigenvalues).max() < 0.05 * change


def test_new_values_give_the_model_of_those_dimensions(coarse_cell):
    given = bp.modes(reference_cell(0.005, inclusion={**CUP, "height": 0.006}), count=2).eigenvalues
    for key in ("inclusion_height", "Inclusion.Height"):
        np.testing.assert_allclose(bp.modes(coarse_cell.with_values({key: 0.006}), count=2).eigenvalues, given, 1e-9)
    far = bp.modes(coarse_cell, {"inclusion_height": 0.004}, count=2)
    assert "new mesh" in str(far)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cell: cell.with_values({"inclusion_height": 0.025}), "foam's surface"),
        (lambda cell: bp.modes(cell, {"inclusion_wall": 0.011}), "radius of the cup's cavity"),
        (lambda cell: bp.locate(cell, {"inclusion_outer_radius": 0.013}), "side of its cell"),
        (lambda cell: bp.locate(cell, bounds={"inclusion_outer_radius": (9, 11), "frequency": (1, 2)}), "in metres"),
        (lambda cell: bp.track(cell, {"porous_density": 1}, over={"porous_height": [0.025, 0.02]}), "do not fit"),
        (lambda cell: bp.design(cell, bounds={"inclusion_height": (0.01, 0.03)}, cells=2), "cannot be built"),
        (lambda cell: bp.locate(two_layers(), {"inclusion_height": 0.01}), "Give the cell an `inclusion`"),
        (lambda cell: bp.locate(cell, {"period": 0.02}), "Vary the period in a study"),
    ],
)
def test_dimensions_that_do_not_fit_are_refused(coarse_cell, call, message):
    with pytest.raises(bp.InputError, match=message):
        call(coarse_cell)


def test_bounds_are_cut_to_what_fits_and_split_for_the_mesh(coarse_cell):
    class Asked:
        """A mesh that is never built. It serves wherever no gap changes by more than the limit."""

        shape = definition_of(coarse_cell).shape

        def __init__(self, lengths):
            self.lengths = lengths

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

        def moving_dimensions(self, free):
            return free

        def with_values(self, row):
            return definition_of(coarse_cell).with_values(row)

        def distortions(self, rows):
            ratios = np.array([gaps(**{**self.lengths, **row}) / gaps(**self.lengths) for row in rows]).real
            return np.maximum(ratios, 1 / ratios).max(axis=1)

    def gaps(inclusion_height, inclusion_centre_height, **_):
        return np.array([inclusion_centre_height, 0.025 - inclusion_centre_height]) - inclusion_height / 2

    names = "inclusion_height", "inclusion_centre_height"
    box = Box(names, np.array([0.01, 0.008]) + 0j, np.array([0.03, 0.017]) + 0j, is_real=True)
    partition = Partition(definition_of(coarse_cell), box)
    pieces = [piece for piece, _ in partition.pieces(Asked)]
    assert all(gaps(**corner).real.min() > 0 for piece in pieces for corner in piece.corners())
    for values in map(box.named, itertools.product(np.linspace(0.01, 0.03, 41), np.linspace(0.008, 0.017, 37))):
        assert gaps(**values).real.min() < 0.00096 or any(not piece.excess(values).any() for piece in pieces)
    assert len(partition.notes) == 2 and all("0.00096 m were cut" in note for note in partition.notes)


def test_the_cup_of_the_example_with_its_files(tmp_path):
    """The foam and the frequency are those at which the reference cell has a point, so its cup must come back."""
    files = {"--out": "cup.npz", "--cad": "cup.stl", "--csv": "cup.csv", "--vtu": "cup.vtu"}
    flags = itertools.chain(*((flag, tmp_path / name) for flag, name in files.items()))
    document = json.loads(output_of("branchpoint", "locate", EXAMPLES / "cup.toml", "--json", *flags))
    (point,) = document["exceptional_points"]
    found = [point["dimensions"][f"inclusion_{key}"] for key in ("outer_radius", "height")]
    assert np.abs(np.array(found) / [0.01075, 0.015] - 1).max() < point["discretisation_error"] < 1e-3
    assert point["modes"] == [1, 2] and len(point["tolerances"]) == 6

    solid = meshio.read(tmp_path / "cup.stl")
    corners = solid.points[solid.cells[0].data].astype(float)
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(np.pi * (10.75**2 * 15 - 9.75**2 * 14), rel=1e-3)
    assert np.ptp(meshio.read(tmp_path / "cup.vtu").points, axis=0) == pytest.approx([0.024, 0.024, 0.16])

    result = bp.load(tmp_path / "cup.npz")
    assert "Tolerances" in str(result) and result.to_dict()["exceptional_points"] == [point]
    result.to_cad(tmp_path / "cup.step")
    text = (tmp_path / "cup.step").read_text()
    assert "MANIFOLD_SOLID_BREP" in text and "SI_UNIT(.MILLI.,.METRE.)" in text
    outline = bp.plots.geometry(result).axes[0].patches[2].get_xy()
    np.testing.assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[1.25, 5.5], [22.75, 20.5]], atol=0.01)


CASE = f"""
[model]
kind = "bloch-cell"
frequency = 2000
period = 0.024
air_height = 0.12
porous_height = 0.02
porous_density = "{POINT_DENSITY}"
porous_bulk_modulus = "{FOAM_MODULUS}"
foam = {{ kind = "miki", resistivity = 5000 }}
"""


def test_two_ranks_find_the_same_heights(tmp_path):
    search = "[search]\nbounds = { air_height = [0.1, 0.17], porous_height = [0.015, 0.04] }\npair = [1, 2]\n"
    case = write(tmp_path, CASE + search + "accuracy = 1e-4")
    (point,) = json.loads(output_of("branchpoint", "locate", case, "--json", ranks=2))["exceptional_points"]
    assert point["dimensions"] == pytest.approx(LAYERS, rel=1e-4) and set(point["tolerances"]) == set(LAYERS)


def test_a_solid_is_refused_before_the_search(tmp_path):
    finished = run("branchpoint", "locate", EXAMPLES / "cup.toml", "--cad", tmp_path / "cup.dxf")
    assert finished.returncode == 2 and ".step" in finished.stderr


@pytest.mark.parametrize("key", ["inclusion_height", "inclusion.height"])
def test_both_spellings_in_a_study_and_in_a_track(tmp_path, key):
    case = (EXAMPLES / "bloch-cell.toml").read_text().replace("accuracy = 1e-3", "pair = [1, 2]")
    case = case.replace("[search]", "mesh_size = 0.006\n[search]").replace('"1+0.1j"', '"0.95+0.45j"')
    path = bp.run_case(write(tmp_path, f"{case}\n[track]\n{key} = [0.015, 0.014]"))
    assert path.tracked == key and [point.parameters[key] for point in path.exceptional_points] == [0.015, 0.014]
    study = bp.study(write(tmp_path, f"[study]\ngrid = {{ {key} = [0.014] }}\n{case}", "study.toml"))
    (saved,) = study.table.parent.glob("cases/*.npz")
    direct = bp.load(saved).exceptional_points[0].parameters["porous_density"]
    assert path.exceptional_points[1].parameters["porous_density"] == pytest.approx(direct, rel=1e-8)
    with pytest.warns(bp.InputWarning, match="`search.start` sets that in each run"):
        bp.study(
            write(
                tmp_path,
                f"[study]\ngrid = {{ {key} = [0.014] }}\n{case.replace('porous_density =', 'inclusion.height =')}",
                "other.toml",
            )
        )
