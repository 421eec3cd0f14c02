"""Weights that are polynomials in λ, so that L = K₀(ν) + λ K₁(ν) + λ² K₂(ν) + …. This is the paper's case, and the fast
one.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from branchpoint.problem.expression import ZERO, Expression, from_powers
from branchpoint.problem.program import Program
from branchpoint.problem.tape import Tape
from branchpoint.problem.weights import Linearised, Offsets, Weights
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials
from branchpoint.series.puiseux import multiplier

_MANY_NODES = 400
_CONSTANTS = monomials(0, 0)


@functools.cache
def _binomials(degree: int) -> np.ndarray:
    return np.array([[math.comb(k, i) for k in range(degree + 1)] for i in range(degree + 1)], float)


@dataclass(frozen=True)
class PolynomialWeights(Weights):
    """`table[j][k]` is the formula in ν that multiplies λᵏAⱼ. So Kₖ = Σⱼ table[j][k] Aⱼ."""

    table: tuple[tuple[Expression, ...], ...]

    @functools.cached_property
    def degree(self) -> int:
        return max((power for power, _, _ in self._entries), default=0)

    @functools.cached_property
    def _entries(self) -> list[tuple[int, int, Expression]]:
        rows = enumerate(self.table)
        return [(power, term, entry) for term, row in rows for power, entry in enumerate(row) if entry != ZERO]

    @property
    def formulas(self) -> tuple[Expression, ...]:
        return tuple(map(from_powers, self.table))

    @functools.cached_property
    def _program(self) -> Program | None:
        """All the formulas as array operations, if they are so many that this is faster."""
        return Program([entry for *_, entry in self._entries]) if self._tape.size > _MANY_NODES else None

    @functools.cached_property
    def _tape(self) -> Tape:
        return Tape([entry for *_, entry in self._entries])

    def _as_table(self, entries: Sequence[Any] | np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Put one array of this shape for each formula in its place, which gives the shape (..., powers, terms)."""
        result: np.ndarray = np.zeros((*shape, self.degree + 1, len(self.table)), dtype)
        for (power, term, _), entry in zip(self._entries, entries, strict=True):
            result[..., power, term] = entry
        return result

    def _series(self, known: Mapping[str, Any], basis: Monomials, batch: tuple[int, ...]) -> np.ndarray:
        """Return the table's series, in the shape (monomials, *batch, powers, terms)."""
        entries: Sequence[np.ndarray] | np.ndarray
        if self._program:
            entries = self._program.series(known, basis, batch).swapaxes(0, 1)
        else:
            entries = [coefficients_of(each, basis, len(batch)) for each in self._tape.evaluate(known)]
        return self._as_table(entries, (len(basis), *batch), complex)

    def _known(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """A single row of values is taken as numbers, which NumPy works on several times faster than on arrays."""
        if values.size == len(self.names):
            return dict(zip(self.names, values.ravel(), strict=True))
        return {key: values[..., index] for index, key in enumerate(self.names)}

    def at(self, values: np.ndarray) -> np.ndarray:
        """Evaluate the table, shape (..., powers, terms), at values of shape (..., parameters)."""
        values = np.asarray(values, complex)
        if self._program:
            known = {key: values[..., index] for index, key in enumerate(self.names)}
            return self._series(known, _CONSTANTS, values.shape[:-1])[0]
        return self._as_table(self._tape.evaluate(self._known(values)), values.shape[:-1], complex)

    def about(self, eigenvalue: complex, unit: float, table: np.ndarray) -> np.ndarray:
        """Re-expand a table in powers of λ as one in powers of (λ − eigenvalue)/unit."""
        powers = np.arange(self.degree + 1)
        lags = np.maximum(powers - powers[:, None], 0)
        return (_binomials(self.degree) * eigenvalue**lags * unit ** powers[:, None]) @ table

    def rounding(self, values: np.ndarray) -> np.ndarray:
        """Return the rounding error of `at`, in units of machine epsilon: each entry's size, and more where its formula
        cancels.
        """
        values = np.asarray(values, complex)
        batch = values.shape[:-1]
        if self._program:
            known = {key: values[..., index] for index, key in enumerate(self.names)}
            return self._as_table(self._program.rounding(known, _CONSTANTS, batch), batch, float)
        return self._as_table(self._tape.rounding(self._known(values)), batch, float)

    def series(self, offsets: Offsets) -> np.ndarray:
        """Return the table's Taylor coefficients in ν, shape (monomials, powers, terms): the weights of the derivatives
        of each Kₖ.
        """
        return self._series(offsets.jets(self.names), offsets.basis, ())

    def _with_slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the table and its derivative in each parameter, shape (rows of values, 1 + parameters,
        powers, terms).
        """
        count = len(self.names)
        basis = monomials(count, min(count, 1))
        known = {
            key: Jet(basis, np.vstack([values[:, index], np.outer(np.eye(count)[index], np.ones(len(values)))]))
            for index, key in enumerate(self.names)
        }
        return np.ascontiguousarray(self._series(known, basis, (len(values),)).swapaxes(0, 1))

    def of_terms(self, eigenvalues: complex | np.ndarray, values: np.ndarray) -> np.ndarray:
        return polyval(np.asarray(eigenvalues)[..., None], np.moveaxis(self.at(values), -2, 0), tensor=False)

    def profile(self, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        return self.at(values)

    def profile_rounding(self, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        return self.rounding(values)

    def is_finite(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(self.at(values)).all(axis=(-2, -1))

    def local(self, eigenvalue: complex, unit: float, values: np.ndarray, degree: int = 1) -> np.ndarray:
        return self.about(eigenvalue, unit, self.at(values))

    def local_rounding(self, eigenvalue: complex, unit: float, values: np.ndarray, degree: int = 1) -> np.ndarray:
        return self.about(abs(eigenvalue), unit, self.rounding(values))

    def expanded(
        self, eigenvalue: complex, unit: float, series: Offsets, offset: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        table = self.series(series)
        sizes = np.concatenate([self.rounding(series.values)[None], np.abs(table[1:])])
        reach = abs(eigenvalue) + np.linalg.norm(offset, 2) * unit
        return self.about(eigenvalue, unit, table), reach ** np.arange(self.degree + 1) @ sizes

    def in_parameters(self, eigenvalue: complex, series: Offsets) -> np.ndarray:
        return polyval(eigenvalue, self.series(series).swapaxes(0, 1))

    def along(self, values: np.ndarray, step: float, order: int) -> Callable[[np.ndarray], np.ndarray]:
        table = self.series(Offsets(values, np.array([[step]]), monomials(1, order)))

        def by_horner(eigenvalue: np.ndarray) -> np.ndarray:
            times = multiplier(eigenvalue)
            own = table[: len(eigenvalue)]
            result = own[:, -1]
            for power in range(self.degree - 1, -1, -1):
                result = times @ result + own[:, power]
            return result

        return by_horner

    def linearised(self, centre: complex, offsets: np.ndarray, values: np.ndarray) -> Linearised:
        table = self.about(centre, 1.0, self._with_slopes(values)).swapaxes(-1, -2)
        exponents = np.arange(self.degree + 1)[:, None]
        powers = offsets[:, None] ** exponents
        return Linearised(
            table @ powers[:, None],
            table[:, 0, :, 1:] @ (exponents[1:] * powers[:, :-1]),
            self.rounding(values).swapaxes(1, 2) @ np.abs(offsets + centre)[:, None] ** exponents,
        )

    def _is_regular(self, series: Offsets) -> bool:
        return bool(np.isfinite(self.series(series)).all())
