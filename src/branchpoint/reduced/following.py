"""Follows simple eigenpairs of the reduced model while its basis grows, until they are those of the full problem.

Each round takes Newton steps on the small matrices (Ruhe 1973), and adds the corrections of the residuals. That is the
nonlinear Arnoldi method of Voss (2004), for many eigenpairs at once, with one factorisation and no contour integrals.
"""

from dataclasses import dataclass, replace

import numpy as np

from branchpoint.reduced.contour.moments import with_slopes
from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, residual_blocks
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.subspace import Subspace

# Each step is taken this share of the gap beside the eigenvalue, where L is not quite singular.
_BESIDE = 1e-10 * np.exp(0.9j)
# A step of this share of the gap leaves an error that is far below the basis's.
_SMALL_STEP = 1e-5
_MOST_STEPS = 4
# An eigenvalue that moves by this share of its gap may have become another.
_LARGEST_MOVE = 0.3


@dataclass(frozen=True)
class SimplePairs:
    """Eigenvalues with their `vectors` in the basis, their `gaps` to any other, and the vectors' estimated errors."""

    eigenvalues: np.ndarray
    vectors: np.ndarray
    gaps: np.ndarray
    vector_errors: np.ndarray


def _newton(model: ReducedModel, values: np.ndarray, pairs: SimplePairs) -> SimplePairs:
    """Solve L(λ) u = L′(λ) x, and take λ − xᴴx/xᴴu and u as the next pair."""
    eigenvalues = pairs.eigenvalues.copy()
    vectors = np.pad(pairs.vectors.T, ((0, 0), (0, model.size - len(pairs.vectors))))
    going = np.arange(len(eigenvalues))
    for _ in range(_MOST_STEPS):
        places = eigenvalues[going] + _BESIDE * pairs.gaps[going]
        factors, slopes = with_slopes(model, values, places, pairs.gaps[going])
        loads = np.einsum("jrk,kj->kr", model.matrices @ vectors[going].T, slopes)
        images = np.linalg.solve(model.combined(factors), loads[..., None])[..., 0]
        steps = 1 / np.vecdot(vectors[going], images)
        eigenvalues[going] = places - steps
        vectors[going] = images / np.linalg.norm(images, axis=1, keepdims=True)
        if not len(going := going[np.abs(steps) > _SMALL_STEP * pairs.gaps[going]]):
            break
    return replace(pairs, eigenvalues=eigenvalues, vectors=vectors.T)


def followed(subspace: Subspace, values: np.ndarray, start: SimplePairs, allowed: np.ndarray) -> SimplePairs | None:
    """Enrich the basis until these pairs have the `allowed` vector errors, or cease to gain. Collective.

    The result is None if one of them was lost.
    """
    latest = [start]

    def inspect(model: ReducedModel) -> tuple[SimplePairs | None, list[ResidualBlock]]:
        try:
            with np.errstate(all="ignore"):
                pairs = _newton(model, values, latest.pop())
        except np.linalg.LinAlgError:
            return None, []
        if not (np.abs(pairs.eigenvalues - start.eigenvalues) <= _LARGEST_MOVE * start.gaps).all():
            return None, []
        coefficients = model.weights.of_terms(pairs.eigenvalues, values).T[:, None] * pairs.vectors
        pairs = replace(pairs, vector_errors=model.vector_errors(coefficients))
        latest.append(pairs)
        return pairs, residual_blocks(model, coefficients[None] / allowed, pairs.eigenvalues[None], values)

    return enrich_greedily(subspace, inspect, modes=len(start.eigenvalues))[0]
