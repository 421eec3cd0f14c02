"""The cases of a study, each with a fingerprint of everything that its result depends on."""

import cmath
import hashlib
import itertools
import json
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from branchpoint import limits
from branchpoint.cases import schema
from branchpoint.cases.case import Case
from branchpoint.cases.changes import changed, flattened, parameters_set_by
from branchpoint.cases.running import COMMANDS, run, set_by_the_run
from branchpoint.cases.text import read_toml
from branchpoint.errors import InputError, brief, match_name
from branchpoint.problem.sweeps import read_values
from branchpoint.results.documents import plain
from branchpoint.results.loading import Outcome
from branchpoint.results.study import study_folder
from branchpoint.results.study_records import PlannedCase, StudyIndex, record_of, result_file
from branchpoint.runtime.parallel import Comm, on_root
from branchpoint.runtime.stack import MPI
from branchpoint.studies.sources import Sources
from branchpoint.studies.state import digest, source_of, state_of

TWO_REFINEMENTS = "`accuracy` chooses its own meshes, so `convergence` has none to compare. Leave one of the two out."


@dataclass(frozen=True)
class Plan:
    """`run(inputs, comm)` solves one case. `is_unchanged(index)` says whether its files are still as they were.

    `formers` are the fingerprints that earlier releases gave, which covered less.
    """

    inputs: list[dict[str, Any]]
    fingerprints: list[str]
    formers: list[str]
    run: Callable[[dict[str, Any], Comm], Outcome]
    output: Path
    ranks_per_case: int
    convergence: str | None
    time_limit: float | None = None
    is_unchanged: Callable[[int], bool] = lambda _: True
    warnings: Sequence[str] = ()

    def index(self) -> StudyIndex:
        return StudyIndex(list(map(PlannedCase.of, self.fingerprints, self.inputs)), self.convergence)


def _combinations(
    grid: Mapping[str, Any], cases: Sequence[Mapping[str, Any]], convergence: str | None
) -> tuple[list[dict[str, Any]], str | None]:
    axes = {key: read_values(values, f"grid.{key}") for key, values in grid.items()}
    count = math.prod(map(len, axes.values())) * max(len(cases), 1)
    if not axes and not cases:
        raise InputError("The study has no cases. Give it a `grid` of values, a list of `cases`, or both.")
    if twice := {key for case in cases for key in case} & axes.keys():
        raise InputError(f"'{min(twice)}' stands twice, in `cases` and in `grid`. Keep it in one of them.")
    if count > limits.STUDY_CASES:
        raise InputError(
            f"The study has {count} cases, and the limit is {limits.STUDY_CASES}. Split it, or thin the grid."
        )
    inputs = [
        {**case, **dict(zip(axes, row, strict=True))}
        for case in cases or [{}]
        for row in itertools.product(*axes.values())
    ]
    if convergence is None:
        return inputs, None
    convergence = match_name(convergence, set(inputs[0]).intersection(*inputs), "convergence key")
    for case in inputs:
        limits.positive(convergence, case[convergence])
    return inputs, convergence


def _fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:20]


def _taken_from(document: dict[str, Any], path: Path) -> schema.Study:
    keys = [key for key in document if key.lower() == "study"]
    if len(keys) > 1:
        raise InputError(f"The table [study] stands twice in '{path}', in different letter case. Keep one.")
    if not keys:
        raise InputError(f"'{path}' has no [study] table. `branchpoint example study` writes one to start from.")
    return schema.validated(schema.Study, document.pop(keys[0]), "study")


def _output(study: schema.Study, path: Path) -> Path:
    return path.parent / Path(study.output or f"{path.stem}-results").expanduser()


def folder_of(path: Path) -> Path | None:
    """That of a study, from itself, its table or its file; None for anything else."""
    if path.suffix.lower() == ".toml":
        document = read_toml(path)
        if "study" not in map(str.lower, document):
            raise InputError(f"'{path}' is a case, and not its result. Run it with --out FILE, and give that file.")
        return _output(_taken_from(document, path), path)
    return study_folder(path)


