"""A flat or round silencer with a mesh for each range of frequency, since a dense solve costs the cube of its order."""

from collections.abc import Iterator, Sequence

import numpy as np

from branchpoint.liner.sections.discrete_segment import WAVENUMBER
from branchpoint.liner.sections.interface import DiscreteSilencer, LoudResponse
from branchpoint.liner.silencer import Silencer

# Each range ends at this share of the next one's top.
_RATIO = 0.4
_MOST_RANGES = 3
# A lower range is worth its mesh if the one above has more radians of the free wave across the duct.
_FEWEST_RADIANS = 4.0
_FEWEST_FREQUENCIES = 8


def range_tops(silencer: Silencer, frequencies: np.ndarray) -> np.ndarray:
    """Return the highest frequency of each range, in rising order."""
    tops = [float(frequencies.max())]
    span = silencer.base.duct.span
    width = span[-1][0] - span[0][0]
    while len(tops) < _MOST_RANGES and np.count_nonzero(frequencies < _RATIO * tops[0]) >= _FEWEST_FREQUENCIES:
        if abs(silencer.evaluate(WAVENUMBER, np.array(tops[:1]))[0]) * width < _FEWEST_RADIANS:
            break
        tops.insert(0, _RATIO * tops[0])
    return np.array(tops)


def in_ranges(silencers: Sequence[DiscreteSilencer], tops: np.ndarray) -> DiscreteSilencer:
    return _InRanges(silencers, tops) if len(tops) > 1 else silencers[0]


class _InRanges(DiscreteSilencer):
    def __init__(self, silencers: Sequence[DiscreteSilencer], tops: np.ndarray) -> None:
        self._silencers = silencers
        self._tops = tops
        self.unknowns = silencers[-1].unknowns
        self.order = silencers[-1].order
        self.sections = silencers[-1].sections
        self.resistances = silencers[-1].resistances

    def _ranges(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._tops[:-1], rows[..., 0].real)

    def _shared_out(self, rows: np.ndarray) -> Iterator[tuple[DiscreteSilencer, np.ndarray]]:
        ranges = self._ranges(rows)
        for index in np.unique(ranges):
            yield self._silencers[index], np.flatnonzero(ranges == index)

    def prepare(self, rows: np.ndarray, tolerance: float) -> None:
        """Each range gets every row's inputs, at frequencies that are spread over it."""
        lowest = rows[:, 0].real.min()
        bottoms = np.r_[min(lowest, self._tops[0]), self._tops[:-1]]
        shares = (rows[:, 0].real - lowest) / (np.ptp(rows[:, 0].real) or 1)
        for silencer, bottom, top in zip(self._silencers, bottoms, self._tops, strict=True):
            silencer.prepare(np.column_stack([bottom + shares * (top - bottom), rows[:, 1:]]), tolerance)

    def powers(self, rows: np.ndarray) -> np.ndarray:
        powers = np.zeros((len(rows), 3))
        for silencer, chosen in self._shared_out(rows):
            powers[chosen] = silencer.powers(rows[chosen])
        return powers

    def loud_response(self, rows: np.ndarray) -> LoudResponse:
        found = LoudResponse(np.zeros((len(rows), 3)), np.zeros(len(rows)), np.zeros((len(rows), self.resistances)))
        for silencer, chosen in self._shared_out(rows):
            for whole, part in zip(found, silencer.loud_response(rows[chosen]), strict=True):
                whole[chosen] = part
        return found

    def propagating(self, row: np.ndarray) -> int:
        return self._silencers[int(self._ranges(row))].propagating(row)
