"""The basis of the small model, grown by block solves with one factorisation."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from branchpoint.parallel import on_root, total
from branchpoint.problem.operator import Operator
from branchpoint.reduced.basis import Basis
from branchpoint.reduced.model import SmallModel, natural_spread
from branchpoint.solvers.factorization import Factorization

# Up to this size the basis is the whole space, and the small model is exact.
_WHOLE_SPACE = 32
_BLOCK_WIDTH = 8
_SKETCH_ROWS = 10
_LARGEST_BASIS = 400
_URGENT = 30


class Subspace(Basis):
    """A basis with the factorisation that feeds it. All methods are collective."""

    def __init__(
        self,
        operator: Operator,
        values: np.ndarray,
        target: complex,
        count: int,
        reach: float = np.inf,
        most_factorizations: int | None = None,
    ) -> None:
        """Starts from rough versions of the `count` modes nearest the target."""
        operator.weights.require_regular(values)
        super().__init__(operator, _SKETCH_ROWS)
        self._most_factorizations = most_factorizations or np.inf
        self._factorization = Factorization(operator)
        self._spread = 1.0
        self._probes: np.ndarray | None = None
        try:
            self._factor(target, values, reach, lean=True)
            self.append(operator.all_fields() if self.would_be_whole(operator) else self._smooth(count))
            matrices = self.model.combined(operator.weights.at(values))
            self._spread = (
                reach if np.isfinite(reach) else on_root(self.comm, lambda: natural_spread(matrices, target, count))
            )
        except BaseException as error:
            self.__exit__(None, error, None)
            raise

    @staticmethod
    def would_be_whole(operator: Operator) -> bool:
        return operator.free_sizes[1] <= _WHOLE_SPACE

    @property
    def model(self) -> SmallModel:
        return SmallModel(
            self.operator.weights, self.projections, self.observations * (not self.is_whole), self._spread
        )

    def rescale(self, spread: float) -> None:
        self._spread = spread

    def _factor(self, target: complex, values: np.ndarray, reach: float, *, lean: bool) -> None:
        operator = self.operator
        rows = operator.random_fields(_SKETCH_ROWS, seed=4) / np.sqrt(_SKETCH_ROWS)
        for attempt, shift in enumerate(self._factorization.sound_shifts(target, values, reach, lean=lean)):
            self._shift, self._values = shift, values
            observers = self._factorization.solve(rows, transpose=True).conj()
            # Right beside an eigenvalue, every solve returns its mode and buries the rest.
            squares = np.linalg.eigvalsh(total(self.comm, observers.conj().T @ observers))
            if self.comm.bcast(attempt > 1 or self.would_be_whole(operator) or squares[0] > 1e-13 * squares[-1]):
                break
        self.factored_weights = operator.weights.of_terms(self._shift, values)
        self.observe(observers)

    def refactor(self, eigenvalue: complex, values: np.ndarray) -> bool:
        """Move the factorisation to where convergence has stalled, unless the budget or the basis is used up."""
        if self.operator.factorizations >= self._most_factorizations or self.size >= _LARGEST_BASIS or self.is_whole:
            return False
        self._factor(eigenvalue + 0.02j * self._spread, values, self._spread, lean=False)
        return True

    def _smooth(self, count: int) -> np.ndarray:
        """Random fields after two steps of inverse iteration. Reusing the sketch's rows here would blind the sketch."""
        operator = self.operator
        away = self._shift + 1e-3 * (abs(self._shift) or 1)  # ∂L/∂λ may vanish at the shift itself
        slope = polynomial.polyval(away, polynomial.polyder(operator.weights.at(self._values)))
        block = self._factorization.solve(operator.random_fields(max(count, _BLOCK_WIDTH), seed=5))
        images = self.orthonormal(
            self._factorization.solve(operator.apply([block * weight for weight in np.ravel(slope)]))
        )
        return images if images.shape[1] == block.shape[1] else np.hstack([images, block])

    def probe(self) -> np.ndarray:
        """The coordinates of a random field with entries of unit size, which joins the basis on first use."""
        if self._probes is None:
            field = self.operator.random_fields(1, seed=6)
            self.append(field)
            self._probes = self.project(field)[:, 0]
        return np.pad(self._probes, (0, self.size - len(self._probes)))

    def enrich(self, demands: Sequence[np.ndarray]) -> bool:
        """Add the corrections of the worst residuals. Each is given by its loads, scaled so that 1 is tolerable."""
        if not demands or self.is_whole or self.size >= _LARGEST_BASIS:
            return False
        model = self.model

        def worst_combinations() -> np.ndarray:
            loads = np.concatenate([np.pad(d, ((0, 0), (0, self.size - d.shape[1]), (0, 0))) for d in demands], axis=2)
            # A round gains a digit or two whatever the excess, so a huge one must not crowd out the others.
            loads /= np.maximum(model.vector_errors(loads) / _URGENT, 1) ** 0.75
            _, excess, mixtures = np.linalg.svd(model.sketch(loads), full_matrices=False)
            count = np.clip(np.sum(excess > max(0.5, 1e-3 * excess[0])), 1, _BLOCK_WIDTH)
            return loads @ mixtures[:count].conj().T

        before = self.size
        self.append(self._factorization.solve(self.residuals(on_root(self.comm, worst_combinations))))
        return self.size > before

    def __enter__(self) -> "Subspace":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._factorization.__exit__(kind, error, trace)
