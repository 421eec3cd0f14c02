"""Follows modes of the full problem along a path: builds the reduced model, and enriches it as the follower goes."""

from functools import partial

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.operator import Operator
from branchpoint.reduced.companion import polynomial_distances
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.subspace import LARGEST_BASIS, Subspace, subspace_near
from branchpoint.reduced.two_sided import TwoSidedEnricher
from branchpoint.runtime.budget import OUT_OF_TIME, Budget, OverrunError
from branchpoint.runtime.parallel import on_root, progress
from branchpoint.search.branches.checks import FollowedBranches, check_and_keep
from branchpoint.search.branches.events import Events
from branchpoint.search.branches.follower import Follower
from branchpoint.search.branches.path import Path
from branchpoint.search.branches.stepper import Places, centre_of
from branchpoint.search.branches.stops import Stop
from branchpoint.solvers.krylov import Eigenpairs

VECTOR_ERROR = 1e-7
# The basis starts anew once it has grown by this factor, and to this size, since the branches were first found on it.
_GROWTH, _RESTART_FROM = 1.7, 130
# The operator is balanced for so many places along the path.
_BALANCED_AT = 5
_NEIGHBOURS_AT_A_PLACE = 3
# The first spread is no less than this share of the scale that the eigenvalues reach.
_HUDDLED = 1e-6


def follow(
    operator: Operator,
    path: Path,
    start: Eigenpairs,
    budget: Budget,
    *,
    vector_error: float = VECTOR_ERROR,
    keeps_left: bool = False,
) -> FollowedBranches:
    """Continue these eigenpairs, which belong to the path's first values, along the path. Collective.

    The `vector_error` is relative. With `keeps_left`, the result has the left vectors at the last value.
    """
    count = len(start.eigenvalues)
    found = FollowedBranches.empty(len(path.values), count, path.values.shape[1])
    vectors = start.vectors * operator.column_scales[:, None]  # the operator is about to be balanced anew
    rows = path.samples(_BALANCED_AT)
    around = rows[operator.weights.is_finite(rows)] if path.length else None
    centre = centre_of(start.eigenvalues)
    # At a single place, which may be an exceptional point, only further eigenvalues show the scale of λ.
    neighbours = 1 if path.length else _NEIGHBOURS_AT_A_PLACE
    with subspace_near(
        operator, path.values[0], centre, count + neighbours, budget, around=around, is_two_sided=True
    ) as subspace:
        vectors = vectors / operator.column_scales[:, None]
        if not subspace.is_identity:
            # The left vectors of a complex symmetric problem are its right ones, and W̄ must hold them.
            subspace.restart_from(np.hstack([vectors, vectors.conj()]) if subspace.is_galerkin else vectors)
            subspace.seed(1)
        spread = on_root(operator.comm, partial(_first_spread, subspace.model, start.eigenvalues, rows[-2:]))
        places = Places(path.values[0], start.eigenvalues, subspace.project(vectors), np.full(count, True))
        follower = Follower(path, places, operator.spectrum, spread, vector_error, budget)
        _Run(subspace, follower, found, keeps_left=keeps_left).to_the_end()
    return found


def _first_spread(model: ReducedModel, eigenvalues: np.ndarray, later: np.ndarray) -> float:
    """If all eigenvalues are equal at the start, they show no scale. Those at some `later` values then give one."""
    centre = centre_of(eigenvalues)
    spread = max(model.spread, float(np.abs(eigenvalues - centre).max()))
    if not model.is_polynomial:
        return spread if spread > _HUDDLED * abs(centre) else abs(centre)
    for values in later[model.weights.is_finite(later)]:
        distances = polynomial_distances(model, values, centre, np.inf).values
        spread = max(spread, _HUDDLED * distances[: len(eigenvalues)].max(initial=0))
    return spread


def events_along(subspace: Subspace, path: Path, places: Places) -> Events:
    """Follow modes that a basis roughly has, only to see what they meet. The basis grows, and is kept. Collective."""
    found = FollowedBranches.empty(len(path.values), len(places.eigenvalues), path.values.shape[1])
    spread = subspace.spread
    follower = Follower(path, places, subspace.operator.spectrum, spread, VECTOR_ERROR, subspace.budget)
    _Run(subspace, follower, found, keeps_basis=True).to_the_end()
    subspace.spread = spread
    return found.events


class _Run:
    """The follower works on rank 0 alone, and all ranks share what it reports."""

    def __init__(
        self,
        subspace: Subspace,
        follower: Follower,
        found: FollowedBranches,
        *,
        keeps_left: bool = False,
        keeps_basis: bool = False,
    ) -> None:
        self._subspace = subspace
        self._follower = follower
        self._found = found
        self._keeps_left = keeps_left
        self._keeps_basis = keeps_basis
        self._stops: dict[int, Stop] = {}
        self._enricher = TwoSidedEnricher(subspace, self._keep_stops)

    def _keep_stops(self) -> None:
        subspace = self._subspace
        stops = list(self._stops.values())
        self._stops = {}
        check_and_keep(subspace, stops, self._found)
        if self._keeps_left and stops:
            left = subspace.operator.whole_left_vectors(subspace.lift_left(stops[-1].left))
            self._found.left_vectors = np.full((len(left), self._found.eigenvalues.shape[1]), complex(np.nan, np.nan))
            self._found.left_vectors[:, stops[-1].columns] = left

    def to_the_end(self) -> None:
        try:
            self._found.ending = self._walk()
        except OverrunError:
            self._subspace.budget.ran_out = True
            self._found.ending = OUT_OF_TIME
        except (NumericalError, np.linalg.LinAlgError) as error:
            self._found.ending = f"the solver failed ({str(error).rstrip('.')})"
        self._keep_stops()
        self._found.events = self._subspace.comm.bcast(self._follower.events)

    def _walk(self) -> str:
        """Return why the path could not be followed to its end, or an empty string."""
        subspace = self._subspace
        comm = subspace.comm
        largest = 0.0  # unknown until the branches have moved on this basis
        with progress(comm, "following the modes", len(self._found.eigenvalues)) as bar:
            while not subspace.budget.is_spent(comm):
                model = self._enricher.model()
                reached = on_root(comm, partial(self._follower.advance, model))
                self._stops |= {stop.index: stop for stop in reached.stops}
                bar.update(sum(stop.index >= bar.n for stop in reached.stops))
                if reached.ending is not None:
                    return reached.ending
                subspace.spread = comm.bcast(self._follower.spread)
                if reached.has_moved:
                    self._enricher.note_progress()
                    largest = largest or min(max(_GROWTH * subspace.size, _RESTART_FROM), 0.8 * LARGEST_BASIS)
                if not reached.residuals:
                    continue
                may_restart = bool(largest) and reached.can_restart and not self._keeps_basis
                is_large = may_restart and reached.has_moved and largest < subspace.size < 0.7 * subspace.operator.size
                if is_large or not self._enricher.meet(model, reached.residuals):
                    if not may_restart:
                        return "the reduced model stopped converging"
                    self._restart()
                    largest = 0.0
        return OUT_OF_TIME

    def _restart(self) -> None:
        """Drop the part of the basis that served the path so far."""
        places = self._subspace.comm.bcast(self._follower.places)
        vectors = self._enricher.restart(places.vectors, centre_of(places.eigenvalues), places.values)
        self._subspace.seed(1)
        self._follower.restart(vectors)
