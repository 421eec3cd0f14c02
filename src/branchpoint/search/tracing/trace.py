"""`trace`: checks what was asked, and traces the curves of exceptional points."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError
from branchpoint.problem.operator import Operator
from branchpoint.problem.parsing import Number
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.problem.shape import MOST_DISTORTION
from branchpoint.problem.spectrum import Values
from branchpoint.results.curves import Curves
from branchpoint.results.documents import plain
from branchpoint.runtime.versions import versions
from branchpoint.search.arguments import Interval
from branchpoint.search.bounds import Bounds
from branchpoint.search.box import Box
from branchpoint.search.dimensions.meshes import DEVIATION, serves
from branchpoint.search.locate import read_bounds
from branchpoint.search.running import CUT_SHORT
from branchpoint.search.separation import at_eigenvalues, exact_over, run_exactly
from branchpoint.search.settings import Settings, mode_count, read_budget, read_disc, tolerance_for
from branchpoint.search.tracing.search import search
from branchpoint.solvers.options import Options, solver_settings

# Terms that do not separate are made exact with their derivatives up to this order, and checked at every so many
# points.
_ORDER, _CHECKED_EVERY = 4, 8


def trace(
    problem: Problem,
    bounds: Mapping[str, Interval],
    *,
    modes: int | None = None,
    eigenvalues: Mapping[str, Number] | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    petsc_options: Options | None = None,
) -> Curves:
    """Trace the curves of exceptional points within bounds on two real parameters. Collective.

    Such curves need a symmetry that keeps the squared gap of two modes real: real matrices, PT symmetry, or a guide
    without loss. Without one, the points are isolated, and `locate` finds them. Each curve is followed by arclength,
    round its folds and through its cusps, until it closes or leaves the bounds.

    Parameters
    ----------
    problem
        The problem.
    bounds
        The interval of each of two real parameters, such as `{"gain": (0, 2), "coupling": (0, 2)}`.
    modes
        Among how many modes to look for curves. The default is 6, or 4 for a periodic cell.
    eigenvalues
        `{"centre": …}` gives the value of λ near which those modes lie.
    tolerance
        The relative error allowed in each point's parameters. The default is 1e-9.
    time_limit
        Seconds after which the curves that have been traced are returned.
    petsc_options
        PETSc's options for this call alone.

    Returns
    -------
    Curves
        The curves, each as verified points in their order, and the triple points at their cusps.

    Examples
    --------
    The eigenvalues of [[ia, 1 + b], [1 − b, −ia]] merge on the unit circle.

    >>> terms = [(np.diag([1j, -1j]), "a"), (np.array([[0, 1], [-1, 0]]), "b")]
    >>> terms += [(1 - np.eye(2), "1"), (np.eye(2), "-lam")]
    >>> traced = bp.trace(bp.from_matrices(terms), bounds={"a": (-2, 2), "b": (-2, 2)})
    >>> (circle,) = traced.curves
    >>> circle.closed, np.allclose(circle.parameters["a"] ** 2 + circle.parameters["b"] ** 2, 1)
    (True, True)
    """
    given: dict[str, object] = {"bounds": bounds, "modes": modes, "eigenvalues": eigenvalues, "tolerance": tolerance}
    given |= {"time_limit": time_limit, "petsc_options": petsc_options}
    began = time.perf_counter()
    definition = definition_of(problem)
    definition.require_alive()
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise InputError('`bounds` takes two real parameters, as in {"gain": (0, 2), "coupling": (0, 2)}.')
    box = Box.of(read_bounds(definition, bounds, {}), is_real=True)
    settings = Settings(
        tolerance=tolerance_for(tolerance, None),
        terms=2,
        modes=mode_count(definition.spectrum, None, 2) if modes is None else limits.as_whole(modes),
        centre=read_disc(eigenvalues)[0],
        budget=read_budget(time_limit),
    )
    rectangle = Bounds(box.low.real, box.high.real)
    if not serves(definition, box.corners(), MOST_DISTORTION, DEVIATION):
        raise InputError("The mesh cannot be moved over all these dimensions. Narrow the bounds round the model's own.")
    intervals = {key: tile.re for key, tile in zip(box.names, box.tiles, strict=True)}

    def compute(operator: Operator) -> tuple[Curves, list[Values]]:
        nothing = Curves(bounds=intervals, curves=[], triple_points=[], notes=[CUT_SHORT])
        found = settings.budget.enforced(lambda: search(operator, rectangle, settings), lambda: nothing)
        used = []
        for curve in found.curves:
            rows = np.column_stack(list(curve.parameters.values()))[::_CHECKED_EVERY]
            for values, eigenvalue in zip(rows, curve.eigenvalues[::_CHECKED_EVERY], strict=True):
                used += at_eigenvalues(box.named(values), [eigenvalue])
        return found, used

    with solver_settings(petsc_options):
        near, checks = (list(map(box.named, rectangle.nodes(count))) for count in (3, 6))
        near = exact_over(definition, near, _ORDER, settings.centre, checks)
        found, operator = run_exactly(definition, near, _ORDER, settings.centre, compute)
    return replace(
        found,
        unknowns=definition.unknowns,
        factorizations=operator.factorizations,
        timings=definition.comm.bcast({"mesh": 0.0, **definition.timings, "solve": time.perf_counter() - began}),
        inputs=plain(
            {"model": definition.inputs, "search": {key: own for key, own in given.items() if own is not None}}
        ),
        versions=versions(),
        _units=dict(definition.spectrum.units),
        _comm=definition.comm,
    )
