"""Covers the boxes and the disc with patches, and finds the reduced model's multiple points on each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from branchpoint.problem.singularities import QUARTERS
from branchpoint.reduced.model import ReducedModel
from branchpoint.results.point import ON_A_CURVE, Tile
from branchpoint.runtime.budget import OUT_OF_TIME, Budget
from branchpoint.runtime.parallel import Comm, progress, shared_map
from branchpoint.search.region.disc import Disc
from branchpoint.search.region.patches.determinant import DeterminantPatch, approximated
from branchpoint.series.multiple_roots import distinct, multiple_roots

DEGENERATE = "the equations for a point have a multiple root there"
_DISAGREE = "homotopies from different starts do not agree"
_TOO_MUCH = "the homotopy reached its limit on the number of paths; give smaller boxes or a smaller disc"
_SINGULAR = "it holds a pole or a branch cut of the problem, or too many eigenvalues"
# The reduced model's points are a little off, so the boxes and the disc are widened by this share.
EDGE = 0.02
_SMALLEST_PATCH, _MOST_PATCHES = 2.0**-5, 1000
# A path's work is the polynomial's coefficients, and a fixed part. The most is a few minutes'.
_MOST_WORK, _MOST_FOR_A_PATCH, _COST_OF_A_PATH = 3e7, 1e7, 200
_BATCH = 8
_SAME = 1e-6


@dataclass(frozen=True)
class SearchSpace:
    """The product of a disc of λ and a box for each parameter. Its points have shape (1 + parameters,), with λ
    first.
    """

    disc: Disc
    boxes: Sequence[Tile]

    @property
    def corners(self) -> np.ndarray:
        """The boxes' lower left and upper right corners, shape (2, parameters)."""
        return np.array([np.array(box.re) + 1j * np.array(box.im) for box in self.boxes]).T

    @property
    def whole(self) -> DeterminantPatch:
        """One patch that covers the whole space."""
        low, high = self.corners
        halves = np.append(self.disc.radius, np.maximum((high - low).real, (high - low).imag) / 2)
        # A little askew, so that no line of symmetry runs along the cells' edges.
        centre = np.append(self.disc.centre, (low + high) / 2) + (0.0113 + 0.0071j) * halves
        return DeterminantPatch(centre, np.sqrt(2) * (1 + 2 * EDGE) * halves)

    def meets(self, centres: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
        """Tell whether the squares inscribed in these circles overlap the space, in every variable."""
        halves = (radii + EDGE * self.whole.radii) / np.sqrt(2) + np.zeros(centres.shape)
        offsets = centres[..., 0] - self.disc.centre
        gaps = [np.maximum(np.abs(part) - halves[..., 0], 0) for part in (offsets.real, offsets.imag)]
        low, high = self.corners
        values = centres[..., 1:]
        slack = halves[..., 1:] * (1 + 1j)
        above, below = values + slack - low, high - values + slack
        is_inside = np.minimum.reduce([above.real, above.imag, below.real, below.imag]) >= 0
        return is_inside.all(axis=-1) & (np.hypot(*gaps) <= self.disc.radius)


@dataclass(frozen=True)
class Gap:
    """An unresolved patch, with the reason. If it holds a curve of coalescence, `zeros` are points of that curve."""

    reason: str
    patch: DeterminantPatch
    zeros: tuple[np.ndarray, ...] = ()


@dataclass
class Survey:
    """The multiple roots found, the patches left unresolved, and the cost in polynomial terms times homotopy paths."""

    zeros: list[np.ndarray] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    work: int = 0


def survey(comm: Comm, model: ReducedModel, space: SearchSpace, budget: Budget, effort: float = 1) -> Survey:
    """Find the reduced model's multiple roots in the space, splitting patches that are too wide. Collective.

    `effort` is the share of the work limit that may be spent. The patches are taken in batches that do not depend on
    the number of ranks, so neither does the result.
    """
    whole = space.whole
    found = Survey()
    examined = 0
    queue = [whole]
    with progress(comm, "searching the boxes, patch") as bar:
        while queue and max(examined / _MOST_PATCHES, found.work / _MOST_WORK) < effort and not budget.is_spent(comm):
            batch, queue = queue[:_BATCH], queue[_BATCH:]
            look = partial(_look, model, space, budget, min(_MOST_FOR_A_PATCH, effort * _MOST_WORK))
            for patch, seen in zip(batch, shared_map(comm, look, batch), strict=True):
                if isinstance(seen, Survey):
                    found = Survey(found.zeros + seen.zeros, found.gaps + seen.gaps, found.work + seen.work)
                elif patch.radii[seen] <= _SMALLEST_PATCH * whole.radii[seen]:
                    found.gaps.append(Gap(_SINGULAR, patch))
                else:
                    along = np.eye(len(patch.radii))[seen]
                    parts = [
                        DeterminantPatch(patch.at(quarter * along / np.sqrt(2)), patch.radii * (1 - along / 2))
                        for quarter in QUARTERS
                    ]
                    queue += [part for part in parts if space.meets(part.centre, part.radii)]
            examined += len(batch)
            bar.update(len(batch))
    found.gaps += [Gap(OUT_OF_TIME if budget.is_spent(comm) else _TOO_MUCH, patch) for patch in queue]
    zeros = np.reshape(found.zeros, (-1, len(whole.radii)))
    return replace(found, zeros=list(distinct(zeros, _SAME * whole.radii)))


def _look(
    model: ReducedModel, space: SearchSpace, budget: Budget, most_work: float, patch: DeterminantPatch
) -> Survey | int:
    """Find the multiple roots on one patch, or return the index of the variable in which to split it."""
    if budget.is_late():
        return Survey(gaps=[Gap(OUT_OF_TIME, patch)])

    def matters(places: np.ndarray, margin: float = 0.0) -> np.ndarray:
        is_own = np.maximum(np.abs(places.real), np.abs(places.imag)).max(axis=1) <= (1 + 1e-4) / np.sqrt(2) + margin
        return is_own & space.meets(patch.at(places), np.sqrt(2) * margin * patch.radii)

    polynomial = approximated(model, patch, matters)
    if isinstance(polynomial, int):
        return polynomial
    work = polynomial.grouping.paths * (len(polynomial.exponents) + _COST_OF_A_PATH)
    if work > most_work:
        return int(polynomial.exponents.max(axis=0).argmax())

    roots = multiple_roots(polynomial, matters, lambda: not budget.is_late())
    gaps = [
        Gap(DEGENERATE, DeterminantPatch(patch.at(zero), EDGE * patch.radii)) for zero in distinct(roots.singular, EDGE)
    ]
    if len(roots.on_curves):
        gaps.append(Gap(ON_A_CURVE, patch, tuple(patch.at(roots.on_curves))))
    elif not roots.is_sure:
        gaps.append(Gap(OUT_OF_TIME if budget.is_late() else _DISAGREE, patch))
    return Survey(list(patch.at(roots.ordinary)), gaps, work)
