"""A band's powers for pink noise: their mean over the logarithm of the frequency, by adaptive Gauss quadrature.

The integrand has narrow pass bands where a section resonates, and a square-root singularity or a jump wherever a mode
of the rigid duct cuts on. So the band is first split at those frequencies, and a change of variable removes the roots.
Then the panel with the largest error is halved until the errors add up to the tolerance.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from branchpoint.acoustics.waveguide import DECIBELS_PER_NEPER
from branchpoint.liner.band import per_unit_source
from branchpoint.liner.sections.interface import DEEPEST, DiscreteSilencer, loss_db
from branchpoint.runtime.budget import Budget

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Decades: a first panel is at most a third of an octave wide, and a cut-on frequency is found to the second figure.
_WIDEST_PANEL = 0.1001
_CUT_ON_TOLERANCE = 1e-9
_MOST_CUT_ONS = 200
_MOST_PANELS = 400


@dataclass(frozen=True)
class _Interval:
    """Decimal logarithms of the frequency, from `low` to `high`, as a function of u from 0 to 1.

    Beside a cut-on frequency the function is quadratic, which makes a square root there smooth in u.
    """

    low: float
    high: float
    has_cut_on: bool

    def at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms, and their slopes."""
        width = self.high - self.low
        if not self.has_cut_on:
            return self.low + width * u, np.full(len(u), width)
        return self.low + width * u**2 * (3 - 2 * u), 6 * width * u * (1 - u)


@dataclass(frozen=True)
class _Panel:
    """A part of an interval, with the integrals over the `whole` of it and over its two `halves`."""

    interval: _Interval
    start: float
    end: float
    whole: np.ndarray
    halves: tuple[np.ndarray, np.ndarray]

    @cached_property
    def error(self) -> np.ndarray:
        return np.abs(sum(self.halves) - self.whole)


def band_powers(
    silencer: DiscreteSilencer, edges: np.ndarray, resistances: np.ndarray, tolerance: float, budget: Budget
) -> tuple[np.ndarray, float]:
    """The mean incident, transmitted and reflected power between two decimal logarithms of the frequency.

    It also gives the quadrature's error, in the measure of `accuracy`. That exceeds the `tolerance` only if the panels
    or the time ran out. The added `resistances` of loud sound hold for the whole band.
    """

    def rows(logarithms: np.ndarray) -> np.ndarray:
        return np.column_stack([10**logarithms, np.tile(resistances, (len(logarithms), 1))]) + 0j

    def count(logarithm: float) -> int:
        return silencer.propagating(rows(np.array([logarithm]))[0])

    def integrals(interval: _Interval, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Integrate over several parts, shape (parts, 3). One stack of all their nodes costs less than one for each."""
        halves = (ends - starts)[:, None] / 2
        logarithms, slopes = interval.at((starts[:, None] + halves * (_NODES + 1)).ravel())
        powers = per_unit_source(silencer.powers(rows(logarithms))) * slopes[:, None]
        return halves * (_WEIGHTS @ powers.reshape(len(starts), len(_NODES), 3))

    def first_panel(interval: _Interval) -> _Panel:
        whole, left, right = integrals(interval, np.array([0, 0, 0.5]), np.array([1, 0.5, 1]))
        return _Panel(interval, 0, 1, whole, (left, right))

    def halved(panel: _Panel) -> Iterator[_Panel]:
        ends = np.linspace(panel.start, panel.end, 5)
        quarters = integrals(panel.interval, ends[:-1], ends[1:]).reshape(2, 2, 3)
        for start, end, whole, (left, right) in zip(ends[:-1:2], ends[2::2], panel.halves, quarters, strict=True):
            yield _Panel(panel.interval, start, end, whole, (left, right))

    panels = list(map(first_panel, _intervals(count, edges, _WIDEST_PANEL)))
    most = len(panels) + _MOST_PANELS
    while True:
        total = np.sum([each.halves for each in panels], axis=(0, 1))
        errors = _in_measure_of_accuracy(np.array([each.error for each in panels]), total)
        if not errors.sum() > tolerance or len(panels) >= most or budget.is_late():
            return total / np.ptp(edges), float(errors.sum())
        worst = panels.pop(int(errors.argmax()))
        panels += halved(worst)


class BandRule:
    """Fixed Gauss rules for the mean over one band, which is split where the `count` of propagating modes steps up."""

    def __init__(self, count: Callable[[float], int], edges: np.ndarray) -> None:
        self._intervals = _intervals(count, edges, widest=2 * np.ptp(edges))
        self._width = np.ptp(edges)

    def with_density(self, per_decade: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies, in Hz, and their shares. A part beside a cut-on frequency gets a few more."""
        frequencies = []
        shares = []
        for interval in self._intervals:
            count = math.ceil(per_decade * (interval.high - interval.low) - 1e-9) + 2 * interval.has_cut_on
            nodes, weights = np.polynomial.legendre.leggauss(max(count, 2))
            logarithms, slopes = interval.at((nodes + 1) / 2)
            frequencies.append(10**logarithms)
            shares.append(weights / 2 * slopes / self._width)
        return np.concatenate(frequencies), np.concatenate(shares)


def _in_measure_of_accuracy(errors: np.ndarray, total: np.ndarray) -> np.ndarray:
    """From each panel's errors in the three powers: that of the loss, over it or over 1 dB, or of the reflection."""
    incident, transmitted, _ = total
    if not incident > 0 or not np.isfinite(total).all():
        return np.zeros(len(errors))
    transmitted = max(transmitted, incident * 10 ** (-DEEPEST / 10))
    of_incident = errors[:, 0] / incident
    decibels = DECIBELS_PER_NEPER / 2 * (errors[:, 1] / transmitted + of_incident)
    return np.maximum(decibels / max(abs(loss_db(total)), 1), errors[:, 2] / incident + of_incident)


def _intervals(count: Callable[[float], int], edges: np.ndarray, widest: float) -> list[_Interval]:
    """Split a band where the `count` of modes that propagate steps up, and into parts of at most so many decades."""
    low, high = edges
    first = count(low)
    last = count(high)
    cut_ons = _steps(count, low, high, first, last) if last - first <= _MOST_CUT_ONS else []
    even = np.linspace(low, high, int(np.ceil((high - low) / widest)) + 1)
    ends = sorted({*even.tolist(), *cut_ons})
    return [_Interval(start, end, start in cut_ons or end in cut_ons) for start, end in itertools.pairwise(ends)]


def _steps(count: Callable[[float], int], low: float, high: float, first: int, last: int) -> list[float]:
    """Where a rising count steps up between `low` and `high`, at which it is `first` and `last`; by bisection."""
    if last <= first:
        return []
    middle = (low + high) / 2
    if high - low < _CUT_ON_TOLERANCE:
        return [middle]
    between = int(np.clip(count(middle), first, last))
    return _steps(count, low, middle, first, between) + _steps(count, middle, high, between, last)
