"""A reduced model that holds the left eigenvectors as well as the right ones.

The error of an eigenvalue is then the product of the two vectors' errors, and its derivatives come from perturbation
theory. The left vectors are y = W̄c, and they satisfy yᵀL = 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from branchpoint.reduced.greedy import ResidualBlock
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.subspace import Subspace, worst_combinations
from branchpoint.runtime.parallel import on_root

_SKETCH_ROWS = 6
# The factorisation moves if the worst residual keeps this share over so many rounds.
_SLOW, _ROUNDS = 0.1, 4
_MOST_FACTORIZATIONS = 12


@dataclass(frozen=True)
class TwoSidedModel:
    """A reduced model, with what estimates the errors of its left vectors at no full-size cost.

    Attributes
    ----------
    right
        The reduced model.
    left
        The same, with the sketches ΘᵀTᵀAⱼᵀW̄ of left residuals in place of its own. Θ is random.
    left_lengths
        ΘᵀW̄, shape (sketch rows, r), which gives the length of a left vector.
    probes, shift
        The coordinates of random right-hand sides, if the basis is not the whole space; and the factorised λ.
    factorization
        A number that changes whenever W does. Left coordinates hold only for as long as it stays.
    """

    right: ReducedModel
    left: ReducedModel
    left_lengths: np.ndarray
    probes: np.ndarray | None
    shift: complex
    factorization: int

    def left_residuals(self, factors: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Return the residual coefficients, shape (J, r, k), of left vectors that are scaled to unit length.

        `factors` are the fⱼ at their eigenvalues, shape (k, J).
        """
        lengths = np.linalg.norm(self.left_lengths @ left, axis=0)
        return factors.T[:, None] * (left / np.where(lengths > 0, lengths, 1))


@dataclass(frozen=True)
class Residuals:
    """The `right` and the `left` residuals that are too large."""

    right: Sequence[ResidualBlock] = ()
    left: Sequence[ResidualBlock] = ()

    def __bool__(self) -> bool:
        return bool(self.right or self.left)


class TwoSidedEnricher:
    """Enriches a basis for both kinds of residual. All methods are collective.

    A new factorisation changes W, so `before_factorising` is called while the old left coordinates still hold.
    """

    def __init__(self, subspace: Subspace, before_factorising: Callable[[], None]) -> None:
        self._subspace = subspace
        self._before_factorising = before_factorising
        self._factorization = 0
        self._history: list[float] = []
        self._fruitless = 0
        self._start_sketch()

    def _start_sketch(self) -> None:
        subspace = self._subspace
        operator = subspace.operator
        self._factorization += 1
        self._sketched = np.zeros((0, (1 + len(operator.terms)) * _SKETCH_ROWS), complex)
        if not subspace.is_identity:
            fields = operator.random_fields(_SKETCH_ROWS, seed=12) / np.sqrt(_SKETCH_ROWS)
            self._rows = np.hstack([fields, *operator.images(subspace.factorization.solve(fields))])

    def model(self) -> TwoSidedModel:
        """Return the model as it is now."""
        subspace = self._subspace
        probes = None if subspace.is_whole else subspace.probes()
        right = subspace.model
        if subspace.is_whole:
            return TwoSidedModel(right, right, np.eye(right.size), None, subspace.shift, self._factorization)
        self._sketched = np.vstack([self._sketched, subspace.project_left(self._rows, len(self._sketched))])
        sketches = self._sketched.T.reshape(-1, _SKETCH_ROWS, right.size)
        left = replace(right, sketches=sketches[1:])
        return TwoSidedModel(right, left, sketches[0], probes, subspace.shift, self._factorization)

    def note_progress(self) -> None:
        """Say that the next residuals are new ones, which are not to be compared with the last."""
        self._history = []
        self._fruitless = 0

    def restart(self, coordinates: np.ndarray, eigenvalue: complex, values: np.ndarray) -> np.ndarray:
        """Keep only the span of these combinations, and factorise near them. Returns their new coordinates."""
        subspace = self._subspace
        self._before_factorising()
        block = subspace.lift(coordinates)
        subspace.truncate(0)
        subspace.refactor(eigenvalue, values)
        subspace.restart_from(block)
        self._start_sketch()
        self.note_progress()
        return subspace.project(block)

    def meet(self, model: TwoSidedModel, residuals: Residuals) -> bool:
        """Run one round for these residuals of the `model`. Returns False when nothing more can be done."""
        worst = max([*residuals.right, *residuals.left], key=lambda each: each.excess)
        self._history.append(worst.excess)
        is_slow = len(self._history) > _ROUNDS and worst.excess > _SLOW * max(self._history[-_ROUNDS - 1 : -1])
        if self._enrich(model, residuals) and not is_slow:
            return True
        self._history = []
        self._fruitless += 1
        if self._fruitless > _MOST_FACTORIZATIONS or not self._subspace.can_grow:
            return False
        self._before_factorising()
        self._subspace.refactor(worst.eigenvalue, worst.values)
        self._start_sketch()
        return True

    def _enrich(self, model: TwoSidedModel, residuals: Residuals) -> bool:
        """A left residual r needs Tᵀr among the columns of W̄. Those are V̄ for Galerkin's projection, and else TᵀV̄."""
        subspace = self._subspace
        corrections = []
        if residuals.left:
            coefficients = [each.residual_coefficients for each in residuals.left]
            worst = on_root(subspace.comm, partial(worst_combinations, model.left, coefficients))
            block = subspace.left_residuals(worst)
            block = subspace.factorization.solve(block, transpose=True) if subspace.is_galerkin else block
            corrections.append(block.conj())
        return subspace.enrich([each.residual_coefficients for each in residuals.right], corrections)
