"""Weights that are any analytic functions of λ. Their local tables are Taylor series of the true functions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError
from branchpoint.problem.expression import EIGENVALUE, Expression
from branchpoint.problem.tape import Tape
from branchpoint.problem.weights import Linearised, Offsets, Weights
from branchpoint.series.characteristic import matrix_powers
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials
from branchpoint.series.mixed import mixed

# L exists at a ν if it does at one of these λ, which are of every size and direction.
ANYWHERE = np.outer([1, 1e-12, 1e-6, 1e6, 1e12], np.exp([0.9j, 2.5j, 4.1j, 5.7j])).ravel()


def _at_least_the_later(sizes: np.ndarray) -> np.ndarray:
    """Raise each entry of a local table to the largest of the higher powers. A derivative that cancels is no more exact
    than those.
    """
    return np.flip(np.maximum.accumulate(np.flip(sizes, -2), -2), -2)


@dataclass(frozen=True)
class AnalyticWeights(Weights):
    """Weights that are any formulas in λ and the parameters: `entries[j]` multiplies Aⱼ."""

    entries: tuple[Expression, ...] = field(metadata={"since": 3})

    @property
    def formulas(self) -> tuple[Expression, ...]:
        return self.entries

    def known(self, eigenvalues: complex | np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values of λ and of each parameter by name, for evaluating a formula."""
        values = np.asarray(values, complex)
        eigenvalues = eigenvalues + np.zeros(values.shape[:-1])
        return {
            EIGENVALUE: np.asarray(eigenvalues, complex),
            **dict(zip(self.names, np.moveaxis(values, -1, 0), strict=True)),
        }

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.entries)

    def _as_table(self, entries: Sequence[np.ndarray], shape: tuple[int, ...], dtype: type) -> np.ndarray:
        result: np.ndarray = np.empty((*shape, len(entries)), dtype)
        for term, entry in enumerate(entries):
            result[..., term] = entry
        return result

    def _series(self, basis: Monomials, known: Mapping[str, Any], shape: tuple[int, ...] = ()) -> np.ndarray:
        """Evaluate the entries on jets, shape (monomials, *shape, terms)."""
        entries = [coefficients_of(each, basis, len(shape)) for each in self._tape.evaluate(known)]
        return self._as_table(entries, (len(basis), *shape), complex)

    def of_terms(self, eigenvalues: complex | np.ndarray, values: np.ndarray) -> np.ndarray:
        known = self.known(eigenvalues, values)
        return self._as_table(self._tape.evaluate(known), known[EIGENVALUE].shape, complex)

    def rounding(self, eigenvalues: complex | np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the rounding error of `of_terms`, in units of machine epsilon."""
        known = self.known(eigenvalues, values)
        alike = dict(zip(known, np.broadcast_arrays(*known.values()), strict=True))
        return self._as_table(self._tape.rounding(alike), known[EIGENVALUE].shape, float)

    def profile(self, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        return self.of_terms(eigenvalue, values)[..., None, :]

    def profile_rounding(self, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        return self.rounding(eigenvalue, values)[..., None, :]

    def is_finite(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(self.of_terms(ANYWHERE, np.asarray(values)[..., None, :])).all(axis=-1).any(axis=-1)

    def local(self, eigenvalue: complex, unit: float, values: np.ndarray, degree: int = 1) -> np.ndarray:
        basis = monomials(1, degree)
        shape = np.shape(values)[:-1]
        known = {**self.known(0, values), EIGENVALUE: Jet.variable(basis, eigenvalue, unit, len(shape))}
        return np.moveaxis(self._series(basis, known, shape), 0, -2)

    def local_rounding(self, eigenvalue: complex, unit: float, values: np.ndarray, degree: int = 1) -> np.ndarray:
        sizes = _at_least_the_later(np.abs(self.local(eigenvalue, unit, values, degree)))
        sizes[..., 0, :] = self.rounding(eigenvalue, values)
        return sizes

    def expanded(
        self, eigenvalue: complex, unit: float, series: Offsets, offset: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        order = series.basis.order
        count = series.directions.shape[1]
        # Each order adds a change of the matrix, and as many factors `offset` as it takes for that one to vanish.
        highest = degree + order * len(offset)
        if math.comb(highest + 2, 2) * math.comb(order + 2 * count, order) > 10 * limits.SERIES_PRODUCTS:
            raise InputError(
                f"A series of order {order} is too long for a problem that is not a polynomial in the eigenvalue. "
                "Lower `order` or `terms`; `derivatives` goes to any order."
            )
        both = mixed(series.basis, highest)
        variable = Jet.variable(both.basis, eigenvalue, unit * np.eye(1 + count)[0])
        jets = {key: both.lifted(jet) for key, jet in series.jets(self.names).items()}
        table = both.table(self._series(both.basis, {**jets, EIGENVALUE: variable}))
        sizes = np.abs(table)
        sizes[0] = _at_least_the_later(sizes[0])
        sizes[0, 0] = self.rounding(eigenvalue, series.values)
        return table, np.linalg.norm(matrix_powers(offset, highest), axis=(1, 2)) @ sizes

    def in_parameters(self, eigenvalue: complex, series: Offsets) -> np.ndarray:
        """Return the series of the fⱼ at one eigenvalue, or beside it if that is a singular point."""
        for place in (eigenvalue, *(eigenvalue + ANYWHERE)):
            table = self._series(series.basis, {**series.jets(self.names), EIGENVALUE: np.complex128(place)})
            if np.isfinite(table).all():
                break
        return table

    def along(self, values: np.ndarray, step: float, order: int) -> Callable[[np.ndarray], np.ndarray]:
        def composed(eigenvalue: np.ndarray) -> np.ndarray:
            basis = monomials(1, len(eigenvalue) - 1)
            jets = Offsets(values, np.array([[step]]), basis).jets(self.names)
            return self._series(basis, {**jets, EIGENVALUE: Jet(basis, eigenvalue)})

        return composed

    def linearised(self, centre: complex, offsets: np.ndarray, values: np.ndarray) -> Linearised:
        known = self.known(centre + offsets, values[:, None])
        basis = monomials(1 + len(self.names), 1)
        jets = {
            key: Jet.variable(basis, 0, row, 2) + known[key] for key, row in zip(known, np.eye(len(known)), strict=True)
        }
        table = self._series(basis, jets, offsets.shape).transpose(1, 0, 3, 2)
        sizes = self.rounding(centre + offsets, values[:, None]).swapaxes(1, 2)
        return Linearised(np.delete(table, 1, axis=1), table[:, 1], sizes)

    def _is_regular(self, series: Offsets) -> bool:
        return bool(np.isfinite(self.in_parameters(ANYWHERE[0], series)).all())
