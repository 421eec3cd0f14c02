"""All azimuthal orders of a round silencer together."""

from collections.abc import Sequence

import numpy as np

from branchpoint.liner.sections.interface import DiscreteSilencer, LoudResponse
from branchpoint.results.loss_views import AxialField


class AzimuthalOrders(DiscreteSilencer):
    """The orders from 0 up. Each but the first turns both ways. The scattering matrix is that of order 0."""

    def __init__(self, orders: Sequence[DiscreteSilencer]) -> None:
        self._orders = orders
        self.unknowns = sum(each.unknowns for each in orders)
        self.order = sum(each.order for each in orders)
        self.sections = orders[0].sections
        self.resistances = orders[0].resistances

    def needs_basis(self, rows: int) -> bool:
        return self._orders[0].needs_basis(rows)

    def prepare(self, rows: np.ndarray, tolerance: float) -> None:
        for each in self._orders:
            each.prepare(rows, tolerance)
        self.basis_error = max(each.basis_error for each in self._orders)

    def matrices(self, rows: np.ndarray) -> tuple[np.ndarray, Sequence[np.ndarray | None]]:
        powers, matrices = self._orders[0].matrices(rows)
        return powers + 2 * sum(each.powers(rows) for each in self._orders[1:]), matrices

    def loud_response(self, rows: np.ndarray) -> LoudResponse:
        by_field = zip(*(each.loud_response(rows) for each in self._orders), strict=True)
        return LoudResponse(*(first + 2 * sum(others) for first, *others in by_field))

    def propagating(self, row: np.ndarray) -> int:
        return sum(each.propagating(row) for each in self._orders)

    def along(self, row: np.ndarray) -> AxialField | None:
        return self._orders[0].along(row)
