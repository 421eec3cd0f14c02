"""Runs many cases on groups of ranks, keeps each as it finishes, and tabulates them."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from branchpoint import limits
from branchpoint.errors import InputError, warn
from branchpoint.results.curves import Curves, curve_rows
from branchpoint.results.loading import Outcome
from branchpoint.results.loss import Loss, loss_rows, with_context
from branchpoint.results.modes import Modes, mode_rows
from branchpoint.results.result import Result, context_of, in_context, point_rows
from branchpoint.results.study_records import Row
from branchpoint.results.sweep import Sweep, sweep_rows
from branchpoint.results.tables import ShownAsTable
from branchpoint.runtime.parallel import Comm, on_root, progress, sharing_memory, world
from branchpoint.runtime.supervisor import child_state, tell
from branchpoint.studies.folder import Folder, Remaining, too_long
from branchpoint.studies.plans import TWO_REFINEMENTS, Plan, plan_from_file, plan_from_function
from branchpoint.studies.scheduling import run_jobs
from branchpoint.studies.stopping import interruptible, is_in_time
from branchpoint.studies.table import StudyTable


@dataclass(frozen=True)
class StudyReport(ShownAsTable):
    """What `study` returns.

    Attributes
    ----------
    table
        The path of the table that was written, `table.csv`.
    rows
        That table, as a dictionary for each row.
    cases, computed, failed
        How many cases the study has, how many ran in this call, and how many have failed.

    Examples
    --------
    >>> report = bp.study(lambda comm, repeat: duct_result, grid={"repeat": [1, 2]}, output="repeats")
    >>> len(report.rows), report.table.name
    (2, 'table.csv')
    """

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
    source: str | Path | Callable[..., Outcome],
    *,
    grid: Mapping[str, Any] | None = None,
    cases: Sequence[Mapping[str, Any]] = (),
    output: str | Path | None = None,
    ranks_per_case: int | None = None,
    convergence: str | None = None,
    retry_failed: bool = False,
    time_limit: float | None = None,
    comm: Comm | None = None,
) -> StudyReport:
    """Run many cases on groups of ranks, keep each result, and tabulate them. Collective.

    Run again, a study computes only the cases that are missing, damaged, or whose inputs have changed.

    Parameters
    ----------
    source
        A study file, or a function that is called as `source(comm=…, **inputs)` and returns the result of a search,
        a loss, a design, `modes`, `sweep` or `trace`.
    grid
        For a function: a list of values for each input. Every combination runs.
    cases
        For a function: a list of tables of inputs. With a grid too, each runs on the whole grid.
    output
        The folder for the results. A function needs it; a file has its own by default.
    ranks_per_case
        The number of ranks in each group.
    convergence
        For a function: the input that refines the mesh. The table then has each point's discretisation error.
    retry_failed
        Whether cases that failed before run again.
    time_limit
        Seconds after which a case is recorded as failed.
    comm
        The MPI communicator. By default it is the world.

    Returns
    -------
    StudyReport
        The table's path and rows, and the counts of the cases.

    Examples
    --------
    >>> def case(comm, height):
    ...     duct = bp.forms.lined_duct(frequency=200, height=height, comm=comm)
    ...     return bp.locate(duct, {"impedance": 500 + 400j}, pair=(1, 2))
    >>> report = bp.study(case, grid={"height": [0.9, 1.0]}, output="heights")
    >>> report.cases, report.failed
    (2, 0)
    """
    comm = world(comm)
    if not callable(source):
        if grid or cases or convergence:
            raise InputError("A study file holds its own grid, cases and convergence. Put them there.")
        plan = plan_from_file(Path(source).expanduser(), comm)
    elif output is None:
        raise InputError("A study needs a folder for its results. Give `output`.")
    else:
        plan = plan_from_function(source, grid or {}, cases, Path(output), convergence, comm)
    size = plan.ranks_per_case if ranks_per_case is None else ranks_per_case
    time_limit = plan.time_limit if time_limit is None else time_limit
    plan = replace(
        plan,
        output=Path(output or plan.output).expanduser(),
        ranks_per_case=limits.whole_number("ranks_per_case", size, 1, comm.size),
        time_limit=None if time_limit is None else limits.positive("time_limit", time_limit),
    )
    folder = Folder(plan)
    table = StudyTable(plan)

    def prepare() -> Remaining:
        claim.enter_context(folder.claimed())
        remaining = folder.remaining(retry_failed and not child_state.earlier)
        plan.index().write(plan.output)
        table.write()
        return remaining

    with contextlib.ExitStack() as claim:
        remaining = on_root(comm, prepare)
        for message in [*plan.warnings, *remaining.warnings] if comm.rank == 0 and not child_state.earlier else ():
            warn(message)
        _Run(plan, folder, table, remaining).on(comm)
        rows = on_root(comm, table.write)
    statuses = list({row["case"]: row["status"] for row in rows}.values())
    if "pending" in statuses:
        raise InputError(
            f"A file that the study reads or wrote changed while it ran, so {statuses.count('pending')} cases are "
            "left. Run it again to compute them."
        )
    computed = child_state.earlier + len(remaining.jobs) + len(remaining.suspects)
    return StudyReport(table.path, rows, len(statuses), computed, statuses.count("failed"))


def _rows_and_summary(result: Modes | Sweep | Curves) -> tuple[list[Row], Row]:
    """Return a case's rows of the table, and the cells that they all share."""
    notes = " ".join(result.notes)
    if isinstance(result, Curves):
        return curve_rows(result), {"unknowns": result.unknowns, "notes": notes}
    rows = mode_rows(result) if isinstance(result, Modes) else sweep_rows(result)
    unknowns = len(result.vectors) if isinstance(result, Modes) else result.unknowns
    return rows, {"complete": result.complete, "unknowns": unknowns, "notes": notes}


