"""Adaptive tiling: splits a box until the verified points reproduce the count on the circle round each tile."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from branchpoint.reduced.coalescence import Candidate
from branchpoint.reduced.model import ReducedModel
from branchpoint.results.point import Tile
from branchpoint.runtime.budget import OUT_OF_TIME
from branchpoint.runtime.parallel import on_root, progress, shared_map
from branchpoint.search.region.contour import (
    COME_AND_GO,
    DEFECTIVE,
    POLE,
    TOO_FAR,
    UNCOUNTED,
    Cluster,
    Contour,
    ContourResolution,
    UnresolvedError,
    trace,
)
from branchpoint.search.region.disc import Disc, Window, circle_of, grid, split, tile_holds
from branchpoint.search.region.model_checks import ModelDeficit, enrich_for
from branchpoint.search.region.patches.enrichment import enrich_over
from branchpoint.search.region.patches.survey import SearchSpace, survey
from branchpoint.search.region.patches.verifying import verify_survey
from branchpoint.search.region.singular import ExcludedArea, excluded_areas_at
from branchpoint.search.region.zero_count import (
    ZeroCount,
    passage_candidate,
    passages,
    permanent_at,
    propose,
    zero_counts,
)
from branchpoint.verify.points import Classification, Point, Unverified
from branchpoint.verify.state import Goal
from branchpoint.verify.verifier import KEPT_BASIS, Verifier

_SAMPLES = 32
_BATCH = 8
_MOST_TILES = 4000
# How far splitting can help, as a share of the box: in general, at a pole or a refused point, and for a rough model.
_SMALLEST, _SMALLEST_AT_OBSTACLE, _SMALLEST_IF_ROUGH = 2.0**-14, 2.0**-7, 0.1
_SMALLEST_FOR = {POLE: _SMALLEST_AT_OBSTACLE, UNCOUNTED: _SMALLEST_IF_ROUGH}
_MOST_ENRICHMENTS = 12
_EFFORT_ON_PATCHES = 0.03
_MOST_PROPOSALS = 4
# A circle's zeros are sought if no more than these are missing: in all, and outside the box.
_MOST_ZEROS, _MOST_OUTSIDE = 16, 8
# A passage through a permanent eigenvalue is known to this share of the box, and verified among this many copies.
_PASSAGE_ERROR, _MOST_COPIES = 1e-3, 24
_SAME_PASSAGE = 1e-6
# The reduced model's zeros are a little off, so those this share of the box outside it, or the disc, may be inside.
_EDGE = 0.02
# Zeros farther out only fill the count, and need no more than this.
_GOAL_OUTSIDE = Goal(1e-6, 2)
# A place is given up once it has been refused twice, within this share of the circle that proposed it.
_SAME_REJECTION = 1e-3
_ROUGH = (
    "the reduced model is not accurate enough here, and the budget of factorisations or of basis vectors is used up"
)


@dataclass(frozen=True)
class _Job:
    """A tile that is still to be examined. `share` is its part of the box, and `samples` the number on its circle."""

    tile: Tile
    share: float
    samples: int = _SAMPLES
    enrichments: int = 0


class AdaptiveTiling:
    """Works through the tiles in batches, which the ranks share. The batches are the same on any number of ranks.

    After `run`, `tiles` holds every tile, with a reason if it stayed unresolved. The points are the verifier's.
    """

    def __init__(self, verifier: Verifier, box: Tile, window: Window) -> None:
        self._verifier = verifier
        self._subspace = verifier.subspace
        self._comm = verifier.subspace.comm
        self._box = box
        self._window = window
        self._scale = circle_of(box).radius
        self._queue = [_Job(box, 1.0)]
        self._can_grow = True
        self._patches_serve = True
        # Sampling costs the cube of the basis, so it does without what verifying has added since the last enrichment.
        self._enriched = self._subspace.size
        self._outside_points: list[Point] = []
        self._refused: list[Disc] = []
        self._avoided: list[Disc] = []
        self._passages: list[tuple[complex, complex]] = []
        self.tiles: list[Tile] = []
        self.unverified_candidates: list[Unverified] = []
        self.copies_slacks: list[float] = []
        self.excluded_areas: list[ExcludedArea] = []

    def run(self) -> None:
        """Examine tiles until none is left, or the time or the number of tiles runs out. Collective."""
        examined = 0
        reason = ""
        with progress(self._comm, "searching the region", 1.0) as self._bar:
            while self._queue and not reason:
                if self._subspace.budget.is_spent(self._comm):
                    reason = OUT_OF_TIME
                elif examined >= _MOST_TILES:
                    reason = f"the search stops after {_MOST_TILES} tiles; give a smaller region or disc"
                else:
                    batch, self._queue = self._queue[:_BATCH], self._queue[_BATCH:]
                    self._examine(batch)
                    examined += len(batch)
        self.tiles += [replace(job.tile, reason=reason) for job in self._queue]
        self._reverify_inside()
        self._verify_passages()

    def _sampled(self, model: ReducedModel, job: _Job) -> ReducedModel:
        """The model to sample. A second look takes the whole basis, since the model's own zeros may have been off."""
        return model if job.samples > _SAMPLES or self._subspace.is_whole else model.leading(self._enriched)

    def _trace(self, model: ReducedModel, probes: np.ndarray | None, job: _Job) -> Contour | ModelDeficit | str:
        """Sample a tile's circle. Returns the contour, what the model lacks for it, or why it cannot be read."""
        if self._subspace.budget.is_late():
            return OUT_OF_TIME
        try:
            model = self._sampled(model, job)
            circle = circle_of(job.tile)
            # Far modes cost solves, and classifications on points that nobody asked for. Dear ones make splitting
            # cheaper.
            may_range = self._subspace.is_cheap or circle.radius < _SMALLEST_IF_ROUGH * self._scale
            effort = ContourResolution(job.samples, may_range, job.enrichments > 2)
            return trace(model, None if probes is None else probes[: model.size], self._window, circle, effort)
        except UnresolvedError as error:
            return str(error)
        except np.linalg.LinAlgError:
            return "the reduced model is singular here"

    def _examine(self, batch: list[_Job]) -> None:
        """Sample a batch of tiles, settle their counts, and enrich the basis for those on which the model fell
        short.
        """
        subspace = self._subspace
        probes = None if subspace.is_whole else subspace.probes()
        traced = shared_map(self._comm, partial(self._trace, subspace.model, probes), batch)
        contours, short = [], []
        for job, found in zip(batch, traced, strict=True):
            if isinstance(found, Contour):
                contours.append((job, found))
                self.excluded_areas += filter(None, [found.excluded_area])
            elif found in (TOO_FAR, COME_AND_GO) and self._is_settled_by_patches(job):
                self._finish(job, "")
            elif isinstance(found, str):
                self._fail(job, found, _SMALLEST_FOR.get(found, _SMALLEST))
            elif self._can_grow and job.enrichments < _MOST_ENRICHMENTS:
                short.append((job, found))
            else:
                self._fail(job, _ROUGH, _SMALLEST_IF_ROUGH)
        if contours:
            self._settle(contours)
        if short:
            if all(job.samples == _SAMPLES for job, _ in short):
                self._verifier.forget(self._enriched)
            self._can_grow = enrich_for(subspace, self._window.disc, [deficit for _, deficit in short])
            self._enriched = subspace.size
            self._queue = [replace(job, enrichments=job.enrichments + 1) for job, _ in short] + self._queue

    def _is_settled_by_patches(self, job: _Job) -> bool:
        """Search a tile by patches, which look at the disc alone. False if those cannot settle it.

        A delay's eigenvalues come from afar as its gain leaves zero, and only tiny circles could follow them. The same
        holds for those that run into a cut outside the disc.
        """
        subspace = self._subspace
        space = SearchSpace(self._window.disc, [job.tile])
        if subspace.model.is_polynomial or subspace.model.permanent or not self._patches_serve:
            return False
        self._patches_serve = False
        if on_root(self._comm, partial(excluded_areas_at, subspace.model, grid(job.tile, 4)[:, None], space.disc)):
            return False
        if enrich_over(subspace, space):
            self._enriched = subspace.size
            found = survey(self._comm, subspace.model, space, subspace.budget, _EFFORT_ON_PATCHES)
            self._patches_serve = not verify_survey(self._verifier, space, found, np.array([[self._scale]], complex))[0]
        return self._patches_serve

    def _settle(self, contours: list[tuple[_Job, Contour]]) -> None:
        """Propose and verify the zeros that the contours show, until the counts agree or nothing new is found."""
        verifier = self._verifier
        subspace = self._subspace
        for attempt in range(_MOST_PROPOSALS + 1):
            model = subspace.model
            before = len(verifier.points)
            counts = shared_map(
                self._comm,
                partial(zero_counts, model, self._window.disc, verifier.points),
                [contour for _, contour in contours],
            )
            unsettled = [
                (contour.circle, cluster, zero_count)
                for (_, contour), own in zip(contours, counts, strict=True)
                for cluster, zero_count in own
                if not zero_count.is_settled and self._is_worth_solving(contour.circle, zero_count)
            ]
            if not unsettled or attempt == _MOST_PROPOSALS or subspace.budget.is_spent(self._comm):
                break
            if subspace.size > KEPT_BASIS:
                verifier.forget(self._enriched)
            proposals = shared_map(self._comm, partial(self._propose, subspace.model), unsettled)
            self._verify([candidate for own in proposals for candidate in own])
            if len(verifier.points) == before:
                break
        for (job, contour), own in zip(contours, counts, strict=True):
            open_counts = [zero_count for _, zero_count in own if not zero_count.is_settled]
            if open_counts:
                self._fail_count(job, contour, open_counts[0])
                continue
            found = on_root(self._comm, partial(passages, model, contour))
            self._passages += [each for each in found if tile_holds(job.tile, each[0], _EDGE * contour.circle.radius)]
            self.copies_slacks += [] if contour.copies_slack is None else [contour.copies_slack]
            self._finish(job, DEFECTIVE if contour.is_defective else "")

    def _propose(self, model: ReducedModel, item: tuple[Disc, Cluster, ZeroCount]) -> list[Candidate]:
        if self._subspace.budget.is_late():
            return []
        return propose(model, self._window, *item, [point.place for point in self._verifier.points], self._avoided)

    def _matters(self, candidate: Candidate) -> bool:
        is_in_box = tile_holds(self._box, complex(candidate.values[0]), _EDGE * self._scale)
        return is_in_box and bool(self._window.disc.holds(candidate.pair.mean, 1 + _EDGE))

    def _verify(self, candidates: list[Candidate]) -> None:
        """Verify candidates: first those in the box, in case the time runs out, and then roughly those outside it."""
        for goal in (self._verifier.goal, _GOAL_OUTSIDE):
            chosen = [each for each in candidates if self._matters(each) != (goal is _GOAL_OUTSIDE)]
            rescaled = [replace(each, directions=np.array([[self._scale]], complex)) for each in chosen]
            known = [point.place for point in self._verifier.points]
            for candidate, classifications in zip(chosen, self._verifier.examine(rescaled, goal), strict=True):
                for classification in classifications:
                    if isinstance(classification, Unverified):
                        self.unverified_candidates.append(classification)
                        where = Disc(complex(candidate.values[0]), _SAME_REJECTION * candidate.scales[0])
                        is_repeat = any(disc.holds(where.centre) for disc in self._refused)
                        (self._avoided if is_repeat else self._refused).append(where)
                    elif goal is _GOAL_OUTSIDE and not any(classification.place is place for place in known):
                        self._outside_points.append(classification)

    def _reverify_inside(self) -> None:
        """Fillers that proved to lie inside after all get the full accuracy."""
        strays = [point for point in self._outside_points if self._matters(point.candidate)]
        for stray in strays:
            others = [point for point in self._verifier.points if point.place is not stray.place]
            if len(others) < len(self._verifier.points):
                self._verifier.points = others
                (classifications,) = self._verifier.examine([stray.candidate])
                if not any(isinstance(classification, Point) for classification in classifications):
                    self._verifier.points.append(stray)

    def _verify_passages(self) -> None:
        """Verify where modes pass through a permanent eigenvalue. One that fails leaves a small tile unresolved.

        They come last, since they are costly and rarely wanted.
        """
        for value, eigenvalue in self._passages:
            if not self._window.disc.holds(eigenvalue) or not tile_holds(
                self._box, value, _PASSAGE_ERROR * self._scale
            ):
                continue
            if any(self._is_at(point, value, eigenvalue) for point in self._verifier.points):
                continue
            guess = on_root(
                self._comm, partial(passage_candidate, self._subspace.model, value, eigenvalue, self._scale)
            )
            classification: Classification = Unverified(guess, "it has too many copies for that to be verified")
            if guess.pair.size <= _MOST_COPIES:
                ((classification, *_),) = self._verifier.examine([guess])
            if isinstance(classification, Unverified):
                reason = f"a mode passes through the eigenvalue that was set aside, and {classification.reason}"
                re, im = (
                    tuple(np.clip(part + _PASSAGE_ERROR * self._scale * np.array([-1, 1]), *side).tolist())
                    for part, side in ((value.real, self._box.re), (value.imag, self._box.im))
                )
                self.tiles.append(Tile(re=(re[0], re[1]), im=(im[0], im[1]), reason=reason))

    def _is_at(self, point: Point, value: complex, eigenvalue: complex) -> bool:
        """Whether a point of modes that meet each other there already holds this passage."""
        permanent = permanent_at(self._subspace.model, point)
        is_here = abs(point.place.values[0] - value) <= point.place.errors[0] + _SAME_PASSAGE * self._scale
        return is_here and permanent is not None and permanent.eigenvalue == eigenvalue

    def _is_worth_solving(self, circle: Disc, zero_count: ZeroCount) -> bool:
        """Whether few enough zeros are missing to seek them. Otherwise smaller circles are cheaper."""
        places = circle.at(zero_count.missing.places)
        orders = zero_count.missing.orders
        is_sharp = np.abs(orders - np.round(orders.real)) < 0.01
        weights = np.where(is_sharp, 1, orders.real)
        outside = sum(
            weight
            for place, weight in zip(places, weights, strict=True)
            if not tile_holds(self._box, place, _EDGE * self._scale)
        )
        most_outside = _MOST_OUTSIDE if circle.radius > _SMALLEST_IF_ROUGH * self._scale else np.inf
        return (
            zero_count.counted - zero_count.verified - (orders.real - weights).sum() <= _MOST_ZEROS
            and outside <= most_outside
        )

    def _fail_count(self, job: _Job, contour: Contour, zero_count: ZeroCount) -> None:
        """For a count that does not agree: sample the circle again more densely, or split the tile."""
        counted = round(zero_count.counted)
        reason = f"the count is {counted}, but the verified points make {zero_count.verified}"
        if counted == zero_count.verified:
            reason = "the verified points do not reproduce the moments of the contour integral"
        missing = contour.circle.at(zero_count.missing.places)
        is_given_up = len(missing) and all(any(disc.holds(value) for disc in self._avoided) for value in missing)
        if self._subspace.budget.is_spent(self._comm):
            self._finish(job, OUT_OF_TIME)
        elif job.samples == _SAMPLES and not is_given_up and self._is_worth_solving(contour.circle, zero_count):
            self._queue.append(replace(job, samples=2 * _SAMPLES))
        else:
            self._fail(job, reason, _SMALLEST_AT_OBSTACLE if is_given_up else _SMALLEST)

    def _fail(self, job: _Job, reason: str, smallest: float) -> None:
        """Split a tile; or, below this share of the box, leave it unresolved with the reason."""
        if reason == OUT_OF_TIME:
            self._queue.append(job)
        elif circle_of(job.tile).radius > smallest * self._scale:
            parts = split(job.tile)
            self._queue += [_Job(part, job.share / len(parts)) for part in parts]
        else:
            self._finish(job, reason)

    def _finish(self, job: _Job, reason: str) -> None:
        self.tiles.append(replace(job.tile, reason=reason))
        self._bar.update(min(job.share, 1 - self._bar.n))
