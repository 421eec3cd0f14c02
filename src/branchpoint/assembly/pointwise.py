"""Integrals whose coefficients are given by their values at the quadrature points."""

from collections.abc import Mapping, Sequence

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from branchpoint.assembly.batched import BatchedAssembler
from branchpoint.assembly.compiling import compiled, require_sesquilinear
from branchpoint.assembly.layout import Layout
from branchpoint.assembly.quadrature import rule_of
from branchpoint.errors import InputError
from branchpoint.problem.rows import RowMatrix

from dolfinx import fem, la, mesh

_DIGITS_OF_FIELDS = 14
# On a tiny cell, the gradient of a displacement keeps only about this share of the largest entry of its tensor.
_NOISE_OF_GRADIENTS = 2.0**-40


class PointwiseForm:
    """∫ Σₘ cₘ Bₘ(u, v), for values of the cₘ that are given at the quadrature points.

    `fields` holds the functions of position on which the cₘ depend. Points at which they all agree count as one, so a
    map of a few materials has a few points, whatever the mesh. `size` is their number on this rank.
    """

    def __init__(self, fields: Mapping[str, Expr], table: np.ndarray, *, is_geometry: bool) -> None:
        """`table` has the shape (points, fields). Fields that are geometry are cleared of rounding."""
        if is_geometry:
            keys = np.round(table / _noise_of(list(fields.values()), table))
            table = np.where(keys == 0, 0, table)
        else:
            mantissas, exponents = np.frexp(np.ascontiguousarray(table).view(float))
            keys = np.ldexp(np.round(mantissas, _DIGITS_OF_FIELDS), exponents)
        distinct, self._copies = _distinct_rows(keys)
        self.fields = dict(zip(fields, np.ascontiguousarray(table[distinct].T), strict=True))
        self.size = len(distinct)

    def assemble(self, values: np.ndarray) -> RowMatrix:
        """Assemble the matrix for these values, of shape (coefficients, distinct points). Collective."""
        raise NotImplementedError


def _noise_of(fields: Sequence[Expr], table: np.ndarray) -> np.ndarray:
    """Return for each field a size below which it is rounding, from the largest entry of the same tensor."""
    tensors = [each.ufl_operands[0] if isinstance(each, classes.Indexed) else each for each in fields]
    sizes = np.abs(table).max(axis=0, initial=0)
    shared = [sizes[[other == own for other in tensors]].max() or 1 for own in tensors]
    return _NOISE_OF_GRADIENTS * np.array(shared)


