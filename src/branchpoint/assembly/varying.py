"""Integrals whose coefficient c(x, λ, ν) does not separate into a function of x times one of λ and ν.

The coefficient is differentiated by Taylor recurrences at the quadrature points, and one compiled form assembles every
order. For the solvers it is written as Σ c(xₘ, λ, ν) qₘ(x), by empirical interpolation at a few of those points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.assembly.interpolation import Node, largest, nodes_for, remainder
from branchpoint.assembly.pointwise import PointwiseForm
from branchpoint.digits import show_values
from branchpoint.errors import InputError
from branchpoint.problem.analytic import ANYWHERE
from branchpoint.problem.expression import EIGENVALUE, ZERO, Expression, from_powers, number, power_series
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.shape import Separation
from branchpoint.problem.spectrum import Values
from branchpoint.problem.terms import Term, free_in, resolved_powers
from branchpoint.runtime.parallel import Comm
from branchpoint.runtime.stack import MPI
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials

_INTERPOLATION_TOLERANCE = 3e-15
# The order of the derivatives in λ and the parameters together, by the number of the parameters.
_JOINT_ORDERS = (24, 12, 6, 4)


@dataclass(frozen=True)
class VaryingIntegral:
    """Σ λᵏ ∫ powers[k](x, ν) × integrand, where the first may hold λ too."""

    comm: Comm
    form: PointwiseForm
    powers: tuple[Expression, ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(entry.names for entry in self.powers)).difference(self.form.fields, [EIGENVALUE])

    def substitute(self, resolve: Callable[[Expression], Expression]) -> "VaryingIntegral":
        return replace(self, powers=resolved_powers(self.powers, resolve))

    def _known(self, values: Values, basis: Monomials, scales: Sequence[float]) -> dict[str, np.ndarray | Jet]:
        each = zip(values.items(), np.diag(scales), strict=True)
        return {**self.form.fields, **{key: Jet.variable(basis, value, slopes, 1) for (key, value), slopes in each}}

    def _whole(self, series: np.ndarray) -> np.ndarray | None:
        series = np.broadcast_to(series, (len(series), self.form.size))
        return series if self.comm.allreduce(bool(np.isfinite(series).all()), MPI.LAND) else None

    def _series(self, entry: Expression, values: Values, order: int) -> np.ndarray:
        """Return the coefficient's Taylor series at each point, shape (monomials, points), in each variable's own
        scale.

        If λ is a singular point, one beside it is used.
        """
        basis = monomials(len(values), order if values else 0)
        for offset in (0, *ANYWHERE) if EIGENVALUE in values else (0,):
            here = {key: value + offset if key == EIGENVALUE else value for key, value in values.items()}
            known = self._known(here, basis, [abs(value) or 1 for value in here.values()])
            if (series := self._whole(coefficients_of(entry.evaluate(known), basis, 1))) is not None:
                return series
        raise _pole_at(values)

    def _spanning(self, entry: Expression, near: Sequence[Values], order: int) -> np.ndarray:
        """Return the functions of position that the interpolation must reproduce, shape (functions, points)."""
        rows = _rows_for(entry, near)
        if EIGENVALUE not in entry.names:
            return np.concatenate([self._series(entry, values, order) for values in rows])
        joint = _JOINT_ORDERS[min(len(free_in(near[0])), len(_JOINT_ORDERS) - 1)]
        return np.concatenate([self._series(entry, values, joint) for values in rows])

    def taylor_matrix(self, centre: complex, power: int, values: Values, orders: Sequence[int]) -> RowMatrix:
        basis = monomials(len(values), sum(orders))
        known = self._known(values, basis, [1] * len(values))
        series = self._whole(power_series(from_powers(self.powers), centre, power, known, basis))
        if series is None:
            raise _pole_at(values)
        return self.form.assemble(series[[basis.index(orders)]])

    def _interpolation(self, entry: Expression, near: Sequence[Values], order: int) -> list[Node]:
        functions = self._spanning(entry, near, order)
        functions /= np.maximum(largest(self.comm, functions), 1e-300)[:, None]
        return nodes_for(self.comm, functions, _INTERPOLATION_TOLERANCE)

    def separate(self, near: Sequence[Values], order: int, separation: Separation) -> list[Term]:
        terms = []
        fields = self.form.fields
        for power, entry in enumerate(self.powers):
            for node in self._interpolation(entry, near, order):
                there = dict(zip(fields, map(number, node.values(self.comm, fields.values())), strict=True))
                terms.append(Term(self.form.assemble(node.cardinal[None]), (*[ZERO] * power, entry.substitute(there))))
        return terms

    def misfits(self, near: Sequence[Values], order: int, rows: Sequence[Values], separation: Separation) -> np.ndarray:
        worst = np.zeros(len(rows))
        for entry in self.powers:
            nodes = self._interpolation(entry, near, order)
            for row, values in enumerate(rows):
                exact = self._series(entry, _rows_for(entry, [values])[0], int(order > 0 or EIGENVALUE in entry.names))
                rest = largest(self.comm, remainder(self.comm, nodes, exact)).max()
                worst[row] = max(worst[row], rest / (largest(self.comm, exact).max() or 1))
        return worst / separation.tolerance

    def folds(self, values: Values) -> bool:
        return False

    def distortion(self, values: Values) -> float:
        return 1.0


def _rows_for(entry: Expression, rows: Sequence[Values]) -> list[Values]:
    """Return the distinct rows, without λ unless the entry holds it."""
    keys = [key for key in rows[0] if key != EIGENVALUE or key in entry.names]
    return [dict(zip(keys, row, strict=True)) for row in dict.fromkeys(tuple(row[key] for key in keys) for row in rows)]


def _pole_at(values: Values) -> InputError:
    return InputError(f"The form has a pole in the domain at {show_values(values)}. Start from another value.")
