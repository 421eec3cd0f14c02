"""Copies: eigenvalues that are equal for every ν, as a symmetry makes them. The region search counts them as one.

Two analytic functions that agree to rounding at an arbitrary ν agree everywhere. So one sample, solved on the full
problem, settles how many eigenvalues differ. The other samples need only be accurate enough to resolve the gaps between
those.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.sparse.csgraph import connected_components

from branchpoint.reduced.spectra import Spectra
from branchpoint.search.region.disc import Disc
from branchpoint.series.assignment import assigned

# The model's zeros are the operator's, by Rouché's theorem, if its gaps are right to this share.
GAP_ERROR = 0.03
# Copies agree within this many bounds of their rounding. A gap near the first is on one side of the second, all round
# a small circle.
_MARGINS = (3, 0.3)
# Eigenvalues farther apart than this share of the disc's radius are no copies, however rough they are.
ALIKE = 1e-3


def _within(spectra: Spectra, cluster_radius: np.ndarray, disc: Disc) -> np.ndarray:
    cluster_radius = np.where(spectra.is_mode, np.minimum(cluster_radius, ALIKE * disc.radius), -np.inf)
    return spectra.gaps() <= cluster_radius[:, :, None] + cluster_radius[:, None]


def equal(spectra: Spectra, disc: Disc, margin: float = _MARGINS[0]) -> np.ndarray:
    """Mark the pairs of eigenvalues that agree to rounding, shape (samples, modes, modes).

    Truncation errors would not cancel so closely, so such a pair is equal on the full problem too.
    """
    return _within(spectra, margin * spectra.rounding, disc)


def open_gaps(spectra: Spectra, disc: Disc) -> np.ndarray:
    """Return each eigenvalue's smallest undecided gap, shape (samples, modes).

    A gap is undecided if it is larger than rounding but smaller than the reduced model's error. The entry is infinite
    where there is none.
    """
    is_open = _within(spectra, spectra.cluster_radius(), disc) & ~equal(spectra, disc)
    is_open &= ~(spectra.is_at_rounding[:, None] & spectra.is_at_rounding[..., None])
    return np.where(is_open, spectra.gaps(), np.inf).min(axis=2)


def distinct_gaps(spectra: Spectra, disc: Disc) -> np.ndarray:
    """Return each mode's distance to the nearest one that is not its copy, shape (samples, modes)."""
    are_modes = spectra.is_mode[:, None] & spectra.is_mode[..., None]
    return np.where(are_modes & ~equal(spectra, disc), spectra.gaps(), np.inf).min(axis=2)


def counterparts(exact: Spectra, eigenvalues: np.ndarray) -> np.ndarray:
    """Match these eigenvalues one to one with those of the sample `exact`, and return the indices in that sample."""
    finite = np.flatnonzero(np.isfinite(exact.eigenvalues[0]))
    return finite[assigned(np.abs(eigenvalues[:, None] - exact.eigenvalues[0, finite]))]


@dataclass(frozen=True)
class CopyGroups:
    """The copies among a set of eigenvalues, at each sample of ν.

    `labels`, shape (samples, members), is equal for copies. `apart`, of the same shape, is each member's distance to
    the nearest with another label. Copies differ by at most `slack` at the first sample; it is None if there are no
    copies.
    """

    labels: np.ndarray
    apart: np.ndarray
    slack: float | None


def group_copies(exact: Spectra, spectra: Spectra, own: np.ndarray, disc: Disc) -> CopyGroups | None:
    """Group the eigenvalues that `own` marks into copies, by single-linkage clustering.

    `exact` is the first sample, solved on the full problem, and fixes the number of groups. The result is None if some
    sample does not fall into that many tight groups.
    """
    members, cluster_radius = (
        part[own].reshape(len(own), -1) for part in (spectra.eigenvalues, spectra.cluster_radius())
    )
    indices = counterparts(exact, members[0])
    count = members.shape[1]
    gaps = np.abs(members[:, :, None] - members[:, None])
    pairs = np.triu_indices(count, 1)
    for margin in _MARGINS:
        distinct = (
            connected_components(equal(exact, disc, margin)[0][np.ix_(indices, indices)])[0] + count - len(indices)
        )
        labels = np.tile(np.arange(count), (len(own), 1))
        if distinct < count:
            labels = np.array([cut_tree(linkage(each[pairs]), n_clusters=distinct)[:, 0] for each in gaps])
        is_same = labels[:, :, None] == labels[:, None]
        if (gaps <= cluster_radius[:, :, None] + cluster_radius[:, None])[is_same].all():
            slack = 2 * margin * exact.rounding[0, indices].max() if distinct < count else None
            return CopyGroups(labels, np.where(is_same, np.inf, gaps).min(axis=2), slack)
    return None
