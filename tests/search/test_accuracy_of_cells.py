"""`accuracy` on the built-in cell."""

import itertools

import meshio
import numpy as np
import pytest
import ufl
from support import exact
from support.checks import assert_accurate, places
from support.commands import document_of
from support.files import EXAMPLES, example, write
from support.models import CUP, box, reference_cell

import branchpoint as bp
from branchpoint.geometries.hexahedra import Blocks
from branchpoint.meshes.distributing import distribute_hexahedra, hexahedron_nodes
from branchpoint.runtime.parallel import world
from branchpoint.search.refinement.levels import LevelSolver

from dolfinx import fem

START = {"porous_density": 1 + 0.1j}


@pytest.fixture(scope="module")
def found():
    return bp.run_case(EXAMPLES / "bloch-cell.toml")


@pytest.mark.slow
def test_the_example_gives_the_real_cells_points_from_half_of_it(found):
    assert_accurate(found, exact.CELL_LIMIT, 1e-3)
    assert [point.modes for point in found.exceptional_points] == [(1, 2), (1, 2)]
    assert len(found.exceptional_points[0].eigenvector) > 1.6 * found.unknowns


@pytest.mark.slow
def test_a_digit_more(tmp_path):
    assert_accurate(bp.run_case(write(tmp_path, example("bloch-cell", "1e-3", "1e-4"))), exact.CELL_LIMIT, 1e-4)


@pytest.mark.slow
def test_two_ranks_agree(found):
    points = document_of("locate", EXAMPLES / "bloch-cell.toml", ranks=2)["exceptional_points"]
    assert [complex(*point["parameters"]["porous_density"]) for point in points] == pytest.approx(places(found), 2e-5)


def volume_of(cup, air_height=0.135):
    return 0.024**2 * (0.025 + air_height) - np.pi * (
        cup["outer_radius"] ** 2 * cup["height"]
        - (cup["outer_radius"] - cup["wall"]) ** 2 * (cup["height"] - cup["wall"])
    )


def integral(integrand, domain):
    return fem.assemble_scalar(fem.form(integrand * ufl.dx(domain, degree=6)))


@pytest.mark.slow
def test_the_unfolded_mode_is_as_smooth_as_that_of_a_whole_cell(found, coarse_cell, monkeypatch):
    """Values that are copied to the wrong nodes show in the gradient."""

    def roughness(result):
        fields = result.functions(result.exceptional_points[0].eigenvector)
        squares = [[ufl.inner(each, each) for each in (ufl.grad(field), field)] for field in fields]
        meshes = [field.function_space.mesh for field in fields]
        return [integral(a, own).real / integral(b, own).real for (a, b), own in zip(squares, meshes, strict=True)]

    monkeypatch.setattr(LevelSolver, "needs_whole", lambda *_: True)
    whole = bp.locate(coarse_cell, {"porous_density": 1 + 0.1j}, accuracy=1e-3)
    assert whole.unknowns > 1.5 * found.unknowns
    assert roughness(found) == pytest.approx(roughness(whole), rel=2e-3)


@pytest.mark.slow
def test_vectors_and_files_show_the_whole_cell(found, tmp_path):
    fields = found.functions(found.exceptional_points[0].eigenvector)
    meshes = [field.function_space.mesh for field in fields]
    assert sum(integral(1, each) for each in meshes) == pytest.approx(volume_of(CUP), rel=1e-6)
    offset = ufl.SpatialCoordinate(meshes[1])[1] - 0.012
    assert abs(integral(fields[1] * offset, meshes[1])) < 1e-9 * abs(integral(fields[1] * abs(offset), meshes[1]))
    found.save(tmp_path / "cell.npz")
    bp.load(tmp_path / "cell.npz").to_vtu(tmp_path / "cell.vtu")
    grid = meshio.read(tmp_path / "cell.vtu")
    assert np.ptp(grid.points, axis=0) == pytest.approx([0.024, 0.024, 0.16])
    assert grid.point_data["point_1_mode_abs"].max() == pytest.approx(1)
    nodes = grid.points[grid.cells[0].data] - grid.points[grid.cells[0].data[:, :1]]
    assert (np.linalg.det(nodes[:, [1, 3, 4]]) > 0).all()
    # In files before version 2.1, VTK takes the last two edges to rise from corners 3 and 2.
    nodes = nodes[grid.points[grid.cells[0].data[:, 0], 2] > 0.03]
    nodes = nodes[np.abs(nodes[:, [3, 2], 2]).max(axis=1) < 1e-12]  # those whose edges are straight and upright
    edges = 0.72 * nodes[:, [3, 2]] + 0.28 * nodes[:, [7, 6]]
    assert len(nodes) and np.abs(nodes[:, [28, 30], :2] - edges[..., :2]).max() < 1e-12


