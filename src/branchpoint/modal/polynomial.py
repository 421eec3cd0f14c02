"""The partial characteristic polynomial of a group of modes, as a series in several parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from branchpoint import limits
from branchpoint.budget import Budget
from branchpoint.errors import InputError, NumericalError, match_name
from branchpoint.parallel import on_root
from branchpoint.problem.parsing import Number
from branchpoint.problem.problem import Problem, definition_of
from branchpoint.reduced.expansion import Expansion, expand, natural_step
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.pairs import LostPairError, correct
from branchpoint.reduced.subspace import subspace_near
from branchpoint.reduced.training import Demand, train
from branchpoint.search.numbering import Numbering, require_modes, train_modes
from branchpoint.search.settings import read_disc
from branchpoint.series.characteristic import characteristic, discriminant, polynomial_roots
from branchpoint.series.jet import monomials
from branchpoint.series.puiseux import recentre
from branchpoint.solvers.balance import parameter_scales
from branchpoint.solvers.options import Options, solver_settings

_SERIES_ERROR = 1e-9


@dataclass(frozen=True)
class CharacteristicPolynomial:
    """Q(λ, ν) = ∏ (λ − λᵢ(ν)) over a group of modes. It stays analytic where they merge with each other.

    Methods take a mapping of parameter names to numbers or arrays; a name left out stays at `centre`.
    """

    centre: Mapping[str, complex]
    order: int
    _steps: np.ndarray
    _mean: complex
    _series: np.ndarray  # row k: the coefficient of (λ − _mean)^(m−k)

    def _centred(self, values: Mapping[str, ArrayLike], order: int) -> np.ndarray:
        given = {**self.centre, **{match_name(key, self.centre, "parameter"): array for key, array in values.items()}}
        offsets = np.broadcast_arrays(*(np.asarray(given[key]) - centre for key, centre in self.centre.items()))
        basis = monomials(len(self.centre), order)
        return basis.evaluate(self._series.T[: len(basis)], np.stack(offsets, axis=-1) / self._steps)

    def __call__(self, eigenvalue: ArrayLike, values: Mapping[str, ArrayLike]) -> np.ndarray:
        coefficients = np.moveaxis(self._centred(values, self.order), -1, 0)[::-1]
        return np.polynomial.polynomial.polyval(np.asarray(eigenvalue) - self._mean, coefficients, tensor=False)

    def eigenvalues(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """The group's eigenvalues, along the first axis, in no particular order."""
        return self._mean + np.moveaxis(polynomial_roots(self._centred(values, self.order)), -1, 0)

    def discriminant(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """∏ (λᵢ − λⱼ)², which vanishes where two of the group meet."""
        return discriminant(polynomial_roots(self._centred(values, self.order)))

    def error(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """How far the eigenvalues move when the last one or two orders are dropped."""
        best, *lower = (polynomial_roots(self._centred(values, max(0, self.order - k))) for k in range(3))
        return np.max(
            [np.abs(best[..., :, None] - each[..., None, :]).min(axis=-1).max(axis=-1) for each in lower], axis=0
        )

    def coefficient(self, power: int, derivative: Mapping[str, int] | None = None) -> complex:
        """The Taylor coefficient of λ^power ∏ (ν − centre)^order, for the orders in `derivative`."""
        size = len(self._series) - 1
        orders = {match_name(key, self.centre, "parameter"): order for key, order in (derivative or {}).items()}
        exponent = np.array([limits.whole_number(key, orders.get(key, 0), 0, self.order) for key in self.centre])
        limits.whole_number("the total order", int(exponent.sum()), 0, self.order)
        column = self._series[::-1, monomials(len(self.centre), self.order).index(exponent)]
        return complex(
            recentre(column, -self._mean)[limits.whole_number("power", power, 0, size)] / np.prod(self._steps**exponent)
        )


def characteristic_polynomial(
    problem: Problem,
    at: Mapping[str, Number],
    *,
    modes: Sequence[int],
    order: int = 8,
    eigenvalues: Mapping[str, Number] | None = None,
    petsc_options: Options | None = None,
) -> CharacteristicPolynomial:
    """The polynomial of the numbered modes, to total `order` in the parameters of `at`, with one factorisation.

    For one mode it holds that eigenvalue's mixed derivatives. Collective.
    """
    named = definition_of(problem).read(at)
    numbers = sorted({limits.whole_number("a mode", mode, 1, limits.MODES) for mode in modes})
    limits.whole_number("order", order, 1, limits.ORDER)
    if not named or not numbers or math.comb(order + 2 * len(named), order) > limits.SERIES_PRODUCTS:
        raise InputError("Name at least one parameter and one mode, and with many parameters keep the order low.")
    values, count = np.array(list(named.values())), max(numbers[-1], 3)
    with (
        solver_settings(petsc_options),
        definition_of(problem).bind([named], order, read_disc(eigenvalues)[0]) as operator,
    ):

        def expanded(model: SmallModel) -> tuple[Numbering, Expansion, np.ndarray]:
            numbering = Numbering.at(operator, model, values, count)
            require_modes(numbers, len(numbering.modes))
            start = correct(model, numbering.pair(numbering.modes[np.array(numbers) - 1].tolist()), values)
            scales = parameter_scales(operator, values, numbering.target)
            steps = scales * [min(natural_step(model, start, row), 1e3) for row in np.diag(scales)]
            return numbering, expand(model, start, np.diag(steps), order), steps

        def inspect(model: SmallModel) -> tuple[None, list[Demand]]:
            numbering, expansion, _ = expanded(model)
            return None, numbering.series_demands(expansion, _SERIES_ERROR)

        def polynomial() -> CharacteristicPolynomial:
            _, expansion, steps = expanded(subspace.model)
            mean, matrix = expansion.pair.mean, expansion.matrix.copy()
            matrix[0] -= mean * np.eye(len(numbers))
            return CharacteristicPolynomial(named, order, steps, mean, characteristic(expansion.basis, matrix))

        target, needed = operator.spectrum.target(named), operator.spectrum.needed(count)
        with subspace_near(operator, values, target, needed, Budget()) as subspace:
            try:
                train_modes(subspace, values, count, numbers, 1)
                if not train(subspace, inspect)[1]:
                    raise LostPairError("its series did not converge")
                return on_root(problem.comm, polynomial)
            except LostPairError as error:
                raise NumericalError(
                    f"No polynomial for modes {numbers}: {error}. "
                    "If one of them equals a mode outside the group, add that mode."
                ) from None
