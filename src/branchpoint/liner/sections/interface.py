"""The interfaces of a section and of a whole silencer, and the measures that are taken from their powers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from branchpoint.liner.sections.rigid_duct import RigidModes
from branchpoint.liner.sections.scattering import JointWaves, Scattering
from branchpoint.problem.polynomial import PolynomialWeights
from branchpoint.results.loss_views import AxialField

# Rounding hides what a section lets through beyond this many decibels.
DEEPEST = 250
_NO_MATRIX = -1


@dataclass(frozen=True)
class Source:
    """Unit power in one `mode` of the rigid duct, counted from 1; or, with none, in each that propagates."""

    mode: int | None

    def amplitudes(self, propagating: np.ndarray, count: int) -> np.ndarray:
        """Return a column for each incident mode, shape (rows, count, sources). One that is cut off is zero."""
        modes = np.arange(count)
        chosen = modes if self.mode is None else np.array([self.mode - 1])
        return 1.0 * ((modes[:, None] == chosen) & (chosen < propagating[:, None, None]))


class SolvedSection(Protocol):
    """A section for a stack of rows of values. `entering` holds the waves that enter it at its two ends."""

    @property
    def scattering(self) -> Scattering: ...

    def pressures(self, entering: JointWaves, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return about `count` places as shares of the length, and the pressure: (rows, places, unknowns, sources)."""

    def on_faces(self, entering: JointWaves) -> np.ndarray:
        """Return the unknowns at the inlet beside those at the outlet, shape (rows, unknowns, 2 × sources)."""


class Section:
    """A length of one guide. Its `weights` name the columns of a row of values, and `order` is that of its matrices."""

    weights: PolynomialWeights
    order: int

    def solve(self, rows: np.ndarray, extents: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> SolvedSection:
        """Solve it for these lengths in m, or numbers of cells.

        `inlet` and `outlet` are the traces T, shape (waves, unknowns), by which each joint's waves see the section.
        """
        raise NotImplementedError


class LoudResponse(NamedTuple):
    """For each row: the `powers`, the incident mean square pressure, and the `squares` of the added resistances that
    this sound would cause in each slice of each perforate.
    """

    powers: np.ndarray
    incident: np.ndarray
    squares: np.ndarray


class DiscreteSilencer:
    """A whole silencer between its rigid ducts, on one mesh.

    A row of values holds the frequency, then the inputs that vary, and then so many added `resistances` of loud
    sound. `unknowns` is the size of the mesh, and `order` that of the dense matrices of one solve. `sections` counts
    those solves for one row. `basis_error` is what a reduced basis adds to the error, if the next level of the mesh
    would not show that.
    """

    unknowns: int
    order: int
    sections: int = 1
    resistances: int = 0
    basis_error: float = 0.0

    def needs_basis(self, rows: int) -> bool:
        """Tell whether `prepare` is needed, or repays its cost, if so many rows of values are to be solved."""
        return True

    def prepare(self, rows: np.ndarray, tolerance: float) -> None:
        """Make a reduced basis, if the silencer has one, accurate to `tolerance` for these rows of values."""

    def powers(self, rows: np.ndarray) -> np.ndarray:
        """Return the incident, the transmitted and the reflected power, shape (rows, 3)."""
        return self.matrices(rows)[0]

    def matrices(self, rows: np.ndarray) -> tuple[np.ndarray, Sequence[np.ndarray | None]]:
        """Return the powers, and for each row the scattering matrix [S₁₁ S₁₂; S₂₁ S₂₂] of the modes that propagate.

        A matrix is None where a reduced basis does not hold all of it.
        """
        raise NotImplementedError

    def loud_response(self, rows: np.ndarray) -> LoudResponse:
        raise NotImplementedError

    def rigid_modes(self, row: np.ndarray) -> RigidModes | None:
        """Return the modes of the ducts at its ends, or None where a boundary layer makes them another kind."""
        return None

    def propagating(self, row: np.ndarray) -> int:
        """How many modes carry power along those ducts."""
        raise NotImplementedError

    def along(self, row: np.ndarray) -> AxialField | None:
        """Return the field along the silencer for the source's first mode, or None if that does not propagate."""
        raise NotImplementedError


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that differ, in the order of their first appearance, and each row's place among those."""
    first: dict[bytes, int] = {}
    places = np.array([first.setdefault(row.tobytes(), len(first)) for row in rows], int)
    return rows[np.unique(places, return_index=True)[1]], places


def loss_db(powers: np.ndarray) -> np.ndarray:
    """Return the transmission loss in dB. It is NaN where nothing comes in."""
    with np.errstate(all="ignore"):
        return np.minimum(-10 * np.log10(powers[..., 1] / powers[..., 0]), DEEPEST)


def reflected(powers: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return powers[..., 2] / powers[..., 0]


def difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the difference in the loss, relative to it or to 1 dB, or that in the reflected share if it is more."""
    losses = loss_db(first), loss_db(second)
    of_loss = np.abs(losses[0] - losses[1]) / np.maximum(np.abs(losses[1]), 1)
    found = np.maximum(of_loss, np.abs(reflected(first) - reflected(second)))
    return np.where(np.isnan(losses[0]) & np.isnan(losses[1]), 0, np.nan_to_num(found, nan=1))


def matrix_differences(first: Sequence[np.ndarray | None], second: Sequence[np.ndarray | None]) -> np.ndarray:
    """Return the largest difference of an entry, for each pair of scattering matrices.

    A mode that propagates in only one of the two leaves its entries wholly open, which counts as 1.
    """
    found = np.ones(len(first))
    orders = _orders(first)
    orders[orders != _orders(second)] = _NO_MATRIX
    for indices in _by_order(orders):
        changes = np.array([first[index] for index in indices]) - np.array([second[index] for index in indices])
        found[indices] = np.fmax.reduce(np.abs(changes), axis=(1, 2), initial=0)
    return found


def are_finite(matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """Mark the scattering matrices that are there, and have only finite entries."""
    found = np.full(len(matrices), False)
    for indices in _by_order(_orders(matrices)):
        found[indices] = np.isfinite(np.array([matrices[index] for index in indices])).all(axis=(1, 2))
    return found


def _orders(matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    return np.array([_NO_MATRIX if each is None else len(each) for each in matrices], int)


def _by_order(orders: np.ndarray) -> list[list[int]]:
    """Return the indices of the matrices of each order, which can be worked on as one stack."""
    return [np.flatnonzero(orders == order).tolist() for order in np.unique(orders[orders != _NO_MATRIX])]
