"""Finds multiple eigenvalues that no parameter moves or splits, such as the null space of a curl–curl operator.

They are set aside. Their modes may be too many for any basis, so that the reduced model keeps growing rough new ones
near them. Each therefore gets a hole, in which an eigenvalue counts as a mode only if it is known to differ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.digits import show_supported
from branchpoint.reduced.greedy import ResidualBlock, mode_residuals
from branchpoint.reduced.model import Permanent, ReducedModel
from branchpoint.reduced.spectra import ROUNDING_MARGIN, Spectra, sample

# Two equal eigenvalues are what a symmetry gives, and are searched as one mode, unless they are defective.
_LEAST_COPIES = 3
# Vectors are parallel, and their eigenvalue defective, if they differ by less than this.
_PARALLEL = 1e-5
# Eigenvalues this near each other, for the spread, and not yet told apart, are converged until they are.
_SUSPECT = 1e-2
# A permanent eigenvalue's slope is rounding: below this share of the others', or of a spread for each unit of ν.
_STILL = 1e-7
# A note gives such an eigenvalue to this share of its hole.
_OF_THE_HOLE = 1e-3
# A hole takes this share of the spread at most, and of the distance at which the nearest mode stays as a rule. To show
# any such mode, all that lies near is first converged to this vector error.
_WIDEST_HOLE, _OF_DISTANCE = 0.05, 0.3
_REVEALING = 1e-7


@dataclass(frozen=True)
class PermanentFinding:
    """A permanent eigenvalue that is new, or else the residuals that must fall before more can be said."""

    found: Permanent | None
    residuals_due: list[ResidualBlock]


def find_permanent(
    model: ReducedModel, spectra: Spectra, matters: np.ndarray, scales: np.ndarray, *, only_defective: bool = False
) -> PermanentFinding:
    """Look for a permanent eigenvalue among those of a single sample that `matters` marks.

    It must be defective or at least triple, have no slope, and still be there after a step in ν. `scales` are those of
    the parameters. With `only_defective`, no number of independent copies counts.
    """
    least_copies = np.inf if only_defective else _LEAST_COPIES
    eigenvalues = spectra.eigenvalues[0]
    gaps = spectra.gaps()[0]
    rounding = spectra.rounding[0]
    usable = spectra.is_mode[0] & matters[0]
    cluster_radius = spectra.cluster_radius()[0]
    linked = (
        (gaps <= np.minimum(cluster_radius[:, None] + cluster_radius, _SUSPECT * model.spread))
        & usable
        & usable[:, None]
    )
    is_sharp = spectra.is_at_rounding[0]
    equal = linked & (gaps <= ROUNDING_MARGIN * (rounding[:, None] + rounding)) & is_sharp & is_sharp[:, None]
    moves = scales @ np.abs(spectra.slopes[0])
    allowed = np.full(spectra.eigenvalues.shape, np.inf)
    for members in _clusters(linked):
        copies = members[max(_clusters(equal[np.ix_(members, members)]), key=len, default=members[:0])]
        if len(copies) < least_copies and not is_defective(spectra, 0, copies):
            best = members[np.argsort(spectra.vector_errors[0, members])[:_LEAST_COPIES]]
            is_suspect = len(members) >= least_copies or is_defective(spectra, 0, members, _SUSPECT)
            if is_suspect and abs(scales @ spectra.slopes[0][:, best].mean(axis=1)) < _SUSPECT * model.spread:
                allowed[0, best] = spectra.allowing(0)[0, best]
            continue
        value = complex(eigenvalues[copies].mean())
        drift = scales @ np.abs(spectra.slopes[0][:, copies].mean(axis=1))
        slack = ROUNDING_MARGIN * rounding[copies].max()
        if drift > _STILL * max(model.spread, moves.max()) or not _stays(model, spectra, scales, value, copies, slack):
            continue
        distances = np.abs(eigenvalues - value)
        is_near = distances <= _WIDEST_HOLE * model.spread
        if residuals_due := mode_residuals(
            model, spectra, np.where(is_near, np.maximum(_REVEALING, spectra.allowing(0)), np.inf)
        ):
            return PermanentFinding(None, residuals_due)
        nearest = (distances + _OF_DISTANCE * moves)[distances > cluster_radius + slack].min(initial=np.inf)
        hole = min(_WIDEST_HOLE * model.spread, _OF_DISTANCE * nearest)
        return PermanentFinding(Permanent(value, hole, is_defective(spectra, 0, copies)), [])
    return PermanentFinding(None, mode_residuals(model, spectra, allowed))


def _clusters(linked: np.ndarray) -> list[np.ndarray]:
    """The connected components of more than one member, from a matrix of links."""
    count, labels = connected_components(linked, directed=False)
    return [members for label in range(count) if len(members := np.flatnonzero(labels == label)) > 1]


def is_defective(spectra: Spectra, row: int, copies: np.ndarray, parallel: float = _PARALLEL) -> bool:
    """Whether the eigenvectors of these copies are dependent."""
    vectors = spectra.vectors[row][:, copies]
    return len(copies) > 1 and (len(copies) > len(vectors) or np.linalg.svd(vectors, compute_uv=False)[-1] < parallel)


def _stays(
    model: ReducedModel, here: Spectra, scales: np.ndarray, value: complex, copies: np.ndarray, slack: float
) -> bool:
    """Whether as many eigenvalues may still be there after a step in ν. Slopes also vanish where modes only touch."""
    there = sample(model, here.values + 0.05 * scales * np.exp(0.6j), value, 2 * len(copies), tolerance=0)
    return (np.abs(there.eigenvalues - value) <= there.cluster_radius() + slack).sum() >= min(
        len(copies), _LEAST_COPIES
    )


def note_on(model: ReducedModel) -> list[str]:
    """Return what a result says of the eigenvalues that were set aside."""
    return [
        f"λ = {show_supported(each.eigenvalue, _OF_THE_HOLE * each.hole, 6)} is a multiple eigenvalue for "
        "every parameter value, as a null space is. It was set aside, and modes that stay within "
        f"{each.hole:.2g} of it may have been too."
        for each in model.permanent
    ]
