"""Shows that two eigenvalues do not meet within a step, from their values and slopes at its ends.

Along the step, s runs from 0 to 1. The gap d(s) of two modes that hardly mix is smooth, and a cubic Hermite interpolant
models it. For two that do mix, the squared gap h(s) = d² is still smooth, and d is its continued square root.

A step is safe if the gap stays well above the interpolant's error, and is least near an end. Vectors mix most where the
gap is least, so any coupling that could exchange the two modes then shows at that end. Otherwise the step is split
where the gap is least. That finds an avoided crossing in a few splits, however narrow it is.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

_NEAR_ENDS = 4.0 ** np.arange(-6, -2)
GRID = np.concatenate([[0], _NEAR_ENDS, np.linspace(0, 1, 17)[1:-1], 1 - _NEAR_ENDS[::-1], [1]])
# Not quite the middle, where a pole or a symmetry is likely.
HALF = 0.4871
# Within a step, a gap keeps this share of the lesser of its values at the ends.
_KEPT = 0.7
# An eigenvalue that is seen at one end only must keep this share of its distance, if it goes straight on.
_KEPT_BY_A_STRANGER = 0.4
# The bound on an interpolant's error is s²(1 − s)² times these multiples of its quadratic and its cubic part.
_OF_QUADRATIC, _OF_CUBIC = 0.6, 4.0


def hermite(first: np.ndarray, last: np.ndarray, first_slope: np.ndarray, last_slope: np.ndarray) -> np.ndarray:
    """Return the coefficients of 1, s, s² and s³ along a first axis."""
    rise = last - first
    return np.array([first, first_slope, 3 * rise - 2 * first_slope - last_slope, first_slope + last_slope - 2 * rise])


def _error_bounds(cubics: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Bound the errors of interpolants, shape (4, ...), at these s, along a last axis."""
    quadratic = cubics[2] + 1.5 * cubics[3]  # about the middle
    sizes = _OF_QUADRATIC * np.abs(quadratic) + _OF_CUBIC * np.abs(cubics[3])
    return np.multiply.outer(sizes, (places * (1 - places)) ** 2)


@dataclass(frozen=True)
class Trajectory:
    """An eigenvalue along a step: the cubic `mean`, plus an `offset` on the grid, which is known to `offset_error`."""

    mean: np.ndarray
    offset: np.ndarray | float = 0.0
    offset_error: np.ndarray | float = 0.0


@dataclass(frozen=True)
class ContinuedGap:
    """The gap of two modes that mix, with its `errors`, on the grid. It starts from the gap that was given."""

    values: np.ndarray
    errors: np.ndarray


def continued_gap(gaps: np.ndarray, slopes: np.ndarray) -> ContinuedGap | float:
    """Continue d = √h from the start of a step. If that is not safe, return the s at which to split the step.

    `gaps` and `slopes` are d and d′ at the two ends. The sign at the second end does not matter.
    """
    # The roots of h are sharpest if they are measured from the end at which it is smaller.
    near, far = (0, 1) if abs(gaps[0]) <= abs(gaps[1]) else (1, 0)
    squares = (gaps / gaps[far]) ** 2
    rates = 2 * squares * slopes / gaps * (far - near)
    cubic = hermite(squares[near], squares[far], rates[near], rates[far])
    if not np.isfinite(cubic).all() or not cubic[0]:
        return HALF
    reciprocals = np.roots(cubic)
    roots = 1 / reciprocals[reciprocals != 0]
    feet = np.clip(roots.real, 0, 1)
    clearances = np.abs(roots - feet) / np.maximum(np.minimum(np.abs(roots), np.abs(roots - 1)), np.finfo(float).tiny)
    if clearances.min(initial=1) < _KEPT:
        foot = float(feet[clearances.argmin()])
        return 1 - foot if near else foot
    places = np.append(GRID, feet)
    if (np.abs(polyval(places, cubic)) < _error_bounds(cubic, places)).any():
        return HALF
    values = np.sqrt(1 - np.outer(GRID, reciprocals)).prod(axis=1) * abs(gaps[near])
    errors = _error_bounds(cubic, GRID) * abs(gaps[far]) ** 2 / (2 * np.abs(values))
    if near:
        values, errors = values[::-1], errors[::-1]
    return ContinuedGap(values * (gaps[0] / values[0]), errors)


def _least_on_polygons(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least modulus on the polygon through each row of values on the grid, and the s at which it lies."""
    edges = np.diff(gaps)
    with np.errstate(all="ignore"):
        shares = np.clip(np.nan_to_num(-(gaps[:, :-1] / edges).real), 0, 1)
    distances = np.abs(gaps[:, :-1] + shares * edges)
    rows = np.arange(len(gaps))
    edge = distances.argmin(axis=1)
    return distances[rows, edge], GRID[edge] + shares[rows, edge] * np.diff(GRID)[edge]


def split_for(own: Trajectory, others: list[Trajectory], seen_at: np.ndarray) -> float | None:
    """Return None if one eigenvalue stays apart from the others, and else the s at which to split the step.

    `seen_at` has two rows, which say for each of the others whether it was seen at the start, and at the end.
    """
    if not others:
        return None
    cubics = own.mean[:, None] - np.array([each.mean for each in others]).T
    offsets = np.zeros((len(others), len(GRID)), complex) + own.offset
    bounds = _error_bounds(cubics, GRID) + own.offset_error
    for index, each in enumerate(others):
        if isinstance(each.offset, np.ndarray):
            offsets[index] -= each.offset
            bounds[index] += each.offset_error
    gaps = polyval(GRID, cubics) + offsets
    least, places = _least_on_polygons(gaps)
    at_ends = np.where(seen_at, np.abs(gaps[:, [0, -1]]).T, np.inf).min(axis=0)
    is_matched = seen_at.all(axis=0)
    dips = least < np.where(is_matched, _KEPT, _KEPT_BY_A_STRANGER) * at_ends
    if dips.any():
        first = np.flatnonzero(dips)[places[dips].argmin()]
        if not is_matched[first]:
            return float(places[first]) if 0 < places[first] < 1 else HALF
        return _sharpened(cubics[:, first], places[first]) if not offsets[first].any() else float(places[first])
    return HALF if (np.abs(gaps) < bounds).any() else None


def _sharpened(cubic: np.ndarray, place: float) -> float:
    """Move a place from the polygon to where the cubic itself is least, by Gauss–Newton steps."""
    slope = cubic[1:] * np.arange(1, 4)
    better = place
    with np.errstate(all="ignore"):
        for _ in range(3):
            better -= (polyval(better, cubic) / polyval(better, slope)).real
    return float(better if 0 < better < 1 and abs(polyval(better, cubic)) <= abs(polyval(place, cubic)) else place)
