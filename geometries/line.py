"""The cross-section of a 2D or axisymmetric duct."""

from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.meshes.distributing import distribute, mark_facets
from branchpoint.meshes.raw import Block, RawMesh
from branchpoint.parallel import Comm, machine_count

LOWER, UPPER = 1, 2


def line(comm: Comm, length: float, elements: int, degree: int) -> tuple[Any, Any]:
    """A uniform mesh of [0, length], with its ends tagged LOWER and UPPER."""
    limits.whole_number("elements", elements, 1, limits.UNKNOWNS)
    limits.whole_number("degree", degree, 1, limits.ELEMENT_DEGREE)
    limits.check_size(elements * degree + 1, 1, machine_count(comm), "Use fewer elements.")
    raw, ends = None, np.zeros((0, 2), int)
    if comm.rank == 0:
        points = np.outer(np.linspace(0, length, elements + 1), [1, 0, 0])
        raw = RawMesh(points, [Block("interval", np.arange(elements)[:, None] + [0, 1], ())], {})
        ends = np.array([[0, LOWER], [elements, UPPER]])
    domain, _ = distribute(comm, raw)
    return domain, mark_facets(domain, ends[:, :1], ends[:, 1])
