"""Keeps a study's table current while it runs."""

import time

from branchpoint.results.documents import write_csv
from branchpoint.results.files import atomically
from branchpoint.results.study_records import TABLE, Row
from branchpoint.runtime.locks import locked
from branchpoint.studies.plans import Plan

# Keeping the table current takes no more than this share of a run. One of so few rows is written after every case.
_SHARE_OF_TIME = 0.02
_FEW_ROWS = 100


class StudyTable:
    def __init__(self, plan: Plan) -> None:
        self._folder = plan.output
        self._index = plan.index()
        self._due = 0.0
        self.path = plan.output / TABLE

    def refresh(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> list[Row]:
        began = time.process_time()
        with locked(self._folder / ".table.lock"):
            rows = [row for own in self._index.rows(self._folder) for row in own]
            with atomically(self.path, overwrite=True) as file:
                write_csv(file, rows)
        cost = time.process_time() - began
        self._due = time.monotonic() + (cost / _SHARE_OF_TIME if len(rows) > _FEW_ROWS else 0)
        return rows
