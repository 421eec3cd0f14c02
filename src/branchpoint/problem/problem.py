"""The one immutable object that every form and every set of matrices becomes."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, match_name
from branchpoint.parallel import Comm
from branchpoint.problem.canvas import Patch
from branchpoint.problem.constraints import Constraints
from branchpoint.problem.expression import ZERO, Expression, name, number
from branchpoint.problem.operator import Operator
from branchpoint.problem.parsing import parse_complex
from branchpoint.problem.sparse import Mat, weighted_sum
from branchpoint.problem.spectrum import Spectrum
from branchpoint.problem.weights import Weights
from branchpoint.series.jet import monomials

type Values = Mapping[str, complex]


@dataclass(frozen=True)
class Term:
    """A matrix, and the coefficients of λ⁰, λ¹, … that multiply it."""

    matrix: Mat
    powers: tuple[Expression, ...]


class VaryingTerm(Protocol):
    """An integral from which the parameters do not factor out. All methods are collective."""

    @property
    def names(self) -> frozenset[str]: ...

    @property
    def degree(self) -> int: ...

    def substitute(self, resolve: Callable[[Expression], Expression]) -> "VaryingTerm": ...

    def taylor_matrix(self, power: int, values: Values, orders: Sequence[int]) -> Mat:
        """One Taylor coefficient of the matrix that multiplies λ^power."""

    def separate(self, near: Sequence[Values], order: int) -> list[Term]:
        """New terms whose sum equals this one, with its derivatives up to `order`, at each of the values."""

    def misfit(self, near: Sequence[Values], order: int, values: Values) -> float:
        """The relative error of that sum, and of its first derivatives, at other values."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """L(λ, ν) = Σ fⱼ(λ, ν) Aⱼ, made by `from_form`, `from_matrices` or a built-in model.

    It owns its PETSc matrices: call `destroy`, or use it in a `with` block, to release them at a known time.
    """

    comm: Comm
    _terms: tuple[Term, ...]
    _defaults: Mapping[str, Expression]
    _spectrum: Spectrum = field(default_factory=Spectrum)
    _varying: tuple[VaryingTerm, ...] = ()
    _constraints: Constraints | None = None
    _patches: tuple[Patch, ...] = ()
    _timings: Mapping[str, float] = field(default_factory=dict)
    _inputs: Mapping[str, Any] = field(default_factory=dict)
    _to_functions: Callable[[np.ndarray], list[Any]] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_defaults", MappingProxyType(dict(self._defaults)))
        if self.degree < 1:
            raise InputError("The problem does not depend on the eigenvalue. Put `lam` in at least one term.")

    def __repr__(self) -> str:
        return f"<Problem of degree {self.degree}, {self.unknowns} unknowns, parameters {', '.join(self.parameters)}>"

    @property
    def unknowns(self) -> int:
        """The size of the matrices, Lagrange multipliers included."""
        return self._terms[0].matrix.getSize()[0]

    @property
    def degree(self) -> int:
        """The highest power of λ."""
        return max([len(term.powers) - 1 for term in self._terms] + [term.degree for term in self._varying])

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that a search may set free."""
        expressions = [*(entry for term in self._terms for entry in term.powers), *self._defaults.values()]
        names = frozenset(self._defaults).union(*(part.names for part in expressions))
        return tuple(sorted(names.union(*(term.names for term in self._varying))))

    def with_values(self, values: Mapping[str, Any]) -> "Problem":
        """The same problem, sharing its matrices, with other values of some parameters."""
        return replace(self, _defaults={**self._defaults, **{k: number(v) for k, v in self._read(values).items()}})

    def matrix(
        self, power: int, at: Mapping[str, Any] | None = None, derivative: Mapping[str, int] | None = None
    ) -> Mat:
        """K_power in L = Σ λᵏK_k, or its derivative of the given order in each named parameter.

        Collective. The caller owns the new PETSc matrix.
        """
        limits.whole_number("power", power, 0, self.degree)
        orders = {
            self._name(key): limits.whole_number("the order of a derivative", order, 0, limits.ORDER)
            for key, order in (derivative or {}).items()
        }
        given = self.with_values(at or {})
        values = {key: complex(given._resolver(())(name(key)).value) for key in orders}
        resolve = given._resolver(tuple(orders))
        weights = Weights(
            tuple(orders), tuple(tuple(map(resolve, term.powers[power : power + 1])) for term in self._terms)
        )
        point, exponent = np.array(list(values.values())), list(orders.values())
        weights.require_regular(point)
        basis = monomials(len(orders), sum(exponent))
        table = weights.series(point, np.eye(len(orders)), basis)[basis.index(exponent)]
        factors = list(table[0])
        matrices = [term.matrix for term in self._terms]
        assembled = [term.substitute(resolve).taylor_matrix(power, values, exponent) for term in self._varying]
        extra = assembled + ([self._constraints.saddle] if self._constraints and power == sum(exponent) == 0 else [])
        factorials = float(math.prod(map(math.factorial, exponent)))
        result = weighted_sum(self.comm, matrices + extra, factorials * np.array(factors + [1] * len(extra)))
        for matrix in assembled:
            matrix.destroy()
        return result

    def functions(self, vector: np.ndarray) -> list[Any]:
        """A whole vector, such as a point's eigenvector, as one DOLFINx function for each form. Collective."""
        if self._to_functions is None:
            raise InputError("This problem was made from matrices, so it has no functions. Use the vector itself.")
        return self._to_functions(vector)

    def destroy(self) -> None:
        """Release the matrices, for every problem that shares them. Collective."""
        for term in self._terms:
            term.matrix.destroy()
        if self._constraints:
            self._constraints.destroy()

    def __enter__(self) -> "Problem":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _name(self, key: str) -> str:
        return match_name(str(key), self.parameters, "parameter")

    def _read(self, values: Mapping[str, Any]) -> dict[str, complex]:
        if not isinstance(values, Mapping):
            raise InputError(f"Expected parameter names with values, such as {{'nu': 1+2j}}, but got {values!r}.")
        result = {self._name(key): parse_complex(value, key) for key, value in values.items()}
        if len(result) < len(values):
            raise InputError(f"One parameter is named twice among {', '.join(values)}. Keep one of the spellings.")
        return result

    def _resolver(self, free: Sequence[str]) -> Callable[[Expression], Expression]:
        """Replaces every parameter that is not free by its value, or by its formula in the free ones."""
        known = {key: name(key) for key in free}

        def resolve(expression: Expression) -> Expression:
            for key in sorted(expression.names - known.keys()):
                if key in self._defaults:
                    known[key] = resolve(self._defaults[key])
                elif key in self.parameters:
                    raise InputError(f"The parameter '{key}' has no value. Give it one, or set it free in the search.")
            return expression.substitute(known)

        return resolve

    def _bind(self, near: Sequence[Values], order: int = 0, centre: complex | None = None) -> Operator:
        """The operator in the parameters that `near` names; terms that do not separate are exact near those values."""
        if not self._terms[0].matrix:
            raise InputError("This problem was destroyed. Build it again, or search inside its `with` block.")
        free = tuple(near[0])
        resolve = self._resolver(free)
        terms = [Term(term.matrix, tuple(map(resolve, term.powers))) for term in self._terms]
        varying = [term.substitute(resolve) for term in self._varying]
        used = frozenset().union(*(e.names for term in terms for e in term.powers), *(term.names for term in varying))
        for key in free:
            if key not in used:
                raise InputError(
                    f"'{key}' has no effect here, since what depends on it is given or free itself. "
                    "Set another parameter free, or drop the value that overrides it."
                )
        separated = [part for term in varying for part in term.separate(near, order)]
        terms = [term for term in terms + separated if any(entry != ZERO for entry in term.powers)]
        weights = Weights(free, tuple(term.powers for term in terms))
        if weights.degree < 1:
            raise InputError("With these values the eigenvalue drops out of the problem. Choose other values.")
        spectrum = replace(self._spectrum.resolved(resolve), centre=centre)
        matrices = [term.matrix for term in terms]
        return Operator(self.comm, matrices, weights, spectrum, self._constraints, [t.matrix for t in separated])

    def _misfit(self, near: Sequence[Values], order: int, values: Values) -> float:
        resolve = self._resolver(tuple(near[0]))
        return max((term.substitute(resolve).misfit(near, order, values) for term in self._varying), default=0.0)


def recorded[**Inputs](kind: str) -> Callable[[Callable[Inputs, Problem]], Callable[Inputs, Problem]]:
    """Makes a model's builder note its inputs and its meshing time, for the results."""

    def decorate(build: Callable[Inputs, Problem]) -> Callable[Inputs, Problem]:
        @functools.wraps(build)
        def recording(*args: Inputs.args, **inputs: Inputs.kwargs) -> Problem:
            began = time.perf_counter()
            problem = build(*args, **inputs)
            timings = {"mesh": time.perf_counter() - began - problem._timings["assemble"], **problem._timings}
            kept = {key: value for key, value in inputs.items() if key != "comm"}
            return replace(problem, _timings=timings, _inputs={"kind": kind, **kept})

        return recording

    return decorate
