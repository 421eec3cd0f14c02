"""The Taylor series of simple modes in one parameter."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from branchpoint import limits
from branchpoint.arguments import as_list
from branchpoint.digits import show_complex
from branchpoint.errors import InputError, NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.problem.parsing import Number
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.problem.spectrum import Values
from branchpoint.results.tables import Column, ShownAsTable, as_text
from branchpoint.runtime.budget import Budget
from branchpoint.search.dimensions.meshes import on_a_mesh_for, warn_of_rough_derivatives
from branchpoint.search.eigenpairs import eigenpairs_at
from branchpoint.search.numbering import require_modes
from branchpoint.search.separation import at_eigenvalues, run_exactly
from branchpoint.search.settings import read_disc
from branchpoint.series.approximants import Taylor
from branchpoint.solvers.derivatives import mode_series
from branchpoint.solvers.factorization import Factorization
from branchpoint.solvers.options import Options, solver_settings


@dataclass(frozen=True)
class Derivatives(ShownAsTable):
    """The Taylor series of one simple eigenpair, as `derivatives` returns it.

    Attributes
    ----------
    eigenvalue
        The series of λ. Call it with ν, or read its `coefficients`.
    vectors
        Column n goes with `eigenvalue.scaled[n]`: both are coefficients of ((ν − ν₀)/step)ⁿ, with the series' own
        `step`. That keeps high orders within floating-point range. For the derivatives themselves, see
        `vector_derivatives`.

    Examples
    --------
    >>> problem = bp.from_matrices([(np.diag([1.0, 5.0]), "nu^2"), (np.eye(2), "-lam")])
    >>> (series,) = bp.derivatives(problem, {"nu": 3}, order=2)
    >>> series.eigenvalue.coefficients.real.round(9).tolist()
    [9.0, 6.0, 1.0]
    """

    eigenvalue: Taylor
    vectors: np.ndarray

    @property
    def eigenvalue_derivatives(self) -> np.ndarray:
        """Entry n is dⁿλ/dνⁿ, in the problem's units."""
        return self.eigenvalue.scaled * self._factors

    @property
    def vector_derivatives(self) -> np.ndarray:
        """Column n is dⁿx/dνⁿ, in the problem's units. The first is the eigenvector."""
        return self.vectors * self._factors

    def __str__(self) -> str:
        values = [show_complex(each, 6) for each in self.eigenvalue_derivatives]
        return as_text([Column("n", list(map(str, range(len(values))))), Column("dⁿλ/dνⁿ", values)])

    @property
    def _factors(self) -> np.ndarray:
        """n!/stepⁿ, as a running product, which overflows later than its two parts."""
        with np.errstate(over="ignore"):
            return np.cumprod(np.append(1, np.arange(1, self.vectors.shape[1]) / self.eigenvalue.step))


def derivatives(
    problem: Problem,
    at: Mapping[str, Number],
    *,
    modes: tuple[int, ...] | list[int] = (1,),
    order: int = 20,
    eigenvalues: Mapping[str, Number] | None = None,
    petsc_options: Options | None = None,
) -> list[Derivatives]:
    """Compute the Taylor series of simple eigenpairs in one parameter, by the bordered matrix. Collective.

    Each mode takes one factorisation, whatever the order (Nennig and Perrey-Debain 2020, appendix A).

    Parameters
    ----------
    problem
        The problem.
    at
        The one parameter, with the value about which the series are taken.
    modes
        The numbers of the modes, counted from 1 as `modes` lists them.
    order
        The highest power in the series.
    eigenvalues
        `{"centre": …}` gives the value of λ from which modes are numbered.
    petsc_options
        PETSc's options for this call alone.

    Returns
    -------
    list of Derivatives
        The series of each mode's eigenvalue and eigenvector, in the order of `modes`.

    Examples
    --------
    >>> problem = bp.from_matrices([(np.diag([1.0, 5.0]), "nu^2"), (np.eye(2), "-lam")])
    >>> series = bp.derivatives(problem, {"nu": 1}, modes=(1,), order=4)[0]
    >>> round(complex(series.eigenvalue(1.5)).real, 9)
    2.25
    """
    named = definition_of(problem).read(at)
    if len(named) != 1:
        raise InputError("`at` must name one parameter. For mixed derivatives use characteristic_polynomial.")
    definition_of(problem).warn_of_ranges([named])
    order = limits.whole_number("order", order, 1, limits.ORDER)
    modes = [limits.whole_number("a mode", mode, 1, limits.MODES) for mode in as_list("modes", modes)]
    highest = max(modes, default=1)
    values = np.array(list(named.values()))

    def compute(operator: Operator) -> tuple[list[Derivatives], list[Values]]:
        pairs = eigenpairs_at(operator, values, max(highest, 3) + 1)
        result = []
        with Factorization(operator) as factorization:
            found = mode_series(operator, factorization, values, pairs, modes, order, Budget())
        require_modes(modes, found.count)
        if found.multiple:
            raise NumericalError(
                f"Mode {found.multiple[0]} is not simple here. Use characteristic_polynomial for its group, or "
                "sweep for the rates of its copies."
            )
        for series in map(found.series.__getitem__, modes):
            vectors, largest = operator.whole_vectors(series.vectors, series.mixtures)
            result.append(Derivatives(series.as_taylor(values[0]), vectors / largest[0]))
        return result, at_eigenvalues(named, pairs.eigenvalues)

    with solver_settings(petsc_options), on_a_mesh_for(definition_of(problem), named) as definition:
        warn_of_rough_derivatives(definition, tuple(named), order)
        return run_exactly(definition, [named], order, read_disc(eigenvalues)[0], compute)[0]
