"""A study's folder, read back: each case with its inputs and its result."""

import contextlib
import csv
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from branchpoint.errors import InputError
from branchpoint.problem.expression import EIGENVALUE
from branchpoint.results.curves import Curves
from branchpoint.results.loading import Outcome, load_outcome
from branchpoint.results.loss import Loss, with_fields
from branchpoint.results.modes import Modes, drawing_of
from branchpoint.results.point import ExceptionalPoint, with_margins
from branchpoint.results.result import Result, context_of, in_context
from branchpoint.results.study_records import TABLE, Row, StudyIndex
from branchpoint.results.sweep import Sweep

_OF_THE_MESH = ("mesh_size", "elements", "degree")


@dataclass(frozen=True)
class StudiedCase:
    """`inputs` are those that the study gave it. A case that is not done has no `result`, and may have a `message`."""

    number: int
    inputs: dict[str, float | complex | str]
    status: str
    message: str
    result: Outcome | None


type Cases = Sequence[StudiedCase]


def study_folder(path: Path) -> Path | None:
    """From the folder itself or its table; None for any other file."""
    return path if path.is_dir() else path.parent if path.name == TABLE else None


def read_study(folder: Path) -> list[StudiedCase]:
    """From the cases' records. The results keep no vectors or meshes, so thousands fit in memory. Not collective."""
    index = StudyIndex.read(folder)
    if index is None:
        return _from_table(folder)
    cases = [
        _case(folder, number, rows, {name: _as_shown(value) for name, value in planned.inputs.items()})
        for number, (planned, rows) in enumerate(zip(index.cases, index.rows(folder), strict=True), 1)
    ]
    return _with_eigenvalue_errors(cases)


def cases_left_out(folder: Path, cases: Cases) -> list[str]:
    """A warning, if a folder with no list of its cases has finished ones that its table lacks."""
    records = len(list(folder.glob("cases/*.json")))
    finished = sum(case.status != "pending" for case in cases)
    if records <= finished or StudyIndex.read(folder):
        return []
    return [
        f"The folder holds {records} finished cases, and its {TABLE} only {finished}: the table is cut short, or the "
        "others had other inputs. Run the study again; it keeps its finished cases, and writes the table anew."
    ]


def _as_shown(value: Any) -> float | complex | str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return float(value)
    return "" if value is None else value


def _from_table(folder: Path) -> list[StudiedCase]:
    """In folders of formats 1 to 3, only the table says which records are the study's, and in what order."""
    try:
        with (folder / TABLE).open(newline="", encoding="utf-8-sig") as stream:
            rows = list(csv.DictReader(stream, restval=""))
        cases = {int(key): list(own) for key, own in itertools.groupby(_by_case(rows), lambda row: row["case"])}
        names = _input_names(folder, rows)
        return _with_eigenvalue_errors(
            [
                _case(folder, number, own, {name: _input(own[0], name) for name in names})
                for number, own in cases.items()
            ]
        )
    except FileNotFoundError:
        raise InputError(f"'{folder}' holds no {TABLE}. Run the study first, or name its output folder.") from None
    except (OSError, LookupError, ValueError, csv.Error):
        raise InputError(
            f"'{folder / TABLE}' is not as a study writes it. Run the study again: it keeps its finished cases, and "
            "writes the table anew."
        ) from None


def is_of_the_mesh(name: str) -> bool:
    return name.lower().endswith(_OF_THE_MESH)


def _by_case(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: int(row["case"]))


def _input_names(folder: Path, rows: list[Row]) -> list[str]:
    """From the records of the finished cases; with none, the table holds little else than inputs."""
    names: dict[str, Any] = {}
    for file in dict.fromkeys(row["result"] for row in rows if row.get("result")):
        with contextlib.suppress(OSError, ValueError, KeyError):
            names |= json.loads(_file(folder, file).with_suffix(".json").read_text())["inputs"]
    columns = list(rows[0])
    return list(names) or columns[1 : min(columns.index(key) for key in ("status", "point") if key in columns)]


def _file(folder: Path, name: str) -> Path:
    return folder / "cases" / Path(name).name


def _input(row: Row, name: str) -> float | complex | str:
    for key in (f"input_{name}", name):
        if text := row.get(key):
            try:
                return float(text)
            except ValueError:
                return text.removeprefix("'")  # which keeps it text in a spreadsheet
        if row.get(f"{key}_re") or row.get(f"input_{key}_re"):
            real, imaginary = (row.get(f"input_{key}_{part}") or row[f"{key}_{part}"] for part in ("re", "im"))
            return complex(float(real), float(imaginary))
    return ""


def _case(folder: Path, number: int, rows: list[Row], inputs: dict[str, float | complex | str]) -> StudiedCase:
    first = rows[0]
    case = StudiedCase(number, inputs, first["status"], first.get("message", ""), None)
    if not first.get("result"):
        return case
    try:
        return replace(case, result=_lightened(load_outcome(_file(folder, first["result"])), rows))
    except InputError as error:
        return replace(case, status="unreadable", message=str(error))


def _lightened(result: Outcome, rows: list[Row]) -> Outcome:
    """With the mesh errors that a study of convergence has in its table."""
    if isinstance(result, Loss):
        return with_fields(replace(result, scattering=None), ())
    if isinstance(result, Modes):
        return replace(
            result,
            vectors=result.vectors[:0].copy(),
            left_vectors=None,
            _drawing=replace(drawing_of(result), patches=()),
        )
    if isinstance(result, Sweep):
        return replace(result, vectors=replace(result.vectors, blocks=()))
    if isinstance(result, Curves):
        return result
    errors = {int(row["point"]): float(row["discretisation_error"]) for row in rows if row.get("discretisation_error")}
    light = [
        replace(point, vectors=None, discretisation_error=errors.get(number, point.discretisation_error))
        for number, point in enumerate(result.exceptional_points + result.crossings, 1)
    ]
    count = len(result.exceptional_points)
    context = replace(context_of(result), patches=())
    return in_context(replace(result, exceptional_points=light[:count], crossings=light[count:], model=None), context)


def _with_eigenvalue_errors(cases: list[StudiedCase]) -> list[StudiedCase]:
    """A study of convergence estimates the parameters' errors alone. The finest other mesh shows the eigenvalue's."""

    def model_of(case: StudiedCase) -> tuple:
        return tuple(value for name, value in case.inputs.items() if not is_of_the_mesh(name))

    meshes: dict[tuple, list[Result]] = {}
    for case in cases:
        if isinstance(case.result, Result) and case.result.exceptional_points:
            meshes.setdefault(model_of(case), []).append(case.result)

    def measured(point: ExceptionalPoint, other: Result) -> ExceptionalPoint:
        if point.discretisation_error is None or point.settled is not None:
            return point
        distance = min(abs(point.eigenvalue - each.eigenvalue) for each in other.exceptional_points)
        return with_margins(point, {EIGENVALUE: distance})

    def amended(case: StudiedCase) -> StudiedCase:
        others = [each for each in meshes.get(model_of(case), ()) if each is not case.result]
        if not isinstance(case.result, Result) or not others:
            return case
        finest = max(others, key=lambda each: each.unknowns)
        points = [measured(point, finest) for point in case.result.exceptional_points]
        return replace(case, result=replace(case.result, exceptional_points=points))

    return list(map(amended, cases))
