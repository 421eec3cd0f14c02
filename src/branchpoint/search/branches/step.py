"""Decides one step along a path: either which eigenvalue each branch becomes, or where to split the step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from branchpoint.reduced.eigenspaces import Eigenspace, Eigenspaces
from branchpoint.reduced.model import EPSILON, ReducedModel
from branchpoint.search.branches.gaps import HALF, ContinuedGap, Trajectory, continued_gap, hermite, split_for
from branchpoint.search.branches.overlaps import Group, Overlaps
from branchpoint.series.assignment import assigned

# Eigenvalues may join or part within one step, if they lie within so many of their radii at both ends. The second
# figure is for a defective eigenvalue. A split aims at a gap of the third.
_TIGHT, _TIGHT_IF_DEFECTIVE, _AIM = 1000, 100, 30
# Where eigenvalues part, a branch's vector has at least this share in the space that it takes, unless the path turns.
_CLEAR = 0.9
_VANISHING = 0.1

# Returns the indices of some eigenvalues in the order in which modes are numbered, at these values of the parameters.
type Ranking = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Branches:
    """The branches at one place: the index of each one's space, and its vector as a column of `coefficients`.

    Those have the shape (w, branches), and combine the `eigenspaces`' right vectors. A branch `is_undecided` while it
    is still a copy of the multiple eigenvalue that it started from.
    """

    eigenspaces: Eigenspaces
    indices: np.ndarray
    coefficients: np.ndarray
    is_undecided: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.eigenspaces.values

    @property
    def spaces(self) -> list[Eigenspace]:
        return [self.eigenspaces.spaces[index] for index in self.indices]

    @property
    def eigenvalues(self) -> np.ndarray:
        return self.eigenspaces.centres[self.indices]

    @property
    def multiplicities(self) -> np.ndarray:
        return self.eigenspaces.multiplicities[self.indices]

    @property
    def vectors(self) -> np.ndarray:
        """The coordinates in the basis, shape (r, branches)."""
        return self.eigenspaces.right @ self.coefficients

    def only(self, kept: np.ndarray) -> "Branches":
        return Branches(self.eigenspaces, self.indices[kept], self.coefficients[:, kept], self.is_undecided[kept])


@dataclass(frozen=True)
class Step:
    """The branches at the `end` of a step. Those that are `ambiguous` parted there with no clear successor."""

    end: Branches
    overlaps: Overlaps
    ambiguous: np.ndarray


@dataclass(frozen=True)
class Split:
    """The `share` of a step at which to split it. The branches that `have_vanished` have no counterpart at its end."""

    share: float
    have_vanished: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Match:
    """How a group's eigenvalues move. `successors` maps spaces at the start to theirs at the end, if known."""

    trajectories: dict[int, Trajectory]
    successors: dict[int, int]


def step_between(model: ReducedModel, start: Branches, end: Eigenspaces, ranking: Ranking) -> Step | Split:
    """Continue the branches along the straight step to the place of these eigenspaces."""
    before = start.eigenspaces
    if not end.spaces:
        return Split(HALF, tuple(range(len(start.indices))))
    overlaps = Overlaps.between(model, before, end)
    ends = _Ends(before, end, model.spread)
    followed = set(start.indices.tolist())
    own: list[tuple[Group, _Match]] = []
    others: list[tuple[int, Trajectory, tuple[bool, bool]]] = []
    groups = overlaps.groups(before, end)
    if vanished := [each for group in groups if not len(group.end) for each in group.start if each in followed]:
        return Split(HALF, tuple(np.flatnonzero(np.isin(start.indices, vanished)).tolist()))
    for number, group in enumerate(groups):
        match = ends.match(group)
        is_followed = not followed.isdisjoint(group.start.tolist())
        if isinstance(match, _Match):
            distinct = {id(each): each for each in match.trajectories.values()}
            others += [(number, each, (True, True)) for each in distinct.values()]
            own += [(group, match)] if is_followed else []
        elif is_followed:
            return Split(match)
        else:
            others += [(number, ends.line(0, index), (True, False)) for index in group.start]
            others += [(number, ends.line(1, index), (False, True)) for index in group.end]
    shares = []
    for group, match in own:
        outside = [each for each in others if groups[each[0]] is not group]
        seen_at = np.reshape([each[2] for each in outside], (-1, 2)).T
        for index in followed.intersection(group.start.tolist()):
            shares.append(split_for(match.trajectories[index], [each[1] for each in outside], seen_at))
    if needed := [share for share in shares if share is not None]:
        return Split(min(needed, key=lambda share: (share == HALF, share)))
    return _carried(start, end, overlaps, own, ranking)