class _Run:
    """Takes a group of ranks through its cases."""

    def __init__(self, plan: Plan, folder: Folder, table: StudyTable, remaining: Remaining) -> None:
        self._plan = plan
        self._folder = folder
        self._table = table
        self._remaining = remaining
        self._marker: Path | None = None

    def on(self, comm: Comm) -> None:
        """Suspects come last, and one at a time, so that a second death is known to be theirs."""
        tell(None)
        rounds = [self._remaining.jobs, *([index] for index in self._remaining.suspects)]
        with (
            sharing_memory(comm),
            interruptible(comm, self._unmark) as self._raise_interrupt,
            progress(comm, "study", sum(map(len, rounds)) or 1) as bar,
        ):
            for jobs in rounds:
                tick = partial(lambda before, begun: bar.update(before + begun - bar.n), bar.n)
                run_jobs(comm, self._plan.ranks_per_case, jobs, self._work, self._fail, tick)

    def _unmark(self) -> None:
        if self._marker:
            self._marker.unlink(missing_ok=True)

    def _work(self, index: int, group: Comm) -> None:
        plan = self._plan
        folder = self._folder
        results = []
        if not on_root(group, partial(plan.is_unchanged, index)):
            return
        on_root(group, partial(folder.begin, index, is_suspect=index in self._remaining.suspects))
        self._marker = folder.marker(index)
        tell(self._marker)
        try:
            is_timely = is_in_time(lambda: results.append(plan.run(plan.inputs[index], group)), plan.time_limit, group)
            self._raise_interrupt()
            if not is_timely:
                raise InputError(too_long(plan.time_limit or 0))
            if on_root(group, partial(plan.is_unchanged, index)):
                self._keep(index, results[0], group)
        except BaseException:
            self._raise_interrupt()
            raise
        finally:
            tell(None)
            self._unmark()

    def _keep(self, index: int, result: Outcome, group: Comm) -> None:
        if self._plan.convergence and not isinstance(result, Result):
            raise InputError(
                "`convergence` compares exceptional points. For a loss or a sweep, give `accuracy` instead."
            )
        if isinstance(result, Loss):
            rows = loss_rows(result)
            result = with_context(result, group)
            summary: dict[str, Any] = {"unknowns": result.unknowns, "notes": " ".join(result.notes)}
        elif isinstance(result, Modes | Sweep | Curves):
            rows, summary = _rows_and_summary(result)
            result = replace(result, _comm=group)
        else:
            if self._plan.convergence and any(p.discretisation_error is not None for p in result.exceptional_points):
                raise InputError(TWO_REFINEMENTS)
            rows = point_rows(result)
            result = in_context(result, replace(context_of(result), comm=group))
            summary = {"complete": result.complete, "rejected": len(result.rejected), "unknowns": result.unknowns}
        result.save(self._folder.result(index), overwrite=True)
        on_root(group, partial(self._folder.finish, index, "done", summary, rows))
        on_root(group, self._table.refresh)

    def _fail(self, index: int, message: str) -> None:
        if self._plan.is_unchanged(index):
            self._folder.fail(index, message)
            self._table.refresh()
