"""Scalar expressions in named parameters: the fⱼ of a problem."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError
from branchpoint.series.curve import Curve
from branchpoint.series.hankel import ScaledHankel
from branchpoint.series.jet import Jet, Monomials, coefficients_of, monomials
from branchpoint.series.mixed import mixed
from branchpoint.series.sampled import Sampled

EIGENVALUE = "lam"
# The kinds of saved steps that are no elementary functions.
CURVE = "curve"
HERMITE = "hermite"
HANKEL = "hankel"
FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "arcsin", "arccos")
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": lambda base, power: (base + 0j) ** power,
}
_NUDGE = 1e-8


type Kind = str | Curve | Sampled | ScaledHankel
type Operand = Expression | complex


def _elementary(kind: str, argument: Any) -> Any:
    # Adding zero turns −0 into +0, so that a negative real number takes the principal branch.
    return getattr(argument, kind)() if isinstance(argument, Jet) else getattr(np, kind)(argument + 0j)


def function_of(kind: Kind) -> Callable[..., Any]:
    """Return what an operation does to numbers, arrays or jets."""
    if not isinstance(kind, str):
        return kind
    return _OPERATORS.get(kind) or functools.partial(_elementary, kind)


def _apply(kind: Kind, operands: list[Any]) -> Any:
    return function_of(kind)(*operands)


def slope_size(kind: Kind, operands: list[np.ndarray], index: int, value: np.ndarray) -> np.ndarray | float:
    """Return the modulus of an operation's derivative in one of its operands."""
    if kind in ("+", "*", "/"):
        return (
            1.0 if kind == "+" else abs(operands[1 - index] if kind == "*" else (value if index else 1) / operands[1])
        )
    if kind == "sqrt":
        return abs(value / operands[0]) / 2
    if kind == "^" and not index and np.all(operands[0]):
        return abs(operands[1] * value / operands[0])
    if isinstance(kind, Sampled):  # a size is all that is needed, and a circle would cost a hundred calls
        step = _NUDGE * np.where(operands[index] == 0, 1, operands[index])
        return abs((kind.at(*operands[:index], operands[index] + step, *operands[index + 1 :]) - value) / step)
    varied = np.broadcast_to(operands[index], np.shape(value))
    jet = Jet(monomials(1, 1), np.array([varied, np.ones_like(varied)]))
    return abs(_apply(kind, [*operands[:index], jet, *operands[index + 1 :]]).coefficients[1])


