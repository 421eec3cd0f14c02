"""Other builds of the stack, containers and batch jobs."""

import builtins
import importlib.metadata
import io
import os
import re
import subprocess
import sys
import sysconfig
import time

import gmsh
import numpy as np
import pytest
import scipy.sparse
from support.commands import output_of
from support.models import reference_cell

import branchpoint as bp
from branchpoint.liner import optimiser
from branchpoint.runtime import locks, memory
from branchpoint.runtime.budget import Budget
from branchpoint.search import listing
from branchpoint.solvers import factorization

GB = 10**9


def python(*words, **environment):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *map(str, words)], env=os.environ | environment, text=True, **pipes)


def test_a_design_is_polished_on_the_oldest_scipy_that_is_allowed(monkeypatch):
    """Before SciPy 1.17, SLSQP hands its callback a bare array."""
    (least,) = re.findall(r"scipy>=(\d+)\.(\d+)", " ".join(importlib.metadata.requires("branchpoint")))
    minimize = optimiser.minimize

    def as_it_was(*arguments, callback, **options):
        return minimize(*arguments, callback=lambda x: callback(np.copy(x)), **options)

    if tuple(map(int, least)) < (1, 17):
        monkeypatch.setattr(optimiser, "minimize", as_it_was)
    unconstrained = optimiser.Optimiser(1, lambda x: np.zeros(0), Budget())

    def assess(designs):
        return [optimiser.Assessment(5 - (x - 0.3) ** 2, np.zeros(0)) for x in designs]

    best, _ = unconstrained.polish(assess, np.array([0.8]))
    assert best == pytest.approx([0.3], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"nep_rii_mat_mumps_icntl_14": 200}, None], ids=["control", "default"])
def test_modes_of_a_delay_problem_get_the_workspace_that_pivoting_needs(options, monkeypatch):
    """MUMPS answers -9 when delayed pivots outgrow its estimate. The polynomial twin of this problem is retried."""
    monkeypatch.setattr(
        listing, "followed", lambda *_: None
    )  # so that SLEPc refines the modes, with factors of its own
    rng, path = np.random.default_rng(0), scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(40, 40))
    grid = scipy.sparse.kronsum(path, path, format="csr")
    grid.data = np.exp(2j * np.pi * rng.random(grid.nnz))
    delayed = scipy.sparse.diags_array(rng.random(1600))
    problem = bp.from_matrices([(grid, "1"), (scipy.sparse.eye_array(1600), "-lam"), (delayed, "nu*exp(-lam)")])
    assert len(bp.modes(problem, {"nu": 0.01}, count=2, petsc_options=options).eigenvalues) == 2


