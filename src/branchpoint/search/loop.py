"""Counts the multiple eigenvalues inside a circle of parameter values, from the eigenvalues on the circle alone.

If a group of eigenvalues stays apart from the others, its discriminant D(ν) = ∏ (λᵢ − λⱼ)² is analytic inside, and
winds once round zero for each simple exceptional point there, and twice for each crossing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from branchpoint.reduced.model import DENSE_UP_TO, OFF_CENTRE, SmallModel

DEFECTIVE = "an eigenvalue is defective for every value of the parameter"
SAMPLES = 32
# Eigenvalues are followed in a disc this much wider than the one asked for.
MARGIN = 1.05
# Eigenvalues closer than this share of the disc's radius all round the circle are copies of one.
SAME = 1e-9
_MOST_SAMPLES = 160
_LARGEST_TURN = 0.9
_ANALYTIC_TOLERANCE = 1e-4


class UnresolvedError(Exception):
    """The circle cannot be trusted, for the reason given; a smaller one may do."""


@dataclass(frozen=True)
class Disc:
    centre: complex
    radius: float

    def at(self, angles: np.ndarray) -> np.ndarray:
        return self.centre + self.radius * np.exp(1j * angles)

    def holds(self, points: np.ndarray | complex, margin: float = 1.0) -> np.ndarray:
        return np.abs(points - self.centre) <= margin * self.radius


class Sampler:
    """The eigenvalues in and near the disc, for many values of ν at once."""

    def __init__(self, model: SmallModel, disc: Disc, middle: complex) -> None:
        self._model, self._disc, self._shift = model, disc, disc.centre + OFF_CENTRE * model.spread
        size, wanted = model.size * model.degree, 20
        while True:
            decomposition = model.decompose(np.array([middle]), disc.centre, wanted)
            order = decomposition.nearest(disc.centre, size)
            near = decomposition.eigenvalues[order]
            if len(decomposition.eigenvalues) == size or disc.holds(near, 3).sum() < 0.8 * wanted:
                break
            wanted *= 2
        self.count = int(disc.holds(near, 1.7).sum()) + 2
        gaps = np.abs(np.subtract.outer(near[: self.count], near[: self.count]))[
            np.triu_indices(len(near[: self.count]), 1)
        ]
        width = max(self.count + 4, int(disc.holds(near, 3).sum()))
        self._start = None
        if size <= DENSE_UP_TO or 3 * width > size or width > len(near) or gaps.min() < 1e-4 * disc.radius:
            self.count = size if size <= 16 else min(size, 2 * self.count + 2)
        else:
            self._start = decomposition.subspace(order[:width])[1]

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, nearest the disc's centre first; their vectors; and the phase of det L at the shift."""
        constant, top = self._model.companion(values[:, None], self._shift)
        found = self._model.eigenpairs_of(
            top, self._disc.centre, self.count, self._start, 1.3 * self._disc.radius, 1e-6
        )
        return *found, np.linalg.slogdet(constant)[0]


@dataclass(frozen=True)
class Count:
    """`logarithm` is log D at the equally spaced angles. `paths` are closed up by a last row; `group` marks columns."""

    zeros: int
    angles: np.ndarray
    logarithm: np.ndarray
    paths: np.ndarray
    group: np.ndarray

    def owns(self, eigenvalue: complex, disc: Disc) -> bool | None:
        """Whether an eigenvalue taken inside the circle is one of the group's; None if that cannot be told."""
        if disc.holds(eigenvalue, MARGIN) or self.group.all():
            return True
        offsets = self.paths - eigenvalue
        rests = (np.abs(offsets) < 1e-6 * disc.radius).any(axis=0)
        turns = np.angle(offsets[1:] * offsets[:-1].conj()).sum(axis=0) / (2 * np.pi)
        inside, outside = (abs(turns[side].sum()) > 0.5 or rests[side].any() for side in (self.group, ~self.group))
        return None if inside and outside else bool(inside)