class Expression:
    """An immutable tree. `kind` is "number", "name", an operator, a function's name, or an object to call."""

    __slots__ = ("_hash", "kind", "names", "operands", "value")

    def __init__(self, kind: Kind, operands: tuple["Expression", ...] = (), value: Any = None) -> None:
        self.kind = kind
        self.operands = operands
        self.value = value
        self.names: frozenset[str] = frozenset([value] if kind == "name" else []).union(*(o.names for o in operands))
        self._hash = hash((kind, operands, value))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.kind, self.operands, self.value)  # string hashes differ between processes

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Expression)
            and self._hash == other._hash
            and (self.kind, self.value, self.operands) == (other.kind, other.value, other.operands)
        )

    def __add__(self, other: "Operand") -> "Expression":
        return combine("+", self, lifted(other))

    def __mul__(self, other: "Operand") -> "Expression":
        return combine("*", self, lifted(other))

    def __truediv__(self, other: "Operand") -> "Expression":
        return combine("/", self, lifted(other))

    def __pow__(self, other: "Operand") -> "Expression":
        return combine("^", self, lifted(other))

    def __neg__(self) -> "Expression":
        return number(-1) * self

    def __sub__(self, other: "Operand") -> "Expression":
        return self + -lifted(other)

    def __rsub__(self, other: complex) -> "Expression":
        return -self + other

    def __rtruediv__(self, other: complex) -> "Expression":
        return number(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def fold(self, visit: Callable[["Expression", list[Any]], Any], seen: dict["Expression", Any] | None = None) -> Any:
        """Visit each distinct node once, operands first."""
        seen = {} if seen is None else seen
        if self not in seen:
            seen[self] = visit(self, [operand.fold(visit, seen) for operand in self.operands])
        return seen[self]

    def evaluate(self, values: Mapping[str, Any], seen: dict["Expression", Any] | None = None) -> Any:
        """Evaluate at NumPy numbers, arrays or jets. A pole gives inf or nan, which the caller must check for."""

        def visit(node: Expression, operands: list[Any]) -> Any:
            if node.operands:
                return _apply(node.kind, operands)
            return values[node.value] if node.kind == "name" else node.value

        with np.errstate(all="ignore"):
            return self.fold(visit, seen)

    def rounding(self, values: Mapping[str, np.ndarray], seen: dict["Expression", Any] | None = None) -> np.ndarray:
        """Return a running error bound, in units of machine epsilon, if each input and each operation is
        rounded once.
        """

        def visit(node: Expression, operands: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
            if not node.operands:
                value = np.asarray(values[node.value] if node.kind == "name" else node.value)
                return value, np.abs(value)
            plain = [value for value, _ in operands]
            value = _apply(node.kind, plain)
            error = np.abs(value)
            for index, (_, carried) in enumerate(operands):
                if node.operands[index].names:
                    error = error + slope_size(node.kind, plain, index, value) * carried
            return value, error

        with np.errstate(all="ignore"):
            return self.fold(visit, seen)[1]

    def substitute(self, replacements: Mapping[str, "Expression"]) -> "Expression":
        """Replace names by formulas. Nodes that do not change are kept, so that comparing them stays cheap."""
        changed = {key for key in self.names & replacements.keys() if replacements[key] != name(key)}
        seen: dict[int, Expression] = {}

        def visit(node: Expression) -> Expression:
            if node.names.isdisjoint(changed):
                return node
            if id(node) not in seen:
                is_name = node.kind == "name"
                seen[id(node)] = replacements[node.value] if is_name else combine(node.kind, *map(visit, node.operands))
            return seen[id(node)]

        return visit(self)

    def without_factors(self, factors: Collection["Expression"]) -> "Expression":
        """Replace each of these nodes by 1."""

        def visit(node: Expression, operands: list[Expression]) -> Expression:
            if node in factors:
                return ONE
            return combine(node.kind, *operands) if operands else node

        return self.fold(visit)

    def nodes(self) -> list["Expression"]:
        """Return each distinct node, operands first."""
        seen: dict[Expression, None] = {}
        self.fold(lambda *_: None, seen)
        return list(seen)

    @property
    def is_sampled(self) -> bool:
        """Whether it calls a user's function, which no file can hold."""
        return any(isinstance(node.kind, Sampled) for node in self.nodes())

    def to_steps(self) -> list[list[Any]]:
        """Flatten the tree for a file. Each step is its kind, and then its value or the numbers of earlier steps."""
        steps: list[list[Any]] = []

        def visit(node: Expression, operands: list[int]) -> int:
            own = [repr(complex(node.value))] if node.kind == "number" else operands or [node.value]
            match node.kind:
                case Curve(knots, values, None):
                    steps.append([CURVE, *own, knots, list(map(repr, values))])
                case Curve(knots, values, tuple(slopes)):
                    steps.append([HERMITE, *own, knots, list(map(repr, values)), list(map(repr, slopes))])
                case ScaledHankel(sign, order):
                    steps.append([HANKEL, *own, sign, order])
                case kind:
                    steps.append([kind, *own])
            return len(steps) - 1

        self.fold(visit)
        return steps

    @staticmethod
    def from_steps(steps: list[list[Any]]) -> "Expression":
        built: list[Expression] = []
        for kind, *rest in steps:
            if kind in ("number", "name"):
                built.append(number(complex(rest[0])) if kind == "number" else name(rest[0]))
            elif kind in (CURVE, HERMITE):
                operand, knots, *columns = rest
                curve = Curve(tuple(knots), *(tuple(map(complex, column)) for column in columns))
                built.append(Expression(curve, (built[operand],)))
            elif kind == HANKEL:
                operand, sign, order = rest
                built.append(Expression(ScaledHankel(sign, order), (built[operand],)))
            elif kind in _OPERATORS or kind in FUNCTIONS:
                built.append(Expression(kind, tuple(built[index] for index in rest)))
            else:
                raise ValueError(f"unknown operation {kind!r}")
        return built[-1]


def number(value: complex) -> Expression:
    return Expression("number", value=np.complex128(value) + 0j)


def name(text: str) -> Expression:
    return Expression("name", value=text)


def lifted(value: Operand) -> Expression:
    return value if isinstance(value, Expression) else number(value)


def sqrt(value: Expression) -> Expression:
    return combine("sqrt", value)


ZERO, ONE = number(0), number(1)


def combine(kind: Kind, *operands: Expression) -> Expression:
    """Make a node, and fold its constants, so that fixed inputs cost nothing later."""
    if all(operand.kind == "number" for operand in operands):
        with np.errstate(all="ignore"):
            return number(_apply(kind, [operand.value for operand in operands]))
    first, last = operands[0], operands[-1]
    if kind == "+" and ZERO in operands or kind == "*" and ONE in operands:
        return last if first == (ZERO if kind == "+" else ONE) else first
    if kind == "*" and ZERO in operands or kind == "/" and last.kind == "number" and np.isinf(last.value):
        return ZERO
    if kind in ("/", "^") and last == ONE:
        return first
    return Expression(kind, operands)


def _product(left: list[Expression], right: list[Expression]) -> list[Expression]:
    if len(left) + len(right) - 2 > limits.EIGENVALUE_DEGREE:
        raise InputError(f"The degree in the eigenvalue exceeds {limits.EIGENVALUE_DEGREE}. Lower it.")
    result = [ZERO] * (len(left) + len(right) - 1)
    for i, first in enumerate(left):
        for j, second in enumerate(right):
            result[i + j] = result[i + j] + first * second
    return result


class _NoPolynomialError(Exception):
    pass


def from_powers(powers: Sequence[Expression]) -> Expression:
    return sum((entry * name(EIGENVALUE) ** k if k else entry for k, entry in enumerate(powers)), ZERO)


def has_eigenvalue(powers: Sequence[Expression]) -> bool:
    """Tell whether these coefficients still hold λ, as those of a function that is not a polynomial do."""
    return any(EIGENVALUE in entry.names for entry in powers)


def powers_of_eigenvalue(expression: Expression) -> tuple[Expression, ...]:
    """Return the coefficients of λ⁰, λ¹, …. A function that is not a polynomial stands whole as the first."""

    def visit(node: Expression, operands: list[list[Expression]]) -> list[Expression]:
        if EIGENVALUE not in node.names:
            return [node]
        if node.kind == "name":
            return [ZERO, ONE]
        if node.kind == "+":
            shorter, longer = sorted(operands, key=len)
            return [term + shorter[k] if k < len(shorter) else term for k, term in enumerate(longer)]
        if node.kind == "*":
            return _product(*operands)
        last = node.operands[-1]
        if node.kind == "/" and EIGENVALUE not in last.names:
            return [term / last for term in operands[0]]
        if node.kind == "^" and last.kind == "number" and last.value == np.floor(abs(last.value)) < np.inf:
            result = [ONE]
            for _ in range(int(last.value.real)):
                result = _product(result, operands[0])
            return result
        raise _NoPolynomialError

    try:
        return tuple(expression.fold(visit))
    except _NoPolynomialError:
        return (expression,)


def power_series(expression: Expression, centre: complex, power: int, jets: Mapping[str, Any], basis: Monomials) -> Any:
    """Return the coefficient of (λ − centre)^power, as a series. `jets` hold the other names, on this basis or as
    numbers.
    """
    powers = powers_of_eigenvalue(expression)
    axes = max((np.ndim(getattr(each, "coefficients", [each])) - 1 for each in jets.values()), default=0)
    if not has_eigenvalue(powers):
        shifted = (entry * math.comb(k, power) * centre ** (k - power) for k, entry in enumerate(powers) if k >= power)
        return coefficients_of(sum(shifted, ZERO).evaluate(jets), basis, axes)
    both = mixed(basis, basis.order + power)
    known = {key: both.lifted(each) if isinstance(each, Jet) else each for key, each in jets.items()}
    variable = Jet.variable(both.basis, centre, np.eye(both.basis.exponents.shape[1])[0], axes)
    return both.table(coefficients_of(expression.evaluate({**known, EIGENVALUE: variable}), both.basis, axes))[:, power]