def _distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of one copy of each distinct row, and for each row the number of its kind."""
    kinds = np.zeros(len(keys), int)
    for column in keys.T:  # several times faster than sorting whole rows
        values, own = np.unique(column, return_inverse=True)
        kinds = np.unique(kinds * len(values) + own, return_inverse=True)[1] if len(values) > 1 else kinds
    return np.unique(kinds, return_index=True)[1], kinds


class QuadratureForm(PointwiseForm):
    """Any such integral, in the block at `place`, by one compiled form. The Bₘ are the `integrands`."""

    def __init__(
        self,
        layout: Layout,
        place: tuple[int, int],
        integral: ufl.Integral,
        integrands: Sequence[Expr],
        fields: Mapping[str, Expr],
        entity_maps: Sequence[mesh.EntityMap],
        *,
        is_geometry: bool = False,
    ) -> None:
        self._layout = layout
        self._place = place
        is_interior = integral.integral_type() == "interior_facet"
        carrier, maps = _carrier(integral, layout)

        def space_of(shape: tuple[int, ...]) -> fem.FunctionSpace:
            if not carrier.topology.dim:
                point = basix.ufl.element("Lagrange", "point", 0, discontinuous=True)
                return fem.functionspace(carrier, basix.ufl.blocked_element(point, shape) if shape else point)
            points, weights = rule_of(integral, carrier.basix_cell())
            element = basix.ufl.quadrature_element(carrier.basix_cell(), shape, points=points, weights=weights)
            return fem.functionspace(carrier, element)

        def compiled_sum(factors: Sequence[Expr], parts: Sequence[Expr]) -> fem.Form:
            sides = [factor("+") for factor in factors] if is_interior else factors
            form = ufl.Form([integral.reconstruct(integrand=each) for each in map(_times, sides, parts)])
            return compiled(layout.comm, form, [*entity_maps, *maps])

        require_sesquilinear(ufl.Form([integral.reconstruct(integrand=each) for each in integrands]))
        scalars = space_of(())
        self._coefficients = [fem.Function(scalars) for _ in integrands]
        self._form = compiled_sum(self._coefficients, integrands)

        # The integrals of 1 and of each field against the points' own functions give the weights and the values.
        parts = [ufl.as_ufl(1.0), *(fields.values() or [ufl.as_ufl(1.0)])]
        tests = ufl.TestFunction(space_of((len(parts),)))
        vector = fem.assemble_vector(compiled_sum([ufl.conj(test) for test in tests], parts))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        weighted = vector.array.reshape(-1, len(parts))
        self._active = weighted[:, 0] != 0
        table = weighted[self._active, 1 : 1 + len(fields)] / weighted[self._active, :1]
        super().__init__(fields, table, is_geometry=is_geometry)

    def assemble(self, values: np.ndarray) -> RowMatrix:
        for coefficient, own in zip(self._coefficients, values, strict=True):
            coefficient.x.array[self._active] = own[self._copies]
        return self._layout.placed(self._place, fem.assemble_matrix(self._form))


class BatchedForm(PointwiseForm):
    """Such an integral over all the cells of a scalar Lagrange space, by dense products and with no compilation."""

    def __init__(
        self,
        layout: Layout,
        place: tuple[int, int],
        assembler: BatchedAssembler,
        integrals: Sequence[ufl.Integral],
        fields: Mapping[str, Expr],
    ) -> None:
        self._layout = layout
        self._place = place
        self._assembler = assembler
        self._degree = integrals[0].metadata()["quadrature_degree"]
        require_sesquilinear(ufl.Form(list(integrals)))
        self._couplings = np.array([assembler.coupling(ufl.Form([each])) for each in integrals])
        super().__init__(fields, assembler.at_points(list(fields.values()), self._degree), is_geometry=True)

    def assemble(self, values: np.ndarray) -> RowMatrix:
        couplings = np.tensordot(values.T, self._couplings, 1)
        matrix = self._layout.placed(self._place, self._assembler.with_couplings(couplings, self._copies, self._degree))
        self._assembler.release()
        return matrix


def _times(factor: Expr, integrand: Expr) -> Expr:
    """Multiply an integrand by a factor. A shape derivative must stay outermost."""
    if isinstance(integrand, classes.CoordinateDerivative):
        return classes.CoordinateDerivative(_times(factor, integrand.ufl_operands[0]), *integrand.ufl_operands[1:])
    return factor * integrand


def _carrier(integral: ufl.Integral, layout: Layout) -> tuple[mesh.Mesh, list[mesh.EntityMap]]:
    """Return the mesh of the cells or facets that are integrated over, with its map into the integral's own mesh."""
    own = integral.ufl_domain()
    kind = integral.integral_type()
    domain = next((each.mesh for each in layout.spaces if each.mesh.ufl_domain() is own), None)
    domain = domain or mesh.Mesh(own.ufl_cargo(), own)
    if kind == "cell":
        return domain, []
    topology = domain.topology
    dimension = domain.topology.dim - 1
    if not kind.endswith("facet") or len(topology.entity_types[dimension]) > 1:
        raise InputError(
            "On vertices, ridges and the facets of prisms, a symbol must factor out of the integrand. Write that term "
            "as a function of the symbols times a function of position."
        )
    topology.create_connectivity(dimension, dimension + 1)
    if kind == "exterior_facet":
        facets = mesh.exterior_facet_indices(topology)
    else:
        facets = np.arange(topology.index_map(dimension).size_local + topology.index_map(dimension).num_ghosts)
    surface, to_parent, *_ = mesh.create_submesh(domain, dimension, facets.astype(np.int32))
    return surface, [to_parent]
