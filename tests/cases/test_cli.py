"""The command line and case files."""

import json
import re

import numpy as np
import pytest
from support.checks import places
from support.commands import document_of, output_of, run, run_afresh
from support.exact import DUCT_IMPEDANCES as Z
from support.files import EXAMPLES, example, write

import branchpoint as bp

DUCT = EXAMPLES / "lined-duct.toml"
ANALYTIC = "import ufl\nimport branchpoint as bp\nfrom support.models import interval\n"
ANALYTIC += "def problem(comm):\n    domain, _, u, v, _ = interval()\n"
ANALYTIC += (
    "    return bp.from_form((abs(bp.parameter(domain, 'nu')) - bp.eigenvalue(domain)) * ufl.inner(u, v) * ufl.dx)"
)


@pytest.mark.slow
def test_the_json_document_stands_alone_whatever_petsc_prints():
    finished = run_afresh("branchpoint", "locate", DUCT, "--json", "-ksp_view", "-mat_mumps_icntl_7", "2")
    document = json.loads(finished.stdout)
    assert re.search(r"INFOG\(7\).*: *2", finished.stderr)
    assert (document["format_version"], document["unknowns"], document["factorizations"]) == (1, 101, 1)
    assert document["crossings"] == [] and document["complete"] is None
    assert set(document["timings"]) == {"mesh", "assemble", "solve"}
    (point,) = document["exceptional_points"]
    assert complex(*point["parameters"]["impedance"]) == pytest.approx(Z[0], rel=5e-9)
    assert point["puiseux"][0] == pytest.approx(point["eigenvalue"])
    assert point["multiplicity"] == 2 and point["verified"] is True and point["error"] < 1e-9


def test_the_table_and_the_modes():
    assert re.search(
        r"445\.80374\d*\+357\.21131\d*j .* 1, 2 .* yes .* 6\.207 +passive", output_of("branchpoint", "locate", DUCT)
    )
    modes = document_of("modes", DUCT, "--count", "4")["modes"]
    decay = [mode["attenuation_db_per_m"] for mode in modes]
    assert [mode["mode"] for mode in modes] == [1, 2, 3, 4] and decay == sorted(decay)


def test_finding_nothing_is_no_failure(tmp_path):
    case = write(tmp_path, example("lined-duct", "567+478j", "150+52j", "[1, 2]", "[4, 5]", "# method", "method"))
    assert "Start next from" in output_of("branchpoint", "locate", case)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (example("lined-duct", "frequency", "frequncy"), "Did you mean 'frequency'"),
        (example("lined-duct", "height = 1.0", "height = -1.0"), "height = -1"),
        (example("bloch-cell", "0.01075", "0.0125"), "does not fit"),
        (example("lined-duct", '"567+478j"', "0"), "pole"),
        ('[model]\nkind = "forms"\nfile = "forms.py"\n[search]\nstart = { nu = 1 }', "not analytic in nu"),
    ],
    ids=["key", "length", "inclusion", "pole", "form"],
)
def test_bad_input_gets_one_message_and_status_two(tmp_path, text, message, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES.parent / "tests"))
    write(tmp_path, ANALYTIC, "forms.py")
    finished = run("branchpoint", "locate", write(tmp_path, text), "--json")
    assert (finished.returncode, finished.stdout) == (2, "")
    assert message in finished.stderr and finished.stderr.count("\n") == 1


@pytest.mark.slow
def test_a_numerical_failure_has_status_one():
    finished = run_afresh("branchpoint", "modes", DUCT, "-eps_type", "nonsense")
    assert finished.returncode == 1 and "nonsense" in finished.stderr and "Traceback" not in finished.stderr


