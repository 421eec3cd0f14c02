"""Splits a UFL integrand into Σ fⱼ(λ, ν) × integrandⱼ, where no integrandⱼ holds a symbol.

This is the symbolic step of the method. Each fⱼ is a formula, so the derivatives of the form in ν, to any order, are
those of the fⱼ times matrices that are assembled once.
"""

from collections.abc import Callable, Collection, Iterable

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from branchpoint.assembly.quadrature import expanded
from branchpoint.assembly.shapes import with_position_as_a_field
from branchpoint.assembly.symbols import Symbol
from branchpoint.errors import InputError
from branchpoint.problem.expression import EIGENVALUE, ONE, ZERO, Expression, combine, name, number

type Piece = tuple[Expr, Expression]
type Pieces = dict[Expr, Expression]

_UNIT = ufl.as_ufl(1)
_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.CoordinateDerivative)
FUNCTIONS = {
    **{getattr(classes, word.title()): word for word in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    classes.Ln: "log",
    classes.Atan: "arctan",
    classes.Asin: "arcsin",
    classes.Acos: "arccos",
}


def lowered(expression: Expr) -> Expr:
    """Expand the algebra and the derivatives, and pass restrictions down to the leaves, so that a field knows its side
    of a facet.
    """
    found = expanded(expression)
    is_restricted = any(isinstance(node, classes.Restricted) for node in unique_pre_traversal(found))
    return apply_restrictions(found) if is_restricted else found


def not_analytic(node: Expr, symbols: Collection[str], advice: str = "") -> InputError:
    """Return the error for an operation that cannot be differentiated in these symbols."""
    names = ", ".join(sorted(symbols))
    operation = type(node).__name__.lower()
    if isinstance(node, classes.BesselFunction | classes.Erf):
        return InputError(f"The form applies {operation} to {names}, which is not supported. Use elementary functions.")
    return InputError(
        f"The form is not analytic in {names}: it applies {operation} to it, which has no complex derivative. "
        f"Write the form without abs, real, imag, conj, min, max or conditions on a parameter.{advice}"
    )


def _collect(pairs: Iterable[Piece]) -> Pieces:
    pieces: Pieces = {}
    for integrand, factor in pairs:
        if not isinstance(integrand, classes.Zero):
            pieces[integrand] = pieces.get(integrand, ZERO) + factor
    return pieces


def _times(left: Pieces, right: Pieces) -> Pieces:
    return _collect((classes.Product(a, b), f * g) for a, f in left.items() for b, g in right.items())


class Splitter:
    """Maps an expression to {integrand: factor}, meaning their sum of products.

    Where a symbol shares a function or a denominator with something that varies in space, that something enters
    the factor as a named entry of `fields`.
    """

    def __init__(self) -> None:
        self.defaults: dict[str, Expression] = {}
        self.fields: dict[str, Expr] = {}
        self._symbols: dict[Expr, frozenset[str]] = {}
        self._done: dict[tuple[Expr, bool], Pieces] = {}
        self._left_in: frozenset[str] = frozenset()

    def leaving_in(self, names: frozenset[str]) -> "Splitter":
        """Return a splitter that leaves these symbols in the integrands. It adds to the same defaults and fields."""
        other = Splitter()
        other.defaults = self.defaults
        other.fields = self.fields
        other._left_in = names
        return other

    def __call__(self, expression: Expr) -> Pieces:
        pieces = self._split(lowered(expression), False)
        if isinstance(expression, classes.CoordinateDerivative) and self._fields_move(pieces):
            pieces = self._split(lowered(with_position_as_a_field(expression)), False)
            if self._fields_move(pieces):
                raise InputError(
                    "In this shape derivative a symbol shares a function with a gradient or with the cells' geometry. "
                    "Write that term as a function of the symbols times a function of position."
                )
        return pieces

    def _fields_move(self, pieces: Pieces) -> bool:
        """Tell whether any field in these factors would change with the mesh's shape."""
        fields = [self.fields[key] for factor in pieces.values() for key in factor.names & self.fields.keys()]
        nodes = (node for field in fields for node in unique_pre_traversal(field))
        return any(isinstance(node, classes.GeometricQuantity | classes.Grad) for node in nodes)

    def _symbols_in(self, node: Expr) -> frozenset[str]:
        if node not in self._symbols:
            is_split_off = isinstance(node, Symbol) and not (self._left_in and node.expression.names <= self._left_in)
            own = frozenset([node.name] if is_split_off else [])
            self._symbols[node] = own.union(*map(self._symbols_in, node.ufl_operands))
        return self._symbols[node]

    def _split(self, node: Expr, conjugated: bool) -> Pieces:
        if (node, conjugated) not in self._done:
            self._done[node, conjugated] = self._visit(node, conjugated)
        return self._done[node, conjugated]

    def _visit(self, node: Expr, conjugated: bool) -> Pieces:
        """Split one node. Conjugation is passed down to the leaves, since UFL may write inner(a, b) as conj(inner(b,
        a)).
        """

        def split(operand: Expr) -> Pieces:
            return self._split(operand, conjugated)

        def mapped(operand: Expr, rebuild: Callable[[Expr], Expr]) -> list[Piece]:
            return [(rebuild(integrand), factor) for integrand, factor in split(operand).items()]

        operands = node.ufl_operands
        if isinstance(node, classes.ScalarValue):
            # Numbers join the factor, so that changing one compiles nothing.
            return {_UNIT: number(np.conj(node.value()) if conjugated else node.value())}
        if isinstance(node, classes.Product) and any(isinstance(part, classes.ScalarValue) for part in operands):
            return _times(*map(split, operands))
        if not self._symbols_in(node):
            return _collect([(ufl.conj(node) if conjugated else node, ONE)])
        match node:
            case Symbol():
                return {_UNIT: self.formula_of(node, conjugated)}
            case classes.Conj():
                return self._split(operands[0], not conjugated)
            case classes.Variable():
                return split(operands[0])
            case classes.Sum():
                return _collect(pair for operand in operands for pair in split(operand).items())
            case classes.Product():
                return _times(*map(split, operands))
            case classes.Division():
                below = split(operands[1])
                if len(below) == 1:
                    ((divisor, scale),) = below.items()
                    return _collect((a / divisor, f / scale) for a, f in split(operands[0]).items())
                return _times(split(operands[0]), {_UNIT: ONE / self._scalar(below)})
            case classes.Power():
                base = split(operands[0])
                exponent = self._scalar(split(operands[1]))
                if set(base) != {_UNIT} and exponent.kind == "number" and exponent.value in (2, 3, 4):
                    result = base
                    for _ in range(int(exponent.value.real) - 1):
                        result = _times(result, base)
                    return result
                return {_UNIT: combine("^", self._scalar(base), exponent)}
            case classes.Restricted():
                return _collect(mapped(operands[0], lambda part: part if part == _UNIT else type(node)(part)))
            case classes.CoordinateDerivative() if self._symbols_in(operands[2]):
                raise InputError(
                    "The direction of a shape derivative must be a plain Function. Put the symbol in front of the "
                    "form, as in derivative(nu * form, x, direction)."
                )
            case _ if isinstance(node, _LINEAR):
                return _collect(mapped(operands[0], lambda part: node._ufl_expr_reconstruct_(part, *operands[1:])))
            case classes.ListTensor() | classes.Conditional() if not (
                isinstance(node, classes.Conditional) and self._symbols_in(operands[0])
            ):
                return self._one_slot_at_a_time(node, mapped)
            case _ if type(node) in FUNCTIONS:
                return {_UNIT: combine(FUNCTIONS[type(node)], self._scalar(split(operands[0])))}
        culprit = operands[0] if isinstance(node, classes.Conditional) else node
        raise not_analytic(node, self._symbols_in(culprit))

    @staticmethod
    def _one_slot_at_a_time(node: Expr, mapped: Callable[[Expr, Callable[[Expr], Expr]], list[Piece]]) -> Pieces:
        """Split a tensor or a conditional as the sum of copies in which all entries but one are zero."""
        first = int(isinstance(node, classes.Conditional))
        slots = node.ufl_operands[first:]
        zeros = [classes.Zero(part.ufl_shape, part.ufl_free_indices, part.ufl_index_dimensions) for part in slots]

        def alone_in(index: int) -> Callable[[Expr], Expr]:
            return lambda part: type(node)(*node.ufl_operands[:first], *zeros[:index], part, *zeros[index + 1 :])

        return _collect(pair for index, slot in enumerate(slots) for pair in mapped(slot, alone_in(index)))

    def formula_of(self, symbol: Symbol, conjugated: bool) -> Expression:
        """Return a symbol's formula, and record its default. A conjugated symbol is refused."""
        if conjugated:
            label = "the eigenvalue" if symbol.name == EIGENVALUE else symbol.name
            raise InputError(
                f"The form is not analytic in {label}: it is conjugated, by conj or by standing in the second slot of "
                "inner. Move it to the first slot, or in front of the inner product."
            )
        if symbol.default is not None:
            pieces = self.leaving_in(frozenset())(ufl.as_ufl(symbol.default))
            default = pieces.get(_UNIT, ZERO)
            if set(pieces) - {_UNIT} or default.names & {EIGENVALUE, symbol.name, *self.fields}:
                raise InputError(f"The value of '{symbol.name}' must be a number or a formula in other parameters.")
            if self.defaults.setdefault(symbol.name, default) != default:
                raise InputError(f"Two parameters named '{symbol.name}' have different values. Rename one.")
        return symbol.expression

    def _scalar(self, pieces: Pieces) -> Expression:
        """Write the whole sum as one factor, in which each function of position is a named field."""
        result = ZERO
        for integrand, factor in pieces.items():
            if isinstance(integrand, classes.ScalarValue):
                factor = factor * number(integrand.value())
            elif isinstance(integrand, classes.Constant):
                factor = factor * number(complex(integrand.value))
            else:
                key = next((key for key, known in self.fields.items() if known == integrand), f"@{len(self.fields)}")
                self.fields[key] = integrand
                factor = factor * name(key)
            result = result + factor
        return result
