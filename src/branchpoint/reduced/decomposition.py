"""The reduced model's eigenvalues at one ν, in a form from which the invariant pair of any group of them can
be drawn.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from branchpoint.reduced.companion import INFINITE, ROUGH, SWEEPS, Companion, Distances, polynomial_distances
from branchpoint.reduced.contour.squares import nearest, nearest_at_any_scale
from branchpoint.reduced.model import InvariantPair, ReducedModel
from branchpoint.reduced.pairs import leading_pair
from branchpoint.series.assignment import assigned

_SPARE = 4


@dataclass(frozen=True)
class Decomposition:
    """A partial Schur decomposition: an invariant pair with a triangular matrix.

    The pair is the model's own, or else that of its `companion` matrix.
    """

    schur: InvariantPair
    spread: float
    companion: Companion | None = None

    @classmethod
    def of(cls, model: ReducedModel, values: np.ndarray, centre: complex, count: int) -> "Decomposition":
        """Decompose for the `count` eigenvalues nearest the centre, roughly, and more roughly for a few beyond."""
        return (_of_companion if model.is_polynomial else _of_contours)(model, values, centre, count)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        diagonal = np.diag(self.schur.matrix)
        return self.companion.eigenvalues(diagonal) if self.companion else diagonal

    def nearest(self, centre: complex, count: int) -> np.ndarray:
        """Return the indices of up to `count` finite eigenvalues, nearest the centre first."""
        order = np.argsort(np.abs(self.eigenvalues - centre))[:count]
        return order[np.isfinite(self.eigenvalues[order])]

    def matching(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return the indices of distinct eigenvalues that lie nearest these, by optimal assignment."""
        distances = np.minimum(np.abs(eigenvalues[:, None] - self.eigenvalues), INFINITE * self.spread)
        return assigned(distances)

    def pair(self, indices: np.ndarray) -> InvariantPair:
        """Return the model's invariant pair for the eigenvalues with these indices."""
        own = leading_pair(self.schur, indices)
        if self.companion is None:
            return own
        matrix = self.companion.shift * np.eye(own.size) + self.spread * np.linalg.inv(own.matrix)
        return InvariantPair(own.vectors[-self.companion.top.shape[1] :], matrix)


def _of_companion(model: ReducedModel, values: np.ndarray, centre: complex, count: int) -> Decomposition:
    companion = closer = Companion.of(model, values[None], centre)
    if (block := companion.start(count + _SPARE)) is not None:
        for sweeps in SWEEPS[:4]:
            block = closer.iterate(block, sweeps)
            images = closer.times(block)[0]
            triangle, rotation = scipy.linalg.schur(block[0].conj().T @ images, output="complex")
            found = Decomposition(InvariantPair(block[0] @ rotation, triangle), closer.spread, closer)
            chosen = found.nearest(centre, count)
            near = leading_pair(InvariantPair(rotation, triangle), chosen)
            misfit = np.linalg.norm(images @ near.vectors - block[0] @ near.vectors @ near.matrix)
            own = near.matrix
            gaps = np.abs(np.diag(own)[:, None] - np.diag(triangle))
            if len(chosen) and misfit <= ROUGH * min(np.abs(np.diag(own)).min(), np.median(gaps)):
                return found
            # Among eigenvalues that are crowded for the spread, the shift must come closer to tell them apart.
            width = np.median(np.abs(found.eigenvalues - centre))
            if 0 < width < 0.3 * closer.spread:
                closer = Companion.of(replace(model, spread=float(width)), values[None], centre)
    triangle, vectors = scipy.linalg.schur(companion.square(0), output="complex")
    return Decomposition(InvariantPair(vectors, triangle), companion.spread, companion)


def _of_contours(model: ReducedModel, values: np.ndarray, centre: complex, count: int) -> Decomposition:
    vectors = [np.zeros((model.size, 0), complex)]
    triangles = [np.zeros((0, 0), complex)]
    for group in nearest(model, values, centre, count).groups:
        triangle, rotation = scipy.linalg.schur(group.pair.matrix, output="complex")
        vectors.append(group.pair.vectors @ rotation)
        triangles.append(triangle)
    return Decomposition(InvariantPair(np.hstack(vectors), scipy.linalg.block_diag(*triangles)), model.spread)


def distances_from(model: ReducedModel, values: np.ndarray, centre: complex, count: int) -> Distances:
    """Return the distances from the centre of at least `count` eigenvalues, if there are so many.

    The model's spread need be no more than an upper scale.
    """
    if model.is_polynomial:
        return polynomial_distances(model, values, centre)
    found = nearest_at_any_scale(model, values, centre, count).modes_within(model, centre)
    return Distances(found, model.spread if len(found) < count else float(found[-1]))
