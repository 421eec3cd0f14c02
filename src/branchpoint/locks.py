"""Locks between processes, which the system releases when their holder dies."""

import contextlib
import fcntl
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[bool]:
    """Yields False where the file system allows no lock. Without `wait`, one that is held is a BlockingIOError."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
            is_held = True
        except BlockingIOError:
            raise
        except OSError:
            is_held = False
        yield is_held
