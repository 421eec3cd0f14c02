"""Runs a case through the Python interface."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from branchpoint.cases.case import Case
from branchpoint.cases.changes import flattened, parameters_set_by, segments_in
from branchpoint.cases.schema import Acoustic, Matrices
from branchpoint.errors import InputError, match_name
from branchpoint.problem.problem import definition_of
from branchpoint.problem.sweeps import read_values
from branchpoint.results import cad
from branchpoint.results.documents import plain
from branchpoint.results.loading import Outcome
from branchpoint.results.loss import Loss
from branchpoint.results.result import Result
from branchpoint.runtime.parallel import Comm, world
from branchpoint.search.locate import locate
from branchpoint.search.tracking.track import track
from branchpoint.solvers.options import overridden

COMMANDS = ("locate", "loss", "design", "modes", "sweep", "trace")
_TRACKING_KEYS = {
    "start",
    "pair",
    "modes",
    "eigenvalues",
    "terms",
    "tolerance",
    "accuracy",
    "time_limit",
    "sensitivity",
}


def run_case(
    path: str | Path,
    command: str | None = None,
    *,
    comm: Comm | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Outcome:
    """Run a case file, as the command line would. Collective.

    Parameters
    ----------
    path
        The case file, in TOML.
    command
        "locate", "design", "loss", "sweep", "modes" or "trace". By default it is the first of the first four that the
        case asks for.
    comm
        The MPI communicator. By default it is the world.
    petsc_options
        PETSc's options, which take the place of those in the file.

    Returns
    -------
    Result, Design, Loss, Sweep, Modes or Curves
        What the call of that name returns, with the file's contents as its `inputs`.

    Examples
    --------
    >>> text = '''
    ... model = { kind = "lined-duct", frequency = 200, height = 1.0 }
    ... search = { start = { impedance = "500+400j" }, pair = [1, 2] }
    ... '''
    >>> _ = Path("duct.toml").write_text(text)
    >>> round(bp.run_case("duct.toml").exceptional_points[0].parameters["impedance"].real, 1)
    445.8
    """
    return run(Case.read(path, world(comm)), command, world(comm), petsc_options)


def require_shapes(case: Case) -> None:
    """Refuse a case that will give no mode shapes, before its search is run."""
    if isinstance(case.model, Matrices):
        raise InputError("Matrices have no mesh, so --vtu has nothing to draw. Leave it out; --out saves the vectors.")
    if (case.sections.search.method or "").strip().lower() == "taylor":
        raise InputError('method = "taylor" gives no mode shapes for --vtu. Leave one of the two out.')


def require_inclusion(case: Case, path: Path) -> None:
    """Refuse a case that will give no solid, or a file that cannot hold one, before the work is done."""
    cad.writer_of(cad.cell_of(case.document, {}), path)


def solve(case: Case, comm: Comm, petsc_options: Mapping[str, Any] | None = None) -> Result:
    """Run a case's search, or its track."""
    search = case.sections.search.model_dump(exclude_none=True)
    options = overridden(case.sections.petsc, petsc_options)
    if case.sections.track:
        result = _tracked(case, comm, search, options)
    else:
        if not search.keys() & {"start", "region", "bounds"}:
            raise InputError("The case does not say where to search. Give [search] a `start`, a `region` or `bounds`.")
        with case.build(comm, to_refine="accuracy" in search) as problem:
            result = locate(problem, **search, petsc_options=options)
    return replace(result, inputs=plain(case.document))


def run_liner(case: Case, command: str, comm: Comm, petsc_options: Mapping[str, Any] | None = None) -> Loss:
    """What `branchpoint loss` and `branchpoint design` do. [design] adds to [loss]; an accuracy may be in [search]."""
    sections = case.sections
    if not sections.loss:
        raise InputError(
            f"`{command}` needs a [loss] table, with a `length`, a number of `cells` or `segments`. Add one."
        )
    if command == "design" and not sections.design:
        raise InputError("`design` needs a [design] table, with the `bounds` of the inputs that may vary. Add one.")
    keys = {"accuracy": sections.search.accuracy, **case.loss_keywords()}
    keys |= sections.design.model_dump(exclude_none=True) if sections.design and command == "design" else {}
    with case.build(comm, to_refine=keys["accuracy"] is not None) as problem:
        found = _liner_call(command)(problem, **keys, petsc_options=overridden(sections.petsc, petsc_options))
    return replace(found, inputs=plain(case.document))