@pytest.fixture
def kernel_files(tmp_path, monkeypatch):
    """Reads of the control groups' files go to stand-ins."""
    real = io.open

    def redirected(file, *arguments, **options):
        if not isinstance(file, int) and re.match(r"/sys/fs/cgroup|/proc/\w+/cgroup", name := os.fsdecode(file)):
            file = tmp_path / re.sub(r"^/proc/\w+", "/proc/self", name).lstrip("/")
        return real(file, *arguments, **options)

    def lay(files):
        for name, text in files.items():
            (path := tmp_path / name.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")
        monkeypatch.setattr(io, "open", redirected)
        monkeypatch.setattr(builtins, "open", redirected)

    return lay


JOB = "/system.slice/slurmstepd.scope/job_7"
LIMITED = {
    "slurm-v2": {
        "/proc/self/cgroup": f"0::{JOB}/step_0",
        f"/sys/fs/cgroup{JOB}/memory.max": GB,
        f"/sys/fs/cgroup{JOB}/step_0/memory.max": "max",
    },
    "docker-v1": {"/proc/self/cgroup": "4:memory:/docker/abc", "/sys/fs/cgroup/memory/memory.limit_in_bytes": GB},
}


@pytest.mark.parametrize("layout", LIMITED)
def test_the_memory_limit_of_a_job_is_seen(kernel_files, layout):
    kernel_files(LIMITED[layout])
    assert memory.machine_memory() == GB


def test_what_other_ranks_hold_in_a_container_is_not_spare(kernel_files):
    files = {"memory.max": 4 * GB, "memory.current": 39 * GB // 10, "memory.stat": "inactive_file 0"}
    kernel_files({"/proc/self/cgroup": "0::/"} | {f"/sys/fs/cgroup/{name}": text for name, text in files.items()})
    assert memory.machine_memory() == 4 * GB
    assert memory.spare_memory() < GB


DYING = """import os
import numpy as np
import branchpoint as bp

def problem(comm, n):
    if n == 1:
        os._exit(9)
    return bp.from_matrices([(1 - np.eye(2), "1"), (np.diag([0, 1]), "nu"), (np.eye(2), "-lam")], comm=comm)
"""
STUDY = """[model]
kind = "forms"
file = "model.py"
[search]
start = { nu = "1.9j" }
modes = 2
[study]
grid = { "arguments.n" = [0, 1, 2] }
"""


@pytest.mark.slow
@pytest.mark.parametrize("batch", [{}, {"SLURM_PROCID": "0", "SLURM_NTASKS": "1"}], ids=["control", "sbatch"])
def test_a_study_on_one_rank_goes_on_after_a_death(tmp_path, batch):
    """A batch script has SLURM_PROCID too, with no launcher."""
    (tmp_path / "model.py").write_text(DYING)
    (tmp_path / "study.toml").write_text(STUDY)
    output, errors = python("-m", "branchpoint", "study", tmp_path / "study.toml", **batch).communicate(timeout=120)
    assert "1 failed" in output, errors


LOCAL_LOCKS = """import fcntl
fcntl.flock = lambda *_: None  # always granted, as on another machine under Lustre's localflock
import branchpoint.runtime.stack, ufl
from branchpoint.assembly.compiling import compiled
from dolfinx import fem, mesh
line = mesh.create_unit_interval(branchpoint.runtime.stack.MPI.COMM_SELF, 2)
space = fem.functionspace(line, ("Lagrange", 1))
compiled(line.comm, ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx)
"""


@pytest.mark.slow
def test_two_machines_compile_one_form_where_locks_are_local(tmp_path):
    compiler, begun = tmp_path / "slow-cc", tmp_path / "begun"
    real = os.environ.get("CC") or sysconfig.get_config_var("CC")
    compiler.write_text(f'#!/bin/sh\ncase " $* " in *" -c "*) touch {begun}; sleep 12;; esac\nexec {real} "$@"\n')
    compiler.chmod(0o755)
    shared = {"XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler)}
    first = python("-c", LOCAL_LOCKS, **shared)
    while not begun.exists() and first.poll() is None:
        time.sleep(0.1)
    runs = first, python("-c", LOCAL_LOCKS, **shared)
    errors = [run.communicate(timeout=120)[1][-400:] for run in runs]
    assert [run.returncode for run in runs] == [0, 0], errors


OLDER = """import importlib.metadata as metadata
version = metadata.version
metadata.version = lambda name: "0.10.0" if "dolfinx" in name else version(name)
import branchpoint as bp
import dolfinx
dolfinx.__version__ = "0.10.0"
bp.forms.lined_duct(frequency=200, height=1.0)
"""


def test_an_older_dolfinx_is_refused_by_name():
    errors = python("-c", OLDER).communicate(timeout=120)[1]
    assert "InstallationError" in errors and "0.11" in errors


@pytest.mark.parametrize(
    "variables", [{"SLURM_MEM_PER_NODE": "600"}, {"SLURM_MEM_PER_CPU": "150", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_a_slurm_job_without_control_groups_has_its_limit_too(monkeypatch, variables):
    for key, value in variables.items():
        monkeypatch.setenv(key, value)
    assert memory.machine_memory() == 600 * 2**20


SHARES = """import os
os.environ["SLURM_MEM_PER_NODE"] = "4000"
from branchpoint.runtime.parallel import available_memory, memory_share, sharing_memory
from branchpoint.runtime.stack import MPI
assert memory_share(MPI.COMM_WORLD) == 4000 * 2**20 >= available_memory(MPI.COMM_WORLD)
with sharing_memory(MPI.COMM_WORLD):
    assert memory_share(MPI.COMM_SELF) == 2000 * 2**20 >= available_memory(MPI.COMM_SELF)
print("shared")
"""


@pytest.mark.slow
def test_the_groups_of_a_study_share_the_memory():
    assert output_of("python", "-c", SHARES, ranks=2).count("shared") == 2


def test_the_lease_of_a_machine_that_died_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_EXPIRY", 0.2)
    (lease := tmp_path / "form.lease").write_text("another-machine 1")
    with locks.leased(lease) as is_held:
        assert is_held and lease.read_text().endswith(f" {os.getpid()}")
    assert not lease.exists()


def test_a_mumps_that_refuses_the_lean_precision_factorises_in_double(monkeypatch):
    """No build has this precision, and PETSc refuses it at the place where it refuses a missing single one."""
    with reference_cell(0.02, inclusion=None) as cell:
        expected = bp.modes(cell, count=2).eigenvalues
        monkeypatch.setattr(factorization, "_SINGLE", "__float128")
        monkeypatch.setattr(factorization, "_LEAN_FROM_SIZE", 1)
        monkeypatch.setattr(factorization, "_LEAN_FROM_ROW_LENGTH", 1)
        asked = []
        accepts = factorization.accepts_precision
        monkeypatch.setattr(factorization, "accepts_precision", lambda name: asked.append(name) or accepts(name))
        assert bp.modes(cell, count=2).eigenvalues == pytest.approx(expected, rel=1e-8)
        assert bp.locate(cell, {"porous_density": 2 + 1j}, pair=(1, 2)).unknowns and "__float128" in asked


@pytest.mark.skipif(factorization.accepts_precision("__float128"), reason="this PETSc has no option -pc_precision")
@pytest.mark.parametrize("key", ["pc_precision", "st_pc_precision"])
def test_a_precision_that_mumps_lacks_is_refused_by_name(key):
    duct = bp.forms.lined_duct(frequency=200, height=1.0, elements=400)
    with pytest.raises(bp.InputError, match=f"Remove the PETSc option {key}"):
        bp.locate(duct, {"impedance": 500 + 400j}, petsc_options={key: "__float128"})
        bp.modes(duct, {"impedance": 500 + 400j}, petsc_options={key: "__float128"})


def test_a_callers_gmsh_options_and_models_change_nothing_and_are_kept():
    def outcome():
        with reference_cell(0.008) as cell:
            return cell.unknowns, bp.modes(cell, count=1).eigenvalues[0]

    expected = outcome()
    theirs = {"Mesh.SecondOrderLinear": 1, "Mesh.RecombineAll": 1, "Mesh.MeshSizeMax": 0.05, "Mesh.Algorithm3D": 4}
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("branchpoint")
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
        gmsh.model.occ.synchronize()
        for key, value in theirs.items():
            gmsh.option.setNumber(key, value)
        models = gmsh.model.list()
        assert outcome() == pytest.approx(expected, rel=1e-10)
        assert {key: gmsh.option.getNumber(key) for key in theirs} == theirs
        assert gmsh.model.list() == models and gmsh.model.getEntities(3) == [(3, 1)]
    finally:
        gmsh.finalize()


COUNTING = """import sys
from branchpoint.runtime.stack import MPI
from branchpoint.studies import counter
counter.machine_count = lambda _: int(sys.argv[1])
shared = counter.shared_counter(MPI.COMM_WORLD)
taken = MPI.COMM_WORLD.allgather([shared.next() for _ in range(50)])
shared.free()
print(type(shared).__name__, sorted(sum(taken, [])) == list(range(100)))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("machines", "kind"), [(1, "_FileCounter"), (2, "_WindowCounter")])
def test_each_number_of_a_shared_counter_goes_to_one_rank(machines, kind):
    output = output_of("python", "-c", COUNTING, machines, ranks=2)
    assert output.count(kind) == output.count("True") == 2
