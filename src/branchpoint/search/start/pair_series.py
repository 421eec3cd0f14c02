"""What both methods do with the Taylor series of two modes: form g and h, and advise when they show no point."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from branchpoint.digits import show_complex
from branchpoint.results.point import PairSeries
from branchpoint.results.result import Result
from branchpoint.series.approximants import Taylor
from branchpoint.series.puiseux import multiply, sum_and_squared_gap


def rescaled(series: Taylor, step: float) -> Taylor:
    """Return the same series in a variable of another step."""
    factors = (step / series.step) ** np.arange(len(series.scaled))
    return Taylor(series.centre, step, series.scaled * factors, series.uncertainty * factors)


def pair_series(modes: tuple[int, int], first: Taylor, second: Taylor) -> PairSeries:
    """Form g = λ₊ + λ₋ and h = (λ₊ − λ₋)² from the series of two modes, with their errors.

    Both are analytic at the exceptional point, where λ± are not (Nennig and Perrey-Debain 2020, section 3).
    """
    step = min(first.step, second.step)
    first, second = rescaled(first, step), rescaled(second, step)
    g, h = sum_and_squared_gap(first.scaled, second.scaled)
    uncertainty = (
        first.uncertainty + second.uncertainty + np.finfo(float).eps * (np.abs(first.scaled) + np.abs(second.scaled))
    )
    in_h = 2 * multiply(np.abs(first.scaled - second.scaled), uncertainty)
    return PairSeries(modes=modes, g=Taylor(first.centre, step, g, uncertainty), h=Taylor(first.centre, step, h, in_h))


def with_advice(result: Result, name: str, pairs: Sequence[PairSeries]) -> Result:
    """Record how far the discs reached and, if they held no point, where to start next."""
    radii = [pair.root_radius for pair in pairs]
    result = replace(result, pairs=list(pairs), reach=max(radii, default=None))
    if result.exceptional_points or not pairs:
        return result
    hints = []
    for pair in pairs:
        analysis = pair.analysis()
        doubtful = np.flatnonzero(~analysis.genuine)
        if len(doubtful):
            # A zero just outside the circle draws a root towards itself, and that root moves the least.
            best = doubtful[(analysis.movement[doubtful] * np.abs(analysis.roots[doubtful])).argmin()]
            hints.append((analysis.movement[best] * pair.h.step, pair.h.centre + pair.h.step * analysis.roots[best]))
    if not hints:
        return replace(
            result,
            notes=[*result.notes, "The squared gaps between these modes are polynomials, and have no other zero."],
        )
    following = complex(min(hints, key=lambda hint: hint[0])[1])
    span = f"{min(radii):.3g}" if min(radii) == max(radii) else f"{min(radii):.3g} to {max(radii):.3g}, by pair,"
    note = (
        f"The disc of convergence reached {span} from {name} = {show_complex(pairs[0].h.centre, 6)}. "
        f"Start next from {name} = {show_complex(following, 4)}, on its rim, or search a `region`."
    )
    return replace(result, next_start={name: following}, notes=[*result.notes, note])