def plan_from_file(path: Path, comm: Comm) -> Plan:
    document = on_root(comm, lambda: read_toml(path))
    study = _taken_from(document, path)
    folder = path.parent
    if study.case:
        base = path.parent / study.case
        document = changed(on_root(comm, lambda: read_toml(base)), flattened(document))
        folder = base.parent
    inputs, convergence = _combinations(
        flattened(study.grid), [flattened(case) for case in study.cases], study.convergence
    )

    command = study.run and match_name(study.run, COMMANDS, "command in study.run")
    named: list[str | None] = [] if command in (None, "locate") else [command]

    def hashed() -> tuple[list[_Hashed], Sources, list[str]]:
        found = []
        faults = []
        sources = Sources()
        warnings: dict[str, None] = {}
        for changes in inputs:
            try:
                case = Case.of(changed(document, changes), folder)
                if convergence and case.sections.search.accuracy is not None:
                    raise InputError(TWO_REFINEMENTS)
                found.append(_hashed(case, named, sources))
                warnings |= dict.fromkeys(_overridden(changes, set_by_the_run(case, command)))
            except InputError as error:
                found.append(_Hashed(own := _fingerprint(document, changes), own, []))
                faults.append(error)
        if len(faults) == len(inputs):  # a mistyped key, rather than a bad case
            raise faults[0]
        return found, sources, list(warnings)

    cases, sources, warnings = on_root(comm, hashed)
    sources.forget_imports()

    def solve(changes: dict[str, Any], group: Comm) -> Outcome:
        return run(replace(Case.of(changed(document, changes), folder), scripts=sources.scripts), command, group)

    return Plan(
        inputs,
        [each.fingerprint for each in cases],
        [each.former for each in cases],
        solve,
        _output(study, path),
        study.ranks_per_case,
        convergence,
        study.time_limit,
        lambda index: all(map(sources.is_unchanged, cases[index].watched)),
        warnings,
    )


def _overridden(changes: Mapping[str, Any], setters: Mapping[str, str]) -> list[str]:
    """A warning for each input of the study whose value the run sets by itself."""
    return [
        f"The study varies '{key}', but `{setters[name]}` sets that in each run, so the cases do not differ in it. "
        f"Vary `{setters[name]}` instead, or remove one of the two."
        for key in changes
        for name in sorted(parameters_set_by(key) & setters.keys())[:1]
    ]


def changes_since_the_run(path: Path, folder: Path) -> list[str]:
    """A warning, if the study's file no longer describes the cases in its folder. Not collective."""
    try:
        plan = plan_from_file(path, MPI.COMM_SELF)
    except InputError:
        is_same = False
    else:
        if index := StudyIndex.read(folder):
            is_same = [case.fingerprint for case in index.cases] == plan.fingerprints
        else:
            names = zip(plan.fingerprints, plan.formers, strict=True)
            is_same = all(any(record_of(result_file(folder, name)) for name in both) for both in names)
    if is_same:
        return []
    return [
        f"'{path.name}', or a file that it reads, has changed since the study ran. This report shows the cases as they "
        "were then. Run the study again to bring it up to date."
    ]


@dataclass(frozen=True)
class _Hashed:
    fingerprint: str
    former: str
    watched: list[Path]


def _hashed(case: Case, named: list[str | None], sources: Sources) -> _Hashed:
    files = case.files()
    included = sources.included_by(files)
    former = _fingerprint(case.document, [sources.hash_of(file) for file in files], *named)
    own = _fingerprint(former, [sources.hash_of(file) for file in included]) if included else former
    return _Hashed(own, former, [file for file in files if file not in sources.scripts] + included)


def _is_plain(value: object) -> bool:
    """Whether JSON tells it from every other value."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str | None) or isinstance(value, numbers.Complex) and cmath.isfinite(value)


def plan_from_function(
    function: Callable[..., Outcome],
    grid: Mapping[str, Any],
    cases: Sequence[Mapping[str, Any]],
    output: Path,
    convergence: str | None,
    comm: Comm,
) -> Plan:
    inputs, convergence = _combinations(grid, cases, convergence)
    source = source_of(function)
    state = comm.bcast(state_of(function))
    formers = [_fingerprint(source, case) for case in inputs]
    states = comm.bcast([[plain(case) if _is_plain(case) else digest(case), *state] for case in inputs])
    fingerprints = [_fingerprint(source, *own) for own in states]

    def solve(arguments: dict[str, Any], group: Comm) -> Outcome:
        result = function(comm=group, **arguments)
        if not isinstance(result, Outcome):
            raise InputError(
                "The study's function must return the result of locate, track, loss, design, modes, sweep or trace, "
                f"not {brief(result)}."
            )
        return result

    return Plan(inputs, fingerprints, formers, solve, output, 1, convergence)
