"""Cell integrals of a scalar field, as products of dense matrices.

A compiled kernel loops over every pair of basis functions at every point. For large elements, BLAS does the same sums
some ten times faster, all the integrals share the geometry and the pattern, and nothing has to be compiled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal
from ufl.utils.stacks import StackDict

from branchpoint.assembly.layout import is_lagrange

from dolfinx import cpp, fem, la

# Simplices with fewer basis functions than this are too many, and too small, for a loop in Python.
_LARGE_ELEMENT = 20
_CONSTANT = (classes.Argument, classes.Constant, classes.ConstantValue, classes.MultiIndex)
# The numbers that a batch of cells holds at once, which should stay in the processor's cache.
_BATCH = 200_000


@dataclass(frozen=True)
class _Rule:
    """`basis[q, a, i]` is function i at point q, or for a > 0 its derivative; `frames[cell, q]` maps those to x."""

    basis: np.ndarray
    frames: np.ndarray
    weights: np.ndarray


def _used_pairs(is_used: np.ndarray) -> list[tuple[slice, slice]]:
    """Return which of (v, ∇v) meet which of (u, ∇u) in a coupling. A second pair is one of the transposed coupling.

    The work goes with the number of the first. So a convective term is split in two, which each test with v alone.
    """
    value, gradient, both = slice(0, 1), slice(1, None), slice(None)
    if not is_used.any():
        return []
    if is_used[1:, 1:].any():
        return [(both, both)] if is_used[0].any() or is_used[:, 0].any() else [(gradient, gradient)]
    first = value, both if is_used[0, 1:].any() else value
    return [first, (value, gradient)] if is_used[1:, 0].any() else [first]


class BatchedAssembler:
    """Assembles the cell integrals of one scalar Lagrange space, sharing their geometry and their sparsity pattern."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space = space
        self._mesh = space.mesh
        self._rules: dict[int, _Rule] = {}
        self._sums: dict[np.dtype, la.MatrixCSR] = {}

    def assemble(self, form: ufl.Form) -> la.MatrixCSR | None:
        """Return what `fem.assemble_matrix` would, or None if this assembler does not suit the form. Collective."""
        integral, *others = form.integrals()
        if others or not self.suits(integral):
            return None
        element = self._space.element.basix_element
        if element.cell_type != basix.CellType.hexahedron and element.dim < _LARGE_ELEMENT:
            return None
        return self.with_couplings(self.coupling(form)[None], None, integral.metadata()["quadrature_degree"])

    def with_couplings(self, couplings: np.ndarray, kinds: np.ndarray | None, degree: int) -> la.MatrixCSR:
        """Assemble ∫ (v, ∇v)ᴴ C (u, ∇u). At quadrature point n, C is `couplings[kinds[n]]`; with no kinds, the first.

        The next call overwrites the matrix, unless `release` comes between. Collective.
        """
        rule = self._rule(degree)
        pairs = _used_pairs(couplings.any(axis=0))
        lefts = [rule.basis[:, tests].reshape(-1, rule.basis.shape[2]).T.copy() for tests, _ in pairs]
        if couplings.dtype not in self._sums:
            self._sums[couplings.dtype] = la.matrix_csr(self._pattern, dtype=couplings.dtype)
        matrix = self._sums[couplings.dtype]
        matrix.set_value(0)
        step = max(1, _BATCH // max(sum(left.size for left in lefts), 1))
        for first in range(0, len(self._unknowns) if pairs else 0, step):
            batch = slice(first, first + step)
            frames = rule.frames[batch]
            coupling = couplings[0] if kinds is None else couplings[kinds.reshape(rule.weights.shape)[batch]]
            local = rule.weights[batch, :, None, None] * (frames @ coupling @ frames.swapaxes(2, 3))
            parts = []
            for (tests, trials), left, is_turned in zip(pairs, lefts, (False, True), strict=False):
                own = (local.swapaxes(2, 3) if is_turned else local)[:, :, tests, trials]
                part = left @ (own @ rule.basis[:, trials]).reshape(len(frames), *left.T.shape)
                parts.append(part.swapaxes(1, 2) if is_turned else part)
            for block, unknowns in zip(sum(parts[1:], parts[0]), self._unknowns[batch], strict=True):
                matrix.add(block.ravel(), unknowns, unknowns)
        return matrix

    def release(self) -> None:
        """Free the matrices in which the sums are made."""
        self._sums.clear()

    def suits(self, integral: ufl.Integral) -> bool:
        """Whether the integral is over all cells, with constant coefficients and no derivative beyond the first."""
        space = self._space
        mesh = self._mesh
        nodes = list(unique_pre_traversal(integral.integrand()))
        return (
            not space.value_shape
            and self._is_plain(space)
            and integral.ufl_domain() is mesh.ufl_domain()
            and not isinstance(integral.integrand(), classes.CoordinateDerivative)
            and mesh.geometry.dim == mesh.topology.dim
            and (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
            and set(integral.metadata()) == {"quadrature_degree"}
            and all(isinstance(node, _CONSTANT) for node in nodes if node._ufl_is_terminal_)
            and all(isinstance(n.ufl_operands[0], classes.Argument) for n in nodes if isinstance(n, classes.Grad))
        )

    def _is_plain(self, space: fem.FunctionSpace) -> bool:
        return (
            is_lagrange(space.ufl_element())
            and space.element.basix_element.polyset_type == basix.PolysetType.standard
            and space.mesh.ufl_domain() is self._mesh.ufl_domain()
        )

    def can_evaluate(self, field: ufl.core.expr.Expr) -> bool:
        """Whether the field is one entry of the gradient of a Lagrange vector on this mesh."""
        gradient = field.ufl_operands[0] if isinstance(field, classes.Indexed) else None
        function = gradient.ufl_operands[0] if isinstance(gradient, classes.Grad) else None
        return (
            isinstance(function, fem.Function)
            and len(function.ufl_shape) == 1
            and self._is_plain(function.function_space)
            and not len(function.function_space.component())
        )

    def at_points(self, fields: Sequence[ufl.core.expr.Expr], degree: int) -> np.ndarray:
        """Evaluate such fields at the quadrature points of this rank's own cells, in the shape (points, fields)."""
        frames = self._rule(degree).frames[..., 1:, 1:]
        points = basix.make_quadrature(self._mesh.basix_cell(), degree)[0]

        @cache
        def gradient_of(function: fem.Function) -> np.ndarray:
            space = function.function_space
            slopes = space.element.basix_element.tabulate(1, points)[1:, ..., 0]
            values = function.x.array if function.x.array.imag.any() else function.x.array.real
            nodal = values.reshape(-1, space.dofmap.index_map_bs)[space.dofmap.list[: len(frames)]]
            return np.einsum("aqn,cni->cqia", slopes, nodal - nodal[:, :1], optimize=True) @ frames

        columns = []
        for field in fields:
            gradient, (row, column) = field.ufl_operands
            columns.append(gradient_of(gradient.ufl_operands[0])[:, :, int(row), int(column)].ravel())
        return np.array(columns).reshape(len(fields), math.prod(frames.shape[:2])).T

    def coupling(self, form: ufl.Form) -> np.ndarray:
        """Return the matrix C for which the integrand is (v, ∇v)ᴴ C (u, ∇u), shape (1 + dimension, 1 + dimension)."""
        dimension = self._mesh.topology.dim
        integrand = expand_derivatives(form.integrals()[0].integrand())
        constants = {constant: constant.value[()] for constant in form.constants()}
        units = [
            lambda _, derivatives=(), own=own: float(derivatives == own)
            for own in [(), *((axis,) for axis in range(dimension))]
        ]
        test, trial = form.arguments()

        def value(terminals: dict) -> complex:
            return integrand.evaluate((0,) * dimension, terminals, (), StackDict())

        coupling = np.array([[value({**constants, test: a, trial: b}) for b in units] for a in units], complex)
        return coupling if coupling.imag.any() else coupling.real.copy()

    def _rule(self, degree: int) -> _Rule:
        if degree not in self._rules:
            element = self._space.element.basix_element
            geometry = self._mesh.geometry
            points, weights = basix.make_quadrature(element.cell_type, degree)
            slopes = self._mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, ..., 0]
            nodes = geometry.x[geometry.dofmaps[0][: len(self._unknowns)], : geometry.dim]
            # From the cell's first node, or a tiny cell's size would be lost in the rounding of its place.
            jacobians = np.einsum("aqn,cnx->cqxa", slopes, nodes - nodes[:, :1], optimize=True)
            frames = np.zeros((*jacobians.shape[:2], geometry.dim + 1, geometry.dim + 1))
            frames[..., 0, 0] = 1
            frames[..., 1:, 1:] = np.linalg.inv(jacobians)
            basis = np.ascontiguousarray(element.tabulate(1, points)[..., 0].swapaxes(0, 1))
            self._rules[degree] = _Rule(basis, frames, weights * np.abs(np.linalg.det(jacobians)))
        return self._rules[degree]

    @cached_property
    def _unknowns(self) -> np.ndarray:
        """The unknowns of each of this rank's own cells."""
        topology = self._mesh.topology
        return self._space.dofmap.list[: topology.index_map(topology.dim).size_local]

    @cached_property
    def _pattern(self) -> cpp.la.SparsityPattern:
        pattern = cpp.la.SparsityPattern(self._mesh.comm, [self._space.dofmap.index_map] * 2, [1, 1])
        for unknowns in self._unknowns:
            pattern.insert(unknowns, unknowns)
        pattern.finalize()
        return pattern