class Loop:
    """The eigenvalues followed round one circle."""

    def __init__(self, model: SmallModel, disc: Disc, circle: Disc) -> None:
        self._model, self._disc, self._circle = model, disc, circle
        self._shift = disc.centre + OFF_CENTRE * model.spread
        self._sample = Sampler(model, disc, circle.centre)
        self._even = self._angles = 0.0371 + 2 * np.pi * np.arange(SAMPLES) / SAMPLES  # off the axes of symmetry
        self.values = circle.at(self._even)
        self.eigenvalues, self.vectors, self._phases = self._sample(self.values)
        self._rows, self._is_all = self.eigenvalues, self._sample.count == model.size * model.degree

    def counts(self) -> Iterator[Count]:
        """The count for each ever larger group that proves to be apart from the rest. Ends by raising."""
        if not self._is_all and self._disc.holds(self.eigenvalues[:, -1], MARGIN).any():
            raise UnresolvedError("too many eigenvalues enter the disc")
        if self._is_defective_throughout():
            raise UnresolvedError(DEFECTIVE)
        for extra in range(4):
            paths, copies, group = self._followed(extra)
            even = np.searchsorted(self._angles, self._even)
            members = paths[even][:, group]
            if self._is_analytic(members):
                self._require_no_intruder(members, copies[even][:, group])
                first, second = np.triu_indices(int(group.sum()), 1)
                gaps = paths[:, group][:, first] - paths[:, group][:, second]
                logarithm = 2 * np.cumsum(np.log(np.vstack([gaps[:1], gaps[1:] / gaps[:-1]])).sum(axis=1))
                zeros = round((logarithm[-1] - logarithm[0]).imag / (2 * np.pi))
                if zeros >= 0:
                    yield Count(zeros, self._even, logarithm[even], paths, group)
            if group.all():
                break
        raise UnresolvedError("no group of eigenvalues stays apart from the others")

    def _is_defective_throughout(self) -> bool:
        with np.errstate(invalid="ignore"):
            close = np.abs(self.eigenvalues[:, :, None] - self.eigenvalues[:, None, :]) < 1e-6 * self._disc.radius
        parallel = np.abs(self.vectors.conj().swapaxes(1, 2) @ self.vectors) > 1 - 1e-10
        inside = self._disc.holds(self.eigenvalues)[:, None, :]
        return bool(np.triu(close & parallel & inside, 1).any(axis=(1, 2)).all())

    def _followed(self, extra: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Paths, sampled finely enough that no gap involving the group turns far between two samples."""
        for _ in range(9):
            paths, copies, successor = self._paths()
            group = self._group(paths, successor, extra)
            gaps = paths[:, group, None] - paths[:, None, :]
            with np.errstate(all="ignore"):
                turns = np.nan_to_num(np.abs(np.log(gaps[1:] / gaps[:-1])), nan=0, posinf=np.inf)
            # An outsider may jump about freely, so long as it stays far from the member, for that member's pace.
            paces = np.abs(np.diff(paths[:, group, None], axis=0))
            turns[(paces < 0.3 * np.minimum(np.abs(gaps[1:]), np.abs(gaps[:-1]))) & ~group] = 0
            coarse = np.flatnonzero(turns.max(axis=(1, 2), initial=0) > _LARGEST_TURN)
            if not len(coarse):
                return paths, copies, group
            if len(self._angles) + len(coarse) > _MOST_SAMPLES or len(coarse) > SAMPLES // 2:
                break
            ends = np.append(self._angles, self._angles[0] + 2 * np.pi)
            middles = (ends[coarse] + ends[coarse + 1]) / 2
            self._angles = np.insert(self._angles, coarse + 1, middles)
            self._rows = np.insert(self._rows, coarse + 1, self._sample(self._circle.at(middles))[0], axis=0)
        raise UnresolvedError("the eigenvalues move too fast to be followed")

    def _paths(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Distinct eigenvalues matched from sample to sample, their copies, and the path that each ends up as."""
        with np.errstate(invalid="ignore"):
            same = np.abs(self._rows[:, :, None] - self._rows[:, None, :]) <= SAME * self._disc.radius
        first = ~np.triu(same, 1).any(axis=1) & np.isfinite(self._rows)
        kept = np.argsort(~first, axis=1, kind="stable")[:, : first.sum(axis=1).min()]
        rows, copies = (np.take_along_axis(array, kept, axis=1) for array in (self._rows, same.sum(axis=2)))
        if (self._disc.holds(self._rows, MARGIN) & first).sum() > self._disc.holds(rows, MARGIN).sum():
            raise UnresolvedError("some eigenvalues can barely be told apart")
        rows, copies = np.vstack([rows, rows[:1]]), np.vstack([copies, copies[:1]])
        order = np.arange(rows.shape[1])
        for step in range(1, len(rows)):
            # Far eigenvalues come and go; a concave cost keeps their jumps from displacing the near ones.
            cost = np.log1p(np.abs((rows[step - 1, :, None] - rows[step]) / (0.1 * self._disc.radius)) ** 2)
            order = linear_sum_assignment(cost)[1]
            rows[step], copies[step] = rows[step, order], copies[step, order]
        return rows, copies, order

    def _group(self, paths: np.ndarray, successor: np.ndarray, extra: int) -> np.ndarray:
        """The paths that touch the disc, `extra` of their nearest neighbours, and whatever those turn into."""
        group = self._disc.holds(paths, MARGIN).any(axis=0)
        for added in range(extra + 1):
            for _ in range(len(group)):
                group[successor[group]] = True
            if added < extra and group.any() and not group.all():
                nearness = np.abs(paths[:, group, None] - paths[:, None, :]).min(axis=(0, 1))
                group[np.where(group, np.inf, nearness).argmin()] = True
        return group

    def _is_analytic(self, members: np.ndarray) -> bool:
        """A branch point shared with an outside eigenvalue gives the group's power sums negative frequencies."""
        scaled = (members - self._disc.centre) / np.abs(members - self._disc.centre).max(initial=self._disc.radius)
        sums = (scaled[:, :, None] ** np.arange(1, 5)).sum(axis=1) / np.arange(1, 5)
        return bool(np.abs(np.fft.fft(sums, axis=0)[-4:]).max() <= SAMPLES * _ANALYTIC_TOLERANCE)

    def _require_no_intruder(self, members: np.ndarray, copies: np.ndarray) -> None:
        """An eigenvalue that visits the disc only inside the circle makes the rest of det L wind round zero."""
        share = np.prod(((members - self._shift) / self._disc.radius) ** copies, axis=1)
        winding = _smooth_winding(self._phases / share)
        if winding is None:  # the group's share is analytic, so it can be interpolated
            values = self._circle.at(self._even[0] + np.linspace(0, 2 * np.pi, 3 * SAMPLES, endpoint=False))
            weights = self._shift ** np.arange(self._model.degree + 1) @ self._model.weights.at(values[:, None])
            phases = np.linalg.slogdet(self._model.combined(weights))[0]
            winding = _smooth_winding(phases / np.fft.ifft(np.fft.fft(share), 3 * SAMPLES))
        if winding != 0:
            raise UnresolvedError("an eigenvalue passes through the disc inside this tile")


def _smooth_winding(samples: np.ndarray) -> int | None:
    """The winding number modulo the number of samples, for a phase that may turn fast but whose rate changes slowly."""
    steps = np.unwrap(np.diff(np.angle(samples), append=np.angle(samples[:2])))
    return round(steps[:-1].sum() / (2 * np.pi)) % len(samples) if np.abs(np.diff(steps)).max() < 1.5 else None