def nearest_step(model: ReducedModel, start: Branches, end: Eigenspaces) -> Step:
    """Give each branch the nearest eigenvalue, for a step that cannot be split any further."""
    columns = assigned(np.abs(start.eigenvalues[:, None] - end.eigenvalues))
    branches = Branches(
        end, end.owners[columns], np.eye(len(end.eigenvalues), dtype=complex)[:, columns], start.is_undecided
    )
    return Step(branches, Overlaps.between(model, start.eigenspaces, end), np.zeros(len(columns), bool))


class _Ends:
    """The eigenvalues at both ends of a step, with their derivatives in s."""

    def __init__(self, start: Eigenspaces, end: Eigenspaces, spread: float) -> None:
        self._sides = start, end
        self._change = end.values - start.values
        self._slopes = [side.mean_slopes @ self._change for side in self._sides]
        self._spread = spread

    def line(self, side: int, index: int) -> Trajectory:
        """Return the tangent of an eigenvalue that is seen at one end only."""
        slope = self._slopes[side][index]
        return Trajectory(np.array([self._sides[side].centres[index] - side * slope, slope, 0, 0]))

    def _mean(self, group: Group) -> np.ndarray:
        values = []
        slopes = []
        for side, own_slopes, indices in zip(self._sides, self._slopes, (group.start, group.end), strict=True):
            weights = side.multiplicities[indices] / side.multiplicities[indices].sum()
            values.append(weights @ side.centres[indices])
            slopes.append(weights @ own_slopes[indices])
        if group.is_defective:
            slopes = [values[1] - values[0]] * 2
        return hermite(values[0], values[1], slopes[0], slopes[1])

    def match(self, group: Group) -> _Match | float:
        """Return how a group's eigenvalues move, or else the s at which to split the step."""
        if not group.is_closed:
            return HALF
        start, end = self._sides
        counts = np.concatenate([start.multiplicities[group.start], end.multiplicities[group.end]])
        mean = self._mean(group)
        if len(counts) == 2 and counts.max() == 1:
            return _Match({group.start[0]: Trajectory(mean)}, {group.start[0]: group.end[0]})
        split = self._split_of_copies(group) if counts.max() > 1 else HALF
        if split is None:
            return _Match(dict.fromkeys(group.start.tolist(), Trajectory(mean)), {})
        is_pair = len(group.start) == len(group.end) == 2 and counts.min() == counts.max()
        if is_pair and not group.is_defective and all(self._stay_copies(group)):
            return self._pair(group, mean)
        return split

    def _spaces(self, group: Group) -> list[list[Eigenspace]]:
        sides = zip(self._sides, (group.start, group.end), strict=True)
        return [[side.spaces[index] for index in indices] for side, indices in sides]

    def _stay_copies(self, group: Group) -> list[bool]:
        """Tell for each space whether the slopes of its copies keep them together over the whole step."""
        verdicts = []
        for space in (each for side in self._spaces(group) for each in side):
            slopes = np.tensordot(self._change, space.slopes, 1)
            parting = np.abs(slopes - np.trace(slopes) / space.multiplicity * np.eye(space.multiplicity)).max()
            verdicts.append(parting <= _TIGHT * space.radius)
        return verdicts

    def _split_of_copies(self, group: Group) -> float | None:
        """Return None if a group with a multiple eigenvalue is that eigenvalue, or all but, at both ends.

        Otherwise the split lies so near the end at which it is narrower that its eigenvalues have only just parted.
        They part as the square root of the distance from an exceptional point, and at most as its square from a
        crossing.
        """
        sides = self._spaces(group)
        multiple = [space for side in sides for space in side if space.multiplicity > 1]
        radius = max(space.radius for space in multiple)
        widths = [max(abs(one.eigenvalue - other.eigenvalue) for one in side for other in side) for side in sides]
        if group.is_defective:
            order = max(space.multiplicity for space in multiple)
            radius = max(radius, self._spread * EPSILON ** (1 / order))
            if max(widths) <= _TIGHT_IF_DEFECTIVE * radius:
                return None
            share = (_AIM * radius / max(widths)) ** order
        elif max(widths) <= _TIGHT * radius:
            return None if all(self._stay_copies(group)) else HALF
        else:
            share = np.sqrt(_AIM * radius / max(widths))
        if min(widths) > _TIGHT * radius:
            return HALF
        return float(share if widths[0] < widths[1] else 1 - share)

    def _pair(self, group: Group, mean: np.ndarray) -> _Match | float:
        both = group.start, group.end
        gaps = np.array([side.centres[indices] @ [1, -1] for side, indices in zip(self._sides, both, strict=True)])
        slopes = np.array([own[indices] @ [1, -1] for own, indices in zip(self._slopes, both, strict=True)])
        gap = continued_gap(gaps, slopes)
        if not isinstance(gap, ContinuedGap):
            return gap
        successors = group.end if (gap.values[-1] / gaps[1]).real > 0 else group.end[::-1]
        trajectories = [Trajectory(mean, sign * gap.values / 2, gap.errors / 2) for sign in (1, -1)]
        starts = group.start.tolist()
        return _Match(dict(zip(starts, trajectories, strict=True)), dict(zip(starts, successors, strict=True)))


