"""Real runs under mpirun."""

import csv
import os
import signal
import time

import numpy as np
import psutil
import pytest
from support.checks import places
from support.commands import document_of, launch, output_of, run_afresh
from support.exact import DUCT_IMPEDANCES as Z
from support.files import EXAMPLES, example, meshed_cell, write

import branchpoint as bp

pytestmark = pytest.mark.slow


def values(document):
    return np.array(
        [[*point["parameters"].values(), point["eigenvalue"]] for point in document["exceptional_points"]]
    ) @ [1, 1j]


@pytest.mark.parametrize(
    "text",
    [
        meshed_cell(0.005),
        meshed_cell(0.005) + 'method = "taylor"\norder = 14\npair = [1, 2]',
        example("duct-region"),
        example("matrices", 'matrix = "', f'matrix = "{EXAMPLES}/'),
        example("circular-duct", "elements = 40", "elements = 2", "degree = 4", "degree = 10"),
        example("triple-point"),
        example("triple-region"),
        example("duct-tracking", "count = 21", "count = 3"),
    ],
    ids=["cell", "taylor", "region", "matrices", "two-cells", "triple", "boxes", "tracking"],
)
def test_one_two_and_three_ranks_agree(tmp_path, text):
    serial, *others = (document_of("locate", write(tmp_path, text), ranks=ranks) for ranks in (1, 2, 3))
    assert len(values(serial))
    for document in others:
        np.testing.assert_allclose(values(document)[:, 0], values(serial)[:, 0], rtol=1e-9)
        np.testing.assert_allclose(values(document), values(serial), rtol=1e-8)
        assert (document["complete"], document["unknowns"]) == (serial["complete"], serial["unknowns"])


SPLIT = """
import numpy as np, ufl
import branchpoint as bp
from dolfinx import fem, mesh
from mpi4py import MPI

colour = MPI.COMM_WORLD.rank // 2
comm = MPI.COMM_WORLD.Split(colour)
duct = bp.forms.lined_duct(frequency=100 * (colour + 1), height=1.0, degree=4, comm=comm)
assert duct.matrix(1).getLocalSize()[0] < 0.7 * duct.unknowns or comm.size == 1
result = bp.locate(duct, {"impedance": (250 + 200j) * (colour + 1)})
result.save(f"{colour}.npz")

line = mesh.create_unit_interval(comm, 30)
space = fem.functionspace(line, ("Lagrange", 3))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]
potential = 12j * ufl.sin(bp.parameter(line, "nu") * (x - 0.3)) - bp.eigenvalue(line)
form = (ufl.inner(u.dx(0), v.dx(0)) + potential * ufl.inner(u, v)) * ufl.dx
bp.locate(bp.from_form(form), {"nu": 1.3 + 0.1j}).save(f"entangled-{colour}.npz")

MPI.COMM_WORLD.Barrier()
assert bp.load("0.npz").exceptional_points[0].eigenvector.shape == (401,)
"""


def test_any_communicator_and_results_that_load_on_any_number_of_ranks(tmp_path):
    output_of("python", write(tmp_path, SPLIT, "split.py"), ranks=3, cwd=tmp_path)
    np.testing.assert_allclose([places(bp.load(tmp_path / f"{k}.npz"))[0] for k in (0, 1)], [Z[0] / 2, Z[0]], rtol=1e-9)
    two, one = (places(bp.load(tmp_path / f"entangled-{k}.npz"))[0] for k in (0, 1))
    assert two == pytest.approx(one, rel=1e-9)


ONE_FAILS = """
import branchpoint as bp
def problem(comm):
    if comm.rank == 1:
        raise OSError("only here")
    return bp.forms.lined_duct(frequency=200, height=1.0, comm=comm)
if __name__ == "__main__":
    bp.locate
    from mpi4py import MPI
    problem(MPI.COMM_WORLD)
"""
FORMS_CASE = '[model]\nkind = "forms"\nfile = "one.py"\n[search]\nstart = { impedance = "500+400j" }\n'


