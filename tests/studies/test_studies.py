"""A study loses nothing and keeps nothing stale, whatever its cases and its user do."""

import csv
import functools
import shutil
import signal
import time
import warnings

import numpy as np
import psutil
import pytest
from support.commands import launch, output_of, run
from support.files import ROOT, write

import branchpoint as bp
from branchpoint.studies import table as study_table

SCALE = {"value": 1.0}


def solve(comm, coupling, scale=1.0):
    """The point is at 2i × coupling × scale."""
    terms = [(coupling * scale * (1 - np.eye(2)), "1"), (np.diag([0, 1]), "nu"), (np.eye(2), "-lam")]
    return bp.locate(bp.from_matrices(terms, comm=comm), {"nu": 1.9j * coupling * scale}, modes=2, order=4)


def first_points(report):
    return [row["nu_im"] for row in report.rows if row["point"] == 1]


def with_default(scale):
    def case(comm, coupling, scale=scale):
        return solve(comm, coupling, scale)

    return case


def captured(scale):
    scales = np.array([scale])
    return lambda comm, coupling: solve(comm, coupling, scales[0])


def global_scale():
    return SCALE["value"]


def through_a_global(comm, coupling):
    return solve(comm, coupling, global_scale())


class Model:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, comm, coupling):
        return solve(comm, coupling, self.scale)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda scale: functools.partial(solve, scale=scale),
        with_default,
        captured,
        lambda scale: SCALE.update(value=scale) or through_a_global,
        lambda scale: functools.partial(lambda get, comm, coupling: solve(comm, coupling, get(0)), {0: scale}.get),
        Model,
        lambda scale: Model(scale).__call__,
    ],
    ids=["bound", "default", "captured", "global", "lookup", "object", "method"],
)
def test_values_that_a_function_holds_are_inputs(tmp_path, make):
    for scale, computed in ((1.0, 1), (1.0, 0), (1.25, 1), (1.0, 0)):
        with warnings.catch_warnings(action="ignore", category=bp.InputWarning):
            report = bp.study(make(scale), grid={"coupling": [1.0]}, output=tmp_path)
        assert (report.computed, report.rows[0]["nu_im"]) == (computed, pytest.approx(2 * scale))


def test_what_a_function_only_collects_is_none(tmp_path):
    calls = []

    def case(comm, coupling):
        calls.append(coupling)
        return solve(comm, coupling)

    assert [bp.study(case, grid={"coupling": [1, 2]}, output=tmp_path).computed for _ in range(2)] == [2, 0]


RICH = """
import dataclasses, functools, logging, sys
import numpy as np, scipy.interpolate, scipy.sparse
import branchpoint as bp

log, curve = logging.getLogger("mine"), scipy.interpolate.CubicSpline([0, 1, 2], [1, float(sys.argv[1]), 3])
swap, names = scipy.sparse.csr_array(1 - np.eye(2)), {"1", "nu", "-lam"}

@dataclasses.dataclass
class Setting:
    gain: float = 1.0

@functools.cache
def coupling(depth):
    return coupling(depth - 1) if depth else float(curve(1)) * Setting().gain

def case(comm, n):
    log.info("%s", names)
    terms = [(coupling(n) * swap, "1"), (np.diag([0, 1]), "nu"), (np.eye(2), "-lam")]
    return bp.locate(bp.from_matrices(terms, comm=comm), {"nu": 1.9j}, modes=2)

print(bp.study(case, grid={"n": [1]}, output="kept").computed)
"""


@pytest.mark.slow
def test_a_new_process_sees_the_same_values_as_the_same(tmp_path):
    script = write(tmp_path, RICH, "script.py")
    assert [int(output_of("python", script, value, cwd=tmp_path)) for value in (1, 1, 1.1)] == [1, 0, 1]


def test_folders_of_format_1_resume(tmp_path):
    shutil.copytree(ROOT / "tests/data/format-1-studies", tmp_path, dirs_exist_ok=True)
    assert bp.study(tmp_path / "study.toml").computed == 0
    bound = functools.partial(solve, scale=1.5)
    with pytest.warns(bp.InputWarning, match="no record of the values"):
        report = bp.study(bound, grid={"coupling": [1.0, 2.0]}, output=tmp_path / "bound")
    assert report.computed == 1 and first_points(report) == pytest.approx([3, 6])
    assert bp.load(tmp_path / "bound" / report.rows[0]["result"]).exceptional_points
    with pytest.warns(bp.InputWarning, match="inputs changed"):
        assert bp.study(functools.partial(solve, scale=2), grid={"coupling": [1.0]}, output=tmp_path / "bound").computed


