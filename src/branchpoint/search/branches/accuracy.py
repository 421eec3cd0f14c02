"""What the reduced model must resolve at a place before the branches there are believed."""

import numpy as np

from branchpoint.reduced.greedy import ResidualBlock
from branchpoint.reduced.two_sided import Residuals, TwoSidedModel
from branchpoint.search.branches.step import Branches
from branchpoint.search.region.disc import Disc
from branchpoint.search.region.model_checks import probe_residuals

_NEIGHBOUR_ERROR = 1e-3
# Below this vector error, a left vector begins to make its eigenvalue more accurate.
_USEFUL_LEFT_ERROR = 1e-4
_LEAST_ERROR = 1e-11
# The part of a radius that is due to the basis must be below this share of the gap, or else be rounding.
_OF_THE_GAP = 0.05
# The probes are enriched this far below what they need, so that they last for some way.
_HEADROOM = 4


def residuals_at(model: TwoSidedModel, branches: Branches, vector_error: float) -> Residuals:
    """Return the residuals that are too large, of the branches and of each one's nearest neighbour.

    Where two of them come close, they must be accurate enough to show whether they are equal.
    """
    eigenspaces = branches.eigenspaces
    errors = eigenspaces.errors
    is_followed = eigenspaces.membership[branches.indices].any(axis=0)
    right = np.where(is_followed, vector_error, np.inf)
    left = right.copy()
    if not is_followed.all():
        others = np.flatnonzero(~is_followed)
        right[others[errors.gaps[is_followed][:, others].argmin(axis=1)]] = _NEIGHBOUR_ERROR
    gaps = np.where(is_followed, errors.gaps.min(axis=1), errors.gaps[is_followed].min(axis=0))
    wanted = np.maximum(_OF_THE_GAP * gaps, errors.rounding)
    is_blurred = (errors.right <= right) & (errors.left <= left) & np.isfinite(right) & (errors.truncation > wanted)
    shares = np.sqrt(wanted[is_blurred] / errors.truncation[is_blurred]) / 2
    right[is_blurred] = np.maximum(shares * errors.right[is_blurred], _LEAST_ERROR)
    left[is_blurred] = np.maximum(shares * np.minimum(errors.left[is_blurred], _USEFUL_LEFT_ERROR), _LEAST_ERROR)
    return eigenspaces.residuals(model, right, left)


def residuals_of_probes(model: TwoSidedModel, branches: Branches) -> list[ResidualBlock]:
    """Return the residuals that say that the model may lack a mode among the branches.

    Such a mode may be coupled to them too weakly to show in their own residuals, and still turn one of them aside.
    """
    if model.probes is None:
        return []
    disc = Disc(model.shift, float(np.abs(branches.eigenvalues - model.shift).max()))
    try:
        blocks = probe_residuals(model.right, model.probes, disc, np.tile(branches.values, (3, 1)), _HEADROOM)
    except np.linalg.LinAlgError:
        return []
    return [each for each in blocks if each.excess > _HEADROOM]
