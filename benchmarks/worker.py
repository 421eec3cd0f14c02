"""One measurement, in a process of its own so that its peak memory is its own: worker.py TASK SIZE OUTPUT."""

import collections
import functools
import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import beyond
import dispersion
import flat
import nonlinear
import numpy as np
import peer
import psutil
from cell import MESH_SIZES, START, reference_cell

import branchpoint as bp
from branchpoint.problem.elimination import Elimination
from branchpoint.problem.problem import definition_of
from branchpoint.reduced.basis import Basis
from branchpoint.results.documents import plain
from branchpoint.runtime.stack import MPI
from branchpoint.search.start import paper
from branchpoint.solvers.bordered import BorderedSolver
from branchpoint.solvers.factorization import Factorization

type Figures = dict[str, Any]


def timed(search: Callable[[], bp.Result], parts: dict[str, list[tuple[Any, str]]]) -> Figures:
    """Runs a search with clocks on some of its functions."""
    phases: dict[str, float] = collections.defaultdict(float)

    def clocked(function: Any, phase: str) -> Any:
        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            began = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                phases[phase] += time.perf_counter() - began

        return wrapper

    for phase, functions in parts.items():
        for owner, name in functions:
            setattr(owner, name, clocked(getattr(owner, name), phase))
    result = search()
    seconds, points = result.timings["solve"], result.exceptional_points
    return {
        "seconds": seconds,
        "phases": {**phases, "rest": seconds - sum(phases.values())},
        "points": [next(iter(point.parameters.values())) for point in points],
        "errors": [point.error for point in points],
        "factorizations": result.factorizations,
        "complete": result.complete,
    }


REDUCED = {
    "factorise": [(Factorization, "factor")],
    "solves": [(Factorization, "solve")],
    "products": [(Elimination, "product"), (Basis, "residuals")],
}


def factorisation(cell: bp.Problem) -> Figures:
    """The condensed matrix, in double precision."""
    with definition_of(cell).bind([START]) as operator, Factorization(operator) as factors:
        began = time.perf_counter()
        factors.factor(operator.sum(operator.weights.of_terms(37.1 + 0.7j, np.array([*START.values()]))))
        return {"seconds": time.perf_counter() - began}


ON_THE_CELL: dict[str, Callable[[bp.Problem], Figures]] = {
    "default": lambda cell: timed(lambda: bp.locate(cell, START), REDUCED),
    "tight": lambda cell: timed(lambda: bp.locate(cell, START, tolerance=1e-12), REDUCED),
    "taylor": lambda cell: timed(
        lambda: bp.locate(cell, START, method="taylor", order=14, pair=(1, 2), modes=3),
        {"eigensolve": [(paper, "eigenpairs_at")], "derivatives": [(BorderedSolver, "expand")]},
    ),
    "factorisation": factorisation,
    "peer": peer.run,
    "region": lambda cell: timed(
        lambda: bp.locate(cell, region={"porous_density": {"re": (0.6, 1.6), "im": (-1.2, 1.2)}}), REDUCED
    ),
    "tracking": lambda cell: timed(
        lambda: bp.track(cell, START, over={"frequency": np.linspace(2000, 1500, 50)}), REDUCED
    ),
}


def study(count: int, size: str) -> Figures:
    """Of cells; or of ducts that nobody closes, which for the size "duct" run on groups of two."""
    memory, durations = [], []

    def case(comm: Any, frequency: float) -> bp.Result:
        memory.append(psutil.Process().memory_info().rss / 1e6)
        began = time.perf_counter()
        if size in ("duct", "line"):
            duct = bp.forms.lined_duct(frequency=frequency / 10, height=1.0, elements=2, comm=comm)
            result = bp.locate(duct, {"impedance": 450 + 360j}, modes=2, order=6, terms=2)
        else:
            with reference_cell(MESH_SIZES[size], frequency=frequency, comm=comm) as cell:
                result = bp.locate(cell, START, pair=(1, 2))
        durations.append(time.perf_counter() - began)
        return result

    case(MPI.COMM_SELF, 2000)  # loads the libraries, which is no part of the study
    memory.clear()
    durations.clear()

    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        grid, output = {"frequency": np.linspace(1900, 2100, count)}, MPI.COMM_WORLD.bcast(folder)
        report = bp.study(case, grid=grid, output=output, ranks_per_case=1 + (size == "duct"))
        seconds, busy = time.perf_counter() - began, MPI.COMM_WORLD.allreduce(sum(durations))
    return {"size": count, "seconds": seconds, "per_case": busy / count, "failed": report.failed, "memory": memory}


def liner(task: str) -> Figures:
    """Each from its model's inputs to the answer. The first run of each compiles its forms."""
    wool = {"name": "wool", "kind": "miki", "thickness": 0.1, "resistivity": 10000}
    sheet = {"name": "sheet", "kind": "perforate", "thickness": 0.001, "hole_diameter": 0.001, "porosity": 0.02}
    bounds = {"sheet_porosity": (0.005, 0.3), "sheet_thickness": (3e-4, 3e-3), "sheet_hole_diameter": (2e-4, 2e-3)}
    began, note = time.perf_counter(), ""
    if task == "lining":
        bp.loss(
            bp.forms.lined_duct(frequency=500, height=0.1, lining=[wool]),
            length=1,
            frequency=np.linspace(100, 4000, 200),
        )
    elif task == "flow":
        duct = bp.forms.flow_duct(frequency=1000, height=0.0508, mach=0.3, wall=[sheet, {**wool, "thickness": 0.03}])
        bp.loss(duct, length=0.3, frequency=np.linspace(100, 4000, 200))
    elif task == "design":
        duct = bp.forms.lined_duct(frequency=1000, height=0.0508, wall=[sheet, {"kind": "air", "thickness": 0.02}])
        best = bp.design(
            duct, length=0.3, frequency=np.geomspace(700, 2000, 20), bounds={**bounds, "air_thickness": (0.005, 0.08)}
        )
        note = f"least loss {best.objective_db:.2f} dB"
    else:
        cell = reference_cell(MESH_SIZES["3k"])
        began = time.perf_counter()
        if task == "point":
            bp.locate(cell, START, accuracy=1e-2)
        else:
            found = bp.loss(cell, cells=int(task), frequency=np.linspace(500, 3000, 50), accuracy=1e-2)
            note = f"up to {found.unknowns} unknowns"
    return {"seconds": time.perf_counter() - began, "note": note}


def measure(task: str, size: str) -> Figures:
    if task == "beyond":
        return beyond.TASKS[size]()
    if task == "nonlinear":
        return nonlinear.TASKS[size]()
    if task == "dispersion":
        return dispersion.TASKS[size]()
    if task == "flat":
        return flat.measure(size)
    if task == "liner":
        return liner(size)
    if task.startswith("study"):
        return study(int(task.removeprefix("study")), size)
    with reference_cell(MESH_SIZES[size]) as cell:
        return {
            "unknowns": cell.unknowns,
            "size": cell.unknowns,
            **definition_of(cell).timings,
            **ON_THE_CELL[task](cell),
        }


if __name__ == "__main__":
    figures = measure(*sys.argv[1:3])
    figures["peak_mb"] = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[3]).write_text(json.dumps(plain(figures)))
