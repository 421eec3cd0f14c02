"""Labels the branches beyond an exceptional point that lies on the path itself.

Analytic continuation ends at such a point. The labels are those of a path that passes it on the side where the first
moving parameter has the greater imaginary part. For a frequency, that is the principle of limiting absorption: a wave
that travels forward becomes one that decays forward.
"""

from dataclasses import replace

import numpy as np

from branchpoint.search.branches.step import Branches, Step
from branchpoint.search.branches.stepper import Stepper

# The detour keeps this many times as far from the point as the two places are that it joins.
_WIDENING = 10
_MOST_TRIES = 200


def relabelled(stepper: Stepper, before: Branches, point: np.ndarray, after: Branches, met: np.ndarray) -> Branches:
    """Return the branches `after` a point, with the labels that a detour gives to those that `met` there."""
    lengths = np.array([stepper.length(point, each.values) for each in (before, after)])
    if not lengths.all():
        return after
    radius = _WIDENING * lengths.max()
    back = (before.values - point) * radius / lengths[0]
    ahead = (after.values - point) * radius / lengths[1]
    leading = ahead[np.flatnonzero(ahead)[0]]
    upward = 1j * ahead * np.sign(leading.real or leading.imag)
    goals = [point + ahead, point + upward, point + back]
    here = before.only(met)
    for _ in range(_MOST_TRIES):
        outcome = stepper.step(here, goals[-1], np.zeros(1)) if goals else stepper.step_to(here, after.eigenspaces)
        if not isinstance(outcome, Step):
            goals.append(here.values + outcome.share * ((goals[-1] if goals else after.values) - here.values))
        elif goals:
            here = outcome.end
            stepper.forget(goals.pop())
        else:
            indices = after.indices.copy()
            coefficients = after.coefficients.copy()
            indices[met] = outcome.end.indices
            coefficients[:, met] = outcome.end.coefficients
            return replace(after, indices=indices, coefficients=coefficients)
    return after