MODEL = """
import ctypes, os, pathlib, signal, sys, time
import numpy as np
import branchpoint as bp
here = pathlib.Path(__file__).parent

def problem(comm, n):
    (here / f"began-{n}").touch()
    if n == 2:
        MISCHIEF
    terms = [(1.0 * (1 - np.eye(2)), "1"), (np.diag([0, 1]), "nu"), (np.eye(2), "-lam")]
    return bp.from_matrices(terms, comm=comm)
"""
STUDY = """[model]
kind = "forms"
file = "model.py"
[search]
start = { nu = "1.9j" }
modes = 2
[study]
grid = { "arguments.n" = [0, 1, 2, 3, 4] }
"""


def study_in(folder, mischief, more=""):
    write(folder, MODEL.replace("MISCHIEF", mischief), "model.py")
    return write(folder, STUDY + more, "study.toml")


def table(folder):
    with (folder / "study-results/table.csv").open(newline="", encoding="utf-8") as stream:
        return [row for row in csv.DictReader(stream) if row.get("point", "") in ("", "1")]


def statuses(folder):
    return [row["status"] for row in table(folder)]


ONE_FAILED = ["done", "done", "failed", "done", "done"]


def test_a_forms_file_that_is_edited_during_a_run(tmp_path):
    edit = '(here / "model.py").write_text((here / "model.py").read_text().replace("1.0 * (1", "1.1 * (1"))'
    study = study_in(tmp_path, edit)
    assert first_points(bp.study(study)) == pytest.approx([2] * 5)
    with pytest.warns(bp.InputWarning, match="inputs changed"):
        assert first_points(bp.study(study)) == pytest.approx([2.2] * 5)


def test_a_module_beside_the_forms_file_is_an_input_and_is_watched(tmp_path):
    write(tmp_path, "SCALE = 1", "beside.py")
    study = study_in(tmp_path, '(here / "beside.py").write_text("SCALE = 1.1")')
    write(
        tmp_path, "import beside\n" + (tmp_path / "model.py").read_text().replace("1.0 *", "beside.SCALE *"), "model.py"
    )
    with pytest.raises(bp.InputError, match="changed while it ran, so 3 cases"):
        bp.study(study)
    assert statuses(tmp_path) == ["done"] * 2 + ["pending"] * 3
    with pytest.warns(bp.InputWarning, match="inputs changed"):
        assert first_points(bp.study(study)) == pytest.approx([2.2] * 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mischief", "words"),
    [("os._exit(9)", "status 9"), ("os.kill(os.getpid(), signal.SIGKILL)", "SIGKILL"), ("sys.exit(3)", "SystemExit")],
)
def test_a_case_that_kills_its_process_is_recorded_and_the_rest_go_on(tmp_path, mischief, words):
    study = study_in(tmp_path, mischief)
    assert "5 computed now, 0 kept from before, 1 failed" in output_of("branchpoint", "study", study)
    assert statuses(tmp_path) == ONE_FAILED and words in table(tmp_path)[2]["message"]
    assert "1 computed now" in output_of("branchpoint", "study", study, "--retry-failed")


@pytest.mark.slow
def test_under_mpirun_it_is_recorded_by_the_next_run(tmp_path):
    study = study_in(tmp_path, "os._exit(9)")
    assert "Run the same command again" in run("branchpoint", "study", study, ranks=2).stderr
    output_of("branchpoint", "study", study, ranks=2)
    assert statuses(tmp_path) == ONE_FAILED


SCRIPT = "import sys, branchpoint as bp\nbp.study(sys.argv[1])"


@pytest.mark.slow
def test_in_a_script_it_gets_a_second_chance(tmp_path):
    words = "python", write(tmp_path, SCRIPT, "script.py"), study_in(tmp_path, "os._exit(9)")
    assert [run(*words).returncode for _ in range(2)] == [9, 9]
    assert statuses(tmp_path) == ["done", "done", "pending", "done", "done"]
    assert run(*words).returncode == 0 and statuses(tmp_path) == ONE_FAILED


DEAF = "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM]); [ctypes.PyDLL(None).sleep(99) for _ in range(9)]"


@pytest.mark.slow
@pytest.mark.parametrize(("mischief", "ranks"), [("time.sleep(99)", 1), (DEAF, 1), ("time.sleep(4)", 2)])
def test_a_time_limit_for_a_case(tmp_path, mischief, ranks):
    study = study_in(tmp_path, mischief, f"time_limit = 3\nranks_per_case = {ranks}")
    output_of("branchpoint", "study", study, ranks=ranks)
    assert statuses(tmp_path) == ONE_FAILED and "time limit of 3 s" in table(tmp_path)[2]["message"]


