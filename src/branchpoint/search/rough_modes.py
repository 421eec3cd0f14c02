"""What a rough numbering shows of the modes: their scale, their groups, and the clusters that may lack one."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.reduced.following import APART, Followed
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.pairs import LostPairError
from branchpoint.reduced.ritz import tangent_distances
from branchpoint.search.numbering import Numbering
from branchpoint.search.region.model_checks import MARGIN
from branchpoint.solvers.factorization import ASKEW

# Modes with this vector error are sharp enough to tell copies from neighbours.
SHARP = 1e-6
# The spread is at least this share of the distance to the first eigenvalue beyond the modes.
_OF_THE_NEXT = 0.1
# Modes within this share of the spread from the target show no scale.
_ON_TARGET = 1e-7
# Eigenvalues are followed as a group if their errors overlap, within this share of the spread. More than so many are
# not followed.
_WIDEST_LINK, _LARGEST_GROUP = 0.03, 12
# Rough vectors do not tell apart eigenvalues that lie within this share of the spread.
_BLURRED = 0.01


def spread_by_distance(numbering: Numbering) -> float:
    """Return the scale of λ for modes that rank by distance. If they lie on the target, the next one gives it."""
    if not len(numbering.modes):
        return numbering.spread()
    distances = np.abs(numbering.eigenvalues - numbering.target)
    radii = numbering.spectra.cluster_radius()[0]
    reach = (distances + radii)[numbering.modes].max()
    beyond = distances[numbering.spectra.is_mode[0] & (distances - radii > reach)]
    if len(beyond):
        return float(max(numbering.spread(), _OF_THE_NEXT * beyond.min()))
    is_on_target = reach < _ON_TARGET * numbering.model.spread or (distances <= radii)[numbering.modes].all()
    return numbering.model.spread if is_on_target else numbering.spread()


def groups_of(numbering: Numbering, count: int, *, has_rivals: bool) -> list[Followed] | None:
    """Return the modes in groups that lie well apart. If it `has_rivals`, so come any that may prove to be nearer.

    The result is None if a group is too large, or has no invariant pair.
    """
    spectra = numbering.spectra
    spread = numbering.model.spread
    modes = numbering.modes[:count]
    if not len(modes):
        return None
    radii = spectra.cluster_radius()[0]
    distances = np.abs(numbering.eigenvalues - numbering.target)
    # The probes show that none beyond their circle belongs inside it, however rough it is.
    is_chosen = spectra.is_mode[0] & (distances <= MARGIN * distances[modes].max())
    is_chosen &= distances - radii <= (distances + radii)[modes].max()
    if not has_rivals:
        is_chosen = np.isin(np.arange(len(distances)), modes)
    gaps = spectra.gaps()[0]
    links = np.clip(np.where(is_chosen, radii, 0), APART * spread, _WIDEST_LINK * spread)
    labels = connected_components(gaps <= links[:, None], directed=False)[1]
    groups = []
    for label in np.unique(labels[is_chosen]):
        is_member = labels == label
        if is_member.sum() > _LARGEST_GROUP or not spectra.is_mode[0, is_member].all():
            return None
        try:
            pair = numbering.pair(np.flatnonzero(is_member).tolist())
        except LostPairError:
            return None
        gap = gaps[is_member][:, ~is_member].min(initial=spread)
        error = spectra.vector_errors[0, is_member].max()
        groups.append(Followed(pair, pair.mean, gap, error, SHARP if pair.size > 1 else np.inf))
    return groups


def copies_among(eigenvalues: np.ndarray, spread: float) -> int:
    """Count the pairs of nearly equal eigenvalues."""
    return int(np.triu(np.abs(eigenvalues[:, None] - eigenvalues) <= APART * spread, 1).sum())


def have_new_neighbours(model: ReducedModel, rough: Numbering, eigenvalues: np.ndarray) -> bool:
    """Tell whether a cluster of converged eigenvalues has more members on this model than the `rough` numbering had.

    Two probes show only two members of a cluster. To converge those, the basis must take in a third, if there is one.
    """
    link = _BLURRED * model.spread
    count, labels = connected_components(np.abs(eigenvalues[:, None] - eigenvalues) <= link, directed=False)
    for members in (eigenvalues[labels == label] for label in range(count)):
        if len(members) > 1:
            place = members.mean() + 0.1 * link * ASKEW
            radius = np.abs(members - place).max() + link
            known = int((np.abs(rough.eigenvalues - place) <= radius + link / 2).sum())
            if np.count_nonzero(tangent_distances(model, rough.values, place, known + 2) <= radius) > known:
                return True
    return False
