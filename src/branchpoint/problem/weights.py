"""The scalar side of a problem, once its free parameters are chosen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from branchpoint.errors import InputError
from branchpoint.problem.expression import ZERO, Expression
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials


def show(values: Mapping[str, complex]) -> str:
    """Parameter values for a message."""
    return ", ".join(f"{key} = {value if value.imag else value.real:.6g}" for key, value in values.items())


@dataclass(frozen=True)
class Weights:
    """`table[j][k]` multiplies λᵏAⱼ, and is a function of the parameters in `names`."""

    names: tuple[str, ...]
    table: tuple[tuple[Expression, ...], ...]

    @property
    def degree(self) -> int:
        return max((power for power, _, _ in self._entries()), default=0)

    def _entries(self) -> Iterator[tuple[int, int, Expression]]:
        for term, row in enumerate(self.table):
            for power, entry in enumerate(row):
                if entry != ZERO:
                    yield power, term, entry

    def named(self, values: np.ndarray) -> dict[str, complex]:
        return {key: complex(value) for key, value in zip(self.names, values, strict=True)}

    def at(self, values: np.ndarray) -> np.ndarray:
        """Shape (..., powers, terms), from values of shape (..., parameters)."""
        values = np.asarray(values, complex)
        result = np.zeros((*values.shape[:-1], self.degree + 1, len(self.table)), complex)
        known = {key: values[..., index] for index, key in enumerate(self.names)}
        seen: dict[Expression, Any] = {}
        for power, term, entry in self._entries():
            result[..., power, term] = entry.evaluate(known, seen)
        return result

    def of_terms(self, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        """The numbers fⱼ(λ, ν)."""
        return np.polynomial.polynomial.polyval(eigenvalue, self.at(values))

    def series(self, values: np.ndarray, directions: np.ndarray, basis: Monomials) -> np.ndarray:
        """Taylor coefficients, shape (monomials, powers, terms), in z where ν = values + directions @ z."""
        result = np.zeros((len(basis), self.degree + 1, len(self.table)), complex)
        known = {key: Jet.variable(basis, values[index], directions[index]) for index, key in enumerate(self.names)}
        seen: dict[Expression, Any] = {}
        for power, term, entry in self._entries():
            result[:, power, term] = coefficients_of(entry.evaluate(known, seen), basis)
        return result

    def require_regular(self, values: np.ndarray, order: int = 2) -> None:
        count = len(self.names)
        table = self.series(values, np.eye(count), monomials(count, order if count else 0))
        if not np.isfinite(table).all():
            raise InputError(
                f"The problem has a pole or a branch point at {show(self.named(values)) or 'the given values'}: a "
                "coefficient or its derivative is infinite there. Start from another value."
            )
