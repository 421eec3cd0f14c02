"""Pseudo-arclength continuation of one curve of exceptional points (Keller 1977), with a Gauss–Newton corrector.

A step must turn little, and must keep the curve's normal. That stops it from jumping to a curve beside its own, whose
normal is the opposite. The normal also turns round at a cusp and where two curves cross. The steps then shrink towards
that place, and one longer step passes it.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgWarning

from branchpoint.reduced.greedy import ResidualBlock, enrich_greedily, residual_blocks
from branchpoint.reduced.model import ReducedModel
from branchpoint.reduced.subspace import Subspace
from branchpoint.runtime.budget import OUT_OF_TIME
from branchpoint.search.tracing.equations import Coordinates, borders_at, equations_at

_VECTOR_ERROR = 1e-8
_LONGEST_STEP, _SHORTEST_STEP = 0.04, 1e-8
# A step turns by at most this angle, and changes the normal by at most this share.
_TURN, _CHANGE_OF_NORMAL = 0.15, 0.45
# The lengths of the steps that are tried in passing a singular place.
_LEAPS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_NEWTON_STEPS, _CONVERGED = 8, 1e-11
# The equations hold to this on a curve. Without a symmetry, they cannot all be met.
_MISFIT = 1e-6
# A curve that cannot be followed within this distance of the bounds has reached them.
_AT_THE_EDGE = 1e-4
_MOST_STEPS = 5000
# A curve ends where its eigenvalue is so many units from that of its seed.
_FARTHEST = 100
_BASIS_TO_DROP = 260


@dataclass(frozen=True)
class Sample:
    """A `place` on a curve, with its unit `tangent` and its `normal`. It `is_cusp` if it stands for a triple point."""

    place: np.ndarray
    tangent: np.ndarray
    normal: np.ndarray
    misfit: float = 0.0
    is_cusp: bool = False

    def reversed(self) -> "Sample":
        return replace(self, tangent=-self.tangent)


@dataclass
class Arc:
    """The `samples` of a curve in their order. `endings` has each place where it was given up, with the reason."""

    samples: list[Sample]
    multiplicity: int
    is_closed: bool = False
    endings: list[tuple[np.ndarray, str]] = field(default_factory=list)

    def holds(self, other: Sample) -> bool:
        """Tell whether a sample lies on this curve."""
        samples = self.samples + self.samples[:1] * self.is_closed
        return any(map(partial(_lies_between, other), samples, samples[1:] or samples))


def _lies_between(sample: Sample, first: Sample, last: Sample) -> bool:
    """A chord lies within an eighth of its turn from its arc, for its length."""
    chord = last.place - first.place
    length = np.linalg.norm(chord)
    share = np.clip((sample.place - first.place) @ chord / (length**2 or 1), 0, 1)
    is_near = np.linalg.norm(first.place + share * chord - sample.place) <= _TURN / 4 * length + _MISFIT
    return bool(is_near and any(np.vdot(each.normal, sample.normal).real > 0 for each in (first, last)))


class Continuation:
    """Follows curves on which `multiplicity` eigenvalues merge. All public methods are collective."""

    def __init__(self, subspace: Subspace, coordinates: Coordinates, multiplicity: int) -> None:
        self._subspace = subspace
        self._coordinates = coordinates
        self._multiplicity = multiplicity
        self._kept_basis = subspace.size

    def sample_near(self, place: np.ndarray, across: np.ndarray | None = None) -> Sample | None:
        """Return the curve's sample in the hyperplane through `place` with the normal `across`; or else the nearest."""
        if self._subspace.size > max(_BASIS_TO_DROP, self._kept_basis + _BASIS_TO_DROP / 4):
            self._subspace.truncate(self._kept_basis)
        sample, is_accurate = enrich_greedily(self._subspace, partial(self._corrected, place, across))
        return sample if sample and is_accurate and sample.misfit <= _MISFIT else None

    def _corrected(
        self, start: np.ndarray, across: np.ndarray | None, model: ReducedModel
    ) -> tuple[Sample | None, list[ResidualBlock]]:
        coordinates = self._coordinates
        place = start
        previous = 2 * _LONGEST_STEP
        try:
            with warnings.catch_warnings(action="ignore", category=LinAlgWarning), np.errstate(all="ignore"):
                borders = borders_at(model, coordinates, place)
                for _ in range(_NEWTON_STEPS):
                    equations = equations_at(model, coordinates, place, self._multiplicity, borders)
                    across = equations.tangent if across is None else across
                    step = np.linalg.lstsq(np.vstack([equations.jacobian, across]), -np.append(equations.misfits, 0))[0]
                    length = float(np.linalg.norm(step))
                    if length < _CONVERGED or length > 0.7 * previous:
                        break
                    place = place + step
                    previous = length
        except np.linalg.LinAlgError:
            return None, []
        if length > _MISFIT and previous >= _LONGEST_STEP:
            return None, []
        misfit = max(length, float(np.linalg.norm(equations.misfits)))
        coefficients = equations.residual_coefficients[None] / _VECTOR_ERROR
        due = residual_blocks(model, coefficients, np.array(coordinates.eigenvalue(place)), coordinates.values(place))
        return Sample(place, equations.tangent, equations.normal, misfit), due

    def _step(self, here: Sample, length: float, *, keeps_normal: bool = True) -> Sample | None:
        """Return the next sample if the step is safe. One that would leave the bounds ends on them."""
        with np.errstate(all="ignore"):
            room = np.where(here.tangent[:2] > 0, 1 - here.place[:2], here.place[:2]) / np.abs(here.tangent[:2])
        room = np.nan_to_num(room, nan=np.inf, posinf=np.inf)
        across = here.tangent
        if room.min() <= length:
            length = room.min()
            across = np.eye(4)[room.argmin()]
        predicted = here.place + length * here.tangent
        there = self.sample_near(predicted, across)
        if there is None or not _is_inside(there.place):
            return None
        there = there if there.tangent @ here.tangent > 0 else there.reversed()
        is_smooth = there.tangent @ here.tangent >= np.cos(_TURN)
        is_smooth &= np.linalg.norm(there.place - predicted) <= _TURN * length + _CONVERGED
        is_alike = np.linalg.norm(there.normal - here.normal) <= _CHANGE_OF_NORMAL * np.linalg.norm(here.normal)
        return there if is_smooth and (is_alike or not keeps_normal) else None

    def _leap(self, samples: list[Sample]) -> float | None:
        """Pass the place at which the steps have died down, from an earlier sample. Returns the next step's length."""
        stuck = samples[-1]
        distances = np.linalg.norm([each.place - stuck.place for each in samples], axis=1)
        for leap in _LEAPS:
            index = int(np.flatnonzero(distances >= leap).max(initial=0))
            before = samples[index]
            after = self._step(before, distances[index] + leap, keeps_normal=False)
            if after and (after.place - stuck.place) @ before.tangent > leap / 10:
                is_cusp = before.tangent[:2] @ after.tangent[:2] < 0
                samples[index + 1 :] = [*([replace(stuck, is_cusp=True)] if is_cusp else []), after]
                return leap / 2
        return None

    def _half(self, seed: Sample) -> Arc:
        """Follow the curve in the direction of the seed's tangent."""
        arc = Arc([seed], self._multiplicity)
        samples = arc.samples
        length = _LONGEST_STEP / 2
        reason = "it is too long"
        for _ in range(_MOST_STEPS):
            here = samples[-1]
            if _leaves(here, _CONVERGED):
                return arc
            if self._subspace.budget.is_spent(self._subspace.comm):
                reason = OUT_OF_TIME
                break
            if np.linalg.norm(here.place[2:] - seed.place[2:]) > _FARTHEST:
                reason = "its eigenvalue runs off"
                break
            if there := self._step(here, length):
                if len(samples) > 3 and there.tangent @ seed.tangent > 0 and _lies_between(seed, here, there):
                    return replace(arc, is_closed=True)
                samples.append(there)
                length = min(1.5 * length, _LONGEST_STEP)
            elif length > _SHORTEST_STEP:
                length /= 2
            elif _leaves(here, _AT_THE_EDGE):
                return arc
            elif not (length := self._leap(samples) or 0):
                reason = "it ends there, or is not smooth"
                break
        return replace(arc, endings=[(samples[-1].place, reason)])

    def through(self, seed: Sample) -> Arc:
        """Follow the curve both ways, until it closes or leaves the bounds."""
        ahead = self._half(seed)
        if ahead.is_closed:
            return ahead
        behind = self._half(seed.reversed())
        samples = [each.reversed() for each in behind.samples[:0:-1]] + ahead.samples
        return Arc(samples, self._multiplicity, endings=behind.endings + ahead.endings)


def _is_inside(place: np.ndarray) -> bool:
    return bool((np.abs(place[:2] - 0.5) <= 0.5 + _CONVERGED).all())


def _leaves(sample: Sample, slack: float) -> bool:
    """Tell whether a sample lies on the bounds, with its tangent pointing out of them."""
    offsets = sample.place[:2] - 0.5
    return bool(((np.abs(offsets) >= 0.5 - slack) & (offsets * sample.tangent[:2] > _MISFIT)).any())
