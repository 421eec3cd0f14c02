"""Runs a command in a child process, so that something can still speak when that is interrupted or dies.

A rank that is deep in MUMPS, or waits for another, runs no handler of Python's. Its supervisor loads no MPI, and does.
"""

import contextlib
import ctypes
import json
import os
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import psutil

INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
HOW_TO_RESUME = "Finished cases are kept. Run the same command again to go on."
_RANK = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_OPEN_MPI_LAUNCHERS = ("prterun", "orterun", "mpirun", "mpiexec")
# A launcher ends all ranks once one has ended, and a signal for all reaches some before others.
_MOMENT = 0.3
_DIE_WITH_PARENT = 1


@dataclass
class _ChildState:
    """The child's side. `earlier` counts the cases that the children before it began."""

    pipe: int | None = None
    earlier: int = 0


child_state = _ChildState()


def tell(marker: Path | None) -> None:
    """Which case this process now works on, if any: the supervisor writes in its marker how it ended."""
    if child_state.pipe is not None:
        os.write(child_state.pipe, json.dumps(marker and str(marker.absolute())).encode() + b"\n")


def _launched_rank() -> str | None:
    """This process's rank, if a launcher started it. A batch script has SLURM_PROCID too, with no launcher."""
    is_one_of_several = os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    variables = [*_RANK, "SLURM_PROCID"] if is_one_of_several else _RANK
    return next((os.environ[key] for key in variables if key in os.environ), None)


def guard() -> None:
    """Returns in the child. The supervisor ends as that does; but on one rank, a study whose case died starts again."""
    if not hasattr(signal, "sigtimedwait"):  # as on macOS
        return
    rank = _launched_rank()
    parent = os.getpid()
    while True:
        signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTS)
        heard, said = os.pipe()
        if not (child := os.fork()):
            os.close(heard)
            child_state.pipe = said
            with contextlib.suppress(AttributeError):  # Linux only
                ctypes.CDLL(None).prctl(_DIE_WITH_PARENT, signal.SIGKILL)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTS)
            if os.getppid() != parent:
                os._exit(1)
            return
        os.close(said)
        status, markers = _watch(child, heard)
        marker = markers[-1] if markers else None
        # Whoever kills the whole run may reach the child first. Its case is then only a suspect.
        if marker and -status == signal.SIGKILL and (late := _interrupt_within(_MOMENT)):
            _end_interrupted(late, [None], is_speaker=rank in (None, "0"))
        if -status in INTERRUPTS:
            _end_interrupted(-status, markers, is_speaker=rank in (None, "0"))
        how = f"was ended by {signal.Signals(-status).name}" if status < 0 else f"ended with status {status}"
        if marker:
            with contextlib.suppress(OSError), open(marker, "a") as file:
                file.write(f"{how}\n")
            if rank is None:
                child_state.earlier += sum(map(bool, markers))
                continue
            print(f"error: a case's process {how}. {HOW_TO_RESUME}", file=sys.stderr, flush=True)
            time.sleep(_MOMENT)
        elif status < 0 and rank is None:
            remedy = " It may have run out of memory: use a coarser mesh." if -status == signal.SIGKILL else ""
            print(f"error: the run {how}.{remedy}", file=sys.stderr, flush=True)
        os._exit((128 - status if status < 0 else status) or bool(marker))


def _interrupt_within(seconds: float) -> int:
    """Wait, and return the number of an interrupt that came, or 0.

    `sigtimedwait` is no use: after a suspension, as by Ctrl-Z, it reports a signal that never came.
    """
    time.sleep(seconds)
    return signal.sigwait(INTERRUPTS) if signal.sigpending().intersection(INTERRUPTS) else 0


def _watch(child: int, heard: int) -> tuple[int, list[str | None]]:
    """The child's status, which is minus any signal that ended it; and what it told."""
    os.set_blocking(heard, False)
    told = b""
    status = None
    while status is None:
        if interrupt := _interrupt_within(0.02):
            with contextlib.suppress(psutil.Error):
                for started in [*psutil.Process(child).children(recursive=True), psutil.Process(child)]:
                    started.kill()
        ended, code = os.waitpid(child, 0 if interrupt else os.WNOHANG)
        if ended:
            status = -interrupt if interrupt else os.waitstatus_to_exitcode(code)
        with contextlib.suppress(BlockingIOError):
            while more := os.read(heard, 1 << 16):
                told += more
    os.close(heard)
    return status, [json.loads(line) for line in told.splitlines()]


def say_last(message: str) -> None:
    """Print on standard error as the run ends. Once Open MPI's launcher is interrupted it passes no output on, so the
    message then goes to the launcher's own standard error."""
    with contextlib.suppress(OSError, psutil.Error):
        launchers = [each for each in psutil.Process().parents() if each.name() in _OPEN_MPI_LAUNCHERS]
        if launchers and "OMPI_COMM_WORLD_RANK" in os.environ:
            with open(f"/proc/{launchers[0].pid}/fd/2", "a") as stream:
                print(message, file=stream)
            return
    print(message, file=sys.stderr, flush=True)


def _end_interrupted(number: int, markers: list[str | None], *, is_speaker: bool) -> NoReturn:
    for marker in filter(None, markers[-1:]):
        Path(marker).unlink(missing_ok=True)
    if is_speaker:
        advice = (
            HOW_TO_RESUME if markers else "Run it again to start over; `time_limit` makes a search keep what it has."
        )
        say_last(f"\nInterrupted. {advice}")
    time.sleep(_MOMENT)
    os._exit(128 + number)