def once(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)


def interrupted(process, number):
    """Its messages, once it and all that it started have ended."""
    started = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    try:
        errors = process.communicate(timeout=60)[1]
        assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs(started, 10)[1])
    finally:
        for each in psutil.wait_procs(started, 0)[1]:
            each.kill()
    return errors


SWALLOW = """
        try:
            while not (here / "go").exists():
                time.sleep(0.05)
        except BaseException:
            pass"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(("is_script", "ranks"), [(False, 1), (False, 2), (True, 1), (True, 2)])
def test_an_interrupted_study_says_how_to_resume_and_keeps_its_table(tmp_path, is_script, ranks, number):
    study = study_in(tmp_path, SWALLOW.lstrip())
    words = ("python", write(tmp_path, SCRIPT, "script.py"), study) if is_script else ("branchpoint", "study", study)
    with launch(*words, ranks=ranks) as process:
        once(lambda: (tmp_path / "began-2").exists() and statuses(tmp_path)[:2] == ["done"] * 2, process)
        with pytest.raises(bp.InputError, match="Another study is running"):
            bp.study(study)
        assert "again to go on" in interrupted(process, number)
    assert statuses(tmp_path)[2] == "pending" and "failed" not in statuses(tmp_path)
    write(tmp_path, "", "go")
    assert bp.study(study).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_search_on_two_ranks_ends_though_neither_runs_python(tmp_path, number):
    stuck = "[ctypes.PyDLL(None).sleep(999) for _ in range(9)] if comm.rank else comm.recv()"
    write(tmp_path, MODEL.replace("MISCHIEF", stuck), "model.py")
    case = write(tmp_path, STUDY.partition("[study]")[0].replace("[search]", "arguments = { n = 2 }\n[search]"))
    with launch("branchpoint", "locate", case, ranks=2) as process:
        once((tmp_path / "began-2").exists, process)
        assert interrupted(process, number).count("Interrupted") == 1


UNCLOSED = """
import branchpoint as bp
from mpi4py import MPI

def spare_communicators():
    held = []
    MPI.COMM_WORLD.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        pass
    for each in held:
        each.Free()
    return len(held)

def case(comm, height):
    duct = bp.forms.lined_duct(frequency=200, height=height, elements=8, comm=comm)
    return bp.locate(duct, {"impedance": 450 + 360j})

spare = []
for heights in ([1], [1.01, 1.02, 1.03, 1.04]):
    assert not bp.study(case, grid={"height": heights}, output=str(len(heights)), ranks_per_case=2).failed
    spare.append(spare_communicators())
assert spare[0] == spare[1], spare
"""


@pytest.mark.slow
def test_cases_that_are_not_closed_keep_no_communicator(tmp_path):
    output_of("python", write(tmp_path, UNCLOSED, "script.py"), ranks=2, cwd=tmp_path)


@pytest.mark.slow
def test_a_layers_input_by_its_default_name_and_one_that_was_left_out(tmp_path):
    sheet = "kind = 'perforate', thickness = 1e-3, hole_diameter = 1e-3, porosity = 0.02"
    model = "kind = 'flow-duct'\nfrequency = 1000\nheight = 0.05\nmach = 0.2\nimpedance = 1e9\n"
    model += f"upper_wall = [{{ {sheet} }}, {{ kind = 'air', thickness = 0.02 }}]"
    cases = "cases = [{}, { upper_perforate_grazing = 0 }, { upper_air_thickness = 0.04 }]"
    report = bp.study(write(tmp_path, f"[model]\n{model}\n[loss]\nlength = 0.1\n[study]\n{cases}"))
    assert not report.failed and len({round(row["transmission_loss_db"], 2) for row in report.rows}) == 3


def test_a_long_table_is_not_rewritten_after_every_case(tmp_path, monkeypatch):
    """That would make a study's time grow as the square of its cases."""
    monkeypatch.setattr(study_table, "_FEW_ROWS", 3)
    monkeypatch.setattr(study_table, "_SHARE_OF_TIME", 1e-12)
    writes = []
    write_csv = study_table.write_csv
    monkeypatch.setattr(study_table, "write_csv", lambda file, rows: writes.append(rows) or write_csv(file, rows))

    def case(comm, stiffness):
        return bp.modes(bp.from_matrices([(np.diag([stiffness, 9]), "1"), (np.eye(2), "-lam")], comm=comm), count=1)

    for count, expected in ((3, 5), (6, 2)):
        writes.clear()
        bp.study(case, grid={"stiffness": list(range(1, count + 1))}, output=tmp_path / str(count))
        assert len(writes) == expected and [row["status"] for row in writes[-1]] == ["done"] * count
