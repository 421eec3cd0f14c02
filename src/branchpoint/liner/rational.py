"""A silencer's scattering matrices at many frequencies, from a rational fit to a few of them.

Let κ be the axial wavenumbers of the rigid duct's modes that propagate, and D = diag √(κ/κ₀). Then

    G = D⁻¹ (S + I) D⁻¹

is a meromorphic function of the frequency and of each κ. Between two cut-on frequencies f₁ and f₂, the angle θ with
f = (f₁ + f₂)/2 − (f₂ − f₁) cos θ/2 removes both square roots, so rational functions of θ converge fast.

All entries share one barycentric denominator, whose weights minimise the Loewner residual (Nakatsukasa, Sète and
Trefethen 2018). Two fits are made. Each interpolates every second sample, and is fitted to the others. They are
compared at every frequency, and the silencer is solved wherever they differ most, until they agree everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from branchpoint.liner.sections.interface import DiscreteSilencer, Source, difference
from branchpoint.runtime.parallel import progress
from branchpoint.runtime.stack import MPI

# A fit starts from so many samples, and is tried on at least so many frequencies.
_FIRST_SAMPLES = 20
_FEWEST_FREQUENCIES = 48
# Each round adds this share of samples. An interval that needs more than so many is halved.
_GROWTH = 0.4
_MOST_SAMPLES = 100
# Once this share of an interval's frequencies are samples, the others are solved too.
_LARGEST_SHARE = 0.6
# The fits must agree to the first share of the tolerance, and the second share is reported as their error.
_AGREEMENT = 0.1
_REPORTED = 0.4
# Below this tolerance, the solver's own rounding would keep the fits apart.
_FINEST = 1e-8
# A liner that never absorbs this share may have resonances too narrow to leave a trace at the samples.
_LEAST_ABSORBED = 0.01
# Frequencies within this share of a cut-on frequency are solved, since D is singular there.
_AT_CUT_ON = 1e-7
# So many random combinations of the entries decide the denominator.
_COMBINATIONS = 4
_AT_ONCE = 256


@dataclass(frozen=True)
class Tones:
    """For each row of values: the powers, the scattering matrix, and the error of a fit. That is 0 if it was solved."""

    powers: np.ndarray
    matrices: list[np.ndarray | None]
    errors: np.ndarray


@dataclass(frozen=True)
class _Interval:
    """The `indices` of some rows in rising order of frequency, with their `angles` θ and the diagonals of D."""

    indices: np.ndarray
    angles: np.ndarray
    scales: np.ndarray

    def halves(self) -> list["_Interval"]:
        middle = len(self.indices) // 2
        return [
            _Interval(self.indices[part], self.angles[part], self.scales[part])
            for part in (slice(middle), slice(middle, None))
        ]

    def spread(self, count: int) -> np.ndarray:
        """Return the indices of about so many rows, which lie closer towards the ends, as Chebyshev's nodes do."""
        even = np.linspace(0, 1, count)
        shares = (even + (1 - np.cos(np.pi * even)) / 2) / 2
        wanted = self.angles[0] + shares * (self.angles[-1] - self.angles[0])
        places = np.rint(np.interp(wanted, self.angles, np.arange(len(self.angles)))).astype(int)
        return self.indices[np.union1d(places, np.linspace(0, len(self.angles) - 1, count // 4).astype(int))]


class FrequencyFit:
    """Solves the tones of one sweep, on one mesh after another. Each mesh starts from the samples of the one before.

    Only a silencer that `is_analytic` in the frequency is fitted.
    """

    def __init__(self, source: Source, *, is_analytic: bool) -> None:
        self._source = source
        self._is_analytic = is_analytic
        self._sampled = np.zeros(0)

    def over(self, discrete: DiscreteSilencer, rows: np.ndarray, tolerance: float) -> Tones:
        """Return the tones for these rows of values, to this tolerance in the measure of `accuracy`."""
        count = len(rows)
        frequencies = rows[:, 0].real
        found = Tones(np.zeros((count, 3)), [None] * count, np.zeros(count))
        can_fit = self._is_analytic and rows.shape[1] == 1 and tolerance >= _FINEST
        intervals = _intervals(discrete, frequencies) if can_fit and count >= _FEWEST_FREQUENCIES else []
        is_solved = np.zeros(count, bool)
        is_due = np.ones(count, bool)
        for each in intervals:
            is_due[each.indices] = np.isin(frequencies[each.indices], self._sampled)
            is_due[each.spread(_FIRST_SAMPLES if is_due[each.indices].sum() < _FIRST_SAMPLES else 2)] = True
        with progress(MPI.COMM_SELF, "frequencies", count) as bar:
            while intervals or (is_due & ~is_solved).any():
                due = np.flatnonzero(is_due & ~is_solved)
                for first in range(0, len(due), _AT_ONCE):
                    part = due[first : first + _AT_ONCE]
                    _store(found, part, *discrete.matrices(rows[part]))
                    bar.update(len(part))
                is_solved[due] = True
                intervals = [rest for each in intervals for rest in self._step(each, found, is_due, tolerance)]
        self._sampled = frequencies[is_solved]
        return replace(found, errors=np.where(is_solved, 0, _REPORTED * tolerance))

    def _step(self, interval: _Interval, found: Tones, is_due: np.ndarray, tolerance: float) -> list[_Interval]:
        """Fit one interval, and store the fit or mark further samples as due. Return what is left to do of it."""
        is_sample = is_due[interval.indices]
        samples = interval.indices[is_sample]
        matrices = [found.matrices[index] for index in samples.tolist()]
        size = interval.scales.shape[1]
        is_usable = all(each is not None and len(each) == size for each in matrices)
        given = np.array(matrices) if is_usable else np.full((1, 1, 1), np.nan)
        if is_sample.mean() > _LARGEST_SHARE or not np.isfinite(given).all() or _is_lossless(given):
            is_due[interval.indices] = True
            return []
        if len(samples) > _MOST_SAMPLES:
            for half in interval.halves():
                is_due[half.spread(_FIRST_SAMPLES)] = True
            return interval.halves()

        first, second = _fits(interval, is_sample, given)
        powers = self._powers(first)
        misfits = np.maximum(difference(powers, self._powers(second)), np.abs(first - second).max(axis=(1, 2)))
        misfits = np.where(is_sample, 0, np.nan_to_num(misfits, nan=1)) / (_AGREEMENT * tolerance)
        if misfits.max() <= 1:
            _store(found, interval.indices[~is_sample], powers[~is_sample], list(first[~is_sample]))
            return []
        is_due[interval.indices[_worst_between(is_sample, misfits, round(_GROWTH * len(samples)))]] = True
        return [interval]

    def _powers(self, matrices: np.ndarray) -> np.ndarray:
        """Return the incident, transmitted and reflected power, from whole scattering matrices."""
        count = matrices.shape[1] // 2
        incident = self._source.amplitudes(np.array([count]), count)[0].sum(axis=1)
        columns = matrices[:, :, np.flatnonzero(incident)]
        leaving = (columns.real**2 + columns.imag**2).reshape(len(matrices), 2, -1).sum(axis=2)
        return np.column_stack([np.full(len(matrices), incident.sum()), leaving[:, ::-1]])


def _store(found: Tones, indices: np.ndarray, powers: np.ndarray, matrices: Sequence[np.ndarray | None]) -> None:
    found.powers[indices] = powers
    for index, matrix in zip(indices.tolist(), matrices, strict=True):
        found.matrices[index] = matrix


def _is_lossless(matrices: np.ndarray) -> bool:
    return bool(np.abs(1 - (np.abs(matrices) ** 2).sum(axis=1)).max() < _LEAST_ABSORBED)


def _intervals(discrete: DiscreteSilencer, frequencies: np.ndarray) -> list[_Interval]:
    """Split the distinct frequencies where the rigid duct's modes cut on. Each κ² is linear in f²."""
    distinct, indices = np.unique(frequencies, return_index=True)
    top = distinct[-1]
    upper, lower = (discrete.rigid_modes(np.array([each], complex)) for each in (top, top / 2))
    if not upper or not lower:
        return []
    squares = (upper.relative_wavenumbers[0] ** 2).real
    slope = (squares[0] - (lower.relative_wavenumbers[0, 0] ** 2).real) / 0.75
    cut_ons = top * np.sqrt(np.maximum(1 - squares / slope, 0))
    cut_ons = np.append(cut_ons, 2 * max(top, cut_ons[-1]))
    intervals = []
    for count in range(1, np.searchsorted(cut_ons, top) + 1):
        low, high = cut_ons[count - 1 : count + 1]
        inside = (distinct > low * (1 + _AT_CUT_ON)) & (distinct < high * (1 - _AT_CUT_ON))
        if inside.sum() >= _FEWEST_FREQUENCIES:
            own = distinct[inside]
            rates = np.sqrt(own[:, None] ** 2 - cut_ons[:count] ** 2)
            angles = np.arccos((low + high - 2 * own) / (high - low))
            intervals.append(_Interval(indices[inside], angles, np.tile(np.sqrt(rates / rates[:, :1]), 2)))
    return intervals


def _fits(interval: _Interval, is_sample: np.ndarray, matrices: np.ndarray) -> list[np.ndarray]:
    """Return two fits of the samples' scattering matrices, each at all of the interval's frequencies."""
    size = matrices.shape[1]
    scales = (interval.scales[:, :, None] * interval.scales[:, None]).reshape(-1, size**2)
    identity = np.eye(size).ravel()
    values = (matrices.reshape(-1, size**2) + identity) / scales[is_sample]
    # A large loss must be right relative to itself, so the transmitted waves count by their own size at each sample.
    is_transmitted = np.kron(1 - np.eye(2), np.ones((size // 2, size // 2))).ravel() > 0
    mixtures = np.random.default_rng(0).standard_normal((size**2, _COMBINATIONS))
    combined = np.hstack([values[:, part] @ mixtures[part] for part in (is_transmitted, ~is_transmitted)])
    sizes = np.linalg.norm(combined.reshape(len(values), 2, -1), axis=2).repeat(_COMBINATIONS, axis=1) + 1e-300

    places = np.flatnonzero(is_sample)
    fits = []
    for own, others in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        with np.errstate(divide="ignore"):
            cauchy = 1 / (interval.angles[:, None] - interval.angles[places[own]])
        changes = (combined[others, :, None] - combined[own].T) / sizes[others, :, None]
        loewner = (changes * cauchy[places[others], None]).reshape(-1, cauchy.shape[1])
        lengths = np.linalg.norm(loewner, axis=0) + 1e-300
        weights = np.linalg.svd(np.linalg.qr(loewner / lengths, mode="r"))[2][-1].conj() / lengths
        cauchy[places[own]] = np.eye(len(weights))
        weighted = weights[:, None] * np.column_stack([np.ones(len(weights)), values[own]])
        sums = (cauchy @ weighted.view(float)).view(complex)
        with np.errstate(all="ignore"):
            fits.append((sums[:, 1:] * (1 / sums[:, :1]) * scales - identity).reshape(-1, size, size))
    return fits


def _worst_between(is_sample: np.ndarray, misfits: np.ndarray, count: int) -> np.ndarray:
    """Return the worst place in each of at most `count` gaps between samples, the worst gaps first."""
    order = np.argsort(-misfits)
    order = order[~is_sample[order]]
    firsts = np.sort(np.unique(np.cumsum(is_sample)[order], return_index=True)[1])
    failing = max(np.count_nonzero(misfits[order[firsts]] > 1), 2)
    return order[firsts[: min(count, failing)]]