def test_a_real_scalar_petsc_is_named():
    script = "import numpy, branchpoint; from petsc4py import PETSc; "
    script += "PETSc.ScalarType = numpy.float64; import branchpoint.__main__"
    finished = run("python", "-c", script, "locate", DUCT)
    assert finished.returncode == 1 and "real-scalar" in finished.stderr and "Traceback" not in finished.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_case_files_as_people_type_them(tmp_path, encoding):
    changes = [
        "[model]",
        "[Model]",
        '"lined-duct"',
        "“Lined-Duct”",
        "frequency = 200",
        'Frequency = "200"',
        "elements = 100",
        'elements = "1e2"',
    ]
    changes += ["{ impedance", "{ IMPEDANCE", '"567+478j"', '"( 567 + 478 i )"', "height = 1.0", "height\u00a0= 10e−1"]
    (tmp_path / "case.toml").write_bytes(example("lined-duct", *changes).replace("\n", "\r\n").encode(encoding))
    assert places(bp.run_case(tmp_path / "case.toml"))[0] == pytest.approx(Z[0], rel=5e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("height = 1.0", "height = 1,5", "value of height has a comma"),
        ("height = 1.0", 'height = "1,5"', "height = '1,5' has a comma"),
        ("density = 1.2", "density = 1,2", "value of density has a comma"),
        ('"567+478j"', '"567,5+478j"', "impedance = .* has a comma"),
        ('"567+478j"', "567+478j", "in quotes"),
        ("sound_speed", "soundspeed", "In model.air: .* 'sound_speed'"),
        ("height = 1.0", "", "model.height is missing"),
        ("height = 1.0", "height = 1.0\nHeight = 2", "twice"),
        ("height = 1.0", "height = nan", "not a finite number"),
        ("elements = 100", "elements = 10.5", "whole number"),
        ("elements = 100", "elements = 1e12", "out of range"),
        ("order = 20", "order = 2000", "from 3 to 200"),
        ("pair = [1, 2]", "pair = 1", "search.pair = 1 is of the wrong type"),
        ("lined-duct", "lined-dukt", "Did you mean 'lined-duct'"),
        ("[search]", "[serach]", "Did you mean 'search'"),
    ],
)
def test_faults_are_named_with_their_key(tmp_path, old, new, message):
    with pytest.raises(bp.InputError, match=message):
        bp.run_case(write(tmp_path, example("lined-duct", old, new)))


@pytest.mark.slow
def test_tracking_from_a_case_file_along_a_parameter_and_along_the_mesh(tmp_path):
    result = bp.run_case(EXAMPLES / "duct-tracking.toml")
    np.testing.assert_allclose(places(result), Z[0] * np.geomspace(50, 5000, 21) / 200, rtol=1e-8)
    result = bp.run_case(write(tmp_path, example("lined-duct", "order = 20", "") + "[track]\nelements = [25, 50, 100]"))
    errors = np.abs(places(result) / Z[0] - 1)
    assert errors[:-1] / errors[1:] == pytest.approx([16, 16], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        path.stem
        for path in sorted(EXAMPLES.glob("*.toml"))
        if "[study]" not in path.read_text()
        # The manual runs these.
        and path.stem not in ("bloch-cell", "cup", "dispersion", "exhaust", "liner", "silencer", "splitter")
    ],
)
def test_every_example_is_written_whole_and_finds_verified_points(tmp_path, name):
    output_of("branchpoint", "example", name, cwd=tmp_path)
    result = bp.run_case(tmp_path / f"{name}.toml")
    assert result.exceptional_points and not result.rejected and result.complete is not False


def test_an_example_replaces_no_file_unasked(tmp_path):
    mine = write(tmp_path, "mine", "lined-duct.toml")
    assert run("branchpoint", "example", "lined-duct", cwd=tmp_path).returncode == 2 and mine.read_text() == "mine"


def test_help_loads_nothing_heavy_and_version_names_the_stack():
    loaded = run("python", "-X", "importtime", "-m", "branchpoint", "--help")
    assert "locate" in loaded.stdout and not re.search("numpy|petsc4py|mpi4py", loaded.stderr)
    assert re.search(r"DOLFINx \d.*PETSc 3\.", output_of("branchpoint", "--version"), re.DOTALL)
