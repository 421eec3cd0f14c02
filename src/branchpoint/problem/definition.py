"""What a problem consists of, as the rest of the package sees it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import compress
from typing import Any

import numpy as np

from branchpoint.digits import show_values
from branchpoint.errors import BranchpointError, InputError, brief, match_name, rekeyed, warn
from branchpoint.problem.analytic import AnalyticWeights
from branchpoint.problem.constraints import Constraints
from branchpoint.problem.expression import (
    EIGENVALUE,
    ZERO,
    Expression,
    from_powers,
    has_eigenvalue,
    name,
    number,
)
from branchpoint.problem.fields import NodalField, Span, ToFunctions
from branchpoint.problem.frequency import FrequencySlopes, frequency_among, slopes_in, slopes_of_stiffness
from branchpoint.problem.liner_layout import Liner, Perforate
from branchpoint.problem.operator import Operator
from branchpoint.problem.parsing import Number, parse_complex
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.problem.ranges import Interpolated, Range, Severity
from branchpoint.problem.shape import Lengths, Motion, Separation
from branchpoint.problem.spectrum import Spectrum, Values
from branchpoint.problem.terms import Resolver, Term, VaryingTerm, free_in, resolved_powers
from branchpoint.problem.weights import Weights
from branchpoint.runtime.parallel import Comm

_FREQUENCY_STEP = 1e-6


def weights_of(free: tuple[str, ...], rows: tuple[tuple[Expression, ...], ...]) -> Weights:
    """Return the weights in the `free` parameters, from each term's coefficients of the powers of λ."""
    if any(map(has_eigenvalue, rows)):
        return AnalyticWeights(free, tuple(map(from_powers, rows)))
    return PolynomialWeights(free, rows)


@dataclass(frozen=True)
class Shape:
    """What makes a model's dimensions parameters. Both functions are collective.

    `moving_terms` gives all of the problem's terms, on its mesh as that moves with the named dimensions. `remeshed`
    builds the model on a new mesh, which is made for other dimensions.
    """

    motion: Motion
    moving_terms: Callable[[tuple[str, ...]], tuple[VaryingTerm, ...]]
    remeshed: "Callable[[Lengths], Definition] | None" = None


@dataclass(frozen=True)
class Marks:
    """The `measures` of the regions that a form marks on its mesh, whose cells are about this share of it across."""

    cell_size: float
    measures: np.ndarray


