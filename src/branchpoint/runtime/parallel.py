"""Collective helpers that keep every rank on the same path, errors included."""

import contextlib
import contextvars
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import threadpoolctl
from numpy.typing import ArrayLike
from tqdm import tqdm

from branchpoint.errors import InputError, brief
from branchpoint.runtime import memory, threads
from branchpoint.runtime.stack import MPI, PETSc

type Comm = MPI.Intracomm

# MPI waits at full speed, which halves that of a rank on the same core. After the first of these seconds a rank naps
# instead, for a share of what it has waited and at most the second; so it wakes only that much too late.
_ALERT, _LONGEST_NAP = 0.002, 0.002
_NAP_SHARE = 0.02
_PATIENCE = 3  # seconds of work before a bar appears

_is_sharing = contextvars.ContextVar("is_sharing", default=False)
_neighbours = contextvars.ContextVar("neighbours", default=1)


def world(comm: Comm | None) -> Comm:
    if not isinstance(comm, MPI.Comm | PETSc.Comm | None):
        raise InputError(f"comm = {brief(comm)} is not an MPI communicator. Give one of mpi4py's, or leave it out.")
    return MPI.COMM_WORLD if comm is None else comm


_LASTING = [MPI.COMM_WORLD, MPI.COMM_SELF]


def lasting(comm: Comm) -> Comm:
    """One with the same ranks that is never freed, as a mesh's or a matrix's own is. Collective.

    PETSc keeps a communicator of its own for each that it meets, and MPI has only a few thousand.
    """
    for known in _LASTING:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


def release_dropped(comm: Comm) -> None:
    """On several ranks, PETSc objects that were dropped without being destroyed wait for this. Collective."""
    PETSc.garbage_cleanup(lasting(comm))


def shared_map[Item, Value](comm: Comm, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Deal the items out to the ranks; every rank gets all the values, or raises the same error.

    Decisions made from these values agree between ranks even where their arithmetic differs in the last bit.
    """
    token = _is_sharing.set(True)
    try:
        if comm.size == 1:
            return [function(item) for item in items]
        shares = on_each(comm, lambda: [function(item) for item in items[comm.rank :: comm.size]], gather=True)
    finally:
        _is_sharing.reset(token)
    return [shares[index % comm.size][index // comm.size] for index in range(len(items))]


def errors_are_shared() -> bool:
    """Whether this rank is within `shared_map`, where it may raise alone."""
    return _is_sharing.get()


def on_root[Value](comm: Comm, function: Callable[[], Value]) -> Value:
    """Run on rank 0 alone; every rank gets the value, or raises the error."""
    return shared_map(comm, lambda _: function(), [None])[0]


def all_arrive(comm: Comm, seconds: float | None = None) -> bool:
    """A barrier that leaves the core to others."""
    request = comm.Ibarrier()
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if seconds is not None and waited > seconds:
            return False
        if waited > _ALERT:
            time.sleep(min(_NAP_SHARE * waited, _LONGEST_NAP))
    return True


def on_each(comm: Comm, function: Callable[[], Any], *, gather: bool = False) -> Any:
    """Run local work on every rank; if it fails on one, all raise that error."""
    value, failure = None, None
    try:
        value = function()
    except Exception as error:
        failure = error
    all_arrive(comm)
    for reported in comm.allgather(failure):
        if reported is not None:
            raise failure or reported
    return comm.allgather(value) if gather else value


def total(comm: Comm, local: ArrayLike) -> np.ndarray:
    """The sum of an array over the ranks."""
    summed = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def column_norms(comm: Comm, block: np.ndarray) -> np.ndarray:
    return np.sqrt(total(comm, np.array([np.vdot(column, column).real for column in block.T])))


def joined(comm: Comm, local: np.ndarray) -> np.ndarray:
    """Every rank's rows, in rank order, on every rank."""
    return np.concatenate(comm.allgather(local))


def machine_count(comm: Comm) -> int:
    return len(set(comm.allgather(MPI.Get_processor_name())))


@contextlib.contextmanager
def sharing_memory(comm: Comm) -> Iterator[None]:
    """Within the block, groups of these ranks solve separate problems, and so share their machines. Collective."""
    token = _neighbours.set(_ranks_here(comm))
    try:
        yield
    finally:
        _neighbours.reset(token)


def memory_share(comm: Comm) -> float:
    """Bytes that these ranks may use together, on all their machines. Collective."""
    return float(comm.allreduce(memory.machine_memory() / max(_neighbours.get(), _ranks_here(comm))))


def available_memory(comm: Comm) -> float:
    """Bytes that a next step may count on, for these ranks together. Collective."""
    ranks = _ranks_here(comm)
    return min(memory_share(comm), float(comm.allreduce(memory.spare_memory(ranks) / ranks)))


def _ranks_here(comm: Comm) -> int:
    return comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())


def progress(comm: Comm, label: str, steps: float | None = None) -> tqdm:
    """A bar on rank 0's standard error. It appears only once the work has proved long."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}" if steps else "{desc}: {n} [{elapsed}{postfix}]"
    return tqdm(
        desc=label, total=steps, bar_format=layout, delay=_PATIENCE, mininterval=1, leave=False, disable=comm.rank > 0
    )


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads that the user asked for are for the factorisation, so then only the wheels' own copies are held."""
    held = {"prefix": "libscipy_openblas"} if threads.are_chosen() else {"user_api": "blas"}
    with _libraries().select(**held).limit(limits=1):
        yield


class FailureBarrier:
    """A barrier with a time limit. It tells a rank that has failed whether the others have too, or are waiting
    for it.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm.Dup()

    def everyone_arrives(self, seconds: float | None) -> bool:
        return all_arrive(self._comm, seconds)

    def free(self) -> None:
        self._comm.Free()
