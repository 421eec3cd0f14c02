"""The partial characteristic polynomial of a group of modes, as a series in several parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from branchpoint import limits
from branchpoint.errors import InputError, NumericalError, match_name
from branchpoint.parallel import on_root
from branchpoint.problem.problem import Problem
from branchpoint.reduced.expansion import Expansion, LostPairError, correct, expand, natural_step
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.subspace import Subspace
from branchpoint.reduced.training import Demand, train
from branchpoint.search.settings import read_disc
from branchpoint.search.survey import Survey, parameter_scales, trained_at
from branchpoint.search.taylor import require_modes
from branchpoint.series.characteristic import characteristic, discriminant, polynomial_roots
from branchpoint.series.jet import monomials
from branchpoint.series.puiseux import recentre
from branchpoint.solvers.options import solver_settings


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

    def _centred(self, values: Mapping[str, Any], order: int) -> np.ndarray:
        given = {**self.centre, **{match_name(key, self.centre, "parameter"): array for key, array in values.items()}}
        offsets = np.broadcast_arrays(*(np.asarray(given[key]) - centre for key, centre in self.centre.items()))
        basis = monomials(len(self.centre), order)
        return basis.evaluate(self._series.T[: len(basis)], np.stack(offsets, axis=-1) / self._steps)

    def __call__(self, eigenvalue: Any, values: Mapping[str, Any]) -> np.ndarray:
        coefficients = np.moveaxis(self._centred(values, self.order), -1, 0)[::-1]
        return np.polynomial.polynomial.polyval(np.asarray(eigenvalue) - self._mean, coefficients, tensor=False)

    def eigenvalues(self, values: Mapping[str, Any]) -> np.ndarray:
        """The group's eigenvalues, along the first axis, in no particular order."""
        return self._mean + np.moveaxis(polynomial_roots(self._centred(values, self.order)), -1, 0)

    def discriminant(self, values: Mapping[str, Any]) -> np.ndarray:
        """∏ (λᵢ − λⱼ)², which vanishes where two of the group meet."""
        return discriminant(polynomial_roots(self._centred(values, self.order)))

    def error(self, values: Mapping[str, Any]) -> np.ndarray:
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
    at: Mapping[str, Any],
    *,
    modes: Sequence[int],
    order: int = 8,
    eigenvalues: Mapping[str, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> CharacteristicPolynomial:
    """The polynomial of the numbered modes, to total `order` in the parameters of `at`, with one factorisation.

    For one mode it holds that eigenvalue's mixed derivatives. Collective.
    """
    named = problem._read(at)
    numbers = sorted({limits.whole_number("a mode", mode, 1, limits.MODES) for mode in modes})
    limits.whole_number("order", order, 1, limits.ORDER)
    if not named or not numbers or math.comb(order + 2 * len(named), order) > limits.SERIES_PRODUCTS:
        raise InputError("Name at least one parameter and one mode, and with many parameters keep the order low.")
    values, count = np.array(list(named.values())), max(numbers[-1], 3)
    with (
        solver_settings(petsc_options),
        problem._bind([named], order, read_disc(eigenvalues)[0]) as operator,
    ):

        def expanded(model: SmallModel) -> tuple[Survey, Expansion, np.ndarray]:
            survey = Survey.of(operator, model, values, count)
            require_modes(numbers, len(survey.modes))
            linear = correct(model, survey.decomposition.pair(survey.modes[np.array(numbers) - 1]), values)
            scales = parameter_scales(values)
            steps = scales * [min(natural_step(model, linear, values, row), 1e3) for row in np.diag(scales)]
            return survey, expand(model, linear, values, np.diag(steps), order), steps

        def inspect(model: SmallModel) -> tuple[None, list[Demand]]:
            survey, expansion, _ = expanded(model)
            return None, survey.series_demands(expansion, 1e-9)

        def polynomial() -> CharacteristicPolynomial:
            _, expansion, steps = expanded(subspace.model)
            mean, matrix = expansion.linear.pair.mean, expansion.matrix.copy()
            matrix[0] -= mean * np.eye(len(numbers))
            return CharacteristicPolynomial(named, order, steps, mean, characteristic(expansion.basis, matrix))

        with Subspace(operator, values, operator.spectrum.target(named), operator.spectrum.needed(count)) as subspace:
            try:
                trained_at(subspace, values, count, numbers, 1)
                if not train(subspace, inspect)[1]:
                    raise LostPairError("its series did not converge")
                return on_root(problem.comm, polynomial)
            except LostPairError as error:
                raise NumericalError(
                    f"No polynomial for modes {numbers}: {error}. "
                    "If one of them equals a mode outside the group, add that mode."
                ) from None