@dataclass(frozen=True, kw_only=True)
class DuctDescription:
    """What a guide adds so that a length of it can stand between rigid ducts.

    Attributes
    ----------
    rigid
        Builds the rigid duct's modal problem, on one rank. Its unknowns are the guide's first ones.
    filled
        The same for the whole cross-section, with gas in place of every foam. It is None if there is no foam.
    facing
        The liner's impedance at normal incidence, in Pa·s/m.
    liners, perforates
        The layers on each side, and the sheets whose resistance grows in loud sound.
    mach, is_sheared, is_first_order
        The greatest Mach number, whether the flow has a profile, and whether the model is the linearised Euler
        equations.
    axis, is_reversed
        The axis of a periodic cell along which the sound runs, and whether it runs against that.
    is_round, azimuthal_order, lacks_orders
        Of a round duct. It lacks the other orders if it holds one only because none was named.
    span, airway
        The ends of a flat or round duct's pieces, on the mesh and as formulas; and those of its airway on the mesh.
    interfaces
        The places at which the airway meets a lining.
    cell_unknowns
        Gives a row of unknowns for each cell of a flat or round duct, in rising order. On one rank.
    has_own_mesh
        Whether a finite section always gets a mesh that is made for it.
    remarks
        What a loss's error does not cover, in sentences.
    """

    rigid: Callable[[], "Definition"]
    filled: Callable[[], "Definition"] | None = None
    facing: Expression | None = None
    liners: tuple[Liner, ...] = ()
    perforates: tuple[Perforate, ...] = ()
    mach: Expression = ZERO
    is_sheared: bool = False
    is_first_order: bool = False
    axis: int | None = None
    is_reversed: bool = False
    is_round: bool = False
    azimuthal_order: int = 0
    lacks_orders: bool = False
    span: Span = ()
    airway: tuple[float, float] = (0.0, 0.0)
    interfaces: tuple[Expression, ...] = ()
    cell_unknowns: Callable[[], np.ndarray] | None = None
    has_own_mesh: bool = False
    remarks: tuple[str, ...] = ()

    @property
    def depths(self) -> list[Expression]:
        return [liner.depth for liner in self.liners]

    @property
    def thicknesses(self) -> list[Expression]:
        """Those of the layers that lie on the mesh."""
        return [each.thickness for liner in self.liners if not liner.is_local for each in liner.strata]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Definition:
    """The terms of L = Σⱼ fⱼ(λ, ν) Aⱼ, with all that is known about them. A `Problem` is the public view of this.

    Attributes
    ----------
    terms, varying
        The terms whose parameters factor out of their integrals, and the integrals from which they do not.
    terms_by_form
        How many of the first `terms` came from each of its forms, in their order.
    defaults
        The value or formula of each parameter, which holds while a search does not set it free.
    spectrum
        How the modes are numbered and described.
    constraints
        The rows of the Lagrange multipliers.
    patches, to_functions, marks
        Where the unknowns lie, how a vector becomes DOLFINx functions, and which regions the form marks.
    ranges, interpolated
        Of a built-in model: where its inputs are valid, and which are read between the rows of a table.
    aliases, absent
        Other spellings of its parameters, and for names that it lacks, how to get them.
    corrections
        Factors in the defaults that earlier releases lacked. A study's digest leaves out those that equal 1.
    duct
        What a loss needs to know of a guide.
    shape, separation
        How the mesh moves with the model's dimensions, and how closely the `varying` terms are approximated.
    """

    comm: Comm
    terms: tuple[Term, ...]
    defaults: Mapping[str, Expression] = field(default_factory=dict)
    spectrum: Spectrum = field(default_factory=Spectrum)
    varying: tuple[VaryingTerm, ...] = ()
    constraints: Constraints | None = None
    patches: tuple[NodalField, ...] = ()
    terms_by_form: tuple[int, ...] = ()
    timings: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    to_functions: ToFunctions | None = None
    marks: Callable[[], Marks] | None = None
    ranges: tuple[Range, ...] = ()
    interpolated: tuple[Interpolated, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    absent: Mapping[str, str] = field(default_factory=dict)
    corrections: tuple[Expression, ...] = ()
    duct: DuctDescription | None = None
    shape: Shape | None = None
    separation: Separation = Separation()
    unknowns: int = 0  # kept, since a destroyed matrix cannot be asked

    def __post_init__(self) -> None:
        if self.degree == 0:
            raise InputError("The problem does not depend on the eigenvalue. Put `lam` in at least one term.")
        object.__setattr__(self, "unknowns", self.unknowns or self.terms[0].matrix.size)

    @property
    def degree(self) -> int | None:
        """None if it is not a polynomial in λ."""
        rows = [term.powers for term in self.terms] + [term.powers for term in self.varying]
        return None if any(map(has_eigenvalue, rows)) else max(map(len, rows)) - 1

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        expressions = [*(entry for term in self.terms for entry in term.powers), *self.defaults.values()]
        names = frozenset(self.defaults).union(*(part.names for part in expressions))
        return tuple(sorted(names.union(*(term.names for term in self.varying)) - {EIGENVALUE}))

    def require_alive(self) -> None:
        if not self.terms[0].matrix:
            raise InputError("This problem was destroyed. Build it again, or use it inside its `with` block.")

    def parameter(self, key: str) -> str:
        """The parameter that a user's word names."""
        word = str(key)
        if word.strip().casefold() not in map(str.casefold, self.parameters):
            word = self.aliases.get(word.strip().lower(), word)
            if word not in self.parameters and (remedy := self.absent.get(word.strip().lower())):
                raise InputError(f"'{key}' is not a parameter of this model. {remedy}")
        return match_name(word, self.parameters, "parameter")

    def by_parameter[Value](self, table: Mapping[str, Value] | None) -> dict[str, Value]:
        """A user's table, with each key as the name of its parameter. One that is named twice is refused."""
        return rekeyed(table or {}, self.parameter)

    def read(self, values: Mapping[str, Number]) -> dict[str, complex]:
        """A user's table of parameter values."""
        if not isinstance(values, Mapping):
            raise InputError(f"Expected parameter names with values, such as {{'nu': 1+2j}}, but got {brief(values)}.")
        return {key: parse_complex(value, key) for key, value in self.by_parameter(values).items()}

    def with_values(self, values: Mapping[str, Number]) -> "Definition":
        return replace(self, defaults={**self.defaults, **{k: number(v) for k, v in self.read(values).items()}})

    def resolver(self, free: Sequence[str]) -> Resolver:
        """Return a function that rewrites a formula in the `free` parameters alone, by the others' defaults."""
        known = {key: name(key) for key in free}

        def resolve(expression: Expression) -> Expression:
            for key in sorted(expression.names - known.keys()):
                if key in self.defaults:
                    known[key] = resolve(self.defaults[key])
                elif key in self.parameters:
                    raise InputError(f"The parameter '{key}' has no value. Give it one, or set it free in the search.")
            return expression.substitute(known)

        return resolve

    @property
    def dimensions(self) -> dict[str, float]:
        """The present value of each dimension, in m. Of a complex one, it is the real part."""
        if not self.shape:
            return {}
        values = {key: self.defaults[key] for key in self.shape.motion.dimensions}
        return {
            key: float(each.value.real) if each.kind == "number" else self.shape.motion.dimensions[key]
            for key, each in values.items()
        }

    @property
    def is_on_own_mesh(self) -> bool:
        """Whether its mesh was made for its present dimensions."""
        return not self.shape or self.dimensions == self.shape.motion.dimensions

    def moving_dimensions(self, free: Sequence[str]) -> tuple[str, ...]:
        """The dimensions that differ from the mesh's, or that vary with the `free` parameters."""
        resolve = self.resolver(free)
        on_mesh = self.shape.motion.dimensions if self.shape else {}
        return tuple(key for key, value in on_mesh.items() if resolve(name(key)) != number(value))

    def moved(self, free: Sequence[str]) -> "Definition":
        """Return the problem on its mesh as the dimensions move that. Collective, if any does."""
        if not self.shape or not (names := self.moving_dimensions(free)):
            return self
        layout = Term(self.terms[0].matrix, (ZERO,))
        return replace(self, terms=(layout,), varying=self.shape.moving_terms(names), shape=None)

    def require_fit(self, dimensions: Lengths) -> None:
        """Refuse dimensions that make no geometry."""
        own = tuple(each for each in self.ranges if each.formula.names & dimensions.keys())
        replace(self, ranges=own).check_ranges([dimensions])

    def values_at(self, dimensions: Lengths) -> dict[str, complex]:
        """Return the values of the dimensions on a mesh made for these. Each keeps its imaginary part."""
        return {key: complex(length, self.defaults[key].value.imag) for key, length in dimensions.items()}

    def remeshed(self, dimensions: Lengths) -> "Definition":
        """Return the same problem on a new mesh, made for these dimensions. The caller destroys it. Collective."""
        assert self.shape and self.shape.remeshed
        lengths = {**self.dimensions, **dimensions}
        self.require_fit(lengths)
        built = self.shape.remeshed(lengths)
        assert built.shape
        return replace(
            built,
            defaults=self.with_values(dimensions).defaults,
            inputs=self.inputs,
            shape=replace(built.shape, remeshed=self.shape.remeshed),
        )

    def _varying_in(self, free: Sequence[str]) -> list[VaryingTerm]:
        resolve = self.resolver(free)
        return [term.substitute(resolve) for term in self.moved(free).varying]

    def distortions(self, rows: Sequence[Values]) -> np.ndarray:
        """Return the largest factor by which each row of values stretches or squeezes a cell. Collective."""
        terms = self._varying_in(free_in(rows[0]))
        return np.array([max((term.distortion(row) for term in terms), default=1.0) for row in rows])

    def folds_at(self, rows: Sequence[Values]) -> list[Values]:
        """Return the rows of values that turn some cell inside out. Collective."""
        terms = self._varying_in(free_in(rows[0])) if rows else []
        return [row for row in rows if any(term.folds(row) for term in terms)]

    def span_in(self, free: Sequence[str]) -> Span:
        """The ends of a flat or round duct's pieces, in the free parameters. Empty for any other problem."""
        resolve = self.resolver(free)
        return tuple((end, resolve(place)) for end, place in (self.duct.span if self.duct else ()))

    def in_effect(self, free: Sequence[str]) -> frozenset[str]:
        """Those of these parameters on which the operator depends, when all of them are free."""
        resolve = self.resolver(free)
        names = [resolve(entry).names for term in self.terms for entry in term.powers]
        names += [resolve(name(key)).names for key in self.dimensions]
        return frozenset().union(*names, *(term.substitute(resolve).names for term in self.varying))

    def require_effect(self, free: Sequence[str]) -> None:
        if idle := sorted(set(free) - self.in_effect(free)):
            raise InputError(
                f"'{idle[0]}' has no effect here, since what depends on it is given or free itself. "
                "Leave it out, or drop the value that overrides it."
            )

    def _ranges_at(self, rows: Sequence[Values]) -> tuple[list[Range], dict[str, np.ndarray]]:
        """The ranges in the parameters that the rows name, and an array of values for each of those."""
        values = {key: np.array([row[key] for row in rows], complex) for key in rows[0]}
        resolve = self.resolver(tuple(values))
        return [each.resolved(resolve) for each in self.ranges], values

    def check_ranges(
        self, rows: Sequence[Values], refused: Severity = Severity.INVALID, *, as_search_bounds: bool = False
    ) -> list[str]:
        """Return the warnings for these rows of values. A value of the severity `refused` raises InputError."""
        ranges, values = self._ranges_at(rows)
        texts = [
            text for each in ranges for text in each.check_ranges(values, refused, as_search_bounds=as_search_bounds)
        ]
        return list(dict.fromkeys(texts))

    def warn_of_ranges(self, rows: Sequence[Values]) -> None:
        """Refuse values that make no sense, and warn on rank 0 of doubtful ones."""
        for warning in self.check_ranges(rows):
            if self.comm.rank == 0:
                warn(warning)

    def warn_of_slips(self, corners: Mapping[str, Sequence[complex]]) -> list[str]:
        """Warn on rank 0 of a start, or of two opposite corners of a box, that look like a slip. Returns the texts."""
        hints = self.spectrum.hints(corners)
        if self.comm.rank == 0:
            for hint in hints:
                warn(hint)
        return hints

    def is_physical(self, rows: Sequence[Values]) -> np.ndarray:
        """For each row of values, whether such an object could be made."""
        ranges, values = self._ranges_at(rows)
        is_left = np.zeros(len(rows), bool)
        for each in ranges:
            if each.severity >= Severity.UNPHYSICAL:
                is_left |= each.is_left(values)
        return ~is_left

    def ranges_of(self, free: Sequence[str]) -> tuple[Range, ...]:
        """Those that depend on any of these parameters."""
        resolve = self.resolver(free)
        return tuple(each for each in self.ranges if resolve(each.formula).names or resolve(each.where).names)

    def must_be_real(self, key: str) -> bool:
        """Whether it is a dimension or a property of a real object, which only a search may make complex."""
        return any(each.formula == name(key) and each.severity == Severity.INVALID for each in self.ranges)

    def bound_terms(self, near: Sequence[Values], order: int) -> tuple[list[Term], list[Term]]:
        """Return the terms in the parameters that `near` names: the problem's own, and new ones that the caller owns.

        The new ones stand for the integrals that do not separate, and are exact near these values, with their
        derivatives up to `order`. Where λ is part of such an integral, each row of values must name it too.
        """
        self.require_alive()
        free = free_in(near[0])
        resolve = self.resolver(free)
        if folded := self.folds_at(near):
            where = show_values({key: folded[0][key] for key in free_in(folded[0])}) or "the given values"
            raise InputError(f"At {where} the displacement turns cells of the mesh inside out. Keep it smaller.")
        terms = [Term(term.matrix, resolved_powers(term.powers, resolve)) for term in self.moved(free).terms]
        separated: list[Term] = []
        try:
            for term in self._varying_in(free):
                separated += term.separate(near, order, self.separation)
        except BranchpointError:
            for each in separated:
                each.matrix.destroy()
            raise
        return terms, separated

    @property
    def mesh_dimension(self) -> int:
        """The number of axes along which the mesh extends. It is 0 for a problem without Lagrange fields."""
        return max((patch.dimension for patch in self.patches), default=0)

    def bind(self, near: Sequence[Values], order: int = 0, centre: complex | None = None) -> Operator:
        """Return the operator on which the solvers work, in the parameters that `near` names. Collective.

        Its terms are those of `bound_terms`. A row of values that names no λ is taken at the target, which `centre` may
        replace.
        """
        free = free_in(near[0])
        self.check_ranges([dict.fromkeys(free, np.nan)])
        self.require_effect(free)
        spectrum = self._spectrum_in(free, centre)
        terms, separated = self.bound_terms(self._with_eigenvalues(near, spectrum), order)
        is_kept = [any(entry != ZERO for entry in term.powers) for term in terms + separated]
        terms = list(compress(terms + separated, is_kept))
        weights = weights_of(free, tuple(term.powers for term in terms))
        if isinstance(weights, PolynomialWeights) and weights.degree < 1:
            raise InputError("With these values the eigenvalue drops out of the problem. Choose other values.")
        matrices = [term.matrix for term in terms]
        operator = Operator(self.comm, matrices, weights, spectrum, self.constraints, [t.matrix for t in separated])
        operator.mesh_dimension = self.mesh_dimension
        operator.frequency_slopes = self.moved(free)._frequency_slopes(weights, separated, is_kept)
        return operator

    def _spectrum_in(self, free: Sequence[str], centre: complex | None) -> Spectrum:
        """A call's `centre` takes the place of the guide's own."""
        spectrum = self.spectrum.resolved(self.resolver(free))
        return spectrum if centre is None else replace(spectrum, centre=centre)

    def _frequency_slopes(
        self, weights: Weights, separated: Sequence[Term], is_kept: Sequence[bool]
    ) -> FrequencySlopes | None:
        """Return the function that gives ∂fⱼ/∂k, for group velocities. None unless the problem is a guide."""
        free_wavenumber = self.spectrum.free_wavenumber
        if free_wavenumber is None:
            return None
        frequency = frequency_among(free_wavenumber.names & set(self.parameters))
        free = weights.names
        names = tuple(dict.fromkeys([*free, frequency or ""]))

        @cache
        def in_frequency() -> tuple[Weights, Expression] | None:
            """Terms that do not separate were made for one frequency."""
            resolve = self.resolver(names)
            if frequency is None or frequency not in self.in_effect(names):
                return None
            if frequency not in free and any(frequency in term.substitute(resolve).names for term in self.varying):
                return None
            rows = [resolved_powers(term.powers, resolve) for term in self.terms] + [each.powers for each in separated]
            return weights_of(names, tuple(compress(rows, is_kept))), resolve(free_wavenumber)

        def slopes(eigenvalues: np.ndarray, values: np.ndarray) -> np.ndarray:
            if frequency is None or (found := in_frequency()) is None:
                return slopes_of_stiffness(weights, eigenvalues, values)
            extended, wavenumber = found
            here = weights.named(values)
            here[frequency] = complex(self.resolver(free)(name(frequency)).evaluate(here))
            higher = {**here, frequency: here[frequency] * (1 + _FREQUENCY_STEP)}
            rise = (wavenumber.evaluate(higher) - wavenumber.evaluate(here)) / (here[frequency] * _FREQUENCY_STEP or 1)
            return slopes_in(extended, frequency, eigenvalues, np.array(list(here.values()))) / (rise or np.inf)

        return slopes

    def _with_eigenvalues(self, near: Sequence[Values], spectrum: Spectrum) -> Sequence[Values]:
        return [{EIGENVALUE: spectrum.target(row), **row} for row in near] if self.varies_with_eigenvalue else near

    @property
    def varies_with_eigenvalue(self) -> bool:
        """Whether λ is inside a function of position."""
        return any(has_eigenvalue(term.powers) for term in self.varying)

    def misfits(self, near: Sequence[Values], order: int, centre: complex | None, rows: Sequence[Values]) -> np.ndarray:
        """Return the errors, at other rows of values, of the operator that `bind` gives. Up to 1 is tolerable."""
        free = free_in(near[0])
        if not rows or not self.separation.is_checked or not (terms := self._varying_in(free)):
            return np.zeros(len(rows))
        near = self._with_eigenvalues(near, self._spectrum_in(free, centre))
        return np.max([term.misfits(near, order, rows, self.separation) for term in terms], axis=0)

    def destroy(self) -> None:
        for term in self.terms:
            term.matrix.destroy()
