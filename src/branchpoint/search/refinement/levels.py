"""Builds the levels of a mesh hierarchy with the user's values, solves on them, and counts the cost."""

import collections
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from branchpoint.problem.definition import Definition
from branchpoint.problem.hierarchy import Mirror, Size
from branchpoint.problem.shape import Separation
from branchpoint.problem.spectrum import Values
from branchpoint.results.point import ExceptionalPoint
from branchpoint.results.result import Result
from branchpoint.runtime import memory
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import Comm, available_memory
from branchpoint.search.refinement.checks import odd_modes_matter
from branchpoint.search.refinement.history import LevelPoint
from branchpoint.search.refinement.transfer import Transferred, counterparts, transfer
from branchpoint.search.task import Task

type Build = Callable[[], Definition]

_ROUGH = Separation(tolerance=0.1)


class Costs:
    """The seconds and the factorisations of all the steps of one search."""

    def __init__(self) -> None:
        self.timings: dict[str, float] = collections.defaultdict(float)
        self.factorizations = 0

    def add(self, result: Result) -> None:
        self.timings["solve"] += result.timings.get("solve", 0)
        self.factorizations += result.factorizations

    def with_those_of(self, definition: Definition) -> dict[str, float]:
        """Return the timings, with what building the problem itself took."""
        return {key: self.timings[key] + definition.timings.get(key, 0) for key in ("mesh", "assemble", "solve")}


class LevelBuilder:
    """Each level gets these `values` of parameters, and this `separation`. All methods are collective."""

    def __init__(
        self,
        comm: Comm,
        values: Values,
        budget: Budget,
        separation: Separation | None = None,
        costs: Costs | None = None,
    ) -> None:
        self.comm = comm
        self._values = values
        self._budget = budget
        self._separation = separation or Separation()
        self.costs = costs or Costs()

    def built(self, build: Build) -> Definition:
        """Build a level. The caller destroys it."""
        began = time.perf_counter()
        definition = build()
        self.costs.timings["mesh"] += time.perf_counter() - began - definition.timings["assemble"]
        self.costs.timings["assemble"] += definition.timings["assemble"]
        return replace(definition.with_values(self._values), separation=self._separation)

    @contextlib.contextmanager
    def aside(self, build: Build) -> Iterator[Definition]:
        """Build a level for the length of a block."""
        definition = self.built(build)
        try:
            yield definition
        finally:
            definition.destroy()

    def obstacle(self, size: Size, seconds: float) -> str:
        """Return why a level of this size, which would take so many seconds, cannot be tried; or "" if it can."""
        needed = memory.memory_needed(size.unknowns, size.entries, size.dimension)
        if needed > available_memory(self.comm):
            return f"the next mesh would need about {needed / 1e9:.2g} GB of memory"
        if self.comm.bcast(self._budget.is_late(ahead=seconds)):
            return "the next mesh would not fit in the time limit"
        return ""


class LevelSolver(LevelBuilder):
    """Runs a search's task on the levels that it builds."""

    def __init__(
        self, comm: Comm, task: Task, values: Values, separation: Separation | None = None, costs: Costs | None = None
    ) -> None:
        super().__init__(comm, values, task.settings.budget, separation, costs)
        self._task = task

    def search(self, definition: Definition) -> Result:
        self.costs.add(result := self._task.run(definition))
        return result

    def model_of(self, definition: Definition) -> Result:
        """Return the reduced model that a search would build here. The task must have a `model_alone`."""
        assert self._task.model_alone
        self.costs.add(result := replace(self._task, search=self._task.model_alone).run(definition))
        return result

    @property
    def expects_a_point(self) -> bool:
        """Whether the last search missed a known point that the next level may have again."""
        return False

    def needs_whole(self, mirror: Mirror, result: Result) -> bool:
        """Whether the modes that the mirror symmetry leaves out matter to a search with this result."""
        with self.aside(mirror.odd) as odd:
            return odd_modes_matter(replace(odd, separation=_ROUGH), result, self._task)

    def transfer(
        self, definition: Definition, points: Sequence[ExceptionalPoint], listing: Result | None = None
    ) -> Transferred:
        """Find the points on this level. A `listing` of the level serves, if each is plainly one of its own."""
        if listing and all(found := counterparts(points, listing)):
            return Transferred(found, listing)
        self.costs.add((transferred := transfer(definition, points, self._task)).result)
        return transferred

    def transfer_aside(self, build: Build, points: Sequence[ExceptionalPoint]) -> list[LevelPoint | None]:
        if not points or self._task.settings.budget.is_spent(self.comm):
            return [None] * len(points)
        with self.aside(build) as definition:
            if definition.shape:  # such a level only shows how far off it is, which is far beyond a moved mesh's misfit
                definition = replace(definition, separation=replace(self._separation, is_checked=False))
            return self.transfer(definition, points).found
