"""Finds a point on each curve of exceptional points within two real bounds.

Two searches add up. A scan of cells fits the squared gap of each pair of modes, and sees small loops. The modes are
also followed along a few lines across the bounds, which meets each curve that crosses one, however close the next lies.
"""

from dataclasses import dataclass

import numpy as np

from branchpoint.reduced.subspace import Subspace
from branchpoint.results.sweep import EXCEPTIONAL
from branchpoint.runtime.parallel import on_root
from branchpoint.search.bounds import Bounds, ScanSummary, scan_of
from branchpoint.search.branches.path import Path
from branchpoint.search.branches.run import events_along
from branchpoint.search.branches.stepper import Places
from branchpoint.search.guesses import Guess
from branchpoint.search.numbering import Numbering, resolve_modes
from branchpoint.search.scan import ScanLimits
from branchpoint.search.settings import Settings

# The lines lie at these shares of each interval, a little askew of any symmetry. They end at the first and the last.
_LINES = np.array([0.0013, 0.247, 0.503, 0.751, 0.9987])
# A point that a line met is sought within this share of that line's interval.
_REACH = 1e-3
# The scan spends little on isolated points.
_EFFORT = ScanLimits(least_depth=0, most_depth=5, cells=1500, polished=0)


@dataclass(frozen=True)
class Seeds:
    """Guesses at points of curves. The scan has its `summary`, and found so many `isolated` points."""

    guesses: list[Guess]
    summary: ScanSummary
    isolated: int


def seeds_within(subspace: Subspace, bounds: Bounds, settings: Settings) -> Seeds:
    """Collective."""
    scan, cells = scan_of(subspace, bounds, None, settings, _EFFORT)
    isolated = sum(bounds.hold(each.values) for found in scan.run(cells) for each in found)
    named = subspace.operator.weights.named(bounds.middle)
    summary = ScanSummary.of(scan, subspace.operator.spectrum.name_of_first(settings.modes, named), has_curves=False)
    guesses = []
    for axis in range(2):
        for share in _LINES:
            ends = np.roll(np.column_stack([_LINES[[0, -1]], [share, share]]), axis, axis=1)
            guesses += _on_a_line(subspace, Path(bounds.values(ends)), axis, settings.modes)
    return Seeds([*guesses, *scan.on_curves], summary, isolated)


def _on_a_line(subspace: Subspace, path: Path, axis: int, count: int) -> list[Guess]:
    start = path.values[0]
    if subspace.budget.is_spent(subspace.comm) or not subspace.operator.weights.is_finite(path.values).all():
        return []
    size = subspace.size
    resolve_modes(subspace, start, count, None, 0)
    model = subspace.model

    def first_modes() -> Places:
        numbering = Numbering.at(subspace.operator, model, start, count)
        modes = numbering.modes[:count]
        return Places(start, numbering.eigenvalues[modes], numbering.spectra.vectors[0][:, modes], modes >= 0)

    places = on_root(subspace.comm, first_modes)
    meetings = events_along(subspace, path, places).meetings if len(places.eigenvalues) else []
    subspace.truncate(size)
    direction = _REACH * path.extents[axis] * np.eye(2, dtype=complex)[:, [axis]]
    return [Guess(each.values, each.eigenvalue, direction) for each in meetings if each.kind == EXCEPTIONAL]
