"""Error estimates for a candidate, from how it moves as its residual falls."""

from dataclasses import dataclass, replace

import numpy as np

from branchpoint.reduced.coalescence import Candidate, polish
from branchpoint.reduced.expansion import LostPairError
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.structure import Structure, examine
from branchpoint.series.puiseux import equivalents

# Ratios of error to residual: assumed until two rounds have measured one, and the least that is ever believed.
_UNMEASURED = 10.0
_LEAST = 0.01


@dataclass(frozen=True)
class Reading:
    """A candidate on one version of the small model, with the loads and errors of its vectors' Taylor coefficients."""

    candidate: Candidate
    structure: Structure
    errors: np.ndarray
    loads: np.ndarray
    radius: float

    def coefficient_sizes(self) -> np.ndarray:
        """What each Puiseux coefficient is measured against: itself, or if it is small, its neighbours."""
        scales = self.radius ** (np.arange(len(self.structure.puiseux)) / self.structure.branches)
        terms = np.abs(self.structure.puiseux) * scales
        return np.maximum(terms, max(0.03 * terms[1:].max(initial=0), 1e-6 * terms[0], 1e-300)) / scales

    def series_change(self, earlier: "Reading") -> np.ndarray:
        new, old = self.structure.puiseux, earlier.structure.puiseux
        if len(new) != len(old) or self.structure.branches != earlier.structure.branches:
            return np.ones(len(new))
        changes = np.abs(new - equivalents(old, self.structure.branches)) / self.coefficient_sizes()
        return changes[changes.sum(axis=1).argmin()]


def read(model: SmallModel, candidate: Candidate, terms: int) -> Reading | str:
    """Or else why the candidate was lost."""
    try:
        candidate, expansion = polish(model, candidate, (terms + 1) // 2)
        structure = examine(candidate, expansion, terms)
    except LostPairError as error:
        return str(error)
    radius = min(expansion.radius(), 1e3)
    needed = ~expansion.basis.exponents[:, 1:].any(axis=1) & (expansion.basis.degrees <= terms // 2)
    scales = radius ** expansion.basis.degrees[needed]
    loads = expansion.loads[needed] * scales[:, None, None, None]
    return Reading(candidate, structure, expansion.errors[needed] * scales, loads, radius)


class History:
    """An error is the present residual times the largest recent ratio of error to residual.

    An earlier reading's error is known once the residual has halved: it is the distance to the present one. So a
    round that happens to change little is not mistaken for convergence.
    """

    def __init__(self) -> None:
        self.readings: list[Reading] = []

    def record(self, reading: Reading) -> None:
        if self.readings:
            self.readings[-1] = replace(self.readings[-1], loads=np.zeros(0))
        self.readings.append(reading)

    def errors(self) -> tuple[float, np.ndarray]:
        """The relative error of the point, and of each Puiseux coefficient."""
        *earlier, now = self.readings
        known = [each for each in earlier if each.errors[0] > 2 * now.errors[0]][-3:]
        ratios = [now.candidate.distance(each.candidate.values) / each.errors[0] for each in known]
        point = 2 * max([*ratios, _LEAST if len(known) > 1 else _UNMEASURED]) * now.errors[0]
        known = [each for each in earlier if each.errors.max() > 2 * now.errors.max()][-2:]
        unmeasured = np.full(len(now.structure.puiseux), 0 if known else _UNMEASURED)
        series = np.max([unmeasured, *(now.series_change(each) / each.errors.max() for each in known)], axis=0)
        return float(point), series * now.errors.max()

    def scatter(self) -> tuple[float, np.ndarray]:
        """The same, once rounding keeps the residual from falling: how far the last readings lie apart."""
        *earlier, now = self.readings[-4:]
        if not earlier:
            return self.errors()
        point = max(now.candidate.distance(each.candidate.values) for each in earlier)
        return point, np.max([now.series_change(each) for each in earlier], axis=0)
