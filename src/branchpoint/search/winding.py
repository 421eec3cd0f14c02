"""Counts the points of each pair of modes in a cell of two real parameters.

The squared gap h = (λᵢ − λⱼ)² is smooth where the two modes meet, and it winds once round each isolated point. Points
of opposite orientation cancel in the winding round the whole cell. So a cubic is fitted to the values and slopes of h
at the cell's centre and corners, and its zeros are counted on a grid. The fit has more data than coefficients, and its
misfit says whether the cell is small enough to trust it.

Where a symmetry keeps h real, its zeros are curves, and show as a change of sign.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from branchpoint.series.assignment import matched_pairs

_EXPONENTS = np.array([(p, q) for p in range(4) for q in range(4 - p)])
_LINES = np.linspace(-1, 1, 13)
_GRID = np.stack(np.meshgrid(_LINES, _LINES, indexing="ij"), axis=-1)
# The fit may be off by this many misfits, and it is used if that is below this share of the largest value.
_SAFETY = 3
_FITS = 0.1
# Below this share of the least value at the nodes, it alone decides.
_SHARP = 0.1
# Otherwise h has no zero if its logarithm changes by no more than this from the centre to each corner, and follows its
# slopes to within the second figure; or, whatever its slopes, if the gap itself changes by less than the third share.
_GENTLE, _FOLLOWS, _STEADY = 3.0, 0.4, 0.5
# A gap that changes by less than this share, and has no steeper slope, needs no fit.
_CALM = 0.5
# h counts as real, times a constant, if the rest is below this share of it. The reduced model's errors may excuse
# more, but no more than the second share.
_REAL, _ROUGHLY_REAL = 1e-6, 0.01


@dataclass(frozen=True)
class Node:
    """The eigenvalues at one `place` in a cell whose corners lie at ±1.

    `slopes`, shape (2, eigenvalues), are their derivatives in those coordinates. `errors` has shape (eigenvalues,).
    """

    place: np.ndarray
    eigenvalues: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class Count:
    """The zeros of h for one pair of modes, which `pair` names by their indices at the centre.

    Places are rows in the cell's coordinates. The fit has isolated `zeros`, and is too small to rule one out at the
    `doubtful` places. A real h changes sign at the `sign_changes`, or touches zero at the `minima`. `slope` is its
    gradient at the first sign change, and `mean` holds the coefficients of the cubic for the pair's mean eigenvalue.
    """

    pair: tuple[int, int]
    is_fitted: bool = True
    zeros: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    doubtful: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    sign_changes: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    minima: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    slope: np.ndarray = field(default_factory=lambda: np.zeros(2))
    mean: np.ndarray = field(default_factory=lambda: np.zeros(len(_EXPONENTS), complex))
    largest_gap: float = 0.0

    def eigenvalue_at(self, place: np.ndarray) -> complex:
        """Return the pair's mean eigenvalue at this place."""
        return complex(_monomials(place) @ self.mean)


def counts_in(centre: Node, corners: Sequence[Node], pairs: Sequence[tuple[int, int]]) -> Iterator[Count]:
    """Yield a count for each of these pairs of modes that is not shown to stay apart in the cell."""
    nodes = [centre, *(_matched(centre, corner) for corner in corners)]
    places = np.array([node.place for node in nodes])
    design = np.vstack([_monomials(places), *(_monomials(places, axis) for axis in range(2))])
    inverse = np.linalg.pinv(design)
    eigenvalues = np.array([node.eigenvalues for node in nodes])
    slopes = np.array([node.slopes for node in nodes])
    errors = np.array([node.errors for node in nodes])

    for pair in pairs:
        first, second = pair
        gaps = eigenvalues[:, first] - eigenvalues[:, second]
        gap_errors = errors[:, first] + errors[:, second]
        if not np.isfinite(gaps).all():
            yield Count(pair, is_fitted=False)
            continue
        if (np.abs(gaps) <= gap_errors).all():  # copies
            continue
        if np.abs(gaps - gaps[0]).max() + np.abs(slopes[..., first] - slopes[..., second]).max() < _CALM * abs(gaps[0]):
            continue
        gap_slopes = slopes[..., first] - slopes[..., second]
        data = np.concatenate([gaps**2, (2 * gaps[:, None] * gap_slopes).T.ravel()])
        coefficients = inverse @ data
        allowance = _SAFETY * np.abs(design @ coefficients - data).max() + 1e-13 * np.abs(data).max()
        fitted = _on_the_grid() @ coefficients
        is_fitted = allowance <= _FITS * np.abs(fitted).max()
        is_telling = is_fitted and allowance <= _SHARP * np.abs(gaps**2).min()
        if not is_telling and _has_gentle_logarithm(places, gaps, gap_slopes):
            continue
        if not is_fitted:
            yield Count(pair, is_fitted=False)
            continue

        sums = np.concatenate([eigenvalues[:, pair].sum(axis=1), slopes[..., pair].sum(axis=2).T.ravel()])
        common = {"mean": inverse @ sums / 2, "largest_gap": float(np.abs(gaps).max())}
        phase = np.exp(1j * np.angle(data[np.abs(data).argmax()]))
        noise = _REAL * np.abs(data).max() + 2 * (np.abs(gaps) * gap_errors).max()
        if np.abs((data / phase).imag).max() <= min(noise, _ROUGHLY_REAL * np.abs(data).max()):
            found = _of_a_real_gap((coefficients / phase).real, allowance)
        else:
            found = {"zeros": _windings(fitted), "doubtful": _GRID[np.abs(fitted) <= allowance]}
        if any(len(places) for places in found.values()):
            yield Count(pair, True, **found, **common)  # type: ignore[arg-type]


