"""Runs a sweep on one mesh, and turns what was followed into its result."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.digits import show_values
from branchpoint.errors import InputError
from branchpoint.modal.loops import permutation_and_phases
from branchpoint.modal.sweep_notes import notes_on
from branchpoint.modal.variables import BACKWARD, Exchanged, Variables
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.problem.operator import Operator
from branchpoint.problem.shape import MOST_DISTORTION
from branchpoint.problem.spectrum import Spectrum, Values
from branchpoint.results.sweep import BranchVectors, Meeting, Sweep
from branchpoint.runtime.budget import OUT_OF_TIME, Budget
from branchpoint.search.branches.checks import FollowedBranches
from branchpoint.search.branches.path import Path
from branchpoint.search.branches.run import follow
from branchpoint.search.dimensions.meshes import DEVIATION, serves
from branchpoint.search.eigenpairs import eigenpairs_at
from branchpoint.search.numbering import require_modes
from branchpoint.search.separation import exact_over, run_exactly

# Terms that do not separate are made exact, with their derivatives up to this order, at some of so many places.
_ORDER, _CHECKS = 6, 17
_ON_A_NEW_MESH = (
    "A new mesh was made for the dimensions in the middle of the path, and the vectors belong to that mesh."
)


@dataclass(frozen=True, kw_only=True)
class SweepTask:
    """The checked arguments of a sweep. Without `modes`, the first `count` are followed, or as many as there are."""

    names: tuple[str, ...]
    path: Path
    count: int
    modes: Sequence[int] | None
    variables: Variables
    direction: str
    centre: complex | None
    accuracy: float | None
    budget: Budget

    def inputs_at(self, values: np.ndarray) -> Values:
        return dict(zip(self.names, map(complex, values), strict=True))

    def rows(self, count: int) -> list[Values]:
        """Return the values near which the problem is bound, at so many places along the path."""
        return [self.variables.to_bind(self.inputs_at(values)) for values in self.path.samples(count)]

    def middle_dimensions(self, problem: Definition) -> dict[str, float]:
        """Return the dimensions halfway between their least and their greatest values on the path."""
        columns = dict(zip(self.names, self.path.values.real.T, strict=True))
        middles = {key: float(own.min() + own.max()) / 2 for key, own in columns.items() if key in problem.dimensions}
        return problem.dimensions | middles


def without_eigenvalue(rows: Sequence[Values]) -> list[Values]:
    return [{key: value for key, value in row.items() if key != EIGENVALUE} for row in rows]


def _serves(problem: Definition, task: SweepTask) -> bool:
    try:
        deviation = task.accuracy / 10 if task.accuracy else DEVIATION
        return serves(problem, without_eigenvalue(task.rows(_CHECKS)), MOST_DISTORTION, deviation)
    except InputError:  # the script's topology changes on the way
        return False


@contextlib.contextmanager
def _on_one_mesh(problem: Definition, task: SweepTask) -> Iterator[Definition]:
    """Yield the problem on a mesh that can be moved along the whole path."""
    if _serves(problem, task):
        yield problem
        return
    too_far = InputError(
        "No single mesh can follow these dimensions, and modes on different meshes cannot be continued into each "
        "other. Split the path into parts over which they change less."
    )
    if task.accuracy:  # each level is made for the middle already
        raise too_far
    definition = problem.remeshed(task.middle_dimensions(problem))
    try:
        if not _serves(definition, task):
            raise too_far
        yield definition
    finally:
        definition.destroy()


@dataclass(frozen=True)
class _Outcome:
    found: FollowedBranches
    spectrum: Spectrum
    caveats: tuple[str, ...] = ()


def sweep_on(problem: Definition, task: SweepTask) -> Sweep:
    """Follow the modes on this problem's mesh. Collective."""
    began = time.perf_counter()
    path = task.path

    def compute(operator: Operator) -> tuple[_Outcome, list[Values]]:
        task.variables.change(operator)
        late = replace(
            FollowedBranches.empty(len(path.values), len(task.modes or range(task.count)), len(task.names)),
            ending=OUT_OF_TIME,
        )
        outcome = task.budget.enforced(lambda: _followed(operator, task), lambda: None) or _Outcome(
            late, operator.spectrum
        )
        checked = np.unique(np.linspace(0, len(path.values) - 1, _CHECKS).round().astype(int))
        used = [
            task.variables.used(task.inputs_at(path.values[row]), outcome.found.eigenvalues[row]) for row in checked
        ]
        return outcome, [row for rows in used for row in rows]

    centre = None if isinstance(task.variables, Exchanged) else task.centre
    with _on_one_mesh(problem, task) as definition:
        near = exact_over(definition, task.rows(3), _ORDER, centre, task.rows(_CHECKS))
        outcome, operator = run_exactly(definition, near, _ORDER, centre, compute)
    sweep = _result(outcome, task, definition.unknowns)
    return replace(
        sweep,
        notes=[*sweep.notes, *([] if definition is problem else [_ON_A_NEW_MESH])],
        factorizations=operator.factorizations,
        timings=problem.comm.bcast({"mesh": 0.0, **problem.timings, "solve": time.perf_counter() - began}),
    )