CUPS = [
    CUP,
    {"outer_radius": 0.002, "wall": 0.0015, "height": 0.003, "centre_height": 0.02},
    {"outer_radius": 0.01199, "wall": 0.00005, "height": 0.0239, "centre_height": 0.0125},
]


@pytest.mark.slow
@pytest.mark.parametrize(("cup", "opening"), list(itertools.product(CUPS, ["up", "down", "sideways"])))
def test_the_hexahedra_fill_the_cell_and_leave_no_crack(cup, opening):
    blocks = Blocks(0.024, 0.05, 0.025, bp.geometries.Cup(**cup, opening=opening), (0.05, 0.01))
    air, foam = (distribute_hexahedra(world(None), cells, 4) for cells in blocks.regions(2, hexahedron_nodes(4)))
    radius, height = cup["outer_radius"], cup["height"]
    assert integral(1, air) + integral(1, foam) == pytest.approx(volume_of(cup, 0.05), rel=1e-6)
    outside = 2 * 0.024**2 + 4 * 0.024 * 0.025 + 2 * np.pi * radius * (radius + height)
    assert fem.assemble_scalar(fem.form(1 * ufl.ds(foam, degree=6))) == pytest.approx(outside, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-4, 1e-7])
def test_two_layers(accuracy):
    search = {"region": {"porous_density": box((0.8, 1.4), (-1.1, 1))}, "eigenvalues": {"centre": 35, "radius": 5}}
    result = bp.locate(reference_cell(0.012, inclusion=None), **search, accuracy=accuracy)
    assert result.complete and len(result.exceptional_points) == 2
    assert_accurate(result, [density for density, _ in exact.LAYER_POINTS], accuracy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "count"),
    [
        ("region = { porous_density = { re = [1, 1.4], im = [0.7, 1] } }", 1),
        ('start = { porous_density = "1.2+0.9j" }\n[track]\nfrequency = [2000, 1900]', 2),
    ],
    ids=["region", "tracking"],
)
def test_other_searches_on_two_ranks(tmp_path, search, count):
    model = example("bloch-cell", "inclusion", "# inclusion").partition("[search]")[0]
    document = document_of("locate", write(tmp_path, f"{model}[search]\naccuracy = 1e-5\n{search}"), ranks=2)
    points = document["exceptional_points"]
    assert len(points) == count and document["complete"] is not False
    error = abs(complex(*points[0]["parameters"]["porous_density"]) / exact.LAYER_POINTS[0][0] - 1)
    assert error < min(1e-5, 2 * points[0]["discretisation_error"])


@pytest.mark.slow
def test_a_cup_that_the_usual_mesh_cannot_hold_gets_hexahedra(monkeypatch):
    def refuse(*_):
        raise bp.NumericalError("Gmsh failed.")

    monkeypatch.setattr("branchpoint.forms.bloch.layered_cell", refuse)
    assert places(bp.locate(reference_cell(None), START)) == pytest.approx(exact.CELL_LIMIT, rel=5e-3)
    with pytest.raises(bp.NumericalError, match="Gmsh"):
        reference_cell(0.003)


@pytest.mark.slow
def test_an_upright_cup_is_the_same_along_y(found):
    turned = bp.locate(reference_cell(0.005, direction=(0, 1)), START, accuracy=1e-3)
    assert turned.unknowns == found.unknowns and places(turned) == pytest.approx(places(found), rel=2e-5)


@pytest.mark.slow
def test_odd_modes_are_kept_where_the_search_asks_for_them():
    """cos(qy) and sin(qy), with q = 2π/period, both have the plane modes' point, at a k_B² that is q² less."""
    density, wavenumber = exact.LAYER_POINTS[0]
    across = np.sqrt(wavenumber**2 - (2 * np.pi / 0.2) ** 2)
    cell = reference_cell(0.1, inclusion=None, period=0.2)
    search = {"region": {"porous_density": box((1.2, 1.4), (0.8, 1))}, "eigenvalues": {"centre": across, "radius": 0.5}}
    result = bp.locate(cell, **search, accuracy=1e-3)
    assert_accurate(result, [density], 1e-3)
    assert "count as one" in " ".join(result.notes)
