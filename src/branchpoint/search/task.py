"""A search, in a form that can run on any level of a mesh hierarchy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from branchpoint.problem.definition import Definition
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Values
from branchpoint.problem.terms import free_in
from branchpoint.results.result import Result
from branchpoint.search.running import Request, run_search
from branchpoint.search.settings import Settings


@dataclass(frozen=True)
class Task:
    """`search` takes an operator. It looks `near` these values, and needs derivatives up to `order` there.

    The first `free` parameters place a point, and any others are held. A search of boxes has their lower and upper
    `corners`, and must list its points on the finest mesh too. The paper's method `is_verified` by nothing. Where
    `model_alone` is given, it builds the search's reduced model at far less cost, and looks for no points.
    """

    search: Callable[[Operator], Result]
    near: Sequence[Values]
    order: int
    settings: Settings
    request: Request
    free: int
    is_real: bool = False
    corners: tuple[np.ndarray, np.ndarray] | None = None
    is_verified: bool = True
    model_alone: Callable[[Operator], Result] | None = None

    @property
    def covers(self) -> bool:
        """Whether it searches whole boxes."""
        return self.corners is not None

    @property
    def names(self) -> tuple[str, ...]:
        return free_in(self.near[0])

    @property
    def is_from_start(self) -> bool:
        """Whether it searches from a start. It then claims no list, so the points of different levels add up."""
        return not self.covers and self.free == len(self.names)

    def run(self, definition: Definition) -> Result:
        return run_search(definition, self.near, self.order, self.search, self.settings.centre, self.request)