def test_an_error_on_one_rank_ends_them_all(tmp_path):
    script = write(tmp_path, ONE_FAILS, "one.py")
    for words, status in ((["branchpoint", "locate", write(tmp_path, FORMS_CASE)], 2), (["python", script], 1)):
        finished = run_afresh(*words, ranks=2)
        assert finished.returncode == status and "only here" in finished.stderr


def table(folder):
    with (folder / "table.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def impedances(rows):
    return [complex(float(row["impedance_re"]), float(row["impedance_im"])) for row in rows]


def test_a_killed_study_resumes_without_repeating_or_losing_a_case(tmp_path):
    study = write(tmp_path, example("lined-duct") + "[study.grid]\nfrequency = { from = 180, to = 220, count = 41 }")
    folder = tmp_path / "case-results"
    with launch("branchpoint", "study", study, ranks=2) as process:
        while len(list(folder.glob("cases/[!.]*.json"))) < 4:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.02)
        for started in [*psutil.Process(process.pid).children(recursive=True)[::-1], process]:
            os.kill(started.pid, signal.SIGKILL)
    before = {path: path.stat().st_mtime_ns for path in folder.glob("cases/[!.]*.json")}
    assert len(before) < 41
    assert f"{41 - len(before)} computed now" in output_of("branchpoint", "study", study, ranks=2)
    assert before == {path: path.stat().st_mtime_ns for path in before} and not list(folder.glob("cases/.*"))
    np.testing.assert_allclose(impedances(table(folder)), Z[0] * np.arange(180, 221) / 200, rtol=1e-8)
    assert places(bp.load(folder / table(folder)[20]["result"]))[0] == pytest.approx(Z[0], rel=1e-8)


def test_groups_of_ranks_a_failing_case_and_changed_inputs(tmp_path):
    cases = "[study]\nranks_per_case = 2\n"
    cases += 'cases = [{ height = 1 }, { height = "=1+1" }, { height = 1.1, air.density = 1.32 }]'
    study = write(tmp_path, example("lined-duct") + cases)
    assert "1 failed" in output_of("branchpoint", "study", study, ranks=4)
    good, bad, other = table(tmp_path / "case-results")
    assert bad["status"] == "failed" and "height" in bad["message"] and bad["height"] == "'=1+1"
    np.testing.assert_allclose(impedances([good, other]), [Z[0], 1.21 * Z[0]], rtol=1e-8)
    assert bp.study(study, ranks_per_case=1).computed == 0
    assert bp.study(study, ranks_per_case=1, retry_failed=True).computed == 1
    study.write_text(study.read_text().replace("frequency = 200", "frequency = 210"))
    with pytest.warns(bp.InputWarning, match="inputs changed"):
        assert bp.study(study, ranks_per_case=1).computed == 3
    assert impedances(table(tmp_path / "case-results")[:1]) == pytest.approx([1.05 * Z[0]], rel=1e-8)


BUSY_ROOT = """
import pathlib, time
from branchpoint.studies.scheduling import run_jobs
from branchpoint.runtime.stack import MPI

def work(job, group):
    pathlib.Path(f"{job}.{MPI.COMM_WORLD.rank}").touch()
    for _ in range(0 if MPI.COMM_WORLD.rank else 1200):  # rank 0 makes no MPI call until all jobs are taken
        time.sleep(0.05 * (len(list(pathlib.Path().glob("*.[01]"))) < 8))

run_jobs(MPI.COMM_WORLD, 1, range(8), work, print, lambda _: None)
"""


def test_a_free_rank_takes_cases_while_rank_0_is_busy(tmp_path):
    output_of("python", write(tmp_path, BUSY_ROOT, "busy.py"), ranks=2, cwd=tmp_path)
    assert sorted(path.stem for path in tmp_path.glob("*.[01]")) == list("01234567")
    assert len(list(tmp_path.glob("*.0"))) <= 1


