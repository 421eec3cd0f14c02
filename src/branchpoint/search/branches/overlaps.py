"""Which eigenspaces at one end of a step belong to which at the other, as far as their vectors tell.

With the divided difference L[λ, μ] = (L(λ) − L(μ))/(λ − μ), the vectors of different eigenvalues are biorthogonal for
any dependence on λ. So the *overlap*

    P = (y_aᵀ L[λ_a, λ_b] x_b) (y_bᵀ L[λ_a, λ_b] x_a)

is near 1 if mode a at one end is mode b at the other, and else near 0. It is the trace of a product of two spectral
projectors, so no scaling of the vectors changes it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from branchpoint.reduced.eigenspaces import Eigenspaces
from branchpoint.reduced.model import ReducedModel

# Two spaces with a larger overlap than this belong to one group.
_LINKED = 0.05
# A group's overlaps must add up to the number of its eigenvalues, within this.
_MISFIT = 0.15
# Eigenvalues nearer than this share of the spread get a derivative in place of the divided difference.
_CLOSE = 1e-4
# The counterparts of a defective eigenvalue lie this many times nearer to it than any other eigenvalue.
_ISOLATED = 4
# Two vectors with this cosine are about to merge.
_PARALLEL = 0.95
# A space with this vector error is an artefact of the basis, with which no mode mixes.
_SPURIOUS = 0.3


@dataclass(frozen=True)
class Group:
    """Spaces at the `start` and at the `end` of a step, which mix among themselves.

    It `is_closed` if they mix with no others. One that `is_defective` was made by the eigenvalues alone.
    """

    start: np.ndarray
    end: np.ndarray
    is_closed: bool
    is_defective: bool = False


@dataclass(frozen=True)
class Overlaps:
    """`backward[a, b]` is y_aᵀ L[λ_a, λ_b] x_b, for a at the start and b at the end. `forward[b, a]` is the reverse.

    So `forward` maps the coefficients of a vector at the start to those at the end.
    """

    forward: np.ndarray
    backward: np.ndarray

    @classmethod
    def between(cls, model: ReducedModel, start: Eigenspaces, end: Eigenspaces) -> "Overlaps":
        """The start may belong to an earlier, smaller basis."""
        differences = _divided_differences(model, start, end)
        size = len(start.right)
        backward = start.left.T @ (model.matrices[:, :size] @ end.right)
        forward = end.left.T @ (model.matrices[:, :, :size] @ start.right)
        with np.errstate(all="ignore"):
            return cls(
                np.nan_to_num(np.einsum("jba,abj->ba", forward, differences)),
                np.nan_to_num(np.einsum("jab,abj->ab", backward, differences)),
            )

    def groups(self, start: Eigenspaces, end: Eigenspaces) -> list[Group]:
        """Partition the spaces of both ends."""
        with np.errstate(all="ignore"):
            overlaps = start.membership @ np.nan_to_num(self.backward * self.forward.T) @ end.membership.T
        overlaps[start.owners[start.errors.right > _SPURIOUS]] = 0
        overlaps[:, end.owners[end.errors.right > _SPURIOUS]] = 0
        defective = _defective_groups(start, end)
        for group in defective:
            overlaps[group.start] = 0
            overlaps[:, group.end] = 0
        count = len(start.spaces)
        first, second = _twins(start), _twins(end)
        links = np.block([[first, np.abs(first @ overlaps @ second) > _LINKED], [np.zeros(overlaps.T.shape), second]])
        labels = connected_components(links, directed=False)[1]
        for group in defective:
            labels[group.start] = labels[count + group.end] = -1
        groups = []
        for label in np.unique(labels[labels >= 0]):
            before = np.flatnonzero(labels[:count] == label)
            after = np.flatnonzero(labels[count:] == label)
            sizes = start.multiplicities[before].sum(), end.multiplicities[after].sum()
            # A basis may hold ever more copies of an eigenvalue that has very many.
            is_alike = sizes[0] == sizes[1] or len(before) == len(after) == 1 and min(sizes) > 2
            misfit = abs(overlaps[before][:, after].sum() - min(sizes))
            groups.append(Group(before, after, bool(is_alike and misfit <= _MISFIT)))
        return defective + groups


def _twins(side: Eigenspaces) -> np.ndarray:
    """Return a matrix that links each space to itself, and to one with which it is about to merge.

    The projectors of two such spaces are huge, and cancel. Only their sum says how the pair mixes with the others.
    """
    twins = np.eye(len(side.spaces))
    distances = np.abs(side.centres - side.centres[:, None]) + np.diag(np.full(len(twins), np.inf))
    nearest = distances.argmin(axis=1)
    for own in np.flatnonzero(nearest[nearest] == np.arange(len(twins))):
        pair = [own, nearest[own]]
        if pair[0] < pair[1] and not any(side.spaces[each].is_defective for each in pair):
            first, second = (side.right[:, side.spaces[each].columns] for each in pair)
            is_isolated = _ISOLATED * distances[own, pair[1]] < np.delete(distances[pair], pair, axis=1).min(
                initial=np.inf
            )
            if is_isolated and first.shape == second.shape and np.linalg.norm(first.conj().T @ second, -2) > _PARALLEL:
                twins[np.ix_(pair, pair)] = 1
    return twins


def _divided_differences(model: ReducedModel, start: Eigenspaces, end: Eigenspaces) -> np.ndarray:
    """Return fⱼ[λ_a, λ_b] as the mean over both ends' parameters, shape (a, b, J)."""
    of_start = (start.factors + model.weights.of_terms(start.eigenvalues, end.values)) / 2
    of_end = (end.factors + model.weights.of_terms(end.eigenvalues, start.values)) / 2
    distances = (start.eigenvalues[:, None] - end.eigenvalues)[..., None]
    derivatives = (start.in_lambda[:, None] + end.in_lambda) / 2
    with np.errstate(all="ignore"):
        return np.where(
            np.abs(distances) < _CLOSE * model.spread, derivatives, (of_start[:, None] - of_end) / distances
        )


def _defective_groups(start: Eigenspaces, end: Eigenspaces) -> list[Group]:
    """A defective eigenvalue has no projectors for its copies. Its group is what lies near it, at both ends."""
    groups: list[Group] = []
    defective = [space for side in (start, end) for space in side.spaces if space.is_defective]
    for space in sorted(defective, key=lambda each: -each.multiplicity):
        members = []
        inside = 0.0
        outside = np.inf
        is_alike = True
        for side in (start, end):
            distances = np.abs(side.centres - space.eigenvalue)
            order = np.argsort(distances)
            counts = np.cumsum(side.multiplicities[order])
            near, far = np.split(order, [np.searchsorted(counts, space.multiplicity) + 1])
            members.append(near)
            inside = max(inside, distances[near].max(initial=0))
            outside = min(outside, distances[far].min(initial=np.inf))
            is_alike &= space.multiplicity in counts
        taken = [np.isin(group.start, members[0]).any() or np.isin(group.end, members[1]).any() for group in groups]
        if not any(taken):
            groups.append(Group(members[0], members[1], is_alike and _ISOLATED * inside <= outside, is_defective=True))
    return groups
