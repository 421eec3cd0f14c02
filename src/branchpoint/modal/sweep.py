"""`sweep`: checks what was asked, and follows the modes on one mesh or on ever finer ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint import limits
from branchpoint.arguments import as_list, as_table
from branchpoint.errors import InputError, brief, rekeyed
from branchpoint.modal.sweep_levels import SweepRefinement
from branchpoint.modal.sweep_run import SweepTask, sweep_on, without_eigenvalue
from branchpoint.modal.variables import BACKWARD, BLOCH_PHASE, FORWARD, exchanged, for_direction, read_direction
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.problem.hierarchy import RefinementGoal
from branchpoint.problem.parsing import Number
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.problem.sweeps import read_complex_values
from branchpoint.results.documents import plain
from branchpoint.results.sweep import Sweep
from branchpoint.runtime.versions import versions
from branchpoint.search.branches.path import Path
from branchpoint.search.driver import required_refinement
from branchpoint.search.refinement.levels import LevelBuilder
from branchpoint.search.settings import read_accuracy, read_budget, read_disc
from branchpoint.solvers.options import Options, solver_settings

# The meshes of a hierarchy are made for so many places along the path.
_PLACES = 9


def sweep(
    problem: Problem,
    over: Mapping[str, Sequence[Number] | np.ndarray],
    *,
    count: int | None = None,
    modes: Sequence[int] | None = None,
    at: Mapping[str, Number] | None = None,
    eigenvalues: Mapping[str, Number] | None = None,
    direction: str = FORWARD,
    unknown: str | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
    petsc_options: Options | None = None,
) -> Sweep:
    """Follow modes along a path in one input or several. Collective.

    Each mode is continued analytically along straight steps between the values. So it passes through a true crossing,
    and turns at an avoided one, however narrow. The steps adapt by themselves, on a reduced model, and each mode that
    is reported is checked on the full operator.

    Parameters
    ----------
    problem
        The problem.
    over
        The inputs, each with its real or complex values, such as `{"frequency": [100, 200, 300]}`. All lists have one
        length. The path is closed if it ends where it starts. `{"centre": 1, "radius": 0.1, "count": 32}` gives such a
        path, of `count` steps anticlockwise round a circle.
    count
        How many modes to follow, as `modes` lists them at the first value. The default is 6, or 4 for a periodic cell.
    modes
        In place of `count`, the numbers of the modes to follow, from 1.
    at
        Values of other parameters, in the problem's units.
    eigenvalues
        `{"centre": …}` gives the value of λ from which the modes are numbered at the first value.
    direction
        "forward" or "backward", for the waves of a guide.
    unknown
        A parameter to solve for in place of λ, such as "frequency" for a band diagram. `over` then gives λ itself, as
        "lam"; or for a periodic guide as "bloch_phase", which is λ times the period, in radians.
    accuracy
        The relative error allowed in the eigenvalues, against the continuous problem. The mesh is refined until it is
        met.
    time_limit
        Seconds after which the values that were not reached are left as NaN.
    petsc_options
        PETSc's options for this call alone.

    Returns
    -------
    Sweep
        The eigenvalues of each branch with their rates and vectors, and `notes` on any label that is in doubt.

    Examples
    --------
    In a duct with nearly rigid walls, the first mode travels at the speed of sound.

    >>> duct = bp.forms.lined_duct(frequency=200, height=1.0, impedance=1e9)
    >>> duct_sweep = bp.sweep(duct, over={"frequency": [200, 300, 400]}, count=2)
    >>> duct_sweep.group_velocity[:, 0].round().tolist()
    [340.0, 340.0, 340.0]
    """
    given: dict[str, object] = {"over": over, "count": count, "modes": modes, "at": at, "eigenvalues": eigenvalues}
    given |= {"direction": direction, "unknown": unknown, "accuracy": accuracy}
    given |= {"time_limit": time_limit, "petsc_options": petsc_options}
    budget = read_budget(time_limit)
    original = definition_of(problem)
    original.require_alive()
    columns = _read_path(original, over, has_unknown=unknown is not None)
    held = original.read(as_table("at", at))
    if twice := held.keys() & columns.keys():
        raise InputError(f"'{min(twice)}' stands in both `over` and `at`. Keep it in one of them.")
    definition = original.with_values(held)
    centre = read_disc(eigenvalues)[0]
    direction = read_direction(definition, direction, (FORWARD, BACKWARD))
    variables = for_direction(definition, direction)
    if unknown is not None:
        if direction != FORWARD:
            raise InputError("With `unknown`, the sign of the wavenumber gives the direction. Leave `direction` out.")
        unknown = definition.parameter(unknown)
        variables = exchanged(definition, unknown, tuple(columns), centre)
    numbers = _read_modes(modes, count)
    count = max(numbers) if numbers else definition.spectrum.default_count if count is None else count
    task = SweepTask(
        names=tuple(columns),
        path=Path(np.column_stack(list(columns.values()))),
        count=limits.whole_number("count", count, 1, limits.MODES),
        modes=numbers,
        variables=variables,
        direction=direction,
        centre=centre,
        accuracy=read_accuracy(accuracy),
        budget=budget,
    )
    inputs = [task.inputs_at(values) for values in task.path.values]
    definition.warn_of_ranges([{key: row[key] for key in row.keys() & set(definition.parameters)} for row in inputs])
    with solver_settings(petsc_options):
        found = _refined(problem, held, task) if task.accuracy else sweep_on(definition, task)
    units = {**definition.spectrum.units, BLOCH_PHASE: "rad"}
    return replace(
        found,
        inputs=plain(
            {"model": original.inputs, "sweep": {key: each for key, each in given.items() if each is not None}}
        ),
        versions=versions(),
        _units={key: units[key] for key in (*columns, unknown or EIGENVALUE) if key in units},
        _unknown=unknown or EIGENVALUE,
        _comm=definition.comm,
    )


def _read_path(problem: Definition, over: object, *, has_unknown: bool) -> dict[str, np.ndarray]:
    """Return the values of each input, by the name of its parameter."""
    if not isinstance(over, Mapping) or not over:
        raise InputError(f'over = {brief(over)} names no input. Write it like {{"frequency": [100, 200, 300]}}.')

    def known(key: str) -> str:
        word = str(key).strip().lower()
        if word not in (EIGENVALUE, BLOCH_PHASE) or key in problem.parameters:
            return problem.parameter(key)
        if not has_unknown:
            raise InputError(
                f"'{key}' gives the eigenvalue itself. Name what to solve for, as in unknown=\"frequency\"."
            )
        return word

    columns = {key: read_complex_values(values, f"over.{key}") for key, values in rekeyed(over, known).items()}
    lengths = {key: len(values) for key, values in columns.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{length} of {key}" for key, length in lengths.items())
        raise InputError(f"`over` has {listed}. Give one value of each for every place on the path, or put it in `at`.")
    limits.whole_number("the number of values in `over`", max(lengths.values()), 1, limits.TRACK_VALUES)
    return columns


def _read_modes(modes: Sequence[int] | None, count: int | None) -> list[int] | None:
    if modes is None:
        return None
    if count is not None:
        raise InputError("`count` and `modes` both say which modes to follow. Keep one.")
    numbers = [limits.whole_number("a mode", each, 1, limits.MODES) for each in as_list("modes", modes)]
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(f"modes = {brief(modes)} must hold different numbers, counted from 1, such as [1, 3].")
    return numbers


def _refined(problem: Problem, held: Mapping[str, complex], task: SweepTask) -> Sweep:
    assert task.accuracy
    definition = definition_of(problem)
    refinement = required_refinement(problem)
    values = {**refinement.values, **held}
    rows = [{**values, **row} for row in without_eigenvalue(task.rows(_PLACES))]
    dimensions = task.middle_dimensions(definition.with_values(held))
    hierarchy = refinement.hierarchy(RefinementGoal(task.accuracy, rows, dimensions=dimensions))
    levels = LevelBuilder(problem.comm, values, task.budget)
    found = SweepRefinement(hierarchy, levels, partial(sweep_on, task=task), task.accuracy, task.budget).refined()
    return replace(found, timings=problem.comm.bcast(levels.costs.with_those_of(definition)))
