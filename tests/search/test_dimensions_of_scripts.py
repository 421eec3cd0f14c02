"""The constants of a Gmsh script as parameters, against the closed forms of flat and round ducts."""

import json

import numpy as np
import pytest
from support.commands import output_of
from support.files import write

import branchpoint as bp

pytestmark = pytest.mark.slow

# At 200 Hz, for a height or a radius of 1 m. Both are proportional to the size, and to the frequency.
FLAT, ROUND = 445.803740844866 + 357.211317012624j, 427.2133376983 + 183.4205132387j
K = 2 * np.pi * 200 / 340

CHANNEL = """
// width = 3; is only a comment
width = 1.0;  span = 0.3;
Point(1) = {0, 0, 0, 0.15}; Point(2) = {span, 0, 0, 0.15};
Point(3) = {span, width, 0, 0.15}; Point(4) = {0, width, 0, 0.15};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("floor") = {1}; Physical Surface("air") = {1};
"""
DISC = """
SetFactory("OpenCASCADE");
DefineConstant[ area = {3, Name "Area"} ];
Disk(1) = {0, 0, 0, Sqrt(area / Pi)};
Physical Curve("floor") = {1}; Physical Surface("air") = {1};
Mesh.MeshSizeMax = 0.35; Mesh.ElementOrder = 2;
"""


def duct(tmp_path, script, dimensions, **keys):
    mesh = write(tmp_path, script, "duct.geo")
    return bp.forms.duct_section(
        **{"frequency": 200, "mesh": mesh, "lined": ["floor"], "dimensions": dimensions, **keys}
    )


def test_the_width_of_a_flat_duct_from_a_start(tmp_path):
    problem = duct(tmp_path, CHANNEL, {"width": 1.0}, impedance=0.7 * FLAT)
    result = bp.locate(problem, {"width": 0.9}, pair=(1, 2), accuracy=1e-6)
    point = result.exceptional_points[0]
    assert abs(point.parameters["width"] / 0.7 - 1) < point.discretisation_error < 1e-6
    assert "(m)" in str(result)


def test_a_width_in_wide_bounds_on_two_ranks(tmp_path):
    """A sheet on a cavity has the best impedance of one width at one frequency. The flat duct's model finds those."""
    layers = '[{ kind = "perforate", thickness = 0.001, hole_diameter = 0.001, porosity = 0.013 }, '
    layers += '{ kind = "air", thickness = 0.0172 }]'
    search = "[search]\nbounds = { frequency = [800, 1200], SIZE = [0.01, 0.12] }\npair = [1, 2]\naccuracy = 1e-4\n"
    flat = f'[model]\nkind = "lined-duct"\nfrequency = 1000\nheight = 0.1\nwall = {layers}\n{search}'
    (expected,) = bp.run_case(write(tmp_path, flat.replace("SIZE", "height"))).exceptional_points
    script = CHANNEL.replace("width = 1.0", "width = 80").replace("0.3;", "20;").replace("0.15", "10")
    write(tmp_path, script, "duct.geo")
    model = (
        'kind = "duct-section"\nmesh = "duct.geo"\nmesh_unit = "mm"\nlined = ["floor"]\ndimensions = { width = 0.1 }'
    )
    case = write(tmp_path, f"[model]\n{model}\nfrequency = 1000\nwall = {layers}\n{search}".replace("SIZE", "width"))
    document = json.loads(output_of("branchpoint", "locate", case, "--json", ranks=2))
    (point,) = document["exceptional_points"]
    assert point["dimensions"]["width"] == pytest.approx(expected.parameters["height"].real, rel=1e-4)
    assert any("pieces" in note for note in document["notes"])


def test_a_geometry_that_is_not_linear_in_its_constant(tmp_path):
    problem = duct(tmp_path, DISC, {"area": 3.0}, impedance=0.8 * ROUND)
    search = {"eigenvalues": {"centre": K**2 - 10.8 + 11.9j}, "modes": 2, "accuracy": 1e-4}
    point = bp.locate(problem, {"area": 2.3}, **search).exceptional_points[0]
    assert abs(point.parameters["area"] / (np.pi * 0.8**2) - 1) < point.discretisation_error < 1e-4
    with pytest.warns(bp.InputWarning, match="not a polynomial in area"):
        bp.derivatives(problem, {"area": 3.0}, order=8)


def test_derivatives_in_a_width(tmp_path):
    """Between rigid walls, the second mode has λ = k² − (π/width)²."""
    problem = duct(tmp_path, CHANNEL, {"width": 1.0, "span": 0.3}, degree=4).with_values({"admittance": 0})
    (series,) = bp.derivatives(problem, {"dimensions.width": 1.2}, modes=[2], order=4)
    exact = -(np.pi**2) * np.arange(1, 6) * (-1.0) ** np.arange(5) / 1.2 ** np.arange(2, 7) + [K**2, 0, 0, 0, 0]
    np.testing.assert_allclose(series.eigenvalue.coefficients, exact, rtol=1e-7)