def _carried(
    start: Branches, end: Eigenspaces, overlaps: Overlaps, matches: list[tuple[Group, _Match]], ranking: Ranking
) -> Step:
    """Give each branch its space at the end, and carry its vector there by parallel transport.

    The vector is projected, and divided by the square root of its overlap. That is symmetric in the two ends, so it is
    of second order in the step, and keeps xᵀ(∂L/∂λ)x constant in a complex symmetric problem.
    """
    projected = overlaps.forward @ start.coefficients
    columns = np.zeros(len(start.indices), int)
    ambiguous = np.zeros(len(columns), bool)
    is_new = np.zeros(len(columns), bool)
    for group, match in matches:
        members = np.flatnonzero(np.isin(start.indices, group.start))
        if match.successors:
            for branch in members:
                columns[branch] = end.spaces[match.successors[start.indices[branch]]].columns[0]
            continue
        candidates = np.concatenate([end.spaces[index].columns for index in group.end])
        if start.is_undecided[members].all() and len(group.end) > 1:
            columns[members] = candidates[ranking(end.eigenvalues[candidates], end.values)[: len(members)]]
            is_new[members] = True
        elif group.is_defective:
            columns[members] = candidates[
                assigned(np.abs(start.eigenvalues[members, None] - end.eigenvalues[candidates]))
            ]
            is_new[members] = True
        else:
            weights = (end.membership @ np.abs(projected[:, members]) ** 2)[end.owners[candidates]].T
            chosen = assigned(-weights)
            columns[members] = candidates[chosen]
            shares = weights[np.arange(len(members)), chosen] / (np.abs(projected[candidates][:, members]) ** 2).sum(
                axis=0
            )
            ambiguous[members] = ~(shares >= _CLEAR)
            is_new[members] = ~(shares >= _VANISHING)
    indices = end.owners[columns]
    coefficients = projected * end.membership[indices].T
    lengths = np.vecdot(start.coefficients.T, start.coefficients.T)
    with np.errstate(all="ignore"):
        coefficients /= np.sqrt(np.vecdot(start.coefficients.T, (overlaps.backward @ coefficients).T) / lengths)
    for branch in np.flatnonzero(is_new | ~np.isfinite(coefficients).all(axis=0)):
        coefficients[:, branch] = _aligned(start.vectors[:, branch], end, columns[branch])
    copies = end.multiplicities[indices]
    is_undecided = start.is_undecided & (copies > 1) & (copies <= start.multiplicities)
    return Step(Branches(end, indices, coefficients, is_undecided), overlaps, ambiguous)


def _aligned(vector: np.ndarray, end: Eigenspaces, column: int) -> np.ndarray:
    """Return the coefficients of one of the end's vectors, with the length and the phase of an earlier vector."""
    coefficients = np.zeros(len(end.eigenvalues), complex)
    phase = np.angle(np.vdot(end.right[: len(vector), column], vector))
    coefficients[column] = np.linalg.norm(vector) * np.exp(1j * phase)
    return coefficients
