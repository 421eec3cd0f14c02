"""Lagrange functions across a flat or round duct, in its true coordinate, for the integrals that join two meshes."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

# A node that has no unknown, as on the axis of a spinning mode.
NO_UNKNOWN = -1

_gauss_rule = functools.cache(legendre.leggauss)


@functools.lru_cache
def _legendre_coefficients(nodes: tuple[float, ...], derivative: int) -> np.ndarray:
    """Return a column for this derivative of each node's Lagrange polynomial."""
    return legendre.legder(np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1)), derivative)


@dataclass(frozen=True)
class LineSpace:
    """Each cell, in rising order, has its two `ends` in m, and a row of `unknowns` for its nodes.

    The `nodes` lie in [−1, 1], in rising order. Vectors have `size` entries. In a round duct, integrals carry the
    weight r.
    """

    ends: np.ndarray
    unknowns: np.ndarray
    nodes: np.ndarray
    size: int
    is_round: bool

    def of_cells(self, chosen: np.ndarray) -> "LineSpace":
        return replace(self, ends=self.ends[chosen], unknowns=self.unknowns[chosen])

    @property
    def places(self) -> np.ndarray:
        """The coordinate of each cell's nodes."""
        return self.ends[:, :1] + np.diff(self.ends) * (self.nodes + 1) / 2

    def _basis(self, cells: np.ndarray, places: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Evaluate each cell's functions at its row of places, which gives the shape (cells, places, nodes)."""
        half_widths = np.diff(self.ends[cells]) / 2
        local = (places - self.ends[cells, :1]) / half_widths - 1
        coefficients = _legendre_coefficients(tuple(self.nodes), derivative)
        return legendre.legvander(local, len(coefficients) - 1) @ coefficients / half_widths[..., None] ** derivative

    def integrals(self, other: "LineSpace", *, derivative: int = 0, power: int = 0) -> np.ndarray:
        """Return ∫ φᵢ ψⱼ y^power over the part that both spaces cover, or the same of their derivatives.

        Gauss's rule is applied between the cell ends of both meshes, so it is exact for a power of 0.
        """
        low = max(self.ends[0, 0], other.ends[0, 0])
        high = min(self.ends[-1, 1], other.ends[-1, 1])
        breaks = np.unique(np.clip(np.append(self.ends, other.ends), low, high))
        points, weights = _gauss_rule(len(self.nodes) + 2)
        half_widths = np.diff(breaks)[:, None] / 2
        middles = breaks[:-1, None] + half_widths
        places = middles + half_widths * points
        measure = half_widths * weights * places ** (power + self.is_round)
        mine, theirs = (np.searchsorted(space.ends[:, 1], middles[:, 0]) for space in (self, other))
        tests = self._basis(mine, places, derivative)
        trials = tests if other is self else other._basis(theirs, places, derivative)
        local = tests.swapaxes(1, 2) @ (measure[..., None] * trials)
        found = np.zeros((self.size + 1, other.size + 1))  # the last row and column collect what has no unknown
        np.add.at(found, (self.unknowns[mine][:, :, None], other.unknowns[theirs][:, None]), local)
        return found[:-1, :-1]

    def mass(self) -> np.ndarray:
        return self.integrals(self)

    def stiffness(self, order: int = 0) -> np.ndarray:
        """Return ∫ (φᵢ′φⱼ′ + m² φᵢφⱼ/r²), for the azimuthal order m."""
        slopes = self.integrals(self, derivative=1)
        return slopes + order**2 * self.integrals(self, power=-2) if order else slopes

    @property
    def width(self) -> float:
        return float(np.ptp(self.ends))

    @property
    def area(self) -> float:
        """∫ 1 over all cells."""
        return float(np.diff(self.ends**2).sum() / 2 if self.is_round else np.diff(self.ends).sum())
