"""Runs a case's `modes`, `sweep` and `trace`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from branchpoint.cases.case import Case
from branchpoint.cases.changes import flattened, parameters_set_by
from branchpoint.cases.schema import SweepOptions, validated
from branchpoint.errors import InputError, rekeyed
from branchpoint.modal.modes import modes
from branchpoint.modal.sweep import sweep
from branchpoint.problem.problem import Problem
from branchpoint.results.curves import Curves
from branchpoint.results.documents import plain
from branchpoint.results.modes import Modes
from branchpoint.results.sweep import Sweep
from branchpoint.runtime.parallel import Comm
from branchpoint.search.region.disc import circle_of
from branchpoint.search.settings import read_box, read_interval
from branchpoint.search.tracing.trace import trace

_SWEEP_OPTIONS = SweepOptions.model_fields.keys()
_SHARED_WITH_SEARCH = {"eigenvalues", "accuracy", "time_limit"}
_TRACING_KEYS = ("bounds", "modes", "eigenvalues", "tolerance", "time_limit")


def list_modes(
    case: Case, comm: Comm, options: Mapping[str, Any], count: int | None = None, direction: str = "forward"
) -> Modes:
    """List the modes at a case's start, or in the middle of its region or bounds."""
    search = case.sections.search
    at = {key: sum(read_interval(ends, key)) / 2 for key, ends in (search.bounds or {}).items()} | (search.start or {})
    at |= {key: circle_of(read_box(box, key)).centre for key, box in (search.region or {}).items()}
    with case.build(comm) as problem:
        return modes(
            problem,
            at,
            count=count if count is not None else search.modes or 10,
            eigenvalues=search.eigenvalues,
            direction=direction,
            sensitivity=search.sensitivity if isinstance(search.sensitivity, list) else None,
            petsc_options=options,
        )


def swept_inputs(case: Case) -> dict[str, Any]:
    """Return the inputs of [sweep], by their dotted keys."""
    table = case.sections.sweep
    return flattened({key: value for key, value in table.items() if key.strip().lower() not in _SWEEP_OPTIONS})


def _as_parameter(problem: Problem, key: str) -> str:
    """A dotted key such as `foam.porosity` names the parameter that it sets."""
    known = sorted(parameters_set_by(key) & {name.lower() for name in problem.parameters}, key=len)
    return known[-1] if known and "." in key else key


def run_sweep(case: Case, comm: Comm, options: Mapping[str, Any]) -> Sweep:
    if not (inputs := swept_inputs(case)):
        raise InputError("`sweep` needs a [sweep] table with an input, such as frequency = [100, 200, 300]. Add one.")
    keys = case.sections.search.model_dump(exclude_none=True, include=_SHARED_WITH_SEARCH)
    given = rekeyed(case.sections.sweep, lambda key: key.strip().lower())
    own = {key: given[key] for key in _SWEEP_OPTIONS if key in given}
    keys |= validated(SweepOptions, own, "sweep").model_dump(exclude_none=True)
    with case.build(comm, to_refine="accuracy" in keys) as problem:
        over = {_as_parameter(problem, key): values for key, values in inputs.items()}
        if len(over) < len(inputs):
            raise InputError("Two keys of [sweep] name one input. Keep one.")
        found = sweep(problem, over, **keys, petsc_options=options)
    return replace(found, inputs=plain(case.document))


def run_trace(case: Case, comm: Comm, options: Mapping[str, Any]) -> Curves:
    keys = case.sections.search.model_dump(exclude_none=True)
    if "bounds" not in keys or keys.keys() - set(_TRACING_KEYS):
        raise InputError(f"For `trace`, [search] needs `bounds`, and takes only {', '.join(_TRACING_KEYS)}.")
    with case.build(comm) as problem:
        found = trace(problem, **keys, petsc_options=options)
    return replace(found, inputs=plain(case.document))
