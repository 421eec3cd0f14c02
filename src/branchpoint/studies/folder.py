"""What a study keeps for each case: its result, its record, and while it runs a marker."""

import contextlib
import json
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from branchpoint.errors import InputError
from branchpoint.results.documents import JSON_VERSION, plain
from branchpoint.results.files import atomically, check_destination
from branchpoint.results.study_records import TABLE, record_of, result_file
from branchpoint.runtime.locks import locked
from branchpoint.studies.plans import Plan

# The first line of a marker is one of these. A supervisor adds how its process ended.
_AMONG_OTHERS, _ALONE = "running", "running again"


@dataclass(frozen=True)
class Remaining:
    """Cases by their index. The `suspects` were running when a run was cut off, and may have been the cause."""

    jobs: list[int]
    suspects: list[int]
    warnings: list[str]


def too_long(seconds: float) -> str:
    return f"It took longer than the time limit of {seconds:g} s. Raise `time_limit`, and run with --retry-failed."


class Folder:
    """No method is collective."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._cases = plan.output / "cases"

    def result(self, index: int) -> Path:
        return result_file(self._plan.output, self._plan.fingerprints[index])

    def marker(self, index: int) -> Path:
        return self._cases / f".running-{self._plan.fingerprints[index]}"

    def begin(self, index: int, *, is_suspect: bool) -> None:
        self.marker(index).write_text(f"{_ALONE if is_suspect else _AMONG_OTHERS} since {time.time()}\n")

    def finish(self, index: int, status: str, summary: Mapping[str, Any], rows: list[dict[str, Any]]) -> None:
        """The record is written after the result, so that its presence means that the case is finished."""
        record = {"format_version": JSON_VERSION, "inputs": self._plan.inputs[index], "status": status}
        with atomically(self.result(index).with_suffix(".json"), overwrite=True) as file:
            file.write_text(json.dumps(plain({**record, "summary": summary, "rows": rows, "is_fully_hashed": True})))
        self.marker(index).unlink(missing_ok=True)

    def fail(self, index: int, message: str) -> None:
        self.finish(index, "failed", {"message": message}, [])

    def record(self, index: int) -> dict[str, Any] | None:
        return record_of(self.result(index))

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        output = self._plan.output
        if (output / TABLE).exists() and not self._cases.is_dir():
            raise InputError(f"'{output}' holds a table.csv that no study wrote. Choose another output folder.")
        check_destination(self._cases / "case", overwrite=True)
        self._cases.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(locked(output / ".study.lock", wait=False))
            except BlockingIOError:
                raise InputError(
                    f"Another study is running in '{output}'. Wait for it, or choose another folder."
                ) from None
            yield

    def remaining(self, retry_failed: bool) -> Remaining:
        """Clears up after the last run."""
        plan = self._plan
        for leftover in [*self._cases.glob(".partial-*"), *plan.output.glob(".partial-*")]:
            leftover.unlink()
        first = {fingerprint: index for index, fingerprint in reversed(list(enumerate(plan.fingerprints)))}
        adopted = sum(map(self._adopt, first.values()))
        jobs: list[int] = []
        suspects: list[int] = []
        damaged = 0
        for index in sorted(first.values()):
            is_suspect = self._was_cut_off(index)
            status = (self.record(index) or {}).get("status")
            is_damaged = status == "done" and not _is_intact(self.result(index))
            damaged += is_damaged
            if is_damaged or (retry_failed and status == "failed"):
                self.result(index).with_suffix(".json").unlink()
            if not self.record(index):
                (suspects if is_suspect else jobs).append(index)
        outdated = sum(file.stem not in first for file in self._cases.glob("*.json"))
        changed = (
            f"The inputs changed: {outdated} finished cases in '{plan.output}' no longer belong to this study. "
            "Their files are kept, and left out of the table."
        )
        unchecked = (
            f"{adopted} cases in '{plan.output}' were stored with no record of the values, modules or data files that "
            "the model uses besides its inputs. They are kept; if any of those has changed since, use a new folder."
        )
        again = f"The results of {damaged} cases in '{plan.output}' are damaged. They are computed again."
        counts = {changed: outdated, unchecked: adopted, again: damaged}
        return Remaining(jobs, suspects, [warning for warning, count in counts.items() if count])

    def _adopt(self, index: int) -> bool:
        """A case that an earlier release stored under a hash of less takes its present name."""
        former = self._cases / f"{self._plan.formers[index]}.npz"
        present = self.result(index)
        record = None if former == present or self.record(index) else record_of(former)
        if not record or record.get("is_fully_hashed"):
            return False
        for suffix in (".npz", ".json"):
            with contextlib.suppress(FileNotFoundError):
                former.with_suffix(suffix).rename(present.with_suffix(suffix))
        return True

    def _was_cut_off(self, index: int) -> bool:
        """If the case is known to have been the cause, it is recorded as failed instead."""
        if not (marker := self.marker(index)).exists():
            return False
        began, *endings = marker.read_text().splitlines() or [""]
        state, _, since = began.partition(" since ")
        limit = self._plan.time_limit
        if self.record(index):
            marker.unlink()
        elif endings and limit and since and marker.stat().st_mtime - float(since) >= limit:
            self.fail(index, too_long(limit))
        elif endings or state == _ALONE:
            cause = (
                f"Its process {endings[0]}"
                if endings
                else "Two runs were cut off while this case ran, and in the second no other case was running"
            )
            self.fail(index, f"{cause}. It may crash, hang, or need more memory: run it by itself to see.")
        return marker.exists()


def _is_intact(result: Path) -> bool:
    """By the checksums of the archive."""
    try:
        with zipfile.ZipFile(result) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False
