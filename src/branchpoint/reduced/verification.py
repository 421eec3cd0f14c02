"""Checks a point of the small model on the full operator."""

from dataclasses import dataclass

import numpy as np

from branchpoint.parallel import column_norms, joined
from branchpoint.reduced.coalescence import Candidate
from branchpoint.reduced.structure import Structure
from branchpoint.reduced.subspace import Subspace
from branchpoint.series.puiseux import recentre


@dataclass(frozen=True)
class Evidence:
    """Whole vectors in columns, multipliers included, with their backward errors. `projected` is VᴴR for the pair."""

    vectors: np.ndarray
    backward_errors: np.ndarray
    projected: np.ndarray


def verify(subspace: Subspace, candidate: Candidate, structure: Structure) -> Evidence:
    """Backward errors of the chain's equations Σᵢ L⁽ⁱ⁾(λ) x_{k−i} / i! = 0; at a crossing, of each L(λ) x_k = 0.

    Only the vectors come from the small model. Collective.
    """
    operator, comm, pair = subspace.operator, subspace.comm, candidate.pair
    table = operator.weights.at(candidate.values)
    slopes, bounds = recentre(table, pair.mean), recentre(np.abs(table), abs(pair.mean)).real @ operator.norms
    lifted = subspace.lift(pair.vectors)
    fields = lifted @ structure.chain
    count = fields.shape[1]
    lags = [np.eye(count, k=lag) for lag in range(1 if structure.is_crossing else min(count, len(slopes)))]
    mixtures = np.tensordot(slopes[: len(lags)].T, lags, 1)
    whole, residuals = operator.complete(fields, operator.apply([fields @ mixture for mixture in mixtures]))
    # Where L itself vanishes, as at a crossing of 1×1 blocks at zero, its size over the spread sets the scale.
    bounds[0] = max(bounds[0], bounds[1] * subspace.model.spread * 1e-3)
    scales = column_norms(comm, fields) @ np.tensordot(bounds[: len(lags)], lags, 1)
    if operator.constraints:  # the ties' own rows have entries of size 1
        residuals[len(residuals) - len(operator.constraints.tied) :] *= bounds[0]
    errors = column_norms(comm, residuals) / scales

    powers = np.array([np.linalg.matrix_power(pair.matrix, k) for k in range(len(table))])
    projected = subspace.project(operator.apply([lifted @ mixture for mixture in np.tensordot(table.T, powers, 1)]))
    largest = joined(comm, fields[:, 0])
    vectors = joined(comm, whole) / largest[np.abs(largest).argmax()]
    return Evidence(vectors, comm.bcast(errors), projected)
