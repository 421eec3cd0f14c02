"""Two checks on the modes behind a list of points: that the mesh resolves them, and that half of a cell holds
them all.
"""

import numpy as np

from branchpoint.errors import NumericalError
from branchpoint.problem.definition import Definition
from branchpoint.problem.operator import Operator
from branchpoint.problem.spectrum import Values
from branchpoint.results.result import Result
from branchpoint.runtime.parallel import Comm, on_root
from branchpoint.search.task import Task
from branchpoint.solvers.eigensolver import distance_to_nearest

# Two meshes resolve the modes if these differ by less than this share of their spread.
_RESOLVED = 0.05
# If the target lies beyond all of a coarse mesh's eigenvalues, the nearest are its highest. Seen from so far they seem
# to stand still, but they grow by more than this share of their size on each level.
_STILL_GROWING = 0.25
_AT_ZERO = 1e-7
# The odd modes come from a rough mesh, and a few values. So they must stay this many times the search's reach away.
_CLEAR = 1.5
_MOST_PLACES = 9


def modes_agree(comm: Comm, coarse: Result, fine: Result) -> bool:
    """Whether the modes that two searches looked among agree on their two meshes. Collective."""

    def compare() -> bool:
        if not coarse.model or not fine.model:
            return True
        count = fine.model.count
        rough = coarse.model.small.eigenvalue_count
        wanted = fine.model(fine.model.values)
        wanted = wanted[np.isfinite(wanted)]
        given = coarse.model.near(fine.model.target, min(count + 2, rough))(fine.model.values)
        spread = np.abs(wanted - fine.model.target).max(initial=0)
        size = max(np.abs(wanted).max(initial=0), _AT_ZERO * spread)
        allowed = min(_RESOLVED * spread, _STILL_GROWING * size)
        return bool((np.abs(wanted[:, None] - given) <= allowed).any(axis=1).all())

    return on_root(comm, compare)


def odd_modes_matter(odd: Definition, even: Result, task: Task) -> bool:
    """Whether a mode that is odd about the mirror plane may come among those searched, anywhere in the search.
    Collective.
    """
    places = [*task.near[:_MOST_PLACES], *_extremes(even)]
    with odd.bind(places, 0, task.settings.centre) as operator:
        rows = np.array([[place[name] for name in task.names] for place in places])
        rows = rows[operator.weights.is_finite(rows)]
        try:
            distances, reaches = np.array([_distance_and_reach(operator, row, even, task) for row in rows]).T
        except NumericalError:
            return True
    # Between the values, it may move as far as it does from one to another.
    return bool(odd.comm.bcast(not (distances - np.ptp(distances) / 2 > _CLEAR * reaches).all()))


def _extremes(result: Result) -> list[Values]:
    """The odd modes come nearest where the parameters are largest."""
    places = [point.parameters for point in result.exceptional_points + result.crossings]
    return sorted(places, key=lambda values: -abs(next(iter(values.values()))))[:1]


def _distance_and_reach(operator: Operator, values: np.ndarray, even: Result, task: Task) -> tuple[float, float]:
    named = operator.weights.named(values)
    settings = task.settings
    if not even.model:
        return 0.0, np.inf
    if even.complete is None:
        centre = operator.spectrum.target(named)
        model = even.model
        count = min(operator.spectrum.needed(settings.modes), model.small.eigenvalue_count)
        reach = np.abs(model.near(centre, count)(named) - centre).max()
    else:
        centre = even.model.target
        reach = settings.radius or (operator.spectrum.disc(named) or (0, np.inf))[1]
    return distance_to_nearest(operator, values, centre), float(reach)
