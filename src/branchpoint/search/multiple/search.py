"""Trains the small model over the boxes, has its multiple points verified, and says whether the list is complete."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from branchpoint.judge.judge import Judge
from branchpoint.judge.verdict import Point, Refusal, Verdict
from branchpoint.parallel import on_root, shared_map
from branchpoint.problem.operator import Operator
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.spectra import sample_within
from branchpoint.reduced.subspace import Subspace, subspace_near
from branchpoint.reduced.training import Demand, mode_demands, train
from branchpoint.results.point import Rejection, Tile
from branchpoint.results.result import Result
from branchpoint.search.guesses import Guess, verify
from branchpoint.search.multiple.determinant import Patch
from branchpoint.search.multiple.survey import CURVE, DEGENERATE, EDGE, Gap, Space, survey
from branchpoint.search.numbering import numbers_at
from branchpoint.search.region.accuracy import MARGIN, probe_demands
from branchpoint.search.region.singular import blind_spots_at, reported
from branchpoint.search.region.windows import disc_for
from branchpoint.search.reporting import findings, least_attenuated_first, numbered, surrogate
from branchpoint.search.settings import Settings
from branchpoint.series.multiple_roots import distinct

_FIRST_MODES = 8
_VECTOR_ERROR = 1e-4
# The model is checked at this many new rows of values at a time, and aims this far below what the checks allow.
_ROWS, _MOST_CHECKS, _HEADROOM = 12, 12, 3
_ROUGH = "the small model is not accurate enough, and the budget of factorisations or of basis vectors is used up"
_UNCONFIRMED = "a point of the small model was not verified on the full problem"
# So many zeros that are no ordinary ones go to the judge, and so many points of curves are listed.
_MOST_DEGENERATE, _POINTS_OF_CURVES = 24, 8


def search(operator: Operator, boxes: Sequence[Tile], settings: Settings) -> Result:
    rows = _rows(operator, boxes, seed=0)
    middle = np.array([complex(np.mean(box.re), np.mean(box.im)) for box in boxes])
    middle = 0.97 * middle + 0.03 * rows[0]
    operator.weights.require_regular(middle)
    space = Space(disc_for(operator, rows, middle, settings), boxes)
    disc, budget, around = space.disc, settings.budget, np.vstack([rows[:4], middle])
    with subspace_near(
        operator, middle, disc.centre, _FIRST_MODES, budget, reach=disc.radius, around=around
    ) as subspace:
        is_accurate = _train_over(subspace, space)
        found, judge = survey(operator.comm, subspace.model, space, budget.share(0.8)), Judge(subspace, settings.goal)
        gaps, refusals = _verify(judge, space, found.zeros, found.gaps, settings)
        model = subspace.model
    gaps += [] if is_accurate else [Gap(_ROUGH, space.whole)]

    points = [
        point
        for point in judge.points
        if point.place.is_within(*space.corners)
        and abs(point.place.eigenvalue - disc.centre) <= disc.radius + 3 * point.place.doubt
    ]
    numbers = shared_map(operator.comm, partial(numbers_at, operator, model), [point.candidate for point in points])
    result = findings(operator, model, [*map(numbered, points, numbers), *refusals], settings, least_attenuated_first)
    spots = on_root(operator.comm, lambda: blind_spots_at(model, middle[None], disc))
    singularities, notes = reported(operator, spots, middle, not gaps)
    notes += [] if settings.radius else [f"Eigenvalues were sought within {disc.radius:.4g} of {disc.centre:.4g}."]
    curves = _points_of_curves(operator, space, gaps)
    if any(gap.reason == CURVE for gap in gaps):
        notes.append(
            f"{settings.multiplicity} modes meet along curves, as a symmetry makes them. Points of those are "
            "among the rejected candidates. Fix one parameter and search the others, or remove the symmetry."
        )
    return replace(
        result,
        rejected=result.rejected + curves,
        tiles=_tiles(operator.weights.names, space, gaps),
        complete=not gaps and not singularities,
        singularities=singularities,
        notes=result.notes + notes,
        model=surrogate(operator, model, middle, disc.centre, settings.modes),
    )


def _rows(operator: Operator, boxes: Sequence[Tile], seed: int) -> np.ndarray:
    """Each value on the edge of its box, where the errors of analytic functions are largest."""
    shares = np.random.default_rng(seed).random((len(boxes), 2, _ROWS))
    shares = 0.5 + 0.5 * (shares - 0.5) / np.abs(shares - 0.5).max(axis=1, keepdims=True)
    columns = [
        np.interp(s[0], (0, 1), box.re) + 1j * np.interp(s[1], (0, 1), box.im)
        for box, s in zip(boxes, shares, strict=True)
    ]
    rows = np.array(columns).T
    return rows[operator.weights.is_finite(rows)]


def _train_over(subspace: Subspace, space: Space) -> bool:
    """Until the model passes at values that it was not trained on. Collective."""
    disc = space.disc

    def inspect(rows: np.ndarray, headroom: float, model: SmallModel) -> tuple[None, list[Demand]]:
        if demands := probe_demands(model, subspace.probes(), disc, np.tile(rows, (2, 1)), headroom):
            return None, demands
        spectra = sample_within(model, rows, disc.centre, MARGIN * disc.radius)
        matters = spectra.is_mode & disc.holds(spectra.eigenvalues, MARGIN)
        return None, mode_demands(model, spectra, np.where(matters, _VECTOR_ERROR / headroom, np.inf))

    for seed in range(_MOST_CHECKS):
        if subspace.is_whole:
            return True
        rows = _rows(subspace.operator, space.boxes, seed)
        subspace.probes()
        if seed and not on_root(subspace.comm, partial(inspect, rows, 1, subspace.model))[1]:
            return True
        if not train(subspace, partial(inspect, rows, _HEADROOM), modes=40)[1]:
            break
    return subspace.is_whole


def _verify(
    judge: Judge, space: Space, zeros: list[np.ndarray], gaps: list[Gap], settings: Settings
) -> tuple[list[Gap], list[Verdict]]:
    """The gaps that remain. Each ordinary zero must lead to a point of its own."""
    radii, size = space.whole.radii, settings.multiplicity
    places = zeros + [gap.patch.centre for gap in gaps if gap.reason == DEGENERATE][:_MOST_DEGENERATE]
    directions = settings.directions(judge.subspace.operator.weights.names, radii[1:] / 4)
    verdicts = verify(judge, [Guess(place[1:], place[0], directions, size, size) for place in places])
    taken: list[Point] = []
    for zero, own in zip(zeros, verdicts, strict=False):
        near = [
            v for v in own if isinstance(v, Point) and (np.abs(v.place.values - zero[1:]) <= EDGE * radii[1:]).all()
        ]
        if near and not any(point.place.is_same(near[0].place) for point in taken):
            taken.append(near[0])
        else:
            gaps = [*gaps, Gap(_UNCONFIRMED, Patch(zero, EDGE * radii))]
    crossings = [point for point in judge.points if point.is_crossing]
    gaps = [gap for gap in gaps if not any(_explains(point, gap) for point in crossings)]
    return gaps, [each for each in itertools.chain(*verdicts) if isinstance(each, Refusal)]


def _explains(crossing: Point, gap: Gap) -> bool:
    """Whether the gap is a multiple zero that lies at the crossing, where that is the only point."""
    place, patch = crossing.place, gap.patch
    offsets = np.abs(patch.centre - [place.eigenvalue, *place.values])
    return bool(gap.reason == DEGENERATE and (offsets <= patch.radii).all() and (offsets[1:] <= place.unique).all())


def _points_of_curves(operator: Operator, space: Space, gaps: Sequence[Gap]) -> list[Rejection]:
    zeros = np.reshape([zero for gap in gaps for zero in gap.zeros], (-1, 1 + len(space.boxes)))
    spread = distinct(zeros, 0.3 * space.whole.radii)[:_POINTS_OF_CURVES]
    named = operator.weights.named
    return [Rejection(parameters=named(zero[1:]), eigenvalue=complex(zero[0]), reason=CURVE) for zero in spread]


def _tiles(names: Sequence[str], space: Space, gaps: Sequence[Gap]) -> list[Tile]:
    """The boxes, and for each reason the smallest boxes within them that hold what is unresolved."""

    def tile(boxes: Sequence[Tile], reason: str) -> Tile:
        return replace(boxes[0], reason=reason, others=dict(zip(names[1:], boxes[1:], strict=True)))

    tiles = [tile(space.boxes, "")]
    for reason in dict.fromkeys(gap.reason for gap in gaps):
        patches = [gap.patch for gap in gaps if gap.reason == reason]
        centres, radii = np.array([each.centre[1:] for each in patches]), np.array([each.radii[1:] for each in patches])

        def side(parts: np.ndarray, radii: np.ndarray, ends: tuple[float, float]) -> tuple[float, float]:
            low, high = np.clip([(parts - radii / np.sqrt(2)).min(), (parts + radii / np.sqrt(2)).max()], *ends)
            return float(low), float(high)

        each = zip(centres.T, radii.T, space.boxes, strict=True)
        tiles.append(tile([Tile(re=side(c.real, r, box.re), im=side(c.imag, r, box.im)) for c, r, box in each], reason))
    return tiles
