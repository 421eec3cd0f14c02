"""Examines one tile of a region: checks the small model there, counts, and searches until the two agree."""

from dataclasses import dataclass, field

import numpy as np

from branchpoint.reduced.coalescence import Candidate, pairs_within, polish
from branchpoint.reduced.expansion import LostPairError
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.structure import examine
from branchpoint.reduced.training import Demand, demand
from branchpoint.results.point import Tile
from branchpoint.search.loop import MARGIN, SAME, SAMPLES, Count, Disc, Loop, UnresolvedError
from branchpoint.series.roots import companion_roots

POLE = "it holds a pole or a branch cut of the problem"
# The circle passes outside the tile's corners, so that a point on the tile's edge is well inside it.
_OVERLAP = 1.0731
_MOST_ZEROS = 8
_VECTOR_TOLERANCE = 3e-4
_PROBE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Zero:
    """A multiple eigenvalue of the small model, and how many times it counts."""

    candidate: Candidate
    order: int

    @property
    def value(self) -> complex:
        return complex(self.candidate.values[0])


@dataclass(frozen=True)
class Probe:
    """A random field g, as coordinates, and the weights of the factorised matrix L₀."""

    field: np.ndarray
    weights: np.ndarray

    def demands(
        self, model: SmallModel, values: np.ndarray, eigenvalues: np.ndarray, strictness: float = 1
    ) -> list[Demand]:
        """Where the small model fails to solve L(λ, ν)x = L₀g.

        An eigenvalue that the model lacks takes a share of about 1 in g. So if these residuals are well below 1 all
        round the disc, then by Rouché's theorem none is lacking, but for a small chance in the choice of g.
        """
        powers = eigenvalues[:, None, None] ** np.arange(model.degree + 1)
        factors = (powers @ model.weights.at(values[:, None]))[:, 0]
        solutions = np.linalg.solve(model.combined(factors), model.combined(self.weights) @ self.field)
        loads = factors[:, :, None] * solutions[:, None, :] - np.outer(self.weights, self.field)
        return demand(model, loads[..., None] * strictness / _PROBE_TOLERANCE, eigenvalues[:, None], values[:, None])


@dataclass(frozen=True)
class Verdict:
    """The zeros inside the tile's circle, all of them unless there is a `reason` or the model has `demands`."""

    reason: str = ""
    zeros: list[Zero] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)


def circle_of(tile: Tile) -> Disc:
    return Disc(
        complex(np.mean(tile.re), np.mean(tile.im)), _OVERLAP * float(np.hypot(np.ptp(tile.re), np.ptp(tile.im))) / 2
    )


def is_regular(model: SmallModel, circle: Disc) -> bool:
    """Whether every coefficient is analytic within the circle: then it has no negative frequencies on it."""
    table = model.weights.at(circle.at(np.linspace(0.01, 0.01 + 2 * np.pi, 256, endpoint=False))[:, None])
    if not np.isfinite(table).all():
        return False
    spectrum = np.abs(np.fft.fft(table, axis=0))
    return bool((spectrum[-32:].max(axis=0) <= 1e-11 * spectrum.max(axis=0)).all())


def mode_demands(
    model: SmallModel,
    disc: Disc,
    values: np.ndarray,
    eigenvalues: np.ndarray,
    vectors: np.ndarray,
    strictness: float = 1,
) -> list[Demand]:
    """Where the modes in the disc are not yet accurate. Nearly equal ones must be accurate beyond their difference."""
    inside = disc.holds(eigenvalues, MARGIN)
    with np.errstate(invalid="ignore"):
        gaps = np.abs(eigenvalues[:, :, None] - eigenvalues[:, None, :]) + np.diag(
            np.full(eigenvalues.shape[1], np.inf)
        )
    gaps = np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).min(axis=2) / disc.radius
    allowed = np.clip(0.01 * gaps, 0.01 * SAME, _VECTOR_TOLERANCE) / strictness
    loads = model.loads(values[:, None], np.where(inside, eigenvalues, np.inf), vectors) / allowed[:, None, None, :]
    return demand(model, loads, eigenvalues, values[:, None])


def examine_tile(
    model: SmallModel, probe: Probe | None, disc: Disc, tile: Tile, known: list[Zero], is_last: bool
) -> Verdict:
    """`known` are zeros already found on this model. A tile that `is_last` cannot be split, and tries harder."""
    circle = circle_of(tile)
    if not is_regular(model, circle):
        return Verdict(POLE)
    zeros, reason = list(known), ""
    try:
        loop = Loop(model, disc, circle)
        if probe:
            turns = np.arange(SAMPLES) * 2.39996  # the golden angle spreads the pairs (ν, λ) evenly
            demands = probe.demands(model, loop.values, Disc(disc.centre, MARGIN * disc.radius).at(turns))
            demands += mode_demands(model, disc, loop.values, loop.eigenvalues, loop.vectors)
            if demands:
                return Verdict("the small model is not accurate enough here", demands=demands)
        for count in loop.counts():
            if count.zeros > _MOST_ZEROS and not is_last:
                return Verdict(f"it holds {count.zeros} zeros")
            found = _search(model, disc, circle, count, zeros)
            if found == count.zeros:
                break
            if found is not None:
                reason = f"the count is {count.zeros}, but the search found {found}"
                break
    except UnresolvedError as error:
        reason = str(error)
    except np.linalg.LinAlgError:
        reason = "the small model is singular here"
    return Verdict(reason, [zero for zero in zeros if circle.holds(zero.value)])