def test_an_included_file_and_a_loss(tmp_path):
    (tmp_path / "parts").mkdir()
    write(tmp_path / "parts", "width = 0.2; span = 0.05;", "sizes.geo")
    script = CHANNEL.replace("width = 1.0;  span = 0.3;", 'Include "parts/sizes.geo";').replace("0.15", "0.02")
    problem = duct(tmp_path, script, {"width": 0.15}, impedance=600 + 300j).with_values({"width": 0.1})
    flat = bp.forms.lined_duct(frequency=200, height=0.1, impedance=600 + 300j)
    found, expected = (
        bp.loss(each, length=0.5, frequency=800, scatter={key: 0.05})
        for each, key in ((problem, "width"), (flat, "height"))
    )
    for key, row in expected.percentiles_db.items():
        np.testing.assert_allclose(found.percentiles_db[key], row, atol=0.05)
    assert expected.percentiles_db["95"] - expected.percentiles_db["5"] > 1


HOLE = """
SetFactory("OpenCASCADE");
r = 0.2;
Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.7, 0, r};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Physical Curve("floor") = Curve In BoundingBox{-1, -0.01, -1, 2, 0.01, 1}; Physical Surface("air") = {3};
Mesh.MeshSizeMax = 0.2;
"""


def test_a_change_of_topology_within_the_bounds_is_refused(tmp_path):
    problem = duct(tmp_path, HOLE, {"r": 0.2}, impedance=FLAT)
    with pytest.raises(bp.InputError, match="change of topology"):
        bp.locate(problem, bounds={"r": (0.1, 0.35), "frequency": (100, 300)})


@pytest.mark.parametrize(
    ("script", "keys", "message"),
    [
        (CHANNEL, {"dimensions": {"widht": 1.0}}, "Did you mean 'width'"),
        (CHANNEL, {"dimensions": {"width": 1.0}, "mesh_unit": "mm"}, "lengths in metres"),
        ("width = 2;" + CHANNEL, {"dimensions": {"width": 1.0}}, "more than once"),
        (CHANNEL.replace("span = 0.3", "width *= 2; span = 0.3"), {"dimensions": {"width": 1.0}}, "changes width"),
        ("density = 1;" + CHANNEL, {"dimensions": {"density": 1.0}}, "has a parameter 'density'"),
        ("idle = 1;" + CHANNEL, {"dimensions": {"idle": 1.0}}, "does not move"),
        (CHANNEL, {"dimensions": {"width; System": 1.0}}, "cannot name a dimension"),
    ],
)
def test_constants_that_cannot_be_dimensions(tmp_path, script, keys, message):
    with pytest.raises(bp.InputError, match=message):
        bp.derivatives(duct(tmp_path, script, impedance=FLAT, **keys), dict.fromkeys(keys["dimensions"], 1.0), order=1)


CELL = """
SetFactory("OpenCASCADE");
radius = 0.006; layer = 0.025;
Box(1) = {0, 0, 0, 0.024, 0.024, layer}; Box(2) = {0, 0, layer, 0.024, 0.024, 0.05};
Cylinder(3) = {0.012, 0.012, 0.005, 0, 0, 0.012, radius};
BooleanDifference(4) = { Volume{1}; Delete; }{ Volume{3}; Delete; };
BooleanFragments{ Volume{2, 4}; Delete; }{}
Physical Volume("air") = {2}; Physical Volume("porous") = {4};
Mesh.MeshSizeMax = 0.007; Mesh.ElementOrder = 2; Mesh.MeshSizeFromCurvature = 12;
"""


def test_the_curved_surface_of_a_cell_follows_its_script(tmp_path):
    keys = {"frequency": 2000, "foam": {"kind": "miki", "resistivity": 10000}}
    cell = bp.forms.bloch_cell(
        mesh=write(tmp_path, CELL, "cell.geo"), dimensions={"radius": 0.006, "layer": 0.025}, **keys
    )
    at = {"radius": 0.0075, "layer": 0.027}
    mass = cell.matrix(2, {**at, "porous_density": 1, "density": 1})
    solid = np.pi * 0.0075**2 * 0.012
    assert -mass.getRowSum().array.sum() == pytest.approx(0.024**2 * 0.077 - solid, abs=1e-3 * solid)
    moved, remeshed, before = (
        bp.modes(*each, count=1).eigenvalues for each in ((cell, at), (cell.with_values(at),), (cell,))
    )
    assert abs(moved - remeshed) < 0.03 * abs(before - remeshed)
