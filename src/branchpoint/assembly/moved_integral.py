"""An integral over a moved mesh, f(λ, ν) ∫ Σₘ cₘ(x, ν) Bₘ(u, v), as a short sum of constant matrices.

The cₘ hold the geometry: det F, adj F, or adj F adj Fᵀ/det F. They are rational in the displacement, and their
derivatives in ν come from Taylor recurrences at the quadrature points. All the cₘ are interpolated together, with real
cardinal functions. So each matrix is one more stiffness or mass matrix, with the symmetry of the unmoved one, and its
weight is the exact cₘ at one point.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from branchpoint.assembly.interpolation import Node, largest, nodes_for, remainder
from branchpoint.assembly.pointwise import PointwiseForm
from branchpoint.digits import show_values
from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.expression import EIGENVALUE, Expression, from_powers, number, power_series
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.shape import Separation
from branchpoint.problem.spectrum import Values
from branchpoint.problem.terms import Term, resolved_powers
from branchpoint.runtime.parallel import Comm, available_memory
from branchpoint.runtime.stack import MPI
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials

# The numbers in one series of a batch of points, which should stay in the processor's cache.
_BATCH = 20_000
# The nodes reproduce the functions that they were chosen for this many times better than others need be.
_MARGIN = 10
# A coefficient whose terms cancel is measured against this share of its running error bound.
_OF_ROUNDING = 0.01
_SAMPLED_POINTS = 500
# An entry of a matrix may be complex, and its column may not be shared.
_BYTES_PER_ENTRY = 20
# The derivatives up to this order show how far a parameter may move.
_ORDER_FOR_STEPS = 2


@dataclass(frozen=True)
class _Interpolation:
    """The nodes among the points of all coefficients in a row, where each coefficient is divided by its scale."""

    nodes: list[Node]
    scales: np.ndarray


@dataclass(frozen=True)
class MovedIntegral:
    """`powers` are the coefficients of λ⁰, λ¹, … in f, and `deformations` hold the entries of each F, row by row.

    All methods are collective.
    """

    comm: Comm
    form: PointwiseForm
    coefficients: tuple[Expression, ...]
    powers: tuple[Expression, ...]
    deformations: tuple[tuple[Expression, ...], ...]
    _last: dict[object, _Interpolation] = field(default_factory=dict)

    @property
    def names(self) -> frozenset[str]:
        return self._in_geometry.union(*(entry.names for entry in self.powers)) - {EIGENVALUE}

    @property
    def _in_geometry(self) -> frozenset[str]:
        formulas = sum(self.deformations, self.coefficients)
        return frozenset().union(*(each.names for each in formulas)).difference(self.form.fields)

    def substitute(self, resolve: Callable[[Expression], Expression]) -> "MovedIntegral":
        return replace(
            self,
            coefficients=tuple(map(resolve, self.coefficients)),
            powers=resolved_powers(self.powers, resolve),
            deformations=tuple(tuple(map(resolve, each)) for each in self.deformations),
        )

    def _own(self, values: Values) -> dict[str, complex]:
        return {key: value for key, value in values.items() if key in self._in_geometry}

    def _series(self, formulas: Sequence[Expression], values: Values, slopes: np.ndarray, order: int) -> np.ndarray:
        """Return the Taylor series in z, where ν = values + slopes @ z, in the shape (monomials, formulas, points)."""
        basis = monomials(slopes.shape[1], order if slopes.size else 0)
        known: dict[str, Jet | complex] = dict(values)
        if basis.order:
            known = {key: Jet.variable(basis, values[key], row, 1) for key, row in zip(values, slopes, strict=True)}
        result = np.empty((len(basis), len(formulas), self.form.size), complex)
        step = max(_BATCH // len(basis), 1)
        for first in range(0, self.form.size, step):
            batch = slice(first, first + step)
            here = {**known, **{key: each[batch] for key, each in self.form.fields.items()}}
            seen: dict[Expression, object] = {}
            for index, formula in enumerate(formulas):
                result[:, index, batch] = coefficients_of(formula.evaluate(here, seen), basis, 1).reshape(
                    len(basis), -1
                )
        return result

    def _finite_series(self, values: Values, slopes: np.ndarray, order: int) -> np.ndarray:
        series = self._series(self.coefficients, values, slopes, order)
        if not self.comm.allreduce(bool(np.isfinite(series).all()), MPI.LAND):
            raise InputError(f"At {show_values(values)} the displacement flattens the mesh. Start from another value.")
        return series

    def _values(self, formulas: Sequence[Expression], values: Values) -> np.ndarray:
        return self._series(formulas, values, np.zeros((len(values), 0)), 0)[0]

    def _rounding(self, values: Values) -> np.ndarray:
        """Return the size of the terms in each coefficient, from a sample of the points."""
        stride = 1 + self.form.size // _SAMPLED_POINTS
        here = {**values, **{key: each[::stride] for key, each in self.form.fields.items()}}
        seen: dict[Expression, object] = {}
        sizes = [np.nan_to_num(each.rounding(here, seen)).max(initial=0) for each in self.coefficients]
        return np.max(self.comm.allgather(sizes), axis=0)

    def _sizes(self, series: np.ndarray) -> np.ndarray:
        """Return the largest modulus over the points, which lie along the last axis."""
        return largest(self.comm, series.reshape(math.prod(series.shape[:-1]), -1)).reshape(series.shape[:-1])

    def _steps(self, values: Values) -> np.ndarray:
        """Return for each parameter about the radius of convergence of the coefficients and of F, by the root test."""
        steps = np.array([abs(value) or 1.0 for value in values.values()])
        of_motion = sum(self.deformations, ())
        for index, direction in enumerate(np.diag(steps)):
            series = self._series(self.coefficients + of_motion, values, direction[:, None], _ORDER_FOR_STEPS)
            growth = 0.0
            for part in np.split(self._sizes(np.nan_to_num(series)), [len(self.coefficients)], axis=1):
                sizes = part.max(axis=1, initial=0)
                relative = sizes[1:] / (sizes[0] or sizes.max() or 1)
                growth = max(growth, *relative ** (1 / np.arange(1, len(sizes))))
            steps[index] /= growth or 1
        return steps

    def _to_reproduce(self, row: Values, order: int, separation: Separation) -> Iterator[np.ndarray]:
        """Yield the Taylor coefficients that must be exact at one row of values."""
        values = self._own(row)
        if not order or not values:
            yield self._finite_series(values, np.zeros((len(values), 0)), 0)
            return
        slopes = np.diag(self._steps(values))
        if separation.higher_in is None:
            yield self._finite_series(values, slopes, order)
            return
        leading = list(row)[: separation.higher_in]
        for index, key in enumerate(values):
            series = self._finite_series(values, slopes[:, [index]], order if key in leading else 1)
            yield series[1:] if index else series

    def _interpolation(self, near: Sequence[Values], order: int, separation: Separation) -> _Interpolation:
        by_geometry = {tuple(self._own(row).items()): row for row in (near[-1:] if separation.is_local else near)}
        key = self.coefficients, tuple(by_geometry), order, separation
        if key in self._last:
            return self._last[key]
        parts = []
        for row in by_geometry.values():
            for series in self._to_reproduce(row, order, separation):
                is_complex = self.comm.allreduce(bool(series.imag.any()), MPI.LOR)
                parts += [series.real.copy(), series.imag.copy()] if is_complex else [series.real.copy()]
        functions = np.concatenate(parts)
        del parts
        sizes = self._sizes(functions)
        # Each coefficient has its own unit. The lowest orders show its size, and a higher one may have grown.
        floor = _OF_ROUNDING * self._rounding(self._own(near[-1]))
        scales = np.maximum(np.minimum(sizes.max(axis=0), np.maximum(sizes[0], floor) / _OF_ROUNDING), floor)
        scales = np.where(scales > 0, scales, np.where(sizes.max(axis=0) > 0, sizes.max(axis=0), 1))
        functions /= scales[:, None]
        functions /= np.maximum((sizes / scales).max(axis=1), 1)[:, None, None]
        nodes = nodes_for(self.comm, functions.reshape(len(functions), -1), separation.tolerance / _MARGIN)
        self._last.clear()
        return self._last.setdefault(key, _Interpolation(nodes, scales))

    def separate(self, near: Sequence[Values], order: int, separation: Separation) -> list[Term]:
        interpolation = self._interpolation(near, order, separation)
        size = self.form.size
        terms: list[Term] = []
        for node in interpolation.nodes:
            which, point = self.comm.bcast(divmod(node.index, size or 1), node.rank)
            there = replace(node, index=point).values(self.comm, self.form.fields.values())
            weight = self.coefficients[which].substitute(dict(zip(self.form.fields, map(number, there), strict=True)))
            ratios = interpolation.scales / interpolation.scales[which]
            matrix = self.form.assemble(ratios[:, None] * node.cardinal.reshape(len(ratios), size))
            if not terms:
                self._require_room(matrix, len(interpolation.nodes))
            terms.append(Term(matrix, tuple(entry * weight for entry in self.powers)))
        return terms

    def _require_room(self, first: RowMatrix, count: int) -> None:
        needed = _BYTES_PER_ENTRY * count * first.entries()
        if needed > available_memory(self.comm):
            first.destroy()
            raise NumericalError(
                f"The moving mesh needs {count} matrices and about {needed / 1e9:.2g} GB of memory. Use a coarser "
                "mesh, narrower bounds or a lower order."
            )

    def misfits(self, near: Sequence[Values], order: int, rows: Sequence[Values], separation: Separation) -> np.ndarray:
        interpolation = self._interpolation(near, order, separation)
        found: dict[tuple, float] = {}
        for values in map(self._own, rows):
            if (key := tuple(values.items())) not in found:
                exact = (self._values(self.coefficients, values) / interpolation.scales[:, None]).reshape(1, -1)
                rest = np.nan_to_num(remainder(self.comm, interpolation.nodes, exact))  # a pole has no point near it
                size = np.nan_to_num(largest(self.comm, exact)[0], nan=np.inf)
                found[key] = largest(self.comm, rest)[0] / max(size, 1)
        return np.array([found[tuple(self._own(row).items())] for row in rows]) / separation.tolerance

    def taylor_matrix(self, centre: complex, power: int, values: Values, orders: Sequence[int]) -> RowMatrix:
        basis = monomials(len(values), sum(orders))
        identity = np.eye(len(values))
        jets = {key: Jet.variable(basis, values[key], row) for key, row in zip(values, identity, strict=True)}
        factor = power_series(from_powers(self.powers), centre, power, jets, basis)
        series = self._finite_series(values, identity, sum(orders))
        return self.form.assemble(_one_of_product(basis, factor, series, orders))

    def _deformed(self, values: Values) -> Iterator[np.ndarray]:
        """Yield each F at the points, in the shape (points, dimension, dimension)."""
        for entries in self.deformations:
            dimension = math.isqrt(len(entries))
            yield self._values(entries, values).T.reshape(-1, dimension, dimension)

    def folds(self, values: Values) -> bool:
        is_folded = False
        for deformation in self._deformed(values):
            volumes = np.linalg.det(deformation)
            is_folded |= bool(((volumes.real <= 0) & (volumes.imag == 0)).any())
        return self.comm.allreduce(is_folded, MPI.LOR)

    def distortion(self, values: Values) -> float:
        worst = 1.0
        for deformation in self._deformed(values):
            # The extremes lie among the points that move most, or that lose most volume.
            change = np.linalg.norm(deformation - np.eye(deformation.shape[1]), axis=(1, 2))
            volumes = np.linalg.det(deformation).real
            chosen = deformation[
                np.union1d(np.argsort(-change)[:_SAMPLED_POINTS], np.argsort(volumes)[:_SAMPLED_POINTS])
            ]
            longest = np.linalg.svd(chosen, compute_uv=False).max(initial=1)
            shortest = np.linalg.eigvalsh(chosen + chosen.conj().swapaxes(1, 2)).min(initial=2) / 2
            worst = max(worst, longest, 1 / shortest if shortest > 0 else np.inf)
        return self.comm.allreduce(float(worst), MPI.MAX)


def _one_of_product(basis: Monomials, scalars: np.ndarray, arrays: np.ndarray, exponent: Sequence[int]) -> np.ndarray:
    """Return one coefficient of the product of a series of numbers and a series of arrays."""
    degree = sum(exponent)
    products = basis.product(scalars.reshape(-1, 1, 1), arrays, degree)
    return products[basis.index(exponent) - basis.blocks[degree].start]