def test_a_changed_matrix_file_is_noticed(tmp_path):
    output_of("branchpoint", "example", "matrices", cwd=tmp_path)
    study = write(tmp_path, '[study]\ncase = "matrices.toml"\ngrid = { search.terms = [4] }')
    assert (bp.study(study).computed, bp.study(study).computed) == (1, 0)
    write(tmp_path, (tmp_path / "I.mtx").read_text().replace("1.0", "2.0"), "I.mtx")
    with pytest.warns(bp.InputWarning, match="inputs changed"):
        assert bp.study(study).computed == 1


def test_a_convergence_study_gives_the_true_discretisation_error(tmp_path):
    def case(comm, elements):
        with bp.forms.lined_duct(frequency=200, height=1.0, elements=elements, degree=2, comm=comm) as duct:
            return bp.locate(duct, {"impedance": 500 + 400j}, pair=(1, 2))

    rows = bp.study(case, grid={"elements": [6, 10, 16]}, convergence="elements", output=tmp_path).rows
    for row, impedance in zip(rows, impedances(rows), strict=True):
        assert 1 < row["discretisation_error"] / abs(impedance / Z[0] - 1) < 2
        assert row["rate"] == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ("grid = { frequncy = [1, 2] }", "Did you mean 'frequency'"),
        (
            "grid = { frequency = { from = 1, to = 2, count = 9000 }, height = { from = 1, to = 2, count = 9000 } }",
            "limit",
        ),
        ("ranks_per_case = 5\ngrid = { frequency = [1] }", "ranks_per_case"),
        ("", "no cases"),
        ('convergence = "elements"\ngrid = { elements = [5, 10], search.accuracy = [1e-3] }', "its own meshes"),
    ],
)
def test_faulty_studies(tmp_path, study, message):
    with pytest.raises(bp.InputError, match=message):
        bp.study(write(tmp_path, f"{example('lined-duct')}[study]\n{study}"))


LOUD = example(
    "liner", "length = 0.5", "length = 0.2\nlevel = 140", "[630, 670, 710, 750, 800, 850, 900, 950, 1000]", "[630, 900]"
)


@pytest.mark.parametrize("text", [example("liner"), example("splitter"), LOUD], ids=["tones", "bands", "loud"])
def test_ranks_share_the_frequencies_of_a_loss(tmp_path, text):
    """The loud case has fewer frequencies than ranks."""
    one, three = (document_of("loss", write(tmp_path, text), ranks=ranks) for ranks in (1, 3))
    assert one["frequency"] == three["frequency"] and one["notes"] == three["notes"]
    np.testing.assert_allclose(three["transmission_loss_db"], one["transmission_loss_db"], rtol=2e-5)
    assert max(three["discretisation_error"]) < 1e-3


def test_ranks_share_the_candidates_of_a_design_and_its_errors(tmp_path):
    one, two = (document_of("design", EXAMPLES / "liner.toml", ranks=ranks) for ranks in (1, 2))
    assert two["objective_db"] == pytest.approx(one["objective_db"], rel=1e-4)
    in_bands = example("liner", "length = 0.5", 'length = 0.5\nbands = "third-octave"')
    limited = write(tmp_path, in_bands + 'constraints = ["cavity_thickness <= 0.04"]\n', "limited.toml")
    one, two = (document_of("design", limited, ranks=ranks) for ranks in (1, 2))
    assert two["objective_db"] == pytest.approx(one["objective_db"], rel=1e-4)
    impossible = example("liner") + 'constraints = ["cavity_thickness >= 0.05", "cavity_thickness <= 0.04"]\n'
    finished = run_afresh("branchpoint", "design", write(tmp_path, impossible), ranks=2)
    assert finished.returncode == 2 and finished.stderr.count("error:") == 1


def test_a_command_that_is_suspended_goes_on_when_it_is_resumed():
    with launch("branchpoint", "locate", EXAMPLES / "lined-duct.toml") as process:
        while process.poll() is None:
            for number in (signal.SIGSTOP, signal.SIGCONT):
                process.send_signal(number)
                time.sleep(0.1)
        assert process.returncode == 0
