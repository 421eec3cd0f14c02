"""Hands jobs out to groups of ranks as they become free. Every rank works: the queue is one shared counter."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from branchpoint.errors import BranchpointError
from branchpoint.parallel import Comm, Meeting, release_dropped
from branchpoint.stack import MPI, PETSc, abort
from branchpoint.studies.stopping import Terminated

_WAIT_FOR_GROUP = 20


class _Counter:
    """A number on rank 0 that any rank can take and raise, while rank 0 computes.

    mpi4py's own counter locks the window for each call, and in MPICH a lock waits until its target next calls MPI.
    """

    def __init__(self, comm: Comm) -> None:
        hints = MPI.Info.Create({"disable_shm_accumulate": "false"})
        self._window = MPI.Win.Allocate(0 if comm.rank else 8, 8, hints, comm)
        hints.Free()
        self._window.Lock_all(MPI.MODE_NOCHECK)
        if comm.rank == 0:
            self._window.Accumulate(np.zeros(1, np.int64), 0, op=MPI.REPLACE)
            self._window.Flush(0)
        comm.Barrier()

    def next(self) -> int:
        one, taken = np.ones(1, np.int64), np.empty(1, np.int64)
        self._window.Fetch_and_op(one, taken, 0)
        self._window.Flush(0)
        return int(taken[0])

    def free(self) -> None:
        self._window.Unlock_all()
        self._window.Free()


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, BranchpointError) else f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def _with_old_objects_frozen() -> Iterator[None]:
    """The collection after each job then looks only at what the jobs made."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@_with_old_objects_frozen()
def run_jobs[Job](
    comm: Comm,
    group_size: int,
    jobs: Sequence[Job],
    work: Callable[[Job, Comm], None],
    record_failure: Callable[[Job, str], None],
    tick: Callable[[int], None],
) -> None:
    """`work` is collective over a group; `record_failure` runs on one rank; `tick` hears how many jobs have begun."""
    # Ranks left over join the last group.
    group = MPI.Intracomm(comm.Split(min(comm.rank // group_size, comm.size // group_size - 1), comm.rank))
    counter, meeting = _Counter(comm), Meeting(group)
    while (index := group.bcast(counter.next() if group.rank == 0 else None)) < len(jobs):
        tick(index)
        failure = None
        try:
            work(jobs[index], group)
        except (Exception, SystemExit) as error:
            if isinstance(error, Terminated):
                raise
            failure = describe(error)
        if not meeting.everyone_arrives(_WAIT_FOR_GROUP if failure else None):
            # The rest of the group waits in a call that this rank will never make, and cannot be freed.
            record_failure(jobs[index], str(failure))
            print(
                f"error: a case failed on one rank of its group: {failure}\nRun the study again to go on.",
                file=sys.stderr,
            )
            abort(1)
        failures = [message for message in group.allgather(failure) if message]
        if failures and group.rank == 0:
            record_failure(jobs[index], failures[0])
        gc.collect()
        PETSc.garbage_cleanup(group)
        release_dropped(group)
    comm.Barrier()
    for handle in (counter, meeting, group):
        handle.free()
