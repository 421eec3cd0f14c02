"""A guide's waves: its modes, or else invariant pairs, which stay a basis at an exceptional point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

# Waves that grow along the section by between these many nepers may count as running either way.
_LEAST_GROWTH = 1.0
_MOST_GROWTH = 4.0


@dataclass(frozen=True)
class Group:
    """The fields V exp(iSx) of an invariant pair, with V = `vectors`, shape (unknowns, waves), and S = `matrix`.

    `fluxes`, in the shape of V, is what each column puts through a cross-section. The group's amplitudes count from
    the `origin`, which is 0 at the inlet and 1 at the outlet. A group that `is_shed` exists on the inlet's face alone.
    """

    vectors: np.ndarray
    matrix: np.ndarray
    fluxes: np.ndarray
    origin: int = 0
    is_shed: bool = False

    def over(self, distance: float) -> np.ndarray:
        """Return exp(iS × distance), by scaling and squaring.

        S is triangular, so the diagonal of each square is known. Setting it keeps the rounding from doubling each time.
        """
        exponent = 1j * distance * self.matrix
        if not distance or not len(exponent):
            return np.eye(len(exponent), dtype=complex)
        if self.is_shed:
            return np.zeros_like(exponent)
        squarings = max(0, int(np.log2(np.abs(exponent).sum(axis=0).max() + 1e-300)))
        result = scipy.linalg.expm(exponent / 2.0**squarings)
        for left in reversed(range(squarings)):
            result = result @ result
            np.fill_diagonal(result, np.exp(np.diag(exponent) / 2.0**left))
        return result

    def sampled(self, amplitudes: np.ndarray, length: float, count: int) -> np.ndarray:
        """Return the amplitudes in the middle of each of `count` equal parts, shape (count, waves, sources)."""
        half_step = self.over((1 - 2 * self.origin) * length / count / 2)
        step = half_step @ half_step
        found = [half_step @ amplitudes]
        for _ in range(count - 1):
            found.append(step @ found[-1])
        return np.array(found[::-1] if self.origin else found)


@dataclass(frozen=True)
class Waves:
    """All waves of a uniform section, for a stack of rows of values.

    `vectors` and `fluxes` have the shape (rows, unknowns, waves), and `wavenumbers` and `origins` (rows, waves). They
    describe plain modes. The rows whose modes are no good basis have invariant pairs in `groups` instead.
    """

    vectors: np.ndarray
    fluxes: np.ndarray
    wavenumbers: np.ndarray
    origins: np.ndarray
    groups: Mapping[int, Sequence[Group]]

    @classmethod
    def of_shape(cls, rows: int, unknowns: int, waves: int) -> "Waves":
        """Return waves without modes. Each row is then to be given its groups."""
        columns = np.zeros((rows, unknowns, waves), complex)
        return cls(columns, columns, columns[:, 0], columns[:, 0].real, {})

    def on_face(self, side: int, lengths: np.ndarray) -> np.ndarray:
        """Return each wave's field above its flux, at the inlet (0) or the outlet (1): (rows, 2 × unknowns, waves)."""
        factors = np.exp(1j * self.wavenumbers * (side - self.origins) * lengths[:, None])
        states = np.concatenate([self.vectors, self.fluxes], axis=1) * factors[:, None]
        for row, groups in self.groups.items():
            length = lengths[row]
            states[row] = np.hstack(
                [np.vstack([each.vectors, each.fluxes]) @ each.over((side - each.origin) * length) for each in groups]
            )
        return states

    def of_rows(self, places: np.ndarray) -> "Waves":
        """Return the waves for a stack whose rows are these of its own."""
        if len(places) == len(self.vectors):
            return self
        groups = {row: self.groups[place] for row, place in enumerate(places.tolist()) if place in self.groups}
        origins = np.broadcast_to(self.origins, self.wavenumbers.shape)[places]
        return Waves(self.vectors[places], self.fluxes[places], self.wavenumbers[places], origins, groups)

    def _at(self, amplitudes: np.ndarray, lengths: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the modes' amplitudes at these shares of the length: (rows, places, waves, sources)."""
        distances = (shares[:, None] - self.origins[:, None]) * lengths[:, None, None]
        return np.exp(1j * self.wavenumbers[:, None] * distances)[..., None] * amplitudes[:, None]

    def _by_group(self, row: int, amplitudes: np.ndarray) -> list[tuple[Group, np.ndarray]]:
        groups = self.groups[row]
        own = np.split(amplitudes[row], np.cumsum([len(each.matrix) for each in groups[:-1]]))
        return list(zip(groups, own, strict=True))

    def fields(self, amplitudes: np.ndarray, lengths: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the field u at any shares of the length, shape (rows, places, unknowns, sources)."""
        fields = self.vectors[:, None] @ self._at(amplitudes, lengths, shares)
        for row in self.groups:
            for place, share in enumerate(shares):
                fields[row, place] = sum(
                    each.vectors @ (each.over((share - each.origin) * lengths[row]) @ part)
                    for each, part in self._by_group(row, amplitudes)
                )
        return fields

    def sampled(self, amplitudes: np.ndarray, lengths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the field u and −i ∂u/∂x in the middle of `count` equal parts: (rows, count, unknowns, sources)."""
        local = self._at(amplitudes, lengths, (np.arange(count) + 0.5) / count)
        fields = self.vectors[:, None] @ local
        slopes = self.vectors[:, None] @ (self.wavenumbers[:, None, :, None] * local)
        for row in self.groups:
            pairs = [(each, each.sampled(part, lengths[row], count)) for each, part in self._by_group(row, amplitudes)]
            fields[row] = sum(each.vectors @ part for each, part in pairs)
            slopes[row] = sum(each.vectors @ (each.matrix @ part) for each, part in pairs)
        return fields, slopes


@dataclass(frozen=True)
class Schur:
    """The Schur form of a matrix whose eigenvalues are 1/(β − shift)."""

    shift: complex
    triangle: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, inverted: np.ndarray, shift: complex, unit: float = 1) -> "Schur":
        """Decompose a matrix whose eigenvalues are unit/(β − shift)."""
        triangle, vectors = scipy.linalg.schur(inverted, output="complex", check_finite=False)
        return cls(shift, triangle / unit, vectors)

    @property
    def eigenvalues(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.shift + 1 / np.diag(self.triangle)

    def group(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an orthonormal basis for the marked eigenvalues, and their triangular matrix of β in it."""
        triangle = self.triangle
        vectors = self.vectors
        count = int(chosen.sum())
        if not chosen[:count].all():
            triangle, vectors, *_ = scipy.linalg.lapack.ztrsen(chosen, triangle, vectors, job="N")
        inverse = scipy.linalg.lapack.ztrtri(triangle[:count, :count])[0] if count else np.zeros((0, 0))
        return vectors[:, :count], self.shift * np.eye(count) + inverse


def fades_backwards(wavenumbers: np.ndarray, length: float) -> np.ndarray:
    """Mark the waves to count from the far end, so that none grows much.

    Both ends are matched at once, so the choice changes no answer. It never parts two waves that nearly merge.
    """
    growth = -wavenumbers.imag * length
    marks = np.sort(np.r_[_LEAST_GROWTH, _MOST_GROWTH, growth[(growth > _LEAST_GROWTH) & (growth < _MOST_GROWTH)]])
    widest = np.diff(marks).argmax()
    return growth > marks[widest : widest + 2].mean()
