"""The two kinds of term in L: a constant matrix times a scalar, and an integral that does not separate so."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from branchpoint.problem.expression import EIGENVALUE, Expression, from_powers, has_eigenvalue, powers_of_eigenvalue
from branchpoint.problem.rows import RowMatrix
from branchpoint.problem.shape import Separation
from branchpoint.problem.spectrum import Values

type Resolver = Callable[[Expression], Expression]


@dataclass(frozen=True)
class Term:
    """One term fⱼ Aⱼ: a matrix, and the coefficients of λ⁰, λ¹, … in fⱼ, as formulas in the parameters.

    An fⱼ that is not a polynomial in λ stands whole in the first coefficient.
    """

    matrix: RowMatrix
    powers: tuple[Expression, ...]


def free_in(values: Values) -> tuple[str, ...]:
    """The names of the parameters that a row of values sets free."""
    return tuple(key for key in values if key != EIGENVALUE)


def resolved_powers(powers: tuple[Expression, ...], resolve: Resolver) -> tuple[Expression, ...]:
    """Substitute values in a term's coefficients. That can make a polynomial of what was none."""
    resolved = tuple(map(resolve, powers))
    return powers_of_eigenvalue(from_powers(resolved)) if has_eigenvalue(powers) else resolved


class VaryingTerm(Protocol):
    """An integral from which the parameters do not factor out. All methods are collective."""

    @property
    def names(self) -> frozenset[str]: ...

    @property
    def powers(self) -> tuple[Expression, ...]: ...

    def substitute(self, resolve: Resolver) -> "VaryingTerm": ...

    def taylor_matrix(self, centre: complex, power: int, values: Values, orders: Sequence[int]) -> RowMatrix:
        """One Taylor coefficient of the matrix that multiplies (λ − centre)^power."""

    def separate(self, near: Sequence[Values], order: int, separation: Separation) -> list[Term]:
        """New terms whose sum equals this one, with its derivatives up to `order`, at each of the values."""

    def misfits(self, near: Sequence[Values], order: int, rows: Sequence[Values], separation: Separation) -> np.ndarray:
        """The errors of that sum at other values, in units of the separation's tolerance."""

    def folds(self, values: Values) -> bool:
        """Whether these values turn some cell of a moved mesh inside out."""

    def distortion(self, values: Values) -> float:
        """The largest factor by which these values stretch or squeeze a cell of a moved mesh."""
