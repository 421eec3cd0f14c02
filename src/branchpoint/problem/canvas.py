"""Where the entries of a vector lie in space, as plain arrays: enough to draw or export a mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dolfinx.fem import Function

type ToFunctions = Callable[[np.ndarray], list[Function]]


@dataclass(frozen=True)
class Patch:
    """One Lagrange field. `rows[node, component]` is the entry of a whole vector that holds its value.

    `cells` lists nodes in the order of VTK's Lagrange cell of type `cell_type`.
    """

    field: str
    cell_type: int
    points: np.ndarray
    cells: np.ndarray
    rows: np.ndarray
