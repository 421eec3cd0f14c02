"""A path in the parameters: straight steps between the user's values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A path is closed if it ends this share of its extent from its start, as a circle from `exp` does.
_CLOSED = 1e-12


@dataclass(frozen=True)
class Path:
    """`values` has a row of the parameters for each of the user's values."""

    values: np.ndarray

    @cached_property
    def extents(self) -> np.ndarray:
        """How far each parameter gets from its first value. It is infinite for one that stays."""
        extents = np.abs(self.values - self.values[0]).max(axis=0)
        return np.where(extents > 0, extents, np.inf)

    @cached_property
    def distances(self) -> np.ndarray:
        """The length of the path up to each value, in units of the extents."""
        steps = (np.abs(np.diff(self.values, axis=0)) / self.extents).max(axis=1, initial=0)
        return np.append(0, np.cumsum(steps))

    @property
    def length(self) -> float:
        return float(self.distances[-1])

    @cached_property
    def is_closed(self) -> bool:
        allowed = _CLOSED * (np.abs(self.values[0]) + self.extents)
        return self.length > 0 and bool((np.abs(self.values[-1] - self.values[0]) <= allowed).all())

    def samples(self, count: int) -> np.ndarray:
        """Return so many rows of values, evenly spaced along the path."""
        places = np.linspace(0, self.length, count if self.length else 1)
        columns = [np.interp(places, self.distances, column) for column in self.values.T]
        return np.reshape(columns, (-1, len(places))).T
