"""Runs many cases on groups of ranks, keeps each as it finishes, and tabulates them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from branchpoint.cases.convergence import extrapolate
from branchpoint.cases.plans import TWO_REFINEMENTS, Plan, plan_from_file, plan_from_function
from branchpoint.cases.scheduling import run_jobs
from branchpoint.errors import InputError, warn
from branchpoint.parallel import Comm, on_root, progress, world
from branchpoint.results.documents import JSON_VERSION, flat, plain, write_csv
from branchpoint.results.files import atomically, check_destination
from branchpoint.results.loss import Loss, loss_rows, with_context
from branchpoint.results.result import Result, context_of, in_context, point_rows


@dataclass(frozen=True)
class StudyReport:
    """`rows` is the table that was written to `table`. Of all the `cases`, `computed` ran in this call."""

    table: Path
    rows: list[dict[str, Any]]
    cases: int
    computed: int
    failed: int

    def __str__(self) -> str:
        return (
            f"{self.cases} cases: {self.computed} computed now, {self.cases - self.computed} kept from before, "
            f"{self.failed} failed. The table is {self.table}"
        )


def study(
    source: str | Path | Callable[..., Result | Loss],
    *,
    grid: Mapping[str, Any] | None = None,
    cases: Sequence[Mapping[str, Any]] = (),
    output: str | Path | None = None,
    ranks_per_case: int | None = None,
    convergence: str | None = None,
    retry_failed: bool = False,
    comm: Comm | None = None,
) -> StudyReport:
    """Run a study file, or `source(comm=…, **inputs)` for each of `cases` and each combination in `grid`.

    Run again, it computes only what is missing or whose inputs changed. `convergence` names the input that refines
    the mesh, and adds each point's discretisation error to the table. Collective over `comm`.
    """
    comm = world(comm)
    if not callable(source):
        if grid or cases or convergence:
            raise InputError("A study file holds its own grid, cases and convergence. Put them there.")
        plan = plan_from_file(Path(source), comm)
    elif output is None:
        raise InputError("A study needs a folder for its results. Give `output`.")
    else:
        plan = plan_from_function(source, grid or {}, cases, Path(output), convergence)
    plan = replace(plan, output=Path(output or plan.output))
    jobs, outdated = on_root(comm, lambda: _remaining(plan, retry_failed))
    if outdated and comm.rank == 0:
        warn(
            f"The inputs changed: {outdated} finished cases in '{plan.output}' no longer belong to this study. "
            "Their files are kept, and left out of the table."
        )

    def work(index: int, group: Comm) -> None:
        result = plan.run(plan.inputs[index], group)
        if isinstance(result, Loss):
            if plan.convergence:
                raise InputError("`convergence` compares exceptional points. For a loss, give `accuracy` instead.")
            result, rows = with_context(result, group), loss_rows(result)
            summary: dict[str, Any] = {"unknowns": result.unknowns, "notes": " ".join(result.notes)}
        else:
            if plan.convergence and any(point.discretisation_error is not None for point in result.exceptional_points):
                raise InputError(TWO_REFINEMENTS)
            result, rows = in_context(result, replace(context_of(result), comm=group)), point_rows(result)
            summary = {"complete": result.complete, "rejected": len(result.rejected), "unknowns": result.unknowns}
        result.save(_file(plan, index, ".npz"), overwrite=True)
        on_root(group, lambda: _record(plan, index, {"status": "done", "summary": summary, "rows": rows}))

    def record_failure(index: int, message: str) -> None:
        _record(plan, index, {"status": "failed", "summary": {"message": message}, "rows": []})

    with progress(comm, "study", len(jobs) or 1) as bar:
        size = plan.ranks_per_case if ranks_per_case is None else ranks_per_case
        run_jobs(comm, size, jobs, work, record_failure, lambda begun: bar.update(begun - bar.n))
    return on_root(comm, lambda: _tabulate(plan, len(jobs)))


def _file(plan: Plan, index: int, suffix: str) -> Path:
    return plan.output / "cases" / f"{plan.fingerprints[index]}{suffix}"


def _record(plan: Plan, index: int, outcome: Mapping[str, Any]) -> None:
    """Written last, so that its presence means the case is finished."""
    with atomically(_file(plan, index, ".json"), overwrite=True) as file:
        file.write_text(json.dumps(plain({"format_version": JSON_VERSION, "inputs": plan.inputs[index], **outcome})))


def _recorded(plan: Plan, index: int) -> dict[str, Any] | None:
    try:
        record = json.loads(_file(plan, index, ".json").read_text())
        return record if record["status"] == "failed" or _file(plan, index, ".npz").exists() else None
    except (OSError, ValueError, KeyError):
        return None


def _remaining(plan: Plan, retry_failed: bool) -> tuple[list[int], int]:
    """The cases still to run, and the number of finished ones that the study no longer has."""
    folder = plan.output / "cases"
    if (plan.output / "table.csv").exists() and not folder.is_dir():
        raise InputError(f"'{plan.output}' holds a table.csv that no study wrote. Choose another output folder.")
    check_destination(folder / "case", overwrite=True)
    for leftover in folder.glob(".partial-*"):
        leftover.unlink()
    first = {fingerprint: index for index, fingerprint in reversed(list(enumerate(plan.fingerprints)))}
    records = {index: _recorded(plan, index) for index in sorted(first.values())}
    jobs = [index for index, record in records.items() if not record or retry_failed and record["status"] == "failed"]
    return jobs, sum(file.stem not in first for file in folder.glob("*.json"))


def _tabulate(plan: Plan, computed: int) -> StudyReport:
    """One row for each point, or for each frequency of a loss; one for a case without any."""
    by_case, failed = [], 0
    for index, inputs in enumerate(plan.inputs):
        record = _recorded(plan, index) or {
            "status": "failed",
            "summary": {"message": "its files are gone"},
            "rows": [],
        }
        failed += record["status"] == "failed"
        given = flat(
            {key: json.dumps(plain(v)) if isinstance(v, list | tuple | dict) else v for key, v in inputs.items()}
        )
        own = {"case": index + 1, "status": record["status"], **record["summary"]}
        own |= {"result": f"cases/{plan.fingerprints[index]}.npz"} if record["status"] == "done" else {}
        rows = [{"point": number, **row} if "kind" in row else row for number, row in enumerate(record["rows"], 1)] or [
            {}
        ]
        by_case.append(
            [
                {
                    "case": index + 1,
                    **{f"input_{key}" if key in own | row else key: value for key, value in given.items()},
                    **row,
                    **own,
                }
                for row in rows
            ]
        )
    if plan.convergence:
        _add_discretisation_errors(plan, plan.convergence, by_case)
    table, rows = plan.output / "table.csv", [row for rows in by_case for row in rows]
    with atomically(table, overwrite=True) as file:
        write_csv(file, rows)
    return StudyReport(table, rows, len(plan.inputs), computed, failed)


def _add_discretisation_errors(plan: Plan, key: str, by_case: list[list[dict[str, Any]]]) -> None:
    """Each point of the finest mesh is paired with its nearest on the others, if it is the nearest to that in turn."""
    families: dict[str, dict[float, list[dict[str, Any]]]] = {}
    for inputs, rows in zip(plan.inputs, by_case, strict=True):
        size = 1 / inputs[key] if key.lower().endswith("elements") else inputs[key]
        if "kind" in rows[0]:
            families.setdefault(repr({**inputs, key: None}), {})[size] = rows
    for meshes in families.values():
        finest = meshes[min(meshes)]
        columns = list(finest[0])
        name = columns[columns.index("kind") + 1].removesuffix("_re")

        def value(row: Mapping[str, Any], name: str = name) -> complex:
            return complex(row[f"{name}_re"], row[f"{name}_im"])

        def nearest(rows: list[dict[str, Any]], to: Mapping[str, Any]) -> dict[str, Any]:
            return min(rows, key=lambda each: abs(value(each) - value(to)))

        for point in finest:
            matches = {size: nearest(rows, point) for size, rows in meshes.items()}
            matches = {size: match for size, match in matches.items() if nearest(finest, match) is point}
            if len(matches) > 1:
                fit = extrapolate(list(matches), [value(row) for row in matches.values()])
                for row, error in zip(matches.values(), fit.errors, strict=True):
                    row |= flat(
                        {"discretisation_error": float(error), "rate": fit.rate, "extrapolated": complex(fit.limit)}
                    )
