"""Integrals whose coefficient c(x, ν) does not separate into a function of x times one of ν.

The coefficient is differentiated by Taylor recurrences at the quadrature points, and one compiled form assembles
every order. For the solvers it is also written as Σ c(xₘ, ν) qₘ(x), by interpolation at a few of those points.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from branchpoint.assembly.compiling import compiled, require_sesquilinear
from branchpoint.assembly.layout import Layout
from branchpoint.errors import InputError
from branchpoint.parallel import Comm
from branchpoint.problem.definition import Term
from branchpoint.problem.expression import ZERO, Expression, number
from branchpoint.problem.sparse import Mat
from branchpoint.problem.spectrum import Values
from branchpoint.problem.weights import show
from branchpoint.series.jet import Jet, coefficients_of, monomials
from branchpoint.stack import MPI

from dolfinx import fem, la, mesh

_INTERPOLATION_TOLERANCE = 3e-15
_EXTRA_QUADRATURE_DEGREE = 4


class QuadratureForm:
    """∫ c × integrand, for values of c given at the quadrature points."""

    def __init__(
        self, layout: Layout, space: fem.FunctionSpace, integral: ufl.Integral, fields: Mapping[str, Expr]
    ) -> None:
        self._layout, self._space, domain = layout, space, space.mesh
        estimate = ufl.algorithms.estimate_total_polynomial_degree(integral.integrand()) + _EXTRA_QUADRATURE_DEGREE
        degree = integral.metadata().get("quadrature_degree", estimate)
        carrier, maps = self._carrier(domain, integral.integral_type())
        element = (
            basix.ufl.quadrature_element(carrier.basix_cell(), degree=degree)
            if carrier.topology.dim
            else basix.ufl.element("Lagrange", "point", 0, discontinuous=True)
        )
        points = fem.functionspace(carrier, element)
        self._coefficient = fem.Function(points)

        def with_integrand(integrand: Expr) -> Any:
            part = integral.reconstruct(integrand=integrand, metadata={"quadrature_degree": degree})
            return compiled(layout.comm, ufl.Form([part]), maps)

        def weighted(field: Expr) -> np.ndarray:
            vector = fem.assemble_vector(with_integrand(field * ufl.conj(ufl.TestFunction(points))))
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
            return vector.array.copy()

        require_sesquilinear(ufl.Form([integral]))
        self._form = with_integrand(self._coefficient * integral.integrand())
        weights = weighted(1.0)
        self._active = weights != 0
        self.fields = {key: weighted(field)[self._active] / weights[self._active] for key, field in fields.items()}
        self.size = int(self._active.sum())

    @staticmethod
    def _carrier(domain: mesh.Mesh, kind: str) -> tuple[Any, list[Any]]:
        if kind == "cell":
            return domain, []
        if kind != "exterior_facet":
            raise InputError(
                "On interior facets a parameter must factor out of the integrand. Write that term as a function of "
                "the parameters times a function of position."
            )
        dimension = domain.topology.dim - 1
        domain.topology.create_connectivity(dimension, dimension + 1)
        surface, to_parent, *_ = mesh.create_submesh(domain, dimension, mesh.exterior_facet_indices(domain.topology))
        return surface, [to_parent]

    def assemble(self, values: np.ndarray) -> Mat:
        self._coefficient.x.array[self._active] = values
        return self._layout.assemble(self._space, self._form)


@dataclass(frozen=True)
class VaryingIntegral:
    """Σ λᵏ ∫ powers[k](x, ν) × integrand."""

    comm: Comm
    form: QuadratureForm
    powers: tuple[Expression, ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(entry.names for entry in self.powers)).difference(self.form.fields)

    @property
    def degree(self) -> int:
        return len(self.powers) - 1

    def substitute(self, resolve: Callable[[Expression], Expression]) -> "VaryingIntegral":
        return replace(self, powers=tuple(map(resolve, self.powers)))

    def _series(self, entry: Expression, values: Values, order: int, *, scaled: bool = False) -> np.ndarray:
        basis = monomials(len(values), order if values else 0)
        slopes = np.diag([abs(value) or 1 if scaled else 1 for value in values.values()])
        jets = {key: Jet.variable(basis, value, slopes[i], 1) for i, (key, value) in enumerate(values.items())}
        series = coefficients_of(entry.evaluate({**self.form.fields, **jets}), basis, 1)
        series = np.broadcast_to(series, (len(basis), self.form.size))
        if not self.comm.allreduce(bool(np.isfinite(series).all()), MPI.LAND):
            raise InputError(f"The form has a pole in the domain at {show(values)}. Start from another value.")
        return series

    def taylor_matrix(self, power: int, values: Values, orders: Sequence[int]) -> Mat:
        series = self._series(self.powers[power] if power <= self.degree else ZERO, values, sum(orders))
        return self.form.assemble(series[monomials(len(values), sum(orders)).index(orders)])

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        sizes = np.abs(rows).max(axis=1, initial=0)
        self.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _interpolation(
        self, entry: Expression, near: Sequence[Values], order: int
    ) -> list[tuple[int, int, np.ndarray]]:
        """Points (rank, index) with their cardinal functions: Gaussian elimination with full pivoting."""
        rest = np.concatenate([self._series(entry, values, order, scaled=True) for values in near])
        rest /= np.maximum(self._sizes(rest), 1e-300)[:, None]
        chosen: list[tuple[int, int, np.ndarray]] = []
        while len(chosen) < len(rest) and (sizes := self._sizes(rest)).max() > _INTERPOLATION_TOLERANCE:
            row = rest[sizes.argmax()].copy()
            index = int(np.abs(row).argmax()) if len(row) else 0
            _, rank = self.comm.allreduce((np.abs(row).max(initial=-1), self.comm.rank), MPI.MAXLOC)
            mine = rank == self.comm.rank
            column, earlier = self.comm.bcast((rest[:, index], [q[index] for *_, q in chosen]) if mine else None, rank)
            row /= column[sizes.argmax()]
            rest -= np.outer(column, row)
            chosen = [(r, i, q - value * row) for (r, i, q), value in zip(chosen, earlier, strict=True)]
            chosen.append((rank, index, row))
        return chosen

    def _from(self, rank: int, index: int, rows: Any) -> Any:
        return self.comm.bcast([row[index] for row in rows] if rank == self.comm.rank else None, rank)

    def separate(self, near: Sequence[Values], order: int) -> list[Term]:
        terms, fields = [], self.form.fields
        for power, entry in enumerate(self.powers):
            for rank, index, cardinal in self._interpolation(entry, near, order):
                there = dict(zip(fields, map(number, self._from(rank, index, fields.values())), strict=True))
                terms.append(Term(self.form.assemble(cardinal), (*[ZERO] * power, entry.substitute(there))))
        return terms

    def misfit(self, near: Sequence[Values], order: int, values: Values) -> float:
        worst = 0.0
        for entry in self.powers:
            exact = self._series(entry, values, 1, scaled=True)
            rest = exact.copy()
            for rank, index, cardinal in self._interpolation(entry, near, order):
                rest -= np.outer(self._from(rank, index, exact), cardinal)
            worst = max(worst, self._sizes(rest).max() / (self._sizes(exact).max() or 1))
        return worst
