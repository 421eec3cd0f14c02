"""Sorts the eigenvalues on a circle of ν into clusters that keep to themselves for every ν inside it.

As ν goes round, the eigenvalues trace curves. Curves that neither touch nor enclose each other bound regions that
their eigenvalues cannot leave while ν is inside, by the argument principle. Curves that do touch may still belong to
modes that ignore each other; then the power sums of each set are analytic, which the samples show.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from branchpoint.search.region.disc import Disc
from branchpoint.series.assignment import matched_pairs

# Between two samples a curve stays within this many half steps of them.
_SWEEP = 1.3
# Linking too much is harmless, so curves are at least this thick, for the disc's radius.
_THICKNESS = 1e-6
# The first few power sums of a set that keeps to itself have no negative frequencies above this, at unit scale.
_ANALYTIC = 1e-4
_POWERS = np.arange(1, 5)
# A set that does not keep to itself is given this many of the nearest other curves, one by one.
_NEIGHBOURS = 3


@dataclass(frozen=True)
class Curves:
    """The eigenvalues round a circle of ν. Each array has the shape (samples, eigenvalues).

    `rates` are (ν − centre) dλ/dν. Between two samples, a curve stays within `widths` of them.
    """

    eigenvalues: np.ndarray
    rates: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, eigenvalues: np.ndarray, rates: np.ndarray, cluster_radius: np.ndarray, disc: Disc) -> "Curves":
        return cls(
            eigenvalues, rates, _SWEEP * np.pi / len(rates) * np.abs(rates) + cluster_radius + _THICKNESS * disc.radius
        )

    def members(self, chosen: np.ndarray) -> "Curves":
        """The marked ones, of which each sample must have as many."""
        return Curves(*(part[chosen].reshape(len(chosen), -1) for part in (self.eigenvalues, self.rates, self.widths)))

    def visits(self, places: np.ndarray) -> np.ndarray:
        """Count, by the argument principle, how often an eigenvalue takes each of these values inside the circle."""
        with np.errstate(all="ignore"):
            return (self.rates[..., None] / (self.eigenvalues[..., None] - places)).sum(axis=1).mean(axis=0).real

    def cover(self, place: complex) -> bool:
        """Whether the value lies on or within the curves."""
        return bool((np.abs(self.eigenvalues - place) <= self.widths).any() or self.visits(np.array([place]))[0] > 0.5)


@dataclass(frozen=True)
class Sought:
    """The curves that enclose the disc's point `inner`, or reach the disc where they are not `hidden`."""

    disc: Disc
    inner: complex
    hidden: np.ndarray


def analytic_group(curves: Curves, present: np.ndarray, sought: Sought) -> np.ndarray | None:
    """Return a mask for a set of eigenvalues that holds all that are sought, and never meets the others.

    Following the curves only suggests the set. Its power sums decide: they must be analytic in the circle. The result
    is None if no small set is found.
    """
    labels = _followed(curves, present)
    disc = sought.disc
    group = np.isin(labels, list(_reaching(curves, labels, sought)))
    for _ in range(_NEIGHBOURS + 1):
        if not is_closed(group):
            return None
        offsets = curves.members(group).eigenvalues - disc.centre
        sums = ((offsets / np.abs(offsets).max(initial=disc.radius))[..., None] ** _POWERS).sum(axis=1) / _POWERS
        if np.abs(np.fft.fft(sums, axis=0, norm="forward")[-len(_POWERS) :]).max() <= _ANALYTIC:
            return group
        distances = np.abs(curves.eigenvalues[..., None] - disc.centre - offsets[:, None]).min(axis=2)
        if not (others := present & ~group).any():
            return None
        group = group | (labels == labels[others][distances[others].argmin()])
    return None


def _followed(curves: Curves, present: np.ndarray) -> np.ndarray:
    """Label the eigenvalues, alike where they seem to continue each other from sample to sample."""
    count, width = present.shape
    places = np.where(present, curves.eigenvalues, 0)
    half_step = np.pi / count
    ahead, behind = (places + curves.rates * np.expm1(sign * 1j * half_step) for sign in (1, -1))
    links = []
    for row, following in enumerate(np.roll(np.arange(count), -1)):
        here, there = np.flatnonzero(present[row]), np.flatnonzero(present[following])
        misses = np.abs(ahead[row, here, None] - behind[following, there])
        allowed = curves.widths[row, here, None] + curves.widths[following, there]
        first, second = matched_pairs(np.minimum(misses / allowed, 1) ** 0.5)
        is_link = misses[first, second] < allowed[first, second]
        links.append([row * width + here[first[is_link]], following * width + there[second[is_link]]])
    ends = np.concatenate(links, axis=1)
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), ends), (present.size,) * 2)
    return np.where(present, connected_components(graph, directed=False)[1].reshape(present.shape), -1)


def _reaching(curves: Curves, labels: np.ndarray, sought: Sought) -> set[int]:
    """The labels of the curves that are sought."""
    present = labels >= 0
    disc = sought.disc
    inner = sought.inner
    near = present & ~sought.hidden & (np.abs(curves.eigenvalues - disc.centre) <= disc.radius + curves.widths)
    shares = curves.rates[present] / (curves.eigenvalues[present] - inner) / len(labels)
    return {*labels[near].tolist(), *np.flatnonzero(np.bincount(labels[present], shares.real) > 0.5).tolist()}


def clusters_touching(curves: Curves, present: np.ndarray, sought: Sought) -> list[np.ndarray]:
    """Return a mask for each cluster that is sought, among the `present` eigenvalues.

    Curves that touch or enclose each other form one cluster. One that has more members in some samples than in others
    runs beyond the eigenvalues that are known.
    """
    labels = _touching(curves, present)
    wanted = _reaching(curves, labels, sought)
    pending = list(wanted)
    while pending:
        label = pending.pop()
        if not is_closed(own := labels == label) or not own.any():
            continue
        others = np.flatnonzero(present[0] & ~own[0])
        enclosed = labels[0, others[curves.members(own).visits(curves.eigenvalues[0, others]) > 0.5]]
        if len(enclosed):
            labels[np.isin(labels, enclosed)] = label
            pending.append(label)
    return [labels == label for label in sorted(wanted) if (labels == label).any()]


def is_closed(marks: np.ndarray) -> bool:
    """Whether a mask has as many members in every sample."""
    return not np.ptp(marks.sum(axis=1))


def _touching(curves: Curves, present: np.ndarray) -> np.ndarray:
    """A label for each eigenvalue, shared by those whose curves touch; −1 for those that are not present."""
    labels = np.full(present.shape, -1)
    if not present.any():
        return labels
    places, widths = curves.eigenvalues[present], curves.widths[present]
    points = (places - places[0]).view(float).reshape(-1, 2)
    near = KDTree(points).query_ball_point(points, 2 * widths)
    first = np.repeat(np.arange(len(near)), [len(each) for each in near])
    second = np.concatenate(near)
    touch = np.abs(places[first] - places[second]) <= widths[first] + widths[second]
    links = scipy.sparse.coo_array((np.ones(touch.sum()), (first[touch], second[touch])), (len(places),) * 2)
    labels[present] = connected_components(links, directed=False)[1]
    return labels