def _liner_call(command: str) -> Callable[..., Loss]:
    """Each loads its own modules only, since SciPy's optimisers take as long to load as a loss takes to compute."""
    if command == "design":
        from branchpoint.liner.design import design

        return design
    from branchpoint.liner.loss import loss

    return loss


def command_for(case: Case, command: str | None) -> str:
    """With no `command`, the first of locate, design, loss and sweep for which the case has its keys."""
    if command is not None:
        return match_name(command, COMMANDS, "command")
    sections = case.sections
    if sections.search.start or sections.search.region or sections.search.bounds:
        return "locate"
    if sections.design:
        return "design"
    return "loss" if sections.loss else "sweep" if sections.sweep else "locate"


def run(case: Case, command: str | None, comm: Comm, petsc_options: Mapping[str, Any] | None = None) -> Outcome:
    command = command_for(case, command)
    if command == "locate":
        return solve(case, comm, petsc_options)
    if command in ("loss", "design"):
        return run_liner(case, command, comm, petsc_options)
    from branchpoint.cases.modal import list_modes, run_sweep, run_trace  # which the commands above need not load

    runners: dict[str, Callable[..., Outcome]] = {"modes": list_modes, "sweep": run_sweep, "trace": run_trace}
    return runners[command](case, comm, overridden(case.sections.petsc, petsc_options))


def set_by_the_run(case: Case, command: str | None) -> dict[str, str]:
    """The parameters, in lower case, whose values in the model the run does not use; each with the key that sets it."""
    sections = case.sections
    command = command_for(case, command)
    tables: dict[str, Mapping[str, Any] | None] = {}
    if command in ("locate", "modes", "trace"):
        tables |= {f"search.{key}": getattr(sections.search, key) for key in ("start", "region", "bounds")}
        tables["track"] = flattened(sections.track) if command == "locate" else None
    elif command == "sweep":
        from branchpoint.cases.modal import swept_inputs

        tables["sweep"] = swept_inputs(case)
    elif sections.loss and sections.loss.frequency is not None:
        tables["loss.frequency"] = {"frequency": None}
    if command == "design" and sections.design:
        tables |= {"design.bounds": sections.design.bounds, "design.region": sections.design.region}
    found = {name: key for key, table in tables.items() for each in table or {} for name in parameters_set_by(each)}
    segments = segments_in(case.loss_keywords()) if command == "design" else {}
    return found | {f"{title}_{name}": key for title in segments for name, key in found.items()}


def _tracked(case: Case, comm: Comm, search: dict[str, Any], options: Mapping[str, Any]) -> Result:
    varied = flattened(case.sections.track)
    if len(varied) != 1 or "start" not in search or search.keys() - _TRACKING_KEYS:
        raise InputError(
            f"[track] takes one input; [search] then needs `start`, and takes only {', '.join(sorted(_TRACKING_KEYS))}."
        )
    ((key, given),) = varied.items()
    values = read_values(given, f"track.{key}")
    last = key.rpartition(".")[2]
    build = partial(Case.build, comm=comm, to_refine="accuracy" in search)
    with build(case) as problem:
        known = {name.lower() for name in problem.parameters}
        if key.lower().startswith(("inclusion.", "dimensions.")) and definition_of(problem).dimensions:
            return _renamed(track(problem, **search, over={key: values}, petsc_options=options), key)
        if last.lower() in known and not key.lower().startswith(("inclusion.", "foams.", "arguments.")):
            return track(problem, **search, over={last: values}, petsc_options=options)
        if not isinstance(case.model, Acoustic) and "." not in key:
            definition_of(problem).parameter(key)  # raises, with the nearest name
    return track(
        lambda value: build(case.with_changes({key: value})), **search, over={key: values}, petsc_options=options
    )


def _renamed(result: Result, key: str) -> Result:
    """Call a track's input by its dotted key, as the case does."""

    def renamed(values: Mapping[str, complex]) -> dict[str, complex]:
        return {key if name == result.tracked else name: value for name, value in values.items()}

    points = [
        replace(each, parameters=renamed(each.parameters), direction=renamed(each.direction))
        for each in result.exceptional_points
    ]
    rejected = [replace(each, parameters=renamed(each.parameters)) for each in result.rejected]
    return replace(result, exceptional_points=points, rejected=rejected, tracked=key, model=None)
