"""The one immutable object that every form and every set of matrices becomes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from branchpoint import limits
from branchpoint.arguments import as_table
from branchpoint.digits import show_values
from branchpoint.errors import InputError, brief
from branchpoint.problem.definition import Definition
from branchpoint.problem.expression import EIGENVALUE, ZERO, Expression, from_powers, has_eigenvalue, name, power_series
from branchpoint.problem.hierarchy import MeshHierarchy, Refinement, RefinementGoal
from branchpoint.problem.parsing import Number, parse_complex
from branchpoint.problem.rows import weighted_sum
from branchpoint.problem.sparse import Mat, from_rows
from branchpoint.problem.weights import Offsets
from branchpoint.runtime.parallel import Comm

if TYPE_CHECKING:
    from dolfinx.fem import Function


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A parametric eigenproblem L(λ, ν) = Σⱼ fⱼ(λ, ν) Aⱼ, with constant matrices Aⱼ and scalar functions fⱼ.

    `from_form`, `from_matrices` and the built-in models make one. It is immutable, and owns its PETSc matrices. Call
    `destroy`, or use it in a `with` block, to release them at a known time.

    Examples
    --------
    >>> with bp.forms.lined_duct(frequency=200, height=1.0, elements=10) as duct:
    ...     duct.unknowns, duct.degree, "impedance" in duct.parameters
    (21, 1, True)
    """

    _definition: Definition
    _refinement: Refinement | None = None

    def __repr__(self) -> str:
        kind = "that is not a polynomial" if self.degree is None else f"of degree {self.degree}"
        return f"<Problem {kind}, {self.unknowns} unknowns, parameters {', '.join(self.parameters)}>"

    @property
    def comm(self) -> Comm:
        """The MPI communicator on which the matrices live."""
        return self._definition.comm

    @property
    def unknowns(self) -> int:
        """The size of the matrices, Lagrange multipliers included."""
        return self._definition.unknowns

    @property
    def degree(self) -> int | None:
        """The highest power of λ; None if L is not a polynomial in it."""
        return self._definition.degree

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that a search may set free."""
        return self._definition.parameters

    def with_values(self, values: Mapping[str, Number]) -> "Problem":
        """Return the same problem with other values of some parameters. The two share their matrices.

        For another value of a meshed model's dimension, the problem is built on a new mesh. That is collective.

        Parameters
        ----------
        values
            The new values by name, in the problem's units. They hold while a search does not set those parameters free.

        Returns
        -------
        Problem
            A problem that is destroyed together with this one, unless it has a mesh of its own.

        Examples
        --------
        >>> duct = bp.forms.lined_duct(frequency=200, height=1.0)
        >>> duct.with_values({"frequency": 400}).unknowns == duct.unknowns
        True
        """
        finer = self._refinement
        read = self._definition.read(values)
        inputs = dict(self._definition.inputs)
        if "kind" in inputs and self.comm.rank == 0:
            self._definition.spectrum.warn_of_values(read)
        if finer:
            finer = replace(finer, values={**finer.values, **read})
        if read:
            inputs["parameters"] = {**inputs.get("parameters", {}), **read}
        changed = replace(self._definition.with_values(values), inputs=inputs)
        return Problem(changed if changed.is_on_own_mesh else changed.remeshed({}), finer)

    def matrix(
        self, power: int, at: Mapping[str, Number] | None = None, derivative: Mapping[str, int] | None = None
    ) -> Mat:
        """Assemble one of K₀, K₁, K₂, … in L = Σₖ λᵏ Kₖ(ν), or one of its derivatives in the parameters. Collective.

        Parameters
        ----------
        power
            The power k of λ.
        at
            Values of the parameters by name. With a value σ for "lam", the powers are those of λ − σ. A problem that is
            no polynomial in λ needs that.
        derivative
            The order of the derivative in each named parameter, such as `{"nu": 2}`.

        Returns
        -------
        petsc4py.PETSc.Mat
            A new matrix, with the rows of any Lagrange multipliers. The caller destroys it.

        Examples
        --------
        For L = ν² I − λ I, the derivative of K₀ at ν = 3 is 6 I.

        >>> problem = bp.from_matrices([(np.eye(2), "nu^2"), (np.eye(2), "-lam")])
        >>> float(problem.matrix(0, at={"nu": 3}, derivative={"nu": 1}).getValue(0, 0).real)
        6.0
        """
        self._definition.require_alive()
        at = as_table("at", at)
        derivative = as_table("derivative", derivative)
        rest = {key: value for key, value in at.items() if key != EIGENVALUE}
        if self.degree is None and len(rest) == len(at):
            raise InputError("This problem is not a polynomial in λ. Say where to expand it, as in at={'lam': 2 + 1j}.")
        centre = parse_complex(at.get(EIGENVALUE, 0), EIGENVALUE)
        power = limits.whole_number("power", power, 0, self.degree or limits.ORDER)
        orders = {
            key: limits.whole_number("the order of a derivative", order, 0, limits.ORDER)
            for key, order in self._definition.by_parameter(derivative).items()
        }
        given = self._definition.with_values(rest)
        values = {key: complex(given.resolver(())(name(key)).value) for key in orders}
        given = given.moved(tuple(orders))
        resolve = given.resolver(tuple(orders))
        point = np.array(list(values.values()))
        exponent = list(orders.values())
        series = Offsets.of_each(point, sum(exponent))
        jets = series.jets(tuple(orders))
        index = series.basis.index(exponent)
        formulas = [resolve(from_powers(_contributing(term.powers, power, centre))) for term in given.terms]
        factors = [power_series(each, centre, power, jets, series.basis)[index] for each in formulas]
        if not np.isfinite(factors).all():
            where = show_values(values if self.degree else {EIGENVALUE: centre, **values}) or "the given values"
            raise InputError(f"The problem has a pole or a branch point at {where}. Choose other values.")
        matrices = [term.matrix.rows for term in given.terms]
        assembled = [term.substitute(resolve).taylor_matrix(centre, power, values, exponent) for term in given.varying]
        extra = [each.rows for each in assembled]
        extra += [given.constraints.saddle] if given.constraints and power == sum(exponent) == 0 else []
        factorials = float(math.prod(map(math.factorial, exponent)))
        return from_rows(self.comm, weighted_sum(matrices + extra, factorials * np.array(factors + [1] * len(extra))))

    def functions(self, vector: np.ndarray) -> "list[Function]":
        """Convert a whole vector to DOLFINx functions. Collective.

        Parameters
        ----------
        vector
            A vector with an entry for each of the problem's `unknowns`, such as an eigenvector.

        Returns
        -------
        list of dolfinx.fem.Function
            One function for each of the problem's spaces.

        Examples
        --------
        >>> duct = bp.forms.lined_duct(frequency=200, height=1.0, impedance=400)
        >>> (pressure,) = duct.functions(bp.modes(duct, count=1).vectors[:, 0])
        >>> pressure.function_space.mesh.topology.dim
        1
        """
        if self._definition.to_functions is None:
            raise InputError("This problem was made from matrices, so it has no functions. Use the vector itself.")
        if np.ndim(vector) != 1 or np.asarray(vector).dtype.kind not in "iufc":
            raise InputError(f"{brief(vector)} is not a vector. Give one, such as a point's eigenvector.")
        if len(vector) != self.unknowns:
            raise InputError(
                f"The vector has {len(vector)} entries, and this problem {self.unknowns} unknowns. With `accuracy`, "
                "vectors belong to a mesh of the search's own: use the result's `functions`."
            )
        return self._definition.to_functions(vector)

    def destroy(self) -> None:
        """Release the matrices, for every problem that shares them. Collective.

        Examples
        --------
        >>> problem = bp.from_matrices([(np.eye(2), "nu"), (np.eye(2), "-lam")])
        >>> problem.destroy()
        """
        self._definition.destroy()

    def __enter__(self) -> "Problem":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


def _contributing(powers: tuple[Expression, ...], power: int, centre: complex) -> tuple[Expression, ...]:
    """Keep the coefficients that contribute to this power of λ − centre. The others' parameters need no value."""
    if has_eigenvalue(powers):
        return powers
    return tuple(entry if k == power or k > power and centre else ZERO for k, entry in enumerate(powers))


def definition_of(problem: Problem) -> Definition:
    """The package's own way into a problem, which keeps `Problem`'s public members few."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem, but got {brief(problem)}. Build one with from_matrices, from_form or a model of "
            "branchpoint.forms; a case file goes to run_case, and a function of the level to refinable."
        )
    return problem._definition


def refinement_of(problem: Problem) -> Refinement | None:
    return problem._refinement


def with_hierarchy(definition: Definition, hierarchy: Callable[[RefinementGoal], MeshHierarchy]) -> Problem:
    return Problem(definition, Refinement(hierarchy))