def _monomials(places: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the ten monomials of a cubic along a last axis, or their derivatives in the coordinate `axis`."""
    if axis is None:
        return np.prod(places[..., None, :] ** _EXPONENTS, axis=-1)
    lowered = np.maximum(_EXPONENTS - np.eye(2, dtype=int)[axis], 0)
    return _EXPONENTS[:, axis] * np.prod(places[..., None, :] ** lowered, axis=-1)


@functools.cache
def _on_the_grid() -> np.ndarray:
    return _monomials(_GRID)


def _matched(centre: Node, corner: Node) -> Node:
    """Order the corner's eigenvalues as the centre's, with NaN for any that it lacks.

    The slopes tell apart modes that pass each other. Beside an exceptional point they are huge, so they may only lower
    a cost.
    """
    step = corner.place - centre.place
    moves = corner.eigenvalues - centre.eigenvalues[:, None]
    ahead, behind = (step @ centre.slopes)[:, None], step @ corner.slopes
    costs = np.minimum(np.abs(moves - ahead) + np.abs(moves - behind), 6 * np.abs(moves))
    rows, columns = matched_pairs(costs)
    eigenvalues = np.full(len(centre.eigenvalues), np.nan + 0j)
    slopes, errors = np.zeros_like(centre.slopes), np.zeros_like(centre.errors)
    eigenvalues[rows] = corner.eigenvalues[columns]
    slopes[:, rows] = corner.slopes[:, columns]
    errors[rows] = corner.errors[columns]
    return Node(corner.place, eigenvalues, slopes, errors)


def _has_gentle_logarithm(places: np.ndarray, gaps: np.ndarray, slopes: np.ndarray) -> bool:
    """Tell whether log h is nearly linear in the cell.

    Then h has no zero, although no cubic fits it: one of the modes may be moving fast, or meeting a third.
    """
    with np.errstate(all="ignore"):
        rates = 2 * slopes / gaps[:, None]
        steps = places[1:] - places[0]
        ahead, behind = steps @ rates[0], (steps * rates[1:]).sum(axis=1)
        changes = np.log((gaps[1:] / gaps[0]) ** 2)
    is_smooth = (np.maximum(np.abs(ahead), np.abs(behind)) <= _GENTLE) & (
        np.abs(changes - (ahead + behind) / 2) <= _FOLLOWS
    )
    return bool((is_smooth | (np.abs(gaps[1:] - gaps[0]) <= _STEADY * abs(gaps[0]))).all())


def _windings(values: np.ndarray) -> np.ndarray:
    """Return the centres of the grid's squares round which the values wind."""
    ring = values[:-1, :-1], values[1:, :-1], values[1:, 1:], values[:-1, 1:]
    turns = sum(np.angle(after * before.conj()) for before, after in zip(ring, (*ring[1:], ring[0]), strict=True))
    return ((_GRID[:-1, :-1] + _GRID[1:, 1:]) / 2)[np.abs(turns) > np.pi]


def _of_a_real_gap(coefficients: np.ndarray, allowance: float) -> dict[str, np.ndarray]:
    """Return the sign changes or the minima of a real h, as fields of `Count`. Its largest value is positive."""
    values = _on_the_grid() @ coefficients
    lowest = _GRID.reshape(-1, 2)[values.argmin()]
    # A small closed curve, or a conical intersection, may lie between the lines of the grid.
    finer = np.clip(lowest + _GRID * (_LINES[1] - _LINES[0]), -1, 1)
    places = np.vstack([_GRID.reshape(-1, 2), finer.reshape(-1, 2)])
    values = _monomials(places) @ coefficients
    lowest = places[values.argmin()]
    if values.min() >= -allowance:
        return {"minima": lowest[None]} if values.min() <= allowance + 1e-3 * values.max() else {}
    way = lowest + np.linspace(0, 1, 200)[:, None] * (places[values.argmax()] - lowest)
    place = way[np.argmax(_monomials(way) @ coefficients > 0)]
    slope = np.array([_monomials(place, axis) @ coefficients for axis in range(2)])
    return {"sign_changes": place[None], "slope": slope}
