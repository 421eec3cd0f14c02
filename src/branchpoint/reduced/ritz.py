"""Some eigenpairs of a reduced model that is not a polynomial in λ, at the cost of one linear eigenproblem.

The tangent L(σ) + (λ − σ) L′(σ) gives guesses, and Newton's method corrects them (Ruhe 1973). Any eigenvalue may be
lacking, or come twice. So these pairs only guide the growth of a basis, or show that it must be counted again.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from branchpoint.reduced.contour.moments import with_slopes
from branchpoint.reduced.following import newton
from branchpoint.reduced.model import ReducedModel

# Newton's method measures its steps against this share of the spread, as if that were the gap between eigenvalues.
_GAP = 0.1
# A guess that moves by this share of its distance from the shift was no guess.
_LARGEST_MOVE = 0.5
_INVERSE_ITERATIONS = 6


@dataclass(frozen=True)
class RitzPairs:
    """`eigenvalues`, nearest the target first, and their `residual_coefficients`, of shape (J, r, pairs)."""

    eigenvalues: np.ndarray
    residual_coefficients: np.ndarray


def ritz_pairs(
    model: ReducedModel, values: np.ndarray, shift: complex, target: complex, count: int
) -> RitzPairs | None:
    """Return up to `count` eigenpairs near the target, from the tangent at the `shift`. None if none converges."""
    factors, slopes = with_slopes(model, values, np.array(shift), model.spread)
    try:
        with np.errstate(all="ignore"):
            inverses, vectors = np.linalg.eig(np.linalg.solve(model.combined(factors), model.combined(slopes)))
            guesses = shift - 1 / inverses
            chosen = np.argsort(np.abs(guesses - target))[:count]
            chosen = chosen[np.isfinite(guesses[chosen])]
            gaps = np.full(len(chosen), _GAP * model.spread)
            eigenvalues, vectors, is_kept = newton(model, values, guesses[chosen], vectors[:, chosen], gaps)
    except np.linalg.LinAlgError:
        return None
    is_kept &= np.abs(eigenvalues - guesses[chosen]) <= _LARGEST_MOVE * np.abs(guesses[chosen] - shift)
    kept = np.flatnonzero(is_kept)[np.argsort(np.abs(eigenvalues[is_kept] - target))]
    if not len(kept):
        return None
    return RitzPairs(eigenvalues[kept], model.weights.of_terms(eigenvalues[kept], values).T[:, None] * vectors[:, kept])


def tangent_distances(model: ReducedModel, values: np.ndarray, place: complex, count: int) -> np.ndarray:
    """Return about the distances from a place to the `count` nearest eigenvalues, by block inverse iteration."""
    factors, slopes = with_slopes(model, values, np.array(place), _GAP * model.spread)
    triangles = scipy.linalg.lu_factor(model.combined(factors))
    slope = model.combined(slopes)
    images = np.random.default_rng(0).standard_normal((model.size, min(count, model.size)))
    for _ in range(_INVERSE_ITERATIONS):
        block = np.linalg.qr(images)[0]
        images = scipy.linalg.lu_solve(triangles, slope @ block)
    with np.errstate(divide="ignore"):
        return 1 / np.abs(np.linalg.eigvals(block.conj().T @ images))