def _followed(operator: Operator, task: SweepTask) -> _Outcome | None:
    """Return None if the time ran out before the first modes were found."""
    values = task.path.values
    if not (is_finite := operator.weights.is_finite(values)).all():
        where = show_values(task.inputs_at(values[is_finite.argmin()]))
        raise InputError(f"The problem has a pole at {where}. Leave that value out; the path may pass through it.")
    start = eigenpairs_at(operator, values[0], task.count, task.budget)
    if task.budget.ran_out:
        return None
    require_modes(task.modes, len(start.eigenvalues))
    chosen = start[np.array(task.modes) - 1] if task.modes else start
    return _Outcome(follow(operator, task.path, chosen, task.budget), operator.spectrum, start.caveats)


def _vectors(found: FollowedBranches, unknowns: int) -> BranchVectors:
    values, branches = found.eigenvalues.shape
    vectors = BranchVectors(found.blocks, np.ones(branches, complex), values, unknowns)
    first = vectors.transported(0)
    with np.errstate(invalid="ignore"):
        return replace(vectors, factors=1 / first[np.nan_to_num(np.abs(first)).argmax(axis=0), np.arange(branches)])


def _result(outcome: _Outcome, task: SweepTask, unknowns: int) -> Sweep:
    found = outcome.found
    values = task.path.values
    sign = task.variables.sign
    modes = tuple(task.modes or range(1, found.eigenvalues.shape[1] + 1))
    rates = dict(zip(task.names, found.rates, strict=True))
    waves = outcome.spectrum.waves(found.eigenvalues, list(map(task.inputs_at, values)), rates)
    way = -1 if task.direction == BACKWARD else 1
    vectors = _vectors(found, unknowns)
    notes = [
        f"The list of modes at the first value may lack one, and their numbers be off: {each}."
        for each in outcome.caveats
    ]
    notes += notes_on(found, task.names, values, modes)
    permutation = phases = None
    if task.path.is_closed:
        permutation, phases = permutation_and_phases(found.eigenvalues, found.errors, vectors)
        if None in permutation and not found.ending:
            notes.append("Some branches end on modes that were not followed. Raise `count` for the whole permutation.")
    return Sweep(
        parameters={
            key: own if own.imag.any() else own.real for key, own in zip(task.names, values.T.copy(), strict=True)
        },
        modes=modes,
        eigenvalues=sign * found.eigenvalues,
        errors=found.errors,
        backward_errors=found.backward_errors,
        rates={key: sign * own for key, own in rates.items()},
        wavenumbers=way * waves.wavenumbers if waves else None,
        group_velocity=None if not waves or waves.group_velocity is None else way * waves.group_velocity,
        petermann=found.petermann,
        vectors=vectors,
        permutation=permutation,
        geometric_phase=phases,
        meetings=[
            Meeting(
                kind=each.kind,
                parameters=task.inputs_at(each.values),
                eigenvalue=complex(sign * each.eigenvalue),
                columns=each.columns,
                gap=float(each.gap),
            )
            for each in found.events.meetings
        ],
        complete=bool(np.isfinite(found.eigenvalues).all()),
        notes=notes,
        unknowns=unknowns,
    )
