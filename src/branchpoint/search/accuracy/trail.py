"""One point through the levels, and what its moves say of the error that is left."""

from dataclasses import dataclass

import numpy as np

from branchpoint.judge.verdict import SHARE_AT_ZERO
from branchpoint.results.point import ExceptionalPoint

# Roache's factor for an estimate from three meshes.
_SAFETY = 1.25
# Moves that keep more than this share from level to level lead nowhere, as far as can be told.
_SETTLING = 0.8
# A move can be small by chance. It counts as no less than this share of the one before, times the least ratio.
_BY_CHANCE = 0.15
# A move within this many of the solver's errors is the solver's.
_NOISE = 3
# With one move only, each level is taken to leave this share.
_UNSEEN_RATIO = 0.6
# It takes two moves to show a rate, and three that do not fall to give a point up.
_LEAST_LEVELS, _PATIENCE = 3, 3


@dataclass(frozen=True)
class Sighting:
    point: ExceptionalPoint
    is_crossing: bool


def distance(first: ExceptionalPoint, second: ExceptionalPoint) -> float:
    """Relative to the second; the largest among the parameters. At zero, a share of the search's scale stands in."""
    values, others = (np.array(list(each.parameters.values())) for each in (second, first))
    sizes = np.abs(values)
    sizes[sizes <= SHARE_AT_ZERO * second.error * second.puiseux.step * 10] = SHARE_AT_ZERO * second.puiseux.step
    return float((np.abs(values - others) / sizes).max())


@dataclass
class Trail:
    """`sightings` are on successive levels, the finest last. `of_walls` is the error that no level can remove, or
    None if that could not be weighed."""

    sightings: list[Sighting]
    least_ratio: float
    of_walls: float | None = 0.0

    @property
    def point(self) -> ExceptionalPoint:
        return self.sightings[-1].point

    @property
    def moves(self) -> list[float]:
        points = [each.point for each in self.sightings]
        return list(map(distance, points, points[1:]))

    @property
    def _noise(self) -> float:
        return sum(each.point.error for each in self.sightings[-2:])

    @property
    def _is_noise(self) -> bool:
        return self.moves[-1] <= _NOISE * self._noise

    @property
    def of_mesh(self) -> float | None:
        """The sum of all further moves, if they fall as the last ones did; None if they did not fall."""
        moves = self.moves
        if not moves:
            return None
        if self._is_noise:
            return max(moves[-1], self._noise)
        last, ratio = moves[-1], _UNSEEN_RATIO
        if len(moves) > 1:
            if last > _SETTLING * moves[-2]:
                return None
            last, ratio = max(last, _BY_CHANCE * self.least_ratio * moves[-2]), max(last / moves[-2], self.least_ratio)
        return _SAFETY * last * ratio / (1 - ratio)

    @property
    def error(self) -> float | None:
        return None if self.of_mesh is None or self.of_walls is None else self.of_mesh + self.of_walls

    @property
    def is_settling(self) -> bool:
        return len(self.sightings) >= _LEAST_LEVELS and self.of_mesh is not None

    @property
    def has_settled(self) -> bool | None:
        """None while too few levels have been seen to tell."""
        return self.is_settling if len(self.sightings) >= _LEAST_LEVELS else None

    def needs_more(self, accuracy: float) -> bool:
        """Whether another level would help. The walls may take up to half of the accuracy."""
        if self.is_settling:
            return not self._is_noise and (self.of_mesh or 0) > accuracy - min(self.of_walls or 0, accuracy / 2)
        moves = self.moves[-_PATIENCE:]
        return len(moves) < _PATIENCE or moves[-1] <= _SETTLING ** (_PATIENCE - 1) * max(moves[:-1])

    def ends_at(self, point: ExceptionalPoint) -> bool:
        """Whether a point of the finest level is a record of this trail's."""
        own, series = self.point, self.point.puiseux
        slack = _NOISE * (own.error + point.error)
        # The eigenvalues' scale: their size, and how far they part over the search's step.
        scale = np.abs(
            series.coefficients[:3] * series.step ** (np.arange(3) / series.branches)[: len(series.coefficients)]
        ).sum()
        return distance(own, point) <= slack and abs(own.eigenvalue - point.eigenvalue) <= np.sqrt(slack) * scale
