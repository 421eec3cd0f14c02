"""Turns the blocks of a form into terms fⱼ(λ, ν) Aⱼ, and into integrals from which the symbols do not factor out."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import ufl
from ufl.core.expr import Expr
from ufl.utils.sorting import canonicalize_metadata

from branchpoint.assembly.batched import BatchedAssembler
from branchpoint.assembly.blocks import FormBlock
from branchpoint.assembly.compiling import compiled, form_errors, require_sesquilinear
from branchpoint.assembly.factorising import Factoriser
from branchpoint.assembly.layout import Layout
from branchpoint.assembly.moved_integral import MovedIntegral
from branchpoint.assembly.moving import MotionInForm, motion_in
from branchpoint.assembly.pointwise import BatchedForm, PointwiseForm, QuadratureForm
from branchpoint.assembly.quadrature import with_rules
from branchpoint.assembly.splitting import Splitter, lowered
from branchpoint.assembly.varying import VaryingIntegral
from branchpoint.problem.expression import EIGENVALUE, Expression, powers_of_eigenvalue
from branchpoint.problem.terms import Term, VaryingTerm

from dolfinx import fem, mesh

# An integral with its scalar factor. The only symbols left in it are those that move its mesh.
type Piece = tuple[ufl.Integral, Expression]


class BlockTerms:
    """The terms of one block. Making it splits the form, and `assembled` does the rest."""

    def __init__(self, block: FormBlock, splitter: Splitter) -> None:
        self._place = block.place
        self._splitter = splitter
        self._pieces: dict[MotionInForm | None, list[Piece]] = {}
        with form_errors():
            for integral in with_rules(block.form):
                motion = motion_in(integral.integrand())
                split = splitter.leaving_in(motion.names) if motion.names else splitter
                pieces = self._pieces.setdefault(motion if motion.names else None, [])
                for integrand, factor in split(integral.integrand()).items():
                    pieces.append((integral.reconstruct(integrand=integrand), factor))

    def assembled(self, layout: Layout, entity_maps: Sequence[mesh.EntityMap]) -> tuple[list[Term], list[VaryingTerm]]:
        """Collective."""
        self._layout = layout
        self._entity_maps = entity_maps
        test, trial = self._place
        self._batched = BatchedAssembler(layout.spaces[test]) if test == trial else None
        terms, varying = self._on_the_mesh(self._pieces.get(None, []))
        for motion, pieces in self._pieces.items():
            if motion:
                varying += self._on_a_moved_mesh(motion, pieces)
        if self._batched:
            self._batched.release()
        return terms, varying

    def _fields_in(self, factor: Expression) -> dict[str, Expr]:
        fields = self._splitter.fields
        return {key: fields[key] for key in sorted(factor.names & fields.keys())}

    def _varying(self, integral: ufl.Integral, fields: Mapping[str, Expr], factor: Expression) -> VaryingIntegral:
        form = QuadratureForm(self._layout, self._place, integral, [integral.integrand()], fields, self._entity_maps)
        return VaryingIntegral(self._layout.comm, form, powers_of_eigenvalue(factor))

    def _on_the_mesh(self, pieces: Sequence[Piece]) -> tuple[list[Term], list[VaryingTerm]]:
        varying: list[VaryingTerm] = []
        separable = []
        for integral, factor in pieces:
            if fields := self._fields_in(factor):
                varying.append(self._varying(integral, fields, factor))
            else:
                separable.append((integral, factor))
        terms = []
        for part, factor in _merged(separable):
            powers = powers_of_eigenvalue(factor)
            require_sesquilinear(part)
            sums = self._batched.assemble(part) if self._batched else None
            sums = sums or fem.assemble_matrix(compiled(self._layout.comm, part, self._entity_maps))
            terms.append(Term(self._layout.placed(self._place, sums), powers))
        return terms, varying

    def _on_a_moved_mesh(self, motion: MotionInForm, pieces: Sequence[Piece]) -> Iterator[VaryingTerm]:
        factoriser = Factoriser(self._splitter.formula_of)

        @functools.cache
        def deformations(is_interior: bool) -> tuple[tuple[Expression, ...], ...]:
            return tuple(_entries(factoriser, lowered(F("+") if is_interior else F)) for F in motion.deformations)

        for part, factor in _merged(pieces):
            require_sesquilinear(part)
            for integral in _by_measure(part):
                parts = factoriser.coefficients(integral.integrand())
                integrals = [integral.reconstruct(integrand=basic) for basic, _ in parts]
                coefficients = tuple(coefficient for _, coefficient in parts)
                in_factor = {key: factoriser.scalar(each) for key, each in self._fields_in(factor).items()}
                if in_factor or EIGENVALUE in motion.names:  # then λ or a material is mixed with the geometry
                    for basic, coefficient in zip(integrals, coefficients, strict=True):
                        whole = factor.substitute(in_factor) * coefficient
                        yield self._varying(basic, _named(factoriser, [whole]), whole)
                elif parts:
                    own = deformations(integral.integral_type() == "interior_facet")
                    form = self._pointwise(integrals, _named(factoriser, [*coefficients, *sum(own, ())]))
                    yield MovedIntegral(self._layout.comm, form, coefficients, powers_of_eigenvalue(factor), own)

    def _pointwise(self, integrals: Sequence[ufl.Integral], fields: Mapping[str, Expr]) -> PointwiseForm:
        batched = self._batched
        if batched and all(map(batched.suits, integrals)) and all(map(batched.can_evaluate, fields.values())):
            return BatchedForm(self._layout, self._place, batched, integrals, fields)
        integrands = [each.integrand() for each in integrals]
        return QuadratureForm(
            self._layout, self._place, integrals[0], integrands, fields, self._entity_maps, is_geometry=True
        )


def _entries(factoriser: Factoriser, matrix: Expr) -> tuple[Expression, ...]:
    rows, columns = matrix.ufl_shape
    return tuple(factoriser.scalar(matrix, (i, j)) for i in range(rows) for j in range(columns))


def _named(factoriser: Factoriser, formulas: Sequence[Expression]) -> dict[str, Expr]:
    """Return the fields that these formulas name."""
    names = frozenset().union(*(each.names for each in formulas))
    return {key: field for key, field in factoriser.fields.items() if key in names}


def _merged(pieces: Sequence[Piece]) -> list[tuple[ufl.Form, Expression]]:
    """Join the integrals of one factor. Then keep each form once, with the sum of its factors.

    A mass matrix often stands in two terms.
    """
    by_factor: dict[Expression, list[ufl.Integral]] = {}
    for integral, factor in pieces:
        by_factor.setdefault(factor, []).append(integral)
    merged: list[tuple[ufl.Form, Expression]] = []
    for factor, integrals in by_factor.items():
        part = ufl.Form(integrals)
        same = next((index for index, (other, _) in enumerate(merged) if part.equals(other)), None)
        if same is None:
            merged.append((part, factor))
        else:
            merged[same] = part, merged[same][1] + factor
    return merged


def _by_measure(form: ufl.Form) -> list[ufl.Integral]:
    """Add up the integrands that share a measure."""
    sums: dict[object, ufl.Integral] = {}
    for each in form.integrals():
        key = each.ufl_domain(), each.integral_type(), each.subdomain_id(), canonicalize_metadata(each.metadata())
        sums[key] = each.reconstruct(integrand=sums[key].integrand() + each.integrand()) if key in sums else each
    return list(sums.values())
