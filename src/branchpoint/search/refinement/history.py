"""The convergence history of one point through the levels, and the discretisation error that it implies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from branchpoint.problem.expression import EIGENVALUE
from branchpoint.results.point import ExceptionalPoint, Rejection
from branchpoint.verify.points import SHARE_AT_ZERO

# Roache's factor for an estimate from three meshes.
_SAFETY = 1.25
# Increments that keep more than this share from level to level lead nowhere, as far as can be told.
_SETTLING = 0.8
# An increment can be small by chance. It counts as no less than this share of the one before, times the least ratio.
_BY_CHANCE = 0.15
# An increment within this many of the solver's errors is the solver's.
_NOISE = 3
# Each level is taken to leave this share until a rate has been seen. An increment beyond the second figure shows none:
# it came from a mesh that did not resolve the point.
_UNSEEN_RATIO, _UNRESOLVED = 0.6, 0.1
# It takes two increments to show a rate, and three that do not fall to give a point up.
_LEAST_INCREMENTS, _PATIENCE = 2, 3


@dataclass(frozen=True)
class LevelPoint:
    """A point on one level, with its whole left eigenvector where that was to be had."""

    point: ExceptionalPoint
    is_crossing: bool
    left: np.ndarray | None = None


def distance(first: ExceptionalPoint | Rejection, second: ExceptionalPoint) -> float:
    """Return the largest relative distance among the parameters, relative to the second point.

    For a parameter at zero, a share of the search's scale stands in for its value.
    """
    values, others = (np.array(list(each.parameters.values())) for each in (second, first))
    sizes = np.abs(values)
    increments = np.abs(values - others)
    at_zero = SHARE_AT_ZERO * second.puiseux.step
    is_zero = sizes <= np.maximum(increments, 10 * second.error * at_zero)
    return float((increments / np.where(is_zero, at_zero, sizes)).max())


def is_same(first: ExceptionalPoint, second: ExceptionalPoint) -> bool:
    """Whether two records from one level are of one point. Points of different modes may share their parameters."""
    slack = _NOISE * (first.error + second.error)
    series = first.puiseux
    # The eigenvalues' scale: their size, and how far they part over the search's step.
    scale = np.polynomial.polynomial.polyval(series.step ** (1 / series.branches), np.abs(series.coefficients[:3]))
    return distance(first, second) <= slack and abs(first.eigenvalue - second.eigenvalue) <= np.sqrt(slack) * scale


@dataclass(frozen=True)
class Increment:
    """The change of a point from one level to the next, which is `level`.

    `length` is relative, and `noise` is the sum of the solver's errors on the two levels. `shifts` are absolute, by
    name.
    """

    length: float
    noise: float
    shifts: Mapping[str, float] = field(default_factory=dict)
    level: int = 0

    @classmethod
    def between(cls, coarse: ExceptionalPoint, fine: ExceptionalPoint, level: int = 0) -> "Increment":
        shifts = {name: abs(value - coarse.parameters[name]) for name, value in fine.parameters.items()}
        shifts[EIGENVALUE] = abs(fine.eigenvalue - coarse.eigenvalue)
        return cls(distance(coarse, fine), coarse.error + fine.error, shifts, level)

    @property
    def is_noise(self) -> bool:
        return self.length <= _NOISE * self.noise


def remaining_errors(last: np.ndarray, previous: np.ndarray | None, noise: float, least_ratio: float) -> np.ndarray:
    """Estimate the discretisation errors left on the finest level, by Richardson extrapolation (Roache 1998).

    If the `last` change is d and each further one is ρ times the one before, they add up to d ρ/(1 − ρ). That sum is
    returned with a safety factor. It is NaN where the changes do not fall. `noise` is the solver's share of a change.
    """
    change = last
    ratio = np.full(last.shape, _UNSEEN_RATIO)  # two levels show no rate
    if previous is not None:
        with np.errstate(all="ignore"):
            ratio = np.maximum(last / previous, least_ratio)
        # A mesh that did not resolve the answer gives no rate that can be trusted.
        ratio = np.where(previous > _UNRESOLVED, np.maximum(ratio, _UNSEEN_RATIO), ratio)
        ratio = np.where(last > _SETTLING * previous, np.nan, ratio)
        change = np.maximum(last, _BY_CHANCE * least_ratio * previous)  # one change may be small by chance
    return np.where(last <= _NOISE * noise, np.maximum(last, noise), _SAFETY * change * ratio / (1 - ratio))


def remaining_error(increments: Sequence[Increment], least_ratio: float) -> float | None:
    """Return `remaining_errors` for one point. It is None if there is no change to go by, or they do not fall."""
    if not increments:
        return None
    previous = np.array(increments[-2].length) if len(increments) > 1 else None
    found = float(remaining_errors(np.array(increments[-1].length), previous, increments[-1].noise, least_ratio))
    return None if np.isnan(found) else found


@dataclass
class ConvergenceHistory:
    """The point on the finest level, and its `increments` on the way, the latest last.

    A step that refined the mesh for other points only is not among them: it would show less than this one's error.
    `of_walls` is the error that no level can remove, or None if that could not be estimated. Where a material's
    boundary is a staircase, `stairs` holds the levels at which that moved, with the share of each increment that is
    left.
    """

    level_point: LevelPoint
    least_ratio: float
    increments: list[Increment] = field(default_factory=list)
    of_walls: float | None = 0.0
    stairs: Mapping[int, float] | None = None

    @property
    def point(self) -> ExceptionalPoint:
        return self.level_point.point

    @property
    def of_mesh(self) -> float | None:
        """The relative error that finer levels would remove. None if it cannot yet be estimated."""
        smooth = remaining_error(self.increments, self.least_ratio)
        if self.stairs is None:
            return smooth
        return max(_SAFETY * self._left_of(step), smooth or 0) if (step := self._largest_stair) else None

    def _left_of(self, increment: Increment) -> float:
        return increment.length * (self.stairs or {})[increment.level]

    @property
    def _largest_stair(self) -> Increment | None:
        """The increment that suggests the largest error of first order in the cell size; None until two have
        shown one.
        """
        steps = [increment for increment in self.increments if increment.level in (self.stairs or {})]
        return max(steps, key=self._left_of) if len(steps) >= _LEAST_INCREMENTS else None

    @property
    def error(self) -> float | None:
        """The whole relative discretisation error, with that of the walls."""
        return None if self.of_mesh is None or self.of_walls is None else self.of_mesh + self.of_walls

    @property
    def margins(self) -> dict[str, float]:
        """The absolute errors of the eigenvalue, which may converge more slowly, and of any parameter at zero."""
        if not self.increments:
            return {}
        last = self._largest_stair or self.increments[-1]
        point = self.point
        gain = 1 if last.is_noise else max(1.0 if self.stairs is None else 0.0, (self.of_mesh or 0) / last.length)
        margins = {
            name: gain * shift for name, shift in last.shifts.items() if abs(point.parameters.get(name, 0)) <= shift
        }
        by_chance = _BY_CHANCE * self.least_ratio * self.increments[-2:][0].shifts[EIGENVALUE]
        margins[EIGENVALUE] = max(margins[EIGENVALUE], by_chance) + (self.of_walls or 0) * abs(point.eigenvalue)
        return margins

    @property
    def has_settled(self) -> bool | None:
        """Whether the increments fall. None while there are too few to tell."""
        if self.stairs is not None:
            return True if self.of_mesh is not None else None
        return self.of_mesh is not None if len(self.increments) >= _LEAST_INCREMENTS else None

    def needs_more(self, accuracy: float) -> bool:
        """Whether another level would help. The walls may take up to half of the accuracy."""
        if self.stairs is not None:
            return self.of_mesh is None or self.of_mesh > accuracy
        if self.has_settled:
            allowed = accuracy - min(self.of_walls or 0, accuracy / 2)
            return not self.increments[-1].is_noise and (self.of_mesh or 0) > allowed
        lengths = [increment.length for increment in self.increments[-_PATIENCE:]]
        return len(lengths) < _PATIENCE or lengths[-1] <= _SETTLING ** (_PATIENCE - 1) * max(lengths[:-1])
