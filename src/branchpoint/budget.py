"""What a search may spend."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

from branchpoint.parallel import Comm

OUT_OF_TIME = "the time limit was reached"
_deadline = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """No budget that is made in the block lasts beyond this many seconds from now."""
    token = _deadline.set(time.perf_counter() + (seconds or math.inf))
    try:
        yield
    finally:
        _deadline.reset(token)


class Budget:
    """Seconds from now, and factorisations at full size. Every loop of a search asks it once a round."""

    def __init__(self, seconds: float | None = None, factorizations: int | None = None) -> None:
        self._end = min(time.perf_counter() + (seconds or math.inf), _deadline.get())
        self.factorizations = factorizations or math.inf
        self.ran_out = False

    def share(self, share: float) -> "Budget":
        """Of the time that is left, so that what a step finds can still be verified."""
        return Budget(max(share * (self._end - time.perf_counter()), 1e-9))

    def is_late(self, ahead: float = 0.0) -> bool:
        """By this rank's clock, now or some seconds ahead: for work whose outcome is shared afterwards."""
        return time.perf_counter() + ahead > self._end

    def is_spent(self, comm: Comm) -> bool:
        """Collective. Once true, it stays true, and `ran_out` remembers that it cut something short."""
        if not self.ran_out and math.isfinite(self._end):
            self.ran_out = comm.bcast(self.is_late())
        return self.ran_out
