"""The scalar side of a problem, once its free parameters are chosen."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from branchpoint.errors import InputError
from branchpoint.problem.expression import ZERO, Expression
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials


def show(values: Mapping[str, complex]) -> str:
    """Parameter values for a message."""
    return ", ".join(f"{key} = {value if value.imag else value.real:.6g}" for key, value in values.items())


@functools.cache
def _binomials(degree: int) -> np.ndarray:
    return np.array([[math.comb(k, i) for k in range(degree + 1)] for i in range(degree + 1)], float)


@dataclass(frozen=True)
class Weights:
    """`table[j][k]` multiplies λᵏAⱼ, and is a function of the parameters in `names`."""

    names: tuple[str, ...]
    table: tuple[tuple[Expression, ...], ...]

    @functools.cached_property
    def degree(self) -> int:
        return max((power for power, _, _ in self._entries), default=0)

    @functools.cached_property
    def _entries(self) -> list[tuple[int, int, Expression]]:
        rows = enumerate(self.table)
        return [(power, term, entry) for term, row in rows for power, entry in enumerate(row) if entry != ZERO]

    def named(self, values: np.ndarray) -> dict[str, complex]:
        return {key: complex(value) for key, value in zip(self.names, values, strict=True)}

    def at(self, values: np.ndarray) -> np.ndarray:
        """Shape (..., powers, terms), from values of shape (..., parameters)."""
        values = np.asarray(values, complex)
        result = np.zeros((*values.shape[:-1], self.degree + 1, len(self.table)), complex)
        known = {key: values[..., index] for index, key in enumerate(self.names)}
        seen: dict[Expression, Any] = {}
        for power, term, entry in self._entries:
            result[..., power, term] = entry.evaluate(known, seen)
        return result

    def about(self, eigenvalue: complex, unit: float, table: np.ndarray) -> np.ndarray:
        """A table in powers of λ, rewritten in powers of (λ − eigenvalue)/unit.

        The solvers work with such local tables alone, so they depend on no origin or scale of λ.
        """
        powers = np.arange(self.degree + 1)
        lags = np.maximum(powers - powers[:, None], 0)
        return (_binomials(self.degree) * eigenvalue**lags * unit ** powers[:, None]) @ table

    def rounding(self, values: np.ndarray) -> np.ndarray:
        """The error in each entry of `at`, in units of one rounding: its size, and more where its formula cancels."""
        values = np.asarray(values, complex)
        result = np.zeros((*values.shape[:-1], self.degree + 1, len(self.table)))
        known = {key: values[..., index] for index, key in enumerate(self.names)}
        seen: dict[Expression, Any] = {}
        for power, term, entry in self._entries:
            result[..., power, term] = entry.rounding(known, seen)
        return result

    def of_terms(self, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        """The numbers fⱼ(λ, ν)."""
        return np.polynomial.polynomial.polyval(eigenvalue, self.at(values))

    def series(self, values: np.ndarray, directions: np.ndarray, basis: Monomials) -> np.ndarray:
        """Taylor coefficients, shape (monomials, powers, terms), in z where ν = values + directions @ z."""
        result = np.zeros((len(basis), self.degree + 1, len(self.table)), complex)
        known = {key: Jet.variable(basis, values[index], directions[index]) for index, key in enumerate(self.names)}
        seen: dict[Expression, Any] = {}
        for power, term, entry in self._entries:
            result[:, power, term] = coefficients_of(entry.evaluate(known, seen), basis)
        return result

    def with_slopes(self, values: np.ndarray) -> np.ndarray:
        """For rows of values, the table and its derivative in each parameter: (rows, 1 + parameters, powers, terms)."""
        count, basis = len(self.names), monomials(len(self.names), 1)
        result = np.zeros((len(values), 1 + count, self.degree + 1, len(self.table)), complex)
        known = {
            key: Jet(basis, np.vstack([values[:, index], np.outer(np.eye(count)[index], np.ones(len(values)))]))
            for index, key in enumerate(self.names)
        }
        seen: dict[Expression, Any] = {}
        for power, term, entry in self._entries:
            result[:, :, power, term] = coefficients_of(entry.evaluate(known, seen), basis, 1).T
        return result

    def require_regular(self, values: np.ndarray, order: int = 2) -> None:
        count = len(self.names)
        table = self.series(values, np.eye(count), monomials(count, order if count else 0))
        if not np.isfinite(table).all():
            raise InputError(
                f"The problem has a pole or a branch point at {show(self.named(values)) or 'the given values'}: a "
                "coefficient or its derivative is infinite there. Start from another value."
            )
