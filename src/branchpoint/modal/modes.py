"""The modes at given values of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.arguments import as_table
from branchpoint.modal.adjoints import Adjoints, adjoints_of
from branchpoint.modal.variables import BACKWARD, BOTH, FORWARD, for_direction, read_direction
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.problem.operator import Operator
from branchpoint.problem.parsing import Number
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.problem.shifted import Shifted
from branchpoint.problem.spectrum import Values
from branchpoint.results.documents import plain
from branchpoint.results.modes import Drawing, Modes
from branchpoint.runtime.budget import Budget
from branchpoint.search.dimensions.meshes import on_a_mesh_for
from branchpoint.search.eigenpairs import eigenpairs_at
from branchpoint.search.running import stretched_span
from branchpoint.search.sensitivity import read_others
from branchpoint.search.separation import run_exactly
from branchpoint.search.settings import read_budget, read_disc
from branchpoint.solvers.eigensolver import CUT_SHORT
from branchpoint.solvers.krylov import Eigenpairs
from branchpoint.solvers.options import Options, solver_settings

_ON_A_NEW_MESH = (
    "A new mesh was made for these dimensions, and the vectors belong to that mesh. For their functions, list the "
    "modes of the problem that `with_values` gives."
)
_NO_LEFT_VECTORS = "Some left vectors were not found, so they, their Petermann factors and their rates are NaN."


def modes(
    problem: Problem,
    at: Mapping[str, Number] | None = None,
    *,
    count: int = 10,
    eigenvalues: Mapping[str, Number] | None = None,
    direction: str = FORWARD,
    sensitivity: bool | Sequence[str] | None = None,
    time_limit: float | None = None,
    petsc_options: Options | None = None,
) -> Modes:
    """List the first modes at given values of the parameters, by SLEPc on the full problem. Collective.

    A waveguide's forward modes are numbered by attenuation, and other problems' by distance from a centre. A repeated
    eigenvalue is listed as often as it occurs. Each mode's backward error is checked.

    Parameters
    ----------
    problem
        The problem.
    at
        Values of parameters by name, in the problem's units. The others keep theirs. A dimension moves the problem's
        mesh, unless that would distort it.
    count
        How many modes to list.
    eigenvalues
        `{"centre": …}` gives the value of λ near which modes are sought. By default it is 0, or a guide's free wave.
    direction
        For a guide: "forward", "backward" or "both". With "both", `count` of each are listed, the forward ones first.
    sensitivity
        The names of parameters, or True for all. Each mode then gets its `rates` in them.
    time_limit
        Seconds after which the modes that have converged are returned. The list is then not `complete`.
    petsc_options
        PETSc's options for this call alone.

    Returns
    -------
    Modes
        The eigenvalues with their right and left vectors, and whether the list is known to lack none.

    Examples
    --------
    >>> problem = bp.from_matrices([(np.diag([3.0, 1.0, 2.0]), "nu"), (np.eye(3), "-lam")])
    >>> bp.modes(problem, {"nu": 2}, count=2).eigenvalues.real.round(9).tolist()
    [2.0, 4.0]
    """
    budget = read_budget(time_limit)
    count = limits.whole_number("count", count, 1, limits.MODES)
    own = definition_of(problem)
    named = own.read(as_table("at", at))
    own.warn_of_ranges([named])
    direction = read_direction(own, direction, (FORWARD, BACKWARD, BOTH))
    others = read_others(own, sensitivity)
    centre = read_disc(eigenvalues)[0]
    with solver_settings(petsc_options), on_a_mesh_for(own, named) as definition:
        listings = [
            _listed(definition, named, others, each, count, centre, budget)
            for each in ((FORWARD, BACKWARD) if direction == BOTH else (direction,))
        ]
    listing = _side_by_side(*listings) if direction == BOTH else listings[0]
    return listing if definition is own else replace(listing, notes=(*listing.notes, _ON_A_NEW_MESH))


def _listed(
    problem: Definition,
    named: Values,
    others: Sequence[str],
    direction: str,
    count: int,
    centre: complex | None,
    budget: Budget,
) -> Modes:
    """List the modes in one direction, with their rates in the `others`."""
    shifted = Shifted.of(problem, named, [key for key in others if key not in named])
    near = {**named, **dict.fromkeys(shifted.used, 0j)}
    values = np.array(list(near.values()), complex)
    variables = for_direction(problem, direction)
    sign = variables.sign

    def compute(operator: Operator) -> tuple[Modes, list[Values]]:
        drawing = Drawing(
            problem.spectrum.resolved(problem.resolver(tuple(named))),
            problem.patches,
            stretched_span(problem, tuple(named)),
            plain({"model": problem.inputs}),
        )
        variables.change(operator)
        nothing = Eigenpairs(np.zeros(0, complex), np.zeros((operator.local_size, 0), complex), caveats=(CUT_SHORT,))
        found = budget.enforced(lambda: eigenpairs_at(operator, values, count, budget), lambda: nothing)
        vectors, largest = _whole_vectors(operator, values, found, problem.unknowns)
        adjoints = adjoints_of(operator, values, found, problem.unknowns, budget, needs_rates=bool(others))
        notes = [f"The list may lack a mode, and its numbers be off: {caveat}." for caveat in found.caveats]
        by_name = dict(zip(near, sign * adjoints.rates, strict=False))
        held = {key: named[key] if key in named else shifted.values[key] for key in others}
        idle = np.zeros(len(largest), complex)
        rates = {key: by_name.get(key, by_name.get(f"+{key}", idle)) for key in held if np.isfinite(held[key])}
        listed = Modes(
            parameters=named,
            eigenvalues=sign * found.eigenvalues,
            vectors=vectors / largest,
            acoustics=_described(operator, near, found, direction),
            surface_modes=tuple(sign * each for each in found.on_surface),
            singularities=tuple(replace(each, eigenvalue=sign * each.eigenvalue) for each in found.singularities),
            _unit=operator.spectrum.units.get(EIGENVALUE, ""),
            complete=not found.caveats,
            notes=(*notes, *([_NO_LEFT_VECTORS] if np.isnan(adjoints.left).any() else [])),
            numbers=tuple(range(1, len(largest) + 1)),
            left_vectors=_left_vectors(adjoints, -sign * largest),
            petermann=adjoints.petermann,
            rates=rates or None,
            _held=held,
            _drawing=drawing,
            _comm=problem.comm,
        )
        return listed, variables.used(near, found.eigenvalues)

    return run_exactly(shifted.problem, [near], 1 if others else 0, centre, compute)[0]


def _whole_vectors(
    operator: Operator, values: np.ndarray, found: Eigenpairs, unknowns: int
) -> tuple[np.ndarray, np.ndarray]:
    if not len(found.eigenvalues):
        return np.zeros((unknowns, 0), complex), np.ones(0)
    factors = operator.weights.of_terms(found.eigenvalues, values).T
    return operator.whole_vectors(found.vectors, np.array([np.diag(row) for row in factors]))


def _left_vectors(adjoints: Adjoints, factors: np.ndarray) -> np.ndarray:
    left = (adjoints.left * factors).conj()
    for column in np.flatnonzero(adjoints.has_no_scale):
        left[:, column] /= left[np.abs(left[:, column]).argmax(), column]
    return left


def _described(operator: Operator, values: Values, found: Eigenpairs, direction: str) -> list[dict[str, Any]]:
    """The operator's modes run forward. A backward wave has the opposite wavenumber, and decays along its own way."""
    is_backward = found.is_backward or [False] * len(found.eigenvalues)
    described = [
        operator.spectrum.describe(eigenvalue, values, is_backward=backward)
        for eigenvalue, backward in zip(found.eigenvalues, is_backward, strict=True)
    ]
    if direction == FORWARD:
        return described
    return [{**each, "wavenumber": -each["wavenumber"], "direction": BACKWARD} for each in described]


def _side_by_side(forward: Modes, backward: Modes) -> Modes:
    def joined(key: str) -> np.ndarray:
        return np.concatenate([getattr(forward, key), getattr(backward, key)], axis=-1)

    return replace(
        forward,
        eigenvalues=joined("eigenvalues"),
        vectors=joined("vectors"),
        acoustics=[*({**each, "direction": FORWARD} for each in forward.acoustics), *backward.acoustics],
        singularities=tuple(dict.fromkeys(forward.singularities + backward.singularities)),
        complete=forward.complete and backward.complete,
        notes=tuple(dict.fromkeys(forward.notes + backward.notes)),
        numbers=forward.numbers + backward.numbers,
        left_vectors=joined("left_vectors"),
        petermann=joined("petermann"),
        rates=forward.rates
        and {key: np.append(own, (backward.rates or {})[key]) for key, own in forward.rates.items()},
    )
