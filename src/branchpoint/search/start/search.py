"""The default search from a start."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.problem.operator import Operator
from branchpoint.reduced.subspace import Subspace, subspace_near
from branchpoint.results.result import Result, with_series
from branchpoint.runtime.parallel import on_root
from branchpoint.search.numbering import Numbering, require_modes, resolve_modes
from branchpoint.search.rebalancing import separated
from branchpoint.search.reporting import findings, keep_for_interruption, nearest_first, surrogate
from branchpoint.search.settings import Settings
from branchpoint.search.start.outward import ScanResult, scan_outward
from branchpoint.search.start.pair_series import with_advice
from branchpoint.search.start.scope import note_on_scope
from branchpoint.search.start.series_roots import SeriesRoots, find_roots
from branchpoint.solvers.balance import parameter_scales
from branchpoint.verify.points import Classification, Unverified
from branchpoint.verify.verifier import Verifier

_RESOLVED_ORDER = 4
# Finding the points needs only rough series. Where solves cost next to nothing, the user gets accurate ones.
CHEAP_UP_TO = 3000
_CHEAP_SERIES_ERROR = 1e-9
_MOST_LOOKS = 4
LACKS_LOWEST = "The two least attenuated modes meet at none of these points. Give pair = [1, 2], or search a `region`."


@dataclass(frozen=True)
class Exploration:
    """What a search from a start found, among these `eigenvalues`. If not `is_resolved`, its modes did not converge."""

    classifications: list[Classification]
    roots: SeriesRoots
    eigenvalues: np.ndarray
    is_resolved: bool
    scanned: ScanResult


def search(operator: Operator, start: np.ndarray, settings: Settings) -> Result:
    """Find and verify the points near a start in one complex parameter. Collective."""
    named = operator.weights.named(start)
    target = operator.spectrum.target(named)
    needed = operator.spectrum.needed(settings.modes)
    with subspace_near(operator, start, target, needed, settings.budget) as subspace:
        # In a waveguide, the point that is meant is nearly always that of the lowest two modes.
        found = explore(subspace, start, settings, wants_lowest=operator.spectrum.ranks_by_importance)
        model = subspace.model
    result = findings(
        operator,
        model,
        separated(operator, found.classifications, settings),
        settings,
        nearest_first(operator.spectrum, named),
    )
    notes = [] if found.is_resolved else ["The modes at the start did not converge, so points near it may be missing."]
    if (reach := found.scanned.reach) and not result.exceptional_points:
        notes.append(
            f"Beyond the discs of convergence, a scan of the lowest modes found no point within {reach:.3g} either."
        )
    if found.scanned.lacks_lowest:
        notes.append(LACKS_LOWEST)
    notes += note_on_scope(operator, settings, start, found.eigenvalues, bool(result.exceptional_points))
    result = replace(result, model=surrogate(operator, model, start, target, len(found.eigenvalues)))
    result = with_advice(with_series(result, found.roots.series), operator.weights.names[0], found.roots.pairs)
    return replace(result, notes=result.notes + notes)


def explore(subspace: Subspace, start: np.ndarray, settings: Settings, wants_lowest: bool = False) -> Exploration:
    """Take the roots of the modes' series as candidates, verify them, and then scan farther out. Collective.

    Only the first parameter moves.
    """
    operator = subspace.operator
    verifier = Verifier(subspace, settings.goal)
    if len(start) == 1:
        keep_for_interruption(verifier, settings, nearest_first(operator.spectrum, operator.weights.named(start)))
    is_resolved = resolve_modes(subspace, start, settings.modes, settings.pair, _RESOLVED_ORDER)
    if operator.size <= CHEAP_UP_TO and len(start) == 1:
        resolve_modes(subspace, start, settings.modes, settings.pair, settings.order, _CHEAP_SERIES_ERROR)
    scale = parameter_scales(operator, start, operator.spectrum.target(operator.weights.named(start)))[0]
    roots = SeriesRoots({}, [], scale)

    def look() -> tuple[SeriesRoots, np.ndarray]:
        numbering = Numbering.at(operator, subspace.model, start, settings.modes)
        known = [p.place for p in verifier.points]
        require_modes(settings.pair, len(numbering.modes))
        return find_roots(numbering, scale, settings, known, roots.dismissed), numbering.eigenvalues[numbering.modes]

    refused: list[Classification] = []
    # Verifying improves the model away from the start, which can bring further roots into view.
    for _ in range(_MOST_LOOKS):
        roots, searched = on_root(operator.comm, look)
        before = (len(verifier.points), subspace.size)
        refused = [
            each for each in itertools.chain(*verifier.examine(roots.candidates)) if isinstance(each, Unverified)
        ]
        if len(verifier.points) == before[0] or subspace.size == before[1] or settings.budget.is_spent(operator.comm):
            break
    scanned = scan_outward(verifier, start, roots, settings, wants_lowest) if is_resolved else ScanResult()
    return Exploration([*verifier.points, *refused, *roots.lost], roots, searched, is_resolved, scanned)
