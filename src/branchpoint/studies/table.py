"""A study's table: a row for each point, or for each frequency of a loss; and one for a case without any."""

import json
import time
from collections.abc import Mapping
from typing import Any

from branchpoint.locks import locked
from branchpoint.results.documents import flat, plain, write_csv
from branchpoint.results.files import atomically
from branchpoint.results.study import TABLE
from branchpoint.studies.convergence import extrapolate
from branchpoint.studies.folder import Folder
from branchpoint.studies.plans import Plan

type Row = dict[str, Any]

# Keeping the table current takes no more than this share of a run.
_SHARE_OF_TIME = 0.02
_QUICK = 0.05


class Table:
    def __init__(self, plan: Plan, folder: Folder) -> None:
        self._plan, self._folder, self._due = plan, folder, 0.0
        self.path = plan.output / TABLE

    def refresh(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> list[Row]:
        began = time.process_time()
        with locked(self._plan.output / ".table.lock"):
            by_case = [self._rows_of(index) for index in range(len(self._plan.inputs))]
            if self._plan.convergence:
                _add_discretisation_errors(self._plan, self._plan.convergence, by_case)
            rows = [row for rows in by_case for row in rows]
            with atomically(self.path, overwrite=True) as file:
                write_csv(file, rows)
        cost = time.process_time() - began
        self._due = time.monotonic() + cost / _SHARE_OF_TIME * (cost > _QUICK)
        return rows

    def _rows_of(self, index: int) -> list[Row]:
        record = self._folder.record(index) or {"status": "pending", "summary": {}, "rows": []}
        inputs = self._plan.inputs[index]
        given = flat({k: json.dumps(plain(v)) if isinstance(v, list | tuple | dict) else v for k, v in inputs.items()})
        own = {"case": index + 1, "status": record["status"], **record["summary"]}
        own |= {"result": f"cases/{self._folder.result(index).name}"} if record["status"] == "done" else {}
        rows = [{"point": number, **row} if "kind" in row else row for number, row in enumerate(record["rows"], 1)]
        return [
            {"case": index + 1, **{f"input_{k}" if k in own | row else k: v for k, v in given.items()}, **row, **own}
            for row in rows or [{}]
        ]


def _add_discretisation_errors(plan: Plan, key: str, by_case: list[list[Row]]) -> None:
    """Each point of the finest mesh is paired with its nearest on the others, if it is the nearest to that in turn."""
    families: dict[str, dict[float, list[Row]]] = {}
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

        def nearest(rows: list[Row], to: Mapping[str, Any]) -> Row:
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
