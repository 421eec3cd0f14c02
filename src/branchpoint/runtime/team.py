"""Lets rank 0 run a serial algorithm, and deal batches of its work out to the other ranks."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from branchpoint.runtime.parallel import Comm, all_arrive, on_root, shared_map
from branchpoint.runtime.stack import MPI


class Team:
    """The ranks of `comm`. Each has `objects` of its own, by name, since meshes and forms cannot be sent.

    Only rank 0 calls `map` and `each`, and only within `lead`. Their functions and items must be picklable.
    """

    def __init__(self, comm: Comm = MPI.COMM_SELF, **objects: Any) -> None:
        self.comm = comm
        self.objects = objects
        self.size: int = comm.size

    def lead[Value](self, work: Callable[[], Value]) -> Value:
        """Run the work on rank 0, while the others serve it. Every rank gets its value, or its error. Collective."""

        def led() -> Value:
            try:
                return work()
            finally:
                self._next(None)

        while self.comm.rank and (batch := self._next(None)):
            with contextlib.suppress(Exception):  # rank 0 raises it too, and may recover
                self._run(*batch)
        return on_root(self.comm, led)

    def _next(self, batch: tuple[Callable[..., Any], Sequence[Any]] | None) -> Any:
        if self.size > 1:
            all_arrive(self.comm)
            return self.comm.bcast(batch)
        return batch

    def _run(self, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        return shared_map(self.comm, partial(function, self.objects), items)

    def map[Item, Value](self, function: Callable[[dict[str, Any], Item], Value], items: Sequence[Item]) -> list[Value]:
        """Return the function's value for each item. It also gets the objects of the rank that it runs on."""
        if len(items) == 1:
            return [function(self.objects, items[0])]
        self._next((function, items))
        return self._run(function, items)

    def each[Item, Value](self, function: Callable[[dict[str, Any], Item], Value], item: Item) -> Value:
        """Run the function on every rank, as when it changes their objects. Return rank 0's value."""
        return self.map(function, [item] * self.size)[0]
