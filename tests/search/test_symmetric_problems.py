"""Large complex symmetric problems, which take LDLᵀ factors, against closed forms."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support.commands import output_of
from support.files import write

import branchpoint as bp
from branchpoint.reduced import basis
from branchpoint.runtime.stack import MPI
from branchpoint.solvers import factorization

NODES, LOSS, COUPLING = 1500, 1 + 0.2j, 0.7
STRING = LOSS * (2 * (NODES + 1) / np.pi * np.sin(np.arange(1, 5) * np.pi / (2 * NODES + 2))) ** 2


def strings(comm=MPI.COMM_SELF, decades=0, mass="-lam", has_multipliers=False):
    """Two coupled, lossy strings with gain and loss, whose eigenvalues are STRING ± √(COUPLING² − gain²).

    The unknowns are shuffled, and their units differ by so many decades. Multipliers tie a copy of each to it.
    """
    identity = scipy.sparse.eye_array(NODES)
    second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(NODES, NODES))
    stiffness = scipy.sparse.kron(LOSS * second * ((NODES + 1) / np.pi) ** 2, np.eye(2))
    matrices = [
        stiffness + scipy.sparse.kron(identity, COUPLING * np.array([[0, 1], [1, 0]])),
        scipy.sparse.kron(identity, np.diag([1j, -1j])),
        scipy.sparse.eye_array(2 * NODES),
    ]
    if has_multipliers:
        first, *others = matrices
        one, none = matrices[2], 0 * matrices[2]
        matrices = [scipy.sparse.block_array([[first, None, one], [None, None, -one], [one, -one, None]])]
        matrices += [scipy.sparse.block_diag([none, each, none]) for each in others]
    generator = np.random.default_rng(1)
    size = matrices[0].shape[0]
    units = scipy.sparse.diags_array(10.0 ** generator.uniform(0, decades, size)).tocsr()[generator.permutation(size)]
    terms = [units @ each @ units.T for each in matrices]
    return bp.from_matrices(list(zip(terms, ("1", "gain", mass), strict=True)), comm=comm)


def exact(gain):
    root = np.sqrt(COUPLING**2 - gain**2 + 0j)
    return np.array(sorted([*(STRING + root), *(STRING - root)], key=abs))


@pytest.fixture(autouse=True, params=["Petrov–Galerkin", "Galerkin"])
def projection(request, monkeypatch):
    if request.param == "Galerkin":
        monkeypatch.setattr(basis, "_GALERKIN_FROM_IF_COMPLEX", 2 * NODES)


@pytest.fixture
def kinds(monkeypatch):
    """The kinds of the factorisations that are made."""
    seen = []
    status = factorization.mumps_status
    monkeypatch.setattr(factorization, "mumps_status", lambda ksp: seen.append(ksp.getPC().getType()) or status(ksp))
    return seen


def check_point(problem, **options):
    point = bp.locate(problem, {"gain": 0.55 + 0.05j}, pair=(1, 2), **options).exceptional_points[0]
    assert point.parameters["gain"] == pytest.approx(COUPLING, rel=point.error) and point.error < 1e-7
    assert point.eigenvalue == pytest.approx(STRING[0], rel=1e-7)


@pytest.mark.parametrize(("decades", "has_multipliers"), [(0, False), (6, False), (0, True)])
def test_a_point(kinds, decades, has_multipliers):
    with strings(decades=decades, has_multipliers=has_multipliers) as problem:
        check_point(problem)
    assert kinds[0] == "cholesky"


def test_a_solver_that_the_user_names_still_gets_lu(kinds):
    with strings() as problem:
        check_point(problem, petsc_options={"pc_factor_mat_solver_type": "petsc"})
    assert set(kinds) == {"lu"}


@pytest.mark.slow
def test_every_point_of_a_region():
    with strings() as problem:
        box = {"gain": {"re": (0.3, 1.1), "im": (-0.3, 0.3)}}
        result = bp.locate(problem, region=box, eigenvalues={"centre": 2.5, "radius": 3.5})
    points = sorted(result.exceptional_points, key=lambda each: abs(each.eigenvalue))
    assert result.complete and [each.eigenvalue for each in points] == pytest.approx(STRING[:2], rel=1e-7)


def test_a_sweep_with_its_rates():
    gains = np.linspace(0, 0.6, 7)
    with strings() as problem:
        sweep = bp.sweep(problem, over={"gain": gains}, count=2)
    roots = np.sqrt(COUPLING**2 - gains[:, None] ** 2) * [-1, 1]
    assert sweep.eigenvalues == pytest.approx(STRING[0] + roots, rel=1e-7)
    assert sweep.rates["gain"] == pytest.approx(-gains[:, None] / roots, abs=1e-6)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_modes_of_a_dispersive_medium(count):
    """With the mass λ √(λ + 30), each eigenvalue of the linear problem gives one, by a scalar equation."""
    with strings(mass="-lam*sqrt(lam + 30)") as problem:
        listing = bp.modes(problem, {"gain": 0.3}, count=count)
    roots = [
        scipy.optimize.newton(lambda x, y=each: x * np.sqrt(x + 30) - y, each / 6, tol=1e-13) for each in exact(0.3)
    ]
    assert listing.complete and listing.eigenvalues == pytest.approx(roots[:count], rel=1e-7)


ON_SEVERAL = f"""import runpy
tests = runpy.run_path({__file__!r})
tests["basis"]._GALERKIN_FROM_IF_COMPLEX = {{}}
tests["check_point"](tests["strings"](tests["MPI"].COMM_WORLD))
print("checked")
"""


@pytest.mark.slow
def test_on_three_ranks(tmp_path):
    script = write(tmp_path, ON_SEVERAL.format(basis._GALERKIN_FROM_IF_COMPLEX), "several.py")
    assert output_of("python", script, ranks=3).count("checked") == 3
