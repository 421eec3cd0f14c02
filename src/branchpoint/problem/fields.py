"""Where the entries of a vector lie in space, as plain arrays: enough to draw or export a mode."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from branchpoint.problem.expression import Expression

if TYPE_CHECKING:
    from dolfinx.fem import Function

type ToFunctions = Callable[[np.ndarray], list[Function]]
# The ends of a flat or round duct's pieces: on the mesh, and as formulas.
type Span = tuple[tuple[float, Expression], ...]


@dataclass(frozen=True)
class NodalField:
    """One Lagrange field. `rows[node, component]` is the entry of a whole vector that holds its value.

    `cells` lists nodes in the order of VTK's Lagrange cell of type `cell_type`.
    """

    field: str
    cell_type: int
    points: np.ndarray
    cells: np.ndarray
    rows: np.ndarray

    @cached_property
    def dimension(self) -> int:
        """The number of axes along which the nodes extend."""
        return int(np.count_nonzero(np.ptp(self.points, axis=0)))


def true_places(span: Span, on_mesh: np.ndarray, values: Mapping[str, complex]) -> np.ndarray:
    """Map coordinates on a duct's reference mesh to the duct with these values of its dimensions."""
    return np.interp(on_mesh, [end for end, _ in span], [complex(place.evaluate(values)).real for _, place in span])
