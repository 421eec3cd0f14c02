"""The rule with which DOLFINx would integrate each part of a form. The pieces that it is split into must keep it."""

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.utils.sorting import canonicalize_metadata

_DEGREE, _RULE = "quadrature_degree", "quadrature_rule"
_POINTS, _WEIGHTS = "quadrature_points", "quadrature_weights"
# It holds no state, and takes longer to make than to apply.
_LOWERING = LowerCompoundAlgebra()


def expanded(expression: Expr) -> Expr:
    """Write the algebra in indices, and carry out the derivatives."""
    return apply_derivatives(map_integrand_dags(_LOWERING, expression))


def with_rules(form: ufl.Form, added_degree: int = 0) -> list[ufl.Integral]:
    """Return the form's integrals, each with its quadrature rule made explicit.

    UFL adds up the integrals that share a measure, and the degree or a quadrature element of that sum decides the rule.
    A degree that is estimated, and not given, is raised by `added_degree`.
    """
    groups: dict[object, list[ufl.Integral]] = {}
    for integral in form.integrals():
        ids = integral.subdomain_id()
        metadata = canonicalize_metadata(integral.metadata())
        is_shape_derivative = isinstance(integral.integrand(), ufl.classes.CoordinateDerivative)
        direction = integral.integrand().ufl_operands[2] if is_shape_derivative else None
        for number in ids if isinstance(ids, tuple) else [ids]:
            key = integral.ufl_domain(), integral.integral_type(), number, metadata, direction
            groups.setdefault(key, []).append(integral.reconstruct(subdomain_id=number))
    ruled = []
    for group in groups.values():
        metadata = {**group[0].metadata(), **_decided(ufl.Form(group), added_degree)}
        ruled += [integral.reconstruct(metadata=metadata) for integral in group]
    return ruled


def _decided(group: ufl.Form, added_degree: int) -> dict[str, object]:
    for element in extract_elements(group):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            return {_RULE: "custom", _POINTS: points, _WEIGHTS: weights}
    if (first := group.integrals()[0]).metadata().get(_DEGREE, -1) >= 0:
        return {}
    integrands = [expanded(each.integrand()) for each in group.integrals()]
    # A mesh that is not affine adds the degree of its Jacobian.
    scaling = compute_integrand_scaling_factor(first)[1]
    return {_DEGREE: int(max(map(estimate_total_polynomial_degree, integrands)) + scaling + added_degree)}


def rule_of(integral: ufl.Integral, cell: basix.CellType) -> tuple[np.ndarray, np.ndarray]:
    """Return the quadrature points and weights, on the cell or the facet that is integrated over."""
    metadata = integral.metadata()
    if (scheme := metadata.get(_RULE, "default")) == "custom":
        return np.asarray(metadata[_POINTS]), np.asarray(metadata[_WEIGHTS])
    if scheme == "vertex":
        points = basix.cell.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    polyset = basix.PolysetType.standard
    for argument in ufl.algorithms.extract_arguments(integral.integrand()):
        polyset = basix.polyset_superset(cell, polyset, argument.ufl_element().polyset_type)
    return basix.make_quadrature(cell, metadata[_DEGREE], basix.quadrature.string_to_type(scheme), polyset)