def _search(model: SmallModel, disc: Disc, circle: Disc, count: Count, zeros: list[Zero]) -> int | None:
    """Adds to `zeros` until they make up the count, and returns what they make; None if that cannot be told."""
    while True:
        inside = [zero for zero in zeros if circle.holds(zero.value)]
        ownership = [count.owns(zero.candidate.pair.mean, disc) for zero in inside]
        if None in ownership:
            return None
        owned = [zero for zero, owns in zip(inside, ownership, strict=True) if owns]
        found, before = sum(zero.order for zero in owned), len(zeros)
        if found >= count.zeros:
            return found
        for guess in _guesses(circle, count, owned):
            zeros += _zero_near(model, disc, circle, count, guess, zeros)
        if len(zeros) == before:
            return found


def _guesses(circle: Disc, count: Count, owned: list[Zero]) -> np.ndarray:
    """The negative frequencies of log D are the power sums of its zeros inside (Delves and Lyness)."""
    units = np.exp(1j * count.angles)
    periodic = count.logarithm - 1j * count.zeros * count.angles
    for zero in owned:
        periodic -= zero.order * np.log(1 - (zero.value - circle.centre) / circle.radius / units)
    missing = min(count.zeros - sum(zero.order for zero in owned), SAMPLES // 2)
    sums = [-power * np.mean(periodic * units**power) for power in range(1, missing + 1)]
    coefficients = [1 + 0j]
    for k in range(1, missing + 1):
        coefficients.append(-np.dot(coefficients[::-1], sums[:k]) / k)
    roots = companion_roots(np.array(coefficients[::-1]))
    return circle.centre + circle.radius * roots / np.maximum(np.abs(roots), 1)


def _zero_near(
    model: SmallModel, disc: Disc, circle: Disc, count: Count, guess: complex, zeros: list[Zero]
) -> list[Zero]:
    """A new zero, by Newton's method on the closest pairs of eigenvalues at the guess."""
    values, members = np.array([guess]), count.paths[:, count.group]
    decomposition = model.decompose(values, disc.centre, 2 * count.paths.shape[1] + 4)
    near = decomposition.nearest(disc.centre, len(decomposition.eigenvalues))
    reach = np.abs(members - disc.centre).max() * 1.02
    eigenvalues = decomposition.eigenvalues[near[np.abs(decomposition.eigenvalues[near] - disc.centre) <= reach]]
    first, second = np.triu_indices(len(eigenvalues), 1)
    gaps = np.abs(eigenvalues[first] - eigenvalues[second])
    path_gaps = np.abs(members[:, :, None] - members[:, None, :]) + np.diag(np.full(members.shape[1], np.inf))
    # Copies of one eigenvalue are no pair; but at a guess right on a crossing, its two eigenvalues look like copies.
    ranking = np.where(gaps > SAME * disc.radius, gaps, 0.5 * path_gaps.min())
    tried: list[tuple[int, ...]] = []
    for index in np.argsort(ranking)[:12]:
        middle = (eigenvalues[first[index]] + eigenvalues[second[index]]) / 2
        ends = [
            np.abs(decomposition.eigenvalues - eigenvalues[end[index]]) <= SAME * disc.radius for end in (first, second)
        ]
        for group in (np.flatnonzero(ends[0] | ends[1]), np.sort(decomposition.cluster(middle, 2))):
            if tuple(group) in tried or len(tried) >= 6:
                continue
            tried.append(tuple(group))
            found = _polished(model, Candidate(values, decomposition.pair(group), np.array([[circle.radius]])))
            new = [
                zero
                for zero in found
                if circle.holds(zero.value) and not any(is_same(zero, old, disc) for old in zeros)
            ]
            if new:
                return new
    return []


def _polished(model: SmallModel, guess: Candidate) -> list[Zero]:
    try:
        candidate, expansion = polish(model, guess, 4, reach=1.5)
        structure = examine(candidate, expansion, 2, exact=True)
    except LostPairError:
        return []
    if structure.coalesced:
        return [Zero(candidate, structure.zero_order)]
    return [zero for part in pairs_within(model, candidate) for zero in _polished(model, part)]


def is_same(first: Zero, second: Zero, disc: Disc) -> bool:
    slack = 1e-7 if first.order + second.order > 2 else 1e-11
    return (
        first.candidate.distance(second.candidate.values) <= slack
        and abs(first.candidate.pair.mean - second.candidate.pair.mean) <= 1e-6 * disc.radius
    )
