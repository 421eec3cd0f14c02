"""Records where branches meet, or nearly meet, and what else makes a label doubtful."""

from dataclasses import dataclass, field

import numpy as np

from branchpoint.results.sweep import AVOIDED, CROSSING, EXCEPTIONAL
from branchpoint.search.branches.step import Branches
from branchpoint.search.branches.stepper import gaps_of

# An avoided crossing is recorded if its gap is below this share of the gaps on both sides, and of the spread.
_NARROW = 0.02


@dataclass(frozen=True)
class Event:
    """The branches in these `columns` meet another eigenvalue at these `values`, or come within `gap` of it.

    Where they meet, `gap` is the least that could have been seen. `spread` is the scale of the eigenvalues there.
    """

    kind: str
    values: np.ndarray
    eigenvalue: complex
    columns: tuple[int, ...]
    gap: float
    spread: float


@dataclass
class Events:
    """`meetings` are in the order of the path. The other lists hold a place, with the columns of some branches."""

    meetings: list[Event] = field(default_factory=list)
    ambiguous: list[tuple[np.ndarray, list[int]]] = field(default_factory=list)
    unresolved: list[tuple[np.ndarray, list[int]]] = field(default_factory=list)
    lost: list[tuple[np.ndarray, list[int]]] = field(default_factory=list)
    may_lack_a_mode: bool = False


@dataclass
class _Approach:
    """One branch's widest gap since its last narrow one, and the narrowest place since that."""

    widest: float = 0.0
    narrowest: Event | None = None


class Recorder:
    """Turns the accepted steps into `events`."""

    def __init__(self, count: int) -> None:
        self.events = Events()
        self._approaches = [_Approach() for _ in range(count)]

    def record(self, columns: np.ndarray, before: Branches | None, after: Branches, spread: float) -> np.ndarray:
        """Record a step, or the start. Returns which branches have come to an exceptional point."""
        is_defective = np.array([space.is_defective for space in after.spaces])
        earlier = before.multiplicities if before else np.where(is_defective, 1, after.multiplicities)
        has_joined = after.multiplicities > earlier
        for index in np.unique(after.indices[has_joined]):
            space = after.eigenspaces.spaces[index]
            kind = EXCEPTIONAL if space.is_defective else CROSSING
            members = tuple(columns[after.indices == index].tolist())
            self._add(Event(kind, after.values, space.eigenvalue, members, space.radius, spread))
        for branch, (column, gap) in enumerate(zip(columns.tolist(), gaps_of(after), strict=True)):
            if after.multiplicities[branch] != earlier[branch]:
                self._approaches[column] = _Approach()
            else:
                here = Event(AVOIDED, after.values, after.eigenvalues[branch], (column,), gap, spread)
                self._watch(self._approaches[column], here)
        return has_joined & is_defective

    def _watch(self, approach: _Approach, here: Event) -> None:
        narrowest = approach.narrowest
        if narrowest and narrowest.gap < _NARROW * here.gap:
            self._add(narrowest)
            approach.widest = 0.0
            approach.narrowest = None
        elif here.gap < (narrowest.gap if narrowest else _NARROW * min(approach.widest, here.spread)):
            approach.narrowest = here
        approach.widest = max(approach.widest, here.gap)

    def _add(self, event: Event) -> None:
        """Each of two branches sees their avoided crossing, and rounding may part and join copies again and again."""
        meetings = self.events.meetings
        for index, other in reversed(list(enumerate(meetings))[-len(self._approaches) :]):
            is_near = abs(other.eigenvalue - event.eigenvalue) <= 10 * (other.gap + event.gap)
            is_here = event.kind != AVOIDED or np.array_equal(other.values, event.values)
            if other.kind == event.kind and is_near and is_here and np.allclose(other.values, event.values, 1e-6, 0):
                columns = tuple(sorted({*other.columns, *event.columns}))
                eigenvalue = (other.eigenvalue + event.eigenvalue) / 2
                meetings[index] = Event(other.kind, other.values, eigenvalue, columns, other.gap, other.spread)
                return
        meetings.append(event)
